"""Time the Krasovskii design, its check included, against Theorem 2 typed directly into cvxpy."""

from __future__ import annotations

import argparse
from functools import partial

from common import random_problem, timed
from theorem2_baseline import theorem2

import robustfilt as rf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, nargs="+", default=[6, 8])
    parser.add_argument("--seeds", type=int, default=3, help="random plants of each size")
    options = parser.parse_args()
    rf.design_hinf(*random_problem(2, 2))  # so that neither side pays for imports
    print("states seed  baseline s  ours s  ratio  baseline gamma  our gamma")
    for states in options.states:
        for seed in range(options.seeds):
            problem = random_problem(states, delay=5, seed=seed)
            gamma, slow = timed(partial(theorem2, *problem))
            design, fast = timed(partial(rf.design_hinf, *problem, method="krasovskii"))
            print(
                f"{states:>6}{seed:>5}{slow:>12.2f}{fast:>8.2f}{slow / fast:>7.1f}"
                f"{gamma:>16.4f}{design.gamma:>11.4f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
