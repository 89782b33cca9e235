"""Bounds for parameters that move, against covariances that separate code propagates."""

from functools import cache

import numpy as np
import pytest
from support.drives import Drive, admissible_paths, share_of_bound

import robustfilt as rf

RADIO, SLOW_INPUT = rf.Channel.packets(loss=0.2), rf.Spectrum(1.0, 0.3)
TOLD = rf.Range(0.5, 2, rate=0.5, measured=True)


def spring(k, c=1.0, gain=1.0, **more):
    A = [[1, 0.1], [-0.1 * k, 1 - 0.1 * c - 0.01 * k]]
    parts = {"Bw": [[0, 0], [0.1, 0]], "C": [[gain, 0]], "Dw": [[0, 0.1]], "H": [[0, 1]]}
    return rf.Plant(A, **parts, dt=0.1, **more)


def driven(k, c):
    return spring(k, c, gain=k, Bu=[[0], [0.1]], Du=[[0.2 * k]])


def cart(drag, push=1.0):
    """Its position is an integrator."""
    A, Bw = [[1, 0.1], [0, 1 - 0.1 * drag]], [[0, 0], [0.1 * push, 0]]
    return rf.Plant(A, Bw=Bw, C=[[1, 0]], Dw=[[0, 0.1]], H=np.eye(2), dt=0.1)


def lag(a, q=1.0):
    return rf.Plant([[a]], Bw=[[q, 0]], C=[[1]], Dw=[[0, 0.5]])


def turning(angle):
    """Stable at each angle, and unstable if the angle jumps about."""
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return rf.Plant(
        turn @ [[0.3, 2], [0, 0.3]] @ turn.T, Bw=np.eye(2, 3), C=[[1, 0]], Dw=[[0, 0, 1]]
    )


CASES = {
    "losses": (rf.Family(spring, k=TOLD, c=(0.8, 1.2)), RADIO, {}),
    "drift": (rf.Family(spring, k=rf.Range(0.5, 2, rate=0.3)), RADIO, {}),
    "bursts": (rf.Family(spring, k=TOLD), rf.Channel.packets(loss=0.2, burst=3), {}),
    "blind": (rf.Family(spring, k=TOLD), rf.Channel({0: 0.8}), {"timestamps": False}),
    "late packets with Du": (
        rf.Family(driven, k=TOLD, c=(0.9, 1.1)),
        rf.Channel.packets(loss=0.1, delays={0: 0.7, 1: 0.3}),
        {"input_weight": SLOW_INPUT},
    ),
    "Du of size 0": (
        rf.Family(driven, k=TOLD, c=(0.9, 1.1)),
        rf.Channel({1: 0.9}),
        {"input_weight": 0},
    ),
    "a sensor that moves in flight": (
        rf.Family(lambda gain: spring(1, gain=gain), gain=rf.Range(1, 2, rate=3, measured=True)),
        rf.Channel({0: 0.5, 1: 0.4}),
        {},
    ),
    "an integrator": (rf.Family(cart, drag=TOLD, push=(0.5, 1)), RADIO, {}),
    "an integrator that drifts": (rf.Family(cart, drag=rf.Range(0.5, 2, rate=0.2)), RADIO, {}),
    "two measured": (
        rf.Family(spring, k=TOLD, c=rf.Range(0.5, 1, rate=0.1, measured=True)),
        RADIO,
        {},
    ),
    "one measured and one drifting": (
        rf.Family(spring, k=TOLD, c=rf.Range(0.8, 1.2, rate=0.1)),
        RADIO,
        {},
    ),
    "any rate": (rf.Family(lag, a=rf.Range(-0.5, 0.9, rate=np.inf, measured=True)), RADIO, {}),
    "a measured noise": (
        rf.Family(lag, a=(0.6, 0.8), q=rf.Range(0.1, 1, rate=0.1, measured=True)),
        RADIO,
        {},
    ),
}


@cache
def designed(case, measure="h2"):
    family, channel, options = CASES[case]
    return rf.design_filter(family, channel, measure=measure, **options)


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize("measure", ["h2", "hinf"])
@pytest.mark.parametrize("case", CASES)
def test_no_admissible_drive_passes_the_bound(case, measure):
    design, (family, _, options) = designed(case, measure), CASES[case]
    paths = admissible_paths(family, np.random.default_rng(0), half=100)
    shares = [share_of_bound(design, path, options.get("input_weight")) for path in paths]
    assert design.method == "scheduled"
    assert 0.4 < max(shares) <= 1
    assert design.worst.value <= design.gamma < 1.35 * design.worst.value
    assert design.check()


