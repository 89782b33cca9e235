"""An uncertain plant as a function of its physical parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustfilt._util import Array, FrozenMap, as_list, check
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.model._range import Range
from robustfilt.model.network._channel import Channel, state_probabilities
from robustfilt.model.network._network import FamilyBase, Link, Network, bind
from robustfilt.model.nonlinear._plant import NonlinearPlant, require_same_outline
from robustfilt.model.plant._equations import input_terms
from robustfilt.model.plant._matrices import matrices, require_alike, require_same_point
from robustfilt.model.plant._plant import Plant, as_linear, is_linear
from ._box import describe_point, read_ranges
from ._channel_family import distribution_of, fit_channels, flattened, require_same_links
from ._confidence import confidence_box
from ._noise_sizes import noisiest_ends
from ._surrogate import fit_plants

MAX_PARAMETERS = 12
_N_SAMPLES = 12


class Family(FamilyBase):
    """Every ``fn(**θ)``, for parameters θ that lie in a box.

    `fn` may be any smooth function: it may divide by a mass, or sample a continuous plant. A proof
    is for a polynomial that matches it to about ten digits, which is fitted when first needed.

    Parameters
    ----------
    fn : callable
        It takes the parameters by name, and gives a `Plant`; or a `NonlinearPlant`, for `fit`; or
        else a `Channel` or a list of them, in which only the probabilities change.
    **ranges : (low, high) or Range
        One for each parameter. With a pair it is constant and unknown, and with equal ends it is
        known. A `Range` lets it move, or be measured.

    Attributes
    ----------
    ranges : mapping of name to (low, high)
    moving : mapping of name to Range
        The parameters that have a rate, or are measured.
    nominal : Plant, NonlinearPlant, Channel or list of Channel
        What `fn` gives at the centre of the box.
    """

    ranges: Mapping[str, tuple[float, float]]
    moving: Mapping[str, Range] = FrozenMap({})
    nominal: Any
    _fn: Callable[..., Any] | None
    _samples: Sequence[list[Array]] = ()
    """What the function gave at some points, when its polynomial was fitted."""

    def __init__(self, fn: Callable[..., Any], /, **ranges: Sequence[float] | Range) -> None:
        if not callable(fn):
            raise ModelError(
                f"Family takes a function of the parameters, not a {type(fn).__name__}, as in "
                "rf.Family(lambda m: rf.Plant(...), m=(240, 360))."
            )
        self._set(_fn=fn, ranges=FrozenMap(read_ranges("Family", fn, ranges)))
        self._set_moving(ranges)
        if len(free_names(self)) > MAX_PARAMETERS:
            raise TooLargeError(
                f"the family has {len(free_names(self))} parameters; the limit is {MAX_PARAMETERS}."
            )
        nominal = self._member_at(centre_of(self))
        links = as_list(nominal) or [nominal]
        is_plant = isinstance(nominal, Plant | NonlinearPlant)
        if not is_plant and not all(isinstance(one, Channel) for one in links):
            raise ModelError(
                f"fn must give a Plant, a Channel or a list of channels, but at "
                f"{describe_point(centre_of(self))} it gives a {type(nominal).__name__}."
            )
        if self.moving and not is_plant:
            raise ModelError(
                f"{next(iter(self.moving))} has a rate or is measured, but a channel's parameters "
                "are constant and unknown. Give it as a pair (low, high)."
            )
        self._set(nominal=nominal)

    def _set_moving(self, ranges: Mapping[str, Any]) -> None:
        moving = {
            name: one
            for name, one in ranges.items()
            if isinstance(one, Range) and one.low < one.high and (one.rate or one.measured)
        }
        if moving:
            self._set(moving=FrozenMap(moving))

    def at(self, /, **parameters: float) -> Any:
        """What `fn` gives at a point of the box. A parameter that is left out is at its centre."""
        point = centre_of(self)
        for name, given in parameters.items():
            low, high = self.ranges[check.choice("a parameter's name", name, self.ranges)]
            value = float(check.vector(name, given, (1, "a parameter is one number"))[0])
            slack = 1e-12 * max(abs(low), abs(high))
            if not low - slack <= value <= high + slack:
                raise ModelError(f"{name} is {value:g}, outside its range [{low:g}, {high:g}].")
            point[name] = value
        found = self._member_at(point)
        if isinstance(self.nominal, Plant):
            found = _like_nominal(self.nominal, found, describe_point(point))
        elif isinstance(self.nominal, NonlinearPlant):
            require_same_outline(self.nominal, found, describe_point(point))
        else:
            require_same_links(self.nominal, found, describe_point(point))
        return found

    def _member_at(self, point: Mapping[str, float]) -> Any:
        if self._fn is None:
            theta, surrogate = np.array([point[name] for name in free_names(self)]), self._surrogate
            sizes = [self.nominal.n_disturbances] if isinstance(self.nominal, Plant) else []
            return surrogate.at(theta, *sizes)
        try:
            return self._fn(**point)
        except ModelError as error:
            raise ModelError(
                f"at {describe_point(point)}, {error} Mend it, or narrow the ranges."
            ) from error
        except Exception as error:
            raise ModelError(
                f"fn fails at {describe_point(point)}, with {type(error).__name__}: "
                f"{str(error).rstrip('.')}. It must work everywhere in the box, so mend it or "
                "narrow the ranges."
            ) from error

    @classmethod
    def from_trace(
        cls, *log: Any, confidence: float = 0.95, markov: bool = True, **options: Any
    ) -> Family:
        """Every channel whose loss and burst rates a packet log supports.

        Parameters
        ----------
        *log, **options
            As in `Channel.from_trace`; or a channel that it has fitted.
        confidence : float
            The probability that the true rates are in the box.
        markov : bool
            The parameters are ``onset``, the chance of a loss after a packet, and ``burst``, that
            of a loss after a loss. With False, losses are independent, with the one rate ``loss``.
        """
        if not check.positive("confidence", confidence) < 1:
            raise ModelError(f"confidence must be between 0 and 1, as 0.95 is, not {confidence:g}.")
        given = len(log) == 1 and isinstance(log[0], Channel)
        if given and options:
            raise ModelError(f"the channel is fitted already, so leave out {', '.join(options)}.")
        if not (log or "seq" in options) or len(log) > 3:
            raise ModelError("from_trace takes seq, sent and received, or seq alone, or a channel.")
        fitted = log[0] if given else Channel.from_trace(*log, **options)
        if getattr(fitted, "recorded_ages", None) is None:
            raise ModelError("from_trace needs a packet log, or a channel that was fitted to one.")
        fn, ranges = confidence_box(fitted, confidence, check.flag("markov", markov))
        return cls(fn, **ranges)

    def _linear_at(self, point: Array) -> Any:
        """The member at these values of `free_names`, checked as a design needs it."""
        parameters = dict(zip(free_names(self), point.tolist(), strict=True))
        found = self.at(**parameters)
        if isinstance(found, Plant):
            require_one_filter_serves(self.nominal, found, describe_point(parameters))
            return linear_member(found, describe_point(parameters))
        return found

    @cached_property
    def _surrogate(self) -> Any:
        fit = fit_plants if isinstance(self.nominal, Plant) else fit_channels
        found = fit(self._linear_at, free_names(self), box_of(self))
        self._set(_samples=_sampled_arrays(self, _N_SAMPLES))
        return found

    @cached_property
    def _noisiest(self) -> dict[str, float]:
        """Each parameter that only sizes the noise, with the end at which that is largest."""
        each = noisiest_ends(self._linear_at, box_of(self), self.nominal)
        ends = zip(free_names(self), each, strict=True)
        if found := {name: end for name, end in ends if end is not None}:
            self._set(_samples=_sampled_arrays(self, _N_SAMPLES))
        return found

    @cached_property
    def _faces(self) -> dict[tuple[str, ...], Family]:
        """What `at_largest_noise` has given, so that each polynomial is fitted once."""
        return {}

    def __repr__(self) -> str:
        return f"Family({describe_ranges(as_given(self))}, like {self.nominal})"


def _like_nominal(nominal: Plant, found: Any, where: str) -> Any:
    """The member, checked. Its input may have other delays, since `fit` can search over those."""
    if isinstance(found, Plant) and found.dt != nominal.dt:
        raise ModelError(
            f"the plant at {where} has dt = {found.dt}, but the centre's has dt = {nominal.dt}, "
            "and a filter has one period. If it is uncertain, end fn with "
            f".replace(dt={nominal.dt})."
        )
    compared, ours = found, input_terms(nominal)
    if isinstance(found, Plant) and found.n_inputs == nominal.n_inputs:
        if (theirs := input_terms(found)).keys() < ours.keys():
            compared = found = found.replace(
                Bu={lag: 0 * M for lag, M in ours.items()} | {**theirs}
            )
        elif theirs.keys() != ours.keys():
            compared = found.replace(Bu=nominal.Bu)
    require_alike(nominal, compared, "the plant at the centre", f"the plant at {where}")
    return found


def require_one_filter_serves(nominal: Plant, member: Plant, where: str) -> None:
    """What a design asks of a family beyond `Family.at`, and a fit does not."""
    require_same_point(nominal, member, "the plant at the centre", f"the plant at {where}")
    if input_terms(member).keys() != input_terms(nominal).keys():
        raise ModelError(
            f"the input acts {list(input_terms(member))} steps late at {where}, but "
            f"{list(input_terms(nominal))} at the centre, so the plant has a kink in between. Keep "
            "the range of the delay between two neighbouring multiples of dt."
        )


def linear_member(plant: Plant, where: str) -> Plant:
    """The plant without sectors. It raises if that member, described by `where`, is nonlinear."""
    if not is_linear(plant):
        raise ModelError(
            f"a family must be linear, but the plant at {where} has sector terms. For sectors, use "
            "an rf.Polytope."
        )
    return as_linear(plant, "a family")


def narrowed(family: Family, ranges: Mapping[str, tuple[float, float]]) -> Family:
    """The same function, on a box inside the family's own."""
    return Family(family._fn or family.at, **as_given(family, ranges))


