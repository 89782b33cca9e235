"""Time KalmanFilter against simdkalman, statsmodels and FilterPy, on equal results.

The plant has 4 states and 2 sensors, and 20% of the readings are lost. Install the other libraries
with: pip install -e ".[bench]"
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import simdkalman
from common import timed, with_radius
from filterpy.kalman import KalmanFilter as FilterPy
from statsmodels.tsa.statespace import kalman_filter as statsmodels

import robustfilt as rf

RNG = np.random.default_rng(0)
A, C = with_radius(RNG, 4, 0.95), RNG.standard_normal((2, 4))
Q, R, P0 = 0.1 * np.eye(4), 0.5 * np.eye(2), np.eye(4)
PLANT, CHANNEL = rf.Plant.from_covariances(A, C, Q, R), rf.Channel({0: 0.8}, noise_at="sensor")


def ours(y: np.ndarray, covariances: bool) -> np.ndarray:
    return rf.KalmanFilter(PLANT, CHANNEL, P0=P0).run(y, covariances=covariances).x


def by_simdkalman(y: np.ndarray) -> np.ndarray:
    wanted = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    found = simdkalman.KalmanFilter(A, Q, C, R).compute(y, 0, np.zeros(4), P0, **wanted)
    return found.filtered.states.mean


def by_statsmodels(y: np.ndarray) -> np.ndarray:
    matrices = {"design": C, "obs_cov": R, "transition": A, "selection": np.eye(4), "state_cov": Q}
    model = statsmodels.KalmanFilter(k_endog=2, k_states=4, **matrices)
    model.bind(y.copy())
    model.initialize_known(np.zeros(4), P0)
    return model.filter().filtered_state.T


def by_filterpy(y: np.ndarray) -> np.ndarray:
    model = FilterPy(4, 2)
    model.F, model.H, model.Q, model.R, model.P, model.x = A, C, Q, R, P0.copy(), np.zeros(4)
    x = np.empty((len(y), 4))
    for k, (reading, lost) in enumerate(zip(y, np.isnan(y[:, 0]), strict=True)):
        if not lost:
            model.update(reading)
        x[k] = model.x
        model.predict()
    return x


def first_call_seconds(cache: str) -> float:
    code = (
        "import time, robustfilt as rf; start = time.perf_counter(); "
        "rf.KalmanFilter(rf.Plant(0.5, Bw=1, C=1, Dw=1)).run([1.0]); "
        "print(time.perf_counter() - start)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300_000, help="of the one long series")
    steps = parser.parse_args().steps
    with tempfile.TemporaryDirectory() as cache:
        print(f"First call: {first_call_seconds(cache):.1f} s to compile", end=", ")
        print(f"{first_call_seconds(cache):.1f} s from the disk cache.\n")
    batch = rf.simulate(PLANT, CHANNEL, steps=1000, runs=1000, seed=0).y
    series = rf.simulate(PLANT, CHANNEL, steps=steps, seed=0).y
    ours(series[:10], True)
    print("library      its us/step  ours us/step  ratio  storing P: us/step  ratio  difference")
    for name, other, y in [
        ("simdkalman", by_simdkalman, batch),
        ("statsmodels", by_statsmodels, series),
        ("FilterPy", by_filterpy, series),
    ]:
        rounds = []
        for _ in range(3):  # taking turns, so that a slow spell of the machine hits both sides
            (expected, slow), (x, lean) = (
                timed(partial(other, y)),
                timed(partial(ours, y, False), 3),
            )
            rounds.append((slow, lean, timed(partial(ours, y, True), 3)[1]))
        slow, lean, full = np.min(rounds, axis=0)
        micro = 2e6 / y.size
        print(
            f"{name:<12}{slow * micro:>12.3f}{lean * micro:>14.3f}{slow / lean:>7.1f}"
            f"{full * micro:>20.3f}{slow / full:>7.1f}{np.abs(x - expected).max():>12.1e}"
        )


if __name__ == "__main__":
    main()
