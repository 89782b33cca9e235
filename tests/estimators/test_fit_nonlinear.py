"""Fitting a family of nonlinear plants."""

import numpy as np
import pytest
from support.nonlinear import pendulum

import robustfilt as rf
from robustfilt.model.nonlinear._machine_code import machine_code

# Slow, since the first of these compiles the filter and its derivatives.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::robustfilt.ModelWarning")]
RADIO = rf.Channel.packets(0.2, delays={0: 0.8, 1: 0.2})
START = {"x0": [2, 0], "P0": 0.01 * np.eye(2)}


def test_it_finds_the_pendulum_and_compiles_its_functions_once():
    run = rf.simulate(
        pendulum(), RADIO, steps=400, seed=0, u=3 * np.sin(np.arange(400) / 12), **START
    )
    before = machine_code.cache_info().misses
    family = rf.Family(pendulum, length=(0.05, 5), drag=(0.01, 10), push=(0.01, 10))
    found = rf.fit(family, RADIO, run.y, run.ages, run.u, **START)
    for name, true in {"length": 0.5, "drag": 0.2, "push": 0.3}.items():
        assert abs(found.parameters[name] - true) < 3 * found.errors[name] < 0.8 * true
    ekf = rf.ExtendedKalmanFilter(found.plant, RADIO, **START)
    assert found.loglik == pytest.approx(ekf.run(run.y, run.ages, run.u).loglik)
    assert found.family().ranges["length"][1] < 0.51
    assert machine_code.cache_info().misses - before < 10


def test_a_linear_plant_gets_the_linear_fit():
    def linear(tau, q):
        return rf.Plant.from_continuous(-1 / tau, Bw=q, C=1, sensor_noise=0.1, dt=0.5)

    def traced(tau, q):
        return rf.NonlinearPlant(
            lambda x, u: -x / tau, lambda x, u: x, Bw=q, sensor_noise=0.1, dt=0.5
        )

    y = rf.simulate(linear(4, 0.3), steps=300, seed=0).y
    ours, theirs = (
        rf.fit(rf.Family(fn, tau=(0.1, 1e3), q=(1e-3, 10)), None, y) for fn in (traced, linear)
    )
    assert dict(ours.parameters) == pytest.approx(dict(theirs.parameters), rel=1e-4)
    assert dict(ours.errors) == pytest.approx(dict(theirs.errors), rel=1e-3)


def test_members_whose_filter_diverges_are_passed_over():
    def root(offset):
        parts = {"Bw": 0.1, "sensor_noise": 0.01, "dt": 1, "continuous": False}
        return rf.NonlinearPlant(lambda x, u: 0.5 * x, lambda x, u: np.sqrt(x + offset), **parts)

    y = rf.simulate(root(2), steps=100, seed=0).y
    found = rf.fit(rf.Family(root, offset=(-20, 5)), None, y, P0=0.01)
    assert found.parameters["offset"] == pytest.approx(2, abs=0.1)
    with pytest.raises(rf.ModelError, match="diverged at step 0: sensors"):
        rf.fit(rf.Family(root, offset=(-20, -5)), None, y, P0=0.01)
