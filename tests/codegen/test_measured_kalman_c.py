"""Both Kalman filters of a family as C, against the same filters in Python."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.c_program import output_of
from support.measured import FAMILIES, LENGTH, SPEED, drive, pendulum, swing, traced_twin, varied
from support.systems import NETWORKS

import robustfilt as rf

CLAMPED, BAD_PARAMETER = 16, 64
REALS = pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-9), ("float", 2e-4)])
MAIN = """
#include <stdio.h>
#include "f.h"
int main(void) {
    f_state state;
    %(real)s in[%(width)d], out[2 * f_TARGETS + 1] = {0};
    f_init(&state);
    while (fread(in, sizeof in, 1, stdin)) {
        int ages[] = {(int)in[0], (int)in[1]};
        const %(real)s *y = in + 2, *u = y + f_OUTPUTS, *parameters = u + %(inputs)d;
        out[2 * f_TARGETS] = (%(real)s)f_step(&state, y, %(arguments)s parameters, out);
        for (int i = 0; i < f_TARGETS; ++i) out[f_TARGETS + i] = state.z_variance[i];
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def in_c(folder, kalman, real, y, ages, u, paths, **options):
    """z, its variance and the status, at each step."""
    steps, kind = len(y), {"float": "f4", "double": "f8"}[real]
    ages, u = np.reshape(ages, (steps, -1)), np.reshape([] if u is None else u, (steps, -1))
    rows = np.column_stack([ages[:, [0, -1]], y, u, *paths.values()])
    arguments = ("ages," if ages.shape[1] > 1 else "ages[0],") + ("u," if u.size else "")
    main = MAIN % {"real": real, "arguments": arguments, "width": len(rows.T), "inputs": len(u.T)}
    data = rows.astype(kind).tobytes()
    output = output_of(folder, kalman.to_c("f", real), main, data=data, **options)
    found = np.frombuffer(output, kind).reshape(steps, -1).astype(float)
    return *np.split(found[:, :-1], 2, axis=1), found[:, -1].astype(int)


def assert_c_is_python(folder, kalman, real, tolerance, y, ages, u, paths, **options):
    expected = kalman.run(y, ages, u, parameters=paths)
    z, variance, status = in_c(folder, kalman, real, y, ages, u, paths, **options)
    assert not status.any()
    assert_allclose(z, expected.z, rtol=0, atol=tolerance * np.abs(expected.z).max())
    assert_allclose(variance, expected.z_variance, rtol=10 * tolerance)
    return expected


@pytest.mark.slow
@REALS
@pytest.mark.parametrize("network", NETWORKS)
def test_it_equals_python_on_every_network_with_a_gate(tmp_path, network, real, tolerance):
    family, channel = varied(), NETWORKS[network]
    y, *others = drive(family, channel, steps=60)
    y[30:, 0] += 30
    kalman = rf.KalmanFilter(family, channel, P0=np.eye(2), gate=0.99, recover=3)
    assert assert_c_is_python(tmp_path, kalman, real, tolerance, y, *others).rejected.any()


@pytest.mark.slow
@pytest.mark.parametrize(("real", "tolerance"), [("float", 2e-3), ("double", 1e-7)])
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "multiplicative noise"])
def test_it_equals_python_for_every_kind_of_plant(tmp_path, name, real, tolerance):
    family, channel = FAMILIES[name](), NETWORKS["sensor"]
    kalman = rf.KalmanFilter(family, channel, P0=0.01 * np.eye(family.nominal.n_states))
    signals = drive(family, channel)
    assert_c_is_python(tmp_path, kalman, real, tolerance, *signals, flags="gcc -std=c99 -Ofast")


