"""Families with many ranges: noise sizes cost no dimension, and the bound covers the whole box."""

import json

import numpy as np
import pytest
from support import fitted_families

import robustfilt as rf
from robustfilt.design.direct.certificate._certificate import _shortened
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.polynomial._piecewise import Accuracy, fitted
from robustfilt.model.uncertainty._family import at_largest_noise

BURSTS = rf.Channel.packets(0.2, burst=3)
RANGES = {"a": (0.5, 0.8), "q": (0.5, 1), "r": (0.1, 0.4), "precision": (2, 5), "e": (0, 0.1)}


def small(a, q, r, precision, e):
    Dw = [[0, r, 0, 0], [0, 0, 1 / precision, 0]]
    return rf.Plant(a, Bw=[[q, 0, 0, 0]], C=[[1], [0.5]], Dw=Dw, Ew=[[0, 0, 0, e]])


def fixed_in(family, keep=()):
    face = at_largest_noise(family, keep).ranges
    return {name: low for name, (low, high) in face.items() if low == high}


def assert_covers(design, plants, channel, count=12, **options):
    """The exact norm at random points and corners of the whole box is below the bound."""
    rng, norm = np.random.default_rng(1), {"h2": rf.h2_norm, "hinf": rf.hinf_norm}[design.measure]
    families = [one for one in (plants, channel) if isinstance(one, rf.Family)]
    ranges = {name: ends for one in families for name, ends in one.ranges.items()}
    for draw in [lambda ends: rng.uniform(*ends), rng.choice] * count:
        point = {name: draw(ends) for name, ends in ranges.items()}
        members = [one.at(**{name: point[name] for name in one.ranges}) for one in families]
        assert norm(*[*members, channel][:2], design.filter, **options) <= design.bound


@pytest.fixture(scope="module")
def plants():
    return rf.Family(small, **RANGES)


@pytest.fixture(scope="module")
def design(plants):
    return rf.design_filter(plants, BURSTS)


def test_the_bound_covers_the_box_that_was_given(plants, design):
    assert_covers(design, plants, BURSTS)
    assert design.plant is plants
    assert design.vertex_norms.shape == (32,)
    assert design.gamma <= 1.005 * design.vertex_norms.max()
    assert design.worst.parameters == {"a": 0.8, "q": 1, "r": 0.4, "precision": 2, "e": 0.1}
    assert "q in [0.5, 1]" in str(design).splitlines()[0]
    said = " ".join(design.assumptions)
    assert "takes q = 1, r = 0.4, precision = 2 and e = 0.1" in said
    assert "tested" in said
    centre = rf.design_filter(plants.nominal, BURSTS).gamma
    assert rf.h2_norm(plants.nominal, BURSTS, design.nominal_filter) == pytest.approx(centre, 1e-2)


def test_a_search_of_the_whole_box_finds_nothing_worse(plants, design):
    worst = rf.worst_case(plants, BURSTS, design.filter, measure="h2")
    assert worst.value == pytest.approx(design.worst.value, rel=1e-6)
    assert worst.value <= rf.certify(plants, BURSTS, design.filter, measure="h2").bound


def test_a_saved_design_keeps_the_whole_family(plants, design, tmp_path):
    rf.save(design, tmp_path / "design.json")
    loaded = rf.load(tmp_path / "design.json")
    assert loaded.check()
    assert loaded.assumptions == design.assumptions
    assert loaded.plant.ranges == plants.ranges
    again = rf.certify(loaded.plant, BURSTS, loaded.filter, measure="h2")
    assert again.bound == pytest.approx(design.gamma, rel=1e-5)
    assert again.assumptions == design.assumptions


def test_a_file_cannot_claim_more_noise_than_was_proved(design, tmp_path):
    rf.save(design, path := tmp_path / "design.json")
    record = json.loads(path.read_text())
    record["content"]["proofs"][0]["task"]["noise_ranges"]["items"][0][1] = [0.5, 2]
    path.write_text(json.dumps(record))
    with pytest.raises(rf.SolverError, match="an end of the range of q"):
        rf.load(path).check()


@pytest.mark.slow
def test_a_noise_need_not_be_smooth_but_then_a_file_has_only_its_worst_end(tmp_path):
    def rough(a, q, r, precision, e):
        return small(a, q if q > 0.7 else q / 2, r, precision, e)

    design = rf.design_filter(plants := rf.Family(rough, **RANGES), BURSTS)
    assert_covers(design, plants, BURSTS, count=3)
    rf.save(design, tmp_path / "design.json")
    loaded = rf.load(tmp_path / "design.json")
    assert loaded.check()
    assert loaded.assumptions == design.assumptions
    assert loaded.plant.ranges["q"] == (1, 1)
    assert loaded.worst.parameters == design.worst.parameters


@pytest.mark.slow
def test_twelve_ranges_can_be_designed_for_searched_and_bounded_below():
    def sensors(a, **noises):
        return rf.Plant.from_covariances(a, np.ones((11, 1)), 1, np.diag([*noises.values()]))

    plants = rf.Family(sensors, a=(0.5, 0.8), **dict.fromkeys("bcdefghijkl", (1, 4)))
    design = rf.design_filter(plants, BURSTS)
    assert_covers(design, plants, BURSTS)
    worst = rf.worst_case(plants, BURSTS, design.filter, measure="h2")
    assert repr(worst).endswith("k = 4, l = 4)")
    lower = rf.lower_bound(plants, BURSTS, measure="h2", timestamps=True, feedthrough=True)
    assert 0.98 * design.gamma < lower <= worst.value <= design.gamma


