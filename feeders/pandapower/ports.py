"""The loads and static generators of a converted network, as ports of its circuit and as sites for devices."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandapower as pp

from tdflex.feeders.grid.circuit import DELTA, FIXED, WYE, Bus, Port
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Law
from tdflex.feeders.grid.network import Site
from tdflex.feeders.pandapower.solving import ZipLoads
from tdflex.feeders.pandapower.tables import LOAD_TABLES, PHASE_P, PHASE_Q, SGEN_TABLES, ElementKey, in_service


@dataclass(frozen=True)
class _Power:
    """An element's power in each of three phases or delta legs, before its `scaling`, and its laws."""

    phases_mva: list[complex]
    p_law: Law = CONSTANT_POWER
    q_law: Law = CONSTANT_POWER


def make_ports(
    net: pp.pandapowerNet, buses: dict[str, Bus], zip_loads: ZipLoads, unbalanced: bool, entries: Sequence[ElementKey]
) -> tuple[tuple[Port, ...], tuple[Site, ...]]:
    """A port for each leg that has power, and a site wherever there is a load.

    `entries` are the elements that the scale multiplies, in its order.
    """
    entry_of = {key: entry for entry, key in enumerate(entries)}
    zip_powers = _zip_powers(zip_loads)
    ports = []
    site_mw: dict[tuple[str, str], float] = defaultdict(float)
    for table in (*LOAD_TABLES, *SGEN_TABLES):
        is_load = table in LOAD_TABLES
        sign = 1 if is_load else -1
        for index, row in in_service(net[table]).to_dict("index").items():
            bus = buses[str(int(row["bus"]))]
            owner = entry_of.get((table, index), FIXED)
            power = zip_powers.get((table, index)) or _constant_power(table, row)
            legs = _legs_mva(power, row, unbalanced)
            for leg, s_mva in legs.items():
                if s_mva:
                    ports.append(Port(bus.pair(leg), sign * s_mva, owner, power.p_law, power.q_law))
            if not is_load:
                continue
            for leg, s_mva in legs.items():
                phase = "abc" if len(legs) == 3 else leg
                site_mw[bus.name, phase] += s_mva.real
            if not legs:
                site_mw.setdefault((bus.name, "abc"), 0.0)
    sites = [Site(bus, phase, load_mw) for (bus, phase), load_mw in site_mw.items()]
    return tuple(ports), tuple(sites)


def _zip_powers(zip_loads: ZipLoads) -> dict[ElementKey, _Power]:
    """The ZIP loads at 1 p.u. net.load has them at the voltages of the base flow instead."""
    powers = {}
    for index, stated, shares in zip(zip_loads.index, zip_loads.stated, zip_loads.shares, strict=True):
        z_p, i_p, z_q, i_q = shares
        p_law = Law(z=z_p, i=i_p, p=1 - z_p - i_p)
        q_law = Law(z=z_q, i=i_q, p=1 - z_q - i_q)
        powers["load", index] = _Power([complex(*stated) / 3] * 3, p_law, q_law)
    return powers


def _constant_power(table: str, row: dict[str, Any]) -> _Power:
    if table.startswith("asymmetric"):
        return _Power([complex(row[p], row[q]) for p, q in zip(PHASE_P, PHASE_Q, strict=True)])
    return _Power([complex(row["p_mw"], row["q_mvar"]) / 3] * 3)


def _legs_mva(power: _Power, row: dict[str, Any], unbalanced: bool) -> dict[str, complex]:
    """The power of each leg that states any, times the element's `scaling`."""
    if unbalanced:
        names = DELTA if row["type"] == "delta" else WYE
        legs = dict(zip(names, power.phases_mva, strict=True))
    else:
        legs = {"abc": sum(power.phases_mva)}
    return {leg: s_mva * row["scaling"] for leg, s_mva in legs.items() if s_mva}
