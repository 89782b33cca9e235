"""One filter's run over the recordings, and every test of it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustfilt._util import Array, warn
from robustfilt.errors import ModelError, ModelWarning, RobustFiltError
from robustfilt.estimators.fitting._innovations import Innovations
from robustfilt.model.filter._estimate import Estimate
from robustfilt.validation.core._recordings import Recording, prefixed
from robustfilt.validation.core._reference import Reference, ages_are_known, references
from robustfilt.validation.core._subject import Subject
from robustfilt.validation.findings._error import Accuracy, accuracy
from robustfilt.validation.findings._input import input_findings, timing_findings
from robustfilt.validation.findings._link import link_findings
from robustfilt.validation.findings._model import model_findings
from robustfilt.validation.findings._parameters import parameter_findings
from robustfilt.validation.findings._start import start_findings

_FAR_START = "the first reading in row"  # the warning of a run, which knows nothing of skip
_PASSED_RATE = "changes faster than its rate"  # another, which a finding replaces


@dataclass(frozen=True, eq=False)
class Outcome:
    """The lists of arrays have one for each recording."""

    accuracy: Accuracy
    findings: list[str]
    notes: list[str]
    estimates: list[Array]
    variances: list[Array] | None
    innovations: Innovations | None


def _runs(subject: Subject, recordings: Sequence[Recording]) -> list[Estimate]:
    runs = []
    for i, recording in enumerate(recordings):
        with prefixed(f"recording {i}: " if len(recordings) > 1 else ""):
            runs.append(subject.run(recording))
            if not (finite := np.isfinite(runs[-1].z).all(axis=1)).all():
                raise ModelError(
                    f"the estimate overflowed at step {finite.argmin()}: the filter is unstable on "
                    "this recording. rf.certify tests its stability on a channel."
                )
    return runs


def _of_error(measured: Accuracy, is_bound: bool, has_others: bool) -> str:
    rmse, spread, claimed, _ = measured
    how = f"{rmse / claimed:.3g} times" if rmse and claimed else "above"
    remedy = "Mend the other findings first. If it stays, fit" if has_others else "Fit"
    return (
        f"The RMS error is {rmse:.3g} +/- {spread:.2g}, which is {how} the "
        f"{'bound' if is_bound else 'claim'} of {claimed:.3g}. {remedy} the model with the truth, "
        "by rf.fit(..., z=), and give it slow unknown terms with plant.with_error."
    )


def _of_drift(names: Sequence[str], failed: Sequence[str]) -> str:
    """The search holds every unknown parameter still, so its failure convicts no drifting plant."""
    listed = " and ".join(names)
    return (
        f"No plant with a constant {listed} explains the innovations. That is no finding, since "
        f"the design allows a drift. To test the model, give the values of {listed} in "
        f"parameters=. With no drift, the finding would be: {failed[0]}"
    )


def _test_model(
    subject: Subject, recordings: Sequence[Recording], runs: Sequence[Estimate], skip: int
) -> tuple[Reference | None, list[str], list[str]]:
    """The reference, its findings and its notes. The search goes on only while it has findings."""
    reference, findings = None, []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # the filter's own run has given them
            for reference in references(subject, recordings, runs, skip):
                if not (findings := model_findings(reference)):
                    break
    except RobustFiltError as error:
        return None, [], [f"The innovations were not tested: {error}"]
    if reference is None:
        return None, [], []
    if findings and (drifting := subject.drifting(recordings)):
        return None, [], [_of_drift(drifting, findings)]
    if not reference.innovations.can_be_tested:
        return reference, findings, ["There are too few readings to test the innovations."]
    if not reference.member:
        return reference, findings, []
    note = f"The innovations are those of the design's likeliest plant, at {reference.member}."
    return reference, findings, [note]


def _test_links(
    subject: Subject, recordings: Sequence[Recording], skip: int
) -> tuple[list[str], list[str]]:
    """The findings and the notes."""
    try:
        findings = link_findings(subject, recordings, skip)
    except ModelError as error:
        return [], [f"The link was not tested: {error}"]
    if subject.network is None or ages_are_known(subject.network, recordings):
        return findings, []
    return findings, ["Without ages, only the losses that y marks with NaN were counted."]


def _limits(subject: Subject, measured: Accuracy, has_model_findings: bool) -> list[str]:
    """What this kind of filter leaves untested."""
    notes, proved = [], subject.guarantee
    if measured.claimed is None and proved is not None:
        notes.append(f"Its guarantee, {proved.claim}, is no claim about an RMS error.")
    if has_model_findings and proved is not None and proved.measure == "hinf":
        notes.append(
            "The innovations' tests take w as white, of unit size. An H-infinity bound holds for "
            "any w, but not for another plant."
        )
    if subject.task is None and subject.rms_bound is not None and subject.runner.measured:
        notes.append("Its claim is its largest bound. Its design has the bound along this path.")
    if subject.network is None:
        notes.append(
            "A filter alone does not know its plants, channel and input, so those were not tested. "
            "Pass its design, or what rf.certify returns for it."
        )
        if measured.rmse is None:
            warn(f"without z there is little to validate. {notes[-1]}")
    return notes


def outcome_of(subject: Subject, recordings: Sequence[Recording], skip: int) -> Outcome:
    of_timing = timing_findings(subject, recordings)
    of_parameters = parameter_findings(subject, recordings, skip)
    recordings = [one.within(subject.followed(recordings)) for one in recordings]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = _runs(subject, recordings)
    claims = map(subject.claimed_variances, recordings, runs)
    variances = [claim for claim in claims if claim is not None] or None
    errors = [
        (np.nan if one.z is None else one.z) - run.z
        for one, run in zip(recordings, runs, strict=True)
    ]
    measured = accuracy(
        [one[skip:] for one in errors],
        variances and [one[skip:] for one in variances],
        subject.rms_bound,
    )
    reference, of_model, model_notes = _test_model(subject, recordings, runs, skip)
    of_links, link_notes = _test_links(subject, recordings, skip)
    of_input = input_findings(subject, recordings, skip)
    others = [*of_timing, *of_parameters, *of_links, *of_input, *of_model]
    of_start = start_findings(subject, recordings, runs, reference, skip, not others)
    for text in dict.fromkeys(str(one.message) for one in caught):
        if _PASSED_RATE not in text and not (text.startswith(_FAR_START) and (skip or of_start)):
            warn(text)
    findings = of_start + others
    if measured.passes_claim:
        findings.insert(0, _of_error(measured, subject.rms_bound is not None, bool(findings)))
    notes = [*_limits(subject, measured, bool(of_model)), *model_notes, *link_notes]
    innovations = None if reference is None else reference.innovations
    return Outcome(measured, findings, notes, [run.z for run in runs], variances, innovations)
