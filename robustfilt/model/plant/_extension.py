"""Give a plant one more state: a coloured disturbance, a sensor's bias, or a slow model error."""

import math
from typing import Any, TypeVar

import numpy as np

from robustfilt._util import Array, check
from robustfilt.errors import ModelError
from robustfilt.model._shapes import SECTOR_MATRICES
from ._equations import (
    OTHER_AGES,
    Continuous,
    Equations,
    as_deviations,
    is_mapping,
    operating_point_of,
    sampled_from,
    with_zeros,
)
from ._matrices import NOISE_KEYS, Matrices, enlarged, matrices, with_all_matrices
from ._sampling import held_effect, sampled_again, split_white_noise
from ._sectors import argument_of
from ._spectrum import Spectrum, continuous_lowpass, lowpass_coefficients

_P = TypeVar("_P", bound=Equations)


def with_more_states(plant: Equations, states: int, noises: int) -> Matrices:
    """The plant's matrices, with zeros for more states and entries of w. A and H have lag 0."""
    terms = matrices(plant)
    terms.setdefault(("A", 0), np.zeros((plant.n_states,) * 2))
    terms.setdefault(("H", 0), np.zeros((plant.n_targets, plant.n_states)))
    return enlarged(terms, x=states, w=noises)


def extended_plant(plant: _P, terms: Matrices) -> _P:
    """The plant of matrices from `with_more_states`. Its sectors do not act on the new states."""
    more = len(terms["Bw", None]) - plant.n_states
    arguments = {
        (name, lag): np.pad(argument_of(sector), ((0, 0), (0, more)))
        for name in SECTOR_MATRICES
        for lag, sector in getattr(plant, name).items()
    }
    extended = with_all_matrices(as_deviations(plant), terms, arguments)
    if plant.angles:
        extended = extended.replace(angles=plant.angles)
    if plant._around is None:
        return extended
    return extended.around(**{**plant._around, "x": np.pad(operating_point_of(plant).x, (0, more))})


def add_to_sensors(terms: Matrices, plant: Equations, columns: Array) -> None:
    """Let y read the last states through `columns`, at every age that it can have."""
    for age in plant.sensor_sectors:
        if ("C", None) not in terms and ("C", OTHER_AGES) not in terms:
            terms.setdefault(("C", age), np.zeros((len(columns), len(terms["Bw", None]))))
    for key, M in terms.items():
        if key[0] == "C" and columns.size:
            M[: len(columns), -columns.shape[1] :] = columns


def shaped(plant: _P, entry: Any, spectrum: Any) -> _P:
    """`Plant.shaped`: the entry of w drives a first-order filter, whose state takes its place."""
    if not isinstance(spectrum, Spectrum):
        raise ModelError(f"shaped needs an rf.Spectrum(rms, bandwidth), not {spectrum!r}.")
    source = plant._continuous
    places = source.entries if source else tuple(range(plant.n_disturbances))
    if (index := check.whole("the entry of w", entry)) >= len(places):
        raise ModelError(
            f"the entry of w is {index}, but the plant was given "
            f"{check.count(len(places), 'disturbance')}, counted from 0, sensor noises included."
        )
    column, n = places[index], plant.n_states
    terms = with_more_states(plant, states=1, noises=1 if column < 0 else 0)
    if column < 0:  # it is one part of a white noise that was sampled
        assert source is not None
        column, first = plant.n_disturbances, len(source.A)
        root, held, source = split_white_noise(source, index)
        terms["Bw", None][:first, :first], terms["Bw", None][:first, -1] = root, held
        source = source._replace(entries=(*places[:index], column, *places[index + 1 :]))
    terms["A", 0][:, n], terms["H", 0][:, n] = (terms[M, None][:, column] for M in ("Bw", "Ew"))
    add_to_sensors(terms, plant, terms["Dw", None][:, [column]])
    for key in NOISE_KEYS:
        terms[key][:, column] = 0
    terms["A", 0][n, n], terms["Bw", None][n, column] = lowpass_coefficients(spectrum, plant.dt)
    return sampled_from(extended_plant(plant, terms), source)


