"""Recursive estimators of the Kalman family, over shared compiled kernels."""
