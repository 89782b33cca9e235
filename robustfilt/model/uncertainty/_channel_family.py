"""The probabilities of a family's channels, and the polynomial that stands in for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustfilt._util import Array, as_list
from robustfilt.errors import ModelError
from robustfilt.model.network._channel import Channel, periodic_channel
from robustfilt.model.polynomial._piecewise import Accuracy, NotSmooth, Piecewise, fitted
from ._surrogate import not_smooth, split_like


def distribution_of(channel: Channel) -> Array:
    """The probability of each of its ages: one row, or for a Markov channel one after each age."""
    if channel.transition is not None:
        return channel.transition
    return np.array([[channel.probabilities[age] for age in channel.ages]])


def _describe_link(channel: Channel) -> str:
    if (link := channel._packets) is not None:
        losses = "independent" if link.burst is None else "bursty"
        ages = f"{losses} losses, every={link.every}, phase={link.phase}, ages {list(link.delays)}"
    else:
        ages = (
            f"{'independent' if channel.transition is None else 'Markov'} ages {list(channel.ages)}"
        )
    return f"{ages}, rows {channel.rows}, noise at the {channel.noise_at}"


def _describe_links(channels: Any) -> Any:
    """All about some channels but their probabilities, in words."""
    if not all(isinstance(one, Channel) for one in as_list(channels)):
        return f"a {type(channels).__name__}"
    return "; ".join(map(_describe_link, as_list(channels)))


def require_same_links(nominal: Any, found: Any, where: str) -> None:
    here, centre = _describe_links(found), _describe_links(nominal)
    if here != centre:
        raise ModelError(
            f"at {where} fn gives {here}, but at the centre it gives {centre}. Only the "
            "probabilities may change. Give an age that is absent the probability 0."
        )


def flattened(channels: Any) -> Array:
    """Every probability of some channels, in one vector."""
    return np.concatenate([distribution_of(one).ravel() for one in as_list(channels)])


def distributions_in(template: Sequence[Channel], entries: Array) -> list[Array]:
    """Each link's distribution, from vectors like those of `flattened` along the last axis."""
    return split_like([distribution_of(one) for one in template], entries)


def _with_distribution(like: Channel, entries: Array) -> Channel:
    """The channel with these fitted probabilities, once their round-off is removed."""
    P = np.where(entries < 1e-11, 0, entries)
    P = P / P.sum(axis=1, keepdims=True)
    if like._packets is not None:
        return periodic_channel(like._packets.with_transition(P), like.rows)
    if like.transition is not None:
        return Channel.markov(like.ages, P, rows=like.rows, noise_at=like.noise_at)
    by_age = dict(zip(like.ages, P[0].tolist(), strict=True))
    return Channel(by_age, rows=like.rows, noise_at=like.noise_at)


@dataclass(frozen=True, eq=False)
class ChannelSurrogate:
    """Every probability of some channels as a polynomial in the parameters."""

    template: Any
    polynomial: Piecewise

    def __post_init__(self) -> None:
        if self.polynomial.pieces[0].shape[-1] != len(flattened(self.template)):
            raise ModelError("a family's polynomial does not match the ages of its channels.")

    def at(self, point: Array) -> Any:
        """The channel, or the list of them, at a point of the box."""
        template = as_list(self.template)
        distributions = distributions_in(template, self.polynomial(point[None])[0])
        found = list(map(_with_distribution, template, distributions))
        return found if isinstance(self.template, list | tuple) else found[0]


def fit_channels(fn: Callable[[Array], Any], names: Sequence[str], box: Array) -> ChannelSurrogate:
    """The polynomial for `fn`, which gives channels with the same ages at the points of `box`."""
    template = fn(box.mean(axis=1))
    ones = np.ones_like(flattened(template))
    accuracy = Accuracy(relative=1e-12, least_size=ones, round_off=0 * ones)
    try:
        return ChannelSurrogate(template, fitted(lambda at: flattened(fn(at)), box, accuracy))
    except NotSmooth as rough:
        raise ModelError(not_smooth("a probability", rough, names)) from None
