"""The Kalman filter as C, against the same filter in Python."""

import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.c_program import INIT, run_in_c
from support.systems import HE, NETWORKS, ROOT, random_plant

import robustfilt as rf
from robustfilt.cli import main

VARIANCE = "fwrite(state.z_variance, sizeof state.z_variance, 1, stdout);"
COUNTS = "{ double n[] = {(double)state.rejected, f_lost_track(&state)}; fwrite(n, 8, 2, stdout); }"


def recording(plant, channel, steps=300):
    rng = np.random.default_rng(1)
    u = rng.standard_normal((steps, plant.n_inputs)) if plant.n_inputs else None
    run = rf.simulate(plant, channel, steps=steps, seed=0, u=u)
    run.y[7, -1] = np.nan
    return run.y, run.ages, u


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-9), ("float", 1e-4)])
@pytest.mark.parametrize("network", NETWORKS)
def test_it_equals_python_with_delays_inputs_and_a_gate(tmp_path, network, real, tolerance):
    rng, channel = np.random.default_rng(0), NETWORKS[network]
    plant = random_plant(rng, noises=4, targets=2, inputs=2).replace(Du=[[1, 0], [0.5, -2]])
    y, ages, u = recording(plant, channel)
    y[20::17, 1] += 30
    kalman = rf.KalmanFilter(plant, channel, x0=[1, -1], gate=0.99)
    expected = kalman.run(y, ages, u)
    z, variance = run_in_c(tmp_path, kalman, real, y, ages, u, start=INIT, report=VARIANCE)
    assert expected.rejected.sum() > 5
    assert_allclose(z, expected.z, rtol=0, atol=tolerance)
    assert_allclose(variance, expected.z_variance, rtol=tolerance)


PLANTS = {
    "a huge prior": (
        rf.Plant([[1, 1], [0, 1]], Bw=[[0, 0], [0.01, 0]], C=[1, 0], Dw=[0, 0.1]),
        1e6,
    ),
    "no prior": (rf.Plant([[1, 1], [0, 1]], Bw=[[0, 0], [0.01, 0]], C=[1, 0], Dw=[0, 0.1]), 0),
    "an exact sensor": (rf.Plant([[0.9, 1], [0, 0.5]], Bw=[0, 1], C=[1, 0], Dw=0), 1),
    "one noise for all": (HE.nominal, 1),
    "a sensor for each age": (
        rf.Plant(
            0.5 * np.eye(2), Bw=np.eye(2, 3), C={0: [1, 0], 1: [0, 1], 2: [1, 1]}, Dw=[0, 0, 1]
        ),
        1,
    ),
}


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-9), ("float", 1e-3)])
@pytest.mark.parametrize("name", PLANTS)
def test_singular_noise_and_any_prior_survive_fast_math(tmp_path, name, real, tolerance):
    (plant, size), channel = PLANTS[name], NETWORKS["sensor"]
    y, ages, _ = recording(plant, channel)
    kalman = rf.KalmanFilter(plant, channel, P0=size * np.eye(2))
    z, _ = run_in_c(tmp_path, kalman, real, y, ages, flags="gcc -std=c99 -Ofast")
    expected = kalman.run(y, ages).z
    if (plant, real) == (HE.nominal, "float"):  # it has exact relations that float cannot resolve
        true = rf.simulate(plant, channel, steps=300, seed=0).z
        assert_allclose(np.std(z - true), np.std(expected - true), rtol=0.02)
    else:
        assert_allclose(z, expected, rtol=0, atol=tolerance)


def test_it_starts_from_a_given_state_and_takes_any_age_up_to_the_largest(tmp_path):
    plant = random_plant(np.random.default_rng(2), noises=4)
    y, ages, _ = recording(plant, NETWORKS["sensor"])
    sparse = rf.KalmanFilter(plant, rf.Channel({0: 0.5, 2: 0.3}, noise_at="sensor"), P0=np.eye(2))
    z, _ = run_in_c(tmp_path, sparse, "double", y, ages, x0=[3, 4], flags="g++ -x c++")
    whole = rf.KalmanFilter(plant, NETWORKS["sensor"], x0=[3, 4], P0=np.eye(2))
    assert_allclose(z, whole.run(y, ages).z, rtol=0, atol=1e-9)
    with pytest.raises(subprocess.CalledProcessError, match="exit status 3"):
        run_in_c(tmp_path, sparse, "double", y[:1], [3])


