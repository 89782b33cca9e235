"""Time the sweep of Figure 4, and a sweep of slow points with one worker against two."""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np
import sweep_p0
import sweeps
from common import random_problem, timed

import robustfilt as rf


def slow_point(plant: int) -> rf.Design:
    return rf.design_hinf(*random_problem(8, 5, seed=plant), method="krasovskii", progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=12, help="slow points, of about 2 s each")
    grid = {"plant": range(parser.parse_args().points)}
    request = sweeps.request_of(sweeps.parser_for(None).parse_args([]))
    figure_4 = {"p0": np.arange(9) / 10, "method": list(sweeps.PAPER)}
    table, seconds = timed(
        partial(rf.sweep, partial(sweep_p0.point, request, True), figure_4, n_jobs=2)
    )
    print(f"Figure 4: {(~table.failed).sum()} designs in {seconds:.1f} s, from a cold start")
    slow_point(0)  # the workers have loaded the solver by now, so this process does too
    best, gammas = {1: np.inf, 2: np.inf}, {}
    for n_jobs in (1, 2, 1, 2):  # taking turns, so that a slow spell of the machine hits both
        table, seconds = timed(partial(rf.sweep, slow_point, grid, n_jobs=n_jobs))
        best[n_jobs], gammas[n_jobs] = min(best[n_jobs], seconds), table["gamma"]
    print(f"Slow points: {best[1]:.1f} s with one worker, {best[2]:.1f} s with two")
    print(f"Ratio {best[1] / best[2]:.2f}; results equal: {np.array_equal(gammas[1], gammas[2])}")


if __name__ == "__main__":
    main()
