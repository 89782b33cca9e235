"""Problem files whose parameters move, or are measured."""

import json
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from support.systems import ROOT

import robustfilt as rf
from robustfilt.cli import main

pytestmark = pytest.mark.filterwarnings("error::robustfilt.ModelWarning")
PLANT = {"A": "1/v", "Bw": [1, 0], "C": 1, "Dw": [0, 0.1]}
SPEED = {"range": [8, 35], "rate": 4, "measured": True}


def write(path, v, **others):
    content = {"parameters": {"v": v, "top": 35}, "plant": PLANT, **others}
    if path.suffix == ".mat":
        savemat(path, content)
    else:
        path.write_text(json.dumps(content))
    return path


def test_the_sideslip_file_is_the_example():
    problem = rf.read_problem(ROOT / "examples" / "sideslip_at_any_speed.toml")
    example = rf.examples.sideslip_at_any_speed()
    assert dict(problem.plant.ranges) == dict(example.plant.ranges)
    assert dict(problem.plant.moving) == dict(example.plant.moving)
    assert dict(problem.channel.probabilities) == pytest.approx(dict(example.channel.probabilities))
    assert problem.channel.noise_at == example.channel.noise_at
    assert vars(problem.options["input_weight"]) == vars(example.input_weight)
    for point in ({"v": 8, "Cf": 6e4, "Cr": 1.1e5}, {"v": 31, "Cf": 9e4, "Cr": 8e4}):
        ours, theirs = problem.plant.at(**point), example.plant.at(**point)
        assert ours.dt == theirs.dt
        assert_allclose(ours.A[0], theirs.A[0], rtol=1e-12)
        assert_allclose(ours.H[0], theirs.H[0], rtol=1e-12)
        for name in ("Bw", "C", "Dw", "Bu", "Du"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-10)


@pytest.mark.parametrize("suffix", ["json", "mat"])
@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        (SPEED, rf.Range(8, 35, rate=4, measured=True)),
        ({"Range": [8, 35], "RATE": "top/7"}, rf.Range(8, 35, rate=5)),
        ({"range": [8, 35], "rate": "Inf"}, rf.Range(8, 35, rate=math.inf)),
        ({"range": [8, 35], "rate": math.inf}, rf.Range(8, 35, rate=math.inf)),
        ({"range": [8, 35], "measured": True}, rf.Range(8, 35, measured=True)),
    ],
)
def test_a_table_is_a_range(entry, expected, suffix, tmp_path):
    family = rf.read_problem(write(tmp_path / f"p.{suffix}", entry)).plant
    assert dict(family.moving) == {"v": expected}
    assert family.at(v=10).A[0] == 0.1


@pytest.mark.parametrize("suffix", ["json", "mat"])
@pytest.mark.parametrize(
    ("entry", "values", "expected"),
    [
        (SPEED, {"v": (10, 30)}, rf.Range(10, 30, rate=4, measured=True)),
        (SPEED, {"v.rate": math.inf, "v.Measured": False}, rf.Range(8, 35, rate=math.inf)),
        (SPEED, {"v": rf.Range(2, 3, rate=1)}, rf.Range(2, 3, rate=1)),
        ([8, 35], {"v.measured": True}, rf.Range(8, 35, measured=True)),
        (20, {"v": {"range": (8, "top"), "rate": 1}}, rf.Range(8, 35, rate=1)),
    ],
)
def test_values_change_a_range_or_a_part_of_it(entry, values, expected, suffix, tmp_path):
    family = rf.read_problem(write(tmp_path / f"p.{suffix}", entry), values=values).plant
    assert dict(family.moving) == {"v": expected}


def test_a_number_fixes_a_measured_parameter(tmp_path):
    assert rf.read_problem(write(tmp_path / "p.json", SPEED), values={"v": 20}).plant.A[0] == 0.05


@pytest.mark.parametrize(
    "words",
    [
        ["v={rate=inf, range=[9,30]}, dt=1"],
        ["v.range=[9,30],v.rate=inf"],
        ["v=[9, 30]", "v.rate=inf"],
    ],
)
def test_set_changes_it_on_the_command_line(words, tmp_path, capsys):
    problem, saved = write(tmp_path / "p.json", SPEED), tmp_path / "kalman.json"
    assert main(["design", str(problem), "--kalman", "-o", str(saved), "--set", *words]) == 0
    assert "It follows v" in capsys.readouterr().out
    assert dict(rf.load(saved).measured) == {"v": rf.Range(9, 30, rate=math.inf, measured=True)}


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"rate": 4}, "parameters.v needs its range"),
        ({"range": 8}, "parameters.v.range must be two numbers"),
        ({"range": [8, 20, 35]}, "parameters.v.range must be two numbers"),
        ({"range": [35, 8]}, "runs backwards"),
        (SPEED | {"rate": -1}, "in parameters.v, rate must"),
        (SPEED | {"rate": [1, 2]}, "in parameters.v, rate"),
        (SPEED | {"rate": "v/2"}, "circle"),
        (SPEED | {"measured": "yes"}, "in parameters.v, measured must be True or False"),
        (SPEED | {"mesured": True}, "unknown key 'mesured'.*'measured'"),
    ],
)
def test_a_bad_table_is_refused(entry, message, tmp_path):
    with pytest.raises(rf.ModelError, match=message):
        rf.read_problem(write(tmp_path / "p.json", entry))


def test_a_channel_cannot_follow_one(tmp_path):
    with pytest.raises(rf.ModelError, match="a channel's parameters are constant"):
        rf.read_problem(write(tmp_path / "p.json", SPEED, channel={"loss": "v/100"}))


def test_its_kalman_filter_follows_the_measured_parameter(tmp_path):
    problem = rf.read_problem(write(tmp_path / "p.json", SPEED, kalman={"P0": 1}))
    rng = np.random.default_rng(0)
    v, y = rng.uniform(8, 35, 20), rng.normal(size=20)
    varying = rf.Plant.time_varying(lambda k: rf.Plant(**PLANT | {"A": 1 / v[k]}))
    expected = rf.KalmanFilter(varying, P0=1).run(y).z
    assert_allclose(problem.kalman().run(y, parameters={"v": v}).z, expected, atol=1e-8)