def as_given(
    family: Family, ranges: Mapping[str, tuple[float, float]] | None = None
) -> dict[str, Any]:
    """The family's ranges, or others in their place, with a `Range` for each that moves."""
    return {
        name: replace(family.moving[name], low=low, high=high)
        if name in family.moving
        else (low, high)
        for name, (low, high) in (ranges or family.ranges).items()
    }


def at_largest_noise(family: Family, keep: Container[str]) -> Family:
    """The part of the box where every H2 and H∞ norm is largest, as far as the noise decides it.

    Each parameter that only sizes the noise is fixed at one end, unless it is among `keep`.
    """
    ends = {name: end for name, end in family._noisiest.items() if name not in keep}
    if ends and tuple(ends) not in family._faces:
        family._faces[tuple(ends)] = _face(family, ends)
    return family._faces.get(tuple(ends), family)


def _face(family: Family, ends: Mapping[str, float]) -> Family:
    """The family with these parameters fixed. One that was loaded keeps its polynomial."""
    ranges = {**family.ranges, **{name: (end, end) for name, end in ends.items()}}
    if family._fn is not None:
        return narrowed(family, ranges)
    axis, surrogate = free_names(family).index, surrogate_of(family)
    sides = {axis(name): 1 if end == family.ranges[name][1] else -1 for name, end in ends.items()}
    surrogate = replace(surrogate, polynomial=surrogate.polynomial.at_ends(sides))
    return from_surrogate(as_given(family, ranges), family.at(**ends), surrogate)


