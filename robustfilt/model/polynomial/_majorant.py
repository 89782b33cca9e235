"""Bounds on the coefficients of products of polynomials, which say how fine a grid they need.

Source for aliasing: Trefethen, *Approximation Theory and Approximation Practice*, 2013.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebadd, chebmul

from robustfilt._util import Array


def coefficient_norms(coefficients: Array, dimension: int) -> Array:
    """For each coefficient, a bound on the norms of its matrices."""
    norms = np.sqrt(np.einsum("...ij,...ij->...", coefficients, coefficients))
    first = (0,) * dimension
    norms[first] = np.linalg.norm(coefficients[first], 2, axis=(-2, -1))
    return np.asarray(norms.reshape(*norms.shape[:dimension], -1).max(axis=-1))


class Majorant:
    """For each axis, bounds on the summed norms of a polynomial's coefficients of each degree.

    T_a T_b = (T_(a+b) + T_|a−b|) / 2 has no negative term, so majorants add and multiply as scalar
    Chebyshev series do.
    """

    def __init__(self, series: Sequence[Array]) -> None:
        self.series = series

    @classmethod
    def of(cls, norms: Array) -> Majorant:
        """From a bound on the norm of each coefficient."""
        each = [
            np.moveaxis(norms, i, 0).reshape(size, -1).sum(1) for i, size in enumerate(norms.shape)
        ]
        return cls([*each, np.array([norms.sum()])])

    def __add__(self, other: Majorant) -> Majorant:
        return Majorant(list(map(chebadd, self.series, other.series)))

    def __mul__(self, other: Majorant) -> Majorant:
        return Majorant(list(map(chebmul, self.series, other.series)))

    def times(self, factor: float) -> Majorant:
        return Majorant([factor * one for one in self.series])

    @property
    def total(self) -> float:
        """A bound on the polynomial's norm on the box."""
        return float(self.series[-1][0])

    def aliasing(self, sizes: Sequence[int]) -> float:
        """How far the polynomial can be from its interpolant on a grid of Gauss's points.

        There a T of a higher degree equals 0 or ± a lower one, so it errs by at most 2.
        """
        return 2 * sum(float(s[size:].sum()) for s, size in zip(self.series, sizes, strict=False))

    def sizes(self, allowed: float) -> list[int]:
        """The smallest grid whose aliasing is within `allowed`."""
        tails = [2 * np.cumsum(s[::-1]) * (len(self.series) - 1) for s in self.series[:-1]]
        return [max(int((tail > allowed).sum()), 1) for tail in tails]
