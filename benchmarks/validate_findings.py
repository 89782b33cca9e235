"""How often `validate` reports a finding: on plants inside a design's family, and with a fault.

python benchmarks/validate_findings.py [--sound 200] [--faulty 50] [CASE ...]
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import robustfilt as rf

FAULTS = ("a bias", "a slow force", "twice the noise", "twice the loss")
LENGTHS = (2000, 3000, 5000)
SLOW = 0.002  # cycles a step


@dataclass(frozen=True, eq=False)
class Case:
    """An example on a link. A force of one unit moves the state by `force` in each second."""

    example: rf.examples.Example
    link: dict
    force: list[float]

    @cached_property
    def design(self) -> rf.Design:
        example, channel = self.example, rf.Channel.packets(**self.link)
        return rf.design_filter(example.plant, channel, input_weight=example.input_weight)

    def plant(self, seed: int) -> rf.Plant:
        """A corner of the box for an even seed, and otherwise a random point of it."""
        family = self.example.plant
        corners = list(itertools.product(*family.ranges.values()))
        point = corners[seed // 2 % len(corners)]
        if seed % 2:
            point = np.random.default_rng(seed).uniform(*np.transpose(list(family.ranges.values())))
        return family.at(**dict(zip(family.ranges, point, strict=True)))

    def recording(self, seed: int, steps: int, fault: str | None = None) -> dict:
        """The arguments of `validate`, for a run with this fault."""
        plant, link, rng = self.plant(seed), dict(self.link), np.random.default_rng([seed, 1])
        noise = np.linalg.norm(plant.Dw, axis=1)
        if fault == "twice the loss":
            link["loss"] *= 2
        if fault == "twice the noise":
            plant = plant.replace(Dw=2 * plant.Dw)
        channel = rf.Channel.packets(**link)
        run = rf.simulate(plant, channel, steps=steps, seed=seed, u=self.example.input_weight)
        y, z = run.y.copy(), run.z
        is_servo = plant.n_outputs == 1  # its encoder's offset is only another angle to start at
        if fault == "a bias" and not is_servo:
            y[:, seed % 2] += noise[seed % 2]
        elif fault in ("a bias", "a slow force"):
            forced = plant.replace(Bu=plant.dt * np.array(self.force), Du=None)
            force = np.ones(steps) if fault == "a bias" else rf.Spectrum(1, SLOW / plant.dt)
            silent = {"w": 0 * run.w, "ages": run.ages, "seed": rng}
            more = rf.simulate(forced, channel, steps=steps, u=force, **silent)
            y, z = y + more.y, z + more.z
        return {"y": y, "ages": run.ages, "u": run.u, "z": z}


BURSTS = {"loss": 0.1, "burst": 3, "delays": {0: 0.8, 1: 0.2}}
CASES = {
    "servo": Case(rf.examples.servo(), {"loss": 0.1}, [0, 30]),  # 3 mN·m
    "sideslip": Case(rf.examples.sideslip(), {"loss": 0.1}, [300 / (1500 * 20), 0]),  # 300 N
    "quarter car": Case(rf.examples.quarter_car(), {"loss": 0.1}, [0, 100 / 300, 0, 0]),  # 100 N
    "sideslip, bursts and delays": Case(rf.examples.sideslip(), BURSTS, [300 / (1500 * 20), 0]),
}


def found(case: Case, seeds: range, fault: str | None) -> Iterator[tuple[bool, bool]]:
    """For each recording, whether it gets a finding with a truth, and one that needs none."""
    for seed in seeds:
        recording = case.recording(seed, LENGTHS[seed % len(LENGTHS)], fault)
        findings = rf.validate(case.design, **recording).findings
        yield bool(findings), any(not text.startswith("The RMS error") for text in findings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--sound", type=int, default=200, help="recordings with no fault")
    parser.add_argument("--faulty", type=int, default=50, help="recordings with each fault")
    options = parser.parse_args()
    print("Recordings with a finding: with a truth / without one")
    print(f"| design | no fault, of {options.sound} | {' | '.join(FAULTS)}, of {options.faulty} |")
    for name in options.cases:
        numbers = {None: options.sound} | dict.fromkeys(FAULTS, options.faulty)
        counts = [np.sum([(0, 0), *found(CASES[name], range(n), f)], 0) for f, n in numbers.items()]
        print(f"| {name} | {' | '.join(f'{a} / {b}' for a, b in counts)} |", flush=True)


if __name__ == "__main__":
    main()
