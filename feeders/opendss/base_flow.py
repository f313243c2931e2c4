"""Solving an OpenDSS feeder's base flow, and holding its controls and generators where that flow leaves them."""

from collections.abc import Callable

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import GROUND
from tdflex.feeders.opendss.base_voltages import node_base_volts
from tdflex.feeders.opendss.constant_power import DEAD_VOLTS, hold_commands
from tdflex.feeders.opendss.names import CONTROLS, FROZEN_CONTROLS, GENERATORS, PROTECTION, NamesByClass, display_names
from tdflex.feeders.opendss.repairs import widen_load_bands
from tdflex.feeders.opendss.script import RAISE_ITERATION_LIMITS
from tdflex.feeders.opendss.session import Session

TOLERANCES_PU = (1e-8, 1e-7)  # rounding in a stiff or ungrounded feeder can keep OpenDSS from reaching the first
MAX_REPAIRS = 10  # after each, controls may move and bring other loads to their discontinuities
MAX_SHIFT_PU = 1e-5  # by which holding the controls and generators may move a voltage
CONTROL_MODE_OFF = -1  # OpenDSS's code


def solve_base_flow(session: Session, names: NamesByClass, notes: list[str]) -> dict[str, str]:
    """Solve the circuit, and leave it with only loads, sources and linear elements acting.

    Controls are switched off, and each generator is replaced by constant-power loads, which are added to `names`.
    Returns the generator that each of those loads stands for.
    """
    session.run(RAISE_ITERATION_LIMITS, "Set algorithm=normal")
    _solve(session, repair=lambda: widen_load_bands(session, names, notes))
    if np.abs(session.voltages()).max() < DEAD_VOLTS:
        raise InputError(f"{session.label}: no bus has any voltage in OpenDSS; check its source's pu and basekv")
    _note_open_protection(session, names, notes)
    volts_before = dict(zip(session.circuit.YNodeOrder, session.voltages(), strict=False))

    # The commands come from the solved flow, so they are all made before any of them is run.
    commands = []
    generator_of: dict[str, str] = {}
    for kind in GENERATORS:
        for generator in names[kind]:
            its_commands, its_loads = hold_commands(session, generator)
            commands += its_commands
            generator_of |= dict.fromkeys(its_loads, generator)
    _freeze_controls(session, names, notes)
    session.run(*commands)
    names["load"].extend(generator_of)

    _solve(session)
    _check_voltages_unchanged(session, volts_before)
    return generator_of


def _solve(session: Session, repair: Callable[[], bool] | None = None) -> None:
    """Solve, or raise an error. `repair` is called after a failure, and returns whether it changed the circuit."""
    for _ in range(MAX_REPAIRS):
        for tolerance_pu in TOLERANCES_PU:
            session.run(f"Set tolerance={tolerance_pu}", "Solve")
            if session.circuit.Solution.Converged and np.isfinite(session.voltages()).all():
                return
        if repair is None or not repair():
            break
        session.run(RAISE_ITERATION_LIMITS)  # which the repair has lowered
    raise InputError(
        f"{session.label}: its power flow does not converge in OpenDSS at the stated load; check the loads' units, "
        "the impedances, and that every part has a reference to ground"
    )


def _note_open_protection(session: Session, names: NamesByClass, notes: list[str]) -> None:
    for kind in PROTECTION:
        opened = []
        for name in names[kind]:
            switched_name = session.text(name, "switchedobj") or session.text(name, "monitoredobj")
            switched = session.select(switched_name)
            if any(switched.IsOpen(terminal + 1, 0) for terminal in range(switched.NumTerminals)):
                opened.append(name)
        if opened:
            notes.append(
                f"{display_names(opened)}: open in the base flow, as written or by acting; check its rating and state"
            )


def _freeze_controls(session: Session, names: NamesByClass, notes: list[str]) -> None:
    """Switch all controls off. If the script has already done so they never act, and are taken out of `names`."""
    if session.circuit.Solution.ControlMode == CONTROL_MODE_OFF:
        controls = [name for kind in CONTROLS for name in names[kind]]
        if controls:
            notes.append(f"{listed(controls)}: the feeder sets controlmode=off, so their settings stay as written")
            names.update({kind: [] for kind in CONTROLS})
    else:
        for kind in FROZEN_CONTROLS:
            if names[kind]:
                effect = "switches stay" if kind in PROTECTION else "power stays"
                notes.append(f"{display_names(names[kind])}: not modelled, so {effect} as in the base flow")
    session.run("Set controlmode=off")


def _check_voltages_unchanged(session: Session, volts_before: dict[str, complex]) -> None:
    nodes = session.circuit.YNodeOrder
    volts = session.voltages()[:GROUND]
    # Replacing the generators can change the order of the nodes, so they are matched by name.
    before = np.array([volts_before.get(node, now) for node, now in zip(nodes, volts, strict=True)])
    shifts_pu = np.abs(volts - before) / node_base_volts(session)
    if shifts_pu.max() > MAX_SHIFT_PU:
        node = nodes[shifts_pu.argmax()].lower()
        raise InputError(
            f"{session.label}: holding its controls and generators moves node {node} by {shifts_pu.max():.2g} p.u., "
            "so its base flow is not steady; give the generators model=1 and a fixed kvar"
        )
