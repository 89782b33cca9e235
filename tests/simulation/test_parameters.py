"""`simulate` and `compare` on a family whose parameters move."""

from types import SimpleNamespace

import numpy as np
import pytest

import robustfilt as rf

CAR = rf.examples.sideslip_at_any_speed()
FREE = {"rate": np.inf}
LATE = rf.Channel.packets(loss=0.2, delays={0: 0.5, 2: 0.5})
AT_RECEIVER = rf.Channel({0: 0.4, 2: 0.4}, noise_at="receiver")


def counted(fn):
    calls = []

    def wrapper(**parameters):
        calls.append(parameters)
        return fn(**parameters)

    return wrapper, calls


def lag(a, gain=1.0):
    return rf.Plant(
        {0: [[a]], 1: [[0.1 * a]]},
        Bw=[[gain, 0]],
        C=[[1 / a]],
        Dw=[[0, 0.1 * a]],
        H={0: [[a**2]], 1: [[0.5]]},
        Bu={0: [[a]], 2: [[1 - a]]},
        Du=[[3 * a]],
        multiplicative=rf.Multiplicative([[0.2]], [[0.1]], a),
    )


def assert_same(ours, theirs, tolerance=1e-8):
    for name in ("x", "y", "z", "w", "ages"):
        expected = getattr(theirs, name)
        size = np.nanmax(np.abs(expected))
        np.testing.assert_allclose(getattr(ours, name), expected, rtol=0, atol=tolerance * size)


def sweep(steps, low, high, period=157.3):
    return low + (high - low) * (0.5 + 0.5 * np.sin(np.arange(steps) / period))


@pytest.mark.parametrize(
    ("steps", "channel", "changes"),
    [(450, LATE, {}), (40, LATE, {}), (40, AT_RECEIVER, {"Du": None})],
)
def test_a_drive_is_the_time_varying_plant(steps, channel, changes):
    family = rf.Family(
        lambda a, gain: lag(a, gain).replace(**changes), a=rf.Range(0.2, 0.8, **FREE), gain=(1, 3)
    )
    a = sweep(steps, 0.2, 0.8, 9.1)
    options = {"steps": steps, "runs": 2, "seed": 1, "u": np.cos(np.arange(steps))}
    varying = rf.Plant.time_varying(lambda k: lag(a[k], gain=2).replace(**changes))
    ours = rf.simulate(family, channel, parameters={"a": a}, **options)
    assert_same(ours, rf.simulate(varying, channel, **options))


def test_a_long_drive_of_a_sampled_plant_calls_the_function_seldom_and_keeps_its_w():
    fn, calls = counted(CAR.plant_at)
    family = rf.Family(fn, v=CAR.plant.moving["v"], Cf=(6e4, 1e5), Cr=(7e4, 1.1e5))
    v, options = sweep(5000, 8, 35, 400), {"seed": 0, "u": np.full(5000, 0.01)}
    run = rf.simulate(family, CAR.channel, steps=5000, parameters={"v": v, "Cf": 6e4}, **options)
    assert len(calls) < 400
    assert run.dt == 0.01
    for k in range(0, 4999, 131):
        plant = CAR.plant_at(v[k], 6e4, 9e4)
        following = plant.A[0] @ run.x[k] + plant.Bw @ run.w[k] + plant.Bu @ run.u[k]
        np.testing.assert_allclose(run.x[k + 1], following, rtol=1e-8, atol=1e-11)
        np.testing.assert_allclose(run.z[k], run.x[k, :1] / v[k], rtol=1e-8)


