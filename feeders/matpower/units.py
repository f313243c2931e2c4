"""The statements with which MATPOWER's distribution cases change ohms and kW into its own units.

Each is recognised by its form, and its known effect is applied. Nothing is evaluated.
"""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from flexcore.errors import InputError

PD, QD, BASE_KV, BR_R, BR_X = 2, 3, 9, 2, 3  # counted from 0
MAX_BASE = 1e15  # volts or volt-amperes: beyond any grid, and far from overflow

# What MATPOWER's idx functions return. Names in another order would mean other columns.
_INDEX_NAMES = {
    "bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX "
    "MU_VMIN",
    "brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX "
    "MU_ANGMIN MU_ANGMAX",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN "
    "QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
}
_NUMBER, _THOUSAND = r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", r"(1e\+?0*3|1000)"
_P, _Q = r"mpc\.bus\(:,(PD|3)\)", r"mpc\.bus\(:,(QD|4)\)"
_LOADS, _OHMS = r"mpc\.bus\(:,\[(PD,QD|3,4)\]\)", r"mpc\.branch\(:,\[(BR_R,BR_X|3,4)\]\)"
# Each form, with the fields and variables that must be set before it.
_FORMS = {
    "constant": (rf"(?P<name>Vbase|Sbase|pf)=(?P<value>{_NUMBER})", ()),
    "volts": (rf"(?P<name>Vbase)=mpc\.bus\((?P<row>[1-9]\d{{0,8}}),(BASE_KV|10)\)\*{_THOUSAND}", ("bus",)),
    "volt_amperes": (r"(?P<name>Sbase)=mpc\.baseMVA\*(1e\+?0*6|1000000)", ("baseMVA",)),
    "ohms": (rf"{_OHMS}={_OHMS}/\(Vbase\^2/Sbase\)", ("branch", "Vbase", "Sbase")),
    "kilowatts": (rf"{_LOADS}={_LOADS}(/{_THOUSAND}|\*(1e-0*3|0?\.001))", ("bus",)),
    "reactive": (rf"{_Q}={_P}\*sin\(acos\(pf\)\)", ("bus", "pf")),
    "real": (rf"{_P}={_P}\*pf", ("bus", "pf")),
}


@dataclass
class Conversions:
    """The recognised statements of one file, in its order."""

    steps: list[tuple[int, str, re.Match[str]]] = field(default_factory=list)
    _variables: set[str] = field(default_factory=set)

    def recognise(self, statement: str, line: int, case_variable: str, fields: set[str]) -> bool:
        text = re.sub(r"(?<=\w)\s+(?=\w)", ",", re.sub(rf"\b{case_variable}\.", "mpc.", statement))
        text = re.sub(r"\.(?=[*/^])", "", re.sub(r"(?<=\d)E(?=[-+\d])", "e", "".join(text.split())))
        if index := re.fullmatch(r"\[([\w,]+)\]=idx_(bus|brch|gen)(\(\))?", text):
            names = index[1].split(",")
            return names == _INDEX_NAMES[index[2]].split()[: len(names)]
        for kind, (form, needs) in _FORMS.items():
            if (found := re.fullmatch(form, text)) and set(needs) <= fields | self._variables:
                self.steps.append((line, kind, found))
                self._variables |= {found["name"]} if "name" in found.groupdict() else set()
                return True
        return False

    def apply(self, base_mva: float, bus: np.ndarray, branch: np.ndarray, source: str) -> list[str]:
        """Change the matrices in place, and say what was done."""
        values, done = dict[str, float](), []
        for line, kind, found in self.steps:
            if "name" in found.groupdict():
                name = found["name"]
                values[name] = value = _value(kind, found, base_mva, bus)
                if not 0 < value <= (1 if name == "pf" else MAX_BASE):
                    remedy = "use a power factor above 0 and up to 1" if name == "pf" else "it must be a positive base"
                    raise InputError(f"{source}, line {line}: {name} comes to {value:g}; {remedy}")
            elif kind == "ohms":
                branch[:, [BR_R, BR_X]] /= values["Vbase"] ** 2 / values["Sbase"]
                done.append(f"impedances from ohms at {values['Vbase'] / 1e3:g} kV")
            elif kind == "kilowatts":
                bus[:, [PD, QD]] /= 1e3
                done.append("loads from kW")
            elif kind == "reactive":
                bus[:, QD] = bus[:, PD] * math.sin(math.acos(values["pf"]))
                done.append(f"reactive power from a power factor of {values['pf']:g}")
            else:
                bus[:, PD] *= values["pf"]
                done.append("real power from apparent power")
        return [f"its closing statements were read as a change of units: {', '.join(done)}"] if done else []


def _value(kind: str, found: re.Match[str], base_mva: float, bus: np.ndarray) -> float:
    if kind == "constant":
        return float(found["value"])
    if kind == "volt_amperes":
        return 1e6 * base_mva
    return 1e3 * float(bus[row - 1, BASE_KV]) if (row := int(found["row"])) <= len(bus) else math.nan
