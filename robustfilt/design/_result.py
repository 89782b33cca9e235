"""What design and certification return."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from robustfilt._util import Array, Budget, FrozenMap, Immutable, MatrixLike, as_budget
from robustfilt.design.core._proof import CheckFailed, Proof
from robustfilt.design.scheduled._bound import bound_at, read_values
from robustfilt.design.select._catalogue import method_of
from robustfilt.design.select._dispatch import lmi_proof, recheck
from robustfilt.errors import SolverError
from robustfilt.model.filter._filter import FixedGainFilter, with_guarantee
from robustfilt.model.filter._guarantee import Guarantee
from robustfilt.model.network._network import ChannelLike
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._polytope import Polytope
from . import _report as report
from ._assumptions import assumptions_of
from ._delivery import certified_filter, designed_filter, require_same_filter
from ._worst_case import Baselines, WorstCase
from ._worst_drive import MovingBaselines


class _Checked(Immutable):
    """A filter with proofs about it. The first proof is the one that was asked for."""

    _proofs: tuple[Proof, ...]
    filter: FixedGainFilter
    plant: Plant | Polytope | Family
    channel: ChannelLike | Family
    measure: str
    method: str
    vertex_norms: Array | None
    certificate: Mapping[str, Array]
    margin: float | None
    solver: str | None
    time: float

    def __init__(
        self, proofs: tuple[Proof, ...], seconds: float, stored: FixedGainFilter | None = None
    ) -> None:
        """`stored` is a file's filter, which is kept to the bit. `check` holds it to the proof."""
        first, model = proofs[0], proofs[0].task.model
        self._set(_proofs=proofs)
        guarantee = Guarantee(
            measure=first.task.measure,
            bound=self.bound,
            method=first.task.method,
            claim=report.claim(proofs),
            assumptions=tuple(self.assumptions),
            expects_input=model.input_sizes is not None and model.spectra is not None,
        )
        self._set(
            filter=with_guarantee(stored or self._filter_of(first), guarantee),
            plant=model.whole().family
            or (model.polytope if len(model.polytope) > 1 else model.plant),
            channel=model.channels or model.network.given,
            measure=first.task.measure,
            method=first.task.method,
            vertex_norms=report.headline(proofs).verdict.vertex_values,
            certificate=FrozenMap(first.values),
            margin=first.verdict.margin,
            solver=first.solver,
            time=seconds,
        )

    def _filter_of(self, proof: Proof) -> FixedGainFilter:
        return certified_filter(proof)

    @property
    def bound(self) -> float:
        """The certified bound on `measure`."""
        bound = report.headline(self._proofs).verdict.bound
        assert bound is not None
        return bound

    def gamma_at(self, /, **parameters: MatrixLike) -> Any:
        """The bound at these values of the measured parameters: numbers, or arrays of them.

        For H2, the mean square error over any long admissible drive is at most the mean of its
        square along that drive, and `bound` is its largest value. A short stretch can pass it. For
        H∞ it is `bound` everywhere.
        """
        proof = self._proofs[0]
        values = read_values(parameters, proof.task.model.measured)
        if not parameters:
            return self.bound
        found = bound_at(proof, values)
        return found if found.ndim else float(found)

    @cached_property
    def problem(self) -> Any:
        """The cvxpy problem, in normalised units. None for a method that builds none.

        Where "auto" took "direct" over an LMI, it is that LMI's, which may be solved only now.
        """
        proof = lmi_proof(self._proofs[0])
        return method_of(proof.task).problem(proof)

    @property
    def units(self) -> Mapping[str, Array]:
        """The units that `problem` and an LMI's certificate are in."""
        return FrozenMap(lmi_proof(self._proofs[0]).units)

    @property
    def _baselines(self) -> Baselines:
        proof = self._proofs[0]
        kind = MovingBaselines if proof.task.model.moving else Baselines
        found: Baselines = proof.cache.setdefault("baselines", kind(proof))
        return found

    @property
    def worst(self) -> WorstCase | None:
        """The `worst_case` of this filter."""
        return self._baselines.worst

    @property
    def nominal_worst(self) -> float | None:
        """The worst norm found for the centre plant's Kalman gains, with the same information."""
        return self._baselines.nominal_worst

    @property
    def nominal_filter(self) -> FixedGainFilter | None:
        """Those gains: the centre plant's steady-state Kalman filter."""
        return self._baselines.nominal_filter

    @property
    def unfiltered(self) -> float | None:
        """The worst norm found for ẑ = 0."""
        return self._baselines.unfiltered

    @property
    def settling_time(self) -> float | None:
        """How long the filter takes to forget all but 2% of a wrong start, in RMS.

        It is in the unit of ``dt``, or in steps without one. None for an order above about 200.
        """
        steps = self._baselines.settling_steps
        return None if steps is None else steps * (self._proofs[0].task.model.plant.dt or 1.0)

    @property
    def tolerance(self) -> float | None:
        """For "direct": how far the bound is above the worst norm found, as a fraction of it."""
        return report.tolerance_reached(self._proofs[0])

    @property
    def assumptions(self) -> list[str]:
        """What the bound takes for granted, as sentences."""
        return assumptions_of(self._proofs[0].task)

    def check(self, budget: Budget | float | None = None) -> bool:
        """Check the bound again from the certificate and the gains, with no solver.

        It returns True, or raises a `SolverError` that says what fails.
        """
        try:
            for proof in self._proofs:
                recheck(proof, as_budget(budget))
            require_same_filter(self._proofs[0], self.filter)
        except CheckFailed as error:
            raise SolverError(f"the bound does not pass its check: {error}.") from None
        return True

    def to_html(self, title: str | None = None, *, labels: Mapping[str, str] | None = None) -> str:
        """One page with the bound, its assumptions, the baselines and plots. It links to nothing.

        `labels` are names and units, as in `rf.plotting`.
        """
        from robustfilt.plotting._page import page

        return page(self, title, labels)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}

    def __repr__(self) -> str:
        return report.as_text(self._proofs, self.filter, self._baselines, self.time)

    def _repr_html_(self) -> str:
        return report.as_html(self._proofs, self.filter, self._baselines, self.time)


