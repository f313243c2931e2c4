"""pandapower's tap and shunt controllers on a balanced network."""

from collections import Counter
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.control import ContinuousTapControl, DiscreteShuntController, DiscreteTapControl
from scipy import sparse

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.controls import Capacitor, Change, Control, Phasors, Regulator, Sensor, Trigger
from tdflex.feeders.pandapower.engine import Controller
from tdflex.feeders.pandapower.model import Model
from tdflex.feeders.pandapower.ratings import branch_of, side_of
from tdflex.feeders.pandapower.tables import in_service

WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
FIT_ERROR = 1e-9  # of a change in admittance: above rounding, and far below any other law of change
ROUNDING = 1e-14  # of the largest admittance


class NotModelled(Exception):
    """Says why a controller is left out."""


class ControllerNotes:
    """Collects notes on controllers, so that those with the same text share one."""

    def __init__(self) -> None:
        self._indices_by_text: dict[str, list[int]] = {}

    def add(self, index: int, text: str) -> None:
        self._indices_by_text.setdefault(text, []).append(index)

    def leave_out(self, index: int, reason: str) -> None:
        self.add(index, f"{reason}, so it is not run, and what it controls stays as saved")

    @property
    def notes(self) -> list[str]:
        by_text = self._indices_by_text
        return [f"controller {listed(dict.fromkeys(indices))}: {text}" for text, indices in by_text.items()]


def take_controllers(net: pp.pandapowerNet, unbalanced: bool, notes: ControllerNotes) -> list[Controller]:
    """Empty net.controller, and return the settings of those that may be modelled, one for each element."""
    found = []
    for index, row in in_service(net.controller).iterrows():
        if unbalanced:
            notes.leave_out(index, "controllers are not modelled with phases: unbalanced")
            continue
        try:
            found += _read_controller(int(index), row, notes)
        except NotModelled as reason:
            notes.leave_out(index, str(reason))
        except (AttributeError, TypeError, ValueError):
            notes.leave_out(index, "its settings cannot be read")
    net["controller"] = net.controller.iloc[:0]
    return found


def model_controls(
    model: Model, controllers: list[Controller], notes: ControllerNotes
) -> tuple[tuple[Control, ...], tuple[Controller, ...]]:
    """The circuit's controls, and the controller of each.

    A controller is left out unless its model agrees with the matrices that pandapower builds at other positions.
    """
    count_by_element = Counter((each.table, each.element) for each in controllers)
    controls = []
    modelled = []
    for each in controllers:
        try:
            if count_by_element[each.table, each.element] > 1:
                raise NotModelled("two controllers of one element are not modelled")
            if each.element not in in_service(model.net[each.table]).index:
                raise NotModelled(f"its {each.table} is not in service")
            control = _capacitor(model, each) if each.table == "shunt" else _regulator(model, each)
            _verify(model, each, control)
        except NotModelled as reason:
            notes.leave_out(each.index, str(reason))
        else:
            controls.append(control)
            modelled.append(each)
    return tuple(controls), tuple(modelled)


def _read_controller(index: int, row: Any, notes: ControllerNotes) -> list[Controller]:
    given = row["object"]
    level = float(np.min(row["level"]))
    kind = type(given)
    if kind not in (DiscreteTapControl, ContinuousTapControl, DiscreteShuntController):
        name = given.get("_class") if isinstance(given, dict) else kind.__name__  # an unknown class loads as a dict
        raise NotModelled(f"{name or 'its kind'} is not modelled")
    if not (getattr(given, "check_tap_bounds", True) and getattr(given, "check_step_bounds", True)):
        notes.add(index, "kept within its element's range, though it is set not to check that")
    if kind is not DiscreteShuntController:
        return _tap_controllers(index, given, level)

    if given.increment != 1 or getattr(given, "reset_at_init", False):
        notes.add(index, "moves one step at a time from where it is, whatever increment and reset_at_init say")
    options = {"vm_set_pu": float(given.vm_set_pu), "bus_index": int(given.controlled_bus), "tol": float(given.tol)}
    return [Controller(index, kind, "shunt", int(given.shunt_index), level, options)]


def _tap_controllers(index: int, given: Any, level: float) -> list[Controller]:
    """One for each transformer of a tap controller. Each of its settings is one number, or one for each."""
    kind = type(given)
    keys = ("vm_lower_pu", "vm_upper_pu") if kind is DiscreteTapControl else ("vm_set_pu", "tol")
    settings = [getattr(given, key) for key in keys]
    columns = np.broadcast_arrays(np.atleast_1d(given.element_index), *settings)
    shared_options = {"side": given.side, "element": given.element}
    controllers = []
    for element, *values in zip(*columns, strict=True):
        own_options = {key: float(value) for key, value in zip(keys, values, strict=True)}
        controllers.append(Controller(index, kind, given.element, int(element), level, shared_options | own_options))
    return controllers


