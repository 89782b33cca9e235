"""The commands on filters that are told measured parameters."""

import io
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.scheduled_filters import Known
from support.systems import ROOT

import robustfilt as rf
from robustfilt.cli import main

PROBLEM = str(ROOT / "examples" / "sideslip_at_any_speed.toml")


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(header, *columns, name="log.csv"):
    rows = [",".join(map(str, row)).replace("nan", "") for row in np.column_stack(columns).tolist()]
    Path(name).write_text("\n".join([header, *rows]))


def estimates(capsys):
    return np.loadtxt(io.StringIO(capsys.readouterr().out), delimiter=",", skiprows=1)[:, 1:]


def saved_filter(pattern="switched", sizes=(5, 2)):
    known = Known(pattern, sizes)
    rf.save(known.filter, "f.json")
    return known, *known.signals(30)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("y1,y2,age,u,v,load", ""),
        ("gyro,V,age,u,v (m/s),Load", ""),
        ("y1,y2,age,u,speed,load", "--parameter v=speed"),
        ("y1,y2,age,u,load,v", "--parameter v=load load=v"),
    ],
)
def test_run_reads_each_parameter_from_its_column(header, options, capsys):
    known, y, ages, u, parameters = saved_filter()
    write(header, y, ages, u, *parameters.values())
    assert main(["run", "f.json", "log.csv", *options.split()]) == 0
    assert_allclose(estimates(capsys), known.loop(y, ages, u, parameters), atol=1e-10)


def test_a_periodic_scheduled_filter_starts_from_its_phase(capsys):
    known, y, ages, u, parameters = saved_filter("periodic", (5,))
    y[0], ages[0], u[0] = np.nan, rf.LOST, 0  # so that the first step leaves the state at zero
    write("y1,y2,age,u,v", y[1:], ages[1:], u[1:], parameters["v"][1:])
    assert main(["run", "f.json", "log.csv", "--phase", "1"]) == 0
    assert_allclose(estimates(capsys), known.loop(y, ages, u, parameters)[1:], atol=1e-10)


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("y1,y2,age,u,speed", "", "name its column with --parameter v=COLUMN"),
        ("y1,y2,age,u,speed", "--parameter v=sped", "no column 'sped'. Is it 'speed'?"),
        ("y1,y2,age,u,speed", "--parameter speed=v", "the filter takes only v"),
        ("y1,y2,age,u,speed", "--parameter speed", "takes pairs such as v=speed"),
        ("y1,y2,age,u,speed", "--parameter v=", "names no column for v"),
        ("y1,y2,age,u,v", "", "line 5: v is missing"),
    ],
)
def test_a_missing_parameter_is_refused(header, options, message, capsys):
    _, y, ages, u, parameters = saved_filter(sizes=(5,))
    parameters["v"][3] = np.nan
    write(header, y, ages, u, parameters["v"])
    assert main(["run", "f.json", "log.csv", *options.split()]) == 1
    assert message in capsys.readouterr().err


def test_a_value_outside_the_range_is_reported_by_its_line(capsys):
    _, y, ages, u, _ = saved_filter(sizes=(5,))
    write("y1,y2,age,u,v", y, ages, u, np.where(np.arange(30) == 7, 36, 35))
    assert main(["run", "f.json", "log.csv"]) == 0
    assert "It is 36 at line 9" in capsys.readouterr().err


def test_the_time_is_not_taken_for_a_temperature(capsys):
    Path("p.toml").write_text(
        "[parameters]\nT = { range = [1, 9], rate = inf, measured = true }\n"
        '[plant]\nA = "T/10"\nBw = [1, 0]\nC = 1\nDw = [0, 1]'
    )
    write("t,y", [1, 2, 3], [0.1, 0.2, 0.3])
    assert main(["run", "p.toml", "log.csv", "--kalman"]) == 1
    assert "has no column 'T'" in capsys.readouterr().err
    write("t,y,T", [1, 2, 3], [0.1, 0.2, 0.3], [5, 8, 2])
    assert main(["run", "p.toml", "log.csv", "--kalman"]) == 0
    expected = rf.read_problem("p.toml").kalman().run([0.1, 0.2, 0.3], parameters={"T": [5, 8, 2]})
    assert_allclose(estimates(capsys), expected.z)


