"""What the headers of both Kalman filters take from the network, the prior and the gate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.estimators._extended import kalman_filter_of
from robustfilt.estimators.core._gate import Gated, chi2_quantiles, packet_of_rows, patience
from robustfilt.model._ages import LOST
from robustfilt.model.network._channel import Channel
from robustfilt.model.polynomial._series import Series
from ._c_text import calling_instruction, describe_signals, render_header
from ._parameters import parameter_tables
from ._schedule_tables import series_tables

MAX_WIDTH = 500  # entries of v; the state then takes 4 MB in double
_MAX_COUNT = 2**31 - 1  # of rejections, which an enum must hold
# Each tag of the shared code, and the table that switches it on.
_FEATURES = {
    "dot": "F", "split": "F_low", "Du": "Du", "repeats": "twins", "angles": "is_angle",
    "gate": "limits", "recover": "T", "logarithm": "logarithmic", "past_direct": "Du_entry",
}  # fmt: skip
_FLOAT_RANGE = 1e12  # of a standard deviation, whose square float must hold with a margin
# Against round-off, the C adds a small variance to each reading. It is at least eps_noise of the
# reading's own noise, eps_terms of the variance of its terms, and min_variance. A reading is used
# if its variance is over min_ratio times that. A pivot under eps_pivot of its row counts as zero.
_TOLERANCES = {
    "eps_noise": {"double": "1e-14", "float": "1e-10f"},
    "eps_terms": {"double": "1e-30", "float": "1e-14f"},
    "min_ratio": {"double": "100", "float": "4"},
    "eps_pivot": {"double": "1e-31", "float": "1e-14f"},
    "min_variance": {"double": "1e-280", "float": "1e-34f"},
    "max_variance": {"double": "1e300", "float": "1e34f"},
}


def with_every_age(given: Gated, plant: Any) -> Any:
    """A filter of the same kind and prior, for every age up to the largest, at every step."""
    links = []
    for link in given._network.links:
        ages = range(max(*link.ages, 0) + 1)
        uniform = dict.fromkeys(ages, 1 / (len(ages) + 1))
        links.append(Channel(uniform, rows=link.rows, noise_at=link.channel.noise_at))
    P0 = None if given._stationary else given._start.root @ given._start.root.T
    return kalman_filter_of(plant, links, x0=given._start.mean, P0=P0)


def _ud_factors(root: Array) -> tuple[Array, Array]:
    """A unit lower triangle U and weights d, with U diag(d) Uᵀ = root rootᵀ."""
    rows, U, d = root.copy(), np.eye(len(root)), np.zeros(len(root))
    for a, row in enumerate(rows):
        if row @ row > 1e-31 * (root[a] @ root[a]):
            d[a] = row @ row
            U[a + 1 :, a] = rows[a + 1 :] @ row / d[a]
            rows[a + 1 :] -= np.outer(U[a + 1 :, a], row)
    return U, d


def require_float_range(name: str, deviations: Array, others: Sequence[Array]) -> None:
    """Refuse standard deviations whose squares float cannot hold, and `others` as large."""
    largest = max(np.abs(values).max() for values in (deviations, *others))
    if largest > _FLOAT_RANGE or deviations[deviations > 0].min(initial=1) < 1 / _FLOAT_RANGE:
        raise ModelError(
            f"float cannot hold the variances of {name}: a noise, P0's root or a matrix is outside "
            f"{1 / _FLOAT_RANGE:g} to {_FLOAT_RANGE:g}. Change the units, or use double."
        )


class UdHeader:
    """The sizes and tables of templates/_ud.py. A header adds its own, and then calls `render`.

    `given` is the user's filter, and `wide` the same for every age that the header takes.
    """

    def __init__(self, given: Gated, wide: Gated, mean: Array, root: Array, width: int) -> None:
        self._given = given
        plant, network, ages = given._first, wide._network, wide._network.delivered
        oldest, packets, (U, d) = max([0, *ages]), packet_of_rows(network), _ud_factors(root)
        slot = [
            [ages.index(a) if a in own else LOST for a in range(oldest + 1)]
            for own in network.ages_by_row
        ]
        self.tables = {"x0": mean, "U0": U, "d0": d, "packet": packets, "slot": np.array(slot)}
        self.sizes = {
            "STATES": plant.n_states,
            "ORDER": len(mean),
            "WIDTH": width,
            "OUTPUTS": plant.n_outputs,
            "TARGETS": plant.n_targets,
            "CHANNELS": len(network.links),
            "SLOTS": len(ages) or 1,
            "OLDEST": oldest,
            "LOST": LOST,
        }
        if plant.n_inputs:
            self.sizes["INPUTS"] = plant.n_inputs
        if (twins := wide._repeat_table()).any():
            self.tables["twins"] = twins
        if plant.angles:
            self.tables["is_angle"] = np.isin(range(plant.n_outputs), plant.angles).astype(int)
        if given.gate is not None:
            self.sizes["PACKETS"] = int(packets.max()) + 1
            self.sizes["PATIENCE"] = min(patience(given.gate, given.recover), _MAX_COUNT)
            self.tables["limits"] = chi2_quantiles(given.gate, plant.n_outputs)
        if given.recover is not None:
            self.sizes["RECOVER"] = min(given.recover, _MAX_COUNT)

    def follow(self, series: Series, matrices: Mapping[str, Array], real: str) -> None:
        """Take the measured parameters, and the coefficients of the matrices that follow them."""
        ranges = {key: replace(one, rate=math.inf) for key, one in self._given.measured.items()}
        sizes, tables = series_tables(series, matrices, real)
        self.sizes |= {"PARAMETERS": len(ranges)} | sizes
        self.tables |= parameter_tables(ranges, None, real) | tables

    def _describe_parameters(self, name: str) -> list[str]:
        if not (measured := self._given.measured):
            return []
        text = ["Pass the value of each measured parameter at every step:"]
        for i, (parameter, (low, high)) in enumerate(measured.items()):
            text.append(f"- parameters[{i}] is {parameter}, from {low:.10g} to {high:.10g}.")
        text.append(
            f"They may change at any rate. A value outside its range is clamped, and the status "
            f"has {name}_CLAMPED."
        )
        if self._given._stationary:
            text.append("The first covariance is the stationary one at the centre of the ranges.")
        return text

    def _instructions(self, name: str) -> list[str]:
        """The paragraphs of the opening comment that say how to call it."""
        kalman, plant = self._given, self._given._first
        text = [
            calling_instruction(name, plant.dt),
            f"To begin at another state, call {name}_start in place of {name}_init.",
            f"Pass the age of each reading in steps, up to {self.sizes['OLDEST']}, or {name}_LOST. "
            "A NaN is a missing entry. For an age that it cannot use, the step returns "
            f"{name}_BAD_AGE and changes nothing; repeat it with {name}_LOST.",
        ]
        if kalman.gate is not None:
            text.append(
                f"A reading past the {kalman.gate} quantile of chi-squared is left out, and "
                f"counted in state.rejected. {name}_lost_track says when "
                f"{patience(kalman.gate, kalman.recover)} in a row were, in any one row of y."
            )
        if kalman.recover is not None:
            text.append(
                f"After {kalman.recover} in a row, the covariance is widened to explain that row's "
                "next reading, which is taken."
            )
        return (
            text
            + self._describe_parameters(name)
            + describe_signals(plant.operating_point, plant.angles)
        )

    def render(
        self, template: str, name: str, real: str, about: list[str], tags: Mapping[str, bool],
        **fields: str,
    ) -> str:  # fmt: skip
        """`about` are the first paragraphs of the opening comment."""
        features = {tag: table in self.tables for tag, table in _FEATURES.items()} | {**tags}
        fields |= {key: values[real] for key, values in _TOLERANCES.items()}
        fields["width"] = f"{name}_WIDTH"
        text = [*about, "", *self._instructions(name)]
        return render_header(
            template, name, real, text, features, self.sizes, self.tables, **fields
        )
