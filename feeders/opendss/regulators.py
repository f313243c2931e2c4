"""Reading one RegControl. Each function raises NotModelled for a control that tdflex cannot represent."""

import numpy as np

from tdflex.feeders.grid.circuit import GROUND, Pair
from tdflex.feeders.grid.controls import Regulator, Sensor
from tdflex.feeders.opendss.actuators import Tap
from tdflex.feeders.opendss.control_context import ALL_PHASES, ControlContext, NotModelled
from tdflex.feeders.opendss.elements import Element
from tdflex.feeders.opendss.names import display_name
from tdflex.feeders.opendss.session import as_complex

STATIC_MODE_SHARE = 0.7  # in static mode a RegControl makes this share of the tap changes it needs, and measures again


def read_tap(context: ControlContext, name: str) -> Tap:
    """The tap that the RegControl moves."""
    session = context.session
    transformer = f"transformer.{session.text(name, 'transformer').lower()}"
    winding_number = int(session.text(name, "tapwinding"))
    if transformer not in context.measurements.elements:
        raise NotModelled("a control of an AutoTrans or of a disabled transformer")

    winding = session.select_winding(transformer, winding_number)
    min_pu = winding.MinTap
    max_pu = winding.MaxTap
    tap_pu = winding.Tap
    if not (winding.NumTaps > 0 and 0 < min_pu < max_pu and min_pu <= tap_pu <= max_pu):
        raise NotModelled("a tap outside its own MinTap and MaxTap")
    step_pu = (max_pu - min_pu) / winding.NumTaps
    middle_pu = (max_pu + min_pu) / 2
    position = round((tap_pu - middle_pu) / step_pu, 9) + 0.0  # adding zero turns -0.0 into 0.0
    return Tap(transformer, winding_number, start=position, start_pu=tap_pu, step_pu=step_pu)


def read_regulator(context: ControlContext, name: str, tap: Tap) -> Regulator:
    session = context.session
    measurements = context.measurements
    transformer = measurements.elements[tap.element]
    sensed_winding = int(session.number(name, "winding"))
    sensor = _sensor(context, name, transformer, sensed_winding)
    if session.number(name, "vlimit") > 0:
        context.simplify(name, "vlimit=0", "Vlimit is not modelled, so the tap follows Vreg alone")
    if session.flag(name, "inversetime"):
        context.simplify(name, "inversetime=no", "InverseTime is not modelled, so its turn goes by Delay alone")

    n_taps = session.select_winding(tap.element, tap.winding).NumTaps
    winding = session.select_winding(tap.element, sensed_winding)
    winding_volts = 1e3 * winding.kV
    if not winding.IsDelta and transformer.n_phases in (2, 3):  # the rating of such a wye is line to line
        winding_volts /= 3**0.5
    volts_per_tap = tap.step_pu * winding_volts / session.number(name, "ptratio")
    if tap.winding != sensed_winding:  # more turns on the other winding lower this one's voltage
        volts_per_tap = -volts_per_tap

    return Regulator(
        name=display_name(name),
        lowest=-(n_taps / 2),
        highest=n_taps / 2,
        start=tap.start,
        delay=session.number(name, "delay"),
        admittance=measurements.admittance_change(tap.element),
        currents=measurements.loading_change(tap.element),
        turns_per_tap=tap.step_pu / tap.start_pu,
        sensor=sensor,
        target=session.number(name, "vreg"),
        half_band=session.number(name, "band") / 2,
        per_tap=volts_per_tap,
        move_fraction=STATIC_MODE_SHARE,
        max_taps_per_round=session.number(name, "maxtapchange"),
    )


def _sensor(context: ControlContext, name: str, transformer: Element, winding: int) -> Sensor:
    """The voltage that the control regulates, on the secondary of its PT."""
    coils = _coil_ends(context, transformer, winding)
    if context.session.text(name, "bus"):
        sensor = _remote_sensor(context, name, transformer, winding, coils)
    else:
        _require_forward_mode(context, name, transformer, winding)
        sensor = _local_sensor(context, name, transformer, winding, coils)
    return context.require_voltage(sensor)


