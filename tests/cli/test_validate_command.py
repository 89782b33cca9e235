from pathlib import Path

import numpy as np
import pytest

import robustfilt as rf
from robustfilt.cli import main

PLANT = rf.Plant(0.9, Bw=[[0.2, 0]], C=1, Dw=[[0, 0.3]], Bu=0.2, dt=0.1)
RADIO = rf.Channel.packets(loss=0.2)
DESIGN = rf.design_filter(PLANT, RADIO)


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rf.save(DESIGN, "design.json")


def write(header, name="log.csv", **options):
    """A recording whose first columns are z, y and u. Every other row has a truth."""
    run = rf.simulate(PLANT, steps=80, u=rf.Spectrum(1, 0.5), **{"seed": 0} | options)
    z = np.where(np.arange(80)[:, None] % 2, np.nan, run.z)
    table = np.column_stack([z, run.y, run.u, run.ages])[:, : header.count(",") + 1]
    rows = [",".join(map(str, row)).replace("nan", "") for row in table.tolist()]
    Path(name).write_text("\n".join([header, *rows]))
    return {"y": run.y, "u": run.u, "z": z}


def command(words):
    return main(["validate", *words.split()])


@pytest.mark.parametrize(
    ("header", "options"),
    [("z,y,u", ""), ("z,speed,u", ""), ("truth,z,volts", "--z truth --y z --u volts")],
)
def test_it_prints_what_python_gives(header, options, capsys):
    data = write(header)
    assert command(f"design.json log.csv --through --seed 4 --skip 5 --strict {options}") == 0
    expected = rf.validate(DESIGN, **data, through=RADIO, seed=4, skip=5)
    assert capsys.readouterr().out == f"{expected}\n"


def test_several_filters_and_recordings_go_in_one_report(capsys):
    each = [write("z,y,u,age", f"{seed}.csv", seed=seed, channel=RADIO) for seed in (1, 2)]
    rf.save(kalman := rf.KalmanFilter(PLANT, RADIO), "kalman.json")
    assert command("design.json 1.csv 2.csv --beside kalman.json -o report.html") == 0
    lists = {name: [one[name] for one in each] for name in "yuz"}
    expected = rf.validate({"design.json": DESIGN, "kalman.json": kalman}, **lists)
    assert capsys.readouterr().out == f"{expected}\nWrote report.html\n"
    assert f"{expected.rmse['kalman.json']:#.4g}" in Path("report.html").read_text("utf-8")


def test_a_finding_names_the_commands_options_and_sets_the_status_only_if_strict(capsys):
    write("other,y,u", x0=9)
    assert command("design.json log.csv") == 0
    out, err = capsys.readouterr()
    assert "with --x0, or leave those steps out with --skip" in " ".join(out.split())
    assert "name it with --z" in err
    assert command("design.json log.csv --strict") == 3
    assert command("design.json log.csv --strict --x0 9") == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("design.json log.csv --z a b", "--z has 2 names, but the filter gives 1"),
        ("design.json log.csv --z nothing", "nothing"),
        ("design.json log.csv --skip 80", "log.csv: --skip is 80"),
        ("design.json log.csv --through", "has ages"),
        ("design.json log.csv -o report.pdf", "must end in .html"),
        ("design.json log.csv -o log.csv", "is an input"),
        ("design.json gains.json log.csv", "--beside"),
        ("gains.json log.csv --through", "which has none"),
    ],
)
def test_bad_input_is_one_line_with_the_status_1(words, message, capsys):
    write("z,y,u,age")
    rf.save(DESIGN.filter, "gains.json")
    assert command(words) == 1
    assert message in capsys.readouterr().err
