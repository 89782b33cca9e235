"""The extended filter of a family, against plants that take the parameter in another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.live import FIELDS
from support.measured import (
    FAMILIES,
    LENGTH,
    SPEED,
    assert_same,
    drive,
    pendulum,
    step_by_step,
    swing,
    traced_twin,
)

import robustfilt as rf

START = {"x0": [1, 0], "P0": 0.1 * np.eye(2)}
SMOOTHED = ["x", "P", "z", "z_variance"]


@pytest.fixture(scope="module")
def twin():
    return rf.Family(traced_twin, v=SPEED, r=rf.Range(0, 50, measured=True))


@pytest.mark.parametrize(
    "channel", [rf.Channel({0: 0.8}), rf.Channel({0: 0.5, 1: 0.2, 2: 0.2}, noise_at="sensor")]
)
def test_on_linear_plants_with_changing_noises_it_is_the_linear_filter(twin, channel):
    linear = FAMILIES["a noise's size too"]()
    y, ages, u, paths = drive(linear, channel)
    ages[:2] = 0
    ours = rf.ExtendedKalmanFilter(twin, channel)
    theirs = rf.KalmanFilter(step_by_step(linear, paths), channel)
    found = ours.run(y, ages, u, parameters=paths)
    assert_same(found, theirs.run(y, ages, u), tolerance=1e-4)
    smoothed = ours.smooth(y, ages, u, parameters=paths)
    assert_same(smoothed, theirs.smooth(y, ages, u), SMOOTHED, 1e-4)
    past = y[:-5], 5, ages[:-5], u
    ahead = ours.forecast(*past, parameters=paths)
    assert_same(ahead, theirs.forecast(*past), ["y", "y_covariance"], 1e-4)
    live = ours.start()
    for k, signals in enumerate(zip(y, ages, u, strict=True)):
        step = live.step(*signals, parameters={name: path[k] for name, path in paths.items()})
        for name in FIELDS:
            assert_allclose(getattr(step, name), getattr(found, name)[k], rtol=1e-9, atol=1e-9)


def test_noise_at_the_receiver_has_the_size_of_the_step_of_arrival():
    channel, sizes = rf.Channel({0: 0.5, 2: 0.4}), rf.Range(0.1, 9, measured=True)
    linear = rf.Family(lambda r: FAMILIES["a noise's size too"]().at(v=2, r=r), r=sizes)
    y, ages, u, paths = drive(linear, channel)
    ours = rf.ExtendedKalmanFilter(rf.Family(traced_twin, v=(2, 2), r=sizes), channel)
    expected = rf.KalmanFilter(step_by_step(linear, paths), channel).run(y, ages, u)
    assert_same(ours.run(y, ages, u, parameters=paths), expected, tolerance=1e-4)


def test_a_measured_parameter_acts_as_an_input_does_at_irregular_times_and_with_a_gate():
    channel = rf.Channel.packets(0.2, delays={0: 0.7, 2: 0.3})
    y, ages, u, length = swing(channel, **START)
    ages[:2], y[20, 0] = -1, 9
    times = 0.05 * np.arange(len(y)) + np.random.default_rng(0).uniform(0, 0.005, len(y))
    family = rf.Family(pendulum, length=LENGTH, friction=(0.4, 0.6))
    ours = rf.ExtendedKalmanFilter(family, channel, gate=0.999, **START)
    theirs = rf.ExtendedKalmanFilter(pendulum(None), channel, gate=0.999, **START)
    expected = theirs.run(y, ages, np.column_stack([u, length]), times=times)
    assert expected.rejected.any()
    assert_same(ours.run(y, ages, u, times=times, parameters={"length": length}), expected)
    live = ours.start()
    for k, time in enumerate(times):
        step = live.step(y[k], ages[k], u[k], time=time, parameters={"length": length[k]})
        assert_allclose(step.z, expected.z[k], rtol=0, atol=1e-7)


def scalar(dynamics, noise=1.0):
    return rf.NonlinearPlant(dynamics, lambda x, u: x, Bw=1, sensor_noise=noise, dt=0.1)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda v: scalar(lambda x, u: -x if v < 1 else -np.sin(x)), "other operations at v ="),
        (lambda v: scalar(lambda x, u: -np.interp(x, [0, 1], [0, v])), "a table of np.interp"),
        (lambda v: scalar(lambda x, u: -x, abs(v - 1)), "not smooth in v: .* sensor_noise"),
        (lambda v: rf.Plant(0.5, Bw=v, C=1, Dw=0), "use rf.KalmanFilter"),
    ],
)
def test_a_refusal_names_its_cause(fn, message):
    with pytest.raises(rf.ModelError, match=message):
        rf.ExtendedKalmanFilter(rf.Family(fn, v=LENGTH))


def test_it_cannot_be_saved_with_a_family(twin, tmp_path):
    with pytest.raises(rf.ModelError, match="make its measured parameters entries of u"):
        rf.save(rf.ExtendedKalmanFilter(twin), tmp_path / "kalman.json")


def test_the_linear_filter_points_to_the_extended_one(twin):
    with pytest.raises(rf.ModelError, match=r"Use rf\.ExtendedKalmanFilter"):
        rf.KalmanFilter(twin)
