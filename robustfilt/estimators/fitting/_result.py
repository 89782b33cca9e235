"""What `fit` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from robustfilt._util import check, one_blas_thread, warn
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import Family, narrowed
from robustfilt.model.uncertainty._held_point import point_parameters, with_point_held
from ._likelihood import Likelihood, threads_for


@dataclass(frozen=True, eq=False)
class Fit:
    """The parameters that make a recording most likely, or that serve the filter best.

    Attributes
    ----------
    parameters, errors : mapping of name to float
        The estimates and their standard errors. An error is infinite where other parameters can
        undo all of that one's effect, or it has none.
    plant : Plant, NonlinearPlant or Family
        The family's member at `parameters`. If some parameters are measured, it is the family in
        those alone, and `parameters` leaves them out.
    loglik : float
        The Gaussian log-likelihood of y there, summed over the recordings.
    on_bound, undetermined : tuple of str
        The parameters at an end of their range, and those whose whole range fits the data.
    weight : float or None
        With a true z, the weight λ that its error got beside the likelihood of y.
    left_out_error, left_out_claim : float or None
        With a true z, the Kalman filter's RMS error on data that was left out of the fit, and the
        RMS error that it claimed there.
    """

    parameters: Mapping[str, float]
    errors: Mapping[str, float]
    plant: Any
    loglik: float
    on_bound: tuple[str, ...]
    undetermined: tuple[str, ...]
    _family: Family = field(repr=False)
    _other_maxima: tuple[Mapping[str, float], ...] = field(repr=False)
    _likelihood: Likelihood = field(repr=False)
    _disagreement: str | None = field(repr=False)
    weight: float | None = None
    left_out_error: float | None = None
    left_out_claim: float | None = None

    @property
    def _member(self) -> Any:
        """`plant`, with any measured parameters at their centres."""
        return self.plant.nominal if isinstance(self.plant, Family) else self.plant

    @cached_property
    def _own_fits(self) -> list[dict[str, float]]:
        from ._spread import own_fits

        likelihood = self._likelihood
        start, threads = (
            np.array([self.parameters[n] for n in likelihood.names]),
            threads_for(likelihood),
        )
        with one_blas_thread():
            return [likelihood.parameters(theta) for theta in own_fits(likelihood, start, threads)]

    def family(self, deviations: float = 3, *, spread: bool = False) -> Family:
        """The family to design for: each parameter within so many standard errors.

        It stays inside the box that was searched, keeps the whole range of an undetermined
        parameter, and takes in any other maximum that fits as well. A measured parameter keeps its
        whole range, and any parameter keeps its rate.

        A filter has one operating point, so every member gets that of `plant`. A bound then leaves
        out the error of that point.

        Parameters
        ----------
        spread : bool
            Also cover each recording's own fit, or with one recording that of each quarter. Use it
            where the machine changes from run to run.

        Warns
        -----
        ModelWarning
            Without `spread`, if the recordings disagree.
        """
        width, ranges = check.positive("deviations", deviations, or_zero=True), {}
        own = self._own_fits if check.flag("spread", spread) else []
        if self._disagreement and not spread:
            warn(self._disagreement)
        for name, (low, high) in self._family.ranges.items():
            if name not in self.parameters:  # it is measured
                ranges[name] = low, high
                continue
            values = [one[name] for one in (self.parameters, *self._other_maxima) if name in one]
            half_width = high - low if name in self.undetermined else width * self.errors[name]
            ends = [min(values) - half_width, max(values) + half_width]
            ends += [one[name] for one in own if name in one]
            ranges[name] = max(low, min(ends)), min(high, max(ends))
        return with_point_held(narrowed(self._family, ranges), self.parameters, self._member)

    def _heading(self) -> list[str]:
        if self.weight is None:
            return [f"Maximum likelihood, with log-likelihood {self.loglik:.4f}"]
        from ._left_out import parts_of

        lines = [
            f"Fitted for the filter's sake, with a weight of {self.weight:g} on z",
            f"  Left-out RMS error {self.left_out_error:.4g}, where the filter claims "
            f"{self.left_out_claim:.4g}, leaving out {parts_of(self._likelihood)[1]} in turn.",
        ]
        if any(one.was_sent for one in self._likelihood.experiments):
            lines.append("  y came whole, so it was first put through the channel.")
        return lines

    def __str__(self) -> str:
        lines, width = self._heading(), max(map(len, self.parameters))
        for name, value in self.parameters.items():
            remark = "  on a bound" if name in self.on_bound else ""
            if name in self.undetermined:
                remark += "  the data cannot tell it"
            lines.append(f"  {name:<{width}} = {value:<12.6g} +/- {self.errors[name]:.2g}{remark}")
        lines += [f"  As good a fit: {describe_point(other)}" for other in self._other_maxima]
        if point_parameters(self._family):
            lines.append("  family() holds the operating point at its estimate, as a design needs.")
        return "\n".join(lines)
