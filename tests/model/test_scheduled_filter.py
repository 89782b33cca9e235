"""Running a scheduled filter, against a plain loop over gains that are known in closed form."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from support.scheduled_filters import DT, PATTERNS, SPEED, Known
from support.systems import random_plant

import robustfilt as rf
from robustfilt.analysis._measures import require_fit
from robustfilt.model._range import Scale
from robustfilt.model.filter import _recursion
from robustfilt.model.filter._filter import all_gains, gains_in, with_lossless_rows, with_view
from robustfilt.model.filter._gains import in_basis
from robustfilt.model.filter._known_input import join_filter, split_filter
from robustfilt.model.filter._plant_view import PlantView
from robustfilt.model.filter._scheduled import from_terms
from robustfilt.model.network._network import bind

POINT = {"x": [1, 2, 3], "u": [4], "y": [5, 6], "z": [7, 8]}


@pytest.mark.parametrize("sizes", [(1,), (26,), (4, 3)])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_run_and_live_evaluate_the_polynomial_at_every_step(pattern, sizes):
    known, x0 = Known(pattern, sizes), [1, -2, 3]
    y, ages, u, paths = known.signals(25)
    wanted = known.loop(y, ages, u, paths, x0)
    assert_allclose(known.filter.run(y, ages, u, x0=x0, parameters=paths).z, wanted, atol=1e-11)
    live = known.filter.start(x0)
    for k in range(25):
        now = {name: path[k] for name, path in paths.items()}
        z = live.step(y[k], None if ages is None else ages[k], u[k], parameters=now).z
        assert_allclose(z, wanted[k], atol=1e-11)


@pytest.mark.parametrize("entries", [1, 70, 400, 10**6])
@pytest.mark.parametrize("shared", [False, True])
def test_a_batch_is_its_runs_however_it_is_cut_into_blocks(monkeypatch, entries, shared):
    monkeypatch.setattr(_recursion, "_MOST_ENTRIES", entries)
    known = Known()
    y, ages, u, paths = zip(*(known.signals(11) for _ in range(3)), strict=True)
    paths = [paths[0]] * 3 if shared else paths
    v = paths[0]["v"] if shared else [one["v"] for one in paths]
    wanted = [known.loop(*run) for run in zip(y, ages, u, paths, strict=True)]
    assert_allclose(known.filter.run(y, ages, u, parameters={"v": v}).z, wanted, atol=1e-12)


def test_a_long_run_does_not_hold_the_gains_of_every_step():
    n, shape = 40, (50, 400, 1)
    terms = [rf.Filter(0.3 * np.eye(n), np.ones((n, 1)), np.ones((1, n)))] * 2
    gains = from_terms(terms, [2], {"v": SPEED}, [Scale.of(*SPEED)])
    tracemalloc.start()
    gains.run(np.ones(shape), parameters={"v": 20})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * n * n * np.prod(shape)


def test_signals_are_raw_around_an_operating_point_and_at_keeps_it():
    known = Known()
    y, ages, u, paths = known.signals(20)
    moved, raw = known.filter.around(**POINT), (y + POINT["y"], ages, u + POINT["u"])
    wanted = known.loop(y, ages, u, paths) + POINT["z"]
    assert_allclose(moved.run(*raw, parameters=paths).z, wanted, atol=1e-12)
    held = known.loop(y, ages, u, {"v": [12] * 20}) + POINT["z"]
    assert_allclose(moved.at(v=12).run(*raw).z, held, atol=1e-12)
    assert_allclose(moved.run(*raw, parameters={"v": 12}).z, held, atol=1e-12)


def test_a_value_outside_its_range_is_clamped_and_reported():
    known = Known()
    y, ages, u, _ = known.signals(4)
    with pytest.warns(rf.ModelWarning, match=r"\[8, 35\] at 2 steps.*It is 50 at step 2"):
        z = known.filter.run(y, ages, u, parameters={"v": [34.9, 36, 50, 35]}).z
    assert_allclose(z, known.loop(y, ages, u, {"v": [34.9, 35, 35, 35]}), atol=1e-12)
    with pytest.warns(rf.ModelWarning, match="is clamped"):
        z = known.filter.start().step(y[0], ages[0], u[0], parameters={"v": -1}).z
    assert_allclose(z, known.loop(y[:1], ages, u, {"v": [8]})[0], atol=1e-12)


def test_a_passed_rate_is_reported_and_not_clamped():
    known, paths = Known(), {"v": [10, 10.4, 20, 20]}
    y, ages, u, _ = known.signals(4)
    with pytest.warns(rf.ModelWarning, match="rate of 4 at 1 step, and at 96 into step 2"):
        z = known.filter.run(y, ages, u, parameters=paths).z
    assert_allclose(z, known.loop(y, ages, u, paths), atol=1e-12)
    live, warned = known.filter.start(), []
    for k, v in enumerate(paths["v"]):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert_allclose(live.step(y[k], ages[k], u[k], parameters={"v": v}).z, z[k])
        warned.append(len(caught))
    assert warned == [0, 0, 1, 0]


def test_a_live_filter_does_not_repeat_its_warnings_at_every_step():
    live = Known("blind").filter.start()
    with warnings.catch_warnings(record=True, action="default") as caught:
        for k in range(20):
            live.step([0, 0], parameters={"v": 36 + k if k % 2 else 10 + k})
    assert len(caught) == 2


def test_a_refused_step_leaves_a_live_filter_as_it_was():
    live = Known().filter.start()
    live.step([1, 2], 0, parameters={"v": 10})
    twin = pickle.loads(pickle.dumps(live))
    with pytest.raises(rf.ModelError, match="only the ages"):
        live.step([1, 2], 7, parameters={"v": 10.4})
    assert_array_equal(*(one.step([3, 4], 1, parameters={"v": 9.6}).z for one in (live, twin)))


def test_a_switched_filter_runs_from_a_pickle_that_has_only_its_gains():
    gains = rf.SwitchedFilter({0: rf.Filter(0.5, 1, 1), rf.LOST: rf.Filter(1, 0, 1)})
    del vars(gains)["_switching"]
    z = pickle.loads(pickle.dumps(gains)).run([2, None, 0, 0]).z
    assert_array_equal(z[:, 0], [0, 2, 2, 1])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (None, "v is measured, so its value is needed"),
        ([10, 10, 10], "must map names to values"),
        ({"v": 10, "m": 1}, "has 'm', but it takes only v"),
        ({"v": [10, 10]}, "one for each of 3 steps"),
        ({"v": [10, None, 10]}, "missing value"),
        ({"v": "fast"}, "must hold real numbers"),
        ({"v": np.inf}, "finite"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(rf.ModelError, match=message):
        Known("blind").filter.run(np.zeros((3, 2)), parameters=parameters)


def test_a_plain_filter_takes_no_parameters():
    plain = rf.Filter(0.5, 1, 1)
    assert not plain.measured
    assert_array_equal(plain.run([1, 1], parameters={}).z, [[0], [1]])
    for call in (plain.run, plain.start().step):
        with pytest.raises(rf.ModelError, match=r"follow no parameter\. Leave it out"):
            call([1], parameters={"v": 10})


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({}, r"at takes v, as in at\(v=21.5\), but it was given nothing"),
        ({"v": 10, "m": 2}, "given v and m"),
        ({"v": 36}, r"outside its range \[8, 35\]"),
        ({"v": [10, 11]}, "one number"),
    ],
)
def test_at_checks_its_arguments(point, message):
    with pytest.raises(rf.ModelError, match=message):
        Known().filter.at(**point)


def test_a_nan_is_refused_in_a_row_that_any_term_reads():
    terms = [rf.SwitchedFilter({(0, 0): rf.Filter(0.1, [[1, k]], 1)}) for k in (0, 1)]
    gains = from_terms(terms, [2], {"v": SPEED}, [Scale.of(*SPEED)])
    with pytest.raises(rf.ModelError, match="NaN in row 1"):
        gains.run([[1, np.nan]], parameters={"v": 10})


def test_lossless_rows_are_kept():
    gains = with_lossless_rows(Known("blind").filter, [1])
    for run in (lambda y: gains.run(y, parameters={"v": 9}), gains.at(v=9).run):
        with pytest.warns(rf.ModelWarning, match="never loses that row"):
            run([[1, np.nan]])


def test_a_view_lets_x0_be_the_plants_state_and_gives_no_warning_of_the_start():
    known = Known("blind")
    view = PlantView(2, True, (), np.ones((1, 2, 4)), np.full(2, 1e-6), 1e3, np.eye(2), 1e-9)
    gains, (y, _, u, _) = with_view(known.filter, view), known.signals(5)
    wanted = known.loop(y, None, u, {"v": [9] * 5}, [50, 60, 0])
    assert_allclose(gains.run(y, u=u, x0=[50, 60], parameters={"v": 9}).z, wanted)
    assert_allclose(gains.at(v=9).run(y, u=u, x0=[50, 60]).z, wanted)
    with pytest.raises(rf.ModelError, match="cannot follow angles"):
        with_view(known.filter, PlantView(2, True, (0,), view.predictors, view.spread, 1))


@pytest.mark.parametrize("pattern", ["blind", "switched"])
def test_changes_of_basis_and_of_inputs_act_term_by_term(pattern):
    known = Known(pattern, (3, 2))
    y, ages, u, paths = known.signals(15)
    y, wanted = np.nan_to_num(y), known.loop(y, ages, u, paths)
    turned = in_basis(known.filter, known.rng.normal(size=(3, 3)))
    joined = join_filter(known.filter, 1)
    assert_allclose(turned.run(y, ages, u, parameters=paths).z, wanted, atol=1e-10)
    assert_allclose(joined.run(np.hstack([y, u]), ages, parameters=paths).z, wanted, atol=1e-12)
    assert_allclose(split_filter(joined, 1).run(y, ages, u, parameters=paths).z, wanted, atol=1e-12)


def test_what_needs_one_set_of_gains_names_the_remedy():
    gains, channel = Known().filter, rf.Channel({0: 0.5, 1: 0.3})
    plant = random_plant(np.random.default_rng(0), targets=2, inputs=1).replace(dt=DT)
    for call in (
        lambda: gains_in(gains, (0,)),
        lambda: all_gains(gains),
        gains.to_control,
        lambda: rf.h2_norm(plant, channel, gains),
        lambda: rf.hinf_norm(plant, channel, gains),
        lambda: rf.decay_rate(plant, channel, gains),
        lambda: rf.error_gain(plant, channel, gains, [0.1]),
        lambda: rf.plotting.plot_error_gain(plant, channel, gains, ax=Figure().subplots()),
    ):
        with pytest.raises(rf.ModelError, match=r"one set of gains.*filter\.at\(v=\.\.\.\)"):
            call()
    assert rf.h2_norm(plant, channel, gains.at(v=9)) == pytest.approx(
        rf.h2_norm(plant, channel, Known().at(9))
    )
    with pytest.raises(rf.ModelError, match="the age 2, but the filter has gains only"):
        require_fit(plant, bind(rf.Channel({2: 1}), plant), gains)
