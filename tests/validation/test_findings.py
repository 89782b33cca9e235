"""Each fault is planted and found, and then its remedy is followed."""

import functools
import importlib.util
import re
import sys
import warnings

import numpy as np
import pytest
from support.systems import ROOT

import robustfilt as rf

RADIO, INPUT = rf.Channel.packets(loss=0.1), rf.Spectrum(1, 0.02)
slow = pytest.mark.slow


def lag(a=0.9, noise=0.3, gain=0.2):
    return rf.Plant(a, Bw=[[0.2, 0]], C=1, Dw=[[0, noise]], Bu=gain)


FAMILY = rf.Family(lag, a=(0.85, 0.95))


@functools.cache
def robust(channel=RADIO, weight=INPUT):
    return rf.design_filter(FAMILY, channel, input_weight=weight)


def record(plant=None, channel=RADIO, u=INPUT, steps=600, seed=0, **options):
    run = rf.simulate(plant or lag(), channel, steps=steps, seed=seed, u=u, **options)
    return {"y": run.y, "ages": run.ages, "u": run.u}


def finding(filters, data, words, **options):
    """The one finding that has these words."""
    [found] = [text for text in rf.validate(filters, **data, **options).findings if words in text]
    return found


def is_sound(filters, data, **options):
    return rf.validate(filters, **data, **options).findings == []


def call_in(text):
    """The object that a remedy spells out."""
    return eval(re.search(r"rf\.(Spectrum|Channel\.packets)\(.*?\)", text)[0])


def benchmark(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "benchmarks" / f"{name}.py")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_a_corner_of_the_family_fails_the_nominal_filter_and_not_the_design():
    data = record(lag(0.95), u=rf.Spectrum(1, 0.01))
    assert finding(rf.KalmanFilter(lag(), RADIO), data, "correlated with input 0")
    found = rf.validate(robust(), **data)
    assert found.findings == []
    assert float(re.search(r"a = ([\d.]+\d)", found.notes[0])[1]) == pytest.approx(0.95, abs=0.01)


@slow
def test_a_plant_outside_the_family_names_the_range_to_widen():
    data = record(lag(0.7), steps=2000)
    assert "range of a: widen" in finding(robust(), data, "with input 0")
    assert is_sound(
        rf.design_filter(rf.Family(lag, a=(0.6, 0.95)), RADIO, input_weight=INPUT), data
    )


def test_an_offset_is_traced_to_its_sensor():
    plant = rf.Plant(0.5, Bw=[[0.3, 0, 0]], C=[[1], [1]], Dw=[[0, 0.3, 0], [0, 0, 0.3]])
    data = record(plant, u=None, steps=300)
    data["y"] = data["y"] + [0, 0.4]
    assert "Sensor 1 has an offset" in finding(rf.KalmanFilter(plant, RADIO), data, "the mean")
    assert is_sound(rf.KalmanFilter(plant.with_bias(1, 1e-4), RADIO, P0=np.eye(2)), data)


@pytest.mark.parametrize(("noise", "words"), [(0.9, "too small"), (0.05, "too large")])
def test_a_wrong_noise_gives_the_ratio_of_the_innovations(noise, words):
    data, kalman = record(lag(noise=noise)), rf.KalmanFilter(lag(), RADIO)
    run = kalman.run(**data)
    ratio = np.sqrt(np.nanmean(run.innovation[:, 0] ** 2 / run.innovation_covariance[:, 0, 0]))
    said = float(re.search(r"are ([\d.]+) times", finding(kalman, data, words))[1])
    assert said == pytest.approx(ratio, rel=0.02)
    assert is_sound(rf.KalmanFilter(lag(noise=noise), RADIO), data)


def test_a_slow_force_gives_its_time_scale():
    truth = lag(0.5).with_error(rf.Spectrum(0.3, 0.005), state=0)  # 32 steps
    data = record(truth)
    text = finding(rf.KalmanFilter(lag(0.5), RADIO), data, "correlated in time")
    assert 10 <= int(re.search(r"about (\d+) steps", text)[1]) <= 100
    bandwidth = float(re.search(r"rms, ([\d.]+)", text)[1])
    mended = lag(0.5).with_error(rf.Spectrum(0.3, bandwidth), state=0)
    assert is_sound(rf.KalmanFilter(mended, RADIO), data)


@slow(but_first=True)
@pytest.mark.parametrize(
    ("weight", "u", "words"),
    [
        (INPUT, rf.Spectrum(1, 0.1), "is faster than"),
        (INPUT, rf.Spectrum(2, 0.02), "is larger than"),
        (INPUT, rf.Spectrum(2, 0.1), "larger and faster"),
        (INPUT, np.sqrt(2) * np.sin(0.5 * np.arange(600)), "is faster than"),
        (1, INPUT, "slower than the white"),
        (1, rf.Spectrum(2, 0.5), "larger than the white"),
        (0, INPUT, "is zero in the design"),
    ],
)
def test_an_input_past_its_spectrum_gets_one_that_covers_it(weight, u, words):
    data = record(u=u)
    assert is_sound(robust(weight=call_in(finding(robust(weight=weight), data, words))), data)


