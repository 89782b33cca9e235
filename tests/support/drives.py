"""A filter's error along a path of the parameters, by code that shares none with the package.

A path maps each parameter to one value for each step. Every run starts at rest.
"""

import numpy as np

import robustfilt as rf
from .oracles import modes_of, row_ages


def _input_model(plant, weight):
    """u[k] = pole · u[k−1] + size · v[k]."""
    if not isinstance(weight, rf.Spectrum):
        return 0.0, weight or 0.0
    pole = np.exp(-2 * np.pi * weight.bandwidth * (plant.dt or 1))
    return pole, weight.rms * np.sqrt(1 - pole**2)


def _step(plant, channel, modes, gains, weight):
    """([A B], [C D]) for each mode, on every past x, every past packet, the last u, and xf."""
    n, p, q = plant.n_states, plant.n_outputs, plant.n_inputs
    depth = max(*plant.A, *plant.H, *np.ravel(modes))
    sizes = [n] * (depth + 1) + [p] * depth + [q, gains.order, plant.n_disturbances, q]
    *past, last, xf, w, v = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    x, (pole, size) = past[: depth + 1], _input_model(plant, weight)
    u, noise = pole * last + size * v, plant.Dw @ w
    Du = np.zeros((p, q)) if plant.Du is None else plant.Du
    at_sensor = np.array([packet for _, packet in row_ages(plant, channel, modes[0])])[:, None]
    sent = [plant.C @ x[0] + Du @ u + at_sensor * noise, *past[depth + 1 :]]
    moved = sum(A @ x[d] for d, A in plant.A.items()) + plant.Bw @ w + (plant.Bu @ u if q else 0)
    z = sum(H @ x[d] for d, H in plant.H.items()) + plant.Ew @ w
    steps, errors = [], []
    for mode in modes:
        f = gains if isinstance(gains, rf.Filter) else gains.modes[mode if mode[1:] else mode[0]]
        y = ~at_sensor * noise
        for row, (age, packet) in enumerate(row_ages(plant, channel, mode)):
            if age != rf.LOST:  # only a bare reading meets the C of the step in which it arrives
                y[row] += sent[age][row] if packet or Du[row].any() else plant.C[row] @ x[age]
        state = f.G @ xf + f.K @ y + (0 if f.Ku is None else f.Ku @ u)
        steps.append(np.vstack([moved, *x[:-1], *sent[:-1], u, state]))
        errors.append(z - f.L @ xf - f.J @ y - (0 if f.Ju is None else f.Ju @ u))
    return np.array(steps), np.array(errors)


class Drive:
    def __init__(self, family, channel, gains, path, input_weight=None):
        modes, self.transition = modes_of(channel)
        self.stationary = np.linalg.matrix_power(self.transition, 4096)[0]
        self.steps, seen = [], {}
        for values in zip(*np.broadcast_arrays(*path.values()), strict=True):
            if values not in seen:
                at = dict(zip(path, values, strict=True))
                told = {name: at[name] for name in gains.measured}
                now = gains.at(**told) if told else gains
                seen[values] = _step(family.at(**at), channel, modes, now, input_weight)
            self.steps.append(seen[values])
        self.n = self.steps[0][0].shape[1]

    def mean_squares(self, repeats=1):
        """E‖z − ẑ‖² at each step, for white w and v."""
        n, width, found = self.n, self.steps[0][0].shape[2], []
        S = self.stationary[:, None, None] * np.diag(np.arange(width) >= n)
        for F, E in self.steps * repeats:
            found.append(np.sum(E @ S * E))
            S[:, :n, :n] = np.tensordot(self.transition.T, F @ S @ F.swapaxes(1, 2), 1)
        return np.array(found)

    def gain_is_below(self, gamma, repeats=1):
        """Whether no w, not even one that watches the state, has that gain over the path."""
        n, P = self.n, np.zeros((len(self.transition), self.n, self.n))
        for F, E in reversed(self.steps * repeats):
            Phi = np.tensordot(self.transition, F.swapaxes(1, 2) @ P @ F + E.swapaxes(1, 2) @ E, 1)
            margin = gamma**2 * np.eye(Phi.shape[1] - n) - Phi[:, n:, n:]
            if np.linalg.eigvalsh(margin).min() <= 0:
                return False
            P = Phi[:, :n, :n] + Phi[:, :n, n:] @ np.linalg.solve(margin, Phi[:, n:, :n])
            P = (P + P.swapaxes(1, 2)) / 2
        return True

    def largest_singular_value(self):
        """Of the map from all of w to all of the error, in the mean over the network.

        With no losses or delays it is that of the block Toeplitz matrix itself.
        """
        n, s = self.n, self.steps[0][0].shape[2] - self.n
        modes, size = len(self.transition), s * len(self.steps)
        gram, P = np.zeros((size, size)), np.zeros((modes, n, n))
        later = np.zeros((modes, n, 0))  # couples the state to each later w, in each mode
        for k, (F, E) in reversed(list(enumerate(self.steps))):
            form = F.swapaxes(1, 2) @ P @ F + E.swapaxes(1, 2) @ E
            rows = np.concatenate([form[:, :, n:], F.swapaxes(1, 2) @ later], axis=2)
            gram[k * s : (k + 1) * s, k * s :] = np.tensordot(self.stationary, rows[:, n:], 1)
            P = np.tensordot(self.transition, form[:, :n, :n], 1)
            later = np.tensordot(self.transition, rows[:, :n], 1)
        return float(np.sqrt(np.linalg.eigvalsh(gram, UPLO="U")[-1]))


def _wave(rng, kind, one, step, half):
    """Values whose changes are at most `step`, on a lattice so that few plants are built."""
    cells = int(np.ceil((one.high - one.low) / step * (1 - 1e-12)))
    place, direction, found = int(rng.integers(cells + 1)), 1, []
    flip = {"sweep": 0.0, "bang-bang": rng.choice([0.03, 0.2, 1.0])}.get(kind, 0.5)
    for _ in range(half):
        found.append(place)
        if rng.random() < flip or not 0 <= place + direction <= cells:
            direction = -direction
        if 0 <= place + direction <= cells and not (kind != "sweep" and rng.random() < 0.3):
            place += direction
    return np.minimum(one.low + step * np.array(found + found[::-1]), one.high)


def admissible_paths(family, rng, half=150):
    """A sweep, a random walk and a bang-bang path. Each ends where it began.

    Over such a path the H2 bound holds exactly, and not only in the long run.
    """
    for kind in ("sweep", "random walk", "bang-bang"):
        path = {}
        for name, (low, high) in family.ranges.items():
            constant = rng.choice([low, high, rng.uniform(low, high)])
            path[name] = np.full(2 * half, constant)
            if (one := family.moving.get(name)) and one.rate:
                step = min(one.rate * (family.nominal.dt or 1), high - low)
                path[name] = _wave(rng, kind, one, step, half)
        yield path


def share_of_bound(result, path, input_weight=None, repeats=2):
    """The error along a path, as a fraction of what a design or a certification allows there."""
    channel = list(result.channel) if isinstance(result.channel, tuple) else result.channel
    drive = Drive(result.plant, channel or None, result.filter, path, input_weight)
    if result.measure == "h2":
        told = {name: path[name] for name, one in result.plant.moving.items() if one.measured}
        allowed = np.mean(np.square(result.gamma_at(**told)))
        return float(np.sqrt(drive.mean_squares(repeats).mean() / allowed))
    if not drive.gain_is_below(result.bound, repeats):
        return np.inf
    drive.steps = drive.steps[:160]
    return drive.largest_singular_value() / result.bound
