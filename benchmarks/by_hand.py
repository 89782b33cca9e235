"""The simplest filter that an engineer would write for each real machine, tuned on its "fit" files.

Each function gives the filter as a function of a recording's y and u. A lost reading is NaN.
"""

import machines
import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation


def held(y):
    """Each missing reading replaced by the last one that came, or else by the first."""
    came = ~np.isnan(y[:, 0])
    return y[np.maximum.accumulate(np.where(came, np.arange(len(y)), came.argmax()))]


def _regression(machine, terms, lags):
    """z as a weighted sum of ``terms(y, u, lagged)``, with the lag that fits best."""
    recordings = machines.read("fit", machine)

    def columns(y, u, lag):
        return np.column_stack(
            [*terms(y, u, lambda v: lfilter([1 / lag], [1, 1 / lag - 1], v)), np.ones(len(y))]
        )

    z = np.vstack([z for *_, z in recordings])
    fits = {
        lag: np.linalg.lstsq(np.vstack([columns(y, u, lag) for y, u, _ in recordings]), z)
        for lag in lags
    }
    lag = min(fits, key=lambda lag: fits[lag][1][0])
    return lambda y, u: columns(held(y), u, lag) @ fits[lag][0]


def car():
    """The smoothed lateral acceleration, the yaw rate over the speed, and the steering."""

    def terms(y, u, lagged):
        return [lagged(y[:, 1]), y[:, 0] / u[:, 1], u[:, 0]]

    return _regression("car", terms, range(2, 60, 2))


def heater():
    """The far temperature, and the power through a lag."""
    return _regression(
        "heater", lambda y, u, lagged: [y[:, 0], lagged(u[:, 0])], range(20, 400, 10)
    )


def _complementary(y, u, gain):
    """Turn the vertical by the gyro, and pull it toward the accelerometer."""
    turns = Rotation.from_rotvec(-0.0105 * u).as_matrix()
    up, found = held(y)[0] / 9.81, np.empty(y.shape)
    for k, lost in enumerate(np.isnan(y[:, 0])):
        found[k] = up = up if lost else up + gain * (y[k] / 9.81 - up)
        up = turns[k] @ up
    return found / np.linalg.norm(found, axis=1, keepdims=True)


def imu():
    def error(gain):
        errors = [_complementary(y, u, gain) - z for y, u, z in machines.read("fit", "imu")]
        return np.nanmean(np.vstack(errors) ** 2)

    gain = min(np.geomspace(1e-3, 0.1, 9), key=error)
    return lambda y, u: _complementary(y, u, gain)
