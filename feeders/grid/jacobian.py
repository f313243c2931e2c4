"""The derivatives of a circuit's AC power flow at one solution, by implicit differentiation.

In the symbols of ac_flow.py, the solution x satisfies

    F(x) = (Y + dY) x - source_current - T i(A x) = 0.

A port's current i = -conj(s(|u|) / u) + y u is not analytic in u. With s' = ds / d|u|, it changes by

    di = alpha du + beta conj(du) - conj(ds / u),
    alpha = y - conj(s') / (2 |u|),    beta = conj(s / u^2) - conj(s') u / (2 |u| conj(u)),

where ds is the change of its power at a fixed voltage. So

    M dx + N conj(dx) = b,    M = Y + dY - T diag(alpha) A,    N = -T diag(beta) conj(A),
    b = d(source_current) - T conj(ds / u).

In *real form*, where a complex vector z is [Re z; Im z], that is J dx = b with the (2n, 2n) Jacobian

    J = [Re(M + N)  -Im(M - N)]
        [Im(M + N)   Re(M - N)].
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from tdflex.feeders.grid.ac_flow import AcFlow
from tdflex.feeders.grid.elimination import factorised

LEAST_PIVOT = 0.1  # the diagonal of J holds conductances, which a transformer all but lacks


@dataclass(frozen=True)
class FlowDerivatives:
    """First-order changes of the state, in real form, and of the substation's real power, with the controls fixed.

        dx = lu.solve(per_mw @ d_injection + per_direction @ d_direction)
        dp0 = p0_per_mw @ d_injection + p0_per_direction @ d_direction

    Injections and p0 are in MW. Each of the K directions is a change of the circuit's scale.
    """

    lu: SuperLU  # of J
    per_mw: sparse.csr_array  # (2n, injections)
    per_direction: np.ndarray  # (2n, K)
    p0_per_mw: np.ndarray  # (injections,)
    p0_per_direction: np.ndarray  # (K,)


class Jacobian:
    """Differentiates the solutions of one power flow.

    The sparsity patterns are worked out once, because a small feeder's time would otherwise all go to sparse algebra.
    """

    def __init__(self, flow: AcFlow) -> None:
        self._circuit = circuit = flow.circuit
        self._ports = ports = flow.ports
        self._bank = flow.bank
        self._network = flow.network
        self._admittance = circuit.admittance.tocoo()
        self._source_voltage = circuit.sources.voltage.toarray()
        self._source_current = circuit.sources.current.toarray()

        mva_per_injection = ports.power[:, circuit.scale_size :]
        self._n_injections = mva_per_injection.shape[1]
        self._p0_per_mw_at_source = (ports.at_source @ mva_per_injection).real
        self._port_terms = _ProductTerms(ports.through, ports.across)
        self._injection_terms = _ProductTerms(ports.through, mva_per_injection)

    def at(
        self, scales: np.ndarray, state: np.ndarray, positions: np.ndarray, directions: np.ndarray
    ) -> FlowDerivatives:
        """The derivatives at `state` (n,), the solution for `scales` and `positions`, along `directions` (entries, K).

        If the substation's power changes by Re(g dx) with the state, one adjoint solve gives all its derivatives:
        J' adjoint = [Re g; -Im g], and dp0 = adjoint' b, plus what does not pass through the state.
        """
        circuit = self._circuit
        ports = self._ports
        u = ports.across @ state[:, None]
        added = self._added_admittance(positions)
        held = self._network.changed_is_held[:, None]
        lu = self._factorise(ports.stated_mva(scales[:, None]), u, added * ~held)

        per_mw = self._injection_right_sides(u)
        no_injections = np.zeros((self._n_injections, directions.shape[1]))
        mva_per_direction = ports.drawn_mva(ports.scaled_mva(np.vstack([directions, no_injections])), u)
        source_per_direction = directions[circuit.source_entry].real
        right_sides = ports.through @ (-mva_per_direction / u).conj()
        right_sides += np.outer(circuit.source_current - circuit.fixed_source_current, source_per_direction)
        per_direction = _real_form(right_sides)

        gradient = self._substation_gradient(state, scales[circuit.source_entry].real, added * held)
        adjoint = lu.solve(_real_form(gradient.conj()), trans="T")
        p0_per_mw = np.bincount(per_mw.col, adjoint[per_mw.row] * per_mw.data, self._n_injections)
        p0_per_source = ((self._source_voltage @ state) @ circuit.sources.offset.conj()).real
        p0_per_direction = (
            adjoint @ per_direction + ports.at_source @ mva_per_direction.real + p0_per_source * source_per_direction
        )
        return FlowDerivatives(
            lu, per_mw.tocsr(), per_direction, p0_per_mw + self._p0_per_mw_at_source, p0_per_direction
        )

    def state_change(self, lu: SuperLU, state: np.ndarray, positions: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The complex change (n, k) of the state for each of k small `moves` (controls, k) of the controls.

        The right-hand side is b = -d(dY) x, where d(dY) is a central difference.
        """
        raised = self._bank.added_admittance(positions[:, None] + moves)
        lowered = self._bank.added_admittance(positions[:, None] - moves)
        currents = ((lowered - raised) / 2 @ state[self._bank.changed]).T
        change = lu.solve(_real_form(self._network.into_changed @ currents))
        return change[: len(state)] + 1j * change[len(state) :]

    def _added_admittance(self, positions: np.ndarray) -> np.ndarray:
        """dY (m, m), among the states that the controls change."""
        if (positions != self._bank.start).any():
            return self._bank.added_admittance(positions[:, None])[0]
        m = len(self._bank.changed)
        return np.zeros((m, m))

    def _factorise(self, stated_mva: np.ndarray, u: np.ndarray, added: np.ndarray) -> SuperLU:
        """The factors of J, at the ports' voltages `u` (ports, 1) and with dY = `added`."""
        ports = self._ports
        voltage_dependence = -ports.slope(stated_mva, u).conj() / (2 * np.abs(u))
        alpha = voltage_dependence + ports.y_in_matrix
        beta = (ports.drawn_mva(stated_mva, u) / u**2).conj() + voltage_dependence * u / u.conj()
        terms = self._port_terms
        alpha_terms = terms.left * alpha[terms.inner, 0] * terms.right
        beta_terms = terms.left * beta[terms.inner, 0] * terms.right.conj()

        # The entries of Y, of dY and of the ports are listed in turn. Those in the same place add up.
        Y = self._admittance
        i, j = np.nonzero(added)
        rows = np.concatenate([Y.row, self._bank.changed[i], terms.rows])
        columns = np.concatenate([Y.col, self._bank.changed[j], terms.columns])
        M_plus_N = np.concatenate([Y.data, added[i, j], -alpha_terms - beta_terms])
        M_minus_N = np.concatenate([Y.data, added[i, j], -alpha_terms + beta_terms])

        n = Y.shape[0]
        values = np.concatenate([M_plus_N.real, -M_minus_N.imag, M_plus_N.imag, M_minus_N.real])
        rows = np.concatenate([rows, rows, rows + n, rows + n])
        columns = np.concatenate([columns, columns + n, columns, columns + n])
        return factorised(sparse.csc_array((values, (rows, columns)), shape=(2 * n, 2 * n)), LEAST_PIVOT)

    def _injection_right_sides(self, u: np.ndarray) -> sparse.coo_array:
        """b = -T conj(ds / u) for one MW of each injection, in real form (2n, injections)."""
        terms = self._injection_terms
        n = self._admittance.shape[0]
        values = terms.left * (-terms.right / u[terms.inner, 0]).conj()
        rows = np.append(terms.rows, terms.rows + n)
        columns = np.tile(terms.columns, 2)
        return sparse.coo_array((_real_form(values), (rows, columns)), shape=(2 * n, self._n_injections))

    def _substation_gradient(self, state: np.ndarray, source_scale: float, added_at_sources: np.ndarray) -> np.ndarray:
        """g (n,) such that p0 changes by Re(g dx).

        With the sources' voltages v = V x and currents i = I x + offset, p0 = Re(v . conj(i)), and so
        g = conj(i) V + conj(v) I. `added_at_sources` are the rows of dY that belong to the sources' own states.
        """
        changed = self._bank.changed
        voltage_rows = self._source_voltage
        current_rows = self._source_current.astype(complex)
        current_rows[:, changed] += voltage_rows[:, changed] @ added_at_sources
        voltages = voltage_rows @ state
        currents = current_rows @ state + self._circuit.sources.offset * source_scale
        return currents.conj() @ voltage_rows + voltages.conj() @ current_rows


class _ProductTerms:
    """The terms of the sparse product L @ diag(d) @ R, for any d.

    Term t adds left[t] * d[inner[t]] * right[t] to the entry (rows[t], columns[t]). There is one for each pair of an
    entry in a column of L and an entry in the same row of R.
    """

    def __init__(self, L: sparse.sparray, R: sparse.sparray) -> None:
        L = sparse.csc_array(L)
        R = sparse.csr_array(R)
        row_lengths = np.diff(R.indptr)
        term_counts = np.diff(L.indptr) * row_lengths
        self.inner = np.repeat(np.arange(len(term_counts)), term_counts)

        first_terms = np.cumsum(term_counts) - term_counts
        pair_number = np.arange(len(self.inner)) - first_terms[self.inner]
        within_column, within_row = np.divmod(pair_number, row_lengths[self.inner])
        left_entries = L.indptr[self.inner] + within_column
        right_entries = R.indptr[self.inner] + within_row
        self.rows = L.indices[left_entries]
        self.left = L.data[left_entries]
        self.columns = R.indices[right_entries]
        self.right = R.data[right_entries]


def _real_form(z: np.ndarray) -> np.ndarray:
    return np.concatenate([z.real, z.imag])
