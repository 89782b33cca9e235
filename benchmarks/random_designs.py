"""Draw random plants, channels, options and units, and hold each default design against the plain
iterations of tests/support/oracles.py, which share no code with the package."""

from __future__ import annotations

import argparse
import contextlib
import decimal
import sys
import traceback
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import random_moving
from common import OUT, draw_channel, with_norm, with_radius, write_csv
from joblib import Parallel, delayed

import robustfilt as rf

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support import oracles

KINDS = {"known": 0.2, "polytope": 0.4, "family": 0.2, "varying": 0.1, "sector": 0.1}
GROUPS = {"constant": list(KINDS)[:3], "LMI only": list(KINDS)[3:], "moving": [random_moving.KIND]}
EXACT = 1e-4  # of the error with no filter
OUTCOMES = ["true", "true over a finite horizon", "false bound"]
DESIGNS = {"hinf": rf.design_hinf, "h2": rf.design_h2}


def draw_plants(rng: np.random.Generator, kind: str) -> tuple[Any, list[rf.Plant]]:
    """The uncertain set in random units, and some linear plants in it."""
    n, s, p, m = (int(rng.integers(1, most + 1)) for most in (4, 3, 2, 2))
    by_lmi = kind in ("varying", "sector")
    radius = rng.choice([0.5, 0.8, 0.95, 1.1] if kind == "known" else [0.5, 0.75, 0.9])
    A = {0: with_norm(rng, n, min(radius, 0.7)) if by_lmi else with_radius(rng, n, radius)}
    if rng.random() < 0.3:
        A[int(rng.integers(1, 3))] = with_norm(rng, n, 0.06)
    Bw, C, H = (rng.standard_normal(shape) for shape in ((n, s), (p, n), (m, n)))
    Dw = rng.choice([0.02, 0.3, 1.0]) * rng.standard_normal((p, s))
    Ew = 0.2 * rng.standard_normal((m, s)) * (rng.random() < 0.2)
    dA = [with_norm(rng, n, rng.choice([0.01, 0.05, 0.1])) for _ in range(4)]
    dC = 0.1 * rng.standard_normal((4, p, n)) * (rng.random() < 0.5)
    Mx, noisy = with_norm(rng, n, 0.12), rng.random() < 0.1 and radius < 0.9
    decades = rng.choice([0, 3])
    x, y, (w, z) = (10 ** rng.uniform(-decades, decades, size) for size in (n, p, 2))
    states = x[:, None] / x

    def plant(shares: Any) -> rf.Plant:
        terms = A | {0: A[0] + np.tensordot(shares, dA[: len(shares)], 1)}
        return rf.Plant(
            {lag: states * M for lag, M in terms.items()},
            Bw=x[:, None] * Bw / w,
            C=y[:, None] * (C + np.tensordot(shares, dC[: len(shares)], 1)) / x,
            Dw=y[:, None] * Dw / w,
            H=z * H / x,
            Ew=z * Ew / w,
            multiplicative=rf.Multiplicative(states * Mx, np.zeros((p, n))) if noisy else None,
        )

    if kind == "known":
        return plant([0.0]), [plant([0.0])]
    if kind == "family":
        ranges = {"a": (0.6, 1.6), "b": (-1.0, 1.0) if rng.random() < 0.5 else (0.0, 0.0)}
        family = rf.Family(lambda a, b: plant([1 / a - 1, np.sin(a * b)]), **ranges)
        points = [{k: rng.uniform(*ends) for k, ends in ranges.items()} for _ in range(3)]
        return family, [family.at(**point) for point in points]
    if kind == "sector":
        one = plant([0.0]).replace(state_sectors={0: rf.Sector(states * dA[0], upper=1)})
        return one, [plant([0.0]), plant([0.0]).replace(A=plant([1.0]).A)]
    vertices = [plant(row) for row in np.eye(rng.integers(2, 5))]
    polytope = rf.Polytope(vertices, varying=kind == "varying")
    return polytope, [*vertices, polytope.at(rng.dirichlet(np.ones(len(vertices))))]


def refuted(plant: rf.Plant, channel: Any, gains: Any, gamma: float, steps: int) -> bool:
    """Whether some w of this many steps passes gamma, by the oracle's iteration in 60 digits."""
    loops, transition = oracles.closed_loops(plant, channel, gains)
    n, exact = len(loops[0][0][0]), np.vectorize(decimal.Decimal, otypes=[object])
    loops = [[(exact(F), exact(E)) for F, E in terms if F.any() or E.any()] for terms in loops]
    with decimal.localcontext(prec=60):
        P = [exact(np.zeros((n, n)))] * len(loops)
        for _ in range(steps):
            each = [sum(F.T @ Q @ F + E.T @ E for F, E in t) for t, Q in zip(loops, P, strict=True)]
            P = []
            for row in exact(transition):
                Phi = sum(p * form for p, form in zip(row, each, strict=True))
                while len(Phi) > n:  # the worst of each entry of w in turn
                    if (room := decimal.Decimal(gamma) ** 2 - Phi[-1, -1]) <= 0:
                        return True
                    Phi = Phi[:-1, :-1] + np.outer(Phi[:-1, -1], Phi[:-1, -1]) / room
                P.append(Phi)
    return False


