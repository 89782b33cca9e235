"""save and load."""

import inspect
import json
import os

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from support.assertions import assert_identical
from support.systems import BURSTY, HE, NETWORKS, ROOT, random_plant, random_polytope

import robustfilt as rf
from robustfilt.io.store._kinds import KINDS
from robustfilt.io.store._matlab import RECORD

RNG = np.random.default_rng(0)
WEI = rf.examples.wei2009()
MODELS = {
    "plant": random_plant(RNG, inputs=1).replace(dt=0.1, Ew=[-0.0, 5e-324]),
    "sectors": WEI.plant,
    "sensor by age": WEI.plant.replace(C=np.eye(2)).linearize(0.1),
    "polytope": random_polytope(RNG, vertices=3, varying=True),
    "channel": rf.Channel({0: 1 / 3, 4: 1 / 7, 2: 0}, rows=[1], noise_at="sensor"),
    "markov": BURSTY,
    "channels": NETWORKS["two"],
    "filter": HE.filter,
    "switched": rf.SwitchedFilter(
        {(0, 1): HE.filter, (rf.LOST, 1): rf.Filter(np.eye(2), np.eye(2), [1, 2])}
    ),
}


def round_trip(value, path):
    rf.save(value, path)
    return rf.load(path)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("suffix", ["json", "mat"])
def test_a_model_comes_back_exact_to_the_bit(name, suffix, tmp_path):
    assert_identical(MODELS[name], round_trip(MODELS[name], tmp_path / f"model.{suffix}"))


@pytest.mark.parametrize("name", MODELS)
def test_the_plain_matlab_variables_alone_describe_the_model(name, tmp_path):
    rf.save(MODELS[name], tmp_path / "all.mat")
    variables = loadmat(tmp_path / "all.mat")
    savemat(
        tmp_path / "plain.mat", {k: v for k, v in variables.items() if k != RECORD and k[0] != "_"}
    )
    assert_identical(MODELS[name], rf.load(tmp_path / "plain.mat"))


def test_a_fitted_channel_keeps_its_recorded_ages(tmp_path):
    channel = rf.Channel.from_trace(
        [0, 1, 4], [0, 1, 4], [0, 2, 4], period=1, max_age=2, markov=True
    )
    assert_identical(channel, round_trip(channel, tmp_path / "channel.json"))


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    "make",
    [
        lambda: rf.design_hinf(HE.plant, HE.channel, method="he2007", delays={1: 3, 2: 3}),
        lambda: rf.design_hinf(HE.nominal, BURSTY, timestamps=True, gamma=9),
        lambda: rf.design_h2(HE.nominal, HE.channel, method="riccati"),
        lambda: rf.design_h2(
            MODELS["plant"], NETWORKS["two"], input_weight=2, order=1, method="krasovskii"
        ),
        lambda: rf.design_stable(WEI.plant, WEI.channel, decay=0.5, method="krasovskii"),
        lambda: rf.certify(HE.plant, HE.channel, HE.filter, measure="decay"),
    ],
)
def test_a_design_comes_back_whole_and_passes_its_check(make, tmp_path):
    design = make()
    for suffix in ("json", "mat"):
        loaded = round_trip(design, tmp_path / f"design.{suffix}")
        assert_identical(design, loaded)
        assert str(loaded) == str(design)
        assert loaded.check()
    assert round_trip(design.filter, tmp_path / "filter.json").guarantee == design.filter.guarantee


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["json", "mat"])
def test_a_familys_design_comes_back_with_its_polynomial_for_the_function(suffix, tmp_path):
    car = rf.examples.quarter_car()
    design = rf.design_h2(car.plant, car.channel, timestamps=True)
    loaded = round_trip(design, tmp_path / f"design.{suffix}")
    assert_identical(design.filter, loaded.filter)
    assert loaded.check()
    assert (loaded.gamma, loaded.plant.ranges) == (design.gamma, car.plant.ranges)
    assert str(loaded) == str(design)
    assert loaded.plant.at(ms=250).Bw == pytest.approx(car.plant.at(ms=250).Bw, abs=1e-8)
    again = rf.design_h2(
        round_trip(loaded.plant, tmp_path / "f.json"), car.channel, timestamps=True
    )
    assert again.gamma == pytest.approx(design.gamma, rel=1e-3)


