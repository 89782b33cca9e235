"""A user's NumPy is traced to the same values, with exact slopes, or is refused with a remedy."""

import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import special
from scipy.interpolate import CubicSpline
from support.c_program import INIT, run_in_c
from support.nonlinear import cell, pendulum, slopes

import robustfilt as rf

M = np.array([[2.0, 0, -1], [0.5, 1, 0], [1, 3, 4]])
POINTS, VALUES = [-1, 0, 0.5, 0.5, 2], [3, 1, 2, 4, -1]


def plant_with(sensors, dynamics=lambda x, u: x, **others):
    parts = {"Bw": np.eye(3), "sensor_noise": 1, "dt": 1, "inputs": 2, "continuous": False}
    return rf.NonlinearPlant(dynamics, sensors, **parts | others)


def in_place(x, u):
    d = np.zeros_like(x)
    d[0] = x[1] * u[0]
    d[1:] += x[:2] ** 2
    total = x[0]
    total += u[1]
    x *= 2
    return np.append(d, [total, x[0]])


def unpacked(x, u):
    (a, b, c), (v, _) = x, u
    return a / b, (c * v, np.array([[a], [2.0]])), 7


UNARY = "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh exp expm1 exp2 "
UNARY += "square cbrt abs sign floor ceil trunc rint deg2rad degrees reciprocal sinc"
TRACEABLE = {
    "unary": lambda x, u: [getattr(np, name)(x) for name in UNARY.split()],
    "positive": lambda x, u: [
        f(2 + x) for f in (np.sqrt, np.log, np.log2, np.log10, np.log1p, np.arccosh)
    ],
    "binary": lambda x, u: [
        f(x, x[::-1] + 2) for f in (np.arctan2, np.hypot, np.copysign, np.logaddexp, np.fmod)
    ],
    "operators": lambda x, u: [
        2 ** x[0],
        (2 + x) ** u[0],
        x**-3,
        (1 + x) ** 2.5,
        x % 0.3,
        x // 0.3,
        -x,
        1 / x,
    ],
    "arrays over a symbol": lambda x, u: [
        np.array([x[0], 1.0]) / x[1],
        M[0] * x[2],
        x[0] - M[1],
        x / u[0],
    ],
    "products": lambda x, u: [
        M @ x,
        x @ M,
        x.dot(x),
        np.outer(x, u),
        np.cross(x, M @ x),
        np.cross([1, 0, 0], x),
    ],
    "norms": lambda x, u: [
        np.linalg.norm(x),
        np.linalg.norm([x[0], u[1]]),
        x / np.linalg.norm(x, 1),
    ],
    "reductions": lambda x, u: [
        x.sum(),
        x.mean(),
        x.max(),
        np.min(x),
        np.prod(x),
        np.cumsum(x),
        np.diff(x),
        sum(x),
    ],
    "joining": lambda x, u: [
        np.concatenate([x, u]),
        np.hstack([x[0], 1, u]),
        np.r_[x[1], u],
        np.diag(x),
        np.roll(x, 1),
    ],
    "limits": lambda x, u: [
        np.clip(x, -0.2, 0.4),
        np.clip(x[0], None, u[0]),
        np.maximum(0, x),
        np.minimum(x[0], x[1]),
        x.clip(0, np.inf),
    ],
    "where": lambda x, u: [
        np.where(x > 0, np.sqrt(x), x**2),
        np.where((x[0] > 0) & ~(x[1] >= u[0]), x[2], 1),
        (x[0] < 0) * x[1],
    ],
    "select": lambda x, u: [np.select([x < -0.3, x < 0.3], [x, 2 * x], 1.0), np.heaviside(x, 0.5)],
    "tables": lambda x, u: [
        np.interp(3 * x, POINTS, VALUES),
        np.interp(x[0] * u[0], [0, 0.1], [1, 2], left=-5, right=5),
    ],
    "polynomials": lambda x, u: [
        np.polyval([1, -2, 3], x[0]),
        np.polynomial.polynomial.polyval(x, [1, 2, 3]),
    ],
    "solving": lambda x, u: [
        np.linalg.solve(M + np.diag(x), x),
        np.linalg.inv(np.stack([x[:2], u])),
    ],
    "a zero pivot": lambda x, u: np.linalg.solve(np.array([[0, x[0]], [x[1], 1]]), u),
    "determinants": lambda x, u: np.linalg.det(np.block([[x[0], x[1]], [u[0], x[2]]])),
    "a mass matrix": lambda x, u: (
        np.linalg.inv(np.block([[2 + np.cos(x[0]), x[1]], [x[1], 3]])) @ u
    ),
    "conversions": lambda x, u: [
        (3 * x).astype(int),
        (x[0] > 0).astype(float),
        x[0].T,
        np.sinc(x[0]),
    ],
    "tests": lambda x, u: [np.isclose(x[0], 0), (x[0] > 0) ^ (x[1] > 0), np.linalg.norm(x, np.inf)],
    "a root as a limit": lambda x, u: [
        np.minimum(x[0], np.sqrt(1 - u[0] ** 2)),
        np.fmax(np.sqrt(x), 0.3),
    ],
    "tails": lambda x, u: [
        np.log(special.expit(30 * x)),
        special.erfc(x),
        1 / (1 + np.exp(2000 + x)),
    ],
    "special": lambda x, u: [special.erf(x), special.expit(x[0])],
    "a plain array of symbols": lambda x, u: np.sin(np.asarray([x[0], x[1] * u[0]])),
    "in place": in_place,
    "unpacked": unpacked,
}


