"""Scheduled filters whose gains are known in closed form, and a plain loop that runs such gains."""

import numpy as np
from numpy.polynomial.chebyshev import chebval

import robustfilt as rf
from robustfilt.model._range import Scale
from robustfilt.model.filter._scheduled import from_terms

SPEED = rf.Range(8, 35, rate=4, measured=True)
LOAD = rf.Range(-1, 3, rate=np.inf, measured=True)
DT = 0.1
_SHAPES = {"G": (3, 3), "K": (3, 2), "L": (2, 3), "J": (2, 2), "Ku": (3, 1), "Ju": (2, 1)}
# The keys of the modes, and the other arguments of a SwitchedFilter.
PATTERNS = {
    "blind": ([None], {}),
    "switched": ([0, 1, rf.LOST], {}),
    "two channels": ([(0, 0), (0, -1), (-1, 0), (-1, -1)], {"rows": [[0], [1]]}),
    "periodic": ([(0, 0), (-1, 0), (0, 1), (-1, 1)], {"period": 2}),
}


class Known:
    """Random gains of order 3, which follow v in its logarithm, and with two sizes a load too."""

    def __init__(self, pattern="switched", sizes=(5,), seed=0):
        self.rng, self.sizes = np.random.default_rng(seed), sizes
        self.keys, self.options = PATTERNS[pattern]
        self.ranges = dict(list({"v": SPEED, "load": LOAD}.items())[: len(sizes)])
        decay = 0.6 ** np.indices(sizes).sum(axis=0)[..., None, None]
        self.coefficients = {
            key: {
                name: (0.1 if name == "G" else 1) * decay * self.rng.normal(size=sizes + shape)
                for name, shape in _SHAPES.items()
            }
            for key in self.keys
        }
        terms = [self._joined(lambda c, j=j: c[j]) for j in np.ndindex(sizes)]
        scales = [Scale.of(*one) for one in self.ranges.values()]
        self.filter = from_terms(terms, sizes, self.ranges, scales)

    def _joined(self, matrix_of):
        modes = {
            key: rf.Filter(**{name: matrix_of(c) for name, c in own.items()}, dt=DT)
            for key, own in self.coefficients.items()
        }
        return modes[None] if None in modes else rf.SwitchedFilter(modes, **self.options)

    def at(self, v, load=None):
        """The plain filter at a point, by NumPy's own Chebyshev series."""

        def value(c):
            along_v = chebval(2 * np.log(v / 8) / np.log(35 / 8) - 1, c)
            return along_v if load is None else chebval((load - 1) / 2, along_v)

        return self._joined(value)

    def signals(self, steps):
        """y with NaN for each loss, the ages, u, and admissible parameters."""
        rng, y, ages = self.rng, self.rng.normal(size=(steps, 2)), None
        if "rows" in self.options:
            ages = rng.choice([0, 0, -1], (steps, 2))
            y[ages < 0] = np.nan
        elif self.keys != [None]:
            ages = rng.choice([0, 1, -1] if 1 in self.keys else [0, 0, -1], steps)
            y[ages < 0] = np.nan
        v = 21.5 + 13.5 * np.sin(0.029 * np.arange(steps) + rng.uniform(0, 6))
        paths = {"v": v, "load": rng.uniform(-1, 3, steps)}
        return y, ages, rng.normal(size=(steps, 1)), {name: paths[name] for name in self.ranges}

    def loop(self, y, ages, u, parameters, x0=(0, 0, 0)):
        x, z = np.array(x0, float), []
        for k, reading in enumerate(np.nan_to_num(y)):
            f = self.at(**{name: path[k] for name, path in parameters.items()})
            if "period" in self.options:
                f = f.modes[ages[k], k % 2]
            elif ages is not None:
                f = f.modes[tuple(ages[k]) if ages.ndim > 1 else ages[k]]
            z.append(f.L @ x + f.J @ reading + f.Ju @ u[k])
            x = f.G @ x + f.K @ reading + f.Ku @ u[k]
        return np.array(z)
