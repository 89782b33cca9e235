"""Time ExtendedKalmanFilter against dynamax's and FilterPy's, on 55,000 steps of a real car.

The plant has 4 states and 2 sensors, and 20% of the readings are lost. Each library stores every
estimate and covariance. The other two take one Runge-Kutta or Euler step with a constant Q, which
is less work than ours does. Without the recordings, the drive is simulated.
Install the others with: pip install -e ".[bench]"
"""

from __future__ import annotations

import math
import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import machines
import numpy as np
from common import timed
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter
from filterpy.kalman import ExtendedKalmanFilter as FilterPy
from machines import FRONT, INERTIA, MASS, REAR

import robustfilt as rf

jax.config.update("jax_enable_x64", True)
Result = tuple[np.ndarray, np.ndarray]
VALUES, P0, RADIO = machines.CAR_VALUES, machines.CAR_P0, rf.Channel.packets(loss=0.2)
CAR = machines.car(**VALUES)
DT, RATE = 0.01, VALUES["w"]
Q, R = CAR.Bw @ CAR.Bw.T * DT, np.diag(CAR.sensor_noise**2)
TYRES = [(VALUES[f"C{end}"] / MASS, VALUES[f"top_{end}"]) for end in "fr"]


def ours(y: np.ndarray, u: np.ndarray) -> Result:
    found = rf.ExtendedKalmanFilter(CAR, RADIO, P0=P0).run(y, u=u)
    return found.x, found.P


def _axles(x: Any, u: Any) -> Any:
    slips = u[0] - x[0] - FRONT * x[1] / u[1], REAR * x[1] / u[1] - x[0]
    each = zip(TYRES, slips, x[2:], strict=True)
    return [top * jnp.tanh(slope * slip / top) + extra for (slope, top), slip, extra in each]


def _rates(x: Any, u: Any) -> Any:
    f, g = _axles(x, u)
    turning = MASS * (FRONT * f - REAR * g) / INERTIA
    return jnp.array([(f + g) / u[1] - x[1], turning, -RATE * x[2], -RATE * x[3]])


def _runge_kutta(x: Any, u: Any) -> Any:
    k1 = _rates(x, u)
    k2 = _rates(x + DT / 2 * k1, u)
    k3 = _rates(x + DT / 2 * k2, u)
    return x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + _rates(x + DT * k3, u))


@jax.jit
def _dynamax(y: Any, u: Any) -> Any:
    """A third input is 0 where the packet is lost, and then takes the sensors away."""
    came = ~jnp.isnan(y[:, :1])

    def sensors(x: Any, u: Any) -> Any:
        return u[2] * jnp.array([x[1], sum(_axles(x, u))])

    model = ParamsNLGSSM(jnp.zeros(4), P0, _runge_kutta, jnp.array(Q), sensors, jnp.array(R))
    wanted = ["filtered_means", "filtered_covariances"]
    inputs = jnp.hstack([u, came])
    found = extended_kalman_filter(model, jnp.where(came, y, 0), inputs, output_fields=wanted)
    return found.filtered_means, found.filtered_covariances


def by_dynamax(y: np.ndarray, u: np.ndarray) -> Result:
    x, P = _dynamax(y, u)
    return np.asarray(x), np.asarray(P)


def _by_hand(x: np.ndarray, steering: float, v: float) -> tuple[np.ndarray, np.ndarray]:
    """The axles' accelerations and their Jacobian."""
    (Cf, top_f), (Cr, top_r) = TYRES
    front = math.tanh(Cf * (steering - x[0] - FRONT * x[1] / v) / top_f)
    rear = math.tanh(Cr * (REAR * x[1] / v - x[0]) / top_r)
    Cf, Cr = Cf * (1 - front**2), Cr * (1 - rear**2)
    slopes = [[-Cf, -Cf * FRONT / v, 1, 0], [-Cr, Cr * REAR / v, 0, 1]]
    return np.array([top_f * front + x[2], top_r * rear + x[3]]), np.array(slopes)


