"""Operating points, late inputs and angles, from the plant to a designed filter and its file."""

from contextlib import nullcontext

import numpy as np
import pytest
from support.assertions import assert_identical

import robustfilt as rf

pytestmark = pytest.mark.filterwarnings("error::robustfilt.ModelWarning")
RADIO = rf.Channel({0: 0.9}, noise_at="sensor")
LATE = rf.Channel({0: 0.5, 2: 0.3}, noise_at="sensor")
BURSTS = rf.Channel.markov([0, rf.LOST], [[0.98, 0.02], [0.1, 0.9]], noise_at="sensor")
SLOW = rf.Spectrum(1, 0.05)
POINT = {"x": [101325, 290], "u": 40, "y": [101300, 17], "z": 290}


def vessel(leak=0.5, **others):
    A, C = [[-leak, 0.3], [0, -0.2]], [[1, 0], [0.1, 1]]
    given = {"Bw": np.eye(2), "Bu": [1, 0.5], "C": C, "H": [0, 1], "sensor_noise": 0.3, "dt": 0.1}
    return rf.Plant.from_continuous(A, **(given | others))


def shaft(friction=0.02, **others):
    A = [[0, 1], [0, -friction]]
    return rf.Plant.from_continuous(A, Bw=[0, 0.05], C=[1, 0], sensor_noise=0.02, dt=0.1, **others)


def reloaded(value, folder):
    rf.save(value, folder / "saved.json")
    return rf.load(folder / "saved.json")


def test_y_and_z_follow_from_x_and_u_unless_they_are_given():
    plant = vessel(Du=[2, 0]).around(x=[10, 20], u=3)
    assert plant.operating_point.y.tolist() == pytest.approx([16, 21])
    assert plant.replace(H=[1, 1]).operating_point.z.tolist() == [30]
    assert vessel().around(x=20, z=5).replace(H=[1, 1]).operating_point.z.tolist() == [5]
    biased = plant.with_bias(1, 0.1).shaped(0, SLOW).operating_point
    assert (biased.x.tolist(), biased.y.tolist()) == ([10, 20, 0, 0], pytest.approx([16, 21]))
    assert vessel().operating_point is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vessel().around(x=[1, 2, 3]), "operating point's x has 3 entries"),
        (lambda: vessel().around(y=[1, np.nan]), "operating point's y"),
        (lambda: shaft().around(u=1), "no known input"),
        (lambda: shaft(angles=[1]), "angles names row 1, but y has 1 row"),
        (lambda: shaft(angles="yaw"), "a row in angles"),
        (lambda: shaft(input_delay=0.1), "no known input"),
        (lambda: vessel(input_delay=-1), "0 or more"),
        (lambda: vessel(input_delay=0.1, Du=[1, 0]), "may be late or not"),
        (lambda: vessel(Bu={3: [1, 0]}), "input_delay="),
        (lambda: vessel().replace(Bu={0: [1, 0], 2: np.eye(2)}), r"Bu\[2\] has 2 columns"),
        (lambda: rf.Polytope([vessel().around(u=1), vessel()]), "a filter has only one"),
        (lambda: rf.Polytope([shaft(angles=[0]), shaft()]), "angles"),
        (
            lambda: rf.design_filter(rf.Family(lambda y: shaft().around(y=y), y=(0, 1))),
            "operating point's y.*with_bias",
        ),
        (
            lambda: rf.design_filter(rf.Family(lambda d: vessel(input_delay=d), d=(0.05, 0.25))),
            "two neighbouring multiples of dt",
        ),
        (
            lambda: rf.h2_norm(shaft().around(y=2), None, rf.Filter(0, 0, [0, 0]).around(y=1)),
            "No norm covers the offset",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(make, message):
    with pytest.raises(rf.ModelError, match=message):
        make()


def test_a_delay_of_a_million_periods_is_refused():
    with pytest.raises(rf.TooLargeError, match="unit of dt"):
        vessel(input_delay=1e5)


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    ("uncertain", "channel", "options"),
    [
        (True, RADIO, {}),
        (False, LATE, {}),
        (True, LATE, {"timestamps": False}),
        (True, RADIO, {"order": 1}),
        (False, RADIO, {"method": "lifted", "measure": "hinf"}),
    ],
)
def test_around_a_point_a_filter_equals_the_plain_one_on_deviations(
    uncertain, channel, options, tmp_path
):
    def plants(make):
        return rf.Family(make, leak=(0.4, 0.6)) if uncertain else make(0.5)

    plain = rf.design_filter(plants(vessel), channel, input_weight=SLOW, **options)
    moved = plants(lambda leak: vessel(leak).around(**POINT))
    design = reloaded(rf.design_filter(moved, channel, input_weight=SLOW, **options), tmp_path)
    assert (design.gamma, design.check()) == (plain.gamma, True)
    assert "around x = [101325.0, 290.0], u = [40.0]" in str(design)
    x0 = None if options.get("order") else np.array([0.5, -0.5])
    run = rf.simulate(vessel(), channel, steps=200, seed=0, u=SLOW, x0=x0)
    raw = (run.y + POINT["y"], run.ages, run.u + POINT["u"])
    start = None if x0 is None else x0 + POINT["x"]
    for ours, theirs in (
        (design.filter, plain.filter),
        (design.nominal_filter, plain.nominal_filter),
    ):
        wanted = theirs.run(run.y, run.ages, run.u, x0=x0).z + POINT["z"]
        assert reloaded(ours, tmp_path).run(*raw, x0=start).z == pytest.approx(wanted, abs=1e-8)
        live = ours.start(start)
        assert [live.step(*step).z for step in zip(*raw, strict=True)] == pytest.approx(
            wanted, abs=1e-8
        )


