"""One period of the DC optimal power flow: its variables, and a function for each family of its constraints.

The symbols are those of the whole problem, which is stated in `opf.py`.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import scipy.sparse as sp

from tdflex.feeders.transmission.case import Case
from tdflex.feeders.transmission.equipment import DcLine

NO_LIMIT_MW = 1e7  # larger placeholders for no limit would only spoil the scaling


class Limit(IntEnum):
    """What an inequality limits."""

    OTHER = 0
    BRANCH = 1
    ENERGY = 2
    RAMP = 3
    MOST_AVAILABLE = 4
    LEAST_AVAILABLE = 5


@dataclass(frozen=True, eq=False)
class Equalities:
    """The constraints `matrix` x = `value`."""

    matrix: Any
    value: np.ndarray


@dataclass(frozen=True, eq=False)
class Inequalities:
    """The constraints `matrix` x <= `bound`. Those with a bound of `NO_LIMIT_MW` or more are left out if `in_mw`."""

    matrix: Any
    bound: np.ndarray
    kind: Limit = Limit.OTHER
    in_mw: bool = True

    @property
    def enforced(self) -> np.ndarray:
        if self.in_mw:
            return np.abs(self.bound) < NO_LIMIT_MW
        return np.ones(len(self.bound), bool)


@dataclass(frozen=True, eq=False)
class Variables:
    """The blocks of a period's variables x, in their order. Each is the sparse matrix that picks it out of x.

    Attributes
    ----------
    gen
        The output p of each generator, in MW. Stores and the ends of DC lines count as generators.
    angle
        The angle of each bus times the median susceptance, which makes it the size of a flow in MW.
    piecewise_cost
        The hourly cost y of each generator whose cost is piecewise linear.
    reverse
        The power r that each of the `two_way_lines` delivers at its sending end, in MW.
    energy
        The energy e of each store at the end of the period, in MWh.
    deviation
        The distance u of that energy from the store's energy at the start of the run, in MWh.
    """

    gen: Any
    angle: Any
    piecewise_cost: Any
    reverse: Any
    energy: Any
    deviation: Any

    @classmethod
    def of(cls, case: Case) -> "Variables":
        sizes = {
            "gen": len(case.gen_bus),
            "angle": len(case.load_mw),
            "piecewise_cost": len(np.unique(case.cost_segments[:, 0])),
            "reverse": len(two_way_lines(case)),
            "energy": len(case.stores),
            "deviation": len(case.stores),
        }
        identity = sp.eye_array(sum(sizes.values()), format="csr")
        blocks = {}
        first = 0
        for name, size in sizes.items():
            blocks[name] = identity[first : first + size]
            first += size
        return cls(**blocks)


@dataclass(frozen=True, eq=False)
class BranchFlows:
    """The flows f = b (theta_from - theta_to - shift) of the branches, as `matrix` x - `shift_mw`."""

    matrix: Any
    shift_mw: np.ndarray

    @classmethod
    def of(cls, case: Case, x: Variables) -> "BranchFlows":
        median_mw = np.median(np.abs(case.susceptance_mw)) if len(case.from_bus) else 1.0
        matrix = sp.diags_array(case.susceptance_mw / median_mw) @ case.branch_incidence() @ x.angle
        return cls(matrix, case.susceptance_mw * case.shift_rad)


def two_way_lines(case: Case) -> list[DcLine]:
    """The DC lines that may run in reverse and lose a share of their power, so that the direction matters."""
    return [line for line in case.dc_lines if line.loss_share and case.gen_max_mw[line.sender] > 0]


def power_balance(case: Case, x: Variables, flows: BranchFlows) -> Equalities:
    """At each bus, generation less the flows that leave is the fixed demand. A window adds its load and feeders."""
    incidence = case.branch_incidence()
    gens_at_bus = sp.eye_array(len(case.load_mw), format="csr")[case.gen_bus].T
    net_supply = gens_at_bus @ x.gen - incidence.T @ flows.matrix
    return Equalities(net_supply, case.fixed_mw - incidence.T @ flows.shift_mw)


def reference_angles(case: Case, x: Variables) -> Equalities:
    """theta = 0 at the reference bus of each island."""
    return Equalities(x.angle[case.reference], np.zeros(len(case.reference)))


def fixed_outputs(case: Case, x: Variables) -> Equalities:
    """p = p_max where p_min = p_max. Two inequalities would leave an interior-point solver no interior."""
    fixed = np.flatnonzero(_has_fixed_output(case))
    return Equalities(x.gen[fixed], case.gen_max_mw[fixed])


def dc_line_losses(case: Case, x: Variables) -> list[Equalities]:
    """p_receiver + eta p_sender + (1 / eta - eta) r = -loss_mw, with eta = 1 - loss_share.

    A line that runs forward has r = 0, and delivers eta of the -p_sender that it takes. One that runs in reverse has
    p_sender = r, and takes r / eta at its other end. Nothing forbids both at once, which keeps the program convex. That
    only wastes power, so it is chosen only at a negative price.
    """
    two_way = two_way_lines(case)
    equalities = []
    for line in case.dc_lines:
        efficiency = 1 - line.loss_share
        matrix = x.gen[[line.receiver]] + efficiency * x.gen[[line.sender]]
        if line in two_way:
            matrix += (1 / efficiency - efficiency) * x.reverse[[two_way.index(line)]]
        equalities.append(Equalities(matrix, np.array([-line.loss_mw])))
    return equalities


def energy_balance(case: Case, x: Variables, hours: float) -> Equalities:
    """e + hours p = 0 for each store. A window adds the energy before the period to the right-hand side."""
    return Equalities(x.energy + hours * x.gen[case.store_gens], np.zeros(len(case.stores)))


def generator_limits(case: Case, x: Variables) -> list[Inequalities]:
    """p_min <= p <= p_max, except where `fixed_outputs` or `availability_limits` apply."""
    widening_mw = np.where(_has_fixed_output(case), np.inf, 0)
    widening_mw[case.series_gens] = np.inf
    return [
        Inequalities(x.gen, case.gen_max_mw + widening_mw),
        Inequalities(-x.gen, widening_mw - case.gen_min_mw),
    ]


def branch_limits(case: Case, flows: BranchFlows) -> list[Inequalities]:
    """-f_max <= f <= f_max."""
    return [
        Inequalities(flows.matrix, case.limit_mw + flows.shift_mw, Limit.BRANCH),
        Inequalities(-flows.matrix, case.limit_mw - flows.shift_mw, Limit.BRANCH),
    ]


def piecewise_costs(case: Case, x: Variables) -> Inequalities:
    """slope p + intercept <= y for each segment. As y is minimised, it comes to lie on the highest."""
    owner, slope, intercept = case.cost_segments.T
    gens = owner.astype(int)
    _, cost_of_segment = np.unique(gens, return_inverse=True)
    matrix = sp.diags_array(slope) @ x.gen[gens] - x.piecewise_cost[cost_of_segment]
    return Inequalities(matrix, -intercept, in_mw=False)  # a currency may be of any size


def availability_limits(case: Case, x: Variables) -> list[Inequalities]:
    """The limits of the generators that follow a series. A window fills in their bounds."""
    output = x.gen[case.series_gens]
    placeholder_mw = np.zeros(len(case.following))
    return [
        Inequalities(output, placeholder_mw, Limit.MOST_AVAILABLE),
        Inequalities(-output, placeholder_mw, Limit.LEAST_AVAILABLE),
    ]


def dc_line_directions(case: Case, x: Variables) -> list[Inequalities]:
    """A two-way line's forward power r - p_sender and its reverse power r each lie between zero and their limit."""
    senders = np.array([line.sender for line in two_way_lines(case)], int)
    forward = x.reverse - x.gen[senders]
    return [
        Inequalities(sp.vstack([-forward, -x.reverse]), np.zeros(2 * len(senders))),
        Inequalities(forward, np.maximum(-case.gen_min_mw[senders], 0)),
        Inequalities(x.reverse, case.gen_max_mw[senders]),
    ]


def energy_limits(case: Case, x: Variables) -> list[Inequalities]:
    """e_min <= e <= e_max."""
    min_mwh = np.array([store.min_mwh for store in case.stores])
    max_mwh = np.array([store.max_mwh for store in case.stores])
    return [
        Inequalities(x.energy, max_mwh, Limit.ENERGY),
        Inequalities(-x.energy, -min_mwh, Limit.ENERGY),
    ]


def energy_deviations(case: Case, x: Variables) -> Inequalities:
    """|e - e_start| <= u."""
    start_mwh = np.array([store.start_mwh for store in case.stores])
    matrix = sp.vstack([x.energy - x.deviation, -x.energy - x.deviation])
    return Inequalities(matrix, np.append(start_mwh, -start_mwh))


def _has_fixed_output(case: Case) -> np.ndarray:
    fixed = case.gen_min_mw == case.gen_max_mw
    fixed[case.series_gens] = False
    return fixed
