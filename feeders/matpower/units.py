"""The statements with which MATPOWER's distribution cases change ohms and kW into its own units.

Each is recognised by its form, and its known effect is applied. Nothing is evaluated.
"""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.matpower import columns as col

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
_INDEX_STATEMENT = re.compile(r"\[(?P<names>[\w,]+)\]=idx_(?P<matrix>bus|brch|gen)(\(\))?")

_NUMBER = r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_THOUSAND = r"(1e\+?0*3|1000)"
_P = r"mpc\.bus\(:,(PD|3)\)"
_Q = r"mpc\.bus\(:,(QD|4)\)"
_LOADS = r"mpc\.bus\(:,\[(PD,QD|3,4)\]\)"
_IMPEDANCES = r"mpc\.branch\(:,\[(BR_R,BR_X|3,4)\]\)"


@dataclass(frozen=True)
class _Form:
    """A kind of statement: its `pattern` once normalised, and the fields and variables that it `needs` set before it.

    The pattern of a statement that sets a variable has a group called name.
    """

    kind: str
    pattern: str
    needs: tuple[str, ...] = ()


_FORMS = (
    # pf = 0.85
    _Form("constant", rf"(?P<name>Vbase|Sbase|pf)=(?P<value>{_NUMBER})"),
    # Vbase = mpc.bus(1, BASE_KV) * 1e3
    _Form("volts", rf"(?P<name>Vbase)=mpc\.bus\((?P<row>[1-9]\d{{0,8}}),(BASE_KV|10)\)\*{_THOUSAND}", ("bus",)),
    # Sbase = mpc.baseMVA * 1e6
    _Form("volt_amperes", r"(?P<name>Sbase)=mpc\.baseMVA\*(1e\+?0*6|1000000)", ("baseMVA",)),
    # mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase)
    _Form("ohms", rf"{_IMPEDANCES}={_IMPEDANCES}/\(Vbase\^2/Sbase\)", ("branch", "Vbase", "Sbase")),
    # mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3
    _Form("kilowatts", rf"{_LOADS}={_LOADS}(/{_THOUSAND}|\*(1e-0*3|0?\.001))", ("bus",)),
    # mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf))
    _Form("reactive", rf"{_Q}={_P}\*sin\(acos\(pf\)\)", ("bus", "pf")),
    # mpc.bus(:, PD) = mpc.bus(:, PD) * pf
    _Form("real", rf"{_P}={_P}\*pf", ("bus", "pf")),
)


@dataclass(frozen=True)
class _Statement:
    """A recognised statement, with the named groups of its form's pattern."""

    line: int
    kind: str
    groups: dict[str, str]


@dataclass
class Conversions:
    """The recognised statements of one file, in its order."""

    _statements: list[_Statement] = field(default_factory=list)
    _variables: set[str] = field(default_factory=set)

    def recognise(self, statement: str, line: int, case_variable: str, fields: set[str]) -> bool:
        """Whether a statement has a known form, given the `fields` assigned so far. If so, it is kept for `apply`."""
        text = _normalised(statement, case_variable)
        index_statement = _INDEX_STATEMENT.fullmatch(text)
        if index_statement:
            names = index_statement["names"].split(",")
            expected = _INDEX_NAMES[index_statement["matrix"]].split()
            return names == expected[: len(names)]

        defined = fields | self._variables
        for form in _FORMS:
            found = re.fullmatch(form.pattern, text)
            if found and defined.issuperset(form.needs):
                groups = found.groupdict()
                self._statements.append(_Statement(line, form.kind, groups))
                if "name" in groups:
                    self._variables.add(groups["name"])
                return True
        return False

    def apply(self, base_mva: float, bus: np.ndarray, branch: np.ndarray, source: str) -> list[str]:
        """Change the matrices in place, and return a note of what was done, if anything was."""
        values: dict[str, float] = {}
        done = []
        for statement in self._statements:
            if "name" in statement.groups:
                name = statement.groups["name"]
                values[name] = _assigned_value(statement, base_mva, bus)
                _check_range(name, values[name], f"{source}, line {statement.line}")
            else:
                done.append(_convert(statement.kind, values, bus, branch))
        if not done:
            return []
        return [f"its closing statements were read as a change of units: {', '.join(done)}"]


def _normalised(statement: str, case_variable: str) -> str:
    """A statement in the one spelling that the patterns expect."""
    text = re.sub(rf"\b{case_variable}\.", "mpc.", statement)
    text = re.sub(r"(?<=\w)\s+(?=\w)", ",", text)  # [PD QD] is [PD,QD]
    text = "".join(text.split())
    text = re.sub(r"(?<=\d)E(?=[-+\d])", "e", text)  # 1E3 is 1e3
    return re.sub(r"\.(?=[*/^])", "", text)  # ./ is /


def _assigned_value(statement: _Statement, base_mva: float, bus: np.ndarray) -> float:
    if statement.kind == "constant":
        return float(statement.groups["value"])
    if statement.kind == "volt_amperes":
        return 1e6 * base_mva
    row = int(statement.groups["row"])  # counted from 1
    if row > len(bus):
        return math.nan
    return 1e3 * float(bus[row - 1, col.BASE_KV])


def _check_range(name: str, value: float, place: str) -> None:
    if name == "pf" and not 0 < value <= 1:
        raise InputError(f"{place}: pf comes to {value:g}; use a power factor above 0 and up to 1")
    if not 0 < value <= MAX_BASE:
        raise InputError(f"{place}: {name} comes to {value:g}; it must be a positive base")


def _convert(kind: str, values: dict[str, float], bus: np.ndarray, branch: np.ndarray) -> str:
    """Apply a statement that changes a matrix, and say what it did."""
    if kind == "ohms":
        branch[:, [col.BR_R, col.BR_X]] /= values["Vbase"] ** 2 / values["Sbase"]
        return f"impedances from ohms at {values['Vbase'] / 1e3:g} kV"
    if kind == "kilowatts":
        bus[:, [col.PD, col.QD]] /= 1e3
        return "loads from kW"
    if kind == "reactive":
        bus[:, col.QD] = bus[:, col.PD] * math.sin(math.acos(values["pf"]))
        return f"reactive power from a power factor of {values['pf']:g}"
    bus[:, col.PD] *= values["pf"]
    return "real power from apparent power"
