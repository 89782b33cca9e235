"""The extended Kalman filter with its exact derivatives along several directions, for `fit`.

A *jet* is an array whose first entry is a value, and whose others are its derivatives. Each
function here is one of `_flow.py` or `_extended.py` in that arithmetic, which is forward
differentiation.
"""
