"""An OpenDSS feeder's own Generators, PVSystems and Storage, each of which the engine has as constant powers."""

from typing import Literal

from tdflex.feeders.grid.network import Generator
from tdflex.feeders.grid.own_devices import AT_ZERO, gives_power, pv_keys, storage_keys
from tdflex.feeders.opendss.base_flow import named
from tdflex.feeders.opendss.session import Session

KINDS: dict[str, Literal["pv", "storage", "other"]] = {"pvsystem": "pv", "storage": "storage", "generator": "other"}


def describe(session: Session, owns: dict[str, tuple[complex, str, str]], notes: list[str]) -> tuple[Generator, ...]:
    """`owns` gives the kVA that each injects in the base flow, and its bus and phase."""
    generators, remarks = [], dict[tuple[str, str], list[str]]()
    for name, (kva, bus, phase) in owns.items():
        kind, _, own_name = name.partition(".")
        where, device, told = (f"{kind}_{own_name}", bus, phase), None, []
        if kind == "pvsystem":
            pmpp_kw, share, inverter_kva = session.numbers(name, "pmpp", "%pmpp", "kva")
            device = pv_keys(*where, kva, min(pmpp_kw * share / 100, inverter_kva), inverter_kva)
            told += [] if gives_power(kva) else [f"{AT_ZERO}; set irradiance=1"]
        elif kind == "storage":
            device = _storage(session, name, where)
            if device and device["soc_min"] < float(session.ask(name, "%reserve")) / 100 - 1e-9:
                told.append("holds less than its reserve, so as a device its reserve is what it holds")
        elif int(session.ask(name, "model")) == 3:
            told.append("holds no voltage, and has the base flow's reactive power")
        if kind != "generator" and not device:
            told.append("has no rating, or no terminal that a device may use, so it cannot be a device")
        for text in told:
            remarks.setdefault((kind, text), []).append(name)
        generators.append(Generator(f"{kind} {own_name}", KINDS[kind], kva.real / 1e3, device))
    notes += [f"{named(names)}: {text}" for (_, text), names in remarks.items()]
    return tuple(generators)


def _storage(session: Session, name: str, where: tuple[str, str, str]) -> dict | None:
    rated_kw, inverter_kva, energy_kwh = session.numbers(name, "kwrated", "kva", "kwhrated")
    keys = "%kwrated", "%stored", "%reserve", "%effcharge", "%effdischarge"
    usable, stored, reserve, into, out_of = (percent / 100 for percent in session.numbers(name, *keys))
    return storage_keys(
        *where,
        min(usable * rated_kw, inverter_kva),
        inverter_kva,
        energy_kwh,
        soc_initial=stored,
        soc_min=reserve,
        charge_efficiency=into,
        discharge_efficiency=out_of,
    )
