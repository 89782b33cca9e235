"""Long work returns to Python often, where Ctrl-C is seen, and gives the same bits for it."""

import dataclasses
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robustfilt as rf
from robustfilt.estimators.core import _augmented
from robustfilt.estimators.engine import _linear, _smoother
from robustfilt.estimators.kernels import _pieces

PLANT = rf.Plant.from_covariances([[0.9, 0.2], [0, 0.7]], [1, 0], np.eye(2), 1, H=[1, 2])
LOSSY = rf.Channel({0: 0.6, 1: 0.2})


@pytest.fixture
def calls(monkeypatch):
    """For each call of a kernel, its name and the steps that it takes over all its runs."""
    made = []

    def choose(kernel, *_):
        def counted(*arguments):
            runs = 1
            if kernel.__name__.startswith("filter"):
                lanes = kernel.__name__ == "filter_lanes"
                runs = arguments[4].x.shape[1] if lanes else len(arguments[1].y)
            made.append((kernel.__name__, runs * (arguments[-1] - arguments[-2])))
            with np.errstate(all="ignore"):
                kernel(*arguments)

        return counted, False

    for module in (_linear, _smoother):
        monkeypatch.setattr(module, "choose_kernel", choose)
    monkeypatch.setattr(_linear, "_BUFFERED", 60)  # blocks of a few steps
    monkeypatch.setattr(_linear, "_FEWEST_LANES", 3)
    return made


@pytest.mark.parametrize(
    "case", ["run", "shared gains", "gate", "reorganized", "smooth", "deferred"]
)
def test_pieces_are_short_and_give_the_same_bits(case, calls, monkeypatch):
    channel = None if case == "shared gains" else LOSSY
    run = rf.simulate(PLANT, channel, steps=70, runs=6, seed=0)
    run.y[:, 30:] += 30
    kind = rf.ReorganizedKalmanFilter if case == "reorganized" else rf.KalmanFilter
    estimator = kind(PLANT, channel, **{"gate": 0.99, "recover": 2} if case == "gate" else {})
    if case == "deferred":
        monkeypatch.setattr(_augmented, "_LONG", 0)
    call = estimator.smooth if case == "smooth" else estimator.run
    expected = dataclasses.asdict(call(run.y, run.ages))
    assert max(steps for _, steps in calls) >= 70
    calls.clear()
    monkeypatch.setattr(_pieces, "_AT_ONCE", 1000)
    for name, value in dataclasses.asdict(call(run.y, run.ages)).items():
        assert_array_equal(value, expected[name], name)
    assert max(steps for _, steps in calls) <= 20
    assert ("filter_lanes" in dict(calls)) == (case == "deferred")


def test_an_interrupt_ends_every_thread_after_its_piece(monkeypatch):
    pressed, done = threading.Event(), []

    class Stop(threading.Event):
        def set(self):
            super().set()
            pressed.set()

    def job():
        for piece in range(100):
            pressed.wait(30)
            done.append(piece)
            yield

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_pieces, "Event", Stop)
    monkeypatch.setattr(_pieces, "wait", interrupted)
    with pytest.raises(KeyboardInterrupt):
        _pieces.in_threads([job(), job()])
    assert done == [0, 0]


def test_a_simulation_and_a_model_in_pieces_are_the_same(monkeypatch):
    def both():
        run = rf.simulate(PLANT, LOSSY, steps=20, runs=3, seed=1)
        return run, rf.BlindKalmanFilter(PLANT, LOSSY, P0=np.eye(2)).run(run.y)

    run, expected = both()
    monkeypatch.setattr(_pieces, "_AT_ONCE", 50)
    again, found = both()
    assert_array_equal(again.w, run.w)
    assert_allclose(again.y, run.y, atol=1e-14)
    assert_allclose(found.x, expected.x, atol=1e-13)
