"""The range of a parameter that moves, its coordinate, and the argument ``parameters=``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robustfilt as rf
from robustfilt.model._paths import clamped, passed_rates, read_paths
from robustfilt.model._range import Scale, largest_step


@pytest.mark.parametrize(
    ("ends", "options", "message"),
    [
        ((2, 1), {}, "runs backwards"),
        ((0, np.inf), {}, "high"),
        (([0, 1], 2), {}, "one number"),
        ((0, 1), {"rate": -1}, "rate"),
        ((0, 1), {"rate": np.nan}, "rate"),
        ((0, 1), {"measured": "yes"}, "measured"),
    ],
)
def test_a_bad_range_is_refused(ends, options, message):
    with pytest.raises(rf.ModelError, match=message):
        rf.Range(*ends, **options)


def test_a_step_is_the_rate_over_one_period_and_never_wider_than_the_range():
    assert largest_step(rf.Range(8, 35, rate=4), 0.5) == 2
    assert largest_step(rf.Range(8, 35, rate=4), None) == 4
    assert largest_step(rf.Range(8, 35, rate=np.inf), 0.5) == 27


@pytest.mark.parametrize(("ends", "middle"), [((1, 100), 10), ((2, 4), 3), ((-1, 9), 4)])
def test_a_wide_positive_range_is_scaled_by_its_logarithm(ends, middle):
    scale, values = Scale.of(*ends), np.array([ends[0], middle, ends[1]])
    assert_allclose(scale.coordinate(values), [-1, 0, 1], atol=1e-15)
    assert_allclose(scale.value(np.array([-1, 0, 1])), values)


@pytest.mark.parametrize(
    "given",
    [
        {"b": 5, "a": [1, 2, 3]},
        {"a": [[1], [2], [3]], "b": np.full((1, 3), 5)},
        pd.DataFrame({"b": [5, 5, 5], "a": [1, 2, 3]}),
    ],
)
def test_paths_are_read_by_name_in_any_usual_shape(given):
    assert_array_equal(read_paths(given, ["a", "b"], 2, 3), [[[1, 5], [2, 5], [3, 5]]])


def test_each_run_may_have_its_own_path():
    paths = read_paths({"a": [[1, 2], [3, 4]], "b": [7, 8]}, ["a", "b"], 2, 2)
    assert_array_equal(paths, [[[1, 7], [2, 8]], [[3, 7], [4, 8]]])


def test_round_off_at_an_end_or_at_the_rate_is_not_reported():
    ranges = {"v": rf.Range(0, 0.3, rate=1, measured=True)}
    paths = np.cumsum([0, 0.1, 0.1, 0.1]).reshape(1, 4, 1)
    assert paths.max() > 0.3 == clamped(paths, ranges).max()
    assert not passed_rates(paths, ranges, 0.1)
    assert "at 3 steps" in passed_rates(paths, ranges, 0.0999)[0]
