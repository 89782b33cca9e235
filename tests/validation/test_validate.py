"""The figures of `validate`, its arguments, and how it shows them."""

import functools
import pickle
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.signal import lfilter

import robustfilt as rf
from robustfilt.validation.findings._error import accuracy

PLANT = rf.Plant(0.8, Bw=[[0.5, 0]], C=1, Dw=[[0, 0.3]], Bu=0.2, dt=0.1)
RADIO = rf.Channel.packets(loss=0.2)
KALMAN = rf.KalmanFilter(PLANT, RADIO)


@functools.cache
def design(measure="h2"):
    return rf.design_filter(PLANT, RADIO, measure=measure)


def record(steps=200, channel=None, seed=0, **options):
    return rf.simulate(PLANT, channel, steps=steps, seed=seed, u=rf.Spectrum(1, 0.5), **options)


def rms(errors):
    return np.sqrt(np.nanmean(np.concatenate(errors) ** 2))


def test_the_figures_are_those_of_a_run_by_hand():
    run = record()
    y, ages = RADIO.apply(run.y, seed=3)
    filters = {"design": design(), "gains": design().filter, "kalman": KALMAN}
    found = rf.validate(filters, run.y, u=run.u, z=run.z, through=RADIO, seed=3, skip=7)
    fixed, kalman = design().filter.run(y, ages, run.u), KALMAN.run(y, ages, run.u)
    for name, estimate in {"design": fixed, "gains": fixed, "kalman": kalman}.items():
        assert found.rmse[name] == pytest.approx(rms([(run.z - estimate.z)[7:]]))
    assert found.claimed["design"] == found.claimed["gains"] == design().gamma
    assert found.claimed["kalman"] == pytest.approx(np.sqrt(kalman.z_variance[7:].mean()))
    assert found.findings == []


def test_recordings_are_pooled_over_the_steps_with_a_truth_and_each_has_its_own_start():
    starts, kalman = [[4.0], [-3.0]], KALMAN.with_prior(P0=0.01)
    runs = [record(n, RADIO, seed=n, x0=x0) for n, x0 in zip((60, 90), starts, strict=True)]
    z = [np.where(np.arange(len(run.z))[:, None] % 3, np.nan, run.z) for run in runs]
    found = rf.validate(kalman, [r.y for r in runs], u=[r.u for r in runs], z=z, x0=starts)
    each = [kalman.with_prior(x0, 0.01).run(r.y, u=r.u) for r, x0 in zip(runs, starts, strict=True)]
    assert found.rmse == pytest.approx(rms([a - b.z for a, b in zip(z, each, strict=True)]))
    assert found.claimed == pytest.approx(rms([np.sqrt(one.z_variance[::3]) for one in each]))
    assert found.findings == []


def test_a_batch_is_the_list_of_its_runs():
    run = record(40, RADIO, runs=3)
    batch = rf.validate(design(), run.y, run.ages, run.u, z=run.z)
    listed = rf.validate(design(), list(run.y), list(run.ages), list(run.u), z=list(run.z))
    assert (batch.rmse, batch.standard_error) == (listed.rmse, listed.standard_error)


def test_each_recording_meets_other_losses_and_the_callers_arrays_stay():
    run = record(60)
    y = run.y.copy()
    one = rf.validate(KALMAN, y, u=run.u, z=run.z, through=RADIO)
    two = rf.validate(KALMAN, [y, y], u=run.u, z=run.z, through=RADIO)
    assert one.rmse != pytest.approx(two.rmse)
    np.testing.assert_array_equal(y, run.y)


def test_through_takes_a_channel_for_each_sensor():
    plant = rf.Plant(0.8, Bw=[[0.5, 0, 0]], C=[[1], [1]], Dw=[[0, 0.3, 0], [0, 0, 0.2]])
    links = [rf.Channel.packets(0.3, rows=[0]), rf.Channel.packets(delays={1: 1}, rows=[1])]
    run, kalman = rf.simulate(plant, steps=60, seed=0), rf.KalmanFilter(plant, links)
    y, first = links[0].apply(run.y, seed=0)
    y, second = links[1].apply(y, seed=0)
    by_hand = rms([kalman.run(y, np.column_stack([first, second])).z - run.z])
    assert rf.validate(kalman, run.y, z=run.z, through=links[::-1]).rmse == pytest.approx(by_hand)
    with pytest.raises(rf.ModelError, match="as one packet"):
        rf.validate(rf.KalmanFilter(plant), run.y, through=links)


def test_irregular_times_reach_an_estimator_and_are_a_finding_for_fixed_gains():
    plant = rf.Plant.from_continuous(-1, Bw=1, C=1, sensor_noise=0.3, dt=0.1)
    run, kalman = rf.simulate(plant, steps=150, seed=0), rf.KalmanFilter(plant)
    kept = np.flatnonzero(np.random.default_rng(0).random(150) < 0.5)
    y, z, times = run.y[kept], run.z[kept], 0.1 * kept
    found = rf.validate({"kalman": kalman, "fixed": kalman.steady_state()}, y, z=z, times=times)
    assert found.rmse["kalman"] == pytest.approx(rms([kalman.run(y, times=times).z - z]))
    assert [text[:20] for text in found.findings] == ["fixed: The steps are"]


def test_the_standard_error_is_the_spread_between_recordings_with_slow_errors():
    errors = lfilter([1], [1, -0.95], np.random.default_rng(0).standard_normal((200, 3000)))
    each = np.array([accuracy([one[:, None]], None, None)[:2] for one in errors])
    assert each[:, 1].mean() == pytest.approx(each[:, 0].std(), rel=0.15)
    assert each[:, 1].mean() > 3 * each[:, 0].mean() / np.sqrt(2 * 3000)  # that of white errors


