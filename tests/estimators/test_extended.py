"""The extended Kalman filter on nonlinear plants, against a textbook one and against itself."""

import dataclasses
import pickle

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from support.live import assert_live_is_run
from support.nonlinear import CHARGE, VOLTS, cell, pendulum, robot, textbook_filter

import robustfilt as rf
from robustfilt.estimators.engine import _extended, _linear, _route
from robustfilt.estimators.kernels import _pieces

pytestmark = pytest.mark.filterwarnings("error::robustfilt.ModelWarning")
LINKS = [rf.Channel({0: 0.5, 2: 0.3}, rows=[0]), rf.Channel.packets(0.2, every=2, rows=[1])]
LOSSY = rf.Channel.packets(0.2)
SWING = {"x0": [2.5, 0], "P0": np.diag([0.05, 0.2])}
DRIVE = {"x0": [0, 0, 3], "P0": 0.1 * np.eye(3)}
HALF_FULL = {"x0": [0.55, 0], "P0": np.diag([1e-3, 1e-4])}
CASES = {
    "discrete": (robot(), LINKS, DRIVE, 1e-8),
    "continuous": (pendulum(), LINKS, SWING, 1e-2),
    "a table": (cell(), rf.Channel({1: 0.8}), HALF_FULL, 1e-5),
}


def recording(plant, channel, start, steps=60, **others):
    u = 1 + np.sin(np.arange(steps)[:, None] / (7 + np.arange(plant.n_inputs)))
    run = rf.simulate(plant, channel, steps=steps, seed=3, u=u, **start, **others)
    run.y[..., :2, :] = np.nan
    return run


def assert_near(found, x, P, tolerance):
    """Within this fraction of the standard deviations."""
    deviations = np.sqrt(np.einsum("kii->ki", P))
    assert (np.abs(found.x - x) < tolerance * deviations).all()
    assert (np.abs(found.P - P) < tolerance * deviations[..., None] * deviations[:, None]).all()


@pytest.mark.parametrize("name", CASES)
def test_it_equals_the_textbook_filter_and_smoother(name):
    plant, channel, start, tolerance = CASES[name]
    run, ekf = recording(plant, channel, start), rf.ExtendedKalmanFilter(plant, channel, **start)
    *expected, loglik = textbook_filter(plant, run.y, run.ages.reshape(60, -1), run.u, **start)
    found = ekf.run(run.y, run.ages, run.u), ekf.smooth(run.y, run.ages, run.u)
    for ours, (x, P) in zip(found, expected, strict=True):
        assert_near(ours, x, P, tolerance)
        assert_allclose(
            ours.z, [np.ravel(plant.target(*at)) for at in zip(ours.x, run.u, strict=True)]
        )
    assert found[0].loglik == pytest.approx(loglik, abs=10 * tolerance)


def test_irregular_times_in_a_run_and_live():
    plant, gaps = pendulum(), np.random.default_rng(0).choice([0, 0.005, 0.02, 0.3], 30)
    y, u, times = (
        np.c_[2.5 * np.cos(gaps.cumsum()), np.full(30, np.nan)],
        np.ones((30, 1)),
        gaps.cumsum(),
    )
    ekf = rf.ExtendedKalmanFilter(plant.replace(sensor_noise=1), **SWING)
    found = ekf.run(y, u=u, times=times)
    (x, P), *_ = textbook_filter(
        ekf.plant, y, np.zeros((30, 2), int), u, **SWING, gaps=np.roll(gaps, -1)
    )
    assert_near(found, x, P, 2e-2)
    live = ekf.start()
    steps = [live.step(y[k], u=u[k], time=times[k]) for k in range(30)]
    assert_allclose([step.x for step in steps], found.x, rtol=0, atol=1e-12)
    with pytest.raises(rf.ModelError, match="one more input"):
        rf.ExtendedKalmanFilter(robot(), **DRIVE).run(y, times=times)


STIFF = {
    "Van der Pol": (lambda x, u: [x[1], 100 * ((1 - x[0] ** 2) * x[1] - x[0])], [2, 0], 0.1),
    "Robertson": (
        lambda x, u: [
            1e4 * x[1] * (1 - x[0] - x[1]) - 0.04 * x[0],
            0.04 * x[0] - 1e4 * x[1] * (1 - x[0] - x[1]) - 3e7 * x[1] ** 2,
        ],
        [1, 0],
        1,
    ),
    "a whirling pendulum": (lambda x, u: [x[1], -400 * np.sin(x[0])], [0, 300], 0.05),
    "a bump": (lambda x, u: [x[1], -np.interp(x[0], [2, 4, 6], [0, 10, 0])], [0, 10], 1),
    "the mains": (lambda x, u: [10 * np.sin(20 * np.pi * x[1]) ** 2 - x[0], 1], [0, 0], 0.1),
    "a draining tank": (lambda x, u: [0.1 - np.sqrt(x[0]), x[0]], [1, 0], 1),
}


