"""A Kalman filter as one C99 header. templates/_kalman.py has its equations and shapes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.codegen.templates._kalman import CODE
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.estimators._kalman import KalmanFilter
from robustfilt.estimators.core._augmented import _without_direct_input
from robustfilt.estimators.core._gate import history_shifts
from robustfilt.model._range import measured_among
from robustfilt.model.mjls._lifting import history_layout
from robustfilt.model.network._network import ChannelLike, bind
from robustfilt.model.plant._equations import as_deviations
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant, has_multiplicative_noise
from robustfilt.model.uncertainty._family import Family
from ._c_text import point_tables, real_type, split_table
from ._ud_header import MAX_WIDTH, UdHeader, require_float_range, with_every_age


def _require_float_holds(tables: Mapping[str, Array], name: str) -> None:
    own = tables["own"].ravel() ** 0.5
    noise = max(np.linalg.norm(tables["F"][:, len(tables["F"]) :], axis=1).max(), own.max())
    deviations = np.r_[noise, own, tables["d0"].max() ** 0.5]
    require_float_range(name, deviations, [tables[key] for key in ("F", "Y", "Z", "x0")])


def _fields(name: str, real: str, is_constant: bool) -> dict[str, str]:
    """Where the matrices are. In float, a call takes one more argument: the low half of a row."""
    row, M = "[slot][j]", f"{name}_" if is_constant else "state->"
    lows = {"low": "const float *low, ", "low_h": "low, ", "low_Y": f"{M}Y_low{row}, "}
    lows |= {"low_F": f"{M}F_low[a], ", "low_Z": f"{M}Z_low[i], "}
    lows = lows if real == "float" else dict.fromkeys(lows, "")
    places = {"M": M, "F": f"{M}F", "Y": f"{M}Y{row}", "seen": f"{M}seen{row}"}
    places |= {"row": f"{M}Y[slots[j]][j]", "row_low": f"{M}Y_low[slots[j]][j]"}
    return lows | places | {"reading": f"{places['Y']}, {lows['low_Y']}{name}_own{row}"}


def require_exportable(given: Plant | TimeVaryingPlant | Family, channel: ChannelLike) -> None:
    """Refuse a Kalman filter that C cannot hold. It needs no estimator, and lifts nothing."""
    follows = isinstance(given, Family) and bool(measured_among(given.moving))
    plant: Any = given.nominal if isinstance(given, Family) else given
    may_be_noisy = follows and plant.multiplicative is not None  # though not at the centre
    if isinstance(plant, TimeVaryingPlant) or has_multiplicative_noise(plant) or may_be_noisy:
        raise ModelError(
            "to_c needs a constant plant with no multiplicative noise. For such noise, export the "
            "fixed gains of rf.design_h2(plant, channel, timestamps=True, feedthrough=True)."
        )
    if (width := plant.n_states + plant.n_disturbances) > MAX_WIDTH:
        raise TooLargeError(
            f"the state and the noise have {width} entries; the limit for a Kalman filter in C is "
            f"{MAX_WIDTH}. Reduce the plant's order, or export fixed gains."
        )
    network = bind(channel, plant, every_age=True)
    layout = history_layout([_without_direct_input(plant)], network, general=follows)
    if (width := layout.size + plant.n_disturbances) > MAX_WIDTH:
        raise TooLargeError(
            f"the state, its history and the noise have {width} entries; the limit in C is "
            f"{MAX_WIDTH}. Lower the channel's largest age or the plant's delays, or export fixed "
            "gains."
        )


def _for_every_age(given: KalmanFilter) -> KalmanFilter:
    """The filter that the header runs. It takes every age, unless C is given age by age."""
    if not isinstance(given._first.C, np.ndarray):
        return given
    plant: Any = as_deviations(given._first)
    if (schedule := given._schedule) is not None:
        plant = replace(schedule, labels=as_deviations(schedule.labels))
    wide: KalmanFilter = with_every_age(given, plant)
    return wide


def _other_tables(
    given: KalmanFilter, kalman: KalmanFilter, name: str, real: str
) -> dict[str, Array]:
    """Those that no parameter changes, for Du u, the operating point and `recover`."""
    plant, tables = given._first, {}
    if plant.Du is not None:
        tables["age"] = np.array(kalman._network.delivered or [0])
    if plant.operating_point is not None:
        tables |= point_tables(plant.operating_point, real, name)
    if given.recover is not None:
        tables["T"] = history_shifts(plant, kalman._layout)
    return tables


def _constant_header(given: KalmanFilter, kalman: KalmanFilter, name: str, real: str) -> UdHeader:
    plant = given._first
    model = kalman._segment(0, kalman._moments, np.zeros((1, 1, plant.n_inputs))).model
    n = model.F.shape[1]
    used = np.vstack([model.F[0], *model.Y[0], model.Z[0], np.eye(n, model.F.shape[2])]).any(axis=0)
    header = UdHeader(given, kalman, *kalman._prior(), int(used.sum()))
    tables = {"F": model.F[0][:, used], "Y": model.Y[0][..., used], "Z": model.Z[0][:, used]}
    tables |= {"own": model.sigma[0] ** 2} | header.tables
    if plant.n_inputs:
        tables["Bu"] = kalman._system.Bu
    if plant.Du is not None:
        tables["Du"] = plant.Du
    tables |= _other_tables(given, kalman, name, real)
    if "T" in tables:
        tables["seen"] = model.Y[0][..., :n] @ tables["T"]
    if real == "float":
        _require_float_holds(tables, name)
        for key in ("F", "Y", "Z"):
            tables |= split_table(key, tables[key])
    header.tables = tables
    return header


def _scheduled_header(given: KalmanFilter, kalman: KalmanFilter, name: str, real: str) -> UdHeader:
    model, schedule = kalman._scheduled_model, kalman._schedule
    assert model is not None
    assert schedule is not None
    _, n, width = model.F.shape
    header = UdHeader(given, kalman, *kalman._prior(), width)
    header.tables |= {"own": model.least_sigma**2} | _other_tables(given, kalman, name, real)
    matrices = {"F": model.F, "Y": model.Y, "Z": model.Z}
    if real == "float":
        bounds = {key: np.abs(M).sum(axis=0) for key, M in matrices.items()}
        _require_float_holds(header.tables | bounds, name)
    if given._first.n_inputs:
        matrices["Bu"] = model.Bu
    if schedule.labels.Du is not None:
        matrices["Du"] = schedule.series_of(schedule.labels.Du).coefficients
    if "T" in header.tables:
        matrices["seen"] = model.Y[..., :n] @ header.tables["T"]
    header.follow(schedule.series, matrices, real)
    return header


def kalman_header(given: KalmanFilter, name: Any, dtype: Any, comment: str) -> str:
    real, plant, is_constant = real_type(name, dtype), given._first, not given.measured
    require_exportable(given.plant if given._varying else plant, given.channel)
    build = _constant_header if is_constant else _scheduled_header
    header = build(given, _for_every_age(given), name, real)
    about = [
        f"{name}: a Kalman filter for {plant.n_states} states, written by robustfilt.",
        *filter(None, [comment]),
        "",
        "It is the best linear estimator if the plant and its noises are as modelled. No bound was "
        "certified for any other plant.",
    ]
    tags = {"dot": True, "split": real == "float", "Du": plant.Du is not None, "early": False}
    tags["past_u"] = tags["Du"] and is_constant
    return header.render(CODE, name, real, about, tags, **_fields(name, real, is_constant))
