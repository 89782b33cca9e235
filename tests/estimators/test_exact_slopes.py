"""The exact derivatives of an extended filter's score, against differences of the filter itself."""

import numpy as np
import pytest
from support.nonlinear import CHARGE, VOLTS, cell, pendulum, robot

import robustfilt as rf
from robustfilt.estimators.fitting._exact_slopes import exact_slopes
from robustfilt.estimators.fitting._likelihood import Likelihood

LATE = rf.Channel.packets(0.2, delays={0: 0.6, 2: 0.4})


def stiff(rate, power):
    def dynamics(x, u):
        return [np.tanh(x[1]) - x[0] + u[0], -rate * (x[1] - (2 + np.cos(x[0])) ** power)]

    return rf.NonlinearPlant(
        dynamics, lambda x, u: x.sum(), Bw=[0.3, 0], sensor_noise=0.1, dt=0.1, inputs=1
    )


CASES = {
    "late readings": (
        lambda length, push, noise: pendulum(length, push=push, sensor_noise=[0.05, noise]),
        {"length": 0.45, "push": 0.35, "noise": 0.25},
        LATE,
        {"x0": [2, 0], "P0": 0.01 * np.eye(2)},
    ),
    "substeps": (
        lambda drag: pendulum(drag=drag, dt=0.2),
        {"drag": 0.23},
        None,
        {"x0": [2, 0], "P0": 0.01 * np.eye(2)},
    ),
    "stiff, from the stationary covariance": (
        stiff,
        {"rate": 300, "power": 0.7},
        None,
        {"x0": [0.1, 2], "P0": None},
    ),
    "discrete, with an angle": (
        lambda q: robot(Bw=q * np.eye(3)),
        {"q": 0.03},
        LATE,
        {"x0": [0, 0, 3], "P0": 0.1 * np.eye(3)},
    ),
    "beside a table": (
        cell,
        {"R0": 0.04, "tau": 35},
        None,
        {"x0": [0.55, 0], "P0": 1e-4 * np.eye(2)},
    ),
}


def likelihood_of(function, point, channel, start):
    plant = function(**point)
    u = np.sin(np.arange(12 * plant.n_inputs)).reshape(12, -1)
    run = rf.simulate(plant, channel, steps=12, runs=2, seed=0, u=u, x0=start["x0"])
    family = rf.Family(function, **{name: (value / 3, value * 2) for name, value in point.items()})
    signals = {"y": run.y, "ages": run.ages, "u": u, "z": run.z, "times": None}
    starts = [start["x0"], np.add(start["x0"], 0.01)]
    return Likelihood(family, channel, starts, start["P0"], **signals), np.array(
        [*point.values()], float
    )


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize("name", CASES)
def test_they_equal_central_differences(name):
    likelihood, theta = likelihood_of(*CASES[name])
    slopes = exact_slopes(likelihood, likelihood(theta), list(range(len(theta))))
    assert len(slopes) == len(theta)
    for i, step in enumerate(1e-5 * np.diag(theta)):
        above, below = (np.array(likelihood(theta + sign * step)[2:]) for sign in (1, -1))
        wanted = (above - below) / (2 * step[i])
        assert (
            np.abs(slopes[i] - wanted).max(axis=1) <= 1e-5 * np.abs(wanted).max(axis=1) + 1e-12
        ).all()


def test_a_parameter_in_a_table_is_left_to_differences():
    def scaled(R0, top):
        return cell(R0, table=(CHARGE, np.multiply(VOLTS, top)))

    likelihood, theta = likelihood_of(
        scaled, {"R0": 0.04, "top": 1.1}, *CASES["beside a table"][2:]
    )
    assert list(exact_slopes(likelihood, likelihood(theta), [0, 1])) == [0]
