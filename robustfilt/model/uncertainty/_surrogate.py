"""The polynomial that stands in for a function from parameters to plants.

A reader turns a plant into the matrices that are fitted. The readers differ in which square root of
the noise's Gram matrix they take, since not every root is smooth in the parameters. See "Polytopes
and families" in docs/direct.md.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustfilt._util import Array, check
from robustfilt.errors import ModelError
from robustfilt.model._shapes import PLANT_TERMS
from robustfilt.model.plant._matrices import (
    NOISE_KEYS,
    Matrices,
    label,
    matrices,
    with_all_matrices,
)
from robustfilt.model.plant._plant import Plant, noise_matrices
from robustfilt.model.plant._sectors import Multiplicative
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.polynomial._piecewise import Accuracy, NotSmooth, Piecewise, fitted
from . import _white_noise as white_noise
from ._box import describe_point
from ._state_sizes import StateSizes, state_sizes

TOLERANCE = 1e-10
_TERMS = (6, 10, 16, 24, 40, 64, 128)  # the numbers of Legendre polynomials to try
_Reader = Callable[[Plant], Matrices]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Every entry of a linear plant as a polynomial in the parameters.

    Its w may have another size than the function's. The measures depend on [Bw; Dw; Ew] only
    through its Gram matrix, and that is the same.
    """

    template: Plant
    """A plant with the polynomial's terms and shapes."""
    polynomial: Piecewise
    white: int = 0
    """So many of the first columns of Bw stand for the n columns of a sampled white noise."""

    def __post_init__(self) -> None:
        entries = sum(M.size for M in matrices(self.template).values())
        if self.polynomial.pieces[0].shape[-1] != entries:
            raise ModelError("a family's polynomial does not match the shapes of its plant.")

    @cached_property
    def _shapes(self) -> Matrices:
        return matrices(self.template)

    def with_entries(self, entries: Array) -> Plant:
        """The plant whose matrices hold one vector of the polynomial's values."""
        return with_all_matrices(self.template, _unflattened(self._shapes, entries))

    def at(self, point: Array, noises: int) -> Plant:
        """The plant with as many `noises` in w as the function gives it."""
        plant, k = self.with_entries(self.polynomial(point[None])[0]), self.white
        if k:
            first = plant.Bw[: noises - plant.n_disturbances + k, :k]
            root = check.covariance_root("the process noise", first @ first.T)
            root = np.pad(root, ((0, plant.n_states - len(root)), (0, 0)))
            return with_all_matrices(plant, _with_first_columns(matrices(plant), k, root))
        if plant.n_disturbances == noises:
            return plant
        rows = noise_rows(plant)
        V = np.linalg.svd(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))[2].T
        V = V @ np.eye(len(V), noises)
        return plant.replace(Bw=plant.Bw @ V, Dw=plant.Dw @ V, Ew=plant.Ew @ V)


def _flattened(terms: Matrices) -> Array:
    """The inverse of `_unflattened`."""
    return np.concatenate([M.reshape(*M.shape[:-2], -1) for M in terms.values()], axis=-1)


def noise_rows(plant: Plant) -> Array:
    return np.vstack([plant.Bw, plant.Dw, plant.Ew])


def split_like(like: Iterable[Array], entries: Array) -> list[Array]:
    """The last axis of `entries`, cut into matrices with the shapes of those in `like`."""
    shapes = [M.shape for M in like]
    parts = np.split(entries, np.cumsum([a * b for a, b in shapes])[:-1], axis=-1)
    return [M.reshape(*entries.shape[:-1], *shape) for M, shape in zip(parts, shapes, strict=True)]


def _unflattened(like: Matrices, entries: Array) -> Matrices:
    """The matrices of a vector of entries, or of each vector along the last axis."""
    return dict(zip(like, split_like(like.values(), entries), strict=True))


def _with_first_columns(terms: Matrices, count: int, columns: Array) -> Matrices:
    """The matrices with the first `count` entries of w replaced by some that reach x alone."""
    changed = dict(terms)
    for key in NOISE_KEYS:
        first = columns if key[0] == "Bw" else np.zeros((len(terms[key]), columns.shape[1]))
        changed[key] = np.hstack([first, terms[key][:, count:]])
    return changed


def plain_matrices(plant: Plant) -> Matrices:
    """The matrices, with the size of a multiplicative noise put into its own."""
    terms = matrices(plant)
    if plant.multiplicative is not None:
        terms["Mx", None], terms["My", None] = noise_matrices(plant)
    return terms


class _NoiseMismatch(Exception):
    """The Legendre columns do not give the plant's own noise covariance."""