class Design(_Checked):
    """A filter, and a bound on its error that has passed an independent check.

    Attributes
    ----------
    filter : Filter, SwitchedFilter or ScheduledFilter
    gamma : float or None
        The certified H∞ or H2 bound. None from `design_stable`.
    decay, energy : float or None
        From `design_stable`: the certified decay rate, and the bound on Σ E‖z − ẑ‖². With
        ``decay=``, the other designs have the filter's certified rate.
    vertex_norms : ndarray or None
        The exact measure at each vertex, or each corner of a family's box; with sectors, the worst
        of the corners tried. Past seven ranges, each noise size is at its worst end only. None
        where computing it is past the budget, so that the check of the inequalities stands alone.
    worst : WorstCase or None
    nominal_worst, unfiltered : float or None
        The worst case of this filter, of the centre plant's Kalman gains, and of ẑ = 0. They are
        searched for when first read. They are None for sectors, a varying polytope, measures
        other than H∞ and H2, and error systems that are past the default budget.
    method : str
        The method that ran.
    certificate : mapping of str to ndarray
        The matrices that satisfy the inequalities.
    margin : float or None
        How far the tightest inequality is from failing, as NumPy evaluates it. For "direct" it is
        the least fraction of its allowance that any cell leaves unused.
    solver : str or None
    time : float
        Seconds taken, the check included.
    plant, channel
        What the design was made for.
    """

    def _filter_of(self, proof: Proof) -> FixedGainFilter:
        return designed_filter(proof)

    @property
    def gamma(self) -> float | None:
        return self.bound if self.measure in ("hinf", "h2") else None

    @property
    def energy(self) -> float | None:
        return self.bound if self.measure == "energy" else None

    @property
    def decay(self) -> float | None:
        return report.certified_rate(self._proofs)


class Certification(_Checked):
    """What `certify` returns: `bound`, with the same record of its check as a `Design`."""


def proofs_of(result: _Checked) -> tuple[Proof, ...]:
    return result._proofs


def baselines_of(result: _Checked) -> Baselines:
    return result._baselines
