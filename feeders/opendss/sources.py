"""The voltage and current sources of an OpenDSS circuit, as Norton equivalents."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.circuit import GROUND, Sources, incidence
from tdflex.feeders.opendss.base_case import BaseCase
from tdflex.feeders.opendss.names import display_names


@dataclass(frozen=True, eq=False)
class NortonSources:
    """The parts of a `Circuit` that come from its sources. Currents are in MW per unit of voltage."""

    source_current: np.ndarray  # the current that all sources inject into each conductor
    fixed_source_current: (
        np.ndarray
    )  # the part of that from current sources, which does not follow the substation's voltage
    substation: Sources  # gives the power that the voltage sources deliver


def read_sources(case: BaseCase, notes: list[str]) -> NortonSources:
    """Convert the sources to per unit.

    Let K map the per-unit state x to the kV at a source's conductors, and let the source have the admittance Y in
    siemens and the Norton current j in kA. It adds K' j to the source_current, and delivers (K x) . conj(j - Y K x)
    MVA.
    """
    source_current = np.zeros(case.n_conductors, dtype=complex)
    fixed_source_current = np.zeros(case.n_conductors, dtype=complex)
    voltage_blocks = []
    current_blocks = []
    offsets_ka = []
    for element in case.elements:
        if element.injected_amps is None:
            continue
        to_ground = [(case.topology.conductor_of[node], GROUND) for node in element.all_nodes]
        to_kv = incidence(to_ground, case.n_conductors) @ sparse.diags_array(case.base_volts / 1e3)
        its_drive = to_kv.T @ element.injected_amps / 1e3
        source_current += its_drive
        if element.kind == "vsource":
            voltage_blocks.append(to_kv)
            current_blocks.append(-sparse.csr_array(element.siemens) @ to_kv)
            offsets_ka.append(element.injected_amps / 1e3)
        else:
            fixed_source_current += its_drive

    vsources = [element.name for element in case.elements if element.kind == "vsource"]
    if len(vsources) > 1:
        notes.append(f"{display_names(vsources)}: substation power is the sum over these sources")
    isources = [element.name for element in case.elements if element.kind == "isource"]
    if isources:
        notes.append(f"{display_names(isources)}: a fixed current, which does not count as substation power")

    substation = Sources(
        voltage=sparse.csr_array(sparse.vstack(voltage_blocks)),
        current=sparse.csr_array(sparse.vstack(current_blocks)),
        offset=np.concatenate(offsets_ka),
    )
    return NortonSources(source_current, fixed_source_current, substation)
