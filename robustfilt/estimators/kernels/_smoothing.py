"""The two passes of a square-root smoother, for the model of `_filter.py`."""

import numpy as np

from ._arrays import Series, StepModel, Trail
from ._gate import _turns
from ._roots import _joint_root, _potter_update, _product, _triangularise


def smooth_forward(model: StepModel, series: Series, trail: Trail, first: int, stop: int) -> None:
    """The smoother's forward pass over the steps from `first` to stop − 1.

    At each step v = mean + root·a, with a white. This pass carries a through the same reflections
    as the state, which links it to the next step's a. So going back needs no inverse, and a
    singular or huge covariance does no harm.
    """
    slots, y, drive, angles, shifts, widening = series
    means, roots, offsets, links, mean, start = trail
    n, width, states = model.F.shape[1], model.F.shape[2], widening.shape[1]
    joint, moved = np.zeros((2 * width, width)), np.zeros((n + width, width))
    sizes, phi, gain, v = np.zeros(width), np.zeros(width), np.zeros(2 * width), np.zeros(2 * width)
    for k in range(first, stop):
        t = min(k, len(model.F) - 1)
        _joint_root(start, True, joint, sizes)
        for a in range(width):
            v[a] = means[k, a] = mean[a] if a < n else 0.0
            v[width + a] = 0.0
            for c in range(width):
                roots[k, a, c], joint[width + a, c] = joint[a, c], 1.0 if a == c else 0.0
        for j in range(y.shape[1]):
            slot = slots[k, j]
            if slot < 0:
                continue
            h, sigma = model.Y[t, slot, j], model.sigma[t, slot, j]
            if _potter_update(joint, h, sigma, sizes, phi, gain) != 0:
                error = y[k, j]
                for a in range(width):
                    error -= model.Y[t, slot, j, a] * v[a]
                error -= _turns(error, angles, j)
                for a in range(2 * width):
                    v[a] += gain[a] * error
        _product(model.F[t], joint, moved)
        for c in range(states if k + 1 < len(y) else 0):
            for a in range(n):
                moved[a, width - states + c] = shifts[a, c] * np.sqrt(widening[k + 1, c])
        for a in range(width):
            offsets[k, a] = v[width + a]
            for c in range(width):
                moved[n + a, c] = joint[width + a, c]
        _triangularise(moved, n)
        for a in range(n + width):
            for c in range(width):
                if a >= n:
                    links[k, a - n, c] = moved[a, c]
                elif c < n:
                    start[a, c] = moved[a, c]
        for a in range(n):
            mean[a] = drive[k, a] if a < drive.shape[1] else 0.0
            for c in range(width):
                mean[a] += model.F[t, a, c] * v[c]


def smooth_backward(trail: Trail, first: int, stop: int) -> None:
    """Go back from step stop − 1 to `first`. The trail's mean and root are now those of a."""
    means, roots, offsets, links, mean, start = trail
    n, width = len(mean), means.shape[1]
    later, a_root = np.zeros((width, width)), np.zeros((width, width))
    a_mean, sizes = np.zeros(width), np.zeros(width)
    for k in range(stop - 1, first - 1, -1):
        _joint_root(start, True, later, sizes)
        _product(links[k], later, a_root)
        for a in range(width):
            a_mean[a] = offsets[k, a]
            for c in range(n):
                a_mean[a] += links[k, a, c] * mean[c]
        for a in range(width):
            for c in range(width):
                means[k, a] += roots[k, a, c] * a_mean[c]
        _product(roots[k], a_root, later)
        _triangularise(a_root, n)
        for a in range(width):
            for c in range(width):
                roots[k, a, c] = later[a, c]
                if a < n and c < n:
                    mean[a], start[a, c] = a_mean[a], a_root[a, c]
