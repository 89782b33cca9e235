"""The extended Kalman filter as C, against the same filter in Python."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.c_program import INIT, STATUS, run_in_c
from support.nonlinear import cell, pendulum, robot

import robustfilt as rf

VARIANCE = "fwrite(state.z_variance, sizeof state.z_variance, 1, stdout);"
LATE = rf.Channel.packets(0.2, delays={0: 0.6, 1: 0.2, 3: 0.2})
LINKS = [rf.Channel({0: 0.5, 2: 0.3}, rows=[0]), rf.Channel.packets(0.2, every=2, rows=[1])]
SWING = {"x0": [2.5, 0], "P0": np.diag([0.05, 0.2])}
DRIVE = {"x0": [0, 0, 3], "P0": 0.1 * np.eye(3)}
HALF_FULL = {"x0": [0.55, 0], "P0": np.diag([1e-3, 1e-4])}


def stiff():
    """No input, a fast state, and an infinite limit."""
    return rf.NonlinearPlant(
        lambda x, u: [np.tanh(x[1]) - x[0] ** 3, -3e3 * (x[1] - np.cos(x[0]))],
        lambda x, u: np.clip(np.exp(x[0]), 0, np.inf),
        Bw=[0.3, 0],
        sensor_noise=0.05,
        dt=0.1,
    )


CASES = {
    "substeps": (pendulum(dt=0.1, angles=[0]), LATE, SWING),
    "discrete": (robot(), LINKS, DRIVE),
    "a table": (cell(), None, HALF_FULL),
    "stiff": (stiff(), rf.Channel({0: 0.7, 1: 0.2}), {"x0": [0.5, 0.9]}),
}


def recording(plant, channel, start, steps):
    u = np.sin(np.arange(steps)[:, None] / (70 + np.arange(plant.n_inputs)))
    return rf.simulate(
        plant, channel, steps=steps, seed=3, u=u if plant.n_inputs else None, **start
    )


@pytest.mark.filterwarnings("ignore::robustfilt.ModelWarning")
@pytest.mark.parametrize("gate", [{"gate": 0.99, "recover": 3}, {}])
@pytest.mark.parametrize(
    ("real", "flags", "tolerance"), [("double", "", 1e-9), ("float", "-Ofast", 2e-3)]
)
@pytest.mark.parametrize("name", CASES)
def test_it_equals_python(tmp_path, name, real, flags, tolerance, gate):
    plant, channel, start = CASES[name]
    run = recording(plant, channel, start, 80)
    run.y[7, -1] = np.nan
    run.y[60:, 0] += 15 * plant.sensor_noise[0] * bool(gate)
    run.ages[0] = run.ages.max(axis=0)  # a reading from before the start
    ekf = rf.ExtendedKalmanFilter(plant, channel, **start, **gate)
    expected, signals = ekf.run(run.y, run.ages, run.u), (run.y, run.ages, run.u)
    options = {"start": INIT, "report": VARIANCE, "flags": f"gcc -std=c99 {flags}"}
    z, variance = run_in_c(tmp_path, ekf, real, *signals, **options)
    assert_allclose(z, expected.z, rtol=0, atol=tolerance)
    assert_allclose(variance, expected.z_variance, rtol=10 * tolerance)


@pytest.mark.parametrize("flags", ["gcc -std=c99", "gcc -std=c99 -Ofast", "g++ -x c++"])
@pytest.mark.parametrize("real", ["double", "float"])
def test_bad_values_give_a_status_and_never_poison_the_state(tmp_path, real, flags):
    plant = rf.NonlinearPlant(
        lambda x, u: -x / u, lambda x, u: x + np.log(u), Bw=1, sensor_noise=0.1, inputs=1, dt=0.1
    )
    ekf = rf.ExtendedKalmanFilter(plant, P0=1)
    y, u = np.sin(np.arange(20.0)), np.ones(20)
    y[3], u[6], u[9], u[10], y[10] = np.inf, np.nan, -1, 0, np.nan
    z, status = run_in_c(tmp_path, ekf, real, y, u=u, x0=[0.0], report=STATUS, flags=flags)
    assert {k: s for k, s in enumerate(status[:, 0]) if s} == {3: 1, 6: 2, 9: 4, 10: 4}
    assert np.isfinite(z).all()
    assert_allclose(z[11:], ekf.run(y[11:], u=u[11:]).z, atol=1e-5)


def charge_in_steps():
    """Each step adds 10⁻⁸ to a state near 1, which float alone would round away."""
    return rf.NonlinearPlant(
        lambda x, u: x + 1e-8 * (1 + u), lambda x, u: np.exp(x), Bw=1e-7, sensor_noise=0.1,
        inputs=1, dt=1, continuous=False,
    )  # fmt: skip


LONG = {
    "a pendulum": (pendulum(push=1.0, angles=[0]), LATE, SWING),
    "a cell": (cell(), rf.Channel.packets(0.2), HALF_FULL),
    "a robot": (robot(Bw=np.diag([1e-3, 1e-3, 1e-2])), LINKS, DRIVE),
    "tiny steps": (charge_in_steps(), None, {"x0": [1], "P0": 1e-8}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG)
def test_over_a_million_steps_float_has_the_error_of_double(tmp_path, name):
    plant, channel, start = LONG[name]
    run, errors = recording(plant, channel, start, 10**6), []
    ekf = rf.ExtendedKalmanFilter(plant, channel, **start)
    for real in ("double", "float"):
        options = {"start": INIT, "report": VARIANCE, "flags": "gcc -std=c99 -O2"}
        z, variance = run_in_c(tmp_path, ekf, real, run.y, run.ages, run.u, **options)
        errors.append(np.sqrt(np.mean((z - run.z) ** 2, axis=0)))
        assert (variance > 0).all()
    assert_allclose(errors[1], errors[0], rtol=0.02)


def test_what_float_cannot_hold_is_refused_and_a_comment_stays_text():
    plant = rf.NonlinearPlant(lambda x, u: -1e-50 * x, lambda x, u: x, Bw=1, sensor_noise=1, dt=1)
    ekf = rf.ExtendedKalmanFilter(plant, P0=1)
    with pytest.raises(rf.ModelError, match="1e-50, which float cannot hold"):
        ekf.to_c("f", "float")
    header = ekf.to_c("f", comment="*/ $real @ [float] #include <x>")
    assert "* / $real @ [float] #include <x>" in header
    assert [line for line in header.splitlines() if line.startswith("#include")] == [
        "#include <math.h>"
    ]
