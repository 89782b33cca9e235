"""A Kalman filter as one C99 header. templates/_kalman.py has its equations and shapes."""

from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.codegen.templates._kalman import CODE
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.estimators._kalman import KalmanFilter
from robustfilt.estimators.core._augmented import _without_direct_input
from robustfilt.estimators.core._gate import history_shifts
from robustfilt.model.mjls._lifting import history_layout
from robustfilt.model.network._network import ChannelLike, bind
from robustfilt.model.plant._equations import as_deviations
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant, has_multiplicative_noise
from ._c_text import point_tables, real_type, split_table
from ._ud_header import MAX_WIDTH, UdHeader, require_float_range, with_every_age


def _float_tables(tables: dict[str, Array], name: str) -> dict[str, Array]:
    """The tables, with F, Y and Z each split into its high 12 bits and the rest."""
    own = tables["own"].ravel() ** 0.5
    noise = max(np.linalg.norm(tables["F"][:, len(tables["F"]) :], axis=1).max(), own.max())
    deviations = np.r_[noise, own, tables["d0"].max() ** 0.5]
    require_float_range(name, deviations, [tables[key] for key in ("F", "Y", "Z", "x0")])
    for key in ("F", "Y", "Z"):
        tables = tables | split_table(key, tables[key])
    return tables


def _fields(name: str, real: str) -> dict[str, str]:
    """Where the matrices are. In float, a call takes one more argument: the low half of a row."""
    row = "[slot][j]"
    lows = {"low": "const float *low, ", "low_h": "low, ", "low_Y": f"{name}_Y_low{row}, "}
    lows |= {"low_F": f"{name}_F_low[a], ", "low_Z": f"{name}_Z_low[i], "}
    lows = lows if real == "float" else dict.fromkeys(lows, "")
    places = {"F": f"{name}_F", "Y": f"{name}_Y{row}", "seen": f"{name}_seen{row}"}
    return lows | places | {"reading": f"{places['Y']}, {lows['low_Y']}{name}_own{row}"}


def require_exportable(plant: Plant | TimeVaryingPlant, channel: ChannelLike) -> None:
    """Refuse a Kalman filter that C cannot hold. It needs no estimator, and lifts nothing."""
    if isinstance(plant, TimeVaryingPlant) or has_multiplicative_noise(plant):
        raise ModelError(
            "to_c needs a constant plant with no multiplicative noise. For such noise, export the "
            "fixed gains of rf.design_h2(plant, channel, timestamps=True, feedthrough=True)."
        )
    if (width := plant.n_states + plant.n_disturbances) > MAX_WIDTH:
        raise TooLargeError(
            f"the state and the noise have {width} entries; the limit for a Kalman filter in C is "
            f"{MAX_WIDTH}. Reduce the plant's order, or export fixed gains."
        )
    layout = history_layout([_without_direct_input(plant)], bind(channel, plant, every_age=True))
    if (width := layout.size + plant.n_disturbances) > MAX_WIDTH:
        raise TooLargeError(
            f"the state, its history and the noise have {width} entries; the limit in C is "
            f"{MAX_WIDTH}. Lower the channel's largest age or the plant's delays, or export fixed "
            "gains."
        )


def kalman_header(given: KalmanFilter, name: Any, dtype: Any, comment: str) -> str:
    real, plant = real_type(name, dtype), given._first
    require_exportable(given.plant if given._varying else plant, given.channel)
    serves_any_age = isinstance(plant.C, np.ndarray)
    kalman: KalmanFilter = with_every_age(given, as_deviations(plant)) if serves_any_age else given
    model = kalman._segment(0, kalman._moments, np.zeros((1, 1, plant.n_inputs))).model
    n = model.F.shape[1]
    used = np.vstack([model.F[0], *model.Y[0], model.Z[0], np.eye(n, model.F.shape[2])]).any(axis=0)
    header = UdHeader(given, kalman, *kalman._prior(), int(used.sum()))
    tables = {"F": model.F[0][:, used], "Y": model.Y[0][..., used], "Z": model.Z[0][:, used]}
    tables |= {"own": model.sigma[0] ** 2} | header.tables
    if plant.n_inputs:
        tables["Bu"] = kalman._system.Bu
    if plant.Du is not None:
        tables |= {"Du": plant.Du, "age": np.array(kalman._network.delivered or [0])}
    if plant.operating_point is not None:
        tables |= point_tables(plant.operating_point, real, name)
    if given.recover is not None:
        tables["T"] = history_shifts(plant, kalman._layout)
        tables["seen"] = model.Y[0][..., :n] @ tables["T"]
    header.tables = _float_tables(tables, name) if real == "float" else tables
    about = [
        f"{name}: a Kalman filter for {plant.n_states} states, written by robustfilt.",
        *filter(None, [comment]),
        "",
        "It is the best linear estimator if the plant and its noises are as modelled. No bound was "
        "certified for any other plant.",
    ]
    tags = {"past_u": plant.Du is not None, "early": False}
    return header.render(CODE, name, real, about, tags, **_fields(name, real))