@pytest.mark.filterwarnings("ignore:(invalid value|overflow):RuntimeWarning")
@pytest.mark.parametrize("name", TRACEABLE)
def test_values_and_slopes_are_those_of_the_function(name):
    def flat(x, u):
        return np.hstack([np.ravel(part) for part in leaves(TRACEABLE[name](x.copy(), u))])

    plant, rng = plant_with(TRACEABLE[name]), np.random.default_rng(0)
    for x, u in zip(rng.uniform(-0.9, 0.9, (4, 3)), rng.uniform(0.2, 1, (4, 2)), strict=True):
        linear, (y, C) = plant.linearize(x, u), slopes(flat, x, u)
        assert_allclose(linear.operating_point.y, y, rtol=1e-12, atol=1e-14)
        assert_allclose(linear.C, C, rtol=1e-6, atol=1e-8)
        Du = slopes(lambda u, x: flat(x, u), u, x)[1]
        assert_allclose(0 if linear.Du is None else linear.Du, Du, rtol=1e-6, atol=1e-8)


def leaves(value):
    nested = isinstance(value, list | tuple)
    return [leaf for part in value for leaf in leaves(part)] if nested else [value]


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-9), ("float", 1e-3)])
def test_c_computes_every_operation_alike(tmp_path, real, tolerance):
    plant = plant_with(
        lambda x, u: x, target=lambda x, u: [f(x.copy(), u) for f in TRACEABLE.values()]
    )
    ekf, rng = (
        rf.ExtendedKalmanFilter(plant.replace(sensor_noise=1e-3), P0=np.eye(3)),
        np.random.default_rng(0),
    )
    y, u = rng.uniform(-0.9, 0.9, (5, 3)), rng.uniform(0.2, 1, (5, 2))
    report = "fwrite(state.z_variance, sizeof state.z_variance, 1, stdout);"
    z, variance = run_in_c(tmp_path, ekf, real, y, u=u, start=INIT, report=report)
    expected = ekf.run(y, u=u)
    assert_allclose(z, expected.z, rtol=tolerance, atol=tolerance)
    assert_allclose(variance, expected.z_variance, rtol=10 * tolerance, atol=1e-9 * tolerance)


