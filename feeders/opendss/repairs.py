"""The least changes that give an OpenDSS feeder a steady base flow where rounding or a jump would deny it one."""

import numpy as np

from tdflex.feeders.opendss.base_flow import bases_kv, named
from tdflex.feeders.opendss.elements import KM_PER_UNIT, read_loads
from tdflex.feeders.opendss.session import Session, quoted
from tdflex.feeders.opendss.settling import Settler

STIFFEST_MVA = 1e10  # of a line's admittance at its base voltage: rounding in it is then a watt
SWITCH_MVA = 1e8  # what a stiffer one is given, which drops 1e-8 p.u. for each MVA that it carries


def soften_lines(session: Session, names: dict[str, list[str]], notes: list[str]) -> None:
    lines, bases, short = session.circuit.Lines, bases_kv(session), []
    for name in names["line"]:
        lines.Name = name.partition(".")[2]
        kv, ohms = bases.get(lines.Bus1.partition(".")[0].lower(), 0), np.hypot(lines.Rmatrix[0], lines.Xmatrix[0])
        if ohms * lines.Length < kv**2 / STIFFEST_MVA:
            km = lines.Length * KM_PER_UNIT[lines.Units] or 1e-9
            each, amps = float(kv**2 / SWITCH_MVA / km), lines.NormAmps
            impedance = " ".join(f"{key}={each!r}" for key in ("r1", "x1", "r0", "x0"))
            session.run(f"Edit {quoted(name)} {impedance} c1=0 c0=0 length={km!r} units=km normamps={amps!r}")
            short.append(name)
    if short:
        notes.append(
            f"{named(short)}: so little impedance that rounding would spoil the flow, so taken as a closed switch"
        )


def widen_bands(session: Session, names: dict[str, list[str]], notes: list[str]) -> bool:
    """After a flow that did not converge. Says whether some load was crossing the jump in its law to and fro."""
    bases = bases_kv(session)
    base_volts = [1e3 * bases[node.rpartition(".")[0].lower()] or np.inf for node in session.circuit.YNodeOrder]
    loads = read_loads(session, names["load"], [])
    settler = Settler(session, loads, np.array(base_volts), {load.name: load.kva for load in loads})
    if not (settler.settle() and settler.widened):
        return False
    for name in settler.widened:
        low, high = session.numbers(name, "vminpu", "vmaxpu")
        session.run(f"Edit {quoted(name)} vminpu={low!r} vmaxpu={high!r}")
    notes.append(
        f"{named(list(settler.widened))}: the base flow has no solution on either side of the jump at vminpu or "
        "vmaxpu, so that end of the band is moved a little outwards"
    )
    return True
