"""The process is left as it was, Ctrl-C is heard, and workers and caches change no result."""

import shutil
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import clarabel
import numpy as np
import pytest
import scs
from support.systems import HE
from threadpoolctl import threadpool_info, threadpool_limits

import robustfilt as rf
from robustfilt.estimators.engine._compile import compiled


def test_designs_on_threads_leave_the_warning_filters_and_blas_as_they_were():
    def design(p):
        return rf.design_hinf(HE.nominal, rf.Channel({0: p}), method="lifted").gamma

    design(0.5)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = list(warnings.filters), threadpool_info()
        gammas = list(pool.map(design, np.linspace(0.5, 0.9, 12)))
        assert (warnings.filters, threadpool_info()) == before
    assert gammas == sorted(gammas, reverse=True)


def test_ctrl_c_stops_clarabel_within_an_iteration(monkeypatch):
    real, ends = clarabel.DefaultSolver, []

    class Interrupted:
        def __init__(self, *problem):
            self.solver = real(*problem)
            self.set_termination_callback = self.solver.set_termination_callback

        def solve(self):
            signal.raise_signal(signal.SIGINT)
            ends.append(self.solver.solve())
            return ends[-1]

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rf.design_hinf(HE.plant, HE.channel)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert [end.iterations <= 1 for end in ends] == [True]


@pytest.fixture
def children(monkeypatch):
    """Every SDP counts as large, and the list has the processes that were started for them."""
    started = []

    class Watched(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            started.append(self)

    monkeypatch.setattr("robustfilt.design.lmi.core._solver._LARGE_WORK", 0)
    monkeypatch.setattr(subprocess, "Popen", Watched)
    return started


def test_a_child_process_gives_the_same_design(request):
    here = rf.design_hinf(HE.plant, HE.channel, method="he2007")
    children = request.getfixturevalue("children")
    there = rf.design_hinf(HE.plant, HE.channel, method="he2007")
    assert [child.returncode for child in children] == [0]
    assert (there.gamma, there.problem.value) == (here.gamma, here.problem.value)


def test_ctrl_c_kills_the_child_of_a_large_solve(children, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(subprocess.Popen, "communicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rf.design_hinf(HE.plant, HE.channel, method="he2007")
    assert len(children) == 1
    assert children[0].wait(10) != 0


@pytest.mark.parametrize("python", ["no such program", shutil.which("true")])
def test_a_large_solve_stays_in_the_process_if_python_cannot_be_started(
    python, children, monkeypatch
):
    monkeypatch.setattr(sys, "executable", python)
    assert rf.design_hinf(HE.plant, HE.channel, method="he2007").gamma == pytest.approx(
        3.2003, 1e-3
    )


def test_the_signal_that_scs_takes_is_handed_on(monkeypatch):
    real = scs.SCS.solve

    def interrupted(self, *args, **options):
        result = real(self, *args, **options)
        return result | {"info": result["info"] | {"status_val": scs.SIGINT}}

    monkeypatch.setattr(scs.SCS, "solve", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rf.design_h2(rf.Plant(0.5, Bw=1, C=1, Dw=0.1), method="lifted", solver="SCS")
    finally:
        signal.signal(signal.SIGINT, handler)


@pytest.mark.slow
def test_a_sweep_does_not_depend_on_its_workers(tmp_path, monkeypatch):
    def spoil(bound, y, source, trouble):
        y += 1
        bound *= 2
        if trouble == "warning":
            warnings.warn("odd", stacklevel=1)
        if trouble == "division":
            np.ones(1) / 0
        return y[0] + bound[0] + source.random() + float(Path("offset.txt").read_text())

    rf.sweep(lambda a: a, {"a": [1, 2]}, n_jobs=2)  # the workers start in another folder
    monkeypatch.chdir(tmp_path)
    Path("offset.txt").write_text("10")
    y, troubles = np.zeros(140_000), ["", "warning", "division", "none"]
    grid = {"y": [y], "source": [np.random.default_rng(0)], "trouble": troubles}
    with warnings.catch_warnings(action="error", category=UserWarning), np.errstate(divide="raise"):
        tables = [rf.sweep(partial(spoil, np.ones(1)), grid, n_jobs=n) for n in (1, 2)]
    value = 13 + np.random.default_rng(0).random()
    for table in tables:
        np.testing.assert_allclose(table["value"], [value, np.nan, np.nan, value])
        assert [why.split(":")[0] for why in table["reason"][1:3]] == [
            "UserWarning",
            "FloatingPointError",
        ]
    assert not y.any()


def doubled(x):
    return 2 * x


@pytest.mark.parametrize("fault", ["full disk", "damaged"])
def test_a_cache_that_fails_costs_only_time(fault, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    if fault == "full disk":
        monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    else:
        assert compiled(doubled)(1) == 2
        assert [path.write_bytes(b"cut") for path in tmp_path.rglob("*.nb?")]
    assert compiled(doubled)(2) == 4
    again = compiled(doubled)
    assert (again(3), sum(again.stats.cache_hits.values())) == (6, fault == "damaged")