def into_zeros(x, u):
    d = np.zeros(3)
    d[0] = x[0]
    return d


def added_to_zeros(x, u):
    d = np.zeros(3)
    d += x
    return d


def swallowed(x, u):
    try:
        return [math.sin(x[0])]
    except TypeError:
        return [0.0]


NOISE, SPLINE = np.random.default_rng(0), CubicSpline([0, 1, 2], [0, 1, 0])
UNTRACEABLE = [
    (lambda x, u: [math.sin(x[0])], r"test_tracing\.py, `.*math\.sin.*Write np\.sin in place"),
    (lambda x, u: [math.atan2(x[0], 1)], r"np\.arctan2"),
    (lambda x, u: [float(x[0])], r"Leave out float\(\)"),
    (lambda x, u: np.array([x[0]], dtype=float), "Leave out dtype"),
    (into_zeros, r"`d\[0\] = x\[0\]`.*np\.zeros_like\(x\)"),
    (added_to_zeros, r"a = a \+ b"),
    (lambda x, u: [x[0] if x[0] > 0 else 0], r"np\.where"),
    (lambda x, u: [max(x[0], 0)], r"np\.maximum"),
    (lambda x, u: [VALUES[int(x[0])]], r"np\.interp"),
    (lambda x, u: [SPLINE(x[0])], r"np\.interp"),
    (lambda x, u: np.linalg.solve(M, np.array([x[0], x[1], 1])), r"np\.stack"),
    (lambda x, u: special.gamma(x), "Write gamma with simpler"),
    (lambda x, u: np.interp(x[0], [0, 1], x[1:]), "cannot depend on x or u"),
    (lambda x, u: np.interp(x[0], [1, 0], [0, 1]), "must rise"),
    (lambda x, u: [x[3]], "x has 3 entries, one for each row of Bw, and u has 2"),
    (lambda x, u: None, "must return a list of numbers"),
    (lambda x, u: 1j * x, "sensors"),
    (lambda x: x, r"must take \(x, u\)"),
    (M, "must be a function"),
    (lambda x, u: np.divide(1, x, where=x > 0), r"np\.where"),
    (lambda x, u: x[x > 0], r"np\.where"),
    (lambda x, u: scipy.linalg.solve(M, x), r"np\.linalg"),
    (lambda x, u: 7e16 * np.exp(-40 - x**2) + 1e-3 * NOISE.normal(), "no random numbers"),
    (swallowed, "its trace gives 0"),
    (lambda x, u: x + NOISE.normal(), "no random numbers"),
]


@pytest.mark.parametrize(("function", "remedy"), UNTRACEABLE)
def test_what_cannot_be_traced_names_its_line_and_its_remedy(function, remedy):
    with pytest.raises(rf.ModelError, match=remedy):
        plant_with(function)


def test_the_remedy_for_a_plain_array_works():
    plant = plant_with(lambda x, u: np.linalg.solve(M, np.stack([x[0], x[1], 1])))
    assert_allclose(plant.linearize([1, 2, 3]).C, np.linalg.inv(M) * [1, 1, 0], atol=1e-15)


def test_a_trace_is_not_used_once_its_function_has_changed(tmp_path):
    settings = {"gain": 2.0}
    plant = plant_with(lambda x, u: settings["gain"] * x + 1)
    ekf, y = rf.ExtendedKalmanFilter(plant, x0=[1, 1, 1], P0=np.eye(3)), np.zeros((4, 3))
    settings["gain"] = 2.001
    for use in (
        lambda: ekf.run(y),
        lambda: ekf.start(),
        lambda: ekf.to_c("f"),
        lambda: rf.simulate(plant, steps=5, seed=0),
        lambda: plant.linearize([1, 1, 1]),
        lambda: rf.save(plant, tmp_path / "plant.json"),
    ):
        with pytest.raises(rf.ModelError, match="build the plant again"):
            use()