@pytest.mark.parametrize("real", ["double", "float"])
def test_the_status_reports_a_clamped_or_bad_value_and_no_rate(tmp_path, real):
    car = rf.examples.sideslip_at_any_speed()
    y, ages, u, paths = drive(car.plant, car.channel)
    kalman, given = rf.KalmanFilter(car.plant, car.channel, P0=np.eye(2)), paths["v"].copy()
    given[[5, 6, 8]], paths["v"][[5, 6, 8]] = [0, 1e9, np.nan], [8, 35, given[7]]
    z, _, status = in_c(tmp_path, kalman, real, y, ages, u, {"v": given}, flags="g++ -x c++")
    assert {k: s for k, s in enumerate(status) if s} == {5: CLAMPED, 6: CLAMPED, 8: BAD_PARAMETER}
    assert_allclose(z, kalman.run(y, ages, u, parameters=paths).z, rtol=0, atol=1e-6)


def test_multiplicative_noise_is_refused_though_the_centre_has_none():
    def plant(v):
        noise = rf.Multiplicative(0.1 * (v - 5), 0)
        return rf.Plant(0.5, Bw=[1, 0], C=1, Dw=[0, 1], multiplicative=noise)

    with pytest.raises(rf.ModelError, match="no multiplicative noise"):
        rf.KalmanFilter(rf.Family(plant, v=SPEED)).to_c("f")


def test_float_keeps_an_integrator_exact_far_from_zero(tmp_path):
    def cart(v):
        return rf.Plant([[1, 0.01 * v], [0, 0.9]], Bw=[[0, 0], [0.1, 0]], C=[1, 0], Dw=[0, 0.1])

    kalman = rf.KalmanFilter(rf.Family(cart, v=SPEED), x0=[1e5, 0], P0=np.eye(2))
    rng = np.random.default_rng(0)
    y, paths = 1e5 + rng.integers(-8, 8, 200) / 64, {"v": rng.uniform(1, 9, 200)}
    z, *_ = in_c(tmp_path, kalman, "float", y, np.zeros(200), None, paths)
    assert_allclose(z[:, 1], kalman.run(y, parameters=paths).z[:, 1], rtol=0, atol=1e-5)


@pytest.mark.slow
@REALS
@pytest.mark.parametrize("noise_at", ["sensor", "receiver"])
def test_the_extended_filter_follows_its_noises(tmp_path, noise_at, real, tolerance):
    channel = rf.Channel({0: 0.5, 1: 0.2, 2: 0.2}, noise_at=noise_at)
    family = rf.Family(traced_twin, v=SPEED, r=rf.Range(0, 50, measured=True))
    signals = drive(FAMILIES["a noise's size too"](), channel)
    signals[1][0] = 2  # a reading from before the start
    kalman = rf.ExtendedKalmanFilter(family, channel, P0=np.eye(2))
    assert_c_is_python(tmp_path, kalman, real, tolerance, *signals)


@pytest.mark.slow
@pytest.mark.parametrize(("real", "tolerance"), [("float", 2e-4), ("double", 1e-9)])
def test_the_extended_filter_follows_its_constants(tmp_path, real, tolerance):
    start, channel = {"x0": [1, 0], "P0": 0.1 * np.eye(2)}, rf.Channel({0: 0.8})
    *signals, length = swing(channel, **start)
    kalman = rf.ExtendedKalmanFilter(rf.Family(pendulum, length=LENGTH), channel, **start)
    assert_c_is_python(tmp_path, kalman, real, tolerance, *signals, {"length": length})


@pytest.mark.slow
def test_a_discrete_plant_with_no_input_follows_a_parameter(tmp_path):
    def plant(v):
        parts = {"Bw": 0.1 * v, "sensor_noise": 0.2, "dt": None, "continuous": False}
        return rf.NonlinearPlant(lambda x, u: np.sin(x) / v, lambda x, u: x, **parts)

    kalman, rng = rf.ExtendedKalmanFilter(rf.Family(plant, v=SPEED), P0=1), np.random.default_rng(0)
    signals = rng.normal(0, 0.3, 30), np.zeros(30, int), None, {"v": rng.uniform(1, 9, 30)}
    assert_c_is_python(tmp_path, kalman, "double", 1e-9, *signals)
