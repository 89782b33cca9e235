"""What a filter or an estimator returns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from robustfilt.model._checks import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The output of ``run``, with time as the first axis (after runs, in a batch).

    Attributes
    ----------
    z : ndarray
        The estimate of z. It is the only field that a designed filter fills.
    x, P : ndarray
        The estimate of x[k] given y up to step k, and its error's covariance.
    z_variance : ndarray
        The variance that the estimator expects of each entry of z − ẑ.
    x_predicted, z_predicted : ndarray
        The estimates given y up to step k − 1.
    innovation, innovation_covariance : ndarray
        y less its prediction. NaN where an entry is missing, or repeats an earlier packet.
    loglik : float, or ndarray with one for each run
        The Gaussian log-likelihood of all of y.

    Fields can share memory: z is x where z = x, and runs with the same gains share one P.
    """

    z: Array
    x: Array | None = None
    P: Array | None = None
    z_variance: Array | None = None
    x_predicted: Array | None = None
    z_predicted: Array | None = None
    innovation: Array | None = None
    innovation_covariance: Array | None = None
    loglik: Any = None


def _picked(estimate: Estimate, index: Any) -> Estimate:
    values = {field.name: getattr(estimate, field.name) for field in fields(estimate)}
    loglik = values.pop("loglik")
    arrays = {name: value[index] for name, value in values.items() if value is not None}
    return Estimate(**arrays, loglik=None if loglik is None else float(loglik[0]))


def of_one_run(batch: Estimate) -> Estimate:
    return _picked(batch, 0)


def of_last_step(batch: Estimate) -> Estimate:
    return _picked(batch, (0, -1))