def by_filterpy(y: np.ndarray, u: np.ndarray) -> Result:
    model = FilterPy(4, 2)
    model.Q, model.R, model.P, model.x = Q, R, P0.copy(), np.zeros(4)
    x, P = np.empty((len(y), 4)), np.empty((len(y), 4, 4))
    yaw_rate, A = np.eye(4)[1], np.diag([0, 0, -RATE, -RATE]) - np.outer(*np.eye(4)[:2])
    B = np.zeros((4, 2))
    B[1] = MASS * FRONT / INERTIA, -MASS * REAR / INERTIA
    for k, (reading, (steering, v)) in enumerate(zip(y, u.tolist(), strict=True)):
        if not math.isnan(reading[0]):
            axles, slopes = _by_hand(model.x, steering, v)
            C, expected = np.array([yaw_rate, slopes.sum(0)]), np.array([model.x[1], axles.sum()])
            model.update(reading, lambda _, C=C: C, lambda _, expected=expected: expected)
        x[k], P[k], B[0] = model.x, model.P, 1 / v
        axles, slopes = _by_hand(model.x, steering, v)
        model.F = np.eye(4) + DT * (A + B @ slopes)
        model.predict()
        model.x = x[k] + DT * (A @ x[k] + B @ axles)
    return x, P


def drive() -> tuple[np.ndarray, np.ndarray]:
    if not machines.RECORDINGS.is_dir():
        t = DT * np.arange(55_000)
        u = np.c_[0.04 * np.sin(0.5 * t), 35 + 15 * np.sin(0.1 * t)]
        return rf.simulate(CAR, RADIO, steps=len(t), u=u, seed=0).y, u
    halves = [machines.read(part, "car")[0] for part in ("fit", "test")]
    y, u, _ = (np.vstack(signal) for signal in zip(*halves, strict=True))
    return RADIO.apply(y, seed=0)[0], u


def first_call_seconds(cache: str, steps: int) -> float:
    """From building the plant, which imports CasADi, to the estimates."""
    code = (
        "import time, numpy as np, robustfilt as rf, machines as m; start = time.perf_counter(); "
        "ekf = rf.ExtendedKalmanFilter(m.car(**m.CAR_VALUES), P0=m.CAR_P0); "
        f"ekf.run(np.zeros(({steps}, 2)), u=np.tile([0, 30], ({steps}, 1))); "
        "print(time.perf_counter() - start)"
    )
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "cwd": Path(__file__).parent}
    return float(subprocess.check_output([sys.executable, "-c", code], **options))


def bytes_per_step(y: np.ndarray, u: np.ndarray) -> float:
    tracemalloc.start()
    ours(y, u)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / len(y)


def main() -> None:
    y, u = drive()
    with tempfile.TemporaryDirectory() as cache:
        for steps, how in [(200, "new"), (len(y), "new"), (len(y), "cached")]:
            print(f"First call, {steps} steps, {how}: {first_call_seconds(cache, steps):.2f} s")
    print("\nIn us a step   theirs    ours   ratio  RMS difference in sideslip, degrees")
    for name, other in [("dynamax", by_dynamax), ("FilterPy", by_filterpy)]:
        gap = np.degrees(np.sqrt(np.mean((other(y, u)[0] - ours(y, u)[0])[:, 0] ** 2)))
        # They take turns, so that a slow spell of the machine hits both sides.
        works = [(other, 1), (ours, 3)]
        rounds = [[timed(partial(work, y, u), n)[1] for work, n in works] for _ in range(5)]
        slow, fast = np.min(rounds, axis=0) * 1e6 / len(y)
        print(f"{name:<12}{slow:>9.2f}{fast:>8.2f}{slow / fast:>8.1f}{gap:>10.3f}")
    for times in (1, 4, 16):
        size = bytes_per_step(np.tile(y, (times, 1)), np.tile(u, (times, 1)))
        print(f"Peak memory over {times * len(y)} steps: {size:.0f} bytes a step")


if __name__ == "__main__":
    main()