@pytest.mark.parametrize(
    ("stated", "true", "words"),
    [
        ({}, {"loss": 0.25}, "of its packets"),
        ({}, {"burst": 5}, "in bursts of"),
        ({"delays": {0: 0.9, 1: 0.1}}, {"delays": {0: 0.5, 1: 0.5}}, "delays"),
        ({"every": 3, "phase": 1}, {"loss": 0.3}, "of its packets"),
    ],
)
def test_a_worse_link_gets_a_channel_that_fits_it(stated, true, words):
    channel = rf.Channel.packets(**{"loss": 0.1} | stated)
    data = record(channel=rf.Channel.packets(**{"loss": 0.1} | stated | true), steps=400)
    text = finding(rf.KalmanFilter(lag(), channel), data, words)
    assert is_sound(rf.KalmanFilter(lag(), call_in(text)), data)


@slow
def test_a_family_of_channels_allows_its_worst_member():
    links = rf.Family(lambda p: rf.Channel.packets(p), p=(0.05, 0.3))
    design = rf.design_filter(lag(), links, input_weight=rf.Spectrum(1.2, 0.02))
    assert is_sound(design, record(channel=rf.Channel.packets(0.3), steps=3000))
    assert "channel: 30%" in finding(design, record(channel=rf.Channel.packets(0.5)), "The link")


@slow
@pytest.mark.parametrize(
    "channel",
    [
        rf.Channel.packets(0.02, burst=8),
        rf.Channel.packets(0.2, burst=2, every=4, phase=1, delays={0: 0.5, 1: 0.5}),
        rf.Channel.markov(
            [0, -1, -1], [[0.97, 0.02, 0.01], [0.9, 0.1, 0], [0.1, 0, 0.9]], noise_at="sensor"
        ),
    ],
)
def test_a_link_with_memory_is_seldom_blamed_for_its_own_losses(channel):
    kalman = rf.KalmanFilter(lag(), channel)
    each = [record(channel=channel, seed=seed) for seed in range(100)]
    assert sum(not is_sound(kalman, data) for data in each) <= 3


@pytest.mark.parametrize("kind", ["design", "gains", "kalman", "gate", "extended"])
@pytest.mark.filterwarnings("ignore:without z", "ignore:.*gate")
def test_a_wrong_start_is_the_only_finding_and_either_remedy_ends_it(kind):
    nonlinear = functools.partial(rf.NonlinearPlant, Bw=0.2, sensor_noise=0.3, inputs=1, dt=1)
    filters = {
        "design": robust,
        "gains": lambda: robust().filter,
        "kalman": lambda: rf.KalmanFilter(lag(), RADIO, P0=0.01),
        "gate": lambda: rf.KalmanFilter(lag(), RADIO, P0=0.01, gate=0.9999),
        "extended": lambda: rf.ExtendedKalmanFilter(
            nonlinear(lambda x, u: 0.9 * x + 0.2 * u, lambda x, u: x, continuous=False),
            RADIO,
            P0=0.01,
        ),
    }[kind]()
    data = record(steps=100, x0=8)
    [text] = rf.validate(filters, **data).findings
    assert text.startswith("The start has not settled")
    assert is_sound(filters, data, skip=int(re.search(r"skip=(\d+)", text)[1]))
    assert is_sound(filters, data, x0=[8])


@pytest.mark.filterwarnings("ignore::robustfilt.ModelWarning")
def test_a_gate_that_rejects_most_readings_and_a_forgotten_input_are_named():
    data = record(lag(noise=3), steps=100)
    assert finding(rf.KalmanFilter(lag(), RADIO, gate=0.99), data, "The gate rejects")
    assert finding(rf.KalmanFilter(lag(), RADIO), record(steps=300) | {"u": None}, "Pass u")


def test_raw_signals_and_wrapping_angles_raise_no_alarm():
    plant = lag().replace(angles=[0]).around(x=3, u=5)
    assert is_sound(rf.design_filter(plant, RADIO), record(plant, steps=200))


@slow(but_first=True)
@pytest.mark.parametrize("kind", ["kalman", "blind", "polytope", "polytope with no ages"])
def test_sensors_that_share_one_noise_raise_no_alarm(kind):
    example = rf.examples.he2007()
    filters = {"kalman": rf.KalmanFilter, "blind": rf.BlindKalmanFilter}.get(kind)
    filters = (filters or rf.design_h2)(
        example.nominal if filters else example.plant, example.channel
    )
    data = record(example.nominal, example.channel, u=None, steps=150 if kind == "kalman" else 1000)
    if kind in ("blind", "polytope with no ages"):
        data["ages"] = None
    assert is_sound(filters, data)
    assert finding(filters, data | {"y": 2 * data["y"]}, "times the size")


