"""A pandapower network's own generators and storage, and the devices that they could be."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import Bus, Circuit, Port
from tdflex.feeders.grid.network import Generator
from tdflex.feeders.grid.own_devices import AT_ZERO, gives_power, pv_keys, storage_keys
from tdflex.feeders.pandapower.tables import ElementKey

MARKED_PV = re.compile(r"(?<![a-z])pv(?![a-z])|photovolt|solar", re.IGNORECASE)


@dataclass(frozen=True)
class GeneratorRow:
    """A generator or store as the file `stated` it. In the converted network it is static generator `sgen_index`."""

    table: str
    index: int
    stated: dict[str, Any]
    sgen_index: int

    @property
    def converted(self) -> ElementKey:
        """Where it is in the converted network."""
        table = "asymmetric_sgen" if self.table == "asymmetric_sgen" else "sgen"
        return table, self.sgen_index

    @property
    def device_name(self) -> str:
        return f"{self.table}_{self.index}"

    @property
    def kind(self) -> Literal["pv", "storage", "other"]:
        """It is PV if its type or its profile says so."""
        if self.table == "storage":
            return "storage"
        marks = f"{self.stated.get('type')} {self.stated.get('profile')}"
        if MARKED_PV.search(marks) and "storage" not in marks.lower():
            return "pv"
        return "other"

    def number(self, column: str) -> float:
        """NaN if the column is missing or holds no number."""
        try:
            return float(self.stated[column])
        except (KeyError, TypeError, ValueError):
            return math.nan

    def kilo(self, column: str) -> float:
        """A column in MW, MVA or MWh, as kW, kVA or kWh."""
        return 1e3 * self.number(column)


def describe_generators(rows: list[GeneratorRow], circuit: Circuit, notes: list[str]) -> tuple[Generator, ...]:
    """The generators for `rows`, which are in the order of their entries in the circuit's scale."""
    ports_of = defaultdict(list)
    for port in circuit.ports:
        ports_of[port.owner].append(port)

    generators = []
    indices_by_note = defaultdict(list)
    for entry, row in enumerate(rows, circuit.n_loads):
        legs = ports_of[entry]
        bus = circuit.buses[str(int(row.stated["bus"]))]
        phase = _phase(bus, legs)
        kva = -1e3 * sum((leg.s_mva for leg in legs), 0j)
        device = None
        texts = []
        if row.kind == "pv":
            rated_kw = _first_positive(row.kilo("p_mw"), row.kilo("max_p_mw"), row.kilo("sn_mva"))
            device = pv_keys(row.device_name, bus.name, phase, kva, rated_kw, row.kilo("sn_mva"))
            texts = _pv_notes(kva, legs)
        elif row.kind == "storage":
            device, texts = _storage(row, bus, phase)
        for text in texts:
            indices_by_note[row.table, text].append(row.index)
        generators.append(Generator(f"{row.table} {row.index}", row.kind, kva.real / 1e3, device))
    notes += [f"{table} {listed(indices)}: {text}" for (table, text), indices in indices_by_note.items()]
    return tuple(generators)


def _phase(bus: Bus, legs: list[Port]) -> str:
    """The phase of a generator with one leg. Any other is on all three."""
    if len(legs) == 1:
        for choice in bus.choices:
            if choice != "abc" and bus.pair(choice) == legs[0].pair:
                return choice
    return "abc"


def _pv_notes(kva: complex, legs: list[Port]) -> list[str]:
    texts = []
    if not gives_power(kva):
        texts.append(f"{AT_ZERO}; check p_mw and scaling")
    is_symmetric = len(legs) == 3 and len({leg.s_mva for leg in legs}) == 1
    if len(legs) > 1 and not is_symmetric:
        texts.append("as a device, it shares its power equally among the phases")
    return texts


def _storage(row: GeneratorRow, bus: Bus, phase: str) -> tuple[dict | None, list[str]]:
    """The keys of a store as a device, and notes on what is assumed."""
    discharge_kw = -row.kilo("min_p_mw")  # in pandapower, a store's positive power is charging
    charge_kw = row.kilo("max_p_mw")
    rated_kw = _first_positive(discharge_kw, charge_kw, row.kilo("sn_mva"), abs(row.kilo("p_mw")))
    energy_kwh = row.kilo("max_e_mwh")
    efficiency = _efficiency(row.number("efficiency_percent"))
    device = storage_keys(
        row.device_name,
        bus.name,
        phase,
        p_max_kw=rated_kw,
        inverter_kva=row.kilo("sn_mva"),
        energy_kwh=energy_kwh,
        charge_max_kw=_first_positive(charge_kw, rated_kw),
        soc_initial=0.01 * row.number("soc_percent"),
        soc_min=row.kilo("min_e_mwh") / energy_kwh if energy_kwh else math.nan,
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
    )
    if not device:
        return None, ["states no power or no max_e_mwh, so it cannot be a device"]

    assumptions = []
    if not (discharge_kw > 0 and charge_kw > 0):
        assumptions.append("charges and discharges at its one stated rating")
    if math.isnan(row.number("soc_percent")):
        assumptions.append("starts half full")
    if efficiency > 0:
        assumptions.append("has its efficiency_percent each way")
    if not assumptions:
        return device, []
    return device, [f"as a device, it {', and '.join(assumptions)}"]


def _efficiency(stated: float) -> float:
    """An efficiency_percent as a share. A value of at most 1 is taken to be a share already."""
    if 0 < stated <= 1:
        return stated
    if 1 < stated <= 100:
        return stated / 100
    return math.nan


def _first_positive(*values: float) -> float:
    return next((value for value in values if 0 < value < math.inf), math.nan)