def _verify(model: Model, controller: Controller, control: Control) -> None:
    """Compare the control's change of admittance with pandapower's, at its limits and one step from its start."""
    next_position = np.clip(control.start + 1, control.lowest, control.highest)
    for position in {control.lowest, control.highest, next_position}:
        u = float(control.setting(np.array(position)))
        expected_change = u * control.admittance.first + u**2 * control.admittance.second
        admittance = model.admittance_with(controller.table, controller.element, controller.column, position)
        change = admittance - model.admittance
        allowed = FIT_ERROR * abs(control.admittance.first).max() + ROUNDING * abs(admittance).max()
        if abs(change - expected_change).max() <= allowed:
            continue
        if abs(change).max() == 0:
            raise NotModelled("pandapower ignores its tap (fill in tap_changer_type and tap_neutral)")
        raise NotModelled("a change of angle or impedance with the position is not modelled")


def _voltage_sensor(model: Model, bus: int) -> Sensor:
    if bus not in model.net.bus.index or not 0 <= model.row_of(bus) < model.n:
        raise NotModelled("its bus has no supply")
    if model.row_of(bus) in model.slack:
        raise NotModelled("its bus is a source's own")
    return Sensor(Phasors(model.to_voltages[[model.row_of(bus)]]))


def _required_numbers(row: Any, *columns: str) -> list[float]:
    values = row.reindex(columns).astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    blank = [column for column, value in zip(columns, values, strict=True) if not np.isfinite(value)]
    if blank:
        raise NotModelled(f"its element has no {listed(blank)}")
    return values.tolist()


def _regulator(model: Model, controller: Controller) -> Regulator:
    net = model.net
    table = controller.table
    options = controller.options
    trafo = net[table].loc[controller.element]
    start, neutral, lowest, highest, step_percent = _required_numbers(
        trafo, "tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent"
    )
    if trafo.tap_side not in WINDINGS[table] or not step_percent or not lowest < highest:
        raise NotModelled("its transformer has no tap changer")
    side = options["side"]
    sensor = _voltage_sensor(model, int(trafo[f"{side}_bus"]))
    winding = WINDINGS[table].index(trafo.tap_side)
    branch = branch_of(net, table, net[table].index.get_loc(controller.element), winding)
    if not model.closed[branch]:
        raise NotModelled("its transformer has no supply")
    admittance, currents = model.tap_changes(branch, side_of(winding))

    step = step_percent / 100
    # pandapower's rule: a higher tap lowers the reading if just one of the tap and the sensor is on the hv side.
    per_tap = step if (trafo.tap_side == "hv") == (side == "hv") else -step
    stepless = controller.kind is ContinuousTapControl
    if stepless:
        target = options["vm_set_pu"]
        half_band = target * options["tol"] / (1 + options["tol"])  # within it, |1 - target / v| < tol
        per_tap *= _off_nominal_ratio(net, trafo, "mv" if side == "mv" else "lv")
    else:
        target = (options["vm_lower_pu"] + options["vm_upper_pu"]) / 2
        half_band = (options["vm_upper_pu"] - options["vm_lower_pu"]) / 2
        per_tap = np.sign(per_tap) * min(abs(per_tap), half_band)  # so that it moves whenever it is out of its band
    if not half_band > 0:
        raise NotModelled("its band has no width")
    return Regulator(
        name=f"{table} {controller.element}",
        lowest=lowest,
        highest=highest,
        start=start,
        delay=controller.level,
        admittance=admittance,
        currents=currents,
        turns_per_tap=step / (1 + step * (start - neutral)),
        sensor=sensor,
        target=target,
        half_band=half_band,
        per_tap=float(per_tap),
        stepless=stepless,
    )


def _off_nominal_ratio(net: pp.pandapowerNet, trafo: Any, winding: str) -> float:
    """A transformer's ratio from its high-voltage winding to this one, in p.u. of their buses."""
    rated_ratio = trafo[f"vn_{winding}_kv"] / trafo.vn_hv_kv
    return rated_ratio * net.bus.vn_kv[trafo.hv_bus] / net.bus.vn_kv[trafo[f"{winding}_bus"]]


def _capacitor(model: Model, controller: Controller) -> Capacitor:
    net = model.net
    options = controller.options
    shunt = net.shunt.loc[controller.element]
    start, highest, p_mw, q_mvar = _required_numbers(shunt, "step", "max_step", "p_mw", "q_mvar")
    sensor = _voltage_sensor(model, options["bus_index"])
    row = model.row_of(int(shunt.bus))
    if row >= model.n or row in model.slack or not q_mvar or not 0 <= start <= highest:
        raise NotModelled("its shunt cannot move the voltage, or is outside its own steps")

    voltage_ratio = net.bus.vn_kv[shunt.bus] / shunt.vn_kv if shunt.vn_kv > 0 else 1.0
    step_admittance = complex(p_mw, -q_mvar) * voltage_ratio**2
    per_step = sparse.csr_array(([step_admittance], ([row], [row])), shape=(model.n, model.n))
    no_change = sparse.csr_array((len(model.branches.names), model.n), dtype=complex)
    lowering_move = 1 if q_mvar > 0 else -1  # a step of a reactor lowers the voltage, and one of a capacitor raises it
    return Capacitor(
        name=f"shunt {controller.element}",
        lowest=0,
        highest=highest,
        start=start,
        delay=controller.level,
        admittance=Change(per_step, 0 * per_step),
        currents=Change(no_change, no_change),
        triggers=(
            Trigger(sensor, above=True, threshold=options["vm_set_pu"] + options["tol"], move=lowering_move),
            Trigger(sensor, above=False, threshold=options["vm_set_pu"] - options["tol"], move=-lowering_move),
        ),
    )