def scalar(a=0.5, Bw=(1, 0), Dw=(0, 1), **others):
    return rf.Plant(a, Bw=[Bw], C=1, Dw=[Dw], **others)


@pytest.mark.parametrize(
    "fn",
    [
        lambda s, t: scalar(Bw=(2 - (s - 0.5) ** 2, 0), Dw=(0, t)),
        lambda s, t: scalar(Bw=(2 - (s - 0.997) ** 2, 0), Dw=(0, t)),
        lambda s, t: scalar(a=0.5 - 1e-6 * s, Bw=(1 + s, 0), Dw=(0, t)),
        lambda s, t: scalar(Bw=(1 + s, 0), Dw=(0, (2 - s) * t)),
        lambda s, t: scalar(Bw=(1 + s, 0, 0), Dw=(1, 0, t)),
        lambda s, t: scalar(Bw=(3 + t + s * (t - 1.1) / 2, 0)),
        lambda s, t: scalar(Dw=(0, t), multiplicative=rf.Multiplicative(0.1, std=0.1 + s)),
        lambda s, t: scalar(Bw=(t, 0), Bu=1 + s),
    ],
    ids=["peak", "late peak", "moves A", "trade", "correlated", "turns", "multiplies", "input"],
)
def test_a_parameter_that_does_more_than_size_a_noise_keeps_its_dimension(fn):
    assert fixed_in(rf.Family(fn, s=(0, 1), t=(1, 2))) == {"t": 2}


def test_a_noise_that_peaks_inside_its_range_is_covered():
    def peaked(a, q, r, precision, e):
        return small(a, 1 - 8 * (q - 0.7) ** 2, r, precision, e)

    design = rf.design_filter(plants := rf.Family(peaked, **RANGES), BURSTS)
    assert design.worst.parameters["q"] == pytest.approx(0.7, abs=0.02)
    assert rf.h2_norm(peaked(0.8, 0.7, 0.4, 2, 0.1), BURSTS, design.filter) <= design.gamma
    assert_covers(design, plants, BURSTS, count=3)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["h2", "hinf"])
def test_a_parameter_of_the_channel_too_keeps_its_dimension(plants, measure):
    links = rf.Family(
        lambda r: rf.Channel.packets(0.9 - 2 * r, delays={0: 0.7, 1: 0.3}), r=RANGES["r"]
    )
    design = rf.design_filter(plants, links, measure=measure)
    assert design.worst.parameters["r"] < 0.2
    assert_covers(design, plants, links)


def test_the_sparse_grid_matches_the_function_with_few_samples():
    calls, box = [], np.tile([-1.0, 1.0], (6, 1))

    def fn(x):
        calls.append(x)
        return np.array([np.exp(0.02 * x.sum()), x[0] * x[1] * x[2], 0.1, 0])

    found = fitted(fn, box, Accuracy(1e-10, np.ones(4), np.zeros(4)))
    assert len(calls) < 1500 < found.dense().pieces[0][..., 0].size / 10
    points = np.random.default_rng(2).uniform(-1, 1, (50, 6))
    points[:, [1, 4]] = -1, 1
    on_face = found.at_ends({1: -1, 4: 1})(points[:, [0, 2, 3, 5]])
    for values in (found(points), found.dense()(points), on_face):
        np.testing.assert_allclose(values, [fn(x) for x in points], atol=3e-9)
        assert (values[:, 2:] == [0.1, 0]).all()


def test_a_shortened_polynomial_lies_above_the_whole_one():
    rng = np.random.default_rng(3)
    whole = rng.normal(size=(3, 8, 8)) * 0.2 ** np.add.outer(np.arange(8), np.arange(8))
    short, points = _shortened(whole, 1e-2), rng.uniform(-1, 1, (500, 2))
    above, below = (chebyshev.at_points(np.moveaxis(c, 0, -1), points) for c in (short, whole))
    assert short.size < whole.size / 2
    assert 0 <= (above - below).min() <= (above - below).max() <= 4e-2


@pytest.mark.slow
def test_a_refusal_names_a_remedy_that_works():
    def chain(q, **poles):
        return rf.Plant(
            np.diag([*poles.values()]), Bw=q * np.eye(9), C=[1] * 9, Dw=np.zeros((1, 9))
        )

    poles = {f"a{i}": (0.1, 0.8) for i in range(9)}
    with pytest.raises(rf.TooLargeError, match=r"9 independent.*Fix the.*\(q\) are not counted"):
        rf.design_filter(rf.Family(chain, q=(1, 2), **poles), BURSTS)
    poles = dict.fromkeys(poles, (0.5, 0.5)) | {"a0": (0.1, 0.8)}
    assert rf.design_filter(rf.Family(chain, q=(1, 2), **poles), BURSTS, order=2).check()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "width", "logged"),
    [
        ("car", 0.3, False),
        ("car", 0.1, True),
        ("heater", 0.2, False),
    ],
)
def test_a_fitted_machine_designs_within_the_default_budget(name, width, logged, tmp_path):
    plants, inputs = fitted_families.fitted(name, width), fitted_families.INPUTS[name]
    link = fitted_families.logged_link() if logged else BURSTS
    design = rf.design_filter(plants, link, input_weight=inputs)
    assert design.tolerance <= 0.005
    assert_covers(design, plants, link, input_weight=inputs)
    rf.save(design, tmp_path / "design.json")
    loaded = rf.load(tmp_path / "design.json")
    assert loaded.check()
    assert loaded.plant.ranges == plants.ranges
