"""Time the exact H-infinity norm at lifted size 100, and on a slow chemical plant."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from common import random_problem, timed

import robustfilt as rf


def chemical_plant(path: Path) -> rf.Polytope:
    """SLICOT's BD02109, with every state measured, between 0.98 A and A."""
    numbers = np.array(path.read_text().replace("D", "E").split(), dtype=float)
    A, B = numbers[:25].reshape(5, 5), numbers[25:].reshape(5, 2)
    noise = {"Bw": np.pad(B, ((0, 0), (0, 5))), "Dw": 0.01 * np.eye(5, 7, 2)}
    return rf.Polytope([rf.Plant(factor * A, C=np.eye(5), **noise) for factor in (0.98, 1)])


def report(name: str, plant: rf.Plant, channel: rf.Channel, gains: rf.Filter) -> None:
    norm, seconds = timed(lambda: rf.hinf_norm(plant, channel, gains), repeats=3)
    print(f"{name:<48}{norm:>10.5g}{seconds:>10.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parents[2] / "shared/data/plants/BD02109.dat"
    parser.add_argument("--chemical", type=Path, default=default, help="SLICOT's BD02109.dat")
    path = parser.parse_args().chemical

    print(f"{'loop':<48}{'norm':>10}{'seconds':>10}")
    polytope, independent = random_problem(states=4, delay=24)  # a history of 100, and the filter
    shares = np.array(list(independent.probabilities.values()))
    bursty = rf.Channel.markov(independent.ages, 0.8 * np.eye(4) + 0.2 * shares)
    for kind, timestamps in (("blind", False), ("switched", True)):
        gains = rf.design_h2(
            polytope, independent, method="krasovskii", timestamps=timestamps
        ).filter
        report(f"size 104, {kind}, independent ages", polytope.vertices[0], independent, gains)
        report(f"size 104, {kind}, Markov ages", polytope.vertices[0], bursty, gains)
    if not path.exists():
        print(f"chemical plant: skipped, because {path} is absent")
        return
    polytope, channel = chemical_plant(path), rf.Channel({0: 0.7, 1: 0.2})
    plant = polytope.vertices[1]
    paper = rf.design_hinf(polytope, channel, method="he2007").filter
    report("chemical plant, the paper's design", plant, channel, paper)
    best = rf.design_hinf(plant, channel, timestamps=True, feedthrough=True).filter
    report("chemical plant, the best observer", plant, channel, best)


if __name__ == "__main__":
    main()
