"""An OpenDSS feeder's load shapes, as multipliers of the base flow's powers. Points are read when first needed."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.network import Shape
from tdflex.feeders.grid.shapes import DAY_S
from tdflex.feeders.opendss.session import Session


@dataclass(frozen=True)
class Follower:
    """Entry `entry` of the scale, which is `kva` in the base flow, and follows a yearly or daily shape."""

    entry: int
    element: str
    kva: complex
    shape: str
    yearly: bool


def followers(session: Session, entries: Sequence[tuple[str, complex]]) -> list[Follower]:
    """Storage is not dispatched by its shape, and whatever has status=fixed ignores its own, as in OpenDSS."""
    found = []
    for entry, (element, kva) in enumerate(entries):
        kind = element.partition(".")[0]
        yearly, daily = (session.ask(element, key).lower() for key in ("yearly", "daily"))
        has_power = (kva.real if kind == "pvsystem" else abs(kva)) > 1e-6
        follows = kind != "storage" and (yearly or daily) and has_power
        if follows and (kind == "pvsystem" or session.ask(element, "status").lower() != "fixed"):
            found.append(Follower(entry, element, kva, yearly or daily, bool(yearly) and yearly != daily))
    return found


def read_shapes(start_session: Callable[[], Session], wanted: Sequence[Follower]) -> tuple[dict[int, Shape], list[str]]:
    if not wanted:
        return {}, []
    reader = _Reader(start_session())
    shapes = {each.entry: reader.shape(each) for each in wanted}
    return shapes, [f"{listed(names)}: {text}" for text, names in reader.remarks.items()]


class _Reader:
    def __init__(self, session: Session) -> None:
        self._session = session
        self.remarks: dict[str, list[str]] = {}
        self._points = cache(self._read_points)
        self._made: dict[tuple, Shape] = {}

    def shape(self, follower: Follower) -> Shape:
        """Elements whose multipliers come out the same share one shape."""
        element, kva = follower.element, follower.kva
        points, is_actual, has_q = self._points(follower.shape, follower.yearly)
        if follower.yearly and self._session.ask(element, "daily"):
            self._remark(element, "has a yearly and a daily shape, and follows the yearly one")
        if element.startswith("pvsystem"):
            values = (self._pv_kw(follower, points) / kva.real).round(7)
            values = values + 1j * (1.0 if abs(kva.imag) > 1e-6 and self._reactive_key(element) == "kvar" else values)
            return self._made.setdefault((points, values.tobytes()), replace(points, values=values))
        fixed_q = element.startswith("load") and int(self._session.ask(element, "model")) in (6, 7)
        if not is_actual and not fixed_q:
            return points
        # With actual kW alone, OpenDSS gives a load reactive power only by a stated power factor.
        by_pf = is_actual and not has_q and element.startswith("load") and self._reactive_key(element) == "pf"
        if (key := (points, is_actual and kva, fixed_q, by_pf)) not in self._made:
            p, q = points.values.real, points.values.imag
            if is_actual:
                p = p / kva.real if kva.real else np.ones_like(p)
                q = q / (kva.imag or np.inf) if has_q else p * by_pf
            self._made[key] = replace(points, values=p + 1j * (1.0 if fixed_q else q))
        if is_actual and (
            (not kva.real and points.values.real.any()) or (not kva.imag and has_q and points.values.imag.any())
        ):
            self._remark(element, "is stated at zero kW or kvar, and that part of its shape is lost; state its peak")
        return self._made[key]

    def _remark(self, element: str, text: str) -> None:
        self.remarks.setdefault(text, []).append(element.replace(".", " ", 1))

    def _read_points(self, name: str, yearly: bool) -> tuple[Shape, bool, bool]:
        """The shape as written, whether it is in kW, and whether it has points for reactive power."""
        given = self._session.circuit.LoadShapes
        given.Name = name
        count, seconds, p, q = given.Npts, given.sInterval, np.array(given.Pmult), np.array(given.Qmult)
        has_q = bool(self._session.ask(f"loadshape.{name}", "qmult").strip("[]() "))
        at_s = None if seconds else 3600 * np.array(given.TimeArray)
        if not count:
            return Shape(name, np.array([1 + 1j]), DAY_S, "day"), False, False
        ordered = at_s is None or (len(at_s) == count and at_s[-1] > 0 and (np.diff(at_s) >= 0).all())
        if not (ordered and len(p) == count and (len(q) == count or not has_q) and np.isfinite([*p, *q]).all()):
            raise InputError(
                f"{self._session.label}: loadshape {name} does not have {count} numbers for each of its arrays, at "
                "rising hours; correct npts or the arrays"
            )
        shape = Shape(name, p + 1j * (q if has_q else p), seconds, "year", at_s)
        return (
            replace(shape, counts_from="day") if shape.span_s <= DAY_S and not yearly else shape,
            given.UseActual,
            has_q,
        )

    def _pv_kw(self, follower: Follower, points: Shape) -> np.ndarray:
        """From irradiance to the inverter's output, by way of temperature, efficiency, cut-out and its ratings."""
        session, element = self._session, follower.element
        keys = "pmpp", "irradiance", "%pmpp", "kva", "%cutin", "%cutout", "pf"
        pmpp_kw, irradiance, most, inverter_kva, cut_in, cut_out, power_factor = session.numbers(element, *keys)
        heat = self._curve(element, "p-tcurve", self._temperatures(follower, points))
        panel_kw = pmpp_kw * irradiance * points.values.real * heat
        # Between its two thresholds the inverter stays as it was.
        on, off = panel_kw >= cut_in * inverter_kva / 100, panel_kw < cut_out * inverter_kva / 100
        decided = np.maximum.accumulate(np.where(on | off, np.arange(len(on)), 0))
        output_kw = panel_kw * self._curve(element, "effcurve", panel_kw / inverter_kva) * ~off[decided]
        # At its kVA it gives up real power, unless it has been told not to, as the base flow shows if it is there.
        at_rating = abs(follower.kva) > inverter_kva * (1 - 1e-6)
        rating_kw = follower.kva.real if at_rating else inverter_kva * abs(power_factor)
        return np.minimum(output_kw, min(pmpp_kw * most / 100, max(rating_kw, follower.kva.real)))

    def _temperatures(self, follower: Follower, points: Shape) -> np.ndarray:
        session, element = self._session, follower.element
        stated_c = np.array(session.numbers(element, "temperature"))
        name = (follower.yearly and session.ask(element, "tyearly")) or session.ask(element, "tdaily")
        if not (name and session.ask(element, "p-tcurve")):
            return stated_c
        values_c, seconds = self._array(f"tshape.{name}", "temp"), float(session.ask(f"tshape.{name}", "sinterval"))
        if seconds and len(values_c) and np.isclose(seconds, points.seconds):
            return np.resize(values_c, len(points.values))
        self._remark(element, "its temperature shape has other intervals than its irradiance, so it is not used")
        return stated_c

    def _curve(self, element: str, key: str, x: np.ndarray) -> np.ndarray | float:
        """OpenDSS carries a curve's end segments on."""
        if not (name := self._session.ask(element, key)):
            return 1.0
        xs, ys = (self._array(f"xycurve.{name}", axis) for axis in ("xarray", "yarray"))
        if len(xs) < 2:
            return float(ys[0])
        k = np.searchsorted(xs, x).clip(1, len(xs) - 1)
        return ys[k - 1] + (x - xs[k - 1]) * (ys[k] - ys[k - 1]) / (xs[k] - xs[k - 1])

    def _array(self, element: str, key: str) -> np.ndarray:
        return np.array(self._session.ask(element, key).strip("[]() ").replace(",", " ").split(), dtype=float)

    def _reactive_key(self, element: str) -> str:
        """Which of kvar and pf was given last, if either. OpenDSS's JSON has only the properties that were set."""
        self._session.ask(element, "kvar")
        stated = [key.lower() for key in json.loads(self._session.circuit.ActiveDSSElement.ToJSON())]
        return next((key for key in reversed(stated) if key in ("kvar", "pf")), "")
