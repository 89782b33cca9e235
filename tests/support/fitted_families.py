"""Linear models of a car and a heater, with the many ranges that a fit leaves."""

import numpy as np

import robustfilt as rf

MASS, INERTIA, FRONT, REAR, SPEED = 982, 1605, 1.33, 1.07, 30
CAR = {"Cf": 68e3, "Cr": 126e3, "f": 1.46, "q": 0.011, "s_f": 0.34, "s_r": 0.37}
CAR |= {"gyro": 0.0049, "accelerometer": 1.1}
HEATER = {"K": 0.0049, "ta": 233, "tc": 457, "ts": 16, "f": 1e-3, "s": 0.005, "q": 0.022}
HEATER |= {"noise": 0.096}
INPUTS = {"car": rf.Spectrum(0.05, 0.3), "heater": rf.Spectrum(30, 0.002)}


def car(Cf, Cr, f, q, s_f, s_r, gyro, accelerometer):
    """x = (sideslip, yaw rate), and a slow unknown acceleration at each axle."""
    effect = np.array([[1 / SPEED, 1 / SPEED], MASS * np.array([FRONT, -REAR]) / INERTIA])
    axles = np.array([[-Cf, -Cf * FRONT / SPEED], [-Cr, Cr * REAR / SPEED]]) / MASS
    plant = rf.Plant.from_continuous(
        effect @ axles - [[0, 1], [0, 0]],
        Bw=[q, 0],
        Bu=effect[:, 0] * Cf / MASS,
        C=[[0, 1], axles.sum(axis=0)],
        Du=[0, Cf / MASS],
        H=[1, 0],
        sensor_noise=[gyro, accelerometer],
        dt=0.01,
    )
    for rms, column in zip((s_f, s_r), effect.T, strict=True):
        plant = plant.with_error(rf.Spectrum(rms, f), state=dict(enumerate(column)), sensor=1)
    return plant


def heater(K, ta, tc, ts, f, s, q, noise):
    """x = (two blocks, their thermistors), and a slow unknown heat in both blocks."""
    blocks = np.array([[-1, 1], [1, -1]]) / tc - np.eye(2) / ta
    return rf.Plant.from_continuous(
        np.block([[blocks, np.zeros((2, 2))], [np.eye(2) / ts, -np.eye(2) / ts]]),
        Bw=q * np.eye(4, 2),
        Bu=[K, 0, 0, 0],
        C=[0, 0, 0, 1],
        H=[0, 0, 1, 0],
        sensor_noise=noise,
        dt=1,
    ).with_error(rf.Spectrum(s, f), state={0: 1, 1: 1})


def fitted(name, width):
    """The family in which every parameter is known to this fraction."""
    fn, values = {"car": (car, CAR), "heater": (heater, HEATER)}[name]
    return rf.Family(fn, **{k: (v * (1 - width), v * (1 + width)) for k, v in values.items()})


def logged_link():
    """The channels that a log of 3,000 packets supports, of which a fifth were lost in bursts."""
    _, ages = rf.Channel.packets(0.2, burst=3).apply(np.zeros((3000, 1)), seed=0)
    return rf.Family.from_trace(np.flatnonzero(np.ravel(ages) == 0))
