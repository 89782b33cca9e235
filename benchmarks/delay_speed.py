"""Time the reorganized and the augmented Kalman filter against the delay, and find the crossing."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import OUT, timed, write_csv

import robustfilt as rf

KINDS = {"reorganized": rf.ReorganizedKalmanFilter, "augmented": rf.KalmanFilter}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delays", type=int, nargs="+", default=[1, 2, 3, 4, 6, 12, 24, 48])
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--out", type=Path, default=OUT, help="the folder for the CSV and PNG")
    options, rows = parser.parse_args(), []
    print("delay  reorganized us/step  augmented us/step  ratio  difference")
    for delay in options.delays:
        example = rf.examples.zhang2004(delay)
        y = rf.simulate(example.plant, example.channel, steps=options.steps, seed=0).y
        row, found = {"delay": delay}, []
        for name, kind in KINDS.items():
            estimator = kind(example.plant, example.channel, P0=example.P0)
            estimate, seconds = timed(partial(estimator.run, y, covariances=False), 3)
            row[name] = 1e6 * seconds / options.steps
            found.append(estimate.x)
        rows.append(row)
        difference = np.abs(found[0] - found[1]).max()
        print(
            f"{delay:>5}{row['reorganized']:>21.2f}{row['augmented']:>19.2f}"
            f"{row['augmented'] / row['reorganized']:>7.1f}{difference:>12.1e}"
        )
    faster = [row["delay"] for row in rows if row["reorganized"] < row["augmented"]]
    print(f"The reorganized filter is first the faster at a delay of {min(faster, default=None)}.")
    write_csv(options.out / "delay_speed.csv", rows)
    plt.style.use("tableau-colorblind10")
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name, marker in zip(KINDS, ("o-", "s--"), strict=True):
        ax.loglog(options.delays, [row[name] for row in rows], marker, label=name)
    ax.set(xlabel="delay (steps)", ylabel="time per step (µs)")
    ax.legend()
    figure.savefig(options.out / "delay_speed.png", dpi=90)


if __name__ == "__main__":
    main()
