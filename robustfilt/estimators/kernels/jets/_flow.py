"""One period of a nonlinear plant as jets, on the substeps that the plain `_advance` chooses."""

from typing import NamedTuple

from robustfilt._util import Array
from robustfilt.estimators.kernels._arrays import Flow
from robustfilt.estimators.kernels._flow import (
    INVERSE_FACTORIALS,
    INVERSES,
    TICKS,
    X,
    _advance,
    _plan,
)
from robustfilt.estimators.kernels._primitives import Size, _add_transpose
from ._arithmetic import (
    JetCode,
    _combine,
    _jet_add_product,
    _jet_carry,
    _jet_evaluate,
    _jet_multiply,
)

# The rows of `JetFlow.vectors`, and the pages of its `matrices`. Five from _PHI on are the φ_k.
STATE, _RATES, _MOVE, _END, _MISSED, _CUBIC, _END_RATES, JET_VECTORS = range(8)
JACOBIAN, NOISE, _PHI = 0, 1, 2
_SUBSTEP_NOISE, _J, _CHANGE, IDENTITY, _SPARE, JET_MATRICES = 7, 8, 9, 10, 11, 13


class JetFlow(NamedTuple):
    """The jets of a `Flow`. The page IDENTITY holds that matrix, with no derivative."""

    dynamics: JetCode
    W: Array
    vectors: Array
    matrices: Array


def _jet_exponentials(jets: JetFlow, flow: Flow, h: float, size: Size) -> None:
    M = jets.matrices
    phi, Q, J, eye, product = M[_PHI:], M[_SUBSTEP_NOISE], M[_J], M[IDENTITY], M[_SPARE]
    doublings, order, terms = _plan(flow, J[0], h, size)
    for _ in range(doublings):
        h /= 2
    last, scale = eye, h * INVERSE_FACTORIALS[order]
    for k in range(order - 1, -1, -1):
        this = phi[min(k, 4 - k % 2)]
        _jet_multiply(scale, J, last, INVERSE_FACTORIALS[k], eye, this, size)
        last, scale = this, h
    last, scale = jets.W, h * h
    for k in range(terms, 1, -1):
        _jet_multiply(scale * INVERSES[k], J, last, h / 2, jets.W, product, size)
        for d in range(len(Q)):
            _add_transpose(1.0, product[d], Q[d], size)
        last, scale = Q, h
    for _ in range(doublings):
        _jet_carry(phi[0], Q, 1.0, Q, M[_SPARE:], size)
        for k in range(4, -1, -1):
            _jet_multiply(1.0, phi[0], phi[k], 0.0, eye, product, size)
            for j in range(1, k + 1):
                _combine(1.0, product, INVERSE_FACTORIALS[k - j], phi[j], product)
            _combine(1 / (1 << k), product, 0.0, eye, phi[k])


def _jet_substep(jets: JetFlow, flow: Flow, u: Array, h: float, size: Size) -> None:
    """Move the STATE, and leave Φ in _CHANGE and Q in _SUBSTEP_NOISE."""
    V, M = jets.vectors, jets.matrices
    x, f, move, U, D, b, rates = (
        V[STATE],
        V[_RATES],
        V[_MOVE],
        V[_END],
        V[_MISSED],
        V[_CUBIC],
        V[_END_RATES],
    )
    phi, J, change, product = M[_PHI:], M[_J], M[_CHANGE], M[_SPARE]
    _jet_evaluate(jets.dynamics, x, 0, u, f, J)
    _jet_exponentials(jets, flow, h, size)
    move[:], rates[:] = 0.0, 0.0
    _jet_add_product(h, phi[1], f, move, size)
    _jet_add_product(1.0, phi[0], f, rates, size)
    _combine(1.0, x, 1.0, move, U)
    _jet_evaluate(jets.dynamics, U, 0, u, D, change)
    _combine(1.0, D, -1.0, f, D)
    _jet_add_product(-1.0, J, move, D, size)
    _combine(h, change, -h, J, change)
    _combine(-2.0, D, 0.0, D, b)
    _jet_add_product(1.0, change, rates, b, size)
    _combine(1.0, D, -1.0, b, D)
    _jet_add_product(2 * h, phi[3], D, move, size)
    _jet_add_product(6 * h, phi[4], b, move, size)
    _combine(1.0, x, 1.0, move, x)
    _jet_multiply(1.0, change, phi[1], 0.0, phi[1], product, size)
    _jet_multiply(1.0, phi[2], product, 1.0, phi[0], change, size)
    _combine(2 / 3, change, -2 / 3, phi[0], phi[4])
    _combine(1.0, phi[4], 1.0, M[IDENTITY], phi[4])
    _jet_carry(phi[4], M[_SUBSTEP_NOISE], 0.0, phi[4], M[_SPARE:], size)


def _jet_advance(jets: JetFlow, flow: Flow, u: Array, gap: float, size: Size) -> bool:
    """Move the STATE, and set the JACOBIAN and the NOISE. False if it cannot follow the plant."""
    x, M = jets.vectors[STATE], jets.matrices
    Phi, Q = M[JACOBIAN], M[NOISE]
    if flow.period == 0:
        _jet_evaluate(jets.dynamics, x, 0, u, jets.vectors[_END], Phi)
        _combine(1.0, jets.vectors[_END], 0.0, x, x)
        _combine(1.0, jets.W, 0.0, jets.W, Q)
        return True
    for a in range(x.shape[1]):
        flow.vectors[X, a] = x[0, a]
    if not _advance(flow, u, gap, size):
        return False
    left = TICKS
    for span in flow.spans[:-1]:
        _jet_substep(jets, flow, u, gap * (span / TICKS), size)
        new_Phi, new_Q = M[_CHANGE], M[_SUBSTEP_NOISE]
        if left < TICKS:
            _jet_carry(new_Phi, Q, 1.0, new_Q, M[_SPARE:], size)
            _jet_multiply(1.0, new_Phi, Phi, 0.0, Phi, M[_SPARE], size)
            new_Phi, new_Q = M[_SPARE], Q
        _combine(1.0, new_Phi, 0.0, new_Phi, Phi)
        _combine(1.0, new_Q, 0.0, new_Q, Q)
        left -= span
        if left == 0:
            return True
    return False