def free_names(family: Family) -> list[str]:
    """The parameters that are not constants."""
    return [name for name, (low, high) in family.ranges.items() if low < high]


def box_of(family: Family) -> Array:
    """A row (low, high) for each of `free_names`."""
    return np.array([family.ranges[name] for name in free_names(family)]).reshape(-1, 2)


def centre_of(family: Family) -> dict[str, float]:
    return {name: low / 2 + high / 2 for name, (low, high) in family.ranges.items()}


def _member(family: Family, names: Iterable[str], values: Iterable[float]) -> Any:
    return family.at(**dict(zip(names, values, strict=True)))


def corners_of(family: Family, most: int | None = None) -> list[Any]:
    """The members at the corners, with the last parameter running fastest.

    If there are more than `most`, those are the first, the last, and a fixed choice between them.
    """
    corners = list(itertools.product(*box_of(family).tolist()))
    if most is not None and len(corners) > most:
        between = np.random.default_rng(0).choice(len(corners) - 2, most - 2, replace=False)
        corners = [corners[0], *(corners[1 + i] for i in sorted(between)), corners[-1]]
    return [_member(family, free_names(family), corner) for corner in corners]


def _describe_range(name: str, ends: tuple[float, float] | Range) -> str:
    low, high = ends
    if low == high:
        return f"{name} = {low:.10g}"
    remarks = []
    if isinstance(ends, Range):
        remarks = ["measured"] if ends.measured else []
        if ends.rate:
            remarks.append("any rate" if ends.rate == np.inf else f"rate {ends.rate:.10g}")
    return f"{name} in [{low:.10g}, {high:.10g}]" + (f" ({', '.join(remarks)})" if remarks else "")


