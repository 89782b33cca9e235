"""Nonlinear plants in problem files and saved files, and on the command line."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.c_program import INIT, run_in_c
from support.nonlinear import cell, pendulum, robot
from support.systems import HE, ROOT

import robustfilt as rf
from robustfilt.cli import main

CELL, DATA = ROOT / "examples/cell.toml", ROOT / "examples/cell.csv"
START = {"x0": [0.6, 0], "P0": np.diag([0.04, 1e-4])}
ROBOT = """
[parameters]
beacon = [3, 5]
noise = 0.1
[plant]
continuous = false
dt = 0.1
states = ["east", "north", "heading"]
inputs = ["v", "turn"]
dynamics = ["east + step*cos(heading)", "north + step*sin(heading)", "heading + 0.1*turn"]
sensors = { range = "hypot(dx, dy)", bearing = "atan2(dy, dx) - heading" }
signals = { step = "v/10", dx = "beacon - east", dy = "one - north", one = 1 }
Bw = { north = 0.02, east = "noise/5", heading = 0.01 }
sensor_noise = { bearing = 0.03, range = "noise" }
angles = ["bearing"]
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "p.toml").write_text(text, encoding="utf-8")
        return rf.read_problem(tmp_path / "p.toml", **options)

    return read


def assert_same_plant(found, expected):
    given = {"steps": 20, "seed": 0, "P0": 0.01 * np.eye(expected.n_states)}
    runs = [rf.simulate(p, u=np.ones((20, p.n_inputs)), **given) for p in (found, expected)]
    for name in "xyz":
        assert_allclose(*(getattr(run, name) for run in runs), rtol=1e-12, atol=1e-14)
    assert (found.angles, found.dt) == (expected.angles, expected.dt)


def test_a_problem_file_is_the_plant_in_python(read):
    assert_same_plant(rf.read_problem(CELL).plant, cell())
    assert_same_plant(rf.read_problem(CELL, values={"R0": 0.2}).plant, cell(R0=0.2))
    family = read(ROBOT).plant
    assert dict(family.ranges) == {"beacon": (3, 5)}
    assert_same_plant(family.at(beacon=4), robot())


def test_every_function_has_the_value_that_it_has_in_a_parameter(read):
    unary = "sqrt cbrt exp expm1 log log10 log2 log1p sin cos tan "
    unary += "asin acos atan sinh cosh tanh radians degrees abs sign"
    texts = [f"{name}(a)" for name in unary.split()]
    texts += [
        "atan2(a, -2)",
        "hypot(a, 2)",
        "pow(a, 1.5)",
        "2^a",
        "-a^-2",
        "min(1, a, 2)",
        "max(0, a, 0.1)",
    ]
    common = "continuous = false\nBw = 1\nsensor_noise = 1\n"
    plant = read(f"[plant]\n{common}states = 'a'\ndynamics = 0\nsensors = {texts}").plant
    linear = read(
        f"[parameters]\na = 0.3\n[plant]\n{common}A = 0\nC = {[[t] for t in texts]}"
    ).plant
    assert_allclose(rf.simulate(plant, steps=1, x0=0.3, w=np.zeros((1, 29))).y.T, linear.C)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("continuous = false", "", "continuous = true, or false"),
        ("v/10", "speed/10", r"plant\.signals\.step .* 'speed', and it is no state"),
        ("v/10", "__import__('os')", "Use numbers, names"),
        ("v/10", "exec(v)", "not a function here"),
        ("one = 1", "one = 'dy'", "circle"),
        ("one = 1", "one = [1]", "must be an expression"),
        ("one = 1", "one = 1, v = 2", "v is in inputs, and again in signals"),
        (', "heading + 0.1*turn"', "", "2 equations, but there are 3 states"),
        ("north = 0.02", "nroth = 0.02", "no state. Did you mean 'north'"),
        ("north = 0.02", "north = 'east'", r"'east', and \[parameters\] does not"),
        ("bearing = 0.03, ", "", "nothing for the sensor bearing"),
        ('inputs = ["v", "turn"]', "inputs = 2", "list of names"),
        ("dt = 0.1", "A = 1", "unknown key 'A'"),
        ("dt = 0.1", "tables.t = { points = [2, 1], values = [0, 1] }", "tables.t, .* must rise"),
        ("dt = 0.1", "tables.t = { x = [1, 2], y = [0, 1] }", "unknown key 'x'"),
        ("[plant]", "[other]", "unknown key"),
    ],
)
def test_a_fault_in_the_file_is_named(read, old, new, cause):
    with pytest.raises(rf.ModelError, match=cause):
        read(ROBOT.replace(old, new))


