"""Whether a recording's losses, bursts and delays pass those of a filter's channel.

Each is a count of events among trials: losses among packets, losses among the packets after a loss,
and late ones among those that came. On a Markov channel such a count has φ times the variance of a
binomial one, so it is tested as that of 1/φ as many trials. With f the event's indicator less its
probability p, and Π the matrix whose rows are the stationary distribution π::

    φ p (1 − p) = Σ_i π_i f_i (2 (I − P + Π)⁻¹ f − f)_i

Source: Kemeny and Snell, *Finite Markov Chains*, 1960, chapter 4.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from robustfilt._util import Array, as_list, count
from robustfilt.errors import ModelError
from robustfilt.estimators.core._base import Estimator
from robustfilt.model._ages import LOST
from robustfilt.model.network._channel import Channel, state_probabilities
from robustfilt.model.network._network import Link
from robustfilt.model.uncertainty._family import corners_of
from robustfilt.validation.core._recordings import Recording
from robustfilt.validation.core._subject import Subject

_FALSE_ALARMS = 5e-4
_TOLERATED = 1.1  # times the channel's rate, however long the recording


class _Rate(NamedTuple):
    probability: float
    dispersion: float = 1.0

    def is_passed_by(self, events: Array) -> bool:
        """`events` says of each trial whether it was one."""
        hits, trials = events.sum() / self.dispersion, len(events) / self.dispersion
        if hits <= _TOLERATED * self.probability * trials:
            return False
        return bool(betainc(hits, trials - hits + 1, self.probability) < _FALSE_ALARMS)


def _rate_of(channel: Channel, chosen: Array) -> _Rate:
    """That of the steps at which the channel is in one of the `chosen` states."""
    stationary = state_probabilities(channel)
    p = float(stationary @ chosen)
    if channel.transition is None or not 0 < p < 1:
        return _Rate(p)
    f = chosen - p
    sums = np.linalg.solve(np.eye(len(f)) - channel.transition + stationary, f)
    return _Rate(p, max(float(stationary @ (f * (2 * sums - f))) / (p * (1 - p)), 1))


def _rates(channel: Channel, soonest: int) -> tuple[_Rate, _Rate, _Rate]:
    """Those of a loss, of a loss after a loss, and of an age above `soonest` in what arrives."""
    if (link := channel._packets) is not None:
        memory = max(link.loss_after(True) - link.loss_after(False), 0)
        late = sum(p for age, p in link.delays.items() if age > soonest)
        loss = _Rate(link.loss, (1 + memory) / (1 - memory))
        return loss, _Rate(link.loss_after(True)), _Rate(late)
    ages = np.array(channel.ages)
    lost = ages == LOST
    again = loss = _rate_of(channel, lost)
    if channel.transition is not None and loss.probability > 0:
        twice = state_probabilities(channel)[lost] @ channel.transition[np.ix_(lost, lost)]
        again = _Rate(twice.sum() / loss.probability, loss.dispersion if lost.sum() > 1 else 1)
    delayed = _rate_of(channel, ages > soonest)
    return loss, again, _Rate(delayed.probability / max(1 - loss.probability, 1e-300), delayed[1])


def _packets(subject: Subject, link: Link, index: int, recording: Recording, skip: int) -> Array:
    """The age of each packet of one link. A periodic link's idle steps are no packets."""
    network, channel = subject.network, link.channel
    assert network is not None
    absent = np.isnan(recording.y[:, link.rows])
    drops_whole = subject.runner.uses_ages and not isinstance(subject.runner, Estimator)
    lost = absent.any(axis=1) if drops_whole else absent.all(axis=1)
    given = recording.ages_for([one.rows for one in network.links])
    if given is not None and given.shape[1] != len(network.links):
        raise ModelError(
            f"ages has {count(given.shape[1], 'column')}, but the network has "
            f"{count(len(network.links), 'channel')}."
        )
    own = max(channel.ages) if given is None else np.nan_to_num(given[:, index], nan=LOST)
    ages, oldest = np.where(lost, LOST, own).astype(int), max(*channel.ages, 0)
    if channel.every == 1:
        return ages[max(skip, oldest) :]  # a packet from before step 0 cannot have come
    steps, came = np.arange(len(ages)), ages != LOST
    by_sending = np.full(len(ages), LOST)
    came &= ages <= steps
    by_sending[(steps - ages)[came]] = ages[came]
    due = (steps % channel.every == channel.phase) & (steps >= skip) & (steps + oldest < len(ages))
    return np.asarray(by_sending[due])


