"""A filter with fixed gains as one C99 header."""

from typing import Any

import numpy as np

from robustfilt._util import Array, count, warn
from robustfilt.codegen.templates._filter import CODE
from robustfilt.errors import ModelError
from robustfilt.model._ages import LOST
from robustfilt.model._paths import describe_values
from robustfilt.model.filter._filter import (
    FixedGainFilter,
    SwitchedFilter,
    modes_of,
    n_links,
    pattern_of,
)
from robustfilt.model.filter._gains import system_matrices
from robustfilt.model.filter._plant_view import PlantView
from robustfilt.model.filter._scheduled import ScheduledFilter, weights_at
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._c_text import (
    LARGEST,
    calling_instruction,
    describe_signals,
    point_tables,
    real_type,
    render_header,
    split_table,
)
from ._innovation_form import innovation_form, signal_scales
from ._parameters import coordinate_tables, describe_parameters, parameter_tables
from ._rounding import rounding_problem

_FLOAT_MAX = float(np.finfo(np.float32).max)
_TRIALS = np.array([0, -1, 1, -0.6, 0.6])  # the coordinates at which round-off is judged


def _description(gains: FixedGainFilter, name: str, real: str, comment: str) -> list[str]:
    """The paragraphs of the header's opening comment."""
    text = [f"{name}: a state estimator of order {gains.order}, written by robustfilt."]
    if comment:
        text.append(comment)
    text.append("")
    if (guarantee := gains.guarantee) is None:
        text.append("No bound was certified for these gains.")
    else:
        text.append(f"Certified by the method '{guarantee.method}': {guarantee.claim}. It assumes:")
        text += [f"- {assumption}" for assumption in guarantee.assumptions]
        rounding = ", and gains before their rounding to float" if real == "float" else ""
        text.append(f"- Exact arithmetic{rounding}.")
    return [*text, "", *_instructions(gains, name)]


def _instructions(gains: FixedGainFilter, name: str) -> list[str]:
    point, view = gains.operating_point, gains._view
    origin = "zero" if point is None else "the operating point"
    text = [
        calling_instruction(name, gains.dt),
        f"To begin at a state other than {origin}, call {name}_start in place of {name}_init.",
    ]
    if view is not None and view.own_states:
        text.append(
            f"The plant's own states come first in the filter's, so {name}_start_from_plant takes "
            f"the plant's {count(view.n_states, 'state')} alone."
        )
    elif view is not None and view.own_states is False:
        text.append("The filter's states are not the plant's.")
    if gains.uses_ages:
        text.append(
            f"Pass the age of each reading in steps, or {name}_LOST. A NaN marks its packet as "
            f"lost. For an age that has no gains, the step returns {name}_BAD_AGE and changes "
            f"nothing; repeat it with {name}_LOST."
        )
    elif point is None:
        text.append("Pass 0 or NaN for an entry of y that did not come.")
    else:
        text.append("Pass NaN for an entry of y that did not come. A 0 is a reading.")
    if gains.period > 1:
        text.append(
            f"The gains repeat every {gains.period} steps. The first step after {name}_init or "
            f"{name}_start has phase 0, and state.phase is that of the next."
        )
    if gains.measured:
        text += describe_parameters(gains.measured, name, gains.dt)
    return text + describe_signals(point, gains.angles)


def _trial_points(gains: FixedGainFilter) -> tuple[list[str], Array]:
    """Where round-off is judged, in words, and the terms' weights there. The centre is first."""
    if not isinstance(gains, ScheduledFilter):
        return [""], np.ones((1, 1))
    points = chebyshev.grid([scale.value(_TRIALS) for scale in gains._scales])
    places = [f" at {describe_values(gains.measured, p)}" for p in points]
    return places, weights_at(gains, points)


def _float_tables(gains: FixedGainFilter, terms: Array, name: str) -> dict[str, Array]:
    """The tables of the innovation form. It warns if single precision would spoil the filter."""
    M, n = terms.copy(), gains.order
    M[:, 0, :n, :n] -= np.eye(n)  # the first term's weight is always 1
    if np.abs(M).sum(axis=1).max() > _FLOAT_MAX:
        raise ModelError(f"{name} has a gain too large for float. Use double.")
    places, weights = _trial_points(gains)
    trials = np.tensordot(weights, M, (1, 1))
    form = innovation_form(M, signal_scales(trials[0], n), n)
    rounded = np.tensordot(weights.astype(np.float32), form.F, (1, 1))
    for place, exact, F in zip(places, trials, rounded, strict=True):
        if problem := rounding_problem(exact, form._replace(F=F), n):
            warn(f"float cannot hold the filter {name}{place}: {problem}. Use double.")
            break
    return {"M": _by_row(gains, M), "F": _by_row(gains, form.F), "T": form.T, "level": form.levels}


