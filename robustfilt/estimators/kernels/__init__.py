"""The inner loops of the estimators.

The loops run as they stand, or under Numba, to the same bits. So a square is a product, and not a
power. A function with an underscore is called by other loops alone, and must not allocate.

Indices: g is the group, r the run, k the step, t its place in the model, c its place in the
scratch space, i its place in the ring buffer, and j the row of y. `_arrays.py` has the shapes.
"""