@dataclass(frozen=True)
class _LegendreReader:
    """Reads a plant with its sampled white noise in the columns of `_white_noise`."""

    terms: int
    cuts: int
    whole: bool
    sizes: StateSizes

    def __call__(self, plant: Plant) -> Matrices:
        source = plant._continuous
        n = len(source.A) if source else 0  # later states, such as a bias, have noise of their own
        if source is None or not source.white or plant.Dw[:, :n].any() or plant.Ew[:, :n].any():
            raise _NoiseMismatch
        with np.errstate(all="ignore"):
            found = white_noise.columns(source, self.terms, self.cuts, self.whole)
            found = np.pad(found, ((0, plant.n_states - n), (0, 0)))
            wanted = plant.Bw[:, :n] @ plant.Bw[:, :n].T
            scale = np.maximum(np.sqrt(np.diag(wanted)), self.sizes.step_noise)
            allowed = TOLERANCE * np.outer(scale, scale)
            if not (np.abs(found @ found.T - wanted) <= allowed).all():
                raise _NoiseMismatch
        return _with_first_columns(plain_matrices(plant), n, found)


def _by_gram_matrix(plants: Sequence[Plant]) -> _Reader:
    """Reads a plant with the symmetric root of its noise's Gram matrix, whatever root it came with.

    The root of a singular matrix is not smooth, so each row gets a trace of noise of its own. More
    noise can only raise a norm.
    """
    scale = np.max([np.linalg.norm(noise_rows(plant), axis=1) for plant in plants], axis=0)
    safe = np.where(scale > 0, scale, 1.0)[:, None]

    def read(plant: Plant) -> Matrices:
        rows = noise_rows(plant) / safe
        own = np.diag(TOLERANCE * ((rows**2).sum(axis=1) + (scale == 0)))
        values, vectors = np.linalg.eigh(rows @ rows.T + own)
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        root = safe * np.where(rows.any(axis=1, keepdims=True), root, 0.0)
        parts = np.split(root, np.cumsum([plant.n_states, plant.n_outputs]))
        return plain_matrices(plant) | dict(zip(NOISE_KEYS, parts, strict=True))

    return read


def _readers(plants: Sequence[Plant], sizes: StateSizes) -> Iterator[_Reader]:
    """The ways to read a plant's noise that suit these plants, in the order to try them."""
    sources = [plant._continuous for plant in plants]
    if all(source and source.white for source in sources):
        cuts = max(white_noise.halvings(source) for source in sources if source)
        for terms in _TERMS:
            for whole in (True, False) if cuts > 0 and terms > 10 else (True,):
                reader = _LegendreReader(terms, cuts, whole, sizes)
                try:
                    for plant in plants:
                        reader(plant)
                except _NoiseMismatch:
                    continue
                yield reader
    yield plain_matrices
    yield _by_gram_matrix(plants)


def _accuracy(each: Sequence[Matrices], sizes: StateSizes, strict: bool) -> Accuracy:
    """The accuracy for each entry, from the matrices at some points.

    It is `strict` for a plant with non-decaying modes, which must be told from slow ones.
    """
    terms = {key: np.min([np.abs(one[key]) for one in each], axis=0) for key in each[0]}
    x = sizes.least
    per_x = np.divide(1, sizes.largest, out=np.zeros_like(x), where=sizes.largest > 0)
    least, noise = {}, {}
    for key, M in terms.items():
        shape = PLANT_TERMS[key[0]]
        if shape == ("x", "x"):
            least[key] = np.outer(x, per_x)
        elif shape.columns == "x":
            least[key] = np.outer(np.abs(M) @ x, per_x)
        elif shape == ("x", "w"):
            least[key] = np.maximum(sizes.step_noise, np.linalg.norm(M, axis=1))[:, None] + 0 * M
        elif shape == ("x", "u"):
            least[key] = np.outer(x, (np.abs(M) * per_x[:, None]).max(axis=0))
        else:
            least[key] = np.linalg.norm(M, axis=1, keepdims=True) + 0 * M
        # A state that only a known input moves looks small, so cap the size near the entry's own.
        largest = np.max([np.abs(one[key]) for one in each], axis=0)
        least[key] = np.minimum(least[key], 1e3 * largest + 1e-3 * largest.max())
        noise[key] = np.full(M.shape, 1e-13 * largest.max())
    relative = float(np.clip(1e-6 * sizes.pole_margin, 1e-13, 1e-12 if strict else TOLERANCE))
    return Accuracy(relative, _flattened(least), _flattened(noise))


