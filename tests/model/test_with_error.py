"""A slow unknown term, held against the enlarged plant that a user would write out by hand."""

import numpy as np
import pytest

import robustfilt as rf

A, BW, BU = np.array([[-1.0, 2], [-3, -0.5]]), np.array([[0.2], [0.5]]), np.array([[1.0], [0.3]])
SLOW, RATE = rf.Spectrum(0.7, 0.4), 2 * np.pi * 0.4
WHERE = {"state": {0: 1, 1: -0.4}, "sensor": {1: 2.0}}
NOISE = {"sensor_noise": [0.1, 0.2], "dt": 0.1}


def base(**more):
    return rf.Plant.from_continuous(A, Bw=BW, Bu=BU, C=np.eye(2), **NOISE, **more)


def by_hand(**more):
    return rf.Plant.from_continuous(
        [[-1, 2, 1], [-3, -0.5, -0.4], [0, 0, -RATE]],
        Bw=[[0.2, 0], [0.5, 0], [0, 0.7 * np.sqrt(2 * RATE)]],
        Bu=[[1], [0.3], [0]],
        C=[[1, 0, 0], [0, 1, 2]],
        H=np.eye(2, 3),
        **NOISE,
        **more,
    )


def assert_same(ours, theirs, order=None):
    """`order` has their state for each of ours. w may differ by a rotation."""
    T = np.eye(ours.n_states)[order or slice(None)]
    rows = [np.vstack([M @ p.Bw, p.Dw, p.Ew]) for p, M in ((ours, T @ T.T), (theirs, T))]
    inputs = [p.Bu if hasattr(p.Bu, "keys") else {0: p.Bu} for p in (ours, theirs)]
    assert inputs[0].keys() == inputs[1].keys()
    pairs = [(Bu, T @ inputs[1][lag]) for lag, Bu in inputs[0].items()]
    pairs += [(ours.A[0], T @ theirs.A[0] @ T.T), (ours.C, theirs.C @ T.T)]
    pairs += [(ours.H[0], theirs.H[0] @ T.T), (rows[0] @ rows[0].T, rows[1] @ rows[1].T)]
    for one, other in pairs:
        np.testing.assert_allclose(one, other, atol=1e-9)


@pytest.mark.parametrize("more", [{}, {"input_delay": 0.13, "angles": [0]}])
def test_it_is_the_enlarged_continuous_plant(more):
    plant = base(**more).around(x=[1, 2], u=3).with_error(SLOW, **WHERE)
    assert_same(plant, by_hand(**more))
    assert plant.angles == by_hand(**more).angles
    assert plant.operating_point.x.tolist() == [1, 2, 0]
    assert plant.operating_point.z.tolist() == [1, 2]


def test_other_states_may_come_before_or_after_it_at_any_times(tmp_path):
    def more(plant):
        return plant.shaped(0, rf.Spectrum(1, 0.2)).with_bias(0, 0.05)

    wanted = more(by_hand())
    assert_same(more(base().with_error(SLOW, **WHERE)), wanted)
    rf.save(more(base()).with_error(SLOW, **WHERE), tmp_path / "plant.json")
    plant = rf.load(tmp_path / "plant.json")
    assert_same(plant, wanted, [0, 1, 3, 4, 2])
    assert_same(plant.shaped(1, SLOW), wanted.shaped(2, SLOW), [0, 1, 3, 4, 2, 5])
    rng = np.random.default_rng(0)
    y, u, times = rng.normal(size=(20, 2)), rng.normal(size=20), rng.uniform(0.05, 0.4, 20).cumsum()
    ours, theirs = (
        rf.KalmanFilter(p, rf.Channel.packets(), P0=np.eye(5)).run(y, u=u, times=times).z
        for p in (plant, wanted)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_a_discrete_or_held_plant_holds_it_over_each_step():
    pole = np.exp(-RATE * 0.1)
    held = base(noise="held")
    for plant, column in ((held, held.Bu[:, 0]), (held.replace(Bw=held.Bw), BU[:, 0])):
        found = plant.with_error(SLOW, state=dict(enumerate(BU[:, 0])))
        np.testing.assert_allclose(found.A[0][:, 2], [*column, pole])
        assert found.Bw[2] @ found.Bw[2] / (1 - pole**2) == pytest.approx(0.7**2)
        assert not found.C[:, 2].any()


@pytest.mark.parametrize("continuous", [True, False])
def test_a_nonlinear_plant_agrees_with_its_linear_form(continuous, tmp_path):
    pytest.importorskip("casadi")
    plant = rf.NonlinearPlant(
        lambda x, u: A @ np.sin(x) + BU @ u,
        lambda x, u: x,
        Bw=BW,
        inputs=1,
        continuous=continuous,
        **NOISE,
    )
    rf.save(plant.with_error(SLOW, **WHERE).with_error(SLOW, sensor=0), tmp_path / "plant.json")
    linear = plant.linearize([0, 0]).with_error(SLOW, **WHERE).with_error(SLOW, sensor=0)
    assert_same(rf.load(tmp_path / "plant.json").linearize(np.zeros(4)), linear)


def test_a_family_in_its_size_and_bandwidth_is_smooth(tmp_path):
    def plant(rms, f):
        return base().with_bias(0, 0.05).with_error(rf.Spectrum(rms, f), **WHERE)

    rf.save(rf.Family(plant, rms=(0, 1), f=(0.2, 1)), tmp_path / "family.json")
    assert_same(rf.load(tmp_path / "family.json").at(rms=0.3, f=0.9), plant(0.3, 0.9))


LINEAR = """A = [[-1, 2], [-3, -0.5]]
Bu = [[1], [0.3]]
C = [[1, 0], [0, 1]]
errors = [{ state = { 0 = 1, 1 = -0.4 }, sensor = { 1 = 2 }, rms = "s", bandwidth = 0.4 }]"""
NONLINEAR = """states = ["p", "noise"]
inputs = ["u"]
dynamics = ["-p + 2 * noise + u", "-3 * p - 0.5 * noise + 0.3 * u"]
sensors = { a = "p", b = "noise" }
errors = [{ state = { p = 1, noise = "-0.4" }, sensor = { b = 2 }, rms = "s", bandwidth = 0.4 }]"""


@pytest.mark.parametrize("table", [LINEAR, NONLINEAR])
def test_a_problem_file_states_it(table, tmp_path):
    if "states" in table:
        pytest.importorskip("casadi")
    (tmp_path / "problem.toml").write_text(
        f"[parameters]\ns = [0.1, 1]\n[channel]\nloss = 0.1\n[plant]\n{table}\n"
        "Bw = [[0.2], [0.5]]\nsensor_noise = [0.1, 0.2]\ndt = 0.1\ncontinuous = true"
    )
    plant = rf.read_problem(tmp_path / "problem.toml").plant.at(s=0.7)
    assert_same(plant.linearize(np.zeros(3)) if "states" in table else plant, by_hand())


@pytest.mark.parametrize(
    ("spectrum", "where", "message"),
    [
        (0.3, {"state": 0}, "needs an rf.Spectrum"),
        (SLOW, {}, "with state= or sensor="),
        (SLOW, {"state": 3}, "state is 3, but the plant has 3 states"),
        (SLOW, {"state": 2}, "added after sampling"),
        (SLOW, {"sensor": [0, 1]}, "mapping from index to weight"),
        (SLOW, {"sensor": {0: np.nan}}, "the weight of sensor 0"),
    ],
)
def test_a_refusal_names_the_argument(spectrum, where, message):
    with pytest.raises(rf.ModelError, match=message):
        base().with_bias(0, 0.1).with_error(spectrum, **where)
