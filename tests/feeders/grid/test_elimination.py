"""Rounds of elimination, checked against a dense solve."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from tdflex.feeders.grid.elimination import Transfer


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@given(seed=st.integers(0, 2**31), size=st.integers(2, 400), loops=st.integers(0, 60), ports=st.integers(1, 200))
def test_a_transfer_is_the_dense_solve(seed, size, loops, ports):
    """A tree with loops, phase shifts that make it unsymmetric, and some diagonals that cannot be pivots."""
    rng = np.random.default_rng(seed)
    ends = [(k, rng.integers(max(0, k - 4), k)) for k in range(1, size)] + rng.integers(size, size=(loops, 2)).tolist()
    matrix = np.diag(rng.uniform(0.01, 0.1, size)).astype(complex)
    for i, j in ends:
        y = 10 ** rng.uniform(0, 2) * (1 - 2j)
        shift = np.exp(1j * rng.normal(scale=0.1))
        np.add.at(matrix, ([i, j, i, j], [i, j, j, i]), [y, y, -y * shift, -y / shift])
    resonant = rng.choice(size, size // 40)
    matrix[resonant, resonant] = 0
    inputs, outputs = (np.eye(size)[rng.choice(size, ports)] * rng.normal(size=(ports, 1)) for _ in range(2))
    b = complex_normal(rng, ports, 3)
    found = Transfer(sparse.csr_array(matrix), sparse.csr_array(inputs.T), sparse.csr_array(outputs)) @ b
    states = np.linalg.solve(matrix, inputs.T @ b)
    assert np.abs(found - outputs @ states).max() < 1e-9 * np.abs(states).max()