def _fitted(channel: Channel, ages: Array, again: Array) -> str:
    """The channel that has the recording's rates, as a call."""
    loss = float(np.mean(ages == LOST))
    parts = [f"loss={min(loss, 0.999):.3g}"]
    if _Rate(loss).is_passed_by(again) and not again.all():
        parts.append(f"burst={1 / (1 - again.mean()):.3g}")
    seen, numbers = np.unique(ages[ages != LOST], return_counts=True)
    if seen.any():
        thousandths = np.maximum(np.round(1000 * numbers / numbers.sum()), 1)
        thousandths[thousandths.argmax()] += 1000 - thousandths.sum()
        parts.append(
            f"delays={dict(zip(seen.tolist(), (thousandths / 1000).tolist(), strict=True))}"
        )
    if channel.every > 1:
        parts.append(f"every={channel.every}, phase={channel.phase}")
    if channel.rows is not None:
        parts.append(f"rows={list(channel.rows)}")
    return f"rf.Channel.packets({', '.join(parts)})"


def _faults(
    channels: Sequence[Channel], ages: Array, again: Array, has_ages: bool
) -> Iterator[str]:
    """Each rate is held against the largest among `channels`."""
    soonest = min(set(channels[0].ages) - {LOST}, default=0)
    table = np.array([_rates(one, soonest) for one in channels])
    loss, burst, delay = (_Rate(*one) for one in table.max(axis=0).tolist())
    lost, late = ages == LOST, ages[ages != LOST] > soonest
    if loses_more := loss.is_passed_by(lost):
        yield f"loses {100 * lost.mean():.3g}% of its packets (the channel: {100 * loss[0]:.3g}%)"
    if loses_more:  # more losses make longer runs by themselves
        burst = burst._replace(probability=max(burst.probability, lost.mean()))
    if burst.probability > 0 and burst.is_passed_by(again):
        runs = max(np.sum(~again), 1)
        yield (
            f"loses packets in bursts of {len(again) / runs:.3g} on average (the channel: "
            f"{1 / (1 - burst.probability):.3g})"
        )
    if has_ages and delay.is_passed_by(late):
        yield f"delays {100 * late.mean():.3g}% of arrivals (the channel: {100 * delay[0]:.3g}%)"


def link_findings(subject: Subject, recordings: Sequence[Recording], skip: int) -> list[str]:
    """An estimator that was given no channel assumes nothing of its losses."""
    network, found = subject.network, []
    is_estimator = isinstance(subject.runner, Estimator)
    if network is None or (is_estimator and network.given is None):
        return []
    family = None if subject.task is None else subject.task.model.channels
    corners = [] if family is None else [as_list(one) for one in corners_of(family)]
    has_ages = all(one.ages is not None for one in recordings)
    for i, link in enumerate(network.links):
        each = [_packets(subject, link, i, one, skip) for one in recordings]
        again = np.concatenate([ages[1:][ages[:-1] == LOST] == LOST for ages in each])
        ages, channels = np.concatenate(each), [link.channel, *(one[i] for one in corners)]
        if faults := list(_faults(channels, ages, again, has_ages)):
            which = f"The link of rows {link.rows}" if len(network.links) > 1 else "The link"
            remedy = f"Design for {_fitted(link.channel, ages, again)}."
            if is_estimator:
                remedy = f"State it as {_fitted(link.channel, ages, again)}."
            if is_estimator and subject.runner.uses_ages:
                remedy += " This estimator's own claim allows for the losses that it meets."
            found.append(f"{which} {', and '.join(faults)}. {remedy}")
    return found