@slow
@pytest.mark.parametrize("kind", [rf.ReorganizedKalmanFilter, rf.QuadraticFilter])
def test_the_other_estimators_are_tested_too(kind):
    channel = rf.Channel.packets(0.1, delays={0: 0.5, 1: 0.5})
    plant = lag().replace(Bu=None)
    if kind is rf.QuadraticFilter:
        channel = rf.Channel({0: 0.9})
    data = record(plant, channel, u=None)
    assert is_sound(kind(plant, channel), data)
    assert finding(kind(plant, channel), data | {"y": 2 * data["y"]}, "times the size")


@slow
def test_a_plant_with_no_kalman_filter_says_that_its_innovations_were_not_tested():
    example = rf.examples.wei2009()
    data = record(example.nominal, example.channel, u=None, steps=100)
    found = rf.validate(rf.design_stable(example.plant, example.channel), **data)
    assert "The innovations were not tested: a plant with sectors" in found.notes[-1]


@slow
@pytest.mark.parametrize(
    "name", ["servo", "sideslip", "quarter car", "sideslip, bursts and delays"]
)
def test_plants_in_the_family_seldom_get_a_finding_and_faults_nearly_always_do(name):
    trials = benchmark("validate_findings")
    case = trials.CASES[name]
    seeds = range(1000, 1020)  # not those of the benchmark's own figures
    assert sum(with_truth for with_truth, _ in trials.found(case, seeds, None)) <= 1
    for fault in trials.FAULTS:
        assert all(without for _, without in trials.found(case, seeds[:3], fault)), fault


def test_only_the_errors_finding_needs_the_truth():
    run = rf.simulate(lag(noise=1), rf.Channel.packets(0.3), steps=200, seed=0, u=INPUT)
    kalman = rf.KalmanFilter(lag(), RADIO)
    first, *rest = rf.validate(kalman, run.y, u=run.u, z=run.z).findings
    assert first.startswith("The RMS error")
    assert rest == rf.validate(kalman, run.y, u=run.u).findings != []


@slow
def test_a_real_car_is_no_linear_plant_at_30_metres_a_second():
    machines = benchmark("machines")
    if not (recordings := machines.read("fit", "car")):
        pytest.skip("the car's recording is absent")
    m, inertia, a, b, v = machines.MASS, machines.INERTIA, machines.FRONT, machines.REAR, 30

    def car(Cf, Cr, side, yaw, gyro, accelerometer):
        S, N = Cf + Cr, b * Cr - a * Cf
        return rf.Plant.from_continuous(
            [
                [-S / (m * v), N / (m * v**2) - 1],
                [N / inertia, -(a**2 * Cf + b**2 * Cr) / (inertia * v)],
            ],
            Bw=np.diag([side, yaw]),
            Bu=[Cf / (m * v), a * Cf / inertia],
            C=[[0, 1], [-S / m, N / (m * v)]],
            Du=[0, Cf / m],
            sensor_noise=[gyro, accelerometer],
            H=[1, 0],
            dt=0.01,
        )

    noises = {"side": (1e-4, 1), "yaw": (1e-3, 10), "gyro": (1e-4, 0.1), "accelerometer": (0.01, 5)}
    cars, radio = rf.Family(car, Cf=(2e4, 2e5), Cr=(4e4, 3e5), **noises), rf.Channel.packets(0.2)
    y, u, z = (signal[:10_000] for signal in recordings[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rf.ModelWarning)
        plant = rf.fit(cars, None, y, u=u[:, 0], P0=0.01 * np.eye(2)).plant
    for filters in rf.design_filter(plant, radio), rf.KalmanFilter(plant, radio):
        found = rf.validate(filters, y, u=u[:, 0], z=z, through=radio, skip=200)
        assert found.rmse > 1.6 * found.claimed
        assert found.findings[0].startswith("The RMS error")
        assert finding(filters, {"y": y, "u": u[:, 0]}, "in time", through=radio, skip=200)


@pytest.mark.parametrize("steps", [[0], [1, 2, 50], list(range(10, 200, 15))])
def test_outliers_that_a_gate_rejects_are_no_finding(steps):
    data = record(channel=None, steps=200)
    data["y"][steps] += 30
    assert is_sound(rf.KalmanFilter(lag(), gate=0.999), data)
    assert not is_sound(rf.KalmanFilter(lag()), data)


@pytest.mark.parametrize("kind", ["design", "kalman"])
def test_a_wrong_start_that_outlasts_the_recording_is_found(kind):
    plant = rf.Plant(0.9999, Bw=[[1e-3, 0]], C=1, Dw=[[0, 1]])
    filters = rf.KalmanFilter(plant, P0=1e-3) if kind == "kalman" else rf.design_filter(plant, None)
    data = record(plant, None, u=None, steps=100, x0=2)
    assert "record for longer" in finding(filters, data, "The start has not settled")
    assert is_sound(filters, data, x0=[2])