def test_the_oracle_agrees_with_simulation():
    family, channel, _ = CASES["late packets with Du"]
    lost = rf.Filter([[0.9]], [[0]], [[1]], Ku=[[0.1]], dt=0.1)
    read = rf.Filter([[0.5]], [[0.4]], [[1]], [[0.3]], Ku=[[0.1]], dt=0.1)
    gains = rf.SwitchedFilter({0: read, 1: read, rf.LOST: lost})
    path = {"k": 1.25 + 0.7 * np.sin(np.arange(200) / 15), "c": 1.1}
    run = rf.simulate(family, channel, steps=200, runs=400, seed=0, u=SLOW_INPUT, parameters=path)
    errors = (run.z - gains.run(run.y, run.ages, run.u).z)[:, 50:]
    expected = Drive(family, channel, gains, path, SLOW_INPUT).mean_squares()[50:]
    assert np.mean(errors**2) == pytest.approx(expected.mean(), rel=0.05)


def test_the_oracles_singular_value_nears_the_norm_of_a_constant_plant():
    gains, family = rf.Filter([[0.3]], [[0.4]], [[1]]), rf.Family(lag, a=(0.5, 0.8))
    drive, norm = (
        Drive(family, None, gains, {"a": np.full(200, 0.7)}),
        rf.hinf_norm(lag(0.7), None, gains),
    )
    assert drive.largest_singular_value() == pytest.approx(norm, rel=2e-3)
    assert drive.gain_is_below(1.001 * norm)
    assert not drive.gain_is_below(0.99 * norm)


def test_an_observer_follows_an_unstable_plant_and_cancels_its_input():
    def plant(a):
        return lag(a).replace(Bu=[[a]], Du=[[1 / a]])

    family = rf.Family(plant, a=rf.Range(0.8, 1.1, rate=0.02, measured=True))
    design = rf.design_filter(family, RADIO)
    path = {"a": 0.95 + 0.15 * np.sin(np.arange(300) / 8)}
    errors = []
    for size in (0, 1e3):
        u = np.full((300, 1), size)
        run = rf.simulate(family, RADIO, steps=300, runs=100, seed=0, u=u, parameters=path)
        errors.append(run.z - design.filter.run(run.y, run.ages, run.u, parameters=path).z)
    assert errors[1] == pytest.approx(errors[0], abs=1e-3)
    allowed = np.sqrt(np.mean(design.gamma_at(**path) ** 2))
    assert np.sqrt(np.mean(errors[0] ** 2)) == pytest.approx(0.99 * allowed, rel=0.03)
    assert "The known input cancels exactly." in design.assumptions


def test_with_no_rate_each_value_has_the_bound_of_its_own_design():
    family = rf.Family(spring, k=rf.Range(0.5, 2, measured=True), c=(0.8, 1.2))
    design = rf.design_filter(family, RADIO)
    for k in (0.5, 1.1, 2):
        own = rf.design_filter(rf.Family(spring, k=(k, k), c=(0.8, 1.2)), RADIO)
        assert design.gamma_at(k=k) == pytest.approx(own.gamma, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "most"), [(4, 1.25), (0, 1.02)])
def test_the_sideslip_at_any_speed_is_near_the_design_for_each_speed(rate, most):
    car, speeds = rf.examples.sideslip_at_any_speed(), [8, 12, 20, 28, 35]
    stiffnesses = {name: car.plant.ranges[name] for name in ("Cf", "Cr")}

    def design(v):
        family = rf.Family(car.plant_at, v=v, **stiffnesses)
        return rf.design_filter(family, car.channel, input_weight=car.input_weight)

    scheduled = design(rf.Range(8, 35, rate=rate, measured=True))
    ratios = scheduled.gamma_at(v=speeds) / [design((v, v)).gamma for v in speeds]
    assert ratios.max() <= most
    if rate:
        up = np.linspace(8, 35, 676)
        path = {"v": np.append(up, up[::-1]), "Cf": 6e4, "Cr": 7e4}
        assert 0.8 < share_of_bound(scheduled, path, car.input_weight, repeats=4) <= 1