def test_a_missing_input_is_that_of_the_point_and_a_hand_made_filter_may_have_one():
    gains = rf.Filter(0.5, 1, 1, Ku=2).around(u=7, y=10, z=100)
    assert gains.run([11, np.nan, 10]).z[:, 0].tolist() == [100, 101, 100.5]
    certified = rf.certify(rf.Plant(0.5, Bw=1, C=1, Dw=0).around(x=3), None, rf.Filter(0, 0, 0, 1))
    assert certified.filter.run([4.0]).z.tolist() == [[4]]


def test_a_plant_comes_back_from_its_file_with_all_three(tmp_path):
    plant = vessel(input_delay=0.25, angles=[1]).around(x=[1, 2], u=3)
    assert_identical(plant, reloaded(plant, tmp_path))
    assert reloaded(plant, tmp_path).replace(H=[1, 0]).operating_point.z.tolist() == [1]


@pytest.mark.parametrize("delay", [0.3, 0.035, 0.27])
def test_a_delay_equals_a_shifted_input_on_a_finer_grid(delay):
    u, fine = np.random.default_rng(0).standard_normal(30), 20
    late = np.concatenate([np.zeros(round(delay * 10 * fine)), np.repeat(u, fine)])[: 30 * fine]
    quiet = {"steps": 30 * fine, "w": np.zeros((30 * fine, 4))}
    wanted = rf.simulate(vessel(dt=0.1 / fine), u=late, **quiet).x[::fine]
    found = rf.simulate(vessel(input_delay=delay), steps=30, w=np.zeros((30, 4)), u=u).x
    assert found == pytest.approx(wanted, abs=1e-12)


def with_memory(plant):
    """The same plant with u[k−1], u[k−2] and u[k−3] as more states, for Bu at 2 and 3."""
    A = np.zeros((5, 5))
    A[:2], A[3:, 2:4] = np.hstack([plant.A[0], [[0], [0]], plant.Bu[2], plant.Bu[3]]), np.eye(2)
    wide = ((0, 0), (0, 3))
    return rf.Plant(
        A,
        Bw=np.pad(plant.Bw, wide[::-1]),
        Bu=np.eye(5)[2],
        C=np.pad(plant.C, wide),
        Dw=plant.Dw,
        H=np.pad(plant.H[0], wide),
        dt=plant.dt,
    )


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    ("measure", "weight", "method"),
    [("h2", SLOW, "auto"), ("hinf", 2, "auto"), ("h2", 2, "lifted"), ("hinf", SLOW, "krasovskii")],
)
def test_a_bound_with_a_late_input_holds_for_the_plant_that_remembers_it(measure, weight, method):
    members = [vessel(leak, input_delay=0.24) for leak in (0.3, 0.5, 0.7)]
    plants = rf.Family(lambda leak: vessel(leak, input_delay=0.24), leak=(0.3, 0.7))
    if method != "auto":
        members = [members[0].replace(A=one.A, Bw=one.Bw) for one in members[::2]]
        plants = rf.Polytope(members)
    design = rf.design_filter(plants, RADIO, measure=measure, input_weight=weight, method=method)
    norm = rf.h2_norm if measure == "h2" else rf.hinf_norm
    norms = [norm(with_memory(one), RADIO, design.filter, input_weight=weight) for one in members]
    assert design.filter.order == 5
    assert max(norms) <= design.gamma <= 1.05 * max(norms)


