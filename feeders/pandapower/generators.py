"""A pandapower network's own generators and storage."""

import math
import re
from dataclasses import dataclass
from typing import Any, Literal

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import Bus, Port
from tdflex.feeders.grid.network import Generator
from tdflex.feeders.grid.own_devices import AT_ZERO, gives_power, pv_keys, storage_keys

MARKED_PV = re.compile(r"(?<![a-z])pv(?![a-z])|photovolt|solar", re.IGNORECASE)


@dataclass(frozen=True)
class Own:
    """A row of the file's `table`, as it was `stated`. The engine has it as row `held_index` of `held_table`."""

    table: str
    index: int
    stated: dict[str, Any]
    held_index: int

    @property
    def held_table(self) -> str:
        return "asymmetric_sgen" if self.table == "asymmetric_sgen" else "sgen"

    @property
    def kind(self) -> Literal["pv", "storage", "other"]:
        if self.table == "storage":
            return "storage"
        marks = f"{self.stated.get('type')} {self.stated.get('profile')}"
        return "pv" if MARKED_PV.search(marks) and "storage" not in marks.lower() else "other"

    def number(self, column: str, factor: float = 1.0) -> float:
        try:
            return factor * float(self.stated[column])
        except (KeyError, TypeError, ValueError):
            return math.nan


def describe(
    owns: list[Own], ports: list[list[Port]], buses: dict[str, Bus], notes: list[str]
) -> tuple[Generator, ...]:
    """`ports` are each one's own."""
    generators, remarks = [], dict[tuple[str, str], list[int]]()
    for own, legs in zip(owns, ports, strict=True):
        bus, kva = buses[str(int(own.stated["bus"]))], -1e3 * sum((leg.s_mva for leg in legs), 0j)
        phase = next((c for c in bus.choices if c != "abc" and [bus.pair(c)] == [leg.pair for leg in legs]), "abc")
        where, device, told = (f"{own.table}_{own.index}", bus.name, phase), None, []
        if own.kind == "pv":
            rated_kw = _first_positive(*(own.number(column, 1e3) for column in ("p_mw", "max_p_mw", "sn_mva")))
            device = pv_keys(*where, kva, rated_kw, own.number("sn_mva", 1e3))
            told = [] if gives_power(kva) else [f"{AT_ZERO}; check p_mw and scaling"]
            if phase == "abc" and len(legs) > 1 and len({leg.s_mva for leg in legs}) + 3 - len(legs) > 1:
                told.append("as a device, it shares its power equally among the phases")
        elif own.kind == "storage":
            device = _storage(own, where, told)
        for text in told:
            remarks.setdefault((own.table, text), []).append(own.index)
        generators.append(Generator(f"{own.table} {own.index}", own.kind, kva.real / 1e3, device))
    notes += [f"{table} {listed(indices)}: {text}" for (table, text), indices in remarks.items()]
    return tuple(generators)


def _storage(own: Own, where: tuple[str, str, str], told: list[str]) -> dict | None:
    """In pandapower a store's positive power is charging."""
    out_kw, in_kw, energy_kwh = own.number("min_p_mw", -1e3), own.number("max_p_mw", 1e3), own.number("max_e_mwh", 1e3)
    rated_kw = _first_positive(out_kw, in_kw, own.number("sn_mva", 1e3), abs(own.number("p_mw", 1e3)))
    efficiency = own.number("efficiency_percent")
    efficiency = efficiency / 100 if 1 < efficiency <= 100 else efficiency if 0 < efficiency <= 1 else math.nan
    device = storage_keys(
        *where,
        rated_kw,
        own.number("sn_mva", 1e3),
        energy_kwh,
        charge_max_kw=_first_positive(in_kw, rated_kw),
        soc_initial=own.number("soc_percent", 0.01),
        soc_min=own.number("min_e_mwh", 1e3) / (energy_kwh or math.nan),
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
    )
    assumed = {
        "charges and discharges at its one stated rating": not (out_kw > 0 and in_kw > 0),
        "starts half full": math.isnan(own.number("soc_percent")),
        "has its efficiency_percent each way": efficiency > 0,
    }
    if not device:
        told.append("states no power or no max_e_mwh, so it cannot be a device")
    elif texts := [text for text, holds in assumed.items() if holds]:
        told.append(f"as a device, it {', and '.join(texts)}")
    return device


def _first_positive(*values: float) -> float:
    return next((value for value in values if 0 < value < math.inf), math.nan)
