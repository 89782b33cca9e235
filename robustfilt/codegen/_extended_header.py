"""An extended Kalman filter as one C99 header. templates/_extended.py has its code."""

import math
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.codegen.templates._extended import CODE
from robustfilt.errors import TooLargeError
from robustfilt.estimators._extended import ExtendedKalmanFilter
from robustfilt.estimators.engine._nonlinear import reach_of
from robustfilt.estimators.kernels import _flow as flow
from robustfilt.model.nonlinear._plant import require_faithful, traces_of
from ._c_text import real_type
from ._program_code import FunctionWriter, as_increments
from ._ud_header import MAX_WIDTH, UdHeader, require_float_range, with_every_age

_FACTORIALS = 24  # the longest series has fewer terms
_ACCURACY = {
    "round_off": {"double": flow.ROUND_OFF, "float": 16 * 2.0**-23},
    "least_error": {"double": flow.LEAST_SERIES_ERROR, "float": 1e-8},
    "eps_root": {"double": flow.LEAST_PIVOT, "float": 1e-6},
}


def _numbers(writer: FunctionWriter, real: str, period: float) -> dict[str, str]:
    """The fields of templates/_flow.py."""
    values = {key: by_type[real] for key, by_type in _ACCURACY.items()} | {
        "period": period,
        "escaping": flow.ESCAPING,
        "of_the_move": flow.OF_THE_MOVE,
        "of_the_noise": flow.OF_THE_NOISE,
        "of_the_slopes": flow.OF_THE_SLOPES,
        "finest_for_noise": flow.FINEST_FOR_NOISE,
        "inner": flow.INNER,
        "series_error": flow.SERIES_ERROR,
        "series_radius": flow.SERIES_RADIUS,
    }
    fields = {key: writer.literal(value) for key, value in values.items()}
    return fields | {"ticks": str(flow.TICKS), "f": "f" if real == "float" else ""}


def _noises_and_inputs(
    given: ExtendedKalmanFilter, header: UdHeader, name: str, real: str
) -> tuple[dict[str, Array], dict[str, str]]:
    """Their tables, and the fields that say where they are. A schedule joins the header."""
    plant, schedule = given._plant, given._schedule
    if schedule is None:
        places = {"W": f"{name}_W", "sensor_noise": f"{name}_sensor_noise[j]", "input": "input"}
        places["past_input"] = "state->u[age]" if plant.n_inputs else "0"
        return {"W": plant.Bw @ plant.Bw.T, "sensor_noise": plant.sensor_noise}, places
    Bw, noise = (series.coefficients for series in schedule.noise_series)
    header.follow(schedule.series, {"Bw": Bw.reshape(-1, *plant.Bw.shape), "noise": noise}, real)
    header.sizes |= {"KNOWN": plant.n_inputs, "NOISES": plant.Bw.shape[1]}
    sizes = header.tables["degree"] + 1
    strides = [math.prod(sizes[p + 1 :]) for p in range(len(sizes))]  # where each T_1 is
    tables = {"coordinate_term": np.array(strides, int)}
    tables["at_sensor"] = given._network.at_sensor.astype(int)
    places = {"W": "flow->W", "input": "state->known[0]", "past_input": "state->known[age]"}
    return tables, places | {"sensor_noise": f"state->noise[{name}_at_sensor[j] ? age : 0][j]"}


def extended_header(given: ExtendedKalmanFilter, name: Any, dtype: Any, comment: str) -> str:
    real, plant, n = real_type(name, dtype), given._plant, given._plant.n_states
    if (width := given._model.width) > MAX_WIDTH:
        raise TooLargeError(
            f"the state, its history and the noise have {width} entries; the limit in C is "
            f"{MAX_WIDTH}. Lower the channel's largest age, or reduce the plant."
        )
    require_faithful(plant)
    wide: ExtendedKalmanFilter = with_every_age(given, given._schedule or plant)
    header, writer = (
        UdHeader(given, wide, wide._mean, wide._root, width),
        FunctionWriter(name, real),
    )
    programs = [traced.differentiated for traced in traces_of(plant)]
    tables, places = _noises_and_inputs(given, header, name, real)
    tables["is_silent"] = wide._model.silent.astype(int)
    if plant.continuous:
        header.sizes |= {"REACH": reach_of(programs[0], n), "TRIES": flow.TRIES}
        header.sizes["COARSEST"] = flow.COARSEST
        tables["inverse_factorial"] = np.array([1 / math.factorial(k) for k in range(_FACTORIALS)])
    if real == "float":
        deviations = [np.abs(plant.Bw).max(), *plant.sensor_noise, header.tables["d0"].max() ** 0.5]
        require_float_range(name, np.array(deviations), [wide._mean])
        is_increment = [True] * n
        if not plant.continuous:
            programs[0], is_increment = as_increments(programs[0], n)
        tables["is_increment"] = np.array(is_increment, int)
    if given.recover is not None:
        tables["T"] = given._shifts
    functions = [
        writer.function(traced.name, program, traced.constants, traced.rows)
        for traced, program in zip(traces_of(plant), programs, strict=True)
    ]
    header.tables |= tables | writer.tables
    about = [
        f"{name}: an extended Kalman filter for {n} states, written by robustfilt.",
        *filter(None, [comment]),
        "",
        "It linearises the plant at its own estimate, and has no certified bound. If that estimate "
        f"leaves the domain of the plant's functions, the step returns {name}_RESTARTED. It needs "
        "math.h, and so perhaps -lm.",
    ]
    tags = {"continuous": plant.continuous, "table": bool(writer.tables)}
    tags |= {"past_u": plant.n_inputs > 0 and not given.measured, "early": given._model.depth > 0}
    fields = dict.fromkeys(("low", "low_h", "low_F", "low_Y"), "") | places
    fields |= {"F": "state->F", "Y": "state->Y[j]", "seen": "state->seen[j]"}
    fields |= {"reading": "state->Y[j], state->own[j]", "functions": "\n".join(functions)}
    return header.render(
        CODE, name, real, about, tags, **fields, **_numbers(writer, real, plant.dt or 1)
    )