@pytest.mark.parametrize("channel", [LATE, AT_RECEIVER])
def test_a_late_reading_with_an_input_has_the_parameters_of_its_own_step(channel):
    family = rf.Family(lambda a: lag(a).replace(multiplicative=None), a=rf.Range(0.2, 0.8, **FREE))
    rng = np.random.default_rng(0)
    a, u = rng.uniform(0.2, 0.8, 60), rng.normal(size=60)
    run = rf.simulate(family, channel, steps=60, seed=0, u=u, parameters={"a": a})
    taken = run.x[:, 0] / a + 3 * a * u
    late = np.flatnonzero((run.ages == 2) & (np.arange(60) >= 2))
    assert len(late) > 10
    noise = (0.1 * a * run.w[:, 1])[late - 2 if channel is LATE else late]
    np.testing.assert_allclose(run.y[late, 0], taken[late - 2] + noise, rtol=1e-12)


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    "fn",
    [
        lambda a: lag(0.6 if a == 0.2 else a),
        lambda a: lag(0.3 + abs(a - 0.5)),
        lambda a: lag(0.3 if a < 0.45 else 0.7),
        lambda a: lag(0.5).replace(
            state_sectors={
                0: rf.Sector([[0.2]], lower=0, upper=a, function=lambda x: a * np.tanh(x))
            },
            sensor_sectors={2: rf.Sector([[a]], lower=0, upper=1, function=np.tanh)},
        ),
    ],
    ids=["an exception at an end", "kink", "jump", "sectors"],
)
def test_what_no_polynomial_follows_is_exact(fn):
    a, options = sweep(420, 0.2, 0.8, 30.1), {"steps": 420, "seed": 2}
    a[101] = 0.2
    family = rf.Family(fn, a=rf.Range(0.2, 0.8, **FREE))
    ours = rf.simulate(family, LATE, parameters={"a": a}, **options)
    assert_same(
        ours, rf.simulate(rf.Plant.time_varying(lambda k: fn(a[k])), LATE, **options), 1e-13
    )


def test_each_run_may_have_its_own_path():
    def fn(a):
        sectors = {0: rf.Sector([[0.2 * a]], lower=0, upper=1, function=np.tanh)}
        return lag(a).replace(multiplicative=None, state_sectors=sectors)

    family = rf.Family(fn, a=rf.Range(0.2, 0.8, **FREE))
    paths = np.random.default_rng(0).uniform(0.2, 0.8, (3, 20))
    batch = rf.simulate(family, LATE, steps=20, runs=3, seed=0, parameters={"a": paths})
    for r, a in enumerate(paths):
        varying = rf.Plant.time_varying(lambda k, a=a: fn(a[k]))
        alone = rf.simulate(varying, LATE, steps=20, w=batch.w[r], ages=batch.ages[r])
        np.testing.assert_allclose(batch.y[r], alone.y, atol=1e-12)
        np.testing.assert_allclose(batch.z[r], alone.z, atol=1e-12)


def test_numbers_choose_a_member_with_its_own_operating_point():
    family = rf.Family(lambda a, gain: lag(a, gain).around(x=10 * a), a=(0.2, 0.8), gain=(1, 3))
    ours = rf.simulate(family, LATE, steps=30, seed=0, parameters={"a": 0.3})
    assert_same(ours, rf.simulate(family.at(a=0.3, gain=2), LATE, steps=30, seed=0), 0)


@pytest.mark.parametrize("steps", [30, 600])
def test_a_nonlinear_family_follows_its_equations(steps):
    pytest.importorskip("casadi")

    def plant(a):
        return rf.NonlinearPlant(
            lambda x, u: [a * np.sin(x[0]) + u[0]],
            lambda x, u: [(2 + a) * x[0] ** 3],
            target=lambda x, u: [x[0] / (3 + a)],
            Bw=[0.1 + a],
            sensor_noise=0.2 + a,
            dt=None,
            inputs=1,
            continuous=False,
        )

    fn, calls = counted(plant)
    a, u = np.linspace(1, 0, steps), np.cos(np.arange(steps))
    family = rf.Family(fn, a=rf.Range(0, 1, rate=0.1))
    run = rf.simulate(family, LATE, steps=steps, seed=0, u=u, parameters={"a": a})
    assert len(calls) < 300
    x, w = run.x[:, 0], run.w
    np.testing.assert_allclose(x[1:], (a * np.sin(x) + u + (0.1 + a) * w[:, 0])[:-1], atol=1e-9)
    np.testing.assert_allclose(run.z[:, 0], x / (3 + a), atol=1e-9)
    taken = (2 + a) * x**3 + (0.2 + a) * w[:, 1]
    came = np.flatnonzero((run.ages >= 0) & (np.arange(steps) >= 2))
    np.testing.assert_allclose(run.y[came, 0], taken[came - run.ages[came]], atol=1e-8)


