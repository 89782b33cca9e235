"""The recursion of a filter with fixed gains, on deviations and for a batch of runs::

    xf[k+1] = G xf[k] + K y[k] + Ku u[k]        ẑ[k] = L xf[k] + J y[k] + Ju u[k]

Signals are (runs, steps, size). The gains are those of the mode ``which[run, k]``. A
scheduled filter's are a weighted sum of terms, whose weights change from step to step.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array
from ._plant_view import PlantView

_MOST_ENTRIES = 2**19  # of a scheduled filter's gains, or of their weights, that are held at once


class Run(NamedTuple):
    z: Array
    states: Array
    """xf before each step."""
    final: Array
    turns: Array | float
    """What was added to y to unwrap its angles."""


def run_gains(
    gains: Sequence[Any], which: Array, state: Array, y: Array, u: Array, view: PlantView | None
) -> Run:
    """`gains` has a `Filter` for each mode. NaN in y is read as zero."""
    absent = np.isnan(y)
    y = np.where(absent, 0.0, y)
    masks: list[Any] = [which == m for m in range(len(gains))] if len(gains) > 1 else [...]
    states = np.empty((*y.shape[:2], gains[0].order))
    for mask, mode in zip(masks, gains, strict=True):  # the drive of each step, in its place
        states[mask] = y[mask] @ mode.K.T + (0 if mode.Ku is None else u[mask] @ mode.Ku.T)
    G = np.array([mode.G for mode in gains])
    angles = list(view.angles) if view is not None else []
    turns = np.zeros_like(y) if angles else 0.0
    if view is not None and angles:
        predictors, K = view.predictors[:, angles], np.array([f.K[:, angles] for f in gains])
    for k in range(y.shape[1]):
        if isinstance(turns, np.ndarray):
            expected = _apply(predictors[which[:, k]], np.hstack([state, u[:, k]]))
            whole = np.round((expected - y[:, k, angles]) / (2 * np.pi))
            turns[:, k, angles] = np.where(absent[:, k, angles], 0, 2 * np.pi * whole)
            states[:, k] += _apply(K[which[:, k]], turns[:, k, angles])
        free = state @ G[0].T if len(G) == 1 else _apply(G[which[:, k]], state)
        state, states[:, k] = free + states[:, k], state
    y += turns
    z = np.empty((*y.shape[:2], gains[0].n_targets))
    for mask, mode in zip(masks, gains, strict=True):
        z[mask] = states[mask] @ mode.L.T + y[mask] @ mode.J.T
        z[mask] += 0 if mode.Ju is None else u[mask] @ mode.Ju.T
    return Run(z, states, state, turns)


def run_terms(
    terms: Array,
    weights_at: Callable[[Array], Array],
    paths: Array,
    which: Array,
    state: Array,
    y: Array,
    u: Array,
) -> tuple[Array, Array]:
    """ẑ and the last state of a scheduled filter. NaN in y is read as zero.

    `terms` are the matrices [[G, K, Ku], [L, J, Ju]], by (mode, term). `weights_at` takes rows of
    parameters to rows of weights, and `paths` is (1 or runs, steps, parameters).
    """
    (runs, steps), n = which.shape, state.shape[1]
    paths = np.broadcast_to(paths, (runs, *paths.shape[1:]))
    z, final = np.empty((runs, steps, terms.shape[2] - n)), np.array(state)
    at_once = max(1, _MOST_ENTRIES // max(terms[0, 0].size, terms.shape[1]))
    height = max(1, min(runs, at_once))
    width = at_once // height
    for run, step in itertools.product(range(0, runs, height), range(0, steps, width)):
        block = np.s_[run : run + height, step : step + width]
        weights = weights_at(paths[block].reshape(-1, paths.shape[2]))
        M = _summed(terms, weights, which[block])
        known = np.concatenate([np.where(np.isnan(y[block]), 0.0, y[block]), u[block]], axis=2)
        driven = _apply(M[..., n:], known)
        G, states, xf = M[..., :n, :n], driven[..., :n], final[block[0]]
        for k in range(M.shape[1]):  # each state takes the place of its step's drive
            xf, states[:, k] = _apply(G[:, k], xf) + states[:, k], xf
        z[block], final[block[0]] = _apply(M[..., n:, :n], states) + driven[..., n:], xf
    return z, final


def _summed(terms: Array, weights: Array, which: Array) -> Array:
    """The matrix of each run and step of `which`. `weights` has a row for each of those."""
    modes, flat = which.ravel(), terms.reshape(*terms.shape[:2], -1)
    M = np.empty((len(modes), flat.shape[2]))
    for mode in np.unique(modes):
        M[modes == mode] = weights[modes == mode] @ flat[mode]
    return M.reshape(*which.shape, *terms.shape[2:])


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