def outcome_of(measure: str, plant: rf.Plant, channel: Any, design: rf.Design) -> str:
    """The iteration squares the error. So where that is tiny beside the signal, as with an exact
    sensor or an unstable plant, floats cannot decide, and a finite horizon is tried in decimals."""
    problem, bound = (plant, channel, design.filter), design.bound * (1 + 1e-6)
    idle = rf.Filter(0, np.zeros((1, plant.n_outputs)), np.zeros((plant.n_targets, 1)))
    stable = oracles.rate_by_kronecker(plant, None, idle) < 1
    steps = 20_000 if stable else 80
    if measure == "h2":
        return OUTCOMES[0 if oracles.h2_by_iteration(*problem, steps) <= bound else 2]
    with contextlib.suppress(AssertionError):
        if oracles.norm_is_below(*problem, bound, steps):
            return OUTCOMES[0]
    return OUTCOMES[1 + refuted(*problem, design.bound, 1000 if stable else 100)]


def trial(seed: int, extras: bool) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    kind, measure = (
        str(rng.choice(list(KINDS), p=list(KINDS.values()))),
        str(rng.choice(list(DESIGNS))),
    )
    row = {"seed": seed, "kind": kind, "measure": measure, "outcome": "true", "method": ""}
    row |= dict.fromkeys(("seconds", "over worst", "over lower bound", "over lifted"), np.nan)
    plants, members = draw_plants(rng, kind)
    channel = draw_channel(rng, members[0].n_outputs)
    options = {"feedthrough": bool(rng.integers(2)), "timestamps": bool(rng.integers(2))}
    order = int(rng.integers(1, 6)) if rng.random() < 0.3 else None
    call = partial(DESIGNS[measure], plants, channel, **options)
    try:
        with warnings.catch_warnings(action="ignore", category=rf.ModelWarning):
            design = call(order=order)
        worst = design.worst
        exact = max(design.vertex_norms) if worst is None else worst.value
        row |= {"method": design.method, "seconds": design.time}
        # Where z can be had exactly, the bound is all allowance, and a ratio says nothing.
        exactly = exact <= EXACT * np.nan_to_num(design.unfiltered or 0, posinf=0)
        row["over worst"] = np.nan if exactly else design.bound / exact if exact else np.inf
        design.check()
        if extras:
            floor = rf.lower_bound(plants, channel, measure=measure, **options)
            row["over lower bound"] = np.nan if exactly else design.bound / max(floor, 1e-300)
            if floor > design.bound:
                return row | {"outcome": "false lower bound"}
            if design.method == "direct" and kind != "family":
                row["over lifted"] = design.bound / lifted(call, design.filter.order)
    except rf.RobustFiltError as error:
        return row | {"outcome": f"{type(error).__name__}: {error}"}
    except Exception:
        return row | {"outcome": f"raw exception: {traceback.format_exc()}"}
    members += [] if worst is None else [worst.plant]
    found = (outcome_of(measure, plant, channel, design) for plant in members)
    return row | {"outcome": max(found, key=OUTCOMES.index)}


def lifted(call: Any, order: int) -> float:
    try:
        return float(call(method="lifted", order=order, budget=20).bound)
    except rf.RobustFiltError:
        return np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=2000)
    parser.add_argument("--moving", type=int, default=330, help="more, with parameters that move")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--every",
        type=int,
        default=5,
        help="of so many, one is set beside its lower bound and 'lifted'",
    )
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.designs)
    rows = Parallel(options.jobs)(delayed(trial)(seed, seed % options.every == 0) for seed in seeds)
    seeds = range(options.first_seed, options.first_seed + options.moving)
    rows += Parallel(options.jobs)(delayed(random_moving.trial)(seed) for seed in seeds)
    write_csv(OUT / "random_designs.csv", rows)
    outcomes = Counter({"false bound": 0, "false lower bound": 0, "raw exception": 0})
    outcomes.update(row["outcome"].split(":")[0] for row in rows)
    print(*(f"{name}: {number}" for name, number in outcomes.items()), sep="\n")
    exactly = sum(row["outcome"] in OUTCOMES and np.isnan(row["over worst"]) for row in rows)
    print(f"z had exactly, and left out of the spread: {exactly}")
    print("methods:", dict(Counter(row["method"] for row in rows if row["method"])))
    print(f"\n{'':<36}{'count':>6}{'median':>10}{'90%':>10}{'99%':>10}{'largest':>10}")
    for name in ("over worst", "over lower bound", "over lifted", "seconds"):
        for label, kinds in GROUPS.items():
            values = np.array([row[name] for row in rows if row["kind"] in kinds])
            if len(values := values[~np.isnan(values)]):
                shown = np.quantile(values, [0.5, 0.9, 0.99, 1], method="higher")
                print(f"{f'{name}, {label}':<36}{len(values):>6}", *(f"{v:>9.5g}" for v in shown))
    sys.exit(any(outcomes[name] for name in ("false bound", "false lower bound", "raw exception")))


if __name__ == "__main__":
    main()
