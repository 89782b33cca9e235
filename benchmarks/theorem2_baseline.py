"""He, Wang and Zhou's Theorem 2 typed straight into cvxpy, as a reader of the paper would.

It shares no code with the package, so it is both the baseline for speed and a second route to γ.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import robustfilt as rf


def theorem2(polytope: rf.Polytope, channel: rf.Channel) -> float:
    first = polytope.vertices[0]
    n, s, l, m = first.n_states, first.n_disturbances, first.n_outputs, first.n_targets
    delays = [d for d in first.A if d]
    q, p = len(delays), channel.probabilities
    V, F, U, N, G = (cp.Variable((n, n)) for _ in range(5))
    K, L, level = cp.Variable((n, l)), cp.Variable((m, n)), cp.Variable()
    ones, zero = np.hstack([np.eye(n)] * 2), np.zeros((n, n))
    constraints = []
    for plant in polytope.vertices:
        A0, B, KC = plant.A[0], plant.Bw, K @ plant.C
        P = cp.Variable((2 * n, 2 * n), symmetric=True)
        Q = [cp.Variable((n, n), symmetric=True) for _ in delays]
        XYZ = [cp.Variable((3 * n, 3 * n), symmetric=True) for _ in delays]
        RST = [cp.Variable((s + n, s + n), symmetric=True) for _ in delays]
        constraints += [M >> 1e-7 * np.eye(M.shape[0]) for M in [P, *Q, *XYZ, *RST]]
        Y, S = [M[: 2 * n, 2 * n :] for M in XYZ], [M[:s, s:] for M in RST]
        slack = P - cp.bmat([[V + V.T, F + V.T + U], [F.T + V + U.T, F + F.T]])
        Pi, Phi, R = 0, 0, 0
        for j, d in enumerate(delays):
            Pi += d * (XYZ[j][2 * n :, 2 * n :] + RST[j][s:, s:])
            Phi += d * XYZ[j][: 2 * n, : 2 * n] + Y[j] @ ones + ones.T @ Y[j].T
            Phi += ones.T @ Q[j] @ ones
            R += d * RST[j][:s, :s]
        # Rows: z, the q delayed variances, that of age 0, η⁺, η, the q delayed states, w, ξ.
        sizes = [m, *[2 * n] * (q + 3), *[n] * q, s, n]
        at0, after, now, w, rate = q + 1, q + 2, q + 3, 2 * q + 4, 2 * q + 5
        mean = V.T @ A0 + p[0] * KC
        upper = {
            (0, 0): -np.eye(m),
            (0, now): cp.hstack([plant.H[0], plant.H[0] - L]),
            (0, w): plant.Ew,
            (at0, at0): slack,
            (at0, now): cp.vstack([np.sqrt(p[0]) * KC @ ones, zero @ ones]),
            (after, after): slack,
            (after, now): cp.bmat([[mean, mean + G], [F.T @ A0, F.T @ A0]]),
            (after, w): cp.vstack([V.T @ B + K @ plant.Dw, F.T @ B]),
            (now, now): Phi - P,
            (now, w): ones.T @ sum(S).T,
            (now, rate): ones.T @ (A0.T @ N - N),
            (w, w): R - level * np.eye(s),
            (w, rate): B.T @ N,
            (rate, rate): Pi - N - N.T,
        }
        for j, d in enumerate(delays):
            past = now + 1 + j
            upper[j + 1, j + 1] = slack
            upper[j + 1, past] = cp.vstack([np.sqrt(p[d]) * KC, zero])
            upper[after, past] = cp.vstack([V.T @ plant.A[d] + p[d] * KC, F.T @ plant.A[d]])
            upper[now, past], upper[past, past] = -Y[j], -Q[j]
            upper[past, w], upper[past, rate] = -S[j].T, plant.A[d].T @ N
        grid = [[np.zeros((a, b)) for b in sizes] for a in sizes]
        for (i, j), block in upper.items():
            grid[j][i], grid[i][j] = block.T, block
        constraints.append(cp.bmat(grid) << -1e-7 * np.eye(sum(sizes)))
    cp.Problem(cp.Minimize(level), constraints).solve(solver="CLARABEL")
    return float(np.sqrt(level.value))