def test_an_observer_cancels_a_late_input():
    plant = vessel(input_delay=0.24)
    gains = rf.design_filter(plant, LATE).filter
    driven, idle = (rf.simulate(plant, LATE, steps=100, seed=0, u=u) for u in (SLOW, np.zeros(100)))
    errors = [gains.run(run.y, run.ages, run.u).z - run.z for run in (driven, idle)]
    assert np.abs(driven.z - idle.z).max() > 0.1
    assert errors[0] == pytest.approx(errors[1], abs=1e-10)


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    ("uncertain", "channel", "order"),
    [
        (False, BURSTS, None),
        (True, BURSTS, None),
        (False, LATE, None),
        (True, LATE, None),
        (True, LATE, 2),
    ],
)
def test_a_filter_follows_a_shaft_through_the_wrap_and_long_outages(
    uncertain, channel, order, tmp_path
):
    def design(**angles):
        plants = rf.Family(lambda b: shaft(b, **angles), b=(0.0199, 0.0201))
        return rf.design_filter(plants if uncertain else plants.nominal, channel, order=order)

    x0 = [3, 8]
    run = rf.simulate(shaft(), channel, steps=610, runs=3, seed=2, x0=x0)
    y, ages = run.y[0, 10:], run.ages[0, 10:]
    wrapped, x0 = np.angle(np.exp(1j * y)), run.x[0, 10]
    assert np.nanmax(np.abs(np.diff(y[~np.isnan(y)]))) > np.pi  # so np.unwrap would fail
    wanted = design().filter.run(y, ages, x0=x0).z
    gains = reloaded(design(angles=[0]).filter, tmp_path)
    assert gains.angles == (0,)
    assert gains.run(wrapped, ages, x0=x0).z == pytest.approx(wanted, abs=1e-8)
    # At order 2, a start at such a speed leaves an error of several times the bound.
    with pytest.warns(rf.ModelWarning, match="even if x0 is exact") if order else nullcontext():
        live = gains.start(x0)
    assert [live.step(*step).z for step in zip(wrapped, ages, strict=True)] == pytest.approx(
        wanted, abs=1e-8
    )


def test_a_filter_warns_of_the_readings_that_it_drops():
    gains = rf.design_filter(vessel(Bu=None), RADIO).filter
    y = rf.simulate(vessel(Bu=None), steps=50, seed=0).y.copy()
    y[np.arange(50) % 10 > 0, 0] = np.nan
    with pytest.warns(rf.ModelWarning, match=r"45 packets of rows \[0, 1\] lacked row 0.*every="):
        gains.run(y)
    with pytest.warns(rf.ModelWarning, match="1 packet of"):
        gains.start().step([np.nan, 1.0])
    assert np.isfinite(gains.run(np.where(np.isnan(y[:, :1]), np.nan, y)).z).all()


def test_a_moved_filter_keeps_the_signals_that_are_left_out_and_needs_y_and_z_with_x():
    plant = vessel().around(**POINT)
    gains = rf.design_filter(plant, RADIO).filter
    assert gains.around(u=30).operating_point.differences(gains.operating_point) == ["u"]
    with pytest.raises(rf.ModelError, match="needs y and z with x"):
        gains.around(x=[1e5, 280])
    colder = vessel().around(x=[1e5, 280], u=30)
    run = rf.simulate(colder, RADIO, steps=2000, seed=0)
    z = gains.around(**vars(colder.operating_point)).run(run.y, run.ages, np.full(2000, 30)).z
    assert np.sqrt(np.mean((z - run.z) ** 2)) < 1.2 * gains.guarantee.bound


@pytest.mark.parametrize("method", ["lifted", "krasovskii"])
def test_stability_is_designed_and_certified_with_a_late_known_input(method):
    plant = rf.Plant(0.9, Bw=[1, 0], Bu={1: 1}, C=1, Dw=[0, 1])
    channel, plants = rf.Channel({0: 0.9}), rf.Polytope([plant, plant.replace(A=0.8)])
    assert rf.design_stable(plant, channel, method=method).check()
    gains = rf.Filter(0.5, 0.4, 1, Ku=1)
    certified = rf.certify(plants, channel, gains, measure="decay", method=method)
    assert rf.decay_rate(plant, channel, gains) <= certified.bound < 1
