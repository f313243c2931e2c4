"""pandapower's tap and shunt controllers on a balanced network."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.control import ContinuousTapControl, DiscreteShuntController, DiscreteTapControl
from scipy import sparse

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.controls import Capacitor, Change, Control, Phasors, Regulator, Sensor, Trigger
from tdflex.feeders.pandapower.convert import in_service
from tdflex.feeders.pandapower.engine import Controller
from tdflex.feeders.pandapower.model import Model

SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
FIT_ERROR = 1e-9  # of a change in admittance: above rounding, and far below any other law of change


class NotModelled(Exception):
    """Says why a controller is left out."""


@dataclass
class Remarks:
    """Controllers' indices, by what a note says of them."""

    of: dict[str, list[int]]

    def add(self, index: int, text: str) -> None:
        self.of.setdefault(text, []).append(index)

    def leave_out(self, index: int, reason: str) -> None:
        self.add(index, f"{reason}, so it is not run, and what it controls stays as saved")

    @property
    def notes(self) -> list[str]:
        return [f"controller {listed(dict.fromkeys(indices))}: {text}" for text, indices in self.of.items()]


def take_controllers(net: pp.pandapowerNet, unbalanced: bool, remarks: Remarks) -> list[Controller]:
    """Empty net.controller. Gives the settings of those that may be modelled, one for each element."""
    found = []
    for index, row in in_service(net.controller).iterrows():
        try:
            if unbalanced:
                raise NotModelled("controllers are not modelled with phases: unbalanced")
            found += _settings(int(index), row, remarks)
        except NotModelled as reason:
            remarks.leave_out(index, str(reason))
        except (AttributeError, TypeError, ValueError):
            remarks.leave_out(index, "its settings cannot be read")
    net["controller"] = net.controller.iloc[:0]
    return found


def _settings(index: int, row: Any, remarks: Remarks) -> list[Controller]:
    given, level = row["object"], float(np.min(row["level"]))
    kind = type(given)
    if kind not in (DiscreteTapControl, ContinuousTapControl, DiscreteShuntController):
        name = given.get("_class") if isinstance(given, dict) else kind.__name__
        raise NotModelled(f"{name or 'its kind'} is not modelled")
    if not (getattr(given, "check_tap_bounds", True) and getattr(given, "check_step_bounds", True)):
        remarks.add(index, "kept within its element's range, though it is set not to check that")
    if kind is DiscreteShuntController:
        if given.increment != 1 or getattr(given, "reset_at_init", False):
            remarks.add(index, "moves one step at a time from where it is, whatever increment and reset_at_init say")
        options = {"vm_set_pu": float(given.vm_set_pu), "bus_index": int(given.controlled_bus), "tol": float(given.tol)}
        return [Controller(index, kind, "shunt", int(given.shunt_index), level, options)]
    keys = ("vm_lower_pu", "vm_upper_pu") if kind is DiscreteTapControl else ("vm_set_pu", "tol")
    columns = np.broadcast_arrays(np.atleast_1d(given.element_index), *(getattr(given, key) for key in keys))
    where = {"side": given.side, "element": given.element}
    return [
        Controller(
            index, kind, given.element, int(element), level, where | dict(zip(keys, map(float, values), strict=True))
        )
        for element, *values in zip(*columns, strict=True)
    ]


def model_controls(
    model: Model, controllers: list[Controller], remarks: Remarks
) -> tuple[tuple[Control, ...], tuple[Controller, ...]]:
    """Those whose model agrees with the matrices that pandapower builds at other positions."""
    users, kept = Counter((each.table, each.element) for each in controllers), []
    for each in controllers:
        try:
            if users[each.table, each.element] > 1:
                raise NotModelled("two controllers of one element are not modelled")
            if each.element not in in_service(model.net[each.table]).index:
                raise NotModelled(f"its {each.table} is not in service")
            control = _capacitor(model, each) if each.table == "shunt" else _regulator(model, each)
            _verify(model, each, control)
            kept.append((control, each))
        except NotModelled as reason:
            remarks.leave_out(each.index, str(reason))
    return tuple(control for control, _ in kept), tuple(each for _, each in kept)


