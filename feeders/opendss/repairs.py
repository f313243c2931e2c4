"""Small changes to an OpenDSS feeder whose base flow would otherwise be lost in rounding, or have no solution."""

import numpy as np

from tdflex.feeders.opendss.base_voltages import bus_bases_kv, node_base_volts
from tdflex.feeders.opendss.elements import KM_PER_UNIT
from tdflex.feeders.opendss.flow_solver import FlowSolver
from tdflex.feeders.opendss.loads import read_loads
from tdflex.feeders.opendss.names import NamesByClass, bus_of_terminal, display_names, own_name, quoted
from tdflex.feeders.opendss.session import Session

# A line's admittance is measured here as kV^2 / ohms, at its base voltage.
STIFFEST_MVA = 1e10  # at this admittance, rounding in the line's flow is a watt
SWITCH_MVA = 1e8  # what a stiffer line is given: it then drops 1e-8 p.u. for each MVA that it carries
SHORTEST_KM = 1e-9  # in place of a length of zero, which no impedance per km would mend


def replace_stiff_lines(session: Session, names: NamesByClass, notes: list[str]) -> None:
    """Give each line that has next to no impedance that of a closed switch."""
    lines = session.circuit.Lines
    bases_kv = bus_bases_kv(session)
    replaced = []
    for name in names["line"]:
        lines.Name = own_name(name)
        base_kv = bases_kv.get(bus_of_terminal(lines.Bus1).lower(), 0)
        ohms = np.hypot(lines.Rmatrix[0], lines.Xmatrix[0]) * lines.Length
        if ohms < base_kv**2 / STIFFEST_MVA:
            length_km = lines.Length * KM_PER_UNIT[lines.Units] or SHORTEST_KM
            ohms_per_km = float(base_kv**2 / SWITCH_MVA / length_km)
            impedance = " ".join(f"{key}={ohms_per_km!r}" for key in ("r1", "x1", "r0", "x0"))
            session.run(
                f"Edit {quoted(name)} {impedance} c1=0 c0=0 length={length_km!r} units=km normamps={lines.NormAmps!r}"
            )
            replaced.append(name)
    if replaced:
        notes.append(
            f"{display_names(replaced)}: so little impedance that rounding would spoil the flow, so taken as a closed "
            "switch"
        )


def widen_load_bands(session: Session, names: NamesByClass, notes: list[str]) -> bool:
    """After a flow that did not converge, widen the voltage band of each load that oscillates across an end of it.

    Returns whether there were such loads, and the flow converges with their new bands.
    """
    base_volts = node_base_volts(session)
    loads = read_loads(session, names["load"], notes=[])
    solver = FlowSolver(session, loads, base_volts, in_matrix_kva={load.name: load.kva for load in loads})
    converged = solver.solve()
    if not converged or not solver.widened:
        return False
    # The solver has set the bands through the API. Repeating that as commands puts them in the session's record.
    for name in solver.widened:
        v_min = session.number(name, "vminpu")
        v_max = session.number(name, "vmaxpu")
        session.run(f"Edit {quoted(name)} vminpu={v_min!r} vmaxpu={v_max!r}")
    notes.append(
        f"{display_names(list(solver.widened))}: the base flow has no solution on either side of the jump at vminpu or "
        "vmaxpu, so that end of the band is moved a little outwards"
    )
    return True
