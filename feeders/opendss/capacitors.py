"""Reading one CapControl. Each function raises NotModelled for a control that tdflex cannot represent."""

from dataclasses import dataclass

from tdflex.feeders.grid.circuit import GROUND
from tdflex.feeders.grid.controls import Capacitor, Sensor, Trigger
from tdflex.feeders.opendss.actuators import CapacitorBank
from tdflex.feeders.opendss.control_context import ALL_PHASES, ControlContext, NotModelled
from tdflex.feeders.opendss.elements import terminal_nodes
from tdflex.feeders.opendss.names import bus_of_terminal, display_name

STEP_IN = 1
STEP_OUT = -1


@dataclass(frozen=True)
class _WatchedTerminal:
    """The terminal at which a CapControl measures."""

    element: str
    n_phases: int
    nodes: list[int]
    rows: list[int]  # of the element's admittance matrix


def read_bank(context: ControlContext, name: str) -> CapacitorBank:
    """The bank that the CapControl switches."""
    session = context.session
    capacitor = f"capacitor.{session.text(name, 'capacitor').lower()}"
    if capacitor not in context.measurements.elements:
        raise NotModelled("a control of a disabled capacitor")
    bank = CapacitorBank(capacitor, int(session.text(capacitor, "numsteps")))
    position = bank.position(session)

    element = session.select(capacitor)
    phases_open = [element.IsOpen(1, k + 1) for k in range(element.NumPhases)]
    second_terminal_is_open = element.NumTerminals > 1 and element.IsOpen(2, 0)
    if len(set(phases_open)) > 1 or second_terminal_is_open:
        raise NotModelled("a bank that is partly open")
    if position and list(session.circuit.Capacitors.States) != bank.states(position):
        raise NotModelled("a bank whose steps are in out of order")
    buses = {bus_of_terminal(terminal).lower() for terminal in element.BusNames if terminal}
    if len(buses) > 1:
        raise NotModelled("switching a series capacitor")
    return bank


def read_capacitor(context: ControlContext, name: str, bank: CapacitorBank) -> Capacitor:
    session = context.session
    kind = session.text(name, "type").lower()
    if kind not in ("current", "voltage", "kvar"):
        raise NotModelled(f"type={kind}")
    watched = _watched_terminal(context, name)
    if kind == "voltage":
        sensor = _voltage_sensor(context, name, bank, watched)
    elif kind == "kvar":
        sensor = _kvar_sensor(context, watched)
    else:
        sensor = _current_sensor(context, name, bank, watched)

    # A high current or reactive power calls for more steps, and a high voltage for fewer.
    in_when_high = kind != "voltage"
    on_setting = session.number(name, "onsetting")
    off_setting = session.number(name, "offsetting")
    delay_off = session.number(name, "delayoff")
    triggers = [
        Trigger(sensor, above=not in_when_high, threshold=off_setting, move=STEP_OUT, delay=delay_off),
        Trigger(sensor, above=in_when_high, threshold=on_setting, move=STEP_IN),
    ]
    if kind != "voltage" and session.flag(name, "voltoverride"):
        triggers = _voltage_override(context, name, bank, watched) + triggers  # the first trigger has priority

    return Capacitor(
        name=display_name(name),
        lowest=0,
        highest=bank.n_steps,
        start=bank.position(session),
        delay=session.number(name, "delay"),
        admittance=context.measurements.admittance_change(bank.element),
        currents=context.measurements.loading_change(bank.element),
        triggers=tuple(triggers),
        dead_time=session.number(name, "deadtime"),
    )


def _voltage_override(
    context: ControlContext, name: str, bank: CapacitorBank, watched: _WatchedTerminal
) -> list[Trigger]:
    """The triggers that switch the bank in below Vmin and out above Vmax."""
    session = context.session
    if session.text(name, "vbus"):
        raise NotModelled("VBus")
    if bank.n_steps > 1:
        context.simplify(name, "voltoverride=no", "VoltOverride of a bank with steps is not modelled, so it is off")
        return []
    sensor = _voltage_sensor(context, name, bank, watched)
    delay_off = session.number(name, "delayoff")
    return [
        Trigger(sensor, above=False, threshold=session.number(name, "vmin"), move=STEP_IN),
        Trigger(sensor, above=True, threshold=session.number(name, "vmax"), move=STEP_OUT, delay=delay_off),
    ]


def _watched_terminal(context: ControlContext, name: str) -> _WatchedTerminal:
    session = context.session
    element_name = session.text(name, "element").lower()
    terminal = int(session.text(name, "terminal")) - 1
    element = session.select(element_name)
    if not element.Enabled:
        raise NotModelled("a control that watches a disabled element")
    nodes = terminal_nodes(element)[terminal].tolist()
    rows = list(range(terminal * len(nodes), (terminal + 1) * len(nodes)))
    return _WatchedTerminal(element_name, element.NumPhases, nodes, rows)


def _voltage_sensor(context: ControlContext, name: str, bank: CapacitorBank, watched: _WatchedTerminal) -> Sensor:
    """Volts on the secondary of the PT. A single phase is read line to line if the bank is a delta."""
    session = context.session
    measurements = context.measurements
    nodes = watched.nodes
    pt_gain = 1 / session.number(name, "ptratio")
    phase = session.text(name, "ptphase").lower()
    if phase in ALL_PHASES:
        pairs = [(node, GROUND) for node in nodes[: watched.n_phases]]
        return Sensor(measurements.volts(pairs, pt_gain), ALL_PHASES[phase])

    k = int(phase) - 1
    next_k = (k + 1) % measurements.elements[bank.element].n_phases
    is_delta = session.is_delta(bank.element)
    if k >= len(nodes) or (is_delta and next_k >= len(nodes)):
        raise NotModelled("a PTphase that the watched element lacks")
    other_node = nodes[next_k] if is_delta else GROUND
    return context.require_voltage(Sensor(measurements.volts([(nodes[k], other_node)], pt_gain)))


def _kvar_sensor(context: ControlContext, watched: _WatchedTerminal) -> Sensor:
    """The reactive power into the terminal, from kV and amps."""
    _require_passive(context, watched)
    kilovolts = context.measurements.volts([(node, GROUND) for node in watched.nodes], 1e-3)
    amps = context.measurements.amps(watched.element, watched.rows, 1.0)
    return Sensor(kilovolts, current=amps)


def _current_sensor(context: ControlContext, name: str, bank: CapacitorBank, watched: _WatchedTerminal) -> Sensor:
    """Amps on the secondary of the CT."""
    _require_passive(context, watched)
    measurements = context.measurements
    ct_gain = 1 / context.session.number(name, "ctratio")
    phase = context.session.text(name, "ctphase").lower()
    if phase in ALL_PHASES:
        last_phase = measurements.elements[bank.element].n_phases
        rows = watched.rows[:last_phase]
    else:
        last_phase = int(phase)
        rows = [last_phase - 1]  # for a single phase OpenDSS reads the first terminal, whichever the control names
    if last_phase > len(watched.nodes):
        raise NotModelled("a CTphase that the watched element lacks")
    return Sensor(measurements.amps(watched.element, rows, ct_gain), ALL_PHASES.get(phase, "mean"))


def _require_passive(context: ControlContext, watched: _WatchedTerminal) -> None:
    """Only a passive element's current is its admittance times its voltages."""
    element = context.measurements.elements.get(watched.element)
    if element is None or element.injected_amps is not None:
        raise NotModelled("watching the current of a source, load or generator")
