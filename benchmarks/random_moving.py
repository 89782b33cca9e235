"""Random designs for parameters that move, for random_designs.py. Each is held against the plain
iterations of tests/support/drives.py, along a sweep, a random walk and a bang-bang path."""

from __future__ import annotations

import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from common import draw_channel, with_norm, with_radius

import robustfilt as rf

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support import drives

KIND = "moving"


def draw_ranges(rng: np.random.Generator) -> dict[str, Any]:
    """`a` is measured or has a rate. `b` is absent, constant, measured or has a rate."""

    def moving(low: float, high: float, measured: bool) -> rf.Range:
        rates = [0.002, 0.02, 0.1, 0.5, np.inf] + [0.0] * measured
        return rf.Range(low, high, rate=(high - low) * rng.choice(rates), measured=measured)

    ranges: dict[str, Any] = {"a": moving(0.6, 1.6, rng.random() < 0.75), "b": (0.0, 0.0)}
    if (pick := rng.random()) < 0.45:
        ranges["b"] = (-1.0, 1.0)
    elif pick < 0.65:
        ranges["b"] = moving(-1.0, 1.0, rng.random() < 0.4)
    return ranges


def draw_family(rng: np.random.Generator) -> tuple[rf.Family, Any, bool]:
    """In random units, with the size of its known input, and whether it has an integrator."""
    n, s, p, m = (int(rng.integers(1, most + 1)) for most in (3, 2, 2, 2))
    A = with_radius(rng, n, radius := rng.choice([0.5, 0.75, 0.9]))
    dA = [with_norm(rng, n, (1 - radius) * rng.choice([0.1, 0.5, 1.0])) for _ in range(2)]
    Bw, Bu, C, Du, H = (rng.standard_normal(k) for k in ((n, s), (n, 1), (p, n), (p, 1), (m, n)))
    dC = 0.2 * rng.standard_normal((2, p, n)) * (rng.random() < 0.5)
    noise, has_input, has_Du = rng.choice([0.05, 0.3, 1.0]), rng.random() < 0.35, rng.random() < 0.5
    if integrates := bool(n > 1 and rng.random() < 0.2):
        A[:, 0] = np.eye(n)[0]
        A[1:, 1:] = with_radius(rng, n - 1, 0.7)
        dA[0][:, 0] = dA[1][:, 0] = dC[..., 0] = 0
    decades = rng.choice([0, 3])
    x, y, (w, z) = (10 ** rng.uniform(-decades, decades, size) for size in (n, p, 2))

    def plant(a: float, b: float) -> rf.Plant:
        shares = [1 / a - 1, 0.5 * np.sin(a * b)]
        return rf.Plant(
            x[:, None] / x * (A + np.tensordot(shares, dA, 1)),
            Bw=x[:, None] * np.hstack([Bw, np.zeros((n, p))]) / w,
            Bu=x[:, None] * Bu * a / w if has_input else None,
            C=y[:, None] * (C + np.tensordot(shares, dC, 1)) / x,
            Du=y[:, None] * Du / w if has_input and has_Du else None,
            Dw=y[:, None] * np.hstack([np.zeros((p, s)), noise * np.eye(p)]) / w,
            H=z * H / x,
        )

    weight = [1.0, rf.Spectrum(1.0, 0.02)][rng.integers(2)] if has_input else None
    return rf.Family(plant, **draw_ranges(rng)), weight, integrates


def trial(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 1])
    measure = str(rng.choice(["h2", "hinf"]))
    row = {"seed": seed, "kind": KIND, "measure": measure, "outcome": "true", "method": ""}
    row |= dict.fromkeys(("seconds", "over worst", "over lower bound", "over lifted"), np.nan)
    family, weight, integrates = draw_family(rng)
    channel = draw_channel(rng, family.nominal.n_outputs, late=[1])
    options = {"feedthrough": bool(rng.integers(2)), "timestamps": integrates or rng.random() < 0.7}
    try:
        with warnings.catch_warnings(action="ignore", category=rf.ModelWarning):
            design = rf.design_filter(
                family, channel, measure=measure, input_weight=weight, budget=60, **options
            )
        row |= {"method": design.method, "seconds": design.time}
        shares = [
            drives.share_of_bound(design, path, weight)
            for path in drives.admissible_paths(family, rng, 100)
        ]
        if (worst := design.worst) is not None:
            row["over worst"] = design.bound / worst.value
            shares.append(worst.value / design.bound)
        if seed % 5 == 0:
            design.check()
    except rf.RobustFiltError as error:
        return row | {"outcome": f"{type(error).__name__}: {error}"}
    except Exception:
        return row | {"outcome": f"raw exception: {traceback.format_exc()}"}
    return row if max(shares) <= 1 else row | {"outcome": "false bound"}
