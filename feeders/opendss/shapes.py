"""An OpenDSS feeder's load shapes, as multipliers of the base flow's powers. Points are read when first needed.

A multiplier is complex: its real part scales real power, and its imaginary part scales reactive power.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.network import Shape
from tdflex.feeders.grid.shapes import DAY_S
from tdflex.feeders.opendss.loads import FIXED_KVAR_MODELS
from tdflex.feeders.opendss.names import class_of, display_name
from tdflex.feeders.opendss.session import Session

NO_POWER_KVA = 1e-6


@dataclass(frozen=True)
class Follower:
    """A load or generator that follows a yearly or daily shape."""

    entry: int  # of the circuit's scale
    element: str
    kva: complex  # in the base flow
    shape: str
    yearly: bool


@dataclass(frozen=True)
class _Loadshape:
    """A Loadshape as it is written."""

    points: Shape
    is_actual: bool  # its points are kW and kvar, and not multipliers
    has_q: bool  # it has points for reactive power


def find_followers(session: Session, elements: Sequence[str], stated_kva: Sequence[complex]) -> list[Follower]:
    """Storage is not dispatched by its shape, and whatever has status=fixed ignores its own, as in OpenDSS."""
    followers = []
    for entry, (element, kva) in enumerate(zip(elements, stated_kva, strict=True)):
        kind = class_of(element)
        yearly = session.text(element, "yearly").lower()
        daily = session.text(element, "daily").lower()
        size_kva = kva.real if kind == "pvsystem" else abs(kva)
        if kind == "storage" or not (yearly or daily) or not size_kva > NO_POWER_KVA:
            continue
        if kind == "pvsystem" or session.text(element, "status").lower() != "fixed":
            is_yearly = bool(yearly) and yearly != daily  # OpenDSS gives a load's daily shape as its yearly one too
            followers.append(Follower(entry, element, kva, yearly or daily, is_yearly))
    return followers


def read_shapes(
    start_session: Callable[[], Session], followers: Sequence[Follower]
) -> tuple[dict[int, Shape], list[str]]:
    """The shape of each follower's entry of the scale, and notes."""
    if not followers:
        return {}, []
    reader = _Reader(start_session())
    shapes = {follower.entry: reader.shape(follower) for follower in followers}
    notes = [f"{listed(names)}: {remark}" for remark, names in reader.remarks.items()]
    return shapes, notes


