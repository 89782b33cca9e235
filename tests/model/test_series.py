"""One Chebyshev series for a function on a box, against the function at other points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustfilt.errors import TooLargeError
from robustfilt.model.polynomial._piecewise import Accuracy, NotSmooth
from robustfilt.model.polynomial._series import fitted_series


def fit(fn, *box):
    entries = len(fn(np.mean(box, axis=1)))
    accuracy = Accuracy(1e-10, np.zeros(entries), np.zeros(entries))
    return fitted_series(lambda point: np.array(fn(point)), np.array(box, float), accuracy)


def test_each_parameter_gets_the_scale_that_needs_fewer_terms_and_constants_stay_exact():
    def fn(point):
        return [np.exp(-1 / point[0]), point[1] / point[0], 0.1 + 0 * point[0]]

    series = fit(fn, (0.01, 100), (0.01, 100))
    points = 10 ** np.random.default_rng(1).uniform(-2, 2, (500, 2))
    assert [scale.logarithmic for scale in series.grid.scales] == [True, False]
    assert series.grid.sizes[1] == 2
    assert_allclose(
        series(points) / [1, 1e4, 1], np.transpose(fn(points.T)) / [1, 1e4, 1], atol=1e-9
    )
    assert_array_equal(series(points)[:, 2], 0.1)


def test_a_bump_that_the_first_nodes_miss_is_found():
    def fn(point):
        return [1 + np.exp(-(((point[0] - 0.03) / 0.05) ** 2))]

    points = np.linspace(-1, 1, 400)[:, None]
    assert_allclose(fit(fn, (-1, 1))(points).T, fn(points.T), atol=1e-8)


def test_a_function_with_fewer_digits_is_fitted_to_those():
    series = fit(lambda point: [float(np.float32(np.sin(point[0])))], (0, 1))
    points = np.linspace(0, 1, 400)[:, None]
    assert_allclose(series(points), np.sin(points), atol=1e-6)
    assert len(series.degrees) < 12


def test_a_kink_is_traced_to_its_entry_and_its_parameter():
    with pytest.raises(NotSmooth) as caught:
        fit(lambda point: [point[0], abs(point[1])], (0, 1), (-1, 2))
    assert (caught.value.entry, caught.value.axis) == (1, 1)


def test_too_many_samples_are_refused_before_they_are_taken():
    with pytest.raises(TooLargeError, match="5 measured parameters"):
        fit(lambda point: [np.sin(point.sum())], *[(0, 3)] * 5)
