"""`validate` on recordings whose parameters move."""

import functools
import re

import numpy as np
import pytest
from support.scheduled_filters import Known

import robustfilt as rf

pytestmark = pytest.mark.filterwarnings("error::robustfilt.ModelWarning")
RADIO, INPUT = rf.Channel.packets(loss=0.1), rf.Spectrum(1, 0.2)
SPEED = rf.Range(1, 4, rate=0.5, measured=True)


def lag(v, gain=0.2):
    return rf.Plant(1 - 0.1 * v, Bw=[[0.2, 0]], C=1, Dw=[[0, 0.1 * v]], Bu=gain, dt=0.1)


FAMILY = rf.Family(lag, v=SPEED, gain=(0.15, 0.25))
WIDE = rf.Family(lag, v=rf.Range(0.1, 9, rate=np.inf), gain=(0.15, 0.25))


def sweep(steps=600, low=1, high=4):
    return low + (high - low) * (0.5 - 0.5 * np.cos(0.02 * np.arange(steps)))


def record(v, gain=0.2, seed=0):
    truth = {"v": v, "gain": gain}
    run = rf.simulate(WIDE, RADIO, steps=len(v), seed=seed, u=INPUT, parameters=truth)
    return {"y": run.y, "ages": run.ages, "u": run.u, "z": run.z, "parameters": {"v": v}}


@functools.cache
def kalman():
    return rf.KalmanFilter(FAMILY, RADIO)


def test_a_kalman_filter_is_tested_along_its_parameters():
    data = record(v := sweep())
    found = rf.validate({"follows": kalman(), "fixed": rf.KalmanFilter(lag(1), RADIO)}, **data)
    assert {text.partition(":")[0] for text in found.findings} == {"fixed"}
    assert found.notes == []
    varying = rf.KalmanFilter(rf.Plant.time_varying(lambda k: lag(v[k])), RADIO)
    run = varying.run(data["y"], data["ages"], data["u"])
    assert found.claimed["follows"] == pytest.approx(np.sqrt(run.z_variance.mean()), rel=1e-6)
    assert found.rmse["follows"] == pytest.approx(np.sqrt(np.mean((run.z - data["z"]) ** 2)))


@pytest.mark.parametrize("options", [{}, {"gate": 0.999}])
def test_the_wrong_path_fails_the_innovations(options):
    data = record(sweep()) | {"parameters": {"v": 5 - sweep()}}
    findings = rf.validate(rf.KalmanFilter(FAMILY, RADIO, **options), **data).findings
    assert any("innovations" in text for text in findings)


def test_a_parameter_that_leaves_its_range_is_one_finding_and_no_warning():
    data = record(v := sweep(low=0.9567, high=4.0123))
    [text] = rf.validate(kalman(), **data).findings
    assert f"v leaves its range [1, 4] at {np.sum((v < 1) | (v > 4))} steps" in text
    wider = eval(re.search(r"rf\.Range\(.*?\)", text)[0])
    assert wider == rf.Range(0.956, 4.02, rate=0.5, measured=True)
    assert rf.validate(rf.KalmanFilter(rf.Family(lag, v=wider), RADIO), **data).findings == []


def test_steps_that_are_skipped_may_leave_the_range():
    data = record(np.append(np.linspace(0.8, 1, 20), sweep()))
    assert rf.validate(kalman(), **data, skip=20).findings == []


def test_a_passed_rate_is_a_finding_for_scheduled_gains_and_not_for_a_kalman_filter():
    known = Known()
    y, ages, u, _ = known.signals(40)
    parameters = {"v": np.where(np.arange(40) < 25, 10, 11.234)}
    z = known.loop(y, ages, u, parameters)
    found = rf.validate(known.filter, y, ages, u, z=z, parameters=parameters)
    [text] = found.findings
    assert "faster than its rate of 4 at 1 step, and fastest into step 25" in text
    assert text.endswith("rate=12.4.")
    assert found.rmse < 1e-12
    jumps = np.random.default_rng(0).uniform(1, 4, 600)
    assert rf.validate(kalman(), **record(jumps)).findings == []


def test_several_recordings_have_their_parameters_in_either_order():
    each = [record(sweep(300)), record(np.full(200, 4.5), seed=1)]
    lists = {name: [one[name] for one in each] for name in each[0]}
    by_recording = rf.validate(kalman(), **lists)
    by_name = rf.validate(kalman(), **lists | {"parameters": {"v": [sweep(300), 4.5]}})
    assert by_recording.rmse == by_name.rmse
    assert "at 200 steps, and is farthest out at step 0 of recording 1" in by_name.findings[0]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (None, "recording 0: v is measured"),
        ([{"v": 2}], "y is 2 recordings, but parameters lists 1"),
        ([{"v": 2}, {"v": [2, 3]}], "recording 1: .* one for each of 20 steps"),
        ({"v": np.ones(30)}, r"parameters\['v'\] must be a list"),
        ({"v": 2, "gain": 0.2}, "has 'gain', but it takes only v"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(rf.ModelError, match=message):
        rf.validate(kalman(), [np.zeros(30), np.zeros(20)], parameters=parameters)


@functools.cache
def scheduled():
    return rf.design_filter(FAMILY, RADIO, input_weight=INPUT)


def test_a_scheduled_design_claims_its_bound_along_the_path():
    design, v = scheduled(), np.repeat([1.0, 1.04], 300)
    data = record(v)
    found = rf.validate({"design": design, "gains": design.filter}, **data)
    squares = [design.gamma_at(v=value) ** 2 for value in (1.0, 1.04)]
    assert found.claimed["design"] == pytest.approx(np.sqrt(np.mean(squares)))
    assert found.claimed["design"] < 0.9 * found.claimed["gains"] == 0.9 * design.gamma
    assert found.rmse["design"] == found.rmse["gains"]
    assert found.findings == []


def test_the_search_for_a_scheduled_designs_plant_follows_the_path():
    data = record(sweep(1500), gain=0.24)
    found = rf.validate(scheduled(), **data)
    assert found.findings == []
    assert float(re.search(r"at gain = ([\d.]+\d)", found.notes[0])[1]) == pytest.approx(
        0.24, abs=0.02
    )
    findings = rf.validate(scheduled(), **data | {"y": data["y"] + 0.3}).findings
    assert any("Sensor 0 has an offset" in text for text in findings)


def test_a_noisy_parameter_passes_its_rate_once():
    data = record(v := sweep(low=1.5, high=3.5))
    noisy = v + np.random.default_rng(0).normal(0, 0.02, len(v))
    [text] = rf.validate(scheduled(), **data | {"parameters": {"v": noisy}}).findings
    assert text.startswith("v changes faster than its rate of 0.5")


def test_a_drift_is_no_finding_and_is_tested_when_it_was_recorded():
    design = rf.design_filter(rf.Family(lag, v=rf.Range(1, 4, rate=0.5)), RADIO, input_weight=INPUT)
    data = record(sweep(3000))
    blind = rf.validate(design, **data | {"parameters": None})
    assert blind.findings == []
    assert blind.claimed == design.gamma
    assert "No plant with a constant v" in blind.notes[0]
    known = rf.validate(design, **data)
    assert known.findings == known.notes == []
    findings = rf.validate(design, **data | {"parameters": {"v": 5 - sweep(3000)}}).findings
    assert any("innovations" in text for text in findings)
