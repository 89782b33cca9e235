"""Fisher's scoring inside a box.

With e the innovations and s their variances, the information is JᵀJ and the gradient Jᵀr, where::

    J = (∂e / √s, ∂log s / √2)        r = (−e / √s, (e²/s − 1) / √2)

J is (2 · entries, parameters), and each row is scaled by the root of its entry's weight. So each
step is a bounded least-squares problem, whatever the units of the parameters. Derivatives are exact
where the plant is traced, and otherwise finite differences. Steps are damped.

Source: Harvey, *Forecasting, Structural Time Series Models and the Kalman Filter*, 1989.
"""

import math
from functools import partial

import numpy as np
from scipy.optimize import lsq_linear

from robustfilt._util import Array
from robustfilt.estimators.kernels._pieces import mapped
from ._exact_slopes import exact_slopes
from ._likelihood import FitPoint, Likelihood

_DIFFERENCE = 1e-3  # a finite difference is this fraction of the standard error
_TRACED_DIFFERENCE = 3e-2  # which stays clear of the small jumps where a substep is halved
_MOST_STEPS = 100


class Scoring:
    """`scale` is where each parameter's own coordinate, asinh(θ / scale), turns logarithmic.

    `coarse` and `fine` are the gains in the log-likelihood below which a search and a last climb
    end.
    """

    def __init__(self, likelihood: Likelihood, threads: int = 1) -> None:
        self.at, (self.low, self.high), self.threads = likelihood, likelihood.box.T, threads
        self.coarse, self.fine = 1e-2, 1e-5 if likelihood.is_traced else 1e-9
        if likelihood.has_truth:  # 0.1% and 0.01% of the error; chance is far more than that
            self.coarse, self.fine = (share * likelihood.weights.sum() for share in (3e-4, 3e-5))
        self._roots = np.tile(np.sqrt(likelihood.weights), 2)
        self._effect = _TRACED_DIFFERENCE if likelihood.is_traced else _DIFFERENCE
        least, most = np.sort(np.abs(likelihood.box), axis=1).T
        self.scale = np.where(least > 0, 0.1 * least, 1e-9 * most)
        self._differences = np.full(len(least), 1e-5)  # relative, and adapted at each use

    def to_asinh(self, theta: Array) -> Array:
        return np.asarray(np.arcsinh(theta / self.scale))

    def from_asinh(self, phi: Array) -> Array:
        low, high = self.to_asinh(self.low), self.to_asinh(self.high)
        theta = self.scale * np.sinh(phi.clip(low, high))
        return np.asarray(np.select([phi <= low, phi >= high], [self.low, self.high], theta))

    def _change(self, point: FitPoint, i: int, step: float) -> Array:
        """How (e / √s, log s / √2) change when parameter i moves by `step`."""
        other = self.at(point.theta + step * np.eye(len(self.low))[i])
        if other.loglik == -math.inf:
            return np.zeros(2 * len(point.innovations))
        of_mean = (other.innovations - point.innovations) / np.sqrt(point.variances)
        of_variance = np.log(other.variances / point.variances) / np.sqrt(2)
        return np.asarray(np.concatenate([of_mean, of_variance]) * self._roots)

    def _column(self, point: FitPoint, i: int, central: bool) -> Array:
        """Column i of J. The length of the difference adapts until it has the wanted effect."""
        size = math.hypot(point.theta[i], self.scale[i])
        above, below = self.high[i] - point.theta[i], point.theta[i] - self.low[i]
        longest = (above + below) / 4
        for _ in range(6):
            length = min(max(self._differences[i], 1e-13) * size, longest)
            step = length if length <= above else -length
            moved = float(np.linalg.norm(change := self._change(point, i, step)))
            self._differences[i] = length / size * min(self._effect / max(moved, 1e-300), 1e3)
            if moved < 30 * self._effect and (moved > self._effect / 30 or length == longest):
                break
        if central and length <= min(above, below):
            change = (change - self._change(point, i, -step)) / 2
        return np.asarray(change / step * (moved > 1e-9))  # a smaller change is round-off

    def rows(self, point: FitPoint, free: Array, central: bool = False) -> Array:
        """[J r], with a column of J for each `free` parameter."""
        whitened = point.innovations / np.sqrt(point.variances)
        r = np.concatenate([-whitened, (whitened**2 - 1) / np.sqrt(2)]) * self._roots

        @np.errstate(all="ignore")
        def column(i: int) -> Array:
            return self._column(point, i, central)

        wanted, columns = np.flatnonzero(free).tolist(), dict[int, Array]()
        if self.at.is_traced:
            # Each thread finds the values again, which costs as much as two derivatives.
            threads = max(min(self.threads, len(wanted) // 2), 1)
            shares = [share.tolist() for share in np.array_split(wanted, threads)]
            for found in mapped(partial(self._exact_columns, point), shares, self.threads):
                columns |= found
        rest = [i for i in wanted if i not in columns]
        columns |= dict(zip(rest, mapped(column, rest, self.threads), strict=True))
        return np.array([*(columns[i] for i in wanted), r]).T

    @np.errstate(all="ignore")
    def _exact_columns(self, point: FitPoint, wanted: list[int]) -> dict[int, Array]:
        scale = self._roots / np.concatenate(
            [np.sqrt(point.variances), np.sqrt(2) * point.variances]
        )
        return {
            i: scale * slope.ravel() for i, slope in exact_slopes(self.at, point, wanted).items()
        }

    def linearised(
        self, point: FitPoint, free: Array, central: bool = False
    ) -> tuple[Array, Array]:
        """J and r, reflected into as many rows as there are free parameters."""
        R = np.asarray(np.linalg.qr(self.rows(point, free, central), mode="r"))[: free.sum()]
        return R[:, :-1], R[:, -1]

    def _step(
        self, point: FitPoint, free: Array, J: Array, r: Array, damping: float
    ) -> tuple[Array, float]:
        """The step that maximises the quadratic model, and the gain that it predicts."""
        sizes = np.maximum(np.linalg.norm(J, axis=0), 1e-6 / (self.high - self.low)[free])
        unit = max(float(np.linalg.norm(r)), 1e-150)
        ends = [(end - point.theta)[free] * sizes / unit for end in (self.low, self.high)]
        rows = np.vstack([J / sizes, damping * np.eye(len(sizes))])
        found = lsq_linear(rows, np.pad(r / unit, (0, len(sizes))), ends, method="bvls", tol=1e-14)
        step = np.zeros(len(free))
        step[free] = found.x.clip(*ends) * unit / sizes
        moved = J @ step[free]
        return step, float(moved @ (r - moved / 2))

    def _trial(self, point: FitPoint, step: Array, fraction: float) -> FitPoint:
        """The better of a straight step and one that is straight in the logarithms."""
        log_step = fraction * step / np.hypot(point.theta, self.scale)
        straight = self.at(point.theta + fraction * step)
        if np.abs(log_step).max() < 0.02:
            return straight
        moved = self.from_asinh(self.to_asinh(point.theta) + log_step)
        curved = np.where(step == 0, point.theta, moved)
        return max(straight, self.at(curved), key=lambda one: one.loglik)

    @np.errstate(all="ignore")
    def maximise(
        self, point: FitPoint, tolerance: float, fixed: int | None = None
    ) -> tuple[FitPoint, bool]:
        """A local maximum, to `tolerance` in the log-likelihood, and whether it was reached."""
        free, damping = np.arange(len(self.low)) != fixed, 1e-4
        if not free.any() or not abs(point.loglik) < 1e150:
            return point, True
        model = None
        for _ in range(_MOST_STEPS):
            model = model or self.linearised(point, free)
            step, predicted = self._step(point, free, *model, damping)
            if not predicted > max(tolerance, 1e-14 * abs(point.loglik)):
                if damping <= 1e-2:
                    return point, True
                damping = 1e-4
            fraction = 1.0
            while (trial := self._trial(point, step, fraction)).loglik <= point.loglik:
                if (fraction := fraction / 4) < 1e-3:
                    break
            before, gain = point.loglik, trial.loglik - point.loglik
            if gain <= 0:
                if damping >= 1 or predicted < 1e3 * tolerance:
                    return point, True
                damping = min(100 * damping, 1)
                continue
            if fraction == 1 and abs(gain / predicted - 1) > 0.2:  # the top of the parabola
                better = self._trial(point, step, 1 / max(2 - gain / predicted, 0.25))
                trial = max(trial, better, key=lambda one: one.loglik)
            point, model = trial, None
            if self.at.has_truth and point.loglik - before < tolerance and fraction == 1:
                return point, True
            damping = max(damping / 10, 1e-4) if fraction == 1 else min(10 * damping, 1)
        return point, False
