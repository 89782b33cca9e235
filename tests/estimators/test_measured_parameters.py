"""The Kalman filter of a family, against the filter of the same plants given step by step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.measured import FAMILIES, assert_same, drive, step_by_step, varied
from support.systems import NETWORKS

import robustfilt as rf

CAR = rf.examples.sideslip_at_any_speed()


def test_it_is_the_textbook_filter():
    y, ages, u, paths = drive(CAR.plant, CAR.channel, steps=120)
    kalman = rf.KalmanFilter(CAR.plant, CAR.channel, P0=np.eye(2))
    found = kalman.run(y, ages, u, parameters=paths)
    x, P = np.zeros(2), np.eye(2)
    for k, v in enumerate(paths["v"]):
        plant = CAR.plant.at(v=v)
        A, C = plant.A[0], plant.C
        if ages[k] == 0:
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + plant.Dw @ plant.Dw.T)
            x, P = x + K @ (y[k] - C @ x - plant.Du @ u[k]), P - K @ C @ P
        assert_allclose(found.z[k], plant.H[0] @ x, rtol=0, atol=1e-9)
        assert_allclose(found.P[k], P, rtol=1e-7)
        x, P = A @ x + plant.Bu @ u[k], A @ P @ A.T + plant.Bw @ plant.Bw.T
    assert kalman.measured == {"v": CAR.plant.moving["v"]}


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
def test_it_runs_smooths_and_forecasts_on_every_network(network):
    family, channel = varied(), NETWORKS[network]
    y, ages, u, paths = drive(family, channel)
    ours = rf.KalmanFilter(family, channel)
    theirs = rf.KalmanFilter(step_by_step(family, paths), channel)
    assert_same(ours.run(y, ages, u, parameters=paths), theirs.run(y, ages, u))
    names = ["x", "P", "z", "z_variance"]
    assert_same(ours.smooth(y, ages, u, parameters=paths), theirs.smooth(y, ages, u), names)
    past = y[:-5], 5, ages[:-5], u
    found = ours.forecast(*past, parameters=paths)
    assert_same(found, theirs.forecast(*past), [*names, "y", "y_covariance"])


@pytest.mark.parametrize("name", FAMILIES)
def test_it_serves_every_kind_of_plant_whole_and_live(name):
    family, channel = FAMILIES[name](), NETWORKS["sensor"]
    y, ages, u, paths = drive(family, channel)
    kalman = rf.KalmanFilter(family, channel)
    expected = rf.KalmanFilter(step_by_step(family, paths), channel).run(y, ages, u)
    assert_same(kalman.run(y, ages, u, parameters=paths), expected)
    live = kalman.start()
    for k in range(len(y)):
        now = {name: path[k] for name, path in paths.items()}
        step = live.step(y[k], ages[k], None if u is None else u[k], parameters=now)
        assert_allclose(step.z, expected.z[k], rtol=0, atol=1e-7 * np.abs(expected.z).max())
    assert step.loglik == pytest.approx(expected.loglik)


def test_a_gate_rejects_and_recovers_as_it_does_step_by_step():
    family, channel, options = varied(), rf.Channel({0: 0.9}), {"gate": 0.99, "recover": 3}
    y, ages, u, paths = drive(family, channel)
    y[15:, 0] += 40
    found = rf.KalmanFilter(family, channel, **options).run(y, ages, u, parameters=paths)
    expected = rf.KalmanFilter(step_by_step(family, paths), channel, **options).run(y, ages, u)
    assert expected.rejected.sum() >= 3
    assert_array_equal(found.rejected, expected.rejected)
    assert_same(found, expected)


@pytest.mark.parametrize("shared", [True, False])
def test_the_runs_of_a_batch_share_a_path_or_have_their_own(shared):
    kalman = rf.KalmanFilter(CAR.plant, CAR.channel)
    *signals, paths = zip(*(drive(CAR.plant, CAR.channel, seed=s) for s in range(3)), strict=True)
    v = np.array([paths[0 if shared else r]["v"] for r in range(3)])
    batch = kalman.run(*map(np.array, signals), parameters={"v": v[0] if shared else v})
    for r, own in enumerate(zip(*signals, strict=True)):
        assert_allclose(batch.z[r], kalman.run(*own, parameters={"v": v[r]}).z, rtol=0, atol=1e-13)


def test_a_number_holds_the_parameter_and_the_others_are_at_their_centres():
    y, ages, u, _ = drive(CAR.plant, CAR.channel)
    expected = rf.KalmanFilter(CAR.plant.at(v=8), CAR.channel).run(y, ages, u)
    found = rf.KalmanFilter(CAR.plant, CAR.channel).run(y, ages, u, parameters={"v": 8})
    assert_same(found, expected)
    unmeasured = rf.examples.sideslip().plant
    kalman = rf.KalmanFilter(unmeasured, CAR.channel)
    assert kalman.plant is unmeasured.nominal
    assert not kalman.measured


def test_a_value_outside_its_range_is_clamped_with_a_warning():
    y, ages, u, paths = drive(CAR.plant, CAR.channel)
    kalman, v = rf.KalmanFilter(CAR.plant, CAR.channel), paths["v"].copy()
    v[7] = -3
    with pytest.warns(rf.ModelWarning, match="clamped to it. It is -3 at step 7"):
        found = kalman.run(y, ages, u, parameters={"v": v})
    assert v[7] == -3
    assert_array_equal(found.z, kalman.run(y, ages, u, parameters={"v": v.clip(8)}).z)
    live = kalman.start()
    live.step(y[0], ages[0], u[0], parameters={"v": 8})
    with pytest.warns(rf.ModelWarning, match="v is outside its range"):
        live.step(y[1], ages[1], u[1], parameters={"v": 50})


def test_the_period_can_be_a_measured_parameter_in_place_of_times():
    def sampled(h):
        parts = {"Bw": [0, 1], "C": [1, 0], "sensor_noise": 0.1}
        return rf.Plant.from_continuous([[0, 1], [-4, -1]], dt=h, **parts)

    family = rf.Family(lambda h: sampled(h).replace(dt=0.1), h=rf.Range(0.01, 1, measured=True))
    rng, kalman = np.random.default_rng(0), rf.KalmanFilter(family)
    y, gaps = rng.normal(size=30), rng.uniform(0.01, 0.5, 30)
    times = np.cumsum(gaps) - gaps
    with pytest.raises(rf.ModelError, match="one more measured parameter"):
        kalman.run(y, times=times, parameters={"h": gaps})
    expected = rf.KalmanFilter(sampled(0.1)).run(y, times=times)
    assert_same(kalman.run(y, parameters={"h": gaps}), expected)


def test_a_long_run_in_segments_is_the_same_run(monkeypatch):
    family, channel = varied(), NETWORKS["sensor"]
    y, ages, u, paths = drive(family, channel, steps=31)
    kalman = rf.KalmanFilter(family, channel)
    whole = kalman.run(y, ages, u, parameters=paths)
    monkeypatch.setattr("robustfilt.estimators._kalman._AT_ONCE", 1000)
    monkeypatch.setattr("robustfilt.estimators.kernels._stacks.MAX_NUMBERS", 2000)
    assert_same(kalman.run(y, ages, u, parameters=paths), whole, tolerance=1e-12)
    with pytest.raises(rf.TooLargeError, match="the plant at each of 31 steps"):
        kalman.smooth(y, ages, u, parameters=paths)


def test_it_is_saved_with_its_family(tmp_path):
    family, channel = varied(), NETWORKS["sensor"]
    y, ages, u, paths = drive(family, channel)
    kalman = rf.KalmanFilter(family, channel, x0=[1, 2], P0=np.eye(2), gate=0.999)
    rf.save(kalman, tmp_path / "kalman.json")
    loaded = rf.load(tmp_path / "kalman.json")
    assert (loaded.measured, loaded.gate) == (kalman.measured, 0.999)
    assert_same(loaded.run(y, ages, u, parameters=paths), kalman.run(y, ages, u, parameters=paths))


def test_the_function_is_not_called_after_the_filter_is_built():
    calls = []
    kalman = follow(lambda v: calls.append(v) or scalar(v / 2))
    calls.clear()
    kalman.run(np.ones(50), parameters={"v": np.linspace(-1, 1, 50)})
    kalman.start().step(1, parameters={"v": 0.3})
    assert not calls


def scalar(a=0.5, q=1.0):
    return rf.Plant(a, Bw=[q, 0], C=1, Dw=[0, 1])


def follow(fn, low=-1, high=1, kind=rf.KalmanFilter):
    return kind(rf.Family(fn, v=rf.Range(low, high, measured=True)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: follow(lambda v: scalar(v / 2)).run([1, 2]), "v is measured, so its value"),
        (lambda: follow(lambda v: scalar(v / 2)).start().step(1), "v is measured, so its value"),
        (lambda: follow(lambda v: scalar(v / 2)).steady_state(), "no steady state"),
        (lambda: follow(lambda v: scalar(abs(v) / 2)), r"not smooth in v: .* A\[0\]"),
        (lambda: follow(lambda v: scalar(q=v**0.5), 0), "keep a variance above 0"),
        (lambda: follow(lambda v: scalar().around(x=v)), "a filter has only one"),
        (lambda: follow(lambda v: scalar(v), 0, 1.5).run([1], parameters={"v": 1.2}), "Give P0"),
        (lambda: follow(lambda v: scalar(), kind=rf.QuadraticFilter), "rf.KalmanFilter follows"),
        (lambda: rf.KalmanFilter(scalar()).run([1], parameters={"v": 1}), "none is measured"),
    ],
)
def test_a_refusal_names_its_cause(call, message):
    with pytest.raises(rf.ModelError, match=message):
        call()