def _verify(model: Model, controller: Controller, control: Control) -> None:
    for position in {control.lowest, control.highest, np.clip(control.start + 1, control.lowest, control.highest)}:
        u = float(control.setting(np.array(position)))
        expected = u * control.admittance.first + u**2 * control.admittance.second
        found = model.admittance_with(controller.table, controller.element, controller.column, position)
        size = abs(control.admittance.first).max()
        if not abs(found - model.admittance - expected).max() <= FIT_ERROR * size + 1e-14 * abs(found).max():
            if not abs(found - model.admittance).max():
                raise NotModelled("pandapower ignores its tap (fill in tap_changer_type and tap_neutral)")
            raise NotModelled("a change of angle or impedance with the position is not modelled")


def _voltage(model: Model, bus: int) -> Sensor:
    lookup = model.net._pd2ppc_lookups["bus"]
    if bus not in model.net.bus.index or not 0 <= lookup[bus] < model.n:
        raise NotModelled("its bus has no supply")
    if lookup[bus] in model.slack:
        raise NotModelled("its bus is a source's own")
    return Sensor(Phasors(model.to_voltages[[int(lookup[bus])]]))


def _numbers(row: Any, *columns: str) -> list[float]:
    values = row.reindex(columns).astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    if blank := [column for column, value in zip(columns, values, strict=True) if not np.isfinite(value)]:
        raise NotModelled(f"its element has no {listed(blank)}")
    return values.tolist()


def _regulator(model: Model, controller: Controller) -> Regulator:
    net, table, options = model.net, controller.table, controller.options
    trafo, side = net[table].loc[controller.element], options["side"]
    start, neutral, low, high, step = _numbers(
        trafo, "tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent"
    )
    if trafo.tap_side not in SIDES[table] or not step or not low < high:
        raise NotModelled("its transformer has no tap changer")
    winding, step = SIDES[table].index(trafo.tap_side), step / 100
    branch = net._pd2ppc_lookups["branch"][table][0] + net[table].index.get_loc(controller.element)
    branch += winding * len(net.trafo3w) if table == "trafo3w" else 0
    sensor = _voltage(model, int(trafo[f"{side}_bus"]))
    if not model.closed[branch]:
        raise NotModelled("its transformer has no supply")
    admittance, currents = model.tap_changes(branch, min(winding, 1))
    # pandapower's own rule for the way in which a tap moves the voltage.
    per_tap = step * (-1 if trafo.tap_side == "hv" else 1) * (-1 if side == "hv" else 1)
    if stepless := controller.kind is ContinuousTapControl:
        target, half_band = options["vm_set_pu"], options["vm_set_pu"] * options["tol"] / (1 + options["tol"])
        other = "mv" if side == "mv" else "lv"
        per_tap *= (
            trafo[f"vn_{other}_kv"]
            / trafo.vn_hv_kv
            * net.bus.vn_kv[trafo.hv_bus]
            / net.bus.vn_kv[trafo[f"{other}_bus"]]
        )
    else:
        lower, upper = options["vm_lower_pu"], options["vm_upper_pu"]
        target, half_band = (lower + upper) / 2, (upper - lower) / 2
        per_tap = np.sign(per_tap) * min(abs(per_tap), half_band)  # it moves whenever it is out of its band
    if not half_band > 0:
        raise NotModelled("its band has no width")
    return Regulator(
        name=f"{table} {controller.element}",
        lowest=low,
        highest=high,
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


def _capacitor(model: Model, controller: Controller) -> Capacitor:
    net, options = model.net, controller.options
    shunt = net.shunt.loc[controller.element]
    start, high, p_mw, q_mvar = _numbers(shunt, "step", "max_step", "p_mw", "q_mvar")
    sensor, row = _voltage(model, options["bus_index"]), int(net._pd2ppc_lookups["bus"][int(shunt.bus)])
    if row >= model.n or row in model.slack or not q_mvar or not 0 <= start <= high:
        raise NotModelled("its shunt cannot move the voltage, or is outside its own steps")
    ratio = net.bus.vn_kv[shunt.bus] / shunt.vn_kv if shunt.vn_kv > 0 else 1.0
    per_step = sparse.csr_array(([complex(p_mw, -q_mvar) * ratio**2], ([row], [row])), shape=(model.n, model.n))
    none, lowers = sparse.csr_array((len(model.branches.names), model.n), dtype=complex), 1 if q_mvar > 0 else -1
    return Capacitor(
        name=f"shunt {controller.element}",
        lowest=0,
        highest=high,
        start=start,
        delay=controller.level,
        admittance=Change(per_step, 0 * per_step),
        currents=Change(none, none),
        triggers=(
            Trigger(sensor, True, options["vm_set_pu"] + options["tol"], lowers),
            Trigger(sensor, False, options["vm_set_pu"] - options["tol"], -lowers),
        ),
    )