def test_it_counts_rejections_and_says_when_it_has_lost_track(tmp_path):
    kalman = rf.KalmanFilter(rf.Plant(0.5, Bw=[1, 0], C=1, Dw=[0, 1]), gate=0.999)
    y = np.r_[np.zeros(5), 1e30, 1e300, np.full(10, 100), 0]
    z, counts = run_in_c(tmp_path, kalman, "double", y, report=COUNTS)
    assert_array_equal(counts[:, 0], np.cumsum(y > 0))
    assert_array_equal(np.flatnonzero(counts[:, 1]), [14, 15, 16])
    assert not z.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["servo", "quarter_car"])
def test_float_is_as_good_as_double_over_a_million_steps(tmp_path, name):
    example = getattr(rf.examples, name)()
    plant, channel, u = example.nominal, example.channel, example.input_weight
    run = rf.simulate(plant, channel, steps=1_000_000, seed=0, u=u)
    kalman, errors = rf.KalmanFilter(plant, channel, P0=np.eye(plant.n_states)), []
    for real in ("double", "float"):
        z, _ = run_in_c(tmp_path, kalman, real, run.y, run.ages, run.u, flags="gcc -std=c99 -O2")
        errors.append(np.sqrt(np.mean((z - run.z)[1000:] ** 2, axis=0)))
    assert_allclose(errors[1], errors[0], rtol=0.01)


def test_what_c_cannot_hold_is_refused():
    plant = rf.Plant(0.5, Bw=[1, 0], C=1, Dw=[0, 1e-15])
    with pytest.raises(rf.ModelError, match="Change the units"):
        rf.KalmanFilter(plant).to_c("f", "float")
    with pytest.raises(rf.ModelError, match="constant plant"):
        rf.KalmanFilter(rf.Plant.time_varying(lambda _: plant)).to_c("f")
    with pytest.raises(rf.TooLargeError, match="largest age"):
        rf.KalmanFilter(plant, rf.Channel({600: 1}), P0=1).to_c("f")


def test_the_command_writes_the_centre_plants_filter(tmp_path):
    command = ["design", str(ROOT / "examples/motor.toml"), "--kalman", "--set", "gate=0.99"]
    assert main([*command, "-o", str(tmp_path / "f.h")]) == 0
    motor = rf.examples.motor()
    y, ages, u = recording(motor.nominal, motor.channel)
    kalman = rf.KalmanFilter(motor.plant_at(1.2), motor.channel, gate=0.99)
    z, _ = run_in_c(tmp_path, kalman, "double", y, ages, u, header=(tmp_path / "f.h").read_text())
    assert_allclose(z, kalman.run(y, ages, u).z, rtol=0, atol=1e-9)
    assert main([*command, "-o", str(tmp_path / "f.json")]) == 0
    assert_allclose(rf.load(tmp_path / "f.json").run(y, ages, u).z, z, rtol=0, atol=1e-9)
    assert main([*command, "-o", str(tmp_path / "f.html")]) == 1


def test_a_row_that_is_locked_out_is_counted_apart_from_its_packet(tmp_path):
    plant = rf.Plant(0.5 * np.eye(2), Bw=np.eye(2, 4), C=np.eye(2), Dw=np.eye(2, 4, 2))
    y = np.zeros((60, 2))
    y[:, 1] = np.tile([np.nan, 100], 30)  # between its readings, the packet is sound
    _, counts = run_in_c(tmp_path, rf.KalmanFilter(plant, gate=0.999), "double", y, report=COUNTS)
    assert_array_equal(counts[:, 1], np.arange(60) >= 19)
