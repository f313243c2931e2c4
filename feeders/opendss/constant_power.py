"""Commands for loads that draw the same power at any voltage, which represent devices and held generators."""

import re

import numpy as np

from tdflex.feeders.grid.circuit import incidence
from tdflex.feeders.opendss.loads import HELD_PREFIX, growth_factor, legs_of
from tdflex.feeders.opendss.names import bus_of_terminal, quoted
from tdflex.feeders.opendss.session import Session, as_complex

DEAD_VOLTS = 1e-3  # a voltage below this is only rounding
_UNSAFE_IN_NAME = re.compile(r"[.\s,=!/]")


def constant_power_command(name: str, terminal: str, kv: float, kva: complex) -> str:
    """The command for a new single-phase load. A Generator would turn into an impedance outside its voltage band."""
    return (
        f'New {name} phases=1 bus1="{terminal}" kv={kv:.9g} kw={kva.real!r} kvar={kva.imag!r} model=1 status=fixed '
        "vlowpu=0.001 vminpu=0.002 vmaxpu=1000"
    )


def hold_commands(session: Session, name: str) -> tuple[list[str], list[str]]:
    """Hold a generator or load at the power that it has in the last flow.

    Returns the commands that disable it and put a constant-power load on each of its live legs, and those loads' names.
    """
    is_delta = session.is_delta(name)
    element = session.select(name)
    volts = as_complex(element.Voltages)
    amps = as_complex(element.Currents)
    legs = legs_of(list(range(volts.size)), element.NumPhases, is_delta)
    leg_incidence = incidence(legs, volts.size).toarray()
    leg_volts = leg_incidence @ volts
    is_live = np.abs(leg_volts) > DEAD_VOLTS

    commands = [f"Disable {quoted(name)}"]
    loads: list[str] = []
    if not is_live.any():
        return commands, loads

    leg_amps = _leg_amps(leg_incidence, leg_volts, is_live, amps, total_va=volts @ amps.conj())
    bus = bus_of_terminal(element.BusNames[0])
    node_numbers = element.NodeOrder
    for k in np.flatnonzero(is_live):
        start, end = legs[k]
        terminal = f"{bus}.{node_numbers[start]}.{node_numbers[end]}"
        load = f"{HELD_PREFIX}{_UNSAFE_IN_NAME.sub('_', name)}_{k + 1}"
        # OpenDSS will multiply the new load by the growth factor.
        kva = complex(leg_volts[k] * leg_amps[k].conj()) / 1e3 / growth_factor(session)
        commands.append(constant_power_command(load, terminal, abs(leg_volts[k]) / 1e3, kva))
        loads.append(load)
    return commands, loads


def _leg_amps(
    leg_incidence: np.ndarray, leg_volts: np.ndarray, is_live: np.ndarray, terminal_amps: np.ndarray, total_va: complex
) -> np.ndarray:
    """The current through each leg, from the currents into the terminal.

    With A the incidence matrix (legs, conductors), the legs' currents i satisfy A' i = terminal_amps. For a delta that
    leaves the circulating current open. So this takes the solution nearest to the currents i0 that would share the
    power equally among the n live legs:

        i0 = conj(total_va / n / leg_volts),    i = i0 + pinv(A') (terminal_amps - A' i0).
    """
    nonzero_volts = np.where(is_live, leg_volts, 1)
    equal_share_va = total_va / is_live.sum()
    equal_amps = np.where(is_live, (equal_share_va / nonzero_volts).conj(), 0)
    mismatch_amps = terminal_amps - leg_incidence.T @ equal_amps
    return equal_amps + np.linalg.lstsq(leg_incidence.T, mismatch_amps)[0]
