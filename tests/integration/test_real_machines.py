"""The extended Kalman filter on recordings of three real machines, through a loss of 20%."""

import importlib.util

import numpy as np
import pytest
from support.nonlinear import textbook_filter
from support.systems import ROOT

import robustfilt as rf

spec = importlib.util.spec_from_file_location("machines", ROOT / "benchmarks" / "machines.py")
machines = importlib.util.module_from_spec(spec)
spec.loader.exec_module(machines)

pytestmark = [
    pytest.mark.skipif(not machines.RECORDINGS.is_dir(), reason="the recordings are not here"),
    pytest.mark.slow,
]
RADIO = rf.Channel.packets(loss=0.2)
FITTED = {
    "car": (machines.car(**machines.CAR_VALUES), machines.CAR_P0, lambda y: np.zeros(4)),
    "heater": (
        machines.heater(**machines.HEATER_VALUES),
        machines.HEATER_P0,
        machines.heater_start,
    ),
    "imu": (machines.imu(**machines.IMU_VALUES), machines.IMU_P0, machines.imu_start),
}


@pytest.mark.parametrize(
    ("name", "parts", "error", "claim"),
    [
        ("car", ["test"], np.radians(0.37), np.radians(0.32)),
        ("imu", ["test"], np.radians(0.61), np.radians(0.52)),
        # The prototype pooled more runs than the four test files, of which one is far the worst.
        ("heater", ["fit", "test"], 0.78, 0.54),
    ],
)
def test_it_has_the_error_of_a_separate_prototype(name, parts, error, claim):
    (plant, P0, start), squares, variances = FITTED[name], [], []
    for y, u, z in (one for part in parts for one in machines.read(part, name)):
        ekf = rf.ExtendedKalmanFilter(plant, RADIO, x0=start(y), P0=P0)
        found = ekf.run(*RADIO.apply(y, seed=0), u)
        squares += list(((found.z - z) ** 2).sum(axis=1))
        variances += list(found.z_variance.sum(axis=1))
    assert np.sqrt(np.nanmean(squares)) == pytest.approx(error, rel=0.1)
    assert np.sqrt(np.mean(variances)) == pytest.approx(claim, rel=0.15)


@pytest.mark.parametrize("name", FITTED)
def test_it_equals_the_textbook_filter_there(name):
    (plant, P0, start), (y, u, _) = FITTED[name], machines.read("fit", name)[0]
    x0, (y, _), u = start(y), RADIO.apply(y[:150], seed=0), u[:150]
    (x, P), *_ = textbook_filter(plant, y, np.zeros(y.shape, int), u, x0, P0)
    found = rf.ExtendedKalmanFilter(plant, RADIO, x0=x0, P0=P0).run(y, u=u)
    assert (np.abs(found.x - x) < 0.01 * np.sqrt(np.einsum("kii->ki", P))).all()
