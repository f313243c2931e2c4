"""A linear model's matrix: dense for a small feeder, and products on one factorisation for a large one."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from tdflex.feeders.grid.jacobian import Tangent

DENSE_ENTRIES = 300_000  # sensitivities with more entries than this stay an operator
CHUNK_ENTRIES = 400_000  # of each block of right-hand sides


def sensitivities(
    outputs: sparse.csr_array, tangent: Tangent, feedback: tuple[sparse.csr_array, np.ndarray] | None = None
) -> tuple[np.ndarray | LinearOperator, np.ndarray, np.ndarray]:
    """How `outputs` change with the injections and with the directions, and how the taps (R, both) do.

    `feedback` is how the taps follow the state (R, 2 n), and how the outputs follow the taps (outputs, R).
    """
    lu, inputs, (count, size) = tangent.lu, tangent.per_mw, outputs.shape
    adjoint = lu.solve(feedback[0].T.toarray(), trans="T").T if feedback else np.zeros((0, size))
    per_tap = feedback[1] if feedback else np.zeros((count, 0))
    taps, taps_per_direction = adjoint @ inputs, adjoint @ tangent.per_direction
    per_direction = outputs @ lu.solve(tangent.per_direction) + per_tap @ taps_per_direction
    shape, both = (count, inputs.shape[1]), np.hstack([taps, taps_per_direction])
    if shape[0] * shape[1] <= DENSE_ENTRIES:
        return outputs @ lu.solve(inputs.toarray()) + per_tap @ taps, per_direction, both
    chunk = max(8, CHUNK_ENTRIES // size)

    def product(left: sparse.sparray, right: sparse.sparray, trans: str, x: np.ndarray) -> np.ndarray:
        result, live = np.zeros((left.shape[0], x.shape[1])), np.flatnonzero(x.any(axis=0))  # later errors' are zero
        for columns in np.split(live, range(chunk, len(live), chunk)):
            result[:, columns] = left @ lu.solve(right @ x[:, columns], trans=trans)
        return result

    def forward(x: np.ndarray) -> np.ndarray:
        x = x.reshape(len(x), 1) if x.ndim == 1 else x
        result = product(outputs, inputs, "N", x)
        return result + per_tap @ (taps @ x) if feedback else result

    def backward(y: np.ndarray) -> np.ndarray:
        y = y.reshape(len(y), 1) if y.ndim == 1 else y
        result = product(inputs.T, outputs.T, "T", y)
        return result + taps.T @ (per_tap.T @ y) if feedback else result

    operator = LinearOperator(shape, matvec=forward, rmatvec=backward, matmat=forward, rmatmat=backward, dtype=float)
    return operator, per_direction, both