def test_what_could_not_be_loaded_is_not_saved(monkeypatch, tmp_path):
    monkeypatch.setattr("robustfilt.io._save_load.MAX_MEGABYTES", 1e-4)
    with pytest.raises(rf.TooLargeError, match=r"design\.filter"):
        rf.save(HE.plant, tmp_path / "large.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("field", ["bound", "gains"])
def test_a_design_that_was_edited_fails_its_check(field, tmp_path):
    record = json.loads((ROOT / "tests/data/version1-lifted.json").read_text())
    verdict = record["content"]["proofs"][0]["verdict"]
    if field == "bound":
        verdict["bound"] *= 0.9999
    else:
        verdict["gains"]["L"]["values"][0][0] *= 1.001
    (tmp_path / "edited.json").write_text(json.dumps(record))
    with pytest.raises(rf.SolverError, match="does not pass"):
        rf.load(tmp_path / "edited.json").check()


def test_gains_that_were_changed_in_matlab_lose_their_bound(tmp_path):
    variables = loadmat(ROOT / "tests/data/version1-krasovskii.mat")
    variables["G"] = variables["G"] / 2
    savemat(tmp_path / "edited.mat", {k: v for k, v in variables.items() if k[0] != "_"})
    edited = rf.load(tmp_path / "edited.mat")
    assert edited.guarantee is None
    assert np.array_equal(edited.modes[0].G, variables["G"][..., 0])


@pytest.mark.parametrize("layout", ["cells", "stacked"])
def test_matlab_vertices_are_cells_or_stacked_on_the_last_axis(layout, tmp_path):
    first, A = HE.plant.vertices[0], [vertex.A[0] for vertex in HE.plant.vertices]
    cells = np.empty(2, dtype=object)
    cells[:] = A
    others = {
        "A_1": first.A[1],
        "A_2": first.A[2],
        "Bw": first.Bw,
        "C": first.C,
        "Dw": first.Dw,
        "H": first.H[0],
    }
    savemat(tmp_path / "plant.mat", {"A": cells if layout == "cells" else np.dstack(A), **others})
    assert_identical(HE.plant, rf.load(tmp_path / "plant.mat"))


@pytest.mark.parametrize(
    ("suffix", "spoil", "message"),
    [
        ("json", lambda data: data[: len(data) // 2], "cut off"),
        ("json", lambda data: b"", "cut off"),
        ("json", lambda data: data.replace(b'"version": 3', b'"version": 4'), "version 4.*Upgrade"),
        ("json", lambda data: data.replace(b'"Filter"', b'"os.system"'), "damaged"),
        ("json", lambda data: data.replace(b'"K"', b'"k"'), "damaged"),
        ("json", lambda data: b"[" * 100_000, "JSON"),
        ("json", lambda data: b"[1]", "not written by rf.save"),
        ("mat", lambda data: data[:-40], "cut off"),
        ("mat", lambda data: b"MATLAB 7.3 MAT-file" + data[19:], "'-v7'"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(suffix, spoil, message, tmp_path):
    path = tmp_path / f"filter.{suffix}"
    rf.save(HE.filter, path)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(rf.ModelError, match=message):
        rf.load(path)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(10**8 + 1)
    with pytest.raises(rf.TooLargeError, match="100 MB"):
        rf.load(tmp_path / "huge.json")


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    path, own = tmp_path / "kept.json", rf.examples.wei2009(function=np.tanh).plant
    rf.save(own, path, drop_functions=True)
    before = path.read_bytes()
    for value, message in (
        (own, "drop_functions"),
        (rf.BlindKalmanFilter(HE.nominal), "cannot be saved"),
    ):
        with pytest.raises(rf.ModelError, match=message):
            rf.save(value, path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rf.ModelError, match="No space"):
        rf.save(HE.filter, path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_every_tag_is_in_a_stored_file():
    texts = [path.read_text() for path in (ROOT / "tests" / "data").glob("version*.json")]
    found = {kind.tag for kind in KINDS if any(f'"type": "{kind.tag}"' in text for text in texts)}
    assert found == {kind.tag for kind in KINDS}


@pytest.mark.parametrize("value", [MODELS["plant"], HE.filter, MODELS["switched"]])
def test_every_argument_of_a_constructor_is_stored(value, tmp_path):
    rf.save(value, tmp_path / "saved.json")
    stored = json.loads((tmp_path / "saved.json").read_text())["content"]
    assert stored.keys() >= inspect.signature(type(value)).parameters.keys()


def test_a_users_subclass_is_saved_as_the_class_that_it_extends(tmp_path):
    class Lag(rf.Plant):
        def __init__(self, pole):
            super().__init__(pole, Bw=1, C=1, Dw=0)

    assert_identical(rf.Plant(0.5, Bw=1, C=1, Dw=0), round_trip(Lag(0.5), tmp_path / "lag.json"))


@pytest.mark.parametrize(
    ("name", "warning"), [("slow-input", "no u was given"), ("perfect", "never loses")]
)
def test_behaviour_does_not_depend_on_the_words_of_a_guarantee(name, warning, tmp_path):
    path = tmp_path / "filter.json"
    rf.save(rf.load(ROOT / f"tests/data/version2-filter-{name}.json"), path)
    record = json.loads(path.read_text())
    record["content"]["guarantee"]["assumptions"] = ["In other words."]
    path.write_text(json.dumps(record))
    with pytest.warns(rf.ModelWarning, match=warning):
        rf.load(path).run([1.0, np.nan])
