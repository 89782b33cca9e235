"""Files of format version 3 must keep opening, and keep their meaning. Never write them again."""

import numpy as np
import pytest
from support.systems import ROOT

import robustfilt as rf

FOLDER = ROOT / "tests" / "data"


def cart(drag):
    parts = {"Bw": [0, 0.1], "Bu": [0, 1], "C": np.eye(2), "sensor_noise": 0.05, "dt": 0.1}
    plant = rf.Plant.from_continuous([[0, 1], [0, -drag]], input_delay=0.05, angles=[0], **parts)
    return plant.around(x=[1, 0], u=2)


LINKS = [rf.Channel.packets(0.2, burst=2, every=2, phase=1, rows=[0]), rf.Channel.packets(rows=[1])]
HIDDEN = rf.Channel.markov([0, 0, rf.LOST], [[0.9, 0.05, 0.05], [0.2, 0.4, 0.4], [0.2, 0.4, 0.4]])


def test_a_plant_and_its_channels_simulate_as_those_built_afresh():
    *links, hidden = rf.load(FOLDER / "version3-channels.json")
    plant, given = (
        rf.load(FOLDER / "version3-plant.json"),
        {"steps": 50, "seed": 0, "u": np.ones(50)},
    )
    for stored, fresh in ((links, LINKS), (hidden, HIDDEN)):
        wanted = rf.simulate(cart(1), fresh, **given).y
        assert rf.simulate(plant, stored, **given).y == pytest.approx(wanted, nan_ok=True)


@pytest.mark.filterwarnings("error")
def test_a_design_passes_its_check_and_its_filter_follows_raw_signals():
    design, gains = (rf.load(FOLDER / f"version3-{name}") for name in ("design.json", "filter.mat"))
    assert design.check()
    assert design.gamma == gains.guarantee.bound == pytest.approx(0.040236, rel=1e-4)
    assert (gains.period, gains.angles, gains.guarantee.expects_input) == (2, (0,), True)
    run = rf.simulate(cart(1), LINKS, steps=500, seed=0, u=np.full(500, 3.0), x0=[40, 1])
    z = gains.run(run.y, run.ages, run.u, x0=[40, 1]).z
    assert np.array_equal(z, design.filter.run(run.y, run.ages, run.u, x0=[40, 1]).z)
    assert np.sqrt(np.mean(np.sum((z - run.z) ** 2, axis=1))) < 2 * design.gamma


def test_stored_kalman_filters_equal_those_built_afresh():
    def functions(x, u):
        return [
            np.interp(x[0], [-1, 0, 2], [1, 0, -4]) + np.clip(x[1], -1, np.inf),
            u[0] - np.tanh(x[1]) / 3,
        ]

    bent = rf.NonlinearPlant(
        functions, lambda x, u: x**3 + x, Bw=[0, 0.1], sensor_noise=0.05, dt=0.1, inputs=1
    )
    options, y = {"x0": [1, 0.5], "P0": np.eye(2), "gate": 0.999, "recover": 4}, np.ones((20, 2))
    for name, kind, plant in [
        ("kalman", rf.KalmanFilter, cart(1)),
        ("extended", rf.ExtendedKalmanFilter, bent),
    ]:
        wanted = kind(plant, LINKS, **options).run(y, u=y[:, 0]).z
        assert rf.load(FOLDER / f"version3-{name}.json").run(y, u=y[:, 0]).z == pytest.approx(
            wanted
        )


def test_a_stored_scheduled_filter_has_the_gains_that_it_was_made_from():
    gains = rf.load(FOLDER / "version3-scheduled.json")
    assert gains.measured == {
        "v": rf.Range(1, 10, rate=2, measured=True),
        "load": rf.Range(-1, 3, rate=np.inf, measured=True),
    }
    read = gains.at(v=4, load=2).modes[0]
    assert (read.G.item(), read.K.item()) == pytest.approx((0.1 * np.log(4), 2 * np.log(4) + 2))
