"""Three real machines as plants, and their recordings. docs/figures.md credits those."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import robustfilt as rf

RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "data" / "recordings"
COLUMNS = {
    "car": ("yaw_rate lateral_acceleration", "steering speed", "sideslip"),
    "heater": ("far", "power", "near"),
    "imu": ("ax ay az", "gx gy gz", "upx upy upz"),
}
MASS, INERTIA, FRONT, REAR = 982, 1605, 1.33, 1.07


def read(part: str, machine: str) -> list[tuple[np.ndarray, ...]]:
    """y, u and the true z of each "fit" or "test" recording."""
    paths = sorted(RECORDINGS.glob(f"{machine}_{part}*.csv"))
    tables = [np.genfromtxt(path, delimiter=",", names=True) for path in paths]
    groups = [names.split() for names in COLUMNS[machine]]
    return [tuple(np.column_stack([t[name] for name in names]) for names in groups) for t in tables]


def car(Cf, Cr, top_f, top_r, s_f, s_r, w, q, gyro, accelerometer):
    """x = (sideslip, yaw rate, an unknown acceleration at each axle); u = (steering, speed)."""

    def axles(x, u):
        front, rear = u[0] - x[0] - FRONT * x[1] / u[1], REAR * x[1] / u[1] - x[0]
        f = top_f * np.tanh(Cf * front / (MASS * top_f)) + x[2]
        return f, top_r * np.tanh(Cr * rear / (MASS * top_r)) + x[3]

    def dynamics(x, u):
        f, g = axles(x, u)
        return [(f + g) / u[1] - x[1], MASS * (FRONT * f - REAR * g) / INERTIA, *(-w * x[2:])]

    return rf.NonlinearPlant(
        dynamics,
        lambda x, u: [x[1], sum(axles(x, u))],
        target=lambda x, u: x[0],
        Bw=np.diag([q, 0, s_f * np.sqrt(2 * w), s_r * np.sqrt(2 * w)]),
        sensor_noise=[gyro, accelerometer],
        inputs=2,
        dt=0.01,
    )


def heater(K, ta, tc, ts, q, s, noise):
    """x = (two blocks, their thermistors, the room, the logarithm of the cooling's change)."""

    def dynamics(x, u):
        blocks, thermistors, cooling = x[:2], x[2:4], np.exp(x[5]) / ta
        heat = np.array([K * u[0], 0]) - cooling * (blocks - x[4]) + (blocks[::-1] - blocks) / tc
        return [*heat, *((blocks - thermistors) / ts), 0, 0]

    return rf.NonlinearPlant(
        dynamics,
        lambda x, u: x[3],
        target=lambda x, u: x[2],
        Bw=np.diag([q, q, 0, 0, 0, s]),
        sensor_noise=noise,
        inputs=1,
        dt=1,
    )


def imu(q, drift, noise, lead=0, scale=1):
    """x = (the vertical in the body's axes, the gyro's bias); u is the gyro.

    `scale` is the gyro's gain, and `lead` the time by which the truth is ahead of the samples.
    """

    def turning(x, u):
        return np.cross(x[:3], scale * u - x[3:])

    def vertical(x, u):
        up = x[:3] + lead * turning(x, u)
        return up / np.linalg.norm(up)

    return rf.NonlinearPlant(
        lambda x, u: [*turning(x, u), 0, 0, 0],
        lambda x, u: 9.81 * x[:3],
        target=vertical,
        Bw=np.diag([q, q, q, drift, drift, drift]),
        sensor_noise=noise,
        inputs=3,
        dt=0.0105,
    )


def linear_car(Cf, Cr, front, rear, bank, gyro, accelerometer, bandwidth=0.01, v=30):
    """The car at one speed, with linear tyres. u is the steering.

    Each axle has a slow unknown acceleration, and the road's bank moves the sideslip unseen.
    """
    axles = np.array([[-Cf, -Cf * FRONT / v], [-Cr, Cr * REAR / v]]) / MASS
    B = np.array([[1 / v, 1 / v], [MASS * FRONT / INERTIA, -MASS * REAR / INERTIA]])
    parts = {"Bu": B[:, 0] * Cf / MASS, "C": [[0, 1], axles.sum(0)], "Du": [0, Cf / MASS]}
    parts |= {"Bw": [0, 0], "H": [1, 0], "sensor_noise": [gyro, accelerometer], "dt": 0.01}
    plant = rf.Plant.from_continuous(B @ axles - np.eye(2, k=1), **parts)
    for axle, rms in zip(B.T, (front, rear), strict=True):
        plant = plant.with_error(rf.Spectrum(rms, bandwidth), state=dict(enumerate(axle)), sensor=1)
    return plant.with_error(rf.Spectrum(bank, bandwidth), state=0)


def linear_heater(K, ta, tc, ts, rms, q, noise):
    """The heater with constant cooling, a room that drifts, and a slow error in the near block."""
    A = np.zeros((5, 5))
    A[:2, :2], A[:2, 4] = np.array([[-1, 1], [1, -1]]) / tc - np.eye(2) / ta, 1 / ta
    A[2:4, :4] = np.hstack([np.eye(2), -np.eye(2)]) / ts
    near, _, z, y, _ = np.eye(5)
    parts = {"Bw": np.diag([q, q, 0, 0, 1e-3]), "Bu": K * near, "C": y, "H": z, "dt": 1}
    plant = rf.Plant.from_continuous(A, sensor_noise=noise, **parts)
    return plant.with_error(rf.Spectrum(rms, bandwidth=0.002), state=0)


# Values that a separate prototype fitted to the "fit" recordings.
CAR_VALUES = {"Cf": 68e3, "Cr": 126e3, "top_f": 4.9, "top_r": 5.5, "s_f": 0.34, "s_r": 0.37}
CAR_VALUES |= {"w": 9.2, "q": 0.011, "gyro": 0.0049, "accelerometer": 1.1}
HEATER_VALUES = {
    "K": 0.0049,
    "ta": 233,
    "tc": 457,
    "ts": 16,
    "q": 0.022,
    "s": 0.0023,
    "noise": 0.096,
}
IMU_VALUES = {"q": 0.0019, "drift": 1.8e-4, "noise": 1.2}

CAR_P0 = np.diag([0.03, 0.1, 0.3, 0.3]) ** 2
HEATER_P0 = np.diag([0.1] * 5 + [0.3]) ** 2
IMU_P0 = np.diag([0.1] * 3 + [0.01] * 3) ** 2


def heater_start(y: np.ndarray) -> list[float]:
    """Every temperature starts at the first reading."""
    return [y[0, 0]] * 5 + [0]


def imu_start(y: np.ndarray) -> list[float]:
    return [*y[0] / 9.81, 0, 0, 0]
