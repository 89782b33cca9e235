"""What the innovations say of the model, as sentences with remedies."""

import math
from collections.abc import Iterator

import numpy as np

from robustfilt.estimators._extended import ExtendedKalmanFilter
from robustfilt.estimators.fitting._innovations import Correlation, Mean, Size
from robustfilt.validation.core._reference import Reference

_MOST_REJECTED = 0.2  # of the readings, past which they are no outliers


def _span(reference: Reference, found: Correlation) -> str:
    dt = reference.estimators[0]._first.dt
    steps = max(round(found.span / (dt or 1)), 1)
    text = "1 step" if steps == 1 else f"about {steps} steps"
    return f"{text} ({found.span:.3g} s)" if dt else text


def _widen(reference: Reference) -> str:
    if not (names := reference.on_bound):
        return ""
    return f" The likeliest plant is at an end of the range of {' and '.join(names)}: widen that."


def _of_mean(reference: Reference, mean: Mean) -> str:
    where = "" if mean.recording is None else f" in recording {mean.recording}"
    fact = (
        f"The innovations of sensor {mean.sensor}{where} have the mean {mean.value:.3g}, which is "
        f"{mean.score:.0f} standard errors from zero."
    )
    sensors = reference.innovations.sensors_with_offset(reference.offset_responses(), mean)
    force = "plant.with_error(spectrum, state=...)"
    if not sensors:
        return (
            f"{fact} Something constant drives the plant. Correct its operating point, or give it "
            f"a slow unknown term with {force}."
        )
    bias = f"plant.with_bias({sensors[0]}, drift)"
    if isinstance(reference.estimators[0], ExtendedKalmanFilter):
        bias = f"plant.with_error(spectrum, sensor={sensors[0]})"
    return (
        f"{fact} Sensor {' or '.join(map(str, sensors))} has an offset, or a constant force acts "
        f"like one. Subtract the offset from y, or estimate it with {bias}; for a force, use "
        f"{force}."
    )


def _of_size(reference: Reference, size: Size) -> str:
    fact = (
        f"The innovations of sensor {size.sensor} are {size.ratio:.3g} times the size that the "
        "model predicts"
    )
    remedy = "Make the noises parameters of a Family, and find them with rf.fit."
    if size.ratio > 1:
        return f"{fact}, so a noise is too small in it, or something is left out. {remedy}"
    return f"{fact}, so a noise is too large in it, and a better filter is possible. {remedy}"


def _of_correlation(reference: Reference, found: Correlation) -> str:
    how = "in time" if found.input is None else f"with input {found.input}"
    fact = (
        f"The innovations of sensor {found.sensor} are correlated {how}, by {found.value:.2f} over "
        f"{_span(reference, found)}."
    )
    if found.input is not None:
        return (
            f"{fact} The plant's response to u is wrong: fit its gains with rf.fit, or add a lag, "
            f"an input_delay or an operating point.{_widen(reference)}"
        )
    if found.value < 0:
        return (
            f"{fact} The sensor is noisier than the model says, beside the disturbances, or a mode "
            f"is missing. Fit the noises with rf.fit.{_widen(reference)}"
        )
    return (
        f"{fact} The model lacks a slow disturbance or state. Add one with plant.with_error("
        f"rf.Spectrum(rms, {1 / (2 * math.pi * found.span):.2g}), state=...), and fit its Spectrum "
        f"and the noises with rf.fit.{_widen(reference)}"
    )


def _of_gate(reference: Reference) -> Iterator[str]:
    estimator, skip = reference.estimators[0], reference.skip
    if not estimator._has_gate:
        return
    rejected = np.concatenate(
        [run.rejected.reshape(len(run.z), -1)[skip:] for run in reference.runs]
    )
    y = np.concatenate([one.y[skip:] for one in reference.recordings])
    least = max(_MOST_REJECTED, 2 * (1 - estimator.gate))  # type: ignore[attr-defined]
    for rows, own in zip(map(list, estimator.rows), rejected.T, strict=True):
        came = int((~np.isnan(y[:, rows]).all(axis=1)).sum())
        if own.sum() > least * came + 2:
            yield (
                f"The gate rejects {own.sum() / came:.0%} of the readings of rows {rows}, which is "
                "too many for outliers. Fit the noises with rf.fit, and pass recover=10 so that a "
                "sensor cannot stay locked out."
            )


def model_findings(reference: Reference) -> list[str]:
    """The worst sensor in each test. One fault may fail several."""
    innovations, found = reference.innovations, list(_of_gate(reference))
    mean, with_input = innovations.mean(), innovations.correlation_with_input()
    if mean and not (with_input and innovations.input_explains(mean)):
        found.append(_of_mean(reference, mean))
    if size := innovations.size():
        found.append(_of_size(reference, size))
    in_time = innovations.correlation_in_time()
    if with_input and in_time and not mean:  # a slow error resembles a slow input by chance
        with_input = innovations.correlation_with_input(throughout=True)
    found += [_of_correlation(reference, one) for one in (in_time, with_input) if one]
    lacks_input = any(one.u is None for one in reference.recordings)
    if found and lacks_input and reference.estimators[0]._first.n_inputs:
        found.insert(0, "The plant has a known input, but no u was given. Pass u.")
    return found
