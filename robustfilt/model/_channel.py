"""One link of the network: the law of the ages of what it delivers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Final

import numpy as np
from scipy.sparse.csgraph import connected_components

from robustfilt.errors import ModelError
from robustfilt.model import _checks as check
from robustfilt.model._checks import Array, FrozenMap, Immutable, MatrixLike

LOST: Final = -1
"""The age that marks a loss."""

_ROUND_OFF = 1e-9


class Channel(Immutable):
    """A link that gives the reading at each step a random age, or loses it.

    Parameters
    ----------
    probabilities : {age: probability}
        Ages are independent from step to step. What is left of 1 is the probability of a loss.
    rows : sequence of int, optional
        The rows of y that this link carries, counted from 0. By default all of them.
    noise_at : {"receiver", "sensor"}
        At the receiver, ``Dw w[k]`` is added at step k, even on a loss. At the sensor, the noise
        travels inside the packet, and a loss delivers nothing.

    Attributes
    ----------
    ages : tuple of int
    probabilities : mapping of age to float
        The long-run share of each age, `LOST` included.
    transition : ndarray or None
        For a Markov channel, the probability of going from ``ages[i]`` to ``ages[j]``.
    """

    ages: tuple[int, ...]
    probabilities: Mapping[int, float]
    transition: Array | None
    rows: tuple[int, ...] | None
    noise_at: str

    def __init__(
        self,
        probabilities: Mapping[int, float],
        *,
        rows: Iterable[int] | int | None = None,
        noise_at: str = "receiver",
    ) -> None:
        if not isinstance(probabilities, Mapping) or not probabilities:
            raise ModelError(
                "a channel's probabilities must map each age to its probability, as in "
                f"{{0: 0.8, 1: 0.1}}, but they are {probabilities!r}."
            )
        shares = {
            _age(age): check.positive(f"the probability of age {age}", p, or_zero=True)
            for age, p in probabilities.items()
        }
        total = sum(shares.values())
        if total > 1 + _ROUND_OFF:
            raise ModelError(
                f"the channel's probabilities sum to {total:.10g}. Give the probability of each "
                "age, not running totals."
            )
        if LOST in shares and total < 1 - _ROUND_OFF:
            raise ModelError(
                f"the channel's probabilities sum to {total:.10g} with the loss included, but they "
                "must sum to 1. Leave out rf.LOST to let the rest be lost."
            )
        if total > 1 + 1e-15:
            shares = {age: p / total for age, p in shares.items()}
        lost = shares.pop(LOST, 1 - total if total < 1 - 1e-12 else 0.0)
        self._describe(dict(sorted(shares.items())) | {LOST: lost}, None, rows, noise_at)

    @classmethod
    def markov(
        cls,
        ages: Sequence[int],
        transition: MatrixLike,
        *,
        rows: Iterable[int] | int | None = None,
        noise_at: str = "receiver",
    ) -> Channel:
        """A channel whose age depends on the one before, so that losses can come in bursts.

        It starts in its stationary law, which must be unique.

        Parameters
        ----------
        ages : sequence of int
            The states of the chain. `LOST` may be one of them.
        transition : array_like
            Entry (i, j) is the probability that ``ages[j]`` follows ``ages[i]``.
        """
        if not isinstance(ages, Iterable) or isinstance(ages, Mapping | set):
            raise ModelError(f"ages must be a list, such as [0, 1, rf.LOST], but it is {ages!r}.")
        states = [_age(age) for age in ages]
        if len(set(states)) != len(states):
            raise ModelError(f"ages must all differ, but they are {states}.")
        size = (len(states), f"there are {check.count(len(states), 'age')}")
        chain = np.array(check.square("transition", transition, size))
        for i, row in enumerate(chain):
            if row.min() < 0:
                raise ModelError(
                    f"row {i} of transition has a negative probability, {row.min():g}."
                )
            if abs(row.sum() - 1) > _ROUND_OFF:
                raise ModelError(
                    f"row {i} of transition sums to {row.sum():.10g}, but each row must sum to 1."
                )
            if abs(row.sum() - 1) > 1e-14:
                row /= row.sum()
        shares = dict(zip(states, _stationary(chain).tolist(), strict=True))
        channel = cls.__new__(cls)
        channel._describe(shares, check.frozen(chain), rows, noise_at)
        return channel

    def _describe(
        self, shares: dict[int, float], transition: Array | None, rows: Any, noise_at: str
    ) -> None:
        if rows is not None:
            listed = rows if isinstance(rows, Iterable) else [rows]
            rows = tuple(check.whole("a row of a channel", row) for row in listed)
            if not rows or len(set(rows)) != len(rows):
                raise ModelError(f"a channel's rows must be distinct and not empty, not {rows}.")
        self._set(
            ages=tuple(shares),
            probabilities=FrozenMap(shares | {LOST: shares.get(LOST, 0.0)}),
            transition=transition,
            rows=rows,
            noise_at=check.choice("noise_at", noise_at, ("receiver", "sensor")),
        )

    def __repr__(self) -> str:
        shares = ", ".join(
            f"{'LOST' if age == LOST else age}: {p:.4g}" for age, p in self.probabilities.items()
        )
        rows = "" if self.rows is None else f", rows={list(self.rows)}"
        kind = "" if self.transition is None else "Markov, "
        return f"Channel({kind}{{{shares}}}{rows}, noise_at={self.noise_at!r})"


def _age(age: Any) -> int:
    return check.whole("an age (rf.LOST is -1)", age, LOST)


def closed_classes(chain: Array) -> list[Array]:
    """Masks of the groups of states that a chain never leaves."""
    size, labels = connected_components(chain > 0, connection="strong")
    groups = [labels == label for label in range(size)]
    return [group for group in groups if not chain[np.ix_(group, ~group)].any()]


def _stationary(chain: Array) -> Array:
    closed = closed_classes(chain)
    if len(closed) > 1:
        raise ModelError(
            f"transition has {len(closed)} groups of ages that never reach one another, so the "
            "channel has no single long-run law. Describe each group as a channel of its own."
        )
    # Grassmann, Taksar and Heyman's elimination never subtracts, so rare ages stay accurate.
    reduced = chain[np.ix_(closed[0], closed[0])]
    for k in range(len(reduced) - 1, 0, -1):
        reduced[:k, k] /= reduced[k, :k].sum()
        reduced[:k, :k] += np.outer(reduced[:k, k], reduced[k, :k])
    weights = np.ones(len(reduced))
    for k in range(1, len(reduced)):
        weights[k] = weights[:k] @ reduced[:k, k]
    law = np.zeros(len(chain))
    law[closed[0]] = weights / weights.sum()
    return law