def describe_ranges(ranges: Mapping[str, tuple[float, float] | Range]) -> str:
    """The box in words."""
    *first, last = (_describe_range(name, ends) for name, ends in ranges.items())
    return f"{', '.join(first)} and {last}" if first else last


def _arrays_of(member: Any) -> list[Array]:
    return list(matrices(member).values()) if isinstance(member, Plant) else [flattened(member)]


def _sampled_arrays(family: Family, count: int) -> list[list[Array]]:
    """The arrays of the members at `count` fixed points that are spread over the box."""
    offsets = 0.37 * np.arange(len(family.ranges))  # so that the points leave the box's diagonal
    fractions = (np.arange(count)[:, None] + 0.5) / max(count, 1) + offsets
    low, high = np.array(list(family.ranges.values())).T
    points = (low + fractions % 1 * (high - low)).tolist()
    return [_arrays_of(_member(family, family.ranges, point)) for point in points]


def bind_family(channels: Family, plant: Plant) -> Network:
    """The nominal network, with every age that occurs at the centre or a corner of the box."""
    members = [as_list(member) for member in (channels.nominal, *corners_of(channels))]
    for member in members:  # each is checked against the plant
        network = bind(member, plant)
    links = []
    for link, channel, *at_corners in zip(network.links, *members, strict=True):
        kept = np.flatnonzero(sum(map(state_probabilities, [channel, *at_corners]))).tolist()
        moves = distribution_of(channel)
        moves = (moves if channel.transition is None else moves[kept])[:, kept]
        links.append(Link(channel, link.rows, kept, moves))
    return Network(tuple(links), plant.n_outputs, bind(channels.nominal, plant).given)


def require_unchanged(family: Family) -> None:
    """Raise if the function has changed since the fit, as one that reads a global variable can."""
    if family._fn is None:
        return
    now = itertools.chain(_arrays_of(family.at()), *_sampled_arrays(family, len(family._samples)))
    then = itertools.chain(_arrays_of(family.nominal), *family._samples)
    pairs = zip(now, then, strict=True)
    if not all(np.allclose(a, b, rtol=1e-9, atol=1e-13 * np.abs(b).max()) for a, b in pairs):
        raise ModelError(
            "fn no longer gives what it gave when the family was built. If a value that "
            "it reads has changed, build the family again. It must not draw random numbers."
        )


def surrogate_of(family: Family) -> Any:
    """A `Surrogate`, or for channels a `ChannelSurrogate`."""
    return family._surrogate


def from_surrogate(ranges: Mapping[str, Any], nominal: Any, surrogate: Any) -> Family:
    """A family that was loaded: its polynomial stands in for the function."""
    family = Family.__new__(Family)
    checked = FrozenMap(read_ranges("Family", lambda **_: None, ranges))
    family._set(_fn=None, ranges=checked, nominal=nominal, _surrogate=surrogate)
    family._set_moving(ranges)
    covered = [[ends[0], ends[-1]] for ends in surrogate.polynomial.breaks]
    if covered != box_of(family).tolist():
        raise ModelError("a family's polynomial does not cover its ranges.")
    family.at()
    return family