def _coil_ends(context: ControlContext, transformer: Element, winding: int) -> list[Pair]:
    """For each phase of a winding, the positions in its terminal of the conductors at the two ends of the coil."""
    selected = context.session.select_winding(transformer.name, winding)
    n = transformer.n_phases
    if n == 1 or not selected.IsDelta:
        return [(k, n) for k in range(n)]

    # A delta runs either way round, and the voltages that OpenDSS gives for its coils show which.
    volts = context.measurements.case.volts[transformer.nodes[winding - 1]]
    coil_volts = as_complex(selected.WdgVoltages)
    for direction in (1, -1):
        coils = [(k, (k + direction) % n) for k in range(n)]
        if np.allclose([volts[start] - volts[end] for start, end in coils], coil_volts, rtol=1e-4):
            return coils
    raise NotModelled("this kind of winding")


def _remote_sensor(context: ControlContext, name: str, transformer: Element, winding: int, coils: list[Pair]) -> Sensor:
    """The voltage of the bus that the control names, connected as the winding is."""
    session = context.session
    nodes = (session.select(name).NodeRef - 1).tolist()
    if session.select_winding(transformer.name, winding).IsDelta:
        if coils[0] != (0, 1):
            raise NotModelled("a regulated bus behind this delta winding")
        pair = (nodes[0], nodes[1])
    else:
        pair = (nodes[0], GROUND)
    return Sensor(context.measurements.volts([pair], 1 / session.number(name, "remoteptratio")))


def _require_forward_mode(context: ControlContext, name: str, transformer: Element, winding: int) -> None:
    """A reversible control is read as a forward one, unless the base flow has already reversed it."""
    session = context.session
    if not (session.flag(name, "reversible") or session.flag(name, "cogen")):
        return
    conductor_kva = as_complex(session.select(transformer.name).Powers)
    winding_kva = conductor_kva.reshape(len(transformer.nodes), -1)[winding - 1]
    if winding_kva.real.sum() > session.number(name, "revthreshold"):
        raise NotModelled("the reverse mode, which the base flow puts it in,")
    remark = "reverse and cogeneration modes are not modelled, so it regulates forwards whichever way power flows"
    context.simplify(name, "reversible=no cogen=no", remark)


def _local_sensor(context: ControlContext, name: str, transformer: Element, winding: int, coils: list[Pair]) -> Sensor:
    """The winding's own voltage V, with line-drop compensation: V / PTratio + (R + jX) I / CTprim.

    I is the current into the winding, so the second term is minus the drop along the line that it feeds.
    """
    session = context.session
    measurements = context.measurements
    if session.number(name, "ldc_z"):
        raise NotModelled("LDC_Z")
    compensator_volts = complex(session.number(name, "r"), session.number(name, "x"))
    pt_gain = 1 / session.number(name, "ptratio")
    nodes = transformer.nodes[winding - 1]
    pairs = [(nodes[start], nodes[end]) for start, end in coils]

    phase = session.text(name, "ptphase").lower()
    if phase in ALL_PHASES:
        if not compensator_volts:
            return Sensor(measurements.volts(pairs, pt_gain), ALL_PHASES[phase])
        volts = measurements.case.volts
        magnitudes = [abs(volts[start] - volts[end]) for start, end in pairs]
        chosen = max(magnitudes) if phase == "max" else min(magnitudes)
        k = magnitudes.index(chosen)
        remark = f"a changing PTphase with line-drop compensation is not modelled, so it reads phase {k + 1}"
        context.simplify(name, f"ptphase={k + 1}", remark)
    else:
        k = int(phase) - 1

    compensation = None
    if compensator_volts:
        row = (winding - 1) * len(nodes) + k
        compensation = measurements.amps(transformer.name, [row], compensator_volts / session.number(name, "ctprim"))
    return Sensor(measurements.volts([pairs[k]], pt_gain, plus=compensation))
