"""Nonlinear plants for the tests, and an extended Kalman filter as the textbooks write it.

That filter shares no code with the package. Its Jacobians are central differences of the functions,
and in continuous time SciPy integrates the state and its covariance together.
"""

import numpy as np
from scipy.integrate import solve_ivp

import robustfilt as rf

CHARGE, VOLTS = [-1, 0, 0.1, 0.5, 0.9, 1, 2], [0, 3, 3.45, 3.7, 4.05, 4.2, 5.7]


def pendulum(length=0.5, drag=0.2, push=0.3, **changes):
    """It reads its angle, and its bob's acceleration along the rod."""
    parts = {"Bw": [0, push], "sensor_noise": [0.05, 0.3], "inputs": 1, "dt": 0.02}
    return rf.NonlinearPlant(
        lambda x, u: [x[1], u[0] - 9.81 / length * np.sin(x[0]) - drag * x[1] * np.abs(x[1])],
        lambda x, u: [x[0], length * x[1] ** 2 + 9.81 * np.cos(x[0]) + 0.1 * u[0]],
        target=lambda x, u: [length * np.sin(x[0]), x[1]],
        **parts | changes,
    )


def robot(**changes):
    """A cart in discrete time, which reads its range and bearing from a beacon."""
    parts = {"Bw": np.diag([0.02, 0.02, 0.01]), "sensor_noise": [0.1, 0.03], "angles": [1]}
    return rf.NonlinearPlant(
        lambda x, u: x + 0.1 * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]),
        lambda x, u: [np.hypot(x[0] - 4, x[1] - 1), np.arctan2(1 - x[1], 4 - x[0]) - x[2]],
        **{"inputs": 2, "dt": 0.1, "continuous": False} | parts | changes,
    )


def cell(R0=0.05, R1=0.03, tau=40.0, table=(CHARGE, VOLTS)):
    return rf.NonlinearPlant(
        lambda x, u: [u[0] / 10800, (R1 * u[0] - x[1]) / tau],
        lambda x, u: [np.interp(x[0], *table) + x[1] + R0 * u[0]],
        target=lambda x, u: [x[0]],
        Bw=np.diag([1e-4, 3e-3]),
        sensor_noise=[3e-3],
        inputs=1,
        dt=1,
    )


def twins(A, Bw, C, Bu, Du, H, noise, *, continuous, dt=0.1, angles=()):
    """One linear plant, as a Plant and as a NonlinearPlant."""
    shared = {"dt": dt, "angles": angles}
    parts = {"C": C, "Bu": Bu, "Du": Du, "H": H, **shared}
    if continuous:
        linear = rf.Plant.from_continuous(A, Bw=Bw, sensor_noise=noise, **parts)
    else:
        w = np.pad(Bw, ((0, 0), (0, len(C)))), np.pad(np.diag(noise), ((0, 0), (Bw.shape[1], 0)))
        linear = rf.Plant(A, Bw=w[0], Dw=w[1], **parts)
    functions = lambda x, u: A @ x + Bu @ u, lambda x, u: C @ x + Du @ u
    shared |= {"Bw": Bw, "sensor_noise": noise, "inputs": Bu.shape[1], "continuous": continuous}
    return linear, rf.NonlinearPlant(*functions, target=lambda x, u: H @ x, **shared)


def slopes(function, x, u):
    """The value and the Jacobian, by differences of the fourth order."""

    def at(point):
        return np.ravel(np.array(function(point, u), dtype=float))

    steps = 1e-4 * np.eye(len(x))
    columns = [8 * (at(x + h) - at(x - h)) - at(x + 2 * h) + at(x - 2 * h) for h in steps]
    return at(x), np.transpose(columns) / 12e-4


def flow(plant, x, u, gap):
    """The next state, its Jacobian, and the covariance of the noise on the way."""
    n, W = len(x), plant.Bw @ plant.Bw.T
    if not plant.continuous:
        return *slopes(plant.dynamics, x, u), W

    def rates(_, s):
        (f, J), (Phi, Q) = slopes(plant.dynamics, s[:n], u), s[n:].reshape(2, n, n)
        return np.r_[f, (J @ Phi).ravel(), (J @ Q + Q @ J.T + W).ravel()]

    start = np.r_[x, np.eye(n).ravel(), np.zeros(n * n)]
    end = solve_ivp(rates, (0, gap), start, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
    return end[:n], *end[n:].reshape(2, n, n)


def textbook_filter(plant, y, ages, u, x0, P0, gaps=None):
    """Filtered and smoothed x and P, and the log-likelihood. `ages` has an entry for each of y.

    No reading may come twice, or from before step 0.
    """
    n, depth, loglik = len(x0), max(np.max(ages), 0), 0.0
    s, P = np.pad(np.array(x0, float), (0, n * depth)), np.pad(P0, (0, n * depth))
    kept = []
    for k, reading in enumerate(y):
        rows = np.flatnonzero(~np.isnan(reading) & (ages[k] >= 0))
        C, e = np.zeros((len(rows), len(s))), np.zeros(len(rows))
        for i, j in enumerate(rows):
            old = slice(n * ages[k, j], n * (ages[k, j] + 1))
            h, H = slopes(plant.sensors, s[old], u[k - ages[k, j]])
            C[i, old], e[i] = H[j], reading[j] - h[j]
            if j in plant.angles:
                e[i] = np.angle(np.exp(1j * e[i]))
        S = C @ P @ C.T + np.diag(plant.sensor_noise[rows] ** 2)
        K = P @ C.T @ np.linalg.inv(S)
        loglik -= (np.linalg.slogdet(2 * np.pi * S)[1] + e @ np.linalg.solve(S, e)) / 2
        s, P = s + K @ e, P - K @ S @ K.T
        F, Q = np.eye(len(s), k=-n), np.zeros(P.shape)
        x, F[:n, :n], Q[:n, :n] = flow(plant, s[:n], u[k], plant.dt if gaps is None else gaps[k])
        kept.append((s, P, F, np.r_[x, s[: n * depth]], F @ P @ F.T + Q))
        s, P = kept[-1][3:]
    back = [kept[-1][:2]]
    for s, P, F, s_next, P_next in kept[-2::-1]:
        G = P @ F.T @ np.linalg.pinv(P_next, hermitian=True)
        back.append((s + G @ (back[-1][0] - s_next), P + G @ (back[-1][1] - P_next) @ G.T))

    def leading(steps):
        return np.array([one[0][:n] for one in steps]), np.array([one[1][:n, :n] for one in steps])

    return leading(kept), leading(back[::-1]), loglik