@pytest.mark.parametrize(("ratio", "is_reported"), [(1.5, False), (1.61, True)])
def test_an_error_past_1_6_times_its_claim_is_reported_from_even_two_true_values(
    ratio, is_reported
):
    run, z = record(50), np.full((50, 1), np.nan)
    z[[20, 40]] = design().filter.run(run.y, u=run.u).z[[20, 40]]
    z[20] += ratio * np.sqrt(2) * design().gamma
    found = rf.validate(design(), run.y, u=run.u, z=z)
    assert found.rmse == pytest.approx(ratio * found.claimed)
    assert [text[:13] for text in found.findings] == ["The RMS error"][:is_reported]


def test_what_is_not_claimed_or_not_tested_is_said():
    run = record(80, RADIO)
    found = rf.validate(design("hinf"), run.y, u=run.u, z=run.z)
    assert found.claimed is None
    assert found.rmse > 0
    assert "no claim about an RMS error" in found.notes[0]
    assert rf.validate(KALMAN, run.y, u=run.u).rmse is None
    assert "too few readings" in rf.validate(KALMAN, run.y[:1], u=run.u[:1], z=run.z[:1]).notes[0]
    with pytest.warns(rf.ModelWarning, match="Pass its design") as caught:
        rf.validate(rf.Filter(0.5, 0.5, 1), run.y)
    assert caught[0].filename == __file__


Y = np.zeros((30, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"filters": PLANT}, "filters is a Plant"),
        ({"filters": [KALMAN]}, "dict of those"),
        ({"filters": {}}, "filters is empty"),
        ({"filters": {"a": KALMAN, "b": rf.Filter(0, [[1, 1]], 1)}}, "cannot serve both"),
        ({"filters": rf.Filter(1e30, 1, 1), "y": Y + 1}, "unstable"),
        ({"y": Y[:0]}, "nothing to filter"),
        ({"z": Y[:9]}, "z has shape"),
        ({"z": Y * np.nan}, "z has no value"),
        ({"skip": 30}, "skip is 30"),
        ({"skip": -1}, "skip"),
        ({"through": 0.2}, "through must be an rf.Channel"),
        ({"through": [RADIO, RADIO]}, "same row"),
        ({"through": RADIO, "ages": Y}, "both given"),
        ({"ages": Y[:9]}, "ages has shape"),
        ({"filters": {"a": KALMAN}, "ages": Y + 5}, r"filters\['a'\]: ages has 5"),
        ({"y": [Y, Y[:9]], "z": [Y, Y]}, "recording 1: z has shape"),
        ({"y": [Y, Y[:9]], "u": Y}, "u must be a list"),
        ({"y": [Y, Y[:9]], "x0": [[0, 0]] * 3}, "x0 lists 3 starts"),
        ({"x0": [1, 2]}, "x0 has size 2"),
        ({"filters": rf.Filter(0, 1, 1), "times": [0, 1]}, "times has 2 entries"),
        ({"through": RADIO, "seed": "a"}, "seed must be"),
    ],
)
def test_bad_input_names_its_argument(arguments, message):
    with pytest.raises(rf.ModelError, match=message):
        rf.validate(**{"filters": KALMAN, "y": Y} | arguments)


@functools.cache
def validation():
    run, filters = record(100, RADIO), {"<b>$1 & $2": design(), "kalman": KALMAN}
    return rf.validate(filters, run.y, u=run.u, z=run.z + 2, skip=10)


def test_printing_has_the_figures_and_the_findings():
    found = pickle.loads(pickle.dumps(validation()))
    text = " ".join(str(found).split())
    assert f"kalman {found.rmse['kalman']:#.4g}" in text
    assert len(found.findings) == 2
    assert all(one in text for one in found.findings)
    assert "<b>" not in found._repr_html_()


def test_the_plot_has_the_real_error_and_the_claim():
    found, ax = validation(), Figure().subplots()
    assert found.plot(ax) is ax
    real, claimed = (line.get_ydata() for line in ax.lines[:2])
    name = next(iter(found.rmse))
    assert rms([real[2:]]) == pytest.approx(found.rmse[name])  # after the one skipped window
    np.testing.assert_array_equal(claimed, found.claimed[name])
    with pytest.raises(rf.ModelError, match="entry is 1"):
        found.plot(ax, kind="innovations", entry=1)


def test_without_a_truth_the_plot_has_the_innovations():
    run = record(60)
    found = rf.validate(design("hinf"), run.y, u=run.u)
    assert "innovation" in found.plot(Figure().subplots()).get_ylabel()
    with pytest.raises(rf.ModelError, match="without z"):
        found.plot(Figure().subplots(), kind="error")


def test_the_page_stands_alone_and_keeps_a_users_text_as_text():
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(validation().to_html("<script>"))
    names = [tag for tag, _ in tags]
    assert names.count("svg") == 3
    assert not {"script", "b", "img"} & {*names}
    links = [v for _, own in tags for k, v in own.items() if k.endswith(("href", "src"))]
    assert all(link.startswith(("#", "data:")) for link in links)
    assert {"<script>", *validation().findings} <= {*texts}


def test_a_design_points_to_validate():
    assert "rf.validate" in str(design())
    assert "rf.validate" in design()._repr_html_()
    assert not any("validate" in line for line in design().assumptions)


@pytest.mark.slow
def test_a_designs_page_points_to_validate():
    assert design().to_html().count("rf.validate") == 1
