"""Time the Kalman filter that follows a measured parameter, against the filter of one plant."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial

import machines
import numpy as np

import robustfilt as rf

LOSSES = rf.Channel.packets(0.1)
LATE = rf.Channel.packets(0.1, delays={0: 0.6, 1: 0.3, 2: 0.1})
SPEED = rf.Range(16, 62, measured=True)


def nonlinear_car(v):
    """`machines.car`, with the speed as a parameter in place of an input."""
    car = machines.car(**machines.CAR_VALUES)
    return car.replace(
        dynamics=lambda x, u: car.dynamics(x, [u[0], v]),
        sensors=lambda x, u: car.sensors(x, [u[0], v]),
        inputs=1,
    )


def cases() -> dict[str, tuple[type, rf.Family, rf.Channel]]:
    sideslip = rf.examples.sideslip_at_any_speed().plant
    car = rf.Family(partial(machines.linear_car, 4e4, 9e4, 4, 0.6, 0.01, 0.005, 1), v=SPEED)
    return {
        "sideslip, 2 states": (rf.KalmanFilter, sideslip, LOSSES),
        "the same, with delays": (rf.KalmanFilter, sideslip, LATE),
        "car, 5 states": (rf.KalmanFilter, car, LOSSES),
        "extended, 4 states": (rf.ExtendedKalmanFilter, rf.Family(nonlinear_car, v=SPEED), LOSSES),
    }


def least_times(calls: list[Callable[[], object]], clock: Callable[[], float]) -> np.ndarray:
    """The calls take turns, so that each meets the same load. The first seconds may compile."""
    rounds, begun = [], time.perf_counter()
    while len(rounds) < 7 or time.perf_counter() < begun + 1:
        marks = [clock()]
        for call in calls:
            call()
            marks.append(clock())
        rounds.append(np.diff(marks))
    return np.min(rounds, axis=0)


def live(kalman, y, ages, u, v=None) -> None:
    running = kalman.start()
    for k in range(len(y)):
        running.step(y[k], ages[k], u[k], parameters=None if v is None else {"v": v[k]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--process-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    steps, clock = options.steps, time.process_time if options.process_time else time.perf_counter
    print(f"{'us a step':<30}{'constant':>10}{'following':>11}{'ratio':>7}")
    for name, (kind, family, channel) in cases().items():
        (low, high), k = family.ranges["v"], np.arange(steps)
        v, u = low + (high - low) * np.sin(k / 2000) ** 2, 0.01 * np.sin(k / 50)
        run = rf.simulate(family.nominal, channel, steps=steps, seed=0, u=u)
        constant, following = kind(family.nominal, channel), kind(family, channel)
        signals, few = (run.y, run.ages, u), (run.y[:100], run.ages[:100], u[:100])
        whole = (
            partial(constant.run, *signals),
            partial(following.run, *signals, parameters={"v": v}),
        )
        each = partial(live, constant, *few), partial(live, following, *few, v)
        for how, calls, count in (("run", whole, steps), ("step", each, 100)):
            base, ours = 1e6 * least_times(list(calls), clock) / count
            print(f"{name + ': ' + how:<30}{base:>10.3f}{ours:>11.3f}{ours / base:>7.1f}")


if __name__ == "__main__":
    main()
