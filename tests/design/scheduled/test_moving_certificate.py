"""The parts of the scheduled method, each against a route of its own; and forged certificates."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import robustfilt as rf
from robustfilt.design._request import make_task
from robustfilt.design._result import proofs_of
from robustfilt.design.core._proof import CheckFailed
from robustfilt.design.core._task import FilterStructure
from robustfilt.design.scheduled._costs import ScheduledH2Cost
from robustfilt.design.scheduled._find_gains import ScheduledDescent
from robustfilt.design.scheduled.certificate._positivity import require_positive
from robustfilt.design.scheduled.system._box import Steps
from robustfilt.design.scheduled.system._plants import MovingPlants
from robustfilt.model._range import Scale
from robustfilt.model.filter._scheduled import from_terms


def plant(a, b=0.0):
    A = [[0.8, 0.3 * a], [-0.2, 0.6 + b]]
    return rf.Plant(A, Bw=np.eye(2, 3), C=[[1 / a, 0]], Dw=[[0, 0, 0.3]])


def family(rate=0.05, **more):
    return rf.Family(plant, a=rf.Range(0.5, 2, rate=rate, measured=True), **more)


@pytest.mark.parametrize("seed", range(20))
def test_the_bounds_on_a_step_cover_every_admissible_one(seed):
    rng = np.random.default_rng(seed)
    low = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 1)
    scale = Scale.of(low, low + 10 ** rng.uniform(-1, 2))
    step = (scale.high - low) * min(10 ** rng.uniform(-4, 0.3), 1)
    steps, values = Steps.of(scale, step), scale.value(np.linspace(-1, 1, 2001))
    for sign in (-1, 1):
        after = scale.coordinate(np.clip(values + sign * step, low, scale.high))
        assert (sign * (steps.after(scale.coordinate(values), sign) - after) > -1e-9).all()


@pytest.mark.parametrize("seed", range(6))
def test_positivity_is_decided_at_the_least_eigenvalue(seed):
    """The minimum lies between the points of any coarse grid."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 3, 3, 3))
    x, y = chebyshev.chebpts1(7), chebyshev.chebpts1(5)

    def squares(x, y):
        values = np.einsum(
            "ia,jb,abkl->ijkl", chebyshev.chebvander(x, 3), chebyshev.chebvander(y, 2), root
        )
        return values @ values.swapaxes(-1, -2) + np.eye(3) * (1 + x[:, None, None, None] ** 2)

    inverses = [np.linalg.inv(chebyshev.chebvander(t, len(t) - 1)) for t in (x, y)]
    series = np.einsum("ai,bj,ijkl->abkl", *inverses, squares(x, y))[:, :, None]
    least = np.linalg.eigvalsh(squares(*[np.linspace(-1, 1, 201)] * 2)).min()
    constant = np.zeros_like(series)
    constant[0, 0] = np.eye(3)
    require_positive(series - 0.97 * least * constant)
    with pytest.raises(CheckFailed):
        require_positive(series - 1.001 * least * constant)


def test_the_gradient_of_the_cost_is_its_difference_quotient():
    drifting = family(b=rf.Range(0, 0.1, rate=0.01))
    channel, structure = rf.Channel.packets(loss=0.2, burst=3), FilterStructure(None, True, True)
    descent = ScheduledDescent(
        MovingPlants(make_task("", drifting, channel, "h2", "scheduled", structure=structure))
    )
    gains = descent._start()
    cost = ScheduledH2Cost(descent._error_systems(gains, descent._grid), descent._grid, 0.05)
    change = 1e-6 * np.random.default_rng(0).normal(size=gains.shape) * cost.plants.pattern.free
    slope = np.vdot(cost(gains).gradients, change)
    assert (cost(gains + change).values - cost(gains - change).values) / 2 == pytest.approx(
        slope, rel=1e-4
    )


def test_the_bound_is_that_of_the_same_lmis_in_cvxpy():
    """There P is free at each point of a lattice, on which the parameter moves by one place."""
    gains, values = rf.Filter([[0.2]], [[0.5]], [[1], [0]]), np.linspace(0.5, 2, 16)
    P, level, constraints = [cp.Variable((3, 3), symmetric=True) for _ in values], cp.Variable(), []
    for i, a in enumerate(values):
        one = plant(a)
        M = np.block(
            [[one.A[0], np.zeros((2, 1)), one.Bw], [gains.K @ one.C, gains.G, gains.K @ one.Dw]]
        )
        Z, (eta, w) = np.hstack([np.eye(2), -gains.L, np.zeros((2, 3))]), np.split(np.eye(6), 2)
        own = eta.T @ P[i] @ eta + level * w.T @ w - Z.T @ Z
        constraints += [own - M.T @ after @ M >> 0 for after in P[max(i - 1, 0) : i + 2]]
    cp.Problem(cp.Minimize(level), constraints).solve()
    bound = rf.certify(family(rate=0.1), None, gains).bound
    assert np.sqrt(level.value) <= bound <= 1.03 * np.sqrt(level.value)


@cache
def design(measure):
    return rf.design_filter(family(), rf.Channel.packets(loss=0.2), measure=measure)


def forged(measure, **changes):
    (proof,) = proofs_of(design(measure))
    arrays = {
        name: change(proof.values[name]) for name, change in changes.items() if name in proof.values
    }
    verdict = {
        name: change(getattr(proof.verdict, name))
        for name, change in changes.items()
        if name not in arrays
    }
    return rf.Design(
        (
            replace(
                proof, values={**proof.values, **arrays}, verdict=replace(proof.verdict, **verdict)
            ),
        ),
        0.0,
    )


def on_a_linear_scale(gains):
    scales = [scale._replace(logarithmic=False) for scale in gains._scales]
    return from_terms(gains._terms, gains._sizes, gains.measured, scales)


@pytest.mark.parametrize("measure", ["h2", "hinf"])
@pytest.mark.parametrize(
    "changes",
    [
        {"bound": lambda bound: 0.99 * bound},
        {"bound": lambda bound: 0.97 * bound, "g": lambda g: 0.97**2 * g},
        {"P": lambda P: 0.5 * P},
        {"P": lambda P: -P},
        {"P": lambda P: P[..., 1:]},
        {"g": lambda g: np.zeros(g.shape, int)},
        {"basis": lambda basis: 1e-200 * basis},
        {"gains": on_a_linear_scale},
        {"vertex_values": lambda norms: 0.9 * norms},
    ],
)
def test_a_forged_certificate_fails_its_check(measure, changes):
    with pytest.raises(rf.SolverError, match="does not pass its check"):
        forged(measure, **changes).check()


def test_a_certificate_does_not_pass_for_a_higher_rate():
    (proof,) = proofs_of(design("h2"))
    assert forged("h2").check()
    with pytest.raises(rf.SolverError, match="fails near a = "):
        rf.Design(
            (replace(proof, task=proof.task.with_model(family=family(rate=0.5))),), 0.0
        ).check()