def test_a_channel_may_be_uncertain_too():
    links = rf.Family(lambda loss: rf.Channel.packets(loss=loss), loss=(0.1, 0.4))
    family = rf.Family(lag, a=rf.Range(0.3, 0.9, rate=0.05, measured=True))
    design = rf.design_filter(family, links)
    path = {"a": np.full(100, 0.9)}
    worst = Drive(family, links.at(loss=0.4), design.filter, path).mean_squares()[-1]
    assert np.sqrt(worst) == pytest.approx(0.99 * design.gamma_at(a=0.9), rel=0.01)


def speed_by_speed(turn):
    """Each filter is the best for its own k, in coordinates that turn with k."""
    filters = {}
    for k in (0.5, 0.8, 1.2, 1.6, 2):
        f, angle = rf.design_filter(spring(k), None, timestamps=False).filter, turn * k
        S = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        filters[k] = rf.Filter(S.T @ f.G @ S, S.T @ f.K, f.L @ S, f.J)
    return rf.ScheduledFilter(filters, k=rf.Range(0.5, 2, rate=9, measured=True), degree=4)


def test_gains_designed_value_by_value_get_a_bound_that_covers_their_sweeps():
    family, gains = rf.Family(spring, k=TOLD), speed_by_speed(turn=1.0)
    proved = rf.certify(family, None, gains, measure="h2")
    worst = rf.worst_case(family, None, gains, measure="h2")
    errors = Drive(family, None, gains, worst.parameters).mean_squares(repeats=40)
    assert np.sqrt(errors[-len(worst.parameters["k"]) :].mean()) == pytest.approx(
        worst.value, rel=1e-3
    )
    assert 1.01 * proved.vertex_norms.max() < worst.value <= proved.bound
    assert np.abs(np.diff(worst.parameters["k"])).max() <= 0.05 * (1 + 1e-9)
    assert "swept from" in repr(worst)
    assert share_of_bound(proved, worst.parameters, repeats=10) <= 1
    assert (proved.filter.measured["k"], proved.filter.dt) == (TOLD, 0.1)


def test_the_worst_sweep_for_hinf_is_reached():
    family = rf.Family(turning, angle=rf.Range(0, np.pi / 2, rate=0.2))
    gains = rf.Filter([[0]], [[0]], [[0], [0]])
    worst = rf.worst_case(family, None, gains)
    drive = Drive(family, None, gains, worst.parameters)
    assert not drive.gain_is_below(worst.value, repeats=40)
    assert drive.gain_is_below(1.2 * worst.value, repeats=40)


def test_a_plant_that_only_its_motion_makes_unstable_is_refused():
    idle = rf.Filter([[0]], [[0]], [[0], [0]])
    fast = rf.Family(turning, angle=rf.Range(0, np.pi / 2, rate=np.inf))
    path = {"angle": np.tile([0, np.pi / 2], 20)}
    assert Drive(fast, None, idle, path).mean_squares()[-1] > 1e12
    with pytest.raises(rf.InfeasibleError, match=r"while angle may change so fast.*Lower the rate"):
        rf.certify(fast, None, idle, measure="h2")
    slow = rf.Family(turning, angle=rf.Range(0, np.pi / 2, rate=0.05))
    assert rf.certify(slow, None, idle, measure="h2").check()


def test_a_narrow_feature_that_the_family_resolves_is_covered():
    def plant(v):
        return lag(0.5 + 0.45 * np.exp(-(((v - 50) / 0.3) ** 2)))

    gains = rf.Filter([[0.25]], [[0.25]], [[1]])  # an observer, but for that feature
    family = rf.Family(plant, v=rf.Range(1, 99, measured=True))
    assert rf.certify(family, None, gains, measure="h2").gamma_at(v=50) >= rf.h2_norm(
        plant(50), None, gains
    )


def test_the_baseline_is_the_kalman_filter_of_each_measured_value():
    design = designed("losses")
    for k in (0.5, 1.3):
        kalman = rf.design_filter(spring(k), RADIO, method="riccati")
        found = rf.h2_norm(spring(k), RADIO, design.nominal_filter.at(k=k))
        assert found == pytest.approx(kalman.gamma, rel=1e-5)
    assert design.worst.value < design.nominal_worst < design.unfiltered


