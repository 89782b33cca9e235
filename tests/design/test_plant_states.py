"""A designed filter starts from the plant's own state, and says when it starts far from it."""

import json
import re
import warnings

import numpy as np
import pytest
from support.systems import HE

import robustfilt as rf

pytestmark = pytest.mark.filterwarnings("error::robustfilt.ModelWarning")
RADIO = rf.Channel({0: 0.9}, noise_at="sensor")
LATE = rf.Channel({0: 0.6, 1: 0.2, 2: 0.1}, noise_at="sensor")


def pendulum(length):
    A = [[0, 1], [-9.81 / length, -0.3]]
    return rf.Plant.from_continuous(A, Bw=[0, 0.02], C=[1, 0], sensor_noise=0.02, dt=0.02)


def cell(resistance=0.05):
    """Charge, which is an integrator, and a slow polarisation voltage."""
    return rf.Plant.from_continuous(
        [[0, 0], [0, -1 / 60]],
        Bw=np.diag([2e-5, 2e-4]),
        Bu=[1 / 10800, resistance / 60],
        C=[0.7, 1],
        sensor_noise=3e-3,
        H=[1, 0],
        dt=1,
    )


SLOW = rf.Spectrum(1, 0.01)
PENDULUMS = rf.Family(pendulum, length=(0.97, 1.03))
ENDS = [pendulum(1).replace(A=pendulum(length).A) for length in (0.97, 1.03)]
ENDS = [rf.Plant(p.A, Bw=p.Bw, C=p.C, Dw=p.Dw, dt=p.dt) for p in ENDS]
DESIGNS = {
    "family": lambda: rf.design_filter(PENDULUMS, RADIO),
    "late readings": lambda: rf.design_filter(PENDULUMS, LATE),
    "hinf": lambda: rf.design_filter(PENDULUMS, RADIO, measure="hinf", gamma=2),
    "higher order": lambda: rf.design_filter(PENDULUMS, RADIO, order=4),
    "lmi": lambda: rf.design_filter(rf.Polytope(ENDS), RADIO, method="lifted"),
    "observer": lambda: rf.design_filter(pendulum(1), LATE),
    "blind": lambda: rf.design_h2(PENDULUMS, feedthrough=True),
}


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize("name", DESIGNS)
def test_from_the_plants_start_the_estimate_is_right_at_once(name, tmp_path):
    design, x0 = DESIGNS[name](), np.array([0.5, -1.0])
    run = rf.simulate(pendulum(1), design.channel, steps=300, seed=1, x0=x0)
    z = design.filter.run(run.y, run.ages, x0=x0).z
    assert np.abs(z - run.z).max() < 0.1 * np.abs(run.z).max()
    live = design.filter.start(x0)
    for y, age in zip(run.y[:100], run.ages[:100], strict=True):
        live.step(y, age)
    assert live.state[:2] == pytest.approx(run.x[100], abs=0.2)
    resumed = design.filter.run(run.y[100:], run.ages[100:], x0=live.state).z
    assert resumed == pytest.approx(z[100:], abs=1e-12)
    rf.save(design, tmp_path / "design.json")
    loaded = rf.load(tmp_path / "design.json")
    assert loaded.check()
    assert np.array_equal(loaded.filter.run(run.y, run.ages, x0=x0).z, z)


def test_the_bound_is_for_the_filter_in_those_coordinates():
    design = rf.design_hinf(HE.plant, HE.channel, method="lifted")
    norms = [rf.hinf_norm(plant, HE.channel, design.filter) for plant in HE.plant.vertices]
    assert norms == pytest.approx(design.vertex_norms, rel=1e-6)


@pytest.mark.parametrize("part", ["basis", "singular basis", "gains", "point"])
def test_a_stored_filter_that_is_not_the_proved_one_fails_its_check(part, tmp_path):
    path, plants = tmp_path / "design.json", rf.Polytope([p.around(y=1) for p in HE.plant.vertices])
    rf.save(rf.design_h2(plants, HE.channel, method="lifted"), path)
    assert rf.load(path).check()
    record = json.loads(path.read_text())
    basis, gains = record["content"]["proofs"][0]["state_basis"], record["content"]["filter"]
    if part == "point":
        del gains["around"]
    elif part == "singular basis":
        basis["values"] = [[1, 1], [1, 1]]
    else:
        (basis if part == "basis" else gains["K"])["values"][0][0] *= 1.001
    path.write_text(json.dumps(record))
    with pytest.raises(rf.SolverError, match="does not pass"):
        rf.load(path).check()


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize("channel", [RADIO, LATE])
def test_an_integrator_may_start_far_out(channel):
    servos = rf.examples.servo().plant
    design = rf.design_filter(servos, channel, input_weight=rf.Spectrum(3, 2))
    run = rf.simulate(servos.nominal, channel, steps=400, seed=0, x0=[1e4, 5], u=np.zeros(400))
    y, ages, u, x, z = (signal[10:] for signal in (run.y, run.ages, run.u, run.x, run.z))
    assert np.abs(design.filter.run(y, ages, u, x0=x[0]).z - z).max() < 2


