"""How often `validate` reports a finding on the car's drives. With -s it prints the counts."""

import functools

import numpy as np
import pytest

import robustfilt as rf

pytestmark = pytest.mark.slow
CAR = rf.examples.sideslip_at_any_speed()
SOUND, FAULTY, STEPS = 48, 12, 2000


def path(stated, kind, rng):
    """A sweep at the full rate, a random walk of the slope, or a constant."""
    largest, width = stated.rate * CAR.plant.nominal.dt, stated.high - stated.low
    slopes = [np.ones(STEPS), np.repeat(rng.uniform(-1, 1, 10), STEPS // 10), np.zeros(STEPS)][kind]
    travel = rng.uniform(0, 2 * width) + largest * np.cumsum(slopes)
    return stated.low + np.abs(travel % (2 * width) - width)


def truth(family, seed, held):
    """Each parameter's values. An unknown constant is at an end of its range for an even seed."""
    rng, values = np.random.default_rng([seed, 1]), {}
    for name, ends in family.ranges.items():
        if name in family.moving:
            values[name] = path(family.moving[name], seed % 3, rng)
        elif not held:
            values[name] = rng.uniform(*ends) if seed % 2 else rng.choice(ends)
    return values


@functools.cache
def subject(case):
    """The filter, and the family that it is for."""
    family, options = CAR.plant, {"input_weight": CAR.input_weight}
    if case == "Kalman":
        return rf.KalmanFilter(family, CAR.channel), family
    if case == "H-infinity":
        return rf.design_hinf(
            family, CAR.channel, timestamps=True, feedthrough=True, **options
        ), family
    if case == "drifting":
        family = rf.Family(
            CAR.plant_at, v=(20, 20), Cf=rf.Range(6e4, 1e5, rate=4e3), Cr=(7e4, 1.1e5)
        )
    return rf.design_filter(family, CAR.channel, **options), family


def findings(case, seed, offset=0.0):
    """With a truth, and without one."""
    given, family = subject(case)
    values = truth(family, seed, held=case == "Kalman")
    run = rf.simulate(
        family, CAR.channel, steps=STEPS, seed=seed, u=CAR.input_weight, parameters=values
    )
    told = {name: values[name] for name, one in family.moving.items() if one.measured}
    data = {"y": run.y + np.array([offset, 0]), "u": run.u, "parameters": told}
    return [rf.validate(given, **data, z=z).findings for z in (run.z, None)]


@pytest.mark.parametrize("case", ["Kalman", "H2", "H-infinity", "drifting"])
def test_false_alarms_are_rare_and_an_offset_is_found(case):
    sound = [findings(case, seed) for seed in range(SOUND)]
    faulty = [findings(case, seed, offset=0.003) for seed in range(FAULTY)]
    alarms, found = (
        np.sum([[*map(bool, pair)] for pair in each], axis=0) for each in (sound, faulty)
    )
    print(f"\n{case}: {alarms} false alarms of {SOUND}, and {found} offsets found of {FAULTY}")
    assert alarms.max() <= 2, [pair for pair in sound if any(pair)]
    assert found[0] >= FAULTY - 2
    assert case == "drifting" or found[1] == FAULTY