def with_bias(plant: _P, sensor: Any, drift: Any) -> _P:
    """`Plant.with_bias`: a random walk, with a new entry of w, is added to one row of y."""
    if (row := check.whole("sensor", sensor)) >= plant.n_outputs:
        raise ModelError(
            f"sensor is {row}, but y has {check.count(plant.n_outputs, 'row')}, counted from 0."
        )
    step = check.positive("drift", drift, or_zero=True) * math.sqrt(plant.dt or 1.0)
    terms = with_more_states(plant, states=1, noises=1)
    terms["A", 0][-1, -1], terms["Bw", None][-1, -1] = 1, step
    add_to_sensors(terms, plant, np.eye(plant.n_outputs)[:, [row]])
    source = plant._continuous
    if source is not None:
        source = source._replace(entries=(*source.entries, plant.n_disturbances))
    return sampled_from(extended_plant(plant, terms), source)


def _weights(name: str, given: Any, size: int, has: str) -> Array:
    """A weight for each row, from None, an index, or a mapping from index to weight."""
    weights = np.zeros(size)
    if given is None:
        return weights
    if isinstance(given, list | tuple) or np.ndim(given) or (is_mapping(given) and not given):
        raise ModelError(
            f"{name} must be one index, or a mapping from index to weight such as "
            f"{{0: 1, 1: 0.5}}, but it is {given!r}. For separate terms, add each on its own."
        )
    for index, weight in (given if is_mapping(given) else {given: 1}).items():
        if (row := check.whole(name, index)) >= size:
            raise ModelError(f"{name} is {row}, but {has}, counted from 0.")
        one = (1, "a weight is one number")
        weights[row] = check.vector(f"the weight of {name} {row}", weight, one)[0]
    return weights


def error_weights(spectrum: Any, state: Any, sensor: Any, n: int, p: int) -> tuple[Array, Array]:
    """How the term of `with_error` enters each of n states, and each of p sensors."""
    if not isinstance(spectrum, Spectrum):
        raise ModelError(f"with_error needs an rf.Spectrum(rms, bandwidth), not {spectrum!r}.")
    if state is None and sensor is None:
        raise ModelError("say where the error enters, with state= or sensor=, as in state=0.")
    return (
        _weights("state", state, n, f"the plant has {check.count(n, 'state')}"),
        _weights("sensor", sensor, p, f"y has {check.count(p, 'row')}"),
    )


def _joined(source: Continuous, in_x: Array, spectrum: Spectrum) -> Continuous:
    """The equation with the error as its last state, and that state's noise as its last entry."""
    n, size, noises = len(source.A), len(in_x) + 1, len(source.entries) + 1
    A = with_zeros(source.A, size - n, size - n)
    Bw = with_zeros(source.Bw, size - n, noises - source.Bw.shape[1])
    A[:-1, -1] = in_x
    A[-1, -1], Bw[-1, -1] = continuous_lowpass(spectrum, source.dt)
    entries = [place + size - n if place >= 0 else place for place in source.entries]
    discrete = (*source.discrete, *range(n, size - 1))
    return Continuous(A, Bw, source.dt, True, (*entries, -1), discrete)


def with_error(plant: _P, spectrum: Any, state: Any, sensor: Any) -> _P:
    """`Plant.with_error`. It is sampled together with a white noise, and is otherwise held."""
    in_x, in_y = error_weights(spectrum, state, sensor, plant.n_states, plant.n_outputs)
    source, last = plant._continuous, plant.n_states
    n = len(source.A) if source else last
    if source and (added := [i for i in np.flatnonzero(in_x) if i >= n or i in source.discrete]):
        raise ModelError(
            f"state {added[0]} was added after sampling, so it has no derivative for the error to "
            "enter. Name one of the plant's own states, or put that state in the continuous A."
        )
    if source and source.white and not (plant.Dw[:, :n].any() or plant.Ew[:, :n].any()):
        source, terms = _joined(source, in_x, spectrum), with_more_states(plant, 1, noises=0)
        for key in NOISE_KEYS:
            terms[key] = np.hstack([np.zeros((len(terms[key]), last + 1)), terms[key][:, n:]])
        step, terms["Bw", None][:, : last + 1] = sampled_again(source)
        terms["A", 0][:, last] = step[:, last]
    else:
        terms = with_more_states(plant, states=1, noises=1)
        terms["A", 0][:n, last] = held_effect(source, in_x[:n, None])[:, 0] if source else in_x
        terms["A", 0][-1, -1], terms["Bw", None][-1, -1] = lowpass_coefficients(spectrum, plant.dt)
        if source is not None:
            source = source._replace(entries=(*source.entries, plant.n_disturbances))
    add_to_sensors(terms, plant, in_y[:, None])
    return sampled_from(extended_plant(plant, terms), source)
