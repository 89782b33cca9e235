"""`fit` for a family in which some parameters are measured."""

import numpy as np
import pytest
from support.measured import LENGTH, pendulum, step_by_step, swing

import robustfilt as rf

pytestmark = pytest.mark.filterwarnings("error::robustfilt.ModelWarning")
SPEED = rf.Range(1, 9, rate=30, measured=True)
RADIO = rf.Channel({0: 0.9})


def lag(v, a, r):
    return rf.Plant(np.exp(-a / v), Bw=[0.1, 0], Bu=1 / v, C=1, Dw=[0, r * v])


def recording(plant, steps, seed):
    rng, v = np.random.default_rng(seed), 5 + 4 * np.sin(np.arange(steps) / 9 + seed)
    plants = step_by_step(rf.Family(plant, v=SPEED), {"v": v})
    return rf.simulate(plants, RADIO, steps=steps, seed=seed, u=rng.normal(size=steps)), v


def loglik(plant, runs, paths):
    """By the filter that calls the function at every step."""
    return sum(
        rf.KalmanFilter(step_by_step(plant, {"v": v}), RADIO).run(run.y, run.ages, run.u).loglik
        for run, v in zip(runs, paths, strict=True)
    )


@pytest.fixture(scope="module")
def drives():
    each = [recording(lambda v: lag(v, 0.7, 0.05), steps, steps) for steps in (150, 110)]
    runs, paths = zip(*each, strict=True)
    return runs, list(paths), ([r.y for r in runs], [r.ages for r in runs], [r.u for r in runs])


@pytest.fixture(scope="module")
def found(drives):
    _, paths, signals = drives
    family = rf.Family(lag, v=SPEED, a=rf.Range(0.1, 3, rate=0.01), r=(0.05, 0.05))
    return rf.fit(family, RADIO, *signals, parameters=[{"v": v} for v in paths])


def test_it_finds_the_maximum_of_the_likelihood_along_the_paths(drives, found):
    runs, paths, _ = drives
    a, error = found.parameters["a"], found.errors["a"]
    assert list(found.parameters) == ["a", "r"]
    assert abs(a - 0.7) < 3 * error < 0.15
    assert found.loglik == pytest.approx(loglik(found.plant, runs, paths), abs=0.02)
    for side in (-1, 1):
        near = rf.Family(lambda v, side=side: lag(v, a + side * error, 0.05), v=SPEED)
        assert found.loglik - loglik(near, runs, paths) == pytest.approx(0.5, abs=0.1)


def test_its_plant_and_its_family_keep_the_measured_range_and_the_rates(found):
    assert found.plant.ranges.keys() == {"v"}
    assert rf.KalmanFilter(found.plant, RADIO).measured == {"v": SPEED}
    a, error = found.parameters["a"], found.errors["a"]
    narrow = rf.Range(a - 2 * error, a + 2 * error, rate=0.01)
    assert found.family(2).moving == {"v": SPEED, "a": narrow}
    assert "a = 0." in str(found)


def test_precise_data_get_a_finer_polynomial():
    def precise(v, a):
        return rf.Plant(0.5, Bw=[1e-6, 0], Bu=np.exp(-a / v), C=1, Dw=[0, 1e-6])

    run, v = recording(lambda v: precise(v, 2), 60, 0)
    family = rf.Family(precise, v=SPEED, a=(1, 3))
    found = rf.fit(family, RADIO, run.y, run.ages, run.u, parameters={"v": v})
    assert abs(found.parameters["a"] - 2) < 3 * found.errors["a"] < 1e-5
    assert found.loglik == pytest.approx(loglik(found.plant, [run], [v]), abs=0.1)


@pytest.mark.slow
def test_a_truth_and_one_mapping_of_lists_serve_too(drives):
    runs, paths, signals = drives
    family = rf.Family(lag, v=SPEED, a=(0.1, 3), r=(0.05, 0.05))
    found = rf.fit(family, RADIO, *signals, z=[r.z for r in runs], parameters={"v": paths})
    assert found.parameters["a"] == pytest.approx(0.7, abs=0.05)
    assert found.left_out_error == pytest.approx(found.left_out_claim, rel=0.3)


@pytest.mark.slow
def test_a_nonlinear_family_fits_as_it_does_with_the_parameter_as_an_input():
    start = {"x0": [1, 0], "P0": 0.01 * np.eye(2)}
    y, ages, u, length = swing(RADIO, steps=60, **start)
    family = rf.Family(pendulum, length=LENGTH, friction=(0.05, 2))
    found = rf.fit(family, RADIO, y, ages, u, parameters={"length": length}, **start)
    as_input = rf.Family(lambda friction: pendulum(None, friction), friction=(0.05, 2))
    expected = rf.fit(as_input, RADIO, y, ages, np.column_stack([u, length]), **start)
    error = expected.errors["friction"]
    assert found.parameters == pytest.approx(expected.parameters, abs=0.05 * error)
    assert found.errors["friction"] == pytest.approx(error, rel=0.02)
    assert rf.ExtendedKalmanFilter(found.plant, RADIO, **start).measured == {"length": LENGTH}


def test_a_refusal_names_its_cause(drives):
    _, paths, signals = drives
    family = rf.Family(lag, v=SPEED, a=(0.1, 3), r=(0.05, 0.05))
    with pytest.raises(rf.ModelError, match="recording 0: v is measured"):
        rf.fit(family, RADIO, *signals)
    with pytest.raises(rf.ModelError, match=r"recording 1: .* one for each of 110 steps"):
        rf.fit(family, RADIO, *signals, parameters={"v": paths[0]})
    with pytest.raises(rf.ModelError, match="is measured or has equal ends"):
        rf.fit(rf.Family(lambda v: lag(v, 1, 1), v=SPEED), RADIO, *signals, parameters={"v": 3})
