"""An OpenDSS feeder's RegControls and CapControls, as they act in OpenDSS's static control mode.

The session is left with only these controls enabled, and with any option that they cannot express turned off.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Literal, TypeVar

import numpy as np

from tdflex.feeders.grid.circuit import GROUND
from tdflex.feeders.grid.controls import Capacitor, Control, Regulator, Sensor, Trigger
from tdflex.feeders.opendss.actuators import Actuator, Steps, Tap
from tdflex.feeders.opendss.base_flow import HELD_CONTROLS, named
from tdflex.feeders.opendss.meters import Meters
from tdflex.feeders.opendss.session import Session, as_complex, quoted

EAGERNESS = 0.7  # in static mode a RegControl makes this share of the taps that it lacks, and then looks again
PICKS: dict[str, Literal["mean", "min", "max"]] = {"avg": "mean", "min": "min", "max": "max"}
T = TypeVar("T")


class NotModelled(Exception):
    """Names what about a control cannot be expressed."""


def read_controls(
    session: Session, names: dict[str, list[str]], meters: Meters, notes: list[str]
) -> tuple[tuple[Control, ...], tuple[Actuator, ...]]:
    reader = _Reader(session, meters)
    found = reader.read(names["regcontrol"], names["capcontrol"])
    remarks = defaultdict(list)
    for name, texts in reader.remarks.items():
        for text in texts:
            remarks[name.partition(".")[0], text].append(name)
    notes += [f"{named(which)}: {text}" for (_, text), which in remarks.items()]
    if found:
        session.run(*(f"Disable {kind}.*" for kind in HELD_CONTROLS if names[kind]))
        for name in names["regcontrol"] + names["capcontrol"]:
            if properties := " ".join(reader.edits[name]) if name in found else "enabled=no":
                _edit(session, name, properties)
    return tuple(found.values()), tuple(reader.actuators[name] for name in found)


def _edit(session: Session, name: str, properties: str) -> None:
    """Editing a CapControl opens or closes its capacitor to suit the steps, so that is undone."""
    undo = []
    if name.startswith("capcontrol"):
        capacitor = f"capacitor.{session.ask(name, 'capacitor')}"
        active = session.select(capacitor)
        undo = [
            f"{'Open' if active.IsOpen(1, k + 1) else 'Close'} {quoted(capacitor)} 1 {k + 1}"
            for k in range(active.NumPhases)
        ]
    session.run(f"Edit {quoted(name)} {properties}", *undo)


def _title(name: str) -> str:
    return name.replace(".", " ", 1)


class _Reader:
    def __init__(self, session: Session, meters: Meters) -> None:
        self.session, self.meters, self.ask = session, meters, session.ask
        self.actuators: dict[str, Actuator] = {}
        self.remarks: dict[str, dict[str, None]] = defaultdict(dict)
        self.edits: dict[str, dict[str, None]] = defaultdict(dict)

    def read(self, regulators: list[str], capacitors: list[str]) -> dict[str, Control]:
        moving = [name for name in regulators if int(self.ask(name, "maxtapchange"))]
        self.actuators = {**self._each(moving, self._tap), **self._each(capacitors, self._steps)}
        users = Counter(each.element for each in self.actuators.values())
        self.meters.fit(self.session, [each for each in self.actuators.values() if users[each.element] == 1])

        def control(name: str) -> Control:
            actuator = self.actuators[name]
            if users[actuator.element] > 1:
                raise NotModelled("a second control on one element")
            if actuator.element not in self.meters.changes:
                raise NotModelled("a bank of unequal steps" if name in capacitors else "this kind of winding")
            return self._regulator(name, actuator) if isinstance(actuator, Tap) else self._capacitor(name, actuator)

        # A sensor may be on an element that another control moves, so first find out which controls there are.
        kept = list(self._each(self.actuators, control))
        self.meters.moved_by = {self.actuators[name].element: _title(name) for name in kept}
        return self._each(kept, control)

    def _each(self, names: Iterable[str], make: Callable[[str], T]) -> dict[str, T]:
        made = {}
        for name in names:
            try:
                made[name] = make(name)
            except NotModelled as what:
                part = "tap" if name.startswith("reg") else "capacitor"
                self.remarks[name] = {f"{what} is not modelled, so the {part} stays as in the base flow": None}
        return made

    def _instead(self, name: str, properties: str, remark: str) -> None:
        self.edits[name][properties] = self.remarks[name][remark] = None

    def _is_on(self, name: str, key: str) -> bool:
        return self.ask(name, key).lower().startswith(("y", "t"))

    def _tap(self, name: str) -> Tap:
        element, winding = f"transformer.{self.ask(name, 'transformer').lower()}", int(self.ask(name, "tapwinding"))
        if element not in self.meters.elements:
            raise NotModelled("a control of an AutoTrans or of a disabled transformer")
        given = self.session.circuit.Transformers
        given.Name = element.partition(".")[2]
        given.Wdg = winding
        low, high, tap_pu = given.MinTap, given.MaxTap, given.Tap
        if not (given.NumTaps > 0 and 0 < low < high and low <= tap_pu <= high):
            raise NotModelled("a tap outside its own MinTap and MaxTap")
        step_pu = (high - low) / given.NumTaps
        return Tap(element, winding, round((tap_pu - (high + low) / 2) / step_pu, 9) + 0.0, tap_pu, step_pu)

    def _steps(self, name: str) -> Steps:
        element = f"capacitor.{self.ask(name, 'capacitor').lower()}"
        if element not in self.meters.elements:
            raise NotModelled("a control of a disabled capacitor")
        steps = Steps(element, int(self.ask(element, "numsteps")))
        position, active = steps.position(self.session), self.session.select(element)
        is_open = {active.IsOpen(1, k + 1) for k in range(active.NumPhases)}
        if len(is_open) > 1 or (active.NumTerminals > 1 and active.IsOpen(2, 0)):
            raise NotModelled("a bank that is partly open")
        if position and list(self.session.circuit.Capacitors.States) != steps.states(position):
            raise NotModelled("a bank whose steps are in out of order")
        if len({bus.partition(".")[0].lower() for bus in active.BusNames if bus}) > 1:
            raise NotModelled("switching a series capacitor")
        return steps

    def _regulator(self, name: str, tap: Tap) -> Regulator:
        keys = "winding", "vreg", "band", "ptratio", "delay", "maxtapchange"
        winding, target, band, pt_ratio, delay, most_taps = self.session.numbers(name, *keys)
        sensor = self._regulated_voltage(name, tap.element, int(winding))
        if float(self.ask(name, "vlimit")) > 0:
            self._instead(name, "vlimit=0", "Vlimit is not modelled, so the tap follows Vreg alone")
        if self._is_on(name, "inversetime"):
            self._instead(name, "inversetime=no", "InverseTime is not modelled, so its turn goes by Delay alone")
        given = self.session.circuit.Transformers
        given.Name = tap.element.partition(".")[2]
        given.Wdg = tap.winding
        half_range = given.NumTaps / 2
        given.Wdg = int(winding)
        to_neutral = not given.IsDelta and self.meters.elements[tap.element].n_phases in (2, 3)
        winding_volts = 1e3 * given.kV / (3**0.5 if to_neutral else 1)
        return Regulator(
            name=_title(name),
            lowest=-half_range,
            highest=half_range,
            start=tap.start,
            delay=delay,
            admittance=self.meters.admittance(tap.element),
            currents=self.meters.loadings(tap.element),
            turns_per_tap=tap.step_pu / tap.start_pu,
            sensor=sensor,
            target=target,
            half_band=band / 2,
            per_tap=tap.step_pu * winding_volts / pt_ratio * (1 if tap.winding == winding else -1),
            eagerness=EAGERNESS,
            most_taps=most_taps,
        )

    def _regulated_voltage(self, name: str, transformer: str, winding: int) -> Sensor:
        element, meters = self.meters.elements[transformer], self.meters
        nodes, ends = element.nodes[winding - 1], self._winding_ends(transformer, winding)
        phase, pt_ratio = self.ask(name, "ptphase").lower(), float(self.ask(name, "ptratio"))
        if self.ask(name, "bus"):
            remote = (self.session.select(name).NodeRef - 1).tolist()
            is_delta = self.session.circuit.Transformers.IsDelta
            if is_delta and ends[0][1] != 1:
                raise NotModelled("a regulated bus behind this delta winding")
            pair = remote[0], remote[1] if is_delta else GROUND
            return self._live(Sensor(meters.phasors([pair], 1 / float(self.ask(name, "remoteptratio")))))

        first = (winding - 1) * len(nodes)
        if self._is_on(name, "reversible") or self._is_on(name, "cogen"):
            into_kw = as_complex(self.session.select(transformer).Powers)[first : first + len(nodes)].real.sum()
            if into_kw > float(self.ask(name, "revthreshold")):
                raise NotModelled("the reverse mode, which the base flow puts it in,")
            remark = (
                "reverse and cogeneration modes are not modelled, so it regulates forwards whichever way power flows"
            )
            self._instead(name, "reversible=no cogen=no", remark)
        r, x, ct_amps, ldc_z = self.session.numbers(name, "r", "x", "ctprim", "ldc_z")
        if ldc_z:
            raise NotModelled("LDC_Z")
        pairs = [(nodes[a], nodes[b]) for a, b in ends]
        if phase in PICKS and not (r or x):
            return self._live(Sensor(meters.phasors(pairs, 1 / pt_ratio), PICKS[phase]))
        if phase in PICKS:
            sizes = [abs(meters.volts[a] - meters.volts[b]) for a, b in pairs]
            phase = str(1 + sizes.index(max(sizes) if phase == "max" else min(sizes)))
            remark = f"a changing PTphase with line-drop compensation is not modelled, so it reads phase {phase}"
            self._instead(name, f"ptphase={phase}", remark)
        k = int(phase) - 1
        drop = meters.amps(transformer, [first + k], complex(r, x) / ct_amps) if r or x else None
        return self._live(Sensor(meters.phasors([pairs[k]], 1 / pt_ratio, plus=drop)))

    def _winding_ends(self, transformer: str, winding: int) -> list[tuple[int, int]]:
        """The conductors at the ends of each phase's coil. A delta runs one way or the other, as OpenDSS shows."""
        element, given = self.meters.elements[transformer], self.session.circuit.Transformers
        given.Name = transformer.partition(".")[2]
        given.Wdg = winding
        n = element.n_phases
        if n == 1 or not given.IsDelta:
            return [(k, n) for k in range(n)]
        volts, shown = self.meters.volts[element.nodes[winding - 1]], as_complex(given.WdgVoltages)
        for turn in (1, -1):
            ends = [(k, (k + turn) % n) for k in range(n)]
            if np.allclose([volts[a] - volts[b] for a, b in ends], shown, rtol=1e-4):
                return ends
        raise NotModelled("this kind of winding")

    def _live(self, sensor: Sensor) -> Sensor:
        if not (np.abs(sensor.phasors.base @ self.meters.state) > 1e-6).all():
            raise NotModelled("a control that reads no voltage")
        return sensor

    def _capacitor(self, name: str, steps: Steps) -> Capacitor:
        kind = self.ask(name, "type").lower()
        if kind not in ("current", "voltage", "kvar"):
            raise NotModelled(f"type={kind}")
        on, off, delay, delay_off = self.session.numbers(name, "onsetting", "offsetting", "delay", "delayoff")
        sensor = self._capacitor_sensor(name, steps, kind)
        rising = kind != "voltage"  # whether a high reading calls for more steps
        triggers = [Trigger(sensor, not rising, off, -1, delay_off), Trigger(sensor, rising, on, 1)]
        if rising and self._is_on(name, "voltoverride"):
            if self.ask(name, "vbus"):
                raise NotModelled("VBus")
            if steps.count > 1:
                self._instead(
                    name, "voltoverride=no", "VoltOverride of a bank with steps is not modelled, so it is off"
                )
            else:
                volts, (low, high) = (
                    self._capacitor_sensor(name, steps, "voltage"),
                    self.session.numbers(name, "vmin", "vmax"),
                )
                triggers[:0] = [Trigger(volts, False, low, 1), Trigger(volts, True, high, -1, delay_off)]
        return Capacitor(
            name=_title(name),
            lowest=0,
            highest=steps.count,
            start=steps.position(self.session),
            delay=delay,
            admittance=self.meters.admittance(steps.element),
            currents=self.meters.loadings(steps.element),
            triggers=tuple(triggers),
            dead_time=float(self.ask(name, "deadtime")),
        )

    def _capacitor_sensor(self, name: str, steps: Steps, kind: str) -> Sensor:
        watched, terminal = self.ask(name, "element").lower(), int(self.ask(name, "terminal")) - 1
        meters, n_steps_phases = self.meters, self.meters.elements[steps.element].n_phases
        if not (active := self.session.select(watched)).Enabled:
            raise NotModelled("a control that watches a disabled element")
        nodes, n_phases = (active.NodeRef - 1).reshape(active.NumTerminals, -1)[terminal].tolist(), active.NumPhases
        if kind == "voltage":
            phase, weight = self.ask(name, "ptphase").lower(), 1 / float(self.ask(name, "ptratio"))
            if phase in PICKS:
                return Sensor(meters.phasors([(node, GROUND) for node in nodes[:n_phases]], weight), PICKS[phase])
            k, is_delta = int(phase) - 1, self.ask(steps.element, "conn").lower() in ("delta", "ll")
            if max(k, (k + 1) % n_steps_phases if is_delta else 0) >= len(nodes):
                raise NotModelled("a PTphase that the watched element lacks")
            pair = nodes[k], nodes[(k + 1) % n_steps_phases] if is_delta else GROUND
            return self._live(Sensor(meters.phasors([pair], weight)))
        if watched not in meters.elements or meters.elements[watched].injected is not None:
            raise NotModelled("watching the current of a source, load or generator")
        rows = list(range(terminal * len(nodes), (terminal + 1) * len(nodes)))
        if kind == "kvar":
            volts = meters.phasors([(node, GROUND) for node in nodes], 1e-3)
            return Sensor(volts, current=meters.amps(watched, rows, 1.0))
        phase, weight = self.ask(name, "ctphase").lower(), 1 / float(self.ask(name, "ctratio"))
        if (n_steps_phases if phase in PICKS else int(phase)) > len(nodes):
            raise NotModelled("a CTphase that the watched element lacks")
        # For a single phase OpenDSS reads the first terminal, whichever one the control names.
        rows = rows[:n_steps_phases] if phase in PICKS else [int(phase) - 1]
        return Sensor(meters.amps(watched, rows, weight), PICKS.get(phase, "mean"))
