"""The sinusoid that a filter handles worst, found by running it.

Let the rows of B be a cosine and a sine in each entry of w, and those of E the errors that they
cause. Each has 2 · n_disturbances rows. At one frequency the worst weights a solve::

    maximise  aᵀ E Eᵀ a / aᵀ B Bᵀ a

which is a generalised eigenvalue problem. The frequency is searched on a grid, and then refined.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustfilt._util import Array
from ._compared_filter import ComparedFilter
from ._drive import Drive, outline_for
from ._simulate import simulate

_LONGEST = 600  # steps; enough to resolve the frequency, whatever the comparison's length
_NUMBERS = 2_000_000
_REFINEMENTS = 3


@dataclass(frozen=True)
class Sinusoid:
    frequency: float
    """In radians per step."""
    weights: Array
    """Of the cosine and the sine in each entry of w."""

    def signal(self, steps: int) -> Array:
        """With the mean power of white w."""
        w = np.tensordot(self.weights, _basis(self.frequency, steps, len(self.weights) // 2), 1)
        return np.asarray(w / np.sqrt(np.mean(w**2)))


def _basis(frequency: float, steps: int, width: int) -> Array:
    phase = frequency * np.arange(steps)
    waves = np.array([np.cos(phase), np.sin(phase)])
    return np.asarray(np.einsum("pk,ij->pikj", waves, np.eye(width)).reshape(-1, steps, width))


def worst_sinusoid(plant: Any, channel: Any, compared: ComparedFilter, ages: Array) -> Sinusoid:
    """The one with the largest mean ratio of energies over the runs of `ages`."""
    first, ages = outline_for(plant, None, "compare"), ages[:, :_LONGEST]
    (runs, steps), width = ages.shape[:2], first.n_disturbances
    drive = plant.up_to(steps) if isinstance(plant, Drive) else None

    def best_at(frequencies: Array) -> list[tuple[float, Sinusoid]]:
        bases = np.array([_basis(frequency, steps, width) for frequency in frequencies])
        signals = bases.reshape(-1, steps, width)
        w, drawn = np.repeat(signals, runs, axis=0), np.concatenate([ages] * len(signals))
        run = simulate(drive or plant, channel, steps=steps, w=w, ages=drawn, seed=0)
        error, _ = compared.errors(run, drive)
        found = []
        errors = np.split(error, len(bases))
        for frequency, basis, e in zip(frequencies, bases, errors, strict=True):
            basis, e = basis.reshape(2 * width, -1), e.reshape(2 * width, -1)
            sizes, axes = np.linalg.eigh(basis @ basis.T)
            real = sizes > 1e-9 * sizes[-1]  # the sine vanishes at 0 and π
            unit = axes[:, real] / np.sqrt(sizes[real])
            gains, directions = np.linalg.eigh(unit.T @ (e @ e.T) @ unit)
            found.append((gains[-1], Sinusoid(float(frequency), unit @ directions[:, -1])))
        return found

    at_once = max(_NUMBERS // (2 * width * runs * steps * (width + first.n_states**2)), 1)
    grid = np.unique([*np.linspace(0, np.pi, 25), *np.geomspace(1 / steps, 0.13, 6)])
    tried: list[tuple[float, Sinusoid]] = []
    for _ in range(_REFINEMENTS):
        for start in range(0, len(grid), at_once):
            tried += best_at(grid[start : start + at_once])
        tried.sort(key=lambda entry: entry[1].frequency)
        peak = int(np.argmax([gain for gain, _ in tried]))
        around = tried[max(peak - 1, 0) : peak + 2]
        grid = np.linspace(around[0][1].frequency, around[-1][1].frequency, 8)[1:-1]
    return tried[peak][1]