@pytest.mark.parametrize("name", STIFF)
def test_substeps_follow_a_tight_integrator(name):
    dynamics, x0, dt = STIFF[name]
    plant = rf.NonlinearPlant(dynamics, lambda x, u: x[0], Bw=[0, 0], sensor_noise=1, dt=dt)
    times, tight = dt * np.arange(13), {"rtol": 1e-10, "atol": 1e-13}
    exact = solve_ivp(lambda _, x: dynamics(x, ()), times[[0, -1]], x0, "LSODA", times, **tight).y.T
    assert (
        np.abs(rf.simulate(plant, steps=13, x0=x0).x - exact) < 1e-4 * np.abs(exact).max(axis=0)
    ).all()


AT_REST = {
    "a cart that turns on the spot": (
        lambda x, u: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 1.5, 0],
        [0, 0, 0, 1],
        [0, 0, 0, 0],
    ),
    "a spring that stiffens": (
        lambda x, u: [x[1], -x[2] * x[0], 200 - 2 * x[2]],
        [0, 1, 0],
        [0, 0, 1],
    ),
    "a fan that runs down": (lambda x, u: [-5 * x[1] * x[0], -10 * x[1]], [0.1, 0], [0, 1]),
}


@pytest.mark.parametrize("name", AT_REST)
def test_the_covariance_follows_slopes_that_change_while_the_mean_rests(name):
    dynamics, Bw, x0 = AT_REST[name]
    plant = rf.NonlinearPlant(dynamics, lambda x, u: x[0], Bw=Bw, sensor_noise=1, dt=1)
    P0, y = 0.01 * np.diag(np.equal(x0, 0)), np.full((2, 1), np.nan)
    (_, P), *_ = textbook_filter(plant, y, np.zeros((2, 1), int), np.zeros((2, 0)), x0, P0)
    found = rf.ExtendedKalmanFilter(plant, x0=x0, P0=P0).run(y).P
    assert_allclose(np.diag(found[1]) ** 0.5, np.diag(P[1]) ** 0.5, rtol=0.02, atol=1e-9)


def test_dry_friction_ends_its_step_and_a_jump_that_matters_warns():
    def block(push):
        return rf.NonlinearPlant(
            lambda x, u: -np.sign(x), lambda x, u: x, Bw=push, sensor_noise=1, dt=1
        )

    with pytest.warns(rf.ModelWarning, match="np.tanh"):
        x = rf.simulate(block(0), steps=4, x0=[1.3]).x[:, 0]
    assert x == pytest.approx([1.3, 0.3, 0, 0], abs=0.01)


@pytest.mark.parametrize("name", CASES)
def test_live_steps_and_a_batch_are_the_run(name):
    plant, channel, start, _ = CASES[name]
    run = recording(plant, channel, start, 25, runs=2)
    run.y[:, 10:, 0] += 5
    ekf = rf.ExtendedKalmanFilter(plant, channel, gate=0.999, recover=3, **start)
    assert_live_is_run(ekf, run.y[1], run.ages[1], run.u[1])
    both, one = ekf.run(run.y, run.ages, run.u), ekf.run(run.y[1], run.ages[1], run.u[1])
    assert one.rejected.sum() >= 3
    assert_array_equal(both.P[1], one.P)
    assert_array_equal(ekf.run(run.y, run.ages, run.u, covariances=False).z, both.z)


@pytest.mark.parametrize(
    ("channel", "gate", "unrolled"),
    [
        (LINKS, {}, False),
        pytest.param(LOSSY, {"gate": 0.9, "recover": 1}, True, marks=pytest.mark.slow),
    ],
)
def test_every_route_gives_the_same_bits(channel, gate, unrolled, monkeypatch):
    monkeypatch.setattr(_route, "_ready", {})
    monkeypatch.setattr(_route, "_LOADING", np.inf)
    plant = pendulum(dt=0.3)
    run, ekf = (
        recording(plant, channel, SWING, 12, runs=3),
        rf.ExtendedKalmanFilter(plant, channel, **SWING, **gate),
    )
    expected = [call(run.y, run.ages, run.u) for call in (ekf.run, ekf.smooth)]
    for module, name, value in [
        (_route, "_LOADING", 0),
        (_route, "_COMPILING", 0),
        (_linear, "_WORTH_A_THREAD", 1),
        (_linear, "free_cores", lambda: 2),
        (_linear, "_UNROLLED", (2,)),
        (_extended, "_WORTH_UNROLLING", 0 if unrolled else 100),
        (_pieces, "_AT_ONCE", 1000),
    ]:
        monkeypatch.setattr(module, name, value)
    assert_array_equal(recording(plant, channel, SWING, 12, runs=3).x, run.x)
    copy = pickle.loads(cloudpickle.dumps(ekf))
    for call, wanted in zip((copy.run, copy.smooth), expected, strict=True):
        for name, value in dataclasses.asdict(call(run.y, run.ages, run.u)).items():
            assert_array_equal(value, getattr(wanted, name), name)
    assert all(_route._ready.values())