def test_softplus_has_half_its_slope_at_the_tie():
    plant = plant_with(lambda x, u: [np.logaddexp(0, x[0]), np.logaddexp(x[1], x[2])])
    assert_allclose(plant.linearize([0, 0, 0]).C, [[0.5, 0, 0], [0, 0.5, 0.5]])


def test_a_norm_has_a_slope_at_zero():
    plant = plant_with(
        lambda x, u: [x[0] - x[0] * np.linalg.norm(x), np.abs(x[1]) ** 0.7, np.arctan2(x[1], x[2])]
    )
    assert plant.linearize([0, 0, 0]).C.tolist() == [[1, 0, 0], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Bw": np.eye(4), "dynamics": lambda x, u: x[:3]}, "3 entries, but Bw has 4 rows"),
        ({"sensor_noise": [1, 2]}, "2 entries, but there are 3 sensors"),
        ({"sensor_noise": -1}, "negative"),
        ({"dt": None, "continuous": True}, "dt must be"),
        ({"angles": [3]}, "row 3"),
        ({"inputs": -1}, "inputs must be"),
        ({"Bw": np.eye(201)}, "limit"),
    ],
)
def test_bad_arguments(changes, cause):
    with pytest.raises(rf.RobustFiltError, match=cause):
        plant_with(lambda x, u: x, **changes)


def test_casadi_is_loaded_only_for_a_nonlinear_plant_and_its_lack_names_the_extra():
    code = (
        "import sys, robustfilt as rf; assert not {'casadi', 'llvmlite'} & set(sys.modules); "
        "sys.modules['casadi'] = None; rf.NonlinearPlant(min, min, Bw=1, sensor_noise=1, dt=1)"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert 'pip install "robustfilt[nonlinear]"' in error.splitlines()[-1]


@pytest.mark.filterwarnings("error")
def test_a_linearised_plant_leads_to_a_design_that_says_so(tmp_path):
    angle, torque = 0.5236, 9.81

    def near(drag):
        plant = pendulum().replace(
            dynamics=lambda x, u: [x[1], u[0] - 19.62 * np.sin(x[0]) - drag * x[1]]
        )
        return plant.linearize([angle, 0], torque)

    by_hand = rf.Plant.from_continuous(
        [[0, 1], [-19.62 * np.cos(angle), -1]],
        Bw=[0, 0.3],
        Bu=[0, 1],
        C=[[1, 0], [-9.81 * np.sin(angle), 0]],
        Du=[0, 0.1],
        sensor_noise=[0.05, 0.3],
        H=[[0.5 * np.cos(angle), 0], [0, 1]],
        dt=0.02,
    )
    design = rf.design_filter(near(1), rf.Channel.packets(0.1))
    assert design.gamma == pytest.approx(rf.design_filter(by_hand, rf.Channel.packets(0.1)).gamma)
    assert design.filter.operating_point.z == pytest.approx([0.25, 0], abs=1e-5)
    rf.save(
        rf.design_filter(rf.Family(near, drag=(0.8, 1.2)), input_weight=0), tmp_path / "design.json"
    )
    for one in (
        design,
        rf.load(tmp_path / "design.json"),
        rf.design_filter(near(1).with_bias(1, 0.01)),
    ):
        assert "The bound is for the linearised plant" in str(one)
    assert "linearised" not in str(rf.design_filter(by_hand))


def test_linearising_away_from_rest_warns():
    with pytest.warns(rf.ModelWarning, match=r"no equilibrium: state 1 moves by -9\.4"):
        pendulum().linearize([0.5, 0])
    with pytest.warns(rf.ModelWarning, match="state 0 moves"):
        cell().linearize([0.5, 0.03], 1)
    with pytest.raises(rf.ModelError, match="sensors or its slope is not finite"):
        plant_with(lambda x, u: np.log(x)).linearize([0, 1, 1])