@pytest.mark.parametrize(
    ("plant", "parameters", "message"),
    [
        (CAR.plant, None, "not a Family.*parameters="),
        (CAR.nominal, {"v": 9}, "a Plant has none"),
        (CAR.plant, {"speed": 9}, "a name in parameters.*'v'"),
        (CAR.plant, [9, 9, 9], "must map names to values"),
        (CAR.plant, {"v": [9, 9]}, "one for each of 3 steps"),
        (CAR.plant, {"v": [9, 7.5, 9]}, r"v is 7.5 at step 1, outside its range \[8, 35\]"),
        (CAR.plant, {"v": [9, np.nan, 9]}, "missing value"),
    ],
)
def test_bad_parameters_are_refused(plant, parameters, message):
    with pytest.raises(rf.ModelError, match=message):
        rf.simulate(plant, steps=3, parameters=parameters)


@pytest.mark.parametrize("parameters", [{"v": [9, 9, 10]}, {"Cf": [7e4, 7e4, 8e4]}])
def test_a_passed_rate_warns_once(parameters):
    filters = {"zero": SimpleNamespace(run=lambda y, ages, u: np.zeros((*y.shape[:2], 1)))}
    with pytest.warns(rf.ModelWarning, match="faster than its rate") as caught:
        rf.compare(CAR.plant, None, filters, steps=3, runs=2, seed=0, parameters=parameters)
    assert len(caught) == 1


def _noiseless_sensor(a, b):
    return rf.Plant([[0.5]], Bw=[[1]], C=[[a * b]], Dw=[[0]])


class _Divides:
    """It undoes the sensor's gain, so it has no error only if it is told the right values."""

    def __init__(self):
        self.measured = {"a": rf.Range(1, 2), "b": rf.Range(2, 4)}

    def run(self, y, ages, u, parameters):
        assert list(parameters) == ["a", "b"]
        return y / (parameters["a"] * parameters["b"])[..., None]


@pytest.mark.parametrize(("shape", "w"), [((8,), "white"), ((5, 8), "white"), ((8,), "worst")])
def test_compare_tells_each_filter_what_it_measures(shape, w, monkeypatch):
    monkeypatch.setattr("robustfilt.simulation._compare._NUMBERS_AT_ONCE", 200)
    family = rf.Family(_noiseless_sensor, a=rf.Range(1, 2, **FREE), b=(2, 4))
    filters = {"told": _Divides(), "fixed": SimpleNamespace(run=lambda y, ages, u: y / 4.5)}
    parameters = {"a": np.random.default_rng(0).uniform(1, 2, shape)}
    found = rf.compare(family, None, filters, steps=8, runs=5, seed=0, w=w, parameters=parameters)
    assert found.rmse["told"] < 1e-14 < 0.05 < found.rmse["fixed"]


def test_compare_refuses_a_filter_whose_parameter_the_plant_lacks():
    with pytest.raises(rf.ModelError, match=r"filters\['told'\] is told a at every step"):
        rf.compare(_noiseless_sensor(1, 2), None, {"told": _Divides()}, steps=8, runs=2)


def test_a_kalman_filter_that_follows_the_drive_is_honest_and_a_fixed_one_is_not():
    def plant(a):
        return lag(a).replace(multiplicative=None)

    family = rf.Family(plant, a=rf.Range(0.2, 0.8, measured=True, **FREE))
    filters = {"follows": rf.KalmanFilter(family, LATE), "fixed": rf.KalmanFilter(plant(0.5), LATE)}
    drive = {"u": np.cos(np.arange(60)), "parameters": {"a": sweep(60, 0.2, 0.8, 2.1)}}
    found = rf.compare(family, LATE, filters, steps=60, runs=200, seed=0, **drive)
    assert found.honest == {"follows": True, "fixed": False}