class _Reader:
    """Elements whose multipliers come out the same share one `Shape`."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self._loadshape = cache(self._read_loadshape)
        self._shared: dict[tuple, Shape] = {}

    def shape(self, follower: Follower) -> Shape:
        loadshape = self._loadshape(follower.shape, follower.yearly)
        if follower.yearly and self._session.text(follower.element, "daily"):
            self._remark(follower.element, "has a yearly and a daily shape, and follows the yearly one")
        if class_of(follower.element) == "pvsystem":
            return self._pv_shape(follower, loadshape.points)
        return self._load_or_generator_shape(follower, loadshape)

    def _pv_shape(self, follower: Follower, points: Shape) -> Shape:
        p = (self._pv_kw(follower, points) / follower.kva.real).round(7)
        has_fixed_q = abs(follower.kva.imag) > NO_POWER_KVA and self._reactive_key(follower.element) == "kvar"
        q = 1.0 if has_fixed_q else p
        values = p + 1j * q
        return self._shared.setdefault((points, values.tobytes()), replace(points, values=values))

    def _load_or_generator_shape(self, follower: Follower, loadshape: _Loadshape) -> Shape:
        element = follower.element
        kva = follower.kva
        points = loadshape.points
        is_load = class_of(element) == "load"
        has_fixed_q = is_load and int(self._session.text(element, "model")) in FIXED_KVAR_MODELS
        if not loadshape.is_actual and not has_fixed_q:
            return points

        # With actual kW alone, OpenDSS gives a load reactive power only by a stated power factor.
        by_pf = loadshape.is_actual and not loadshape.has_q and is_load and self._reactive_key(element) == "pf"
        p = points.values.real
        q = points.values.imag
        if loadshape.is_actual:
            loses_p = not kva.real and p.any()
            loses_q = not kva.imag and loadshape.has_q and q.any()
            if loses_p or loses_q:
                remark = "is stated at zero kW or kvar, and that part of its shape is lost; state its peak"
                self._remark(element, remark)

        divisor_kva = kva if loadshape.is_actual else None
        key = (points, divisor_kva, has_fixed_q, by_pf)
        if key not in self._shared:
            if loadshape.is_actual:
                p = p / kva.real if kva.real else np.ones_like(p)
                q = q / (kva.imag or np.inf) if loadshape.has_q else p * by_pf
            self._shared[key] = replace(points, values=p + 1j * (1.0 if has_fixed_q else q))
        return self._shared[key]

    def _remark(self, element: str, remark: str) -> None:
        self.remarks[remark].append(display_name(element))

    def _read_loadshape(self, name: str, yearly: bool) -> _Loadshape:
        selected = self._session.circuit.LoadShapes
        selected.Name = name
        count = selected.Npts
        interval_s = selected.sInterval
        p = np.array(selected.Pmult)
        q = np.array(selected.Qmult)
        has_q = bool(self._session.text(f"loadshape.{name}", "qmult").strip("[]() "))
        at_s = None if interval_s else 3600 * np.array(selected.TimeArray)
        if not count:
            return _Loadshape(Shape(name, np.array([1 + 1j]), DAY_S, "day"), is_actual=False, has_q=False)

        times_rise = at_s is None or (len(at_s) == count and at_s[-1] > 0 and (np.diff(at_s) >= 0).all())
        is_complete = len(p) == count and (len(q) == count or not has_q)
        if not (times_rise and is_complete and np.isfinite([*p, *q]).all()):
            raise InputError(
                f"{self._session.label}: loadshape {name} does not have {count} numbers for each of its arrays, at "
                "rising hours; correct npts or the arrays"
            )
        points = Shape(name, p + 1j * (q if has_q else p), interval_s, "year", at_s)
        if points.span_s <= DAY_S and not yearly:
            points = replace(points, counts_from="day")
        return _Loadshape(points, selected.UseActual, has_q)

    def _pv_kw(self, follower: Follower, points: Shape) -> np.ndarray:
        """From irradiance to the inverter's output, by way of temperature, efficiency, cut-out and its ratings."""
        session = self._session
        element = follower.element
        pmpp_kw = session.number(element, "pmpp")
        inverter_kva = session.number(element, "kva")
        temperature_factor = self._curve(element, "p-tcurve", self._temperatures_c(follower, points))
        panel_kw = pmpp_kw * session.number(element, "irradiance") * points.values.real * temperature_factor

        # Between its two thresholds the inverter stays as it was.
        turns_on = panel_kw >= session.number(element, "%cutin") * inverter_kva / 100
        turns_off = panel_kw < session.number(element, "%cutout") * inverter_kva / 100
        last_switching = np.maximum.accumulate(np.where(turns_on | turns_off, np.arange(len(panel_kw)), 0))
        is_on = ~turns_off[last_switching]
        output_kw = panel_kw * self._curve(element, "effcurve", panel_kw / inverter_kva) * is_on

        # At its kVA it gives up real power, unless it has been told not to, as the base flow shows if it is there.
        at_rating = abs(follower.kva) > inverter_kva * (1 - 1e-6)
        rating_kw = follower.kva.real if at_rating else inverter_kva * abs(session.number(element, "pf"))
        panel_limit_kw = pmpp_kw * session.number(element, "%pmpp") / 100
        return np.minimum(output_kw, min(panel_limit_kw, max(rating_kw, follower.kva.real)))

    def _temperatures_c(self, follower: Follower, points: Shape) -> np.ndarray:
        session = self._session
        element = follower.element
        stated_c = np.array([session.number(element, "temperature")])
        yearly = session.text(element, "tyearly") if follower.yearly else ""
        name = yearly or session.text(element, "tdaily")
        if not (name and session.text(element, "p-tcurve")):
            return stated_c
        values_c = np.array(session.array(f"tshape.{name}", "temp"))
        interval_s = session.number(f"tshape.{name}", "sinterval")
        if interval_s and len(values_c) and np.isclose(interval_s, points.seconds):
            return np.resize(values_c, len(points.values))
        self._remark(element, "its temperature shape has other intervals than its irradiance, so it is not used")
        return stated_c

    def _curve(self, element: str, key: str, x: np.ndarray) -> np.ndarray | float:
        """The element's XYCurve at x, or 1 if it has none. OpenDSS extrapolates a curve's end segments."""
        name = self._session.text(element, key)
        if not name:
            return 1.0
        xs = np.array(self._session.array(f"xycurve.{name}", "xarray"))
        ys = np.array(self._session.array(f"xycurve.{name}", "yarray"))
        if len(xs) < 2:
            return float(ys[0])
        k = np.searchsorted(xs, x).clip(1, len(xs) - 1)
        return ys[k - 1] + (x - xs[k - 1]) * (ys[k] - ys[k - 1]) / (xs[k] - xs[k - 1])

    def _reactive_key(self, element: str) -> str:
        """Which of kvar and pf was given last, if either. OpenDSS's JSON has only the properties that were set."""
        self._session.text(element, "kvar")  # which selects the element
        stated = [key.lower() for key in json.loads(self._session.circuit.ActiveDSSElement.ToJSON())]
        return next((key for key in reversed(stated) if key in ("kvar", "pf")), "")