def _by_row(gains: FixedGainFilter, terms: Array) -> Array:
    """(mode, term, row, signal) as C has it: each row with its terms, or a plain one's alone."""
    return terms.swapaxes(1, 2) if gains.measured else terms[:, 0]


def _angle_tables(view: PlantView, order: int, real: str) -> dict[str, Array]:
    """The expected reading of each angle in each mode, as a row that acts on (xf, y, u)."""
    rows = view.predictors[:, list(view.angles)]
    predictor = np.insert(rows, [order] * view.predictors.shape[1], 0.0, axis=2)
    return split_table("predictor", predictor) if real == "float" else {"predictor": predictor}


def _distinct(by_mode: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """The tables without the modes that repeat another, and the place of each mode in them."""
    flat = np.hstack([values.reshape(len(values), -1) for values in by_mode.values()])
    _, first, places = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    return {key: values[first] for key, values in by_mode.items()}, places.ravel()


def _switched_tables(gains: SwitchedFilter, by_mode: dict[str, Array]) -> dict[str, Array]:
    """The tables of the modes, and those by which the step finds its mode."""
    channel_of_row = np.full(gains.n_outputs, -1)
    for channel, rows in enumerate(gains.rows or ()):
        channel_of_row[list(rows)] = channel
    keys = np.array(list(modes_of(gains)))
    if gains.period == 1:
        return by_mode | {"ages": keys, "channel": channel_of_row}
    tables, places = _distinct(by_mode)
    ages, columns = np.unique(keys[:, :-1], axis=0, return_inverse=True)
    schedule = np.full((gains.period, len(ages)), -1)
    schedule[keys[:, -1], columns.ravel()] = places
    return tables | {"ages": ages, "channel": channel_of_row, "gains": schedule}


def filter_header(gains: FixedGainFilter, name: Any, dtype: Any, comment: str) -> str:
    real, view = real_type(name, dtype), gains._view
    pattern = pattern_of(gains)
    M = (
        gains._system_terms
        if isinstance(gains, ScheduledFilter)
        else system_matrices(gains)[:, None]
    )
    tables = {"M": _by_row(gains, M)}
    sizes = {"ORDER": gains.order, "OUTPUTS": gains.n_outputs, "TARGETS": gains.n_targets}
    sizes["SIGNALS"] = M.shape[-1]
    if real == "float":
        tables = _float_tables(gains, M, name)
        sizes["LEVELS"] = tables["level"].shape[1]
    if view is not None and view.angles:
        tables |= _angle_tables(view, gains.order, real)
        sizes["ANGLES"] = len(view.angles)
    if isinstance(pattern, SwitchedFilter):
        tables = _switched_tables(pattern, tables)
        sizes |= {"MODES": len(tables["ages"]), "CHANNELS": n_links(gains), "LOST": LOST}
    if gains.angles:
        tables["angle"] = np.array(gains.angles)
    if gains.operating_point is not None:
        tables |= point_tables(gains.operating_point, real, name)
    if gains.period > 1:
        sizes["PERIOD"] = gains.period
    if gains.n_inputs:
        sizes["INPUTS"] = gains.n_inputs
    if view is not None and view.own_states:
        sizes["STATES"] = view.n_states
    largest_gains = np.abs(M[..., gains.order :]).sum(axis=1).max(axis=(0, 1), initial=1)
    tables["largest"] = LARGEST[real] / largest_gains
    if isinstance(gains, ScheduledFilter):
        sizes |= {"PARAMETERS": len(gains.measured), "TERMS": M.shape[1]}
        tables |= parameter_tables(gains.measured, gains.dt, real)
        tables |= coordinate_tables(gains._scales, real)
        tables["degree"] = np.array(list(gains.degree.values()))
    features = {"ages": gains.uses_ages, "periodic": gains.period > 1}
    features |= {
        "own_states": "STATES" in sizes,
        "angles": "ANGLES" in sizes,
        "dot": "ANGLES" in sizes,
        "logarithm": "logarithmic" in tables,
    }
    description = _description(gains, name, real, comment)
    return render_header(
        CODE, name, real, description, features, sizes, tables, width=f"{name}_SIGNALS"
    )
