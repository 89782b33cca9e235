"""A scheduled filter from filters that were designed value by value."""

import itertools

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal
from support.scheduled_filters import LOAD, SPEED, Known

import robustfilt as rf

SPEEDS = (8, 12, 16, 20, 25, 30, 35)


def lag(gain, **options):
    return rf.Filter(0.5, gain, 1, **options)


def assert_same_gains(found, wanted, tolerance):
    for key, f in wanted.modes.items():
        for name in ("G", "K", "L", "J", "Ku", "Ju"):
            assert_allclose(getattr(found.modes[key], name), getattr(f, name), atol=tolerance)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("sizes", [(1,), (5,), (4, 3)])
def test_a_planted_polynomial_is_found_with_its_degree(sizes, as_function):
    known = Known("switched", sizes)
    keys = itertools.product(SPEEDS, *[(-1, 0, 1, 3)] * (len(sizes) - 1))
    given = known.at if as_function else {key: known.at(*key) for key in keys}
    gains = rf.ScheduledFilter(given, **known.ranges)
    assert [degree + 1 for degree in gains.degree.values()] == list(sizes)
    *signals, paths = known.signals(30)
    assert_allclose(gains.run(*signals, parameters=paths).z, known.loop(*signals, paths), atol=1e-9)


def test_scattered_points_serve_two_parameters():
    known, rng = Known("switched", (2, 2)), np.random.default_rng(0)
    points = zip(rng.uniform(8, 35, 12), rng.uniform(-1, 3, 12), strict=True)
    gains = rf.ScheduledFilter({p: known.at(*p) for p in points}, v=SPEED, load=LOAD)
    assert_same_gains(gains.at(v=35, load=-1), known.at(35, -1), 1e-10)


def test_modes_are_matched_by_their_age_and_not_by_their_place():
    slow = rf.SwitchedFilter({0: lag(1), rf.LOST: lag(0)})
    fast = rf.SwitchedFilter({rf.LOST: lag(0), 0: lag(3)})
    between = rf.ScheduledFilter({2: slow, 4: fast}, v=rf.Range(2, 4)).at(v=3)
    assert_allclose([between.modes[age].K.item() for age in (0, rf.LOST)], [2, 0])


def test_a_low_degree_is_the_least_squares_fit_and_its_miss_is_reported():
    with pytest.warns(rf.ModelWarning, match=r"degree 1 misses.* v = 35, K is off by 1\d\.\d%"):
        gains = rf.ScheduledFilter({v: lag(v * v) for v in SPEEDS}, degree=1, v=SPEED)
    line = Polynomial.fit(np.log(SPEEDS), np.square(SPEEDS), 1)
    assert gains.at(v=10).K.item() == pytest.approx(line(np.log(10)))


def test_a_miss_in_a_slow_pole_is_judged_by_its_distance_from_one():
    filters = {v: rf.Filter(1 - 1e-5 * v, 1, 1) for v in SPEEDS}
    with pytest.warns(rf.ModelWarning, match="G is off"):
        rf.ScheduledFilter(filters, degree=0, v=SPEED)


def test_rough_gains_at_many_even_points_do_not_make_it_swing():
    noise = 0.02 * np.random.default_rng(0).standard_normal(28)
    filters = {8 + k: lag(1 + noise[k]) for k in range(28)}
    with pytest.warns(rf.ModelWarning, match="misses the given gains.*would swing"):
        gains = rf.ScheduledFilter(filters, v=SPEED)
    assert max(abs(gains.at(v=v).K.item() - 1) for v in np.linspace(8, 35, 100)) < 0.1
    with pytest.warns(rf.ModelWarning) as caught:
        rf.ScheduledFilter(filters, degree=18, v=SPEED)
    assert "can magnify" in str(caught[-1].message)


