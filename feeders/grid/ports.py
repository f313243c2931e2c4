"""All that draws power from a circuit or injects into it, for many samples at once. Samples are columns."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.circuit import FIXED, Circuit, Pair, Port
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Laws

Injection = tuple[Sequence[Pair], complex]  # its legs, and the MVA that a unit of it gives


class Ports:
    """Those between the same conductors and of the same law are one. Those with a law come first, as `varying`.

    `scales` are the circuit's scale stacked on the injections. An injection is a negative load whose scale is its
    size, so the one matrix `power` serves all.
    """

    def __init__(self, circuit: Circuit, injections: Sequence[Injection]) -> None:
        given = list(circuit.ports)
        for number, (pairs, unit_mva) in enumerate(injections, circuit.scale_size):
            given += [Port(pair, -unit_mva / len(pairs), number) for pair in pairs]
        given.sort(key=_is_constant)
        ports = list({_kind(port): port for port in given}.values())
        place = {_kind(port): k for k, port in enumerate(ports)}
        row, owner = np.array([(place[_kind(port)], port.owner) for port in given], dtype=int).reshape(-1, 2).T
        s_mva, y = np.array([(port.s_mva, port.y_in_matrix) for port in given], dtype=complex).reshape(-1, 2).T
        scaled, shape = owner != FIXED, (len(ports), circuit.scale_size + len(injections))
        self.power = sparse.csr_array((s_mva[scaled], (row[scaled], owner[scaled])), shape=shape)
        self._fixed_mva, self.y_in_matrix = np.zeros((2, len(ports), 1), dtype=complex)
        np.add.at(self._fixed_mva[:, 0], row, s_mva * ~scaled)
        np.add.at(self.y_in_matrix[:, 0], row, y)
        self.at_source = np.array([port.pair[0] in circuit.sources.feeds for port in ports], dtype=float)
        self.across = circuit.across([port.pair for port in ports])
        self.through = circuit.through([port.pair for port in ports])

        varying = [port for port in ports if not _is_constant(port)]
        self.varying = len(varying)
        self._rated_pu = np.array([port.rated_pu for port in varying])[:, None]
        self.p_laws = Laws([port.p_law for port in varying])
        same = all(port.p_law == port.q_law for port in varying)
        self._q_laws = self.p_laws if same else Laws([port.q_law for port in varying])
        self.jumps = self.p_laws.jumps() or self._q_laws.jumps()

    def __len__(self) -> int:
        return len(self.at_source)

    def stated(self, scales: np.ndarray) -> np.ndarray:
        """The power that each draws at its rated voltage."""
        return self.scaled(scales) + self._fixed_mva

    def scaled(self, scales: np.ndarray) -> np.ndarray:
        """The part of it that the scales give."""
        if not np.iscomplexobj(scales):
            return self.power @ scales
        return (self.power @ scales.real).real + 1j * (self.power @ scales.imag).imag

    def of_rated(self, u: np.ndarray) -> np.ndarray:
        """The voltage of each that has a law, as a share of its rated one."""
        return np.abs(u[: self.varying]) / self._rated_pu

    def drawn(self, stated: np.ndarray, u: np.ndarray, band_at: np.ndarray | None = None) -> np.ndarray:
        """The power that each draws at voltage `u`. Where `band_at` is a number, it chooses the law's band."""
        if not self.varying:
            return stated
        r, drawn = self.of_rated(u), stated.copy()
        band_at = None if band_at is None else np.where(np.isnan(band_at), r, band_at)
        share = self.p_laws.share(r, band_at)
        drawn.real[: self.varying] *= share
        drawn.imag[: self.varying] *= share if self._q_laws is self.p_laws else self._q_laws.share(r, band_at)
        return drawn

    def slope(self, stated: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The derivative of `drawn` by the size of `u`."""
        slope = np.zeros_like(u)
        if self.varying:
            r, own = self.of_rated(u), stated[: self.varying] / self._rated_pu
            slope[: self.varying] = own.real * self.p_laws.slope(r) + 1j * (own.imag * self._q_laws.slope(r))
        return slope


def _is_constant(port: Port) -> bool:
    return port.p_law == port.q_law == CONSTANT_POWER


def _kind(port: Port) -> tuple:
    return port.pair, port.p_law, port.q_law, 1.0 if _is_constant(port) else port.rated_pu
