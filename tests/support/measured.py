"""Families with measured parameters, and recordings along which those move."""

import numpy as np
from numpy.testing import assert_allclose

import robustfilt as rf
from support.live import FIELDS

SPEED = rf.Range(1, 9, measured=True)


def _plant(v, r=1.0):
    return rf.Plant.from_continuous(
        [[-2 / v, 1], [-v, -1]],
        Bw=[[0.3, 0], [0, v / 4]],
        Bu=[1 / v, 1],
        C=[[1, 0.1 * v], [0, 1]],
        Du=[0, 0.3 * v],
        sensor_noise=[0.2 * r, 0.1 + 0.02 * v],
        H=[1 / v, 0.2],
        dt=0.2,
    )


def varied(change=lambda plant, v: plant):
    """Every matrix depends on v."""
    return rf.Family(lambda v: change(_plant(v), v), v=SPEED)


def _late_input(v):
    parts = {"Bw": 1, "Bu": v, "C": [[1], [v]], "sensor_noise": 0.3, "input_delay": 0.25}
    return rf.Plant.from_continuous(-v, dt=0.1, **parts)


def _long_chain(v):
    """Its sampled noise has directions that round-off sets."""
    A, ends = np.eye(6, k=1) - v * np.eye(6), np.eye(6)[[0, 5]]
    return rf.Plant.from_continuous(A, Bw=ends[1], C=ends, sensor_noise=0.01, dt=0.05)


def _turning_noise(v):
    """The root of its sampled covariance has a kink wherever one state gets no noise."""
    parts = {"C": np.eye(2), "sensor_noise": 0.1, "dt": 0.1}
    return rf.Plant.from_continuous(-np.eye(2), Bw=[np.cos(v / 2), np.sin(v / 2)], **parts)


def _rough_root(plant, v):
    """The covariance is smooth, though this root of it jumps."""
    return plant.replace(Bw=plant.Bw * (1 if v < 4 else -1))


FAMILIES = {
    "a noise's size too": lambda: rf.Family(_plant, v=SPEED, r=rf.Range(0, 50, measured=True)),
    "an operating point": lambda: varied(
        lambda p, v: p.replace(angles=[0]).around(x=[5, 1], u=2, y=[1, 30], z=-4)
    ),
    "a state delay": lambda: varied(
        lambda p, v: p.replace(A={0: p.A[0] / 2, 2: np.eye(2) / 9 / v})
    ),
    "a sensor for each age": lambda: varied(lambda p, v: p.replace(C={0: p.C, "other": p.C / v})),
    "shared noise": lambda: varied(lambda p, v: p.replace(Dw=p.Dw + p.Bw / v, Ew=p.Bw[0])),
    "multiplicative noise": lambda: varied(
        lambda p, v: p.replace(multiplicative=rf.Multiplicative(np.eye(2), np.eye(2), 0.01 * v))
    ),
    "a late input": lambda: rf.Family(_late_input, v=SPEED),
    "a long chain": lambda: rf.Family(_long_chain, v=SPEED),
    "a noise that turns": lambda: rf.Family(_turning_noise, v=SPEED),
    "a root that jumps": lambda: varied(_rough_root),
}


def step_by_step(family, paths):
    """The same plants, from the user's own function at every step."""
    plants = [
        family.at(**dict(zip(paths, values, strict=True)))
        for values in zip(*paths.values(), strict=True)
    ]
    return rf.Plant.time_varying(plants.__getitem__)


def drive(family, channel, steps=30, seed=0):
    """y, the ages, u and the parameters, which jump about their ranges and reach both ends."""
    rng, inputs = np.random.default_rng(seed), family.nominal.n_inputs
    paths = {name: rng.uniform(*one, steps) for name, one in family.moving.items() if one.measured}
    for name, path in paths.items():
        path[[3, 11]] = family.ranges[name]
    u = 0.1 * rng.standard_normal((steps, inputs)) if inputs else None
    run = rf.simulate(step_by_step(family, paths), channel, steps=steps, seed=seed, u=u)
    return run.y, run.ages, u, paths


def traced_twin(v, r=1.0):
    """The plant of `varied`, as NumPy functions."""
    return rf.NonlinearPlant(
        lambda x, u: [-2 / v * x[0] + x[1] + u[0] / v, -v * x[0] - x[1] + u[0]],
        lambda x, u: [x[0] + 0.1 * v * x[1], x[1] + 0.3 * v * u[0]],
        target=lambda x, u: x[0] / v + 0.2 * x[1],
        Bw=np.diag([0.3, v / 4]),
        sensor_noise=[0.2 * r, 0.1 + 0.02 * v],
        inputs=1,
        dt=0.2,
    )


def pendulum(length, friction=0.5, noise=0.05, push=0.3):
    """With a length of None, that is the second input."""

    def own(u):
        return u[1] if length is None else length

    def dynamics(x, u):
        return [x[1], -9.81 / own(u) * np.sin(x[0]) - friction * x[1] + u[0] / own(u) ** 2]

    return rf.NonlinearPlant(
        dynamics,
        lambda x, u: [own(u) * np.sin(x[0]), np.clip(x[1], -np.inf, 50)],
        target=lambda x, u: own(u) * np.interp(x[0], [-9, 0, 9], [-9, 0, 18]),
        Bw=[0, push],
        sensor_noise=noise,
        inputs=2 if length is None else 1,
        dt=0.05,
    )


LENGTH = rf.Range(0.5, 2, measured=True)


def swing(channel, steps=40, **start):
    """y, the ages, u and the length, of a pendulum that is wound up and down."""
    k = np.arange(steps)
    u, length = 2 * np.sin(k / 5), 1.25 + 0.75 * np.cos(k / 7)
    inputs = np.column_stack([u, length])
    run = rf.simulate(pendulum(None), channel, steps=steps, seed=0, u=inputs, **start)
    return run.y, run.ages, u, length


def assert_same(found, expected, names=(*FIELDS, "loglik"), tolerance=1e-7):
    for name in names:
        wanted = getattr(expected, name)
        size = np.nanmax(np.abs(wanted))
        assert_allclose(getattr(found, name), wanted, rtol=0, atol=tolerance * size, err_msg=name)