def test_a_design_opens_with_its_proof_and_runs_as_before(tmp_path):
    design = designed("losses")
    rf.save(design, tmp_path / "design.json")
    loaded, k = rf.load(tmp_path / "design.json"), np.linspace(0.5, 2, 40)
    y = np.random.default_rng(0).normal(size=(40, 1))
    assert loaded.check()
    assert np.array_equal(loaded.gamma_at(k=k), design.gamma_at(k=k))
    assert np.array_equal(*(d.filter.run(y, parameters={"k": k}).z for d in (loaded, design)))
    assert design.gamma == pytest.approx(
        design.gamma_at(k=np.linspace(0.5, 2, 999)).max(), rel=5e-4
    )


def test_the_plot_and_the_report_show_the_bound_along_the_parameter():
    design = designed("losses")
    (bound,) = [
        line
        for line in rf.plotting.plot_parameters(design, "k").lines
        if "bound" in line.get_label()
    ]
    assert bound.get_ydata() == pytest.approx(design.gamma_at(k=bound.get_xdata()))
    page = design.to_html()
    assert "The exact error against k" in page
    assert "from which the parameters sweep" in page
    assert page.count("<svg") + page.count("<img") == 4
    assert "k in [0.5, 2] (measured, rate 0.5)" in repr(design)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "takes k, but it was given nothing"),
        ({"c": 1}, "takes k, but it was given c"),
        ({"k": [1, 2.5]}, r"k is 2.5, outside its range \[0.5, 2\]"),
        ({"k": np.nan}, "NaN"),
    ],
)
def test_gamma_at_refuses_what_has_no_bound(arguments, message):
    with pytest.raises(rf.ModelError, match=message):
        designed("losses").gamma_at(**arguments)


THREE = dict.fromkeys(("k", "c", "gain"), TOLD)
MOVING = rf.Family(spring, k=TOLD)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: rf.design_filter(rf.Family(spring, **THREE)), rf.TooLargeError, "at most 2"),
        (lambda: rf.design_filter(MOVING, method="direct"), rf.ModelError, "method='scheduled'"),
        (lambda: rf.design_filter(spring(1), method="scheduled"), rf.ModelError, "with a Range"),
        (lambda: rf.design_filter(MOVING, decay=0.9), rf.ModelError, "leave out decay"),
        (lambda: rf.design_filter(MOVING, budget=0.01), rf.TooLargeError, "past the budget"),
        (lambda: rf.lower_bound(MOVING), rf.ModelError, "one value at a time"),
        (lambda: rf.plotting.plot_tradeoff(MOVING), rf.ModelError, "as a pair"),
        (
            lambda: rf.design_filter(rf.Family(lambda k: spring(k, angles=[0]), k=TOLD)),
            rf.ModelError,
            "angles",
        ),
        (
            lambda: rf.design_filter(rf.Family(lag, a=rf.Range(0.5, 1.1, rate=1))),
            rf.InfeasibleError,
            "unstable",
        ),
        (lambda: rf.certify(spring(1), None, speed_by_speed(0)), rf.ModelError, r"filter\.at"),
        (
            lambda: rf.certify(
                rf.Family(spring, k=rf.Range(0.4, 2, measured=True)), None, speed_by_speed(0)
            ),
            rf.ModelError,
            r"gains are for k in \[0.5, 2\]",
        ),
        (
            lambda: rf.design_filter(
                rf.Family(lambda g: cart(1).replace(C=[[g, 0]]), g=rf.Range(1, 2, rate=1))
            ),
            rf.InfeasibleError,
            "never decays",
        ),
    ],
)
def test_a_refusal_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_a_lower_bound_for_constant_parameters_holds_for_drifting_ones():
    drifting = rf.Family(lag, a=rf.Range(0.3, 0.8, rate=0.05))
    assert rf.lower_bound(drifting, measure="h2") == rf.lower_bound(
        rf.Family(lag, a=(0.3, 0.8)), measure="h2"
    )


def test_a_link_that_loses_everything_gives_the_error_of_no_filter():
    family = rf.Family(lag, a=rf.Range(0.3, 0.8, rate=0.05, measured=True))
    design = rf.design_filter(family, rf.Channel({rf.LOST: 1}))
    assert design.gamma == pytest.approx(1 / np.sqrt(1 - 0.8**2), rel=0.05)
