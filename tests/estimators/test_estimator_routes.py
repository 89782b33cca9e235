"""Python or compiled, one thread or several, at once or on demand: the numbers are the same."""

import copy
import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.systems import NETWORKS, random_plant

import robustfilt as rf
from robustfilt._util import _threads
from robustfilt.estimators.core import _augmented
from robustfilt.estimators.engine import _linear, _route

PLAIN = rf.Plant.from_covariances([[0.9, 0.2], [0, 0.7]], np.eye(2), np.eye(2), np.eye(2), H=[1, 2])
SHARED = random_plant(np.random.default_rng(0), noises=3)


def assert_identical(found, expected):
    for field in dataclasses.fields(rf.Estimate):
        assert_array_equal(getattr(found, field.name), getattr(expected, field.name), field.name)


@pytest.mark.parametrize(
    ("plant", "network", "gate"),
    [
        (PLAIN, "perfect", {}),
        (PLAIN, "lossy", {}),
        (SHARED, "two", {}),
        (SHARED, "sensor", {"gate": 0.6, "recover": 1}),
        pytest.param(
            PLAIN.replace(angles=[1]), "lossy", {"gate": 0.6, "recover": 1}, marks=pytest.mark.slow
        ),
    ],
)
def test_every_route_gives_the_same_bits(plant, network, gate, monkeypatch):
    run = rf.simulate(plant, NETWORKS[network], steps=25, runs=5, seed=0)
    kalman = rf.KalmanFilter(plant, NETWORKS[network], P0=1e8 * np.eye(2), **gate)
    monkeypatch.setattr(_route, "_ready", {})
    monkeypatch.setattr(_route, "_LOADING", np.inf)
    expected = kalman.run(run.y, run.ages), kalman.smooth(run.y, run.ages)
    for name in ("_LOADING", "_COMPILING"):
        monkeypatch.setattr(_route, name, 0)
    for cores in (1, 3):
        monkeypatch.setattr(_linear, "free_cores", lambda cores=cores: cores)
        monkeypatch.setattr(_linear, "_WORTH_A_THREAD", 1)
        assert_identical(kalman.run(run.y, run.ages), expected[0])
        assert_identical(kalman.smooth(run.y, run.ages), expected[1])
    assert all(_route._ready.values())


@pytest.mark.parametrize("covariances", [True, False])
@pytest.mark.parametrize("runs", [None, 2])
def test_outputs_on_demand_are_those_of_the_data_as_it_was(runs, covariances, monkeypatch):
    run = rf.simulate(SHARED, NETWORKS["lossy"], steps=12, runs=runs, seed=0)
    kalman = rf.KalmanFilter(SHARED, NETWORKS["lossy"])
    expected = kalman.run(run.y, run.ages, covariances=covariances)
    monkeypatch.setattr(_augmented, "_LONG", 0)
    for passed in (
        lambda e: e,
        copy.deepcopy,
        dataclasses.replace,
        lambda e: pickle.loads(pickle.dumps(e)),
    ):
        y = run.y.copy()
        found = kalman.run(y, run.ages, covariances=covariances)
        y[:] = 0
        assert_identical(passed(found), expected)
    assert repr(found) == repr(expected)


def test_a_short_series_needs_no_compiler():
    code = (
        "import sys, robustfilt as rf; k = rf.KalmanFilter(rf.Plant(0.5, Bw=1, C=1, Dw=1)); "
        "k.run([1.0] * 100), k.smooth([1.0] * 100); print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_sweeps_point_takes_one_core():
    assert list(rf.sweep(lambda k: _threads.free_cores(), {"k": [0]}, progress=False)["value"]) == [
        1
    ]


@pytest.mark.parametrize("network", ["lossy", "two", "one row"])
def test_runs_side_by_side_equal_runs_alone(network, monkeypatch):
    A, channel = [[1.2, 0.2], [0, 0.7]], NETWORKS[network]
    plant = rf.Plant.from_covariances(A, np.eye(2), np.eye(2), np.eye(2), H=[1, 2], Bu=[1, 1])
    channel = channel if network != "two" else [channel[0], rf.Channel({2: 0.7}, rows=[1])]
    u = np.random.default_rng(0).standard_normal((70, 90, 1))
    run = rf.simulate(plant.replace(A=0.5 * np.eye(2)), channel, steps=90, runs=70, seed=0, u=u)
    run.y[3, 20:70] = np.nan  # its covariance grows until only the square-root form is safe
    kalman = rf.KalmanFilter(plant, channel, P0=np.eye(2))
    expected = kalman.run(run.y, run.ages, u)
    monkeypatch.setattr(_augmented, "_LONG", 0)
    monkeypatch.setattr(_route, "_COMPILING", 0)
    found = kalman.run(run.y, run.ages, u)
    assert _route._ready["filter_lanes", True]
    for name in ("x", "P", "z", "z_variance", "loglik", "innovation"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-9, 1e-11, err_msg=name)
