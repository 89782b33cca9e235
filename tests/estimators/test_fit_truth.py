"""Fitting to a true z, to several recordings, and the ranges that follow."""

import pickle
import warnings

import cloudpickle
import numpy as np
import pytest
from scipy.optimize import minimize

import robustfilt as rf
from robustfilt.estimators.fitting import _likelihood, _multistart

pytestmark = pytest.mark.filterwarnings("error::robustfilt.ModelWarning")
RADIO = rf.Channel.packets(0.2)


def lag(tau=2.0, q=0.5, r=0.3, scale=1.0):
    parts = {"Bw": q, "Bu": 1, "C": 1, "H": scale, "sensor_noise": r, "dt": 0.2}
    return rf.Plant.from_continuous(-1 / tau, **parts)


def record(plant, steps=300, seed=0, channel=None, **others):
    u = np.sin(0.1 * np.arange(steps))
    return rf.simulate(plant, channel, steps=steps, seed=seed, u=u, **others)


def score(plant, weight, run, y, z):
    """The score of docs/recorded.md, from the public filter."""
    found, later = rf.KalmanFilter(plant, RADIO).run(y, u=run.u), slice(len(y) // 20, None)
    S, s = found.innovation_covariance[:, 0], found.z_variance
    of_y = np.nanmean((np.log(S) + found.innovation**2 / S)[later])
    return of_y + weight * np.nanmean((np.log(s) + (z - found.z) ** 2 / s)[later])


def test_it_minimises_the_stated_score_and_y_alone_does_not():
    """The sensor has a slow error that the family lacks, so y alone is trusted too much."""
    run = record(lag().with_error(rf.Spectrum(0.5, 0.05), sensor=0), 600, channel=RADIO)
    z = np.where(np.arange(600)[:, None] % 3, np.nan, run.z)
    family = rf.Family(lag, q=(0.01, 10), r=(0.01, 10))
    found = rf.fit(family, RADIO, run.y, u=run.u, z=z)

    def scored(logs):
        return score(lag(2, *np.exp(logs)), found.weight, run, run.y, z)

    least = minimize(scored, [-0.5, -0.5], method="Nelder-Mead", options={"fatol": 1e-5}).fun
    assert scored(np.log([*found.parameters.values()])) < least + 1e-3 * (1 + found.weight)
    assert found.loglik == pytest.approx(rf.KalmanFilter(found.plant).run(run.y, u=run.u).loglik)
    assert found.plant.n_outputs == found.family().nominal.n_outputs == 1
    fresh = record(lag().with_error(rf.Spectrum(0.5, 0.05), sensor=0), 3000, 1, RADIO)
    plain = rf.fit(family, RADIO, run.y, u=run.u).plant
    runs = [rf.KalmanFilter(plant).run(fresh.y, u=fresh.u) for plant in (found.plant, plain)]
    errors = [np.sqrt(np.mean((one.z - fresh.z) ** 2)) for one in runs]
    assert errors[0] < errors[1]
    assert errors[0] / np.sqrt(runs[0].z_variance.mean()) == pytest.approx(1, abs=0.25)
    assert errors[1] / np.sqrt(runs[1].z_variance.mean()) > 1.6
    assert found.left_out_error == pytest.approx(errors[0], rel=0.25)
    assert f"Left-out RMS error {found.left_out_error:.4g}" in str(found)


def test_the_left_out_error_is_that_of_fits_to_the_other_recordings():
    runs = [record(lag(scale=scale), 150, seed) for seed, scale in enumerate([1.8, 2, 2.4])]
    y, u, z = ([getattr(run, name) for run in runs] for name in "yuz")
    found = rf.fit(rf.Family(lag, scale=(0.1, 10)), None, y, u=u, z=z)

    def errors(scale, run):
        estimate = rf.KalmanFilter(lag(scale=scale)).run(run.y, u=run.u)
        return ((run.z - estimate.z) ** 2)[8:], estimate.z_variance[8:]

    def scored(scale, others):
        return sum(np.mean(np.log(s) + e / s) for e, s in (errors(scale[0], r) for r in others))

    refits = [minimize(scored, 2.0, (runs[:k] + runs[k + 1 :],)).x[0] for k in range(3)]
    squares = [errors(*pair)[0] for pair in zip(refits, runs, strict=True)]
    assert found.left_out_error == pytest.approx(np.sqrt(np.mean(squares)), rel=0.02)
    assert found.errors["scale"] == pytest.approx(np.sqrt(2 * np.var(refits)), rel=0.1)
    assert "each of 3 recordings" in str(found)


def test_a_truth_that_misleads_gets_no_weight():
    """In each recording the truth is off by a factor of its own, and y alone knows the gain."""

    def driven(gain):
        return lag(q=0.05, r=3).replace(Bu=0.2 * gain)

    runs = [record(driven(1), 200, seed) for seed in range(4)]
    z = [run.z * factor for run, factor in zip(runs, [1.3, 0.7, 1.2, 0.8], strict=True)]
    family = rf.Family(driven, gain=(0.1, 10))
    y = [run.x + (run.y - run.x) / 30 for run in runs]
    found = rf.fit(family, None, y, u=[run.u for run in runs], z=z)
    assert found.weight < 1
    assert found.parameters["gain"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("delays", [None, {0: 0.5, 1: 0.5}])
def test_a_whole_recording_is_put_through_the_channel_and_a_lossy_one_is_not(delays):
    channel, family = rf.Channel.packets(0.5, delays=delays), rf.Family(lag, q=(0.01, 10))
    run = record(lag(), 120)
    whole = rf.fit(family, channel, run.y, u=run.u, z=run.z)
    y, ages = channel.apply(run.y, seed=0)
    lossy = rf.fit(family, channel, y, ages if delays else None, run.u, z=run.z)
    assert whole.parameters["q"] == lossy.parameters["q"]
    assert "put through the channel" in str(whole)
    assert "put through" not in str(lossy)


def test_each_recording_has_its_own_start_in_a_list_and_in_a_batch():
    family, starts = rf.Family(lambda tau: lag(tau).around(x=5), tau=(0.1, 30)), [[40], [-20]]
    runs = [record(family.at(tau=2), 80, seed, x0=x0) for seed, x0 in enumerate(starts)]
    y, u, z = ([getattr(run, name) for run in runs] for name in "yuz")
    listed = rf.fit(family, None, y, u=u, x0=starts, P0=0.01)
    each = zip(runs, starts, strict=True)
    wanted = sum(
        rf.KalmanFilter(listed.plant, x0=x0, P0=0.01).run(r.y, u=r.u).loglik for r, x0 in each
    )
    assert listed.loglik == pytest.approx(wanted)
    batch = rf.fit(family, None, np.array(y), u=u[0], x0=[40, -20], P0=0.01)
    assert batch.parameters["tau"] == pytest.approx(listed.parameters["tau"])
    with_truth = rf.fit(family, None, y, u=u, z=z, x0=starts, P0=0.01)
    assert with_truth.parameters["tau"] == pytest.approx(2, rel=0.1)
    with pytest.raises(rf.ModelError, match="3 starts, but y is 2 recordings"):
        rf.fit(family, None, y, u=u, x0=[[1], [2], [3]], P0=0.01)


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize("with_truth", [False, True])
def test_recordings_that_disagree_warn_and_the_spread_covers_each(with_truth):
    runs = [record(lag(tau, q=0.1), 300, seed) for seed, tau in enumerate([1.5, 2, 3])]
    family = rf.Family(lambda tau, r: lag(tau, 0.1, r), tau=(0.1, 30), r=(0.01, 10))
    y, u, z = ([getattr(run, name) for run in runs] for name in "yuz")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the innovations")  # no one plant fits them all
        found = rf.fit(family, None, y, u=u, z=z if with_truth else None)
    with pytest.warns(rf.ModelWarning, match=r"disagree: recording . alone .* tau.*spread=True"):
        found.family()
    low, high = pickle.loads(cloudpickle.dumps(found)).family(0, spread=True).ranges["tau"]
    own = [1.5, 3]
    if not with_truth:
        own = [rf.fit(family, None, run.y, u=run.u).parameters["tau"] for run in runs]
    assert (low, high) == pytest.approx((min(own), max(own)), rel=0.05 if with_truth else 1e-3)


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize("seed", range(20))
def test_recordings_of_one_plant_agree(seed):
    run = rf.simulate(lag(), steps=200, runs=3, seed=seed, u=np.sin(0.1 * np.arange(200)))
    found = rf.fit(
        rf.Family(lag, tau=(0.1, 30), q=(0.01, 10)),
        None,
        run.y,
        u=run.u,
        z=run.z if seed % 2 else None,
    )
    assert found.family().ranges["tau"][1] < 4


def test_one_recording_is_spread_by_its_quarters():
    def drifting(k):
        return lag(r=0.1 if k < 300 else 0.6)

    run = record(rf.Plant.time_varying(drifting), 400)
    low, high = (
        rf.fit(rf.Family(lag, r=(0.01, 10)), None, run.y, u=run.u).family(spread=True).ranges["r"]
    )
    assert low < 0.15 < 0.5 < high < 0.8


def test_threads_and_a_search_on_a_part_find_the_same_fit(monkeypatch):
    run, family = record(lag(), 400), rf.Family(lag, tau=(0.1, 30), q=(0.01, 10))
    wanted = rf.fit(family, None, run.y, u=run.u, z=run.z).parameters
    monkeypatch.setattr(_likelihood, "_WORTH_THREADS", 0)
    monkeypatch.setattr(_likelihood, "free_cores", lambda: 3)
    assert dict(rf.fit(family, None, run.y, u=run.u, z=run.z).parameters) == dict(wanted)
    monkeypatch.setattr(_multistart, "_SEARCHED_STEPS", 100)
    found = rf.fit(family, None, run.y, u=run.u, z=run.z).parameters
    assert dict(found) == pytest.approx(dict(wanted), rel=0.02)


@pytest.mark.slow
def test_a_nonlinear_plant_gets_the_fit_of_its_linear_twin():
    def traced(q, scale):
        parts = {"Bw": q, "sensor_noise": 0.3, "inputs": 1, "dt": 0.2}
        return rf.NonlinearPlant(
            lambda x, u: u - x / 2, lambda x, u: x, target=lambda x, u: scale * x, **parts
        )

    run, ranges = record(lag(scale=3)), {"q": (0.01, 10), "scale": (0.1, 10)}
    ours, theirs = (
        rf.fit(rf.Family(fn, **ranges), RADIO, run.y, u=run.u, z=run.z) for fn in (traced, lag)
    )
    assert dict(ours.parameters) == pytest.approx(dict(theirs.parameters), rel=0.01)
    assert ours.left_out_error == pytest.approx(theirs.left_out_error, rel=0.01)


def test_a_long_fit_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("robustfilt._util._progress._QUIET_SECONDS", 0)
    run = record(lag(), 100)
    rf.fit(rf.Family(lag, q=(0.01, 10)), None, run.y, u=run.u, z=run.z, progress=True)
    assert "fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("z", "cause"),
    [
        (np.zeros(49), "z has 1 run of 49 steps, but y has 1 of 50"),
        (np.zeros((50, 2)), r"z has shape \(50, 2\)"),
        (np.full(50, np.nan), "known in full at 0 steps"),
        (np.full(50, np.inf), "infinite"),
    ],
)
def test_a_truth_that_cannot_be_used(z, cause):
    with pytest.raises(rf.ModelError, match=cause):
        rf.fit(rf.Family(lag, q=(0.01, 10)), None, np.ones(50), u=np.ones(50), z=z)
