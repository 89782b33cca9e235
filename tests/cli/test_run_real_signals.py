"""``robustfilt run`` on raw signals and slow sensors, and Ctrl-C."""

import io
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.systems import ROOT

import robustfilt as rf
from robustfilt.cli import main

PLANT = rf.Plant.from_covariances(
    [[0.9, 0.1], [0, 0.8]], np.eye(2), np.eye(2) / 100, np.eye(2) / 100, Bu={1: [0, 1]}, angles=[0]
).around(x=[3, 20], u=5)
U = 5 + np.sin(np.arange(120) / 5)


def links(phase):
    return [rf.Channel.packets(0.2, every=4, phase=phase, rows=[0]), rf.Channel.packets(rows=[1])]


@pytest.fixture(scope="module")
def gains():
    return rf.design_filter(PLANT, links(0), input_weight=1).filter


@pytest.fixture
def run(gains, tmp_path, capsys):
    def ran(y, *options, header="y1,y2,u"):
        rf.save(gains, tmp_path / "f.json")
        rows = (
            ",".join(map(str, row)).replace("nan", "") for row in np.c_[y, U[: len(y)]].tolist()
        )
        (tmp_path / "d.csv").write_text("\n".join([header, *rows]))
        status = main(["run", str(tmp_path / "f.json"), str(tmp_path / "d.csv"), *options])
        out, err = capsys.readouterr()
        return None if status else np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1)[
            :, 1:
        ], err

    return ran


def readings(phase=0):
    return rf.simulate(PLANT, links(phase), steps=len(U), seed=0, u=U).y.reshape(-1, 2)


def test_a_file_of_raw_signals_gives_what_python_does(run, gains):
    y = readings()
    z, err = run(y, "--x0", "-1e-1,", "20")
    assert_allclose(z, gains.run(y, None, U, x0=[-0.1, 20]).z)
    assert not err


def test_a_file_that_starts_at_another_phase_is_told_which(run, gains):
    y = readings(phase=1)
    _, err = run(y)
    assert f"line {np.flatnonzero(~np.isnan(y[:, 0]))[0] + 2} has the age (0, 0)" in err
    assert "--phase 3" in err
    # Three earlier steps at the operating point leave the filter's state there.
    longer, u = np.r_[[[np.nan, 20]] * 3, y], np.r_[[5] * 3, U]
    assert_allclose(run(y, "--phase", "3")[0], gains.run(longer, None, u).z[3:])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "leave a slow sensor's cells empty"),
        (["--phase", "4"], "from 0 to 3"),
        (["--x0", "warm"], "--x0 takes numbers"),
        (["--x0", "1"], "--x0 has 1 entry"),
    ],
)
def test_what_does_not_fit_the_filter_is_named(run, options, cause):
    z, err = run(np.tile([3, 20], (9, 1)), *options)
    assert z is None
    assert cause in err


def test_the_librarys_warnings_come_in_the_commands_terms(run):
    y = readings()[:6]
    assert "with --x0" in run(np.add(y, [0, 500]))[1]
    assert "seems to be in degrees" in run(y, header="y1 (deg),y2,u")[1]


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
@pytest.mark.parametrize("during", ["robustfilt._cli._recording.read_json", "os.fsync"])
def test_ctrl_c_leaves_no_traceback_and_the_old_file(tmp_path, during):
    rf.save(rf.Filter(0, 1, 1), tmp_path / "f.json")
    (tmp_path / "d.csv").write_text("y\n1\n2\n")
    (tmp_path / "z.csv").write_text("old")
    program = (
        "import os, signal, robustfilt.cli\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"{during} = lambda _: signal.raise_signal(signal.SIGINT)\n"
        "raise SystemExit(robustfilt.cli.main())"
    )
    command = [sys.executable, "-c", program, "run", "f.json", "d.csv", "-o", "z.csv"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=False)
    assert done.returncode == (130 if during == "os.fsync" else -signal.SIGINT)
    assert not done.stderr
    assert sorted(os.listdir(tmp_path)) == ["d.csv", "f.json", "z.csv"]
    assert (tmp_path / "z.csv").read_text() == "old"