def test_a_filter_of_lower_order_warns_that_x0_is_its_own_state():
    gains = rf.design_h2(HE.plant, HE.channel, order=1, method="lifted").filter
    with pytest.warns(rf.ModelWarning, match="not the plant's"):
        gains.start([1.0])
    with pytest.raises(rf.ModelError, match="1 state, which are not the plant's 2"):
        gains.start([1.0, 0.0])
    assert gains.start([0.0]).state.tolist() == [0]


def test_a_users_own_filter_keeps_its_states_and_never_warns():
    certified = rf.certify(HE.plant, HE.channel, HE.filter, method="lifted").filter
    assert np.array_equal(certified.G, HE.filter.G)
    assert certified.start([1.0, 2.0]).state.tolist() == [1, 2]


@pytest.mark.parametrize("uncertain", [False, True])
def test_a_short_run_from_far_off_warns_and_no_other_does(uncertain):
    plants = rf.Family(cell, resistance=(0.049, 0.051)) if uncertain else cell()
    design = rf.design_filter(plants, RADIO, input_weight=SLOW)
    short, long = (round(design.settling_time * factor) for factor in (0.5, 8))
    far = rf.simulate(cell(), RADIO, steps=long, seed=0, x0=[0.6, 0], u=SLOW)
    near = rf.simulate(cell(), RADIO, steps=short, runs=50, seed=0, u=SLOW)
    with pytest.warns(rf.ModelWarning, match=r"row 0 is 0\.4\d* from.*x0="):
        z = design.filter.run(far.y[:short], far.ages[:short], far.u[:short]).z
    assert np.sqrt(np.mean((z - far.z[:short]) ** 2)) > 10 * design.gamma
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        design.filter.run(far.y[:short], far.ages[:short], far.u[:short], x0=[0.6, 0])
        design.filter.run(far.y, far.ages, far.u)
        design.filter.run(near.y, near.ages, near.u)


def test_design_filter_is_the_other_calls_with_both_options_on():
    both = {"timestamps": True, "feedthrough": True}
    for measure, design in (("h2", rf.design_h2), ("hinf", rf.design_hinf)):
        found = rf.design_filter(pendulum(1), RADIO, measure=measure)
        assert (found.measure, found.gamma) == (measure, design(pendulum(1), RADIO, **both).gamma)
    assert not rf.design_filter(HE.nominal, HE.channel, timestamps=False).filter.uses_ages
    with pytest.raises(rf.ModelError, match="measure must be one of"):
        rf.design_filter(pendulum(1), measure="rms")
    with pytest.raises(rf.ModelError, match=r"an option of design_filter.*'oder'"):
        rf.design_filter(pendulum(1), oder=2)


def spring(m, push=0.01):
    A = [[0, 1], [-40 / m, -0.4 / m]]
    return rf.Plant.from_continuous(A, Bw=[0, push / m], C=[1, 0], sensor_noise=0.02, dt=0.02)


def test_a_true_start_that_leaves_a_large_error_warns_with_its_size(tmp_path):
    rf.save(rf.design_filter(rf.Family(spring, m=(0.95, 1.05)), RADIO), tmp_path / "design.json")
    gains = rf.load(tmp_path / "design.json").filter
    run = rf.simulate(spring(1), RADIO, steps=2000, runs=20, seed=0, x0=[1, 0])
    with pytest.warns(rf.ModelWarning, match="even if x0 is exact") as told:
        z = gains.run(run.y, run.ages, x0=[1, 0]).z
    stated, settled = re.search(r"about ([\d.]+), .* at ([\d.]+)\.", str(told[0].message)).groups()
    assert float(stated) == pytest.approx(np.sqrt(((z - run.z) ** 2).sum(axis=2).mean()), rel=0.05)
    assert float(settled) == pytest.approx(rf.h2_norm(spring(1), RADIO, gains), rel=0.05)
    with pytest.warns(rf.ModelWarning, match="even if x0 is exact"):
        gains.start([1, 0])
    assert gains.start([0.002, 0]).state.tolist() == [0.002, 0]


def test_with_a_disturbance_that_reaches_the_start_its_filter_follows_it_from_there():
    design = rf.design_filter(rf.Family(spring, m=(0.95, 1.05), push=(3, 3)), RADIO)
    run = rf.simulate(spring(1), RADIO, steps=500, seed=0, x0=[1, 0])
    z = design.filter.run(run.y, run.ages, x0=[1, 0]).z
    assert z[0] == pytest.approx([1, 0], abs=0.2)
    assert np.sqrt(((z - run.z) ** 2).sum(axis=1).mean()) < design.gamma
