"""An OpenDSS feeder's own Generators, PVSystems and Storage, and the devices that they could become."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from tdflex.feeders.grid.network import Generator
from tdflex.feeders.grid.own_devices import AT_ZERO, gives_power, pv_keys, storage_keys
from tdflex.feeders.opendss.names import class_of, display_name, display_names, own_name
from tdflex.feeders.opendss.session import Session

KIND_OF_CLASS: dict[str, Literal["pv", "storage", "other"]] = {
    "pvsystem": "pv",
    "storage": "storage",
    "generator": "other",
}
CONSTANT_VOLTAGE_MODEL = 3  # OpenDSS's code for a Generator that regulates its voltage


@dataclass(frozen=True)
class Injection:
    """What one generator injects in the base flow, and where a device in its place would connect."""

    element: str
    kva: complex
    bus: str
    phase: str

    @property
    def device_name(self) -> str:
        return f"{class_of(self.element)}_{own_name(self.element)}"


def describe_generators(session: Session, injections: list[Injection], notes: list[str]) -> tuple[Generator, ...]:
    generators = []
    elements_by_remark = defaultdict(list)
    for injection in injections:
        element = injection.element
        kind = KIND_OF_CLASS[class_of(element)]
        device = None
        if kind == "pv":
            device = _pv_device(session, injection)
        elif kind == "storage":
            device = _storage_device(session, injection)
        generators.append(Generator(display_name(element), kind, injection.kva.real / 1e3, device))
        for remark in _remarks(session, injection, kind, device):
            elements_by_remark[kind, remark].append(element)
    for (_, remark), elements in elements_by_remark.items():
        notes.append(f"{display_names(elements)}: {remark}")
    return tuple(generators)


def _remarks(session: Session, injection: Injection, kind: str, device: dict | None) -> list[str]:
    remarks = []
    if kind == "pv" and not gives_power(injection.kva):
        remarks.append(f"{AT_ZERO}; set irradiance=1")
    if kind == "storage" and device:
        reserve = _share(session, injection.element, "%reserve")
        if device["soc_min"] < reserve - 1e-9:
            remarks.append("holds less than its reserve, so as a device its reserve is what it holds")
    if kind == "other" and int(session.text(injection.element, "model")) == CONSTANT_VOLTAGE_MODEL:
        remarks.append("holds no voltage, and has the base flow's reactive power")
    if kind != "other" and not device:
        remarks.append("has no rating, or no terminal that a device may use, so it cannot be a device")
    return remarks


def _pv_device(session: Session, injection: Injection) -> dict | None:
    element = injection.element
    inverter_kva = session.number(element, "kva")
    panel_kw = session.number(element, "pmpp") * session.number(element, "%pmpp") / 100
    rated_kw = min(panel_kw, inverter_kva)
    return pv_keys(injection.device_name, injection.bus, injection.phase, injection.kva, rated_kw, inverter_kva)


def _storage_device(session: Session, injection: Injection) -> dict | None:
    element = injection.element
    inverter_kva = session.number(element, "kva")
    usable_kw = _share(session, element, "%kwrated") * session.number(element, "kwrated")
    p_max_kw = min(usable_kw, inverter_kva)
    energy_kwh = session.number(element, "kwhrated")
    return storage_keys(
        injection.device_name,
        injection.bus,
        injection.phase,
        p_max_kw,
        inverter_kva,
        energy_kwh,
        soc_initial=_share(session, element, "%stored"),
        soc_min=_share(session, element, "%reserve"),
        charge_efficiency=_share(session, element, "%effcharge"),
        discharge_efficiency=_share(session, element, "%effdischarge"),
    )


def _share(session: Session, element: str, percentage: str) -> float:
    return session.number(element, percentage) / 100
