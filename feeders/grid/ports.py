"""The loads, generators and devices of a circuit, evaluated for many samples at once. Samples are columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.circuit import FIXED, Circuit, Pair, Port
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Laws


@dataclass(frozen=True)
class Injection:
    """A device that injects `unit_mva` for each unit of its size, in equal shares through its `legs`."""

    legs: Sequence[Pair]
    unit_mva: complex


class Ports:
    """All the ports of a circuit and of its injections. At voltage u, a port draws

        s = Re(s_stated) f_p(r) + j Im(s_stated) f_q(r),    r = |u| / rated_pu,    s_stated = power @ scales + s_fixed,

    in MVA, where f_p and f_q are its laws. `scales` are the circuit's scale, followed by the size of each injection.
    An injection is a negative constant-power load whose scale is its size, so that one matrix serves all.

    Ports between the same conductors and with the same laws are merged. The `n_varying` ports whose power depends on
    their voltage come first.

    Attributes
    ----------
    power : (ports, entries) matrix
        The MVA drawn for each unit of each entry of `scales`.
    across : (ports, n) matrix
        From the state to the ports' voltages.
    through : (n, ports) matrix
        From the ports' currents to the right-hand side of the nodal equations.
    y_in_matrix : (ports, 1) array
        The admittance that stands for each port in the circuit's matrix.
    at_source : (ports,) array
        1 for a port that a source feeds directly, and otherwise 0.
    jumps : bool
        Whether some law is discontinuous.
    """

    def __init__(self, circuit: Circuit, injections: Sequence[Injection]) -> None:
        given = list(circuit.ports)
        for entry, injection in enumerate(injections, circuit.scale_size):
            leg_mva = -injection.unit_mva / len(injection.legs)
            given += [Port(pair, leg_mva, entry) for pair in injection.legs]
        given.sort(key=_is_constant_power)
        merged = {_merge_key(port): port for port in given}
        row_of = {key: row for row, key in enumerate(merged)}
        ports = list(merged.values())

        rows = np.array([row_of[_merge_key(port)] for port in given], dtype=int)
        owners = np.array([port.owner for port in given], dtype=int)
        s_mva = np.array([port.s_mva for port in given], dtype=complex)
        scaled = owners != FIXED
        shape = (len(ports), circuit.scale_size + len(injections))
        self.power = sparse.csr_array((s_mva[scaled], (rows[scaled], owners[scaled])), shape=shape)
        self._fixed_mva = _sum_into_rows(s_mva * ~scaled, rows, len(ports))
        stand_ins = np.array([port.y_in_matrix for port in given], dtype=complex)
        self.y_in_matrix = _sum_into_rows(stand_ins, rows, len(ports))

        pairs = [port.pair for port in ports]
        self.at_source = np.array([pair[0] in circuit.sources.feeds for pair in pairs], dtype=float)
        self.across = circuit.across(pairs)
        self.through = circuit.through(pairs)

        varying = [port for port in ports if not _is_constant_power(port)]
        self.n_varying = len(varying)
        self._rated_pu = np.array([port.rated_pu for port in varying])[:, None]
        self.p_laws = Laws([port.p_law for port in varying])
        self._q_laws = self.p_laws
        if any(port.p_law != port.q_law for port in varying):
            self._q_laws = Laws([port.q_law for port in varying])
        self.jumps = self.p_laws.jumps() or self._q_laws.jumps()

    def __len__(self) -> int:
        return len(self.at_source)

    def stated_mva(self, scales: np.ndarray) -> np.ndarray:
        """The power (ports, S) that each port draws at its rated voltage."""
        return self.scaled_mva(scales) + self._fixed_mva

    def scaled_mva(self, scales: np.ndarray) -> np.ndarray:
        """The part of `stated_mva` that is proportional to `scales`. A complex scale multiplies P and Q separately."""
        if not np.iscomplexobj(scales):
            return self.power @ scales
        return (self.power @ scales.real).real + 1j * (self.power @ scales.imag).imag

    def per_rated(self, u: np.ndarray) -> np.ndarray:
        """r (n_varying, S) for the voltages `u` (ports, S)."""
        return np.abs(u[: self.n_varying]) / self._rated_pu

    def drawn_mva(self, stated_mva: np.ndarray, u: np.ndarray, band_at: np.ndarray | None = None) -> np.ndarray:
        """The power (ports, S) that each port draws at voltage `u`.

        Where `band_at` (n_varying, S) is not NaN, it takes the place of r in choosing the voltage band of the law.
        That holds a load on one side of a jump.
        """
        if not self.n_varying:
            return stated_mva
        r = self.per_rated(u)
        if band_at is not None:
            band_at = np.where(np.isnan(band_at), r, band_at)
        drawn = stated_mva.copy()
        share = self.p_laws.share(r, band_at)
        drawn.real[: self.n_varying] *= share
        if self._q_laws is not self.p_laws:
            share = self._q_laws.share(r, band_at)
        drawn.imag[: self.n_varying] *= share
        return drawn

    def slope(self, stated_mva: np.ndarray, u: np.ndarray) -> np.ndarray:
        """ds / d|u| (ports, S), in MVA per p.u."""
        slope = np.zeros_like(u)
        if self.n_varying:
            r = self.per_rated(u)
            mva_per_pu = stated_mva[: self.n_varying] / self._rated_pu
            p_slope = mva_per_pu.real * self.p_laws.slope(r)
            q_slope = mva_per_pu.imag * self._q_laws.slope(r)
            slope[: self.n_varying] = p_slope + 1j * q_slope
        return slope


def _is_constant_power(port: Port) -> bool:
    return port.p_law == port.q_law == CONSTANT_POWER


def _merge_key(port: Port) -> tuple:
    """Ports with equal keys differ only in size. The rated voltage does not matter at constant power."""
    rated_pu = 1.0 if _is_constant_power(port) else port.rated_pu
    return port.pair, port.p_law, port.q_law, rated_pu


def _sum_into_rows(values: np.ndarray, rows: np.ndarray, n_rows: int) -> np.ndarray:
    totals = np.zeros((n_rows, 1), dtype=complex)
    np.add.at(totals[:, 0], rows, values)
    return totals
