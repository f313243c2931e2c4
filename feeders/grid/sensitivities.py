"""The matrices of a linear model: dense for a small feeder, and products with one factorisation for a large one."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU

from tdflex.feeders.grid.jacobian import FlowDerivatives

DENSE_ENTRIES = 300_000  # sensitivities with more entries than this stay an operator
CHUNK_ENTRIES = 400_000  # of each block of right-hand sides
LEAST_CHUNK = 8  # right-hand sides


@dataclass(frozen=True)
class TapFeedback:
    """How R ideal regulators respond to a change of the state with their taps fixed, and what that does."""

    taps_per_state: sparse.csr_array  # (R, 2n)
    outputs_per_tap: np.ndarray  # (outputs, R)


@dataclass(frozen=True)
class Sensitivities:
    per_mw: np.ndarray | LinearOperator  # (outputs, injections)
    per_direction: np.ndarray  # (outputs, K)
    taps_per_input: np.ndarray  # (R, injections + K)


def sensitivities(
    output_rows: sparse.csr_array, derivatives: FlowDerivatives, feedback: TapFeedback | None = None
) -> Sensitivities:
    """How outputs and taps change with the injections and along the directions.

    With H = `output_rows` (outputs, 2n), the Jacobian J, and the right-hand sides B of either kind of input,

        d(taps) = taps_per_state J^-1 B,    d(outputs) = H J^-1 B + outputs_per_tap d(taps).

    The taps are few, so their part takes one adjoint solve for each.
    """
    lu = derivatives.lu
    n_outputs, real_size = output_rows.shape
    if feedback:
        adjoints = lu.solve(feedback.taps_per_state.T.toarray(), trans="T").T
        outputs_per_tap = feedback.outputs_per_tap
    else:
        adjoints = np.zeros((0, real_size))
        outputs_per_tap = np.zeros((n_outputs, 0))
    taps_per_mw = adjoints @ derivatives.per_mw
    taps_per_direction = adjoints @ derivatives.per_direction

    per_direction = output_rows @ lu.solve(derivatives.per_direction) + outputs_per_tap @ taps_per_direction
    if n_outputs * derivatives.per_mw.shape[1] <= DENSE_ENTRIES:
        per_mw = output_rows @ lu.solve(derivatives.per_mw.toarray()) + outputs_per_tap @ taps_per_mw
    else:
        per_mw = _as_operator(output_rows, lu, derivatives.per_mw, outputs_per_tap, taps_per_mw)
    return Sensitivities(per_mw, per_direction, np.hstack([taps_per_mw, taps_per_direction]))


def _as_operator(
    H: sparse.csr_array, lu: SuperLU, B: sparse.csr_array, outputs_per_tap: np.ndarray, taps_per_mw: np.ndarray
) -> LinearOperator:
    """H J^-1 B + outputs_per_tap taps_per_mw, which is never formed."""
    has_taps = len(taps_per_mw) > 0

    def forward(x: np.ndarray) -> np.ndarray:
        x = _as_columns(x)
        result = _solve_between(H, lu, B, x, trans="N")
        return result + outputs_per_tap @ (taps_per_mw @ x) if has_taps else result

    def backward(y: np.ndarray) -> np.ndarray:
        y = _as_columns(y)
        result = _solve_between(B.T, lu, H.T, y, trans="T")
        return result + taps_per_mw.T @ (outputs_per_tap.T @ y) if has_taps else result

    shape = (H.shape[0], B.shape[1])
    return LinearOperator(shape, matvec=forward, rmatvec=backward, matmat=forward, rmatmat=backward, dtype=float)


def _solve_between(left: sparse.sparray, lu: SuperLU, right: sparse.sparray, x: np.ndarray, trans: str) -> np.ndarray:
    """left @ lu.solve(right @ x), in blocks of columns.

    Zero columns are skipped. A causal policy has many, because it does not respond to the errors of later periods.
    """
    result = np.zeros((left.shape[0], x.shape[1]))
    nonzero = np.flatnonzero(x.any(axis=0))
    chunk = max(LEAST_CHUNK, CHUNK_ENTRIES // lu.shape[0])
    for columns in np.split(nonzero, range(chunk, len(nonzero), chunk)):
        result[:, columns] = left @ lu.solve(right @ x[:, columns], trans=trans)
    return result


def _as_columns(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), 1) if x.ndim == 1 else x