def test_its_claim_is_honest_and_it_beats_the_linearised_filter():
    plant = pendulum()
    filters = {
        "extended": rf.ExtendedKalmanFilter(plant, LOSSY, **SWING),
        "linearised": rf.KalmanFilter(plant.linearize([0, 0]), LOSSY, **SWING),
    }
    table = rf.compare(plant, LOSSY, filters, steps=100, runs=60, seed=0, u=np.zeros(100), **SWING)
    assert table.rmse["extended"] < table.rmse["linearised"] / 10
    assert table.honest["extended"]
    with pytest.raises(rf.ModelError, match="linearize"):
        rf.compare(plant, LOSSY, filters, steps=10, runs=1, w="worst")


def test_a_forecast_runs_the_plant_on_and_reads_its_sensors():
    plant = robot()
    run = recording(plant, None, DRIVE, 40)
    found = rf.ExtendedKalmanFilter(plant, **DRIVE).forecast(run.y[:30], 10, u=run.u)
    assert_allclose(
        found.x[1:], [plant.dynamics(*at) for at in zip(found.x[:-1], run.u[30:], strict=False)]
    )
    read = np.array([plant.sensors(x, None) for x in found.x])
    assert_allclose(found.y, np.c_[read[:, 0], np.angle(np.exp(1j * read[:, 1]))])
    low, high = found.interval("y", 0.9999)
    assert ((low < run.y[30:]) & (run.y[30:] < high))[:, 0].all()


def scalar(dynamics=lambda x, u: x, sensors=lambda x, u: x, **others):
    parts = {"Bw": 0.1, "sensor_noise": 0.1, "dt": 1, "inputs": 1, "continuous": False}
    return rf.NonlinearPlant(dynamics, sensors, **parts | others)


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        (scalar(sensors=lambda x, u: x + np.log(u)), r"step 4: sensors .* u = \[-1\]"),
        (scalar(target=lambda x, u: x * np.sqrt(u)), "step 4: target"),
        (scalar(lambda x, u: x * np.sqrt(u)), "step 4: dynamics"),
        (scalar(lambda x, u: 50 * (1 - u) * x**2, continuous=True), "step 4: dynamics"),
        (scalar(lambda x, u: x + 1e200 * (1 - u) * (x - 1)), "step 4: .* overflowed"),
    ],
)
def test_a_filter_that_diverges_names_the_step(plant, cause):
    ekf, y, u = (
        rf.ExtendedKalmanFilter(plant, x0=1, P0=1),
        np.ones(9),
        np.where(np.arange(9) == 4, -1, 1),
    )
    with pytest.raises(rf.ModelError, match=f"diverged at {cause}"):
        ekf.run(y, u=u)
    live = ekf.start()
    for k in range(4):
        live.step(y[k], u=u[k])
    with pytest.raises(rf.ModelError, match=f"diverged at {cause}"):
        live.step(y[4], u=u[4])
    assert_array_equal(live.step(y[4], u=1).P, ekf.run(y, u=np.ones(9)).P[4])


def test_a_filter_that_has_lost_its_plant_warns_in_a_run_and_live():
    ekf = rf.ExtendedKalmanFilter(scalar(sensors=lambda x, u: np.tanh(x)), x0=30, P0=1)
    y, u, told = np.full(40, -0.5), np.zeros(40), "up to step 29, .* probably diverged"
    with pytest.warns(rf.ModelWarning, match=told):
        ekf.run(y, u=u)
    live = ekf.start()
    with pytest.warns(rf.ModelWarning, match=told) as caught:
        [live.step(reading, u=0) for reading in y]
    assert len(caught) == 1


def test_an_estimate_outside_a_table_warns_and_the_remedy_works():
    run = recording(cell(), None, HALF_FULL, 200)
    y, u = run.y[2:], run.u[2:]  # from the first reading on
    start = {"x0": [1.3, 0], "P0": np.diag([1, 1e-4])}
    short = cell(table=(CHARGE[1:-1], VOLTS[1:-1]))
    with pytest.warns(rf.ModelWarning) as caught:
        rf.ExtendedKalmanFilter(short, **start).run(y, u=u)
    assert "outside a table in sensors, which runs from 0 to 1" in str(caught[0].message)
    z = rf.ExtendedKalmanFilter(cell(), **start).run(y, u=u).z
    assert z[0] < 0.8
    at_the_end = rf.ExtendedKalmanFilter(short, x0=[1, 0], P0=start["P0"]).run(y, u=u).z
    assert at_the_end[0] < 0.8


def test_each_kind_of_plant_is_sent_to_its_own_filter():
    with pytest.raises(rf.ModelError, match=r"Use rf\.ExtendedKalmanFilter, or plant\.linearize"):
        rf.KalmanFilter(pendulum())
    for plant in (pendulum(), rf.Family(pendulum, length=(0.4, 0.6))):
        with pytest.raises(rf.ModelError, match=r"design_\w+ needs a linear plant"):
            rf.design_filter(plant)
    with pytest.raises(rf.ModelError, match=r"use rf\.KalmanFilter"):
        rf.ExtendedKalmanFilter(pendulum().linearize([0, 0]))
    with pytest.raises(rf.ModelError, match="Give P0"):
        rf.ExtendedKalmanFilter(cell())
    with pytest.raises(rf.TooLargeError, match="largest age"):
        rf.ExtendedKalmanFilter(pendulum(), rf.Channel({0: 0.5, 900: 0.5}), **SWING)