@pytest.mark.parametrize("suffix", ["json", "mat"])
def test_a_saved_plant_is_its_arithmetic(tmp_path, suffix):
    clipped = pendulum().replace(target=lambda x, u: np.clip(x, 0, np.inf))
    for plant in (cell(), robot(), clipped):
        rf.save(plant, path := tmp_path / f"plant.{suffix}")
        assert_same_plant(rf.load(path), plant)
    headers = [
        rf.ExtendedKalmanFilter(p, **START).to_c("f", "float") for p in (rf.load(path), plant)
    ]
    assert headers[0] == headers[1]
    with pytest.raises(rf.ModelError, match="Save one member"):
        rf.save(rf.Family(pendulum, length=(1, 2)), path)


@pytest.mark.parametrize(
    "operation", [["eval", 0], ["add", 0, 99], ["x", 7], ["sin", "x"], 3, ["interp", 0, 0, 99]]
)
def test_a_damaged_function_is_refused(tmp_path, operation):
    rf.save(cell(), path := tmp_path / "plant.json")
    record = json.loads(path.read_text())
    record["content"]["dynamics"]["operations"][2] = operation
    path.write_text(json.dumps(record))
    with pytest.raises(rf.ModelError, match="damaged"):
        rf.load(path)


@pytest.mark.parametrize("suffix", ["json", "mat"])
def test_a_saved_kalman_filter_gives_the_same_estimates(tmp_path, suffix):
    y, links = np.sin(np.arange(30.0)) + 4, [rf.Channel.packets(0.2, rows=[0])]
    for kalman in (
        rf.ExtendedKalmanFilter(cell(), links, gate=0.99, recover=2, **START),
        rf.KalmanFilter(HE.nominal.around(x=[1, 2]), rf.Channel({1: 0.5}), x0=[3, 4]),
    ):
        rf.save(kalman, path := tmp_path / f"filter.{suffix}")
        data = (
            np.tile(y[:, None], kalman.plant.n_outputs),
            None,
            y if kalman.plant.n_inputs else None,
        )
        assert_allclose(rf.load(path).run(*data).z, kalman.run(*data).z, rtol=1e-9)


def test_the_commands_export_and_run_the_extended_filter(tmp_path, capsys):
    _, current, voltage = np.genfromtxt(DATA, delimiter=",", skip_header=1).T
    ekf = rf.ExtendedKalmanFilter(cell(), rf.Channel.packets(0.2), **START)
    expected, saved = ekf.run(voltage, u=current).z, str(tmp_path / "f.json")
    assert main(["design", str(CELL), "--kalman", "-o", str(tmp_path / "f.h"), "-o", saved]) == 0
    header = (tmp_path / "f.h").read_text()
    z, _ = run_in_c(tmp_path, ekf, "double", voltage, u=current, header=header, start=INIT)
    assert_allclose(z, expected, rtol=0, atol=1e-9)

    def run(*arguments):
        assert main(["run", *map(str, arguments), "-o", str(tmp_path / "z.csv")]) == 0
        return np.loadtxt(tmp_path / "z.csv", delimiter=",", skiprows=1)[:, 1:]

    assert_array_equal(run(CELL, DATA), expected)
    assert_allclose(run(saved, DATA), expected)
    assert_allclose(
        run(CELL, DATA, "--x0", 0.8, 0),
        ekf.with_prior([0.8, 0], START["P0"]).run(voltage, u=current).z,
    )
    capsys.readouterr()
    assert main(["design", str(CELL)]) == 1
    assert "Add --kalman" in capsys.readouterr().err


def test_a_linear_problem_runs_only_with_the_word_kalman(tmp_path, capsys):
    motor = [str(ROOT / f"examples/motor.{suffix}") for suffix in ("toml", "csv")]
    assert main(["run", *motor]) == 1
    assert "Add --kalman" in capsys.readouterr().err
    assert main(["run", *motor, "--kalman"]) == 0
    assert capsys.readouterr().out.startswith("step,z1")


def test_a_run_that_diverges_names_the_line(tmp_path, capsys):
    text = CELL.read_text().replace("R0 * current", "R0 * sqrt(current + 2)")
    (tmp_path / "p.toml").write_text(text)
    (tmp_path / "d.csv").write_text("voltage,current\n3.7,0\n3.7,-3\n")
    assert main(["run", str(tmp_path / "p.toml"), str(tmp_path / "d.csv")]) == 1
    assert "diverged at line 3: sensors" in capsys.readouterr().err
