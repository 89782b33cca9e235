"""A forecast is the filter run on, over steps that have no readings.

From its x (runs, steps, n) and P (runs, steps, n, n), the sensors will read::

    E y = C x + Du u        cov y = C P Cᵀ + Dw Dwᵀ + My (P + x xᵀ) Myᵀ
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.analysis._stein import symmetric
from robustfilt.errors import ModelError
from robustfilt.estimators.kernels._stacks import require_memory
from robustfilt.model.filter import _series as signals
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.plant._plant import Plant, noise_matrices


def extend_data(
    y: Array, slots: Array, u: Any, inputs: int, ahead: int
) -> tuple[Array, Array, Array]:
    """y, its slots and u, over `ahead` more steps."""
    runs, steps, rows = y.shape
    require_memory(4.0 * runs * (steps + ahead) * rows, "the forecast", "Ask for fewer steps.")
    if u is not None and inputs:
        given = signals.series("u", u, inputs)
        if steps + ahead not in given.shape[:-1]:
            raise ModelError(
                f"u has {given.shape[-2]} steps, but a forecast needs {steps + ahead}: the {steps} "
                f"of y, and then the {ahead} to come."
            )
    known = signals.known_input(u, inputs, runs, steps + ahead)
    more = ((0, 0), (0, ahead), (0, 0))
    known = known if known.strides[0] else known[:1]
    return np.pad(y, more), np.pad(slots, more, constant_values=-1), known


def _sensors(plant: Plant) -> Array:
    """Where C depends on the age, each row has its sensor of the least age."""
    C = np.zeros((plant.n_outputs, plant.n_states))
    for one in [plant.C] if isinstance(plant.C, np.ndarray) else plant.C.values():
        C = np.where(C.any(axis=1, keepdims=True), C, one)
    return C


def linear_readings(plants: Sequence[Plant], x: Array, P: Array, u: Array) -> tuple[Array, Array]:
    """The mean and covariance of y at each step. One plant may serve all."""
    C = np.array([_sensors(plant) for plant in plants])
    Dw = np.array([plant.Dw for plant in plants])
    My = np.array([noise_matrices(plant)[1] for plant in plants])
    y = C @ x[..., None]
    if plants[0].Du is not None:
        y = y + np.array([plant.Du for plant in plants]) @ u[..., None]
    S = C @ P @ C.swapaxes(1, 2) + Dw @ Dw.swapaxes(1, 2)
    if My.any():
        S = S + My @ (P + x[..., None] * x[..., None, :]) @ My.swapaxes(1, 2)
    return y[..., 0], S


def forecast_of(
    run: Estimate, first: int, u: Array, readings: Callable[..., tuple[Array, Array]]
) -> Estimate:
    """`run` from step `first` on, with what ``readings(first, x, P, u)`` says that y will be."""
    names = "x", "P", "z", "z_variance"
    x, P, z, z_variance = (np.array(getattr(run, name)[:, first:]) for name in names)
    y, S = readings(first, x, P, u[:, first:])
    fields = {"z_variance": z_variance, "loglik": run.loglik, "y_covariance": symmetric(S)}
    return Estimate(z=z, x=x, P=P, y=y, **fields)
