"""On a linear plant, the extended Kalman filter is the Kalman filter."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.live import FIELDS
from support.nonlinear import twins
from support.systems import NETWORKS, with_norm

import robustfilt as rf

pytestmark = pytest.mark.filterwarnings("ignore:the gate rejected")


def random_twins(rng, continuous, n=None, A=None, **options):
    n = n or int(rng.integers(1, 5))
    if A is None:
        A = with_norm(rng, n, 0.95)
        A = 8 * (A - np.eye(n)) if continuous else A
    shapes = [(n, int(rng.integers(1, n + 1))), (2, n), (n, 2), (2, 2), (2, n)]
    parts = [rng.standard_normal(shape) for shape in shapes]
    return twins(A, *parts, rng.uniform(0.1, 1, 2), continuous=continuous, **options)


def random_network(rng):
    def link(rows):
        ages = rng.choice(4, rng.integers(1, 4), replace=False).tolist()
        if rng.random() < 0.3:
            return rf.Channel.packets(0.2, every=3, phase=1, rows=rows)
        chances = dict(zip(ages, rng.dirichlet(np.ones(len(ages) + 1)), strict=False))
        return rf.Channel(chances, rows=rows, noise_at=str(rng.choice(["sensor", "receiver"])))

    return [link([0]), link([1])] if rng.random() < 0.5 else link([0, 1])


def assert_close(found, expected, tolerance, names=FIELDS):
    """Each field within `tolerance` of its own largest entry."""
    for name in names:
        wanted = getattr(expected, name)
        size = np.nanmax(np.abs(wanted), initial=1e-300)
        assert_allclose(getattr(found, name), wanted, rtol=0, atol=tolerance * size, err_msg=name)


@pytest.mark.parametrize(("continuous", "tolerance"), [(False, 1e-9), (True, 1e-4)])
@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(s, marks=pytest.mark.slow) for s in range(6, 60))]
)
def test_over_random_networks(seed, continuous, tolerance):
    rng = np.random.default_rng(seed)
    angles = [1] if seed % 3 == 1 else []
    (linear, plant), channel = random_twins(rng, continuous, angles=angles), random_network(rng)
    n, u = plant.n_states, rng.standard_normal((2, 45, 2))
    options = {"x0": rng.standard_normal(n), "P0": 10.0 ** rng.integers(-2, 3) * np.eye(n)}
    options = options if seed % 4 else {}
    run = rf.simulate(linear, channel, steps=40, runs=2, seed=seed, u=u[:, :40], **options)
    run.y[rng.random(run.y.shape) < 0.05] = np.nan
    if seed % 2:
        options |= {"gate": 0.99, "recover": 2}
        run.y[:, 20:, 0] += 20
    ours = rf.ExtendedKalmanFilter(plant, channel, **options)
    theirs = rf.KalmanFilter(linear, channel, **options)
    found, expected = (one.run(run.y, run.ages, run.u) for one in (ours, theirs))
    assert_close(found, expected, tolerance, [*FIELDS, "loglik"])
    assert_array_equal(found.rejected, expected.rejected)
    estimates = ["x", "P", "z", "z_variance"]
    found, expected = (one.smooth(run.y, run.ages, run.u) for one in (ours, theirs))
    assert_close(found, expected, tolerance, estimates)
    found, expected = (one.forecast(run.y, 5, run.ages, u) for one in (ours, theirs))
    assert_close(found, expected, tolerance, [*estimates, "y", "y_covariance"])


HARD = {
    "stiff": [[-1, 1, 0], [0, -1e4, 3e3], [0.5, 0, -20]],
    "very stiff": [[-0.01, 5, 0], [0, -1e8, 1e8], [0, 0, -3]],
    "a fast resonance": [[0, 1, 0], [-1e6, -0.1, 1e3], [0, 0, -1]],
    "integrators": np.eye(3, k=1),
    "a long chain": np.eye(6, k=1),
    "unstable": [[2, 1, 0], [0, 0.5, 1], [0, 0, -300]],
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("irregular", [False, True])
def test_stiff_plants_and_chains_with_one_noise_and_sharp_sensors(name, irregular):
    rng, n = np.random.default_rng(0), len(HARD[name])
    C, Bu = np.eye(n)[[0, 1]], rng.standard_normal((n, 1))
    parts = np.eye(n)[:, -1:], C, Bu, np.zeros((2, 1)), np.eye(n), [1e-4, 1e-2]
    linear, plant = twins(np.array(HARD[name], float), *parts, continuous=True, dt=0.05)
    channel, P0 = NETWORKS["two"], np.eye(n)
    run = rf.simulate(linear, channel, steps=50, seed=0, u=rng.standard_normal(50))
    times = np.cumsum(rng.choice([0, 0.01, 0.05, 0.4], 50)) if irregular else None
    with warnings.catch_warnings():  # the readings were not made at those times
        warnings.simplefilter("ignore" if irregular else "error")
        found, expected = (
            one.run(run.y, run.ages, run.u, times=times)
            for one in (
                rf.ExtendedKalmanFilter(plant, channel, P0=P0),
                rf.KalmanFilter(linear, channel, P0=P0),
            )
        )
    deviations = np.sqrt(np.einsum("kii->ki", expected.P))
    assert (np.abs(found.x - expected.x) <= 1e-4 * np.abs(expected.x).max(axis=0)).all()
    assert (
        np.abs(found.P - expected.P) <= 1e-4 * deviations[..., None] * deviations[:, None]
    ).all()


@pytest.mark.parametrize("P0", [0, 1e12])
@pytest.mark.parametrize("noise", [[0, 0.1], [0.1, 0.1]])
def test_exact_sensors_and_extreme_priors(P0, noise):
    A, eye = np.array([[1, 0.1], [0, 0.9]]), np.eye(2)
    linear, plant = twins(A, eye[:, 1:], eye, eye, 0 * eye, eye, noise, continuous=False)
    run = rf.simulate(linear, NETWORKS["sensor"], steps=40, seed=0)
    found, expected = (
        kind(one, NETWORKS["sensor"], P0=P0 * eye).run(run.y, run.ages, run.u)
        for kind, one in ((rf.ExtendedKalmanFilter, plant), (rf.KalmanFilter, linear))
    )
    assert_close(found, expected, 1e-8, ["x", "P"])


@pytest.mark.parametrize("network", NETWORKS)
def test_a_discrete_simulation_is_the_linear_one(network):
    rng = np.random.default_rng(0)
    given = {"steps": 30, "runs": 2, "seed": 1, "u": rng.standard_normal((30, 2)), "P0": np.eye(3)}
    expected, found = (
        rf.simulate(p, NETWORKS[network], **given) for p in random_twins(rng, False, 3)
    )
    assert_close(found, expected, 1e-12, ["x", "y", "z", "w", "u", "ages"])


def test_a_continuous_simulation_has_the_linear_ones_noise():
    linear, plant = random_twins(np.random.default_rng(0), True, A=np.array(HARD["stiff"]), n=3)
    kicks = np.eye(5)[:, None].repeat(2, axis=1)
    roots = [rf.simulate(one, steps=2, w=kicks).x[:, 1] for one in (plant, linear)]
    assert_allclose(*(root.T @ root for root in roots), rtol=1e-4)
