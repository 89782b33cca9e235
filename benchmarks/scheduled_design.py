"""Scheduled designs: their bounds beside a design for each fixed speed, and their times in T."""

import argparse

import numpy as np
from common import peak_gigabytes, timed
from default_design import baseline

import robustfilt as rf

SPEEDS = [8, 12, 20, 28, 35]


def sideslip(speed, measure="h2"):
    """A new family each time, so that fitting it is timed too."""
    car = rf.examples.sideslip_at_any_speed()
    family = rf.Family(car.plant_at, **{**car.plant.ranges, "v": speed})
    return rf.design_filter(family, car.channel, measure=measure, input_weight=car.input_weight)


def tower():
    """10 states, with one storey's stiffness measured, and another's unknown."""
    example = rf.examples.tower(5)
    told = rf.Range(0.8, 1.2, rate=0.02, measured=True)
    return rf.design_filter(rf.Family(example.plant_at, k1=told, k2=(0.8, 1.2)), example.channel)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    fixed = np.array([sideslip((v, v)).gamma for v in SPEEDS])
    makers = {
        "sideslip": lambda: sideslip(rf.Range(8, 35, rate=4, measured=True)),
        "sideslip, rate 0": lambda: sideslip(rf.Range(8, 35, measured=True)),
        "sideslip, H-infinity": lambda: sideslip(rf.Range(8, 35, rate=4, measured=True), "hinf"),
        "tower": tower,
    }
    found = {name: timed(make) for name, make in makers.items()}
    gigabytes, T = peak_gigabytes(), baseline()[0]
    print(f"{'speed':<22}", *(f"{v:>9}" for v in SPEEDS))
    print(f"{'a design for each':<22}", *(f"{gamma:>9.6f}" for gamma in fixed))
    for name in ("sideslip", "sideslip, rate 0"):
        print(
            f"{name:<22}",
            *(f"{ratio:>9.3f}" for ratio in found[name][0].gamma_at(v=SPEEDS) / fixed),
        )
    print(f"\nT = {T:.1f} s; the designs took at most {gigabytes:.2f} GB")
    print(f"{'':<22}{'bound':>10}{'worst':>10}{'nominal':>10}{'time / T':>10}")
    for name, (design, seconds) in found.items():
        sizes = design.gamma, design.worst.value, design.nominal_worst
        print(f"{name:<22}" + "".join(f"{size:>10.4g}" for size in sizes) + f"{seconds / T:>10.2f}")


if __name__ == "__main__":
    main()
