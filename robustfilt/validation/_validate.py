"""`validate`: its arguments, and each filter's run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustfilt._util import MatrixLike, check, count, one_blas_thread
from robustfilt._util._seeds import Seed
from robustfilt.errors import ModelError
from robustfilt.validation.core._recordings import Recording, Wanted, prefixed, read_recordings
from robustfilt.validation.core._subject import Subject
from ._outcome import outcome_of
from ._result import Validation


def _subjects(filters: Any) -> dict[Any, Subject]:
    if not isinstance(filters, Mapping):
        return {type(filters).__name__: Subject.of(filters, "filters")}
    if not filters:
        raise ModelError("filters is empty. Give at least one, as in {'robust': design}.")
    return {name: Subject.of(one, f"filters[{name!r}]") for name, one in filters.items()}


def _sizes(subjects: Mapping[Any, Subject]) -> tuple[int, int, int]:
    """Those of y, u and z. A filter that takes no u may stand beside one that does."""
    each = {name: one.signals for name, one in subjects.items()}
    widest, first = max(each.items(), key=lambda item: item[1].n_inputs)
    sizes = first.n_outputs, first.n_inputs, first.n_targets
    for name, one in each.items():
        if (own := (one.n_outputs, one.n_inputs or sizes[1], one.n_targets)) != sizes:
            raise ModelError(
                f"y, u and z have the sizes {own} for filters[{name!r}], but {sizes} for "
                f"filters[{widest!r}], so one recording cannot serve both. Validate each by itself."
            )
    return sizes


def _wanted(subjects: Mapping[Any, Subject]) -> Wanted:
    measured = dict.fromkeys(name for one in subjects.values() for name in one.runner.measured)
    moving = dict.fromkeys(name for one in subjects.values() for name in one.moving)
    return Wanted(_sizes(subjects), [*measured], [name for name in moving if name not in measured])


def _require_steps(recordings: list[Recording], skip: int, has_truth: bool) -> None:
    shortest = min(len(one.y) for one in recordings)
    if skip >= shortest:
        whose = "the shortest recording" if len(recordings) > 1 else "y"
        raise ModelError(
            f"skip is {skip}, but {whose} has {count(shortest, 'step')}. skip counts steps, and "
            "must leave some."
        )
    if has_truth and all(one.z is None or np.isnan(one.z[skip:]).all() for one in recordings):
        raise ModelError(
            f"z has no value from step {skip} on. Leave out z to validate without a truth"
            f"{', or lower skip' if skip else ''}."
        )


def validate(
    filters: Any,
    y: MatrixLike,
    ages: Any = None,
    u: Any = None,
    *,
    z: Any = None,
    through: Any = None,
    skip: int = 0,
    seed: Seed = 0,
    x0: Any = None,
    times: Any = None,
    parameters: Any = None,
) -> Validation:
    """Hold filters against a recording: the real error, the claimed one, and what is amiss.

    A bound is true of the model. This tests whether the machine is the model, so use a recording
    that the model was not fitted to.

    Parameters
    ----------
    filters : Design, Certification, filter or estimator, or {name: one of those}
        A design knows its plants, channel and input, so more is tested than for its ``.filter``.
    y, ages, u, times
        As in ``KalmanFilter.run``. For recordings of different lengths, each is a list.
    z : array_like, optional
        The true signal, with NaN where there is none. Only the error needs it.
    through : Channel or list of Channel, optional
        Put y through this network first, as `Channel.apply` does with `seed`. Every filter gets the
        same packets.
    skip : int
        How many steps at the start of each recording are filtered but not judged.
    x0 : array_like, optional
        The plant's state at the start, or a list with one for each recording. An estimator keeps
        its own P0.
    parameters : {name: float or array_like}, or a list with one for each recording, optional
        The measured parameters. Each filter is told those that it follows. The values of one that
        drifts unmeasured may be given too, so that a design's plant can be tested along them.
    """
    subjects, named = _subjects(filters), isinstance(filters, Mapping)
    skip = check.whole("skip", skip)
    signals = {"ages": ages, "u": u, "z": z, "times": times, "x0": x0, "parameters": parameters}
    recordings = read_recordings(_wanted(subjects), y, through, seed, **signals)
    _require_steps(recordings, skip, z is not None)
    outcomes = {}
    for name, subject in subjects.items():
        prefix = f"filters[{name!r}]: " if named else ""
        with prefixed(prefix), one_blas_thread(), np.errstate(all="ignore"):
            outcomes[name] = outcome_of(subject, recordings, skip)
    dt = next(filter(None, (one.signals.dt for one in subjects.values())), None)
    return Validation(outcomes, recordings, named=named, skip=skip, dt=dt)