def compact_readers(plants: Sequence[Plant]) -> Iterator[tuple[_Reader, Accuracy]]:
    """The readers for a filter's step, each with its accuracy. The plant's own short w is first."""
    sizes = state_sizes(plants)

    def readers() -> Iterator[_Reader]:
        yield plain_matrices
        if isinstance(first := next(_readers(plants, sizes)), _LegendreReader):
            yield first
        yield _by_gram_matrix(plants)

    for read in readers():
        yield read, _accuracy([read(plant) for plant in plants], sizes, strict=False)


def _compressed(
    terms: Matrices, polynomial: Piecewise, white: int, sizes: StateSizes
) -> tuple[Matrices, Piecewise, int]:
    """The same noise in fewer columns, by one rotation of w for the whole box."""
    pieces = [_unflattened(terms, piece) for piece in polynomial.pieces]
    rows = []
    for piece in pieces:
        first = piece["Bw", None][..., :white].reshape(-1, len(sizes.least), white)
        size = np.maximum(np.linalg.norm(first, axis=(0, 2)), 1e-3 * sizes.step_noise)
        rows.append((first / np.where(size > 0, size, np.inf)[:, None]).reshape(-1, white))
    _, values, vectors = np.linalg.svd(np.vstack(rows), full_matrices=False)
    kept = vectors[: max(int((values > 1e-6).sum()), 1)].T

    def rotated(M: Matrices) -> Matrices:
        return M | {
            k: np.concatenate([M[k][..., :white] @ kept, M[k][..., white:]], -1) for k in NOISE_KEYS
        }

    flat = tuple(_flattened(rotated(piece)) for piece in pieces)
    return rotated(terms), replace(polynomial, pieces=flat), kept.shape[1]


def fit_plants(fn: Callable[[Array], Plant], names: Sequence[str], box: Array) -> Surrogate:
    """The polynomial for `fn`, which gives linear plants of one shape at the points of `box`."""
    inside = np.random.default_rng(0).uniform(-1, 1, (3, len(box)))
    spread = np.vstack([np.zeros(len(box)), np.sign(inside), -np.sign(inside), inside])
    plants = [fn(point) for point in chebyshev.stretched(spread, *box.T)]
    centre, sizes = plants[0], state_sizes(plants)

    def fit(read: _Reader, strict: bool) -> Piecewise:
        accuracy = _accuracy([read(plant) for plant in plants], sizes, strict)
        try:
            return fitted(lambda at: _flattened(read(fn(at))), box, accuracy)
        except NotSmooth:
            if not strict:
                raise
        return fit(read, strict=False)  # a stiff plant's exponential does not have so many digits

    for read in _readers(plants, sizes):
        terms = read(centre)
        try:
            polynomial = fit(read, strict=sizes.has_pole_on_circle)
            break
        except _NoiseMismatch:
            continue
        except NotSmooth as rough:
            key = [key for key, M in terms.items() for _ in range(M.size)][rough.entry]
            if read is not plain_matrices or key not in NOISE_KEYS:  # else the last reader may do
                what = "the noise (Bw, Dw and Ew)" if key in NOISE_KEYS else label(key)
                raise ModelError(not_smooth(what, rough, names) + _float_hint(terms[key])) from None
    white = 0
    if isinstance(read, _LegendreReader) and centre._continuous:
        white = terms["Bw", None].shape[1] - centre.n_disturbances + len(centre._continuous.A)
        terms, polynomial, white = _compressed(terms, polynomial, white, sizes)
    template = with_all_matrices(centre, terms)
    if (noise := template.multiplicative) is not None:
        template = template.replace(multiplicative=Multiplicative(noise.state, noise.sensor))
    return Surrogate(template, polynomial, white)


def _float_hint(M: Array) -> str:
    """A remedy, if the matrix seems to have been computed in single precision."""
    with np.errstate(over="ignore"):
        single = (M.astype(np.float32) == M).all() and (M.astype(np.float16) != M).any()
    return " If fn computes in float32, its round-off is the cause: use float64." if single else ""


def not_smooth(what: str, rough: NotSmooth, names: Sequence[str]) -> str:
    """The message that says where `what` is not smooth, and what to do."""
    point = dict(zip(names, rough.point.tolist(), strict=True))
    if rough.axis is None:
        return (
            f"fn is not smooth near {describe_point(point, 4)}: no polynomial follows {what} "
            "there. Narrow the ranges, or remove what changes abruptly."
        )
    name = names[rough.axis]
    at = describe_point({name: point.pop(name)}, 8)
    fault = "a jump or a pole" if rough.jumps else "a kink, an infinite slope or numerical noise"
    others = f" (with {describe_point(point, 4)})" if point else ""
    return (
        f"fn is not smooth in {name}: {what} has {fault} near {at}{others}. A family needs a "
        f"smooth function. Keep the range of {name} to one side of that point, or make the term "
        "that changes there a parameter of its own."
    )