def test_a_smooth_function_is_met_between_its_points_and_called_once_at_each():
    calls = []

    def observer(v):
        calls.append(v)
        return rf.Filter(np.exp(-20 / v) * np.cos(v / 4), 1 / v, 1)

    gains = rf.ScheduledFilter(observer, v=SPEED)
    assert len(calls) == len(np.unique(np.round(calls, 6))) <= 41
    for v in np.linspace(8, 35, 17):
        assert_allclose(gains.at(v=v).G, observer(v).G, atol=1e-9)
        assert_array_equal(gains.at(v=v).L, 1)
    with pytest.warns(rf.ModelWarning, match="Raise the degree"):
        assert rf.ScheduledFilter(observer, degree={"v": 2}, v=SPEED).degree["v"] == 2


def test_a_function_that_jumps_is_reported():
    with pytest.warns(rf.ModelWarning, match="not smooth"):
        rf.ScheduledFilter(lambda v: lag(1 if v < 20 else -1), v=SPEED)


def test_designs_pass_on_their_operating_point_and_their_states():
    def design(a):
        plant = rf.Plant(A=a, Bw=[[1, 0]], C=1, Dw=[[0, 1]], H=1).around(x=100)
        return rf.design_filter(plant, rf.Channel.packets(0.2))

    designs = {a: design(a) for a in (0.5, 0.7, 0.9)}
    gains = rf.ScheduledFilter(designs, a=rf.Range(0.5, 0.9, rate=0.01))
    y = [101, np.nan, 99, 100.5]
    found = gains.run(y, x0=[101], parameters={"a": 0.7}).z
    assert_allclose(found, designs[0.7].filter.run(y, x0=[101]).z)
    assert gains.guarantee is None
    assert gains.measured["a"].measured


def test_designs_whose_states_are_their_own_are_warned_of():
    def design(a):
        plant = rf.Plant(
            A=[[a, 0.2], [0, 0.5]], Bw=np.eye(2, 3), C=[1, 1], Dw=[[0, 0, 1]], H=[1, 0]
        )
        return rf.design_h2(plant, None, order=1)

    with pytest.warns(rf.ModelWarning, match="states of these filters are not the plant's"):
        rf.ScheduledFilter({a: design(a) for a in (0.6, 0.8)}, a=rf.Range(0.6, 0.8))


PAIR = {8: lag(1), 35: lag(2)}


@pytest.mark.parametrize(
    ("filters", "options", "message"),
    [
        ({}, {}, "a filter for each value"),
        ([lag(1)], {}, "a filter for each value"),
        (PAIR, {"v": (8, 35)}, "v is a tuple.*rf.Range"),
        (PAIR, {"v": rf.Range(8, 8)}, "one value 8"),
        (PAIR, {"a": SPEED, "b": SPEED}, "one or two parameters"),
        (PAIR, {"load": LOAD}, "the key 8 has 1 value, but each needs one for v and then"),
        (PAIR, {"degree": 2}, "2 filters cannot determine"),
        (PAIR, {"degree": -1}, "degree"),
        (PAIR, {"degree": (1, 1)}, "one for each of v"),
        (PAIR | {40: lag(1)}, {}, "v is 40, outside its range"),
        (PAIR | {"fast": lag(1)}, {}, "must hold real numbers"),
        (PAIR | {9: 0.5}, {}, "filter at v = 9 is a float"),
        (PAIR | {9: lag(1, dt=2)}, {}, "at v = 9 has dt = 2.0, but that at v = 8 has None"),
        (PAIR | {9: lag([[1, 1]])}, {}, "n_outputs = 2"),
        (PAIR | {9: rf.SwitchedFilter({0: lag(1)})}, {}, "uses_ages = True"),
        ({v: rf.SwitchedFilter({v: lag(1)}) for v in (8, 9)}, {}, r"modes = \[9\]"),
        (PAIR | {9: lag(1).around(y=3)}, {}, "different operating points"),
        (lambda speed: lag(1), {}, "fails at v = 8, with TypeError"),
        (lambda v: None, {}, "is a NoneType"),
    ],
)
def test_bad_arguments_are_refused(filters, options, message):
    with pytest.raises(rf.ModelError, match=message):
        rf.ScheduledFilter(filters, **{"v": SPEED} | options)


def test_a_degree_past_the_limit_is_refused_before_any_call():
    with pytest.raises(rf.TooLargeError, match="the limit is 40"):
        rf.ScheduledFilter(lambda v: 1 / 0, degree=10**6, v=SPEED)
