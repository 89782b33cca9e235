"""Run several filters on the same trajectories."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustfilt._util import Array, MatrixLike, check
from robustfilt._util._seeds import Seed, streams
from robustfilt.errors import ModelError
from robustfilt.model.filter import _series as signals
from robustfilt.model.filter._known_input import has_spectrum
from robustfilt.model.network._network import ChannelLike, bind
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant
from robustfilt.model.uncertainty._family import Family
from ._compared_filter import ComparedFilter
from ._comparison import Comparison
from ._drive import Drive, is_nonlinear, outline_for
from ._error_sums import ErrorSums
from ._simulate import simulate
from ._worst_sinusoid import worst_sinusoid

_NUMBERS_AT_ONCE = 2_000_000
_SEARCH_RUNS = 12


def compare(
    plant: Plant | TimeVaryingPlant | NonlinearPlant | Family,
    channel: ChannelLike,
    filters: Mapping[Any, Any],
    *,
    steps: int,
    runs: int,
    seed: Seed = None,
    w: Any = "white",
    distribution: Any = None,
    u: MatrixLike | None = None,
    ages: Any = None,
    x0: MatrixLike | None = None,
    P0: MatrixLike | None = None,
    burn_in: int = 0,
    parameters: Mapping[str, Any] | None = None,
) -> Comparison:
    """Run designed filters and estimators on the same noise and the same ages.

    Runs are made a few at a time, so memory does not grow with their number.

    Parameters
    ----------
    plant, channel
        The truth. A filter may have been made for something else.
    filters : {name: filter}
        Each is a filter, a `Design`, an estimator, or any object whose ``run(y, ages, u)`` takes a
        batch and gives ẑ, or something with ``z``.
    steps, runs : int
    w : "white", "worst", array_like or callable
        "worst" gives each filter the sinusoid that it handles worst, at the power of white w. An
        array is one series for all runs, or one for each. A callable ``w(rng, steps)`` makes one
        run's series.
    distribution, u, ages, seed
        As in `simulate`.
    x0, P0 : array_like, optional
        How the plant starts. By default at zero or its operating point, where a designed filter
        starts too and its bound applies. Every estimator is given this start in place of its own
        prior.
    burn_in : int
        First steps to leave out of the RMS error and the test of the covariance. Use it with
        another start, which a designed filter is not told about.
    parameters : {name: float or array_like}, optional
        For a `Family`, as in `simulate`. Each filter is told those that it has in ``measured``.
    """
    first = outline_for(plant, parameters, "compare")
    steps, runs = check.whole("steps", steps, 1), check.whole("runs", runs, 1)
    if (burn_in := check.whole("burn_in", burn_in)) >= steps:
        raise ModelError(f"burn_in is {burn_in}, which leaves none of the {steps} steps.")
    if not isinstance(filters, Mapping) or not filters:
        raise ModelError(
            'filters must map names to filters, as in {"Kalman": rf.KalmanFilter(...)}.'
        )
    w = "white" if w is None else w
    kind = check.choice("w", w, ("white", "worst")) if isinstance(w, str) else "given"
    if distribution is not None and kind != "white":
        raise ModelError("distribution describes white w, so it cannot go with another w.")
    drive = Drive.of(plant, parameters, runs, steps) if isinstance(plant, Family) else None
    truth: Any = plant
    if drive is not None:
        truth, first = drive, outline_for(drive, None, "compare")
    if kind == "worst" and drive is not None and len(drive.paths) > 1:
        raise ModelError(
            'w="worst" is one sinusoid for all runs, but parameters has a path for each run. Give '
            "one path for all."
        )
    if kind == "worst" and is_nonlinear(truth):
        raise ModelError(
            'w="worst" adds up the responses to sinusoids, so it needs a linear plant. Use '
            "plant.linearize(x, u), or give w as an array or a function."
        )
    network = bind(channel, first, every_age=True)
    given: dict[str, Array] = {}
    if kind == "given" and not callable(w):
        given["w"] = signals.aligned("w", w, first.n_disturbances, runs, steps)
    if u is not None and not has_spectrum(u):
        given["u"] = signals.known_input(u, first.n_inputs, runs, steps)
    if ages is not None:
        given["ages"] = signals.age_array(ages, network.known_ages, runs, steps)

    for_runs, for_w, for_search = streams(seed, 3)
    totals = {
        name: ErrorSums(ComparedFilter.of(name, one, first, network, x0, P0), steps, burn_in)
        for name, one in filters.items()
    }
    for sums in totals.values():
        sums.compared.require_parameters(drive)
    sinusoids = {}
    if kind == "worst":
        is_random = any(len(link.ages) > link.channel.every for link in network.links)
        tries = min(runs, _SEARCH_RUNS) if is_random else 1
        replayed = given["ages"][:tries] if "ages" in given else None
        trial = simulate(truth, channel, steps=steps, runs=tries, seed=for_search, ages=replayed)
        for name, one in filters.items():
            at_rest = ComparedFilter.of(name, one, first, network, None, None)
            sinusoids[name] = worst_sinusoid(truth, channel, at_rest, trial.ages)

    options: dict[str, Any] = {"steps": steps, "x0": x0, "P0": P0, "distribution": distribution}
    if has_spectrum(u):
        options["u"] = u
    width = (first.n_states + first.n_outputs + 1) ** 2 + first.n_disturbances
    at_once = max(_NUMBERS_AT_ONCE // (steps * width), 1)
    for start in range(0, runs, at_once):
        batch = min(at_once, runs - start)
        options |= {name: whole[start : start + batch] for name, whole in given.items()}
        options |= {"runs": batch, "seed": int(for_runs.integers(2**63))}
        if callable(w):
            series = (w(for_w, steps) for _ in range(batch))
            aligned = [signals.aligned("w", one, first.n_disturbances, 1, steps) for one in series]
            options["w"] = np.concatenate(aligned)
        part = drive and drive.of_runs(start, start + batch)
        shared = None if sinusoids else simulate(part or plant, channel, **options)
        for name, sums in totals.items():
            run = shared or simulate(truth, channel, w=sinusoids[name].signal(steps), **options)
            sums.add(run, part)
    frequencies = {name: sinusoid.frequency for name, sinusoid in sinusoids.items()}
    scores = {name: sums.score(frequencies.get(name)) for name, sums in totals.items()}
    return Comparison(scores, steps=steps, runs=runs, disturbance=kind, dt=first.dt)