def test_validate_reads_a_parameter_for_each_recording(capsys):
    known, *_ = saved_filter(sizes=(5,))
    for name, v in (("a.csv", 35), ("b.csv", 36)):
        y, ages, u, _ = known.signals(20)
        z = known.loop(y, ages, u, {"v": np.full(20, 35)})
        write("y1,y2,age,u,speed,z1,z2", y, ages, u, np.full(20, v), z, name=name)
    assert main(["validate", "f.json", "a.csv", "b.csv", "--parameter", "v=speed", "--strict"]) == 3
    printed = capsys.readouterr()
    assert "1 finding:\n- v leaves its range [8, 35] at 20 steps" in printed.out
    assert not printed.err


@pytest.mark.slow
def test_the_cars_kalman_filter_is_saved_run_and_validated(capsys):
    car, each = rf.examples.sideslip_at_any_speed(), []
    for seed, v in enumerate([np.linspace(10, 17, 200), np.linspace(30, 26, 150)]):
        told = {"parameters": {"v": v}}
        run = rf.simulate(
            car.plant, car.channel, steps=len(v), seed=seed, u=car.input_weight, **told
        )
        write("y1,y2,u,speed,z", run.y, run.u, v, run.z, name=f"{seed}.csv")
        each.append({"y": run.y, "u": run.u, "z": run.z, **told})
    assert main(["design", PROBLEM, "--kalman", "-o", "kalman.json"]) == 0
    capsys.readouterr()
    kalman, first = rf.KalmanFilter(car.plant, car.channel), each[0]
    assert main(["run", "kalman.json", "0.csv", "--parameter", "v=speed"]) == 0
    expected = kalman.run(first["y"], u=first["u"], parameters=first["parameters"]).z
    assert_allclose(estimates(capsys), expected, atol=1e-9)
    assert (
        main(["validate", "kalman.json", "0.csv", "1.csv", "--parameter", "v=speed", "--strict"])
        == 0
    )
    expected = rf.validate(kalman, **{name: [one[name] for one in each] for name in first})
    assert capsys.readouterr().out == f"{expected}\n"


@pytest.mark.slow
def test_the_car_goes_from_its_file_to_a_design_a_check_and_a_validation(capsys):
    assert main(["design", PROBLEM, "-o", "car.json", "-o", "car.h", "-o", "car.html"]) == 0
    assert main(["check", "car.json"]) == 0
    assert "passes its check" in capsys.readouterr().out
    car, told = rf.examples.sideslip_at_any_speed(), {"parameters": {"v": np.linspace(9, 33, 800)}}
    run = rf.simulate(car.plant, car.channel, steps=800, seed=0, u=car.input_weight, **told)
    write("y1,y2,u,v,z", run.y, run.u, told["parameters"]["v"], run.z)
    assert main(["validate", "car.json", "log.csv", "--strict", "-o", "report.html"]) == 0
    expected = rf.validate(rf.load("car.json"), run.y, u=run.u, z=run.z, **told)
    assert capsys.readouterr().out.startswith(f"{expected}\n")
    assert expected.rmse < 1.1 * expected.claimed


def test_a_nonlinear_problem_follows_its_parameter_and_is_not_saved(capsys):
    pytest.importorskip("casadi")
    Path("p.toml").write_text(
        "[parameters]\na = { range = [0.2, 0.9], rate = inf, measured = true }\n[plant]\n"
        'states = ["x"]\ncontinuous = false\ndynamics = ["a*x"]\nsensors = { level = "x" }\n'
        "Bw = [1]\nsensor_noise = 0.5\n[kalman]\nP0 = 1"
    )
    y, a = [0.1, 0.7, -0.3, 0.2], [0.3, 0.8, 0.5, 0.9]
    write("a,level", a, y)
    assert main(["run", "p.toml", "log.csv"]) == 0
    linear = rf.Plant.time_varying(lambda k: rf.Plant(a[k], Bw=[1, 0], C=1, Dw=[0, 0.5]))
    assert_allclose(estimates(capsys), rf.KalmanFilter(linear, P0=1).run(y).z, atol=1e-8)
    assert main(["design", "p.toml", "--kalman", "-o", "f.json"]) == 1
    assert "Give p.toml itself" in capsys.readouterr().err
