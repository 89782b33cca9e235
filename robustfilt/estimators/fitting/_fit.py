"""`fit`, and its result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustfilt._util import FrozenMap, MatrixLike, check, count, one_blas_thread, warn
from robustfilt.errors import ModelError
from robustfilt.model.filter._series import NO_INPUT
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._spectrum import allow_any_bandwidth
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import Family, narrowed
from ._held_point import point_parameters, with_point_held
from ._likelihood import Likelihood
from ._misfit import Misfit

_AS_GOOD = 2.0  # another maximum is reported if its log-likelihood is within this of the best


@dataclass(frozen=True, eq=False)
class Fit:
    """The parameters that make a recording most likely.

    Attributes
    ----------
    parameters, errors : mapping of name to float
        The estimates and their standard errors. An error is infinite where other parameters can
        undo all of that one's effect, or it has none.
    plant : Plant or NonlinearPlant
        The family's member at `parameters`.
    loglik : float
        The Gaussian log-likelihood there, summed over the recordings.
    on_bound, undetermined : tuple of str
        The parameters at an end of their range, and those whose whole range fits the data.
    """

    parameters: Mapping[str, float]
    errors: Mapping[str, float]
    plant: Any
    loglik: float
    on_bound: tuple[str, ...]
    undetermined: tuple[str, ...]
    _family: Family = field(repr=False)
    _other_maxima: tuple[Mapping[str, float], ...] = field(repr=False)

    def family(self, deviations: float = 3) -> Family:
        """The family to design for: each parameter within so many standard errors.

        It stays inside the box that was searched, keeps the whole range of an undetermined
        parameter, and takes in any other maximum that fits as well.

        A filter has one operating point, so every member gets that of `plant`. A bound then leaves
        out the error of that point.
        """
        width, ranges = check.positive("deviations", deviations, or_zero=True), {}
        for name, (low, high) in self._family.ranges.items():
            values = [one[name] for one in (self.parameters, *self._other_maxima) if name in one]
            half_width = high - low if name in self.undetermined else width * self.errors[name]
            ranges[name] = max(low, min(values) - half_width), min(high, max(values) + half_width)
        return with_point_held(narrowed(self._family, ranges), self.parameters, self.plant)

    def __str__(self) -> str:
        lines, width = [], max(map(len, self.parameters))
        for name, value in self.parameters.items():
            remark = "  on a bound" if name in self.on_bound else ""
            if name in self.undetermined:
                remark += "  the data cannot tell it"
            lines.append(f"  {name:<{width}} = {value:<12.6g} +/- {self.errors[name]:.2g}{remark}")
        lines += [f"  As good a fit: {describe_point(other)}" for other in self._other_maxima]
        if point_parameters(self._family):
            lines.append("  family() holds the operating point at its estimate, as a design needs.")
        return "\n".join([f"Maximum likelihood, with log-likelihood {self.loglik:.4f}", *lines])


def _warn_about(found: Fit, misfit: Misfit, lacks_input: bool, converged: bool) -> None:
    if wrong_start := misfit.of_start():
        warn(wrong_start)  # anything else that is amiss may follow from it
        return
    if wrong_model := misfit.of_model(found.on_bound, lacks_input):
        warn(wrong_model)
    for name in found.on_bound:
        low, high = found._family.ranges[name]
        end = "lower" if found.parameters[name] == low else "upper"
        warn(
            f"{name} is on the {end} bound of its range [{low:g}, {high:g}]. Widen the range, "
            "unless that end is a physical limit."
        )
    if found.undetermined:
        warn(
            f"the data cannot tell {' and '.join(found.undetermined)}: other values fit as well. "
            "Fix a parameter with a range of equal ends, or record more, with a richer input."
        )
    if found._other_maxima:
        where = describe_point(found._other_maxima[0])
        warn(f"another maximum fits as well, at {where}. Narrow the ranges to choose one.")
    if not converged:
        warn("the search was still improving when it stopped. Fit again over fit.family().")


def fit(
    family: Family,
    channel: Any,
    y: MatrixLike,
    ages: Any = None,
    u: Any = None,
    *,
    x0: MatrixLike | None = None,
    P0: MatrixLike | None = None,
    times: Any = None,
) -> Fit:
    """Estimate a family's parameters from a recording, by maximum likelihood over its box.

    It needs no starting point, and a range may span many decades.

    Parameters
    ----------
    family : Family
        Of linear plants or of nonlinear ones. Its parameters may be noises, physical constants, an
        input delay or the operating point.
    channel : Channel, list of Channel or None
        As in `KalmanFilter`.
    y, ages, u, times
        As in ``KalmanFilter.run``. For recordings of different lengths, each is a list.
    x0, P0 : array_like, optional
        The prior at the start of each recording. A plant that is not stable needs P0.

    Warns
    -----
    ModelWarning
        If a parameter is on a bound, or the data cannot tell it; or if the innovations show that
        the start or the model is wrong.
    """
    from ._multistart import global_maximum
    from ._scoring import Scoring
    from ._standard_errors import standard_errors

    if not isinstance(family, Family) or not isinstance(family.nominal, Plant | NonlinearPlant):
        got = "one of channels" if isinstance(family, Family) else f"a {type(family).__name__}"
        raise ModelError(
            "fit needs a Family of plants, as in rf.Family(fn, q=(1e-6, 1), r=(1e-6, 1)), but it "
            f"got {got}. Channel.from_trace fits a channel."
        )
    allow_any_bandwidth()  # the search may try any in a range
    links = channel.nominal if isinstance(channel, Family) else channel
    likelihood = Likelihood(family, links, x0, P0, y=y, ages=ages, u=u, times=times)
    names = likelihood.names
    if not names:
        raise ModelError("every range of the family has equal ends, so there is nothing to fit.")
    if likelihood.readings < len(names):
        raise ModelError(
            f"y has {count(likelihood.readings, 'usable entry', 'usable entries')}, too few to fit "
            f"{count(len(names), 'parameter')}."
        )
    if lacks_input := u is None and family.nominal.n_inputs > 0:
        warn(NO_INPUT)
    with one_blas_thread():
        scoring = Scoring(likelihood)
        top, converged, maxima = global_maximum(scoring)
        best, errors, on_bound, undetermined = standard_errors(scoring, top)
    distinct = [best.theta]
    for loglik, theta in sorted(maxima, key=lambda one: -one[0]):
        apart = ((np.abs(theta - distinct) > 3 * errors) & ~undetermined).any(axis=1).all()
        if apart and loglik > best.loglik - _AS_GOOD:
            distinct.append(theta)
    parameters = {name: low for name, (low, _) in family.ranges.items()}
    parameters |= likelihood.parameters(best.theta)
    found = Fit(
        FrozenMap(parameters),
        FrozenMap(dict.fromkeys(parameters, 0.0) | likelihood.parameters(errors)),
        family.at(**parameters),
        best.loglik,
        tuple(np.array(names)[on_bound].tolist()),
        tuple(np.array(names)[undetermined].tolist()),
        family,
        tuple(FrozenMap(likelihood.parameters(theta)) for theta in distinct[1:]),
    )
    _warn_about(found, Misfit(likelihood, best.theta, found.plant), lacks_input, converged)
    return found
