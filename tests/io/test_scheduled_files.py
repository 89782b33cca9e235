"""Scheduled filters, and families whose parameters move, in saved files."""

import json

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat
from support.scheduled_filters import PATTERNS, Known

import robustfilt as rf
from robustfilt.model.filter._filter import with_guarantee, with_lossless_rows

SUFFIXES = pytest.mark.parametrize("suffix", [".json", ".mat"])


def lag(a, b, c):
    return rf.Plant(A=a, Bw=[[b, 0]], C=c, Dw=[[0, 1]], H=1)


def moving_family():
    a, b = rf.Range(0.1, 0.5, rate=np.inf, measured=True), rf.Range(1, 2, rate=0.25)
    return rf.Family(lag, a=a, b=b, c=(1, 2))


def damaged(tmp_path, value, change):
    path = tmp_path / "saved.json"
    rf.save(value, path)
    record = json.loads(path.read_text())
    change(record["content"])
    path.write_text(json.dumps(record))
    return path


@SUFFIXES
@pytest.mark.parametrize("sizes", [(1,), (3, 2)])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_scheduled_filter_comes_back_to_the_bit(tmp_path, pattern, sizes, suffix):
    known = Known(pattern, sizes)
    gains = with_lossless_rows(known.filter.around(x=[1, 2, 3], u=4, y=[5, 6], z=[7, 8]), [0])
    gains = with_guarantee(gains, rf.Guarantee("h2", 2.0, "scheduled", "RMS ≤ 2", ("White w.",)))
    rf.save(gains, tmp_path / f"f{suffix}")
    loaded, (*signals, paths) = rf.load(tmp_path / f"f{suffix}"), known.signals(20)
    assert_array_equal(*(f.run(*signals, parameters=paths).z for f in (loaded, gains)))
    assert list(loaded.measured.items()) == list(known.ranges.items())
    assert (loaded.guarantee, loaded._lossless) == (gains.guarantee, gains._lossless)


@SUFFIXES
def test_a_family_keeps_its_rates_and_what_is_measured(tmp_path, suffix):
    family = moving_family()
    rf.save(family, tmp_path / f"f{suffix}")
    loaded = rf.load(tmp_path / f"f{suffix}")
    assert dict(loaded.moving) == dict(family.moving)
    assert list(loaded.ranges.items()) == list(family.ranges.items())
    assert_allclose(loaded.at(a=0.2).A[0], 0.2)


def test_a_family_that_was_saved_without_rates_is_constant(tmp_path):
    assert not rf.load(damaged(tmp_path, moving_family(), lambda c: c.pop("moving"))).moving


def test_rates_for_other_ranges_are_damage(tmp_path):
    path = damaged(tmp_path, moving_family(), lambda c: c["moving"]["items"][0][1].update(low=0))
    with pytest.raises(rf.ModelError, match="damaged: a family's moving parameter a"):
        rf.load(path)


def speed_of(content):
    return content["ranges"]["items"][0][1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c["terms"].pop(), "terms of a scheduled filter do not match"),
        (lambda c: c.update(terms=[], sizes=[0]), "number of terms"),
        (lambda c: c.update(sizes=[2.5]), "number of terms"),
        (lambda c: c["terms"].__setitem__(1, 3), "term 1 of a scheduled filter is a int"),
        (lambda c: c["terms"][2]["modes"]["items"].pop(), "term 2 .* has modes"),
        (lambda c: c.pop("scales"), "scales"),
        (lambda c: c["scales"][0].update(low=-1), "do not cover v's range"),
        (lambda c: c["scales"][0].update(logarithmic="no"), "logarithmic"),
        (lambda c: c["scales"].__setitem__(0, [8, 35, True]), "name, range and scale"),
        (lambda c: speed_of(c).update(high=40), "do not cover v's range"),
        (lambda c: speed_of(c).update(rate=None), "rate"),
        (lambda c: speed_of(c).pop("rate"), "'rate' is missing"),
    ],
)
def test_a_damaged_scheduled_filter_is_refused(tmp_path, change, message):
    with pytest.raises(rf.ModelError, match=f"is damaged: .*{message}"):
        rf.load(damaged(tmp_path, Known().filter, change))


def test_matlab_gets_the_terms_and_may_not_change_them(tmp_path):
    known, path = Known("blind"), tmp_path / "f.mat"
    rf.save(known.filter, path)
    plain = loadmat(path, simplify_cells=True)
    low, high = plain["ends"]
    assert (plain["parameters"], plain["degrees"], plain["logarithmic"]) == ("v", 4, 1)
    s = 2 * np.log(12 / low) / np.log(high / low) - 1
    assert_allclose(chebval(s, [term["K"] for term in plain["chebyshev_terms"]]), known.at(12).K)
    variables = {k: v for k, v in loadmat(path).items() if not k.startswith("__")}
    variables["chebyshev_terms"][0, 1]["K"][0, 0][0, 0] += 1
    savemat(path, variables)
    with pytest.raises(rf.ModelError, match=r"chebyshev_terms was changed.*rf.ScheduledFilter"):
        rf.load(path)
