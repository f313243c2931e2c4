"""The balanced AC power flow of a transmission case, by Newton's method from a DC flow's angles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.transmission.case import UNLIMITED_MW, Case

TOLERANCE_MVA = 1e-7  # at each bus: a tenth of a watt
ROUNDING = 1e-14  # of a bus's admittance, which is all that can be reached beside a branch of almost no impedance
MOST_ITERATIONS = 30  # a flow that has a solution needs about five
LEAST_PU = 0.3  # a solution with a lower voltage is not one at which a grid runs
SET_POINT_RANGE_PU = 0.5, 1.5


@dataclass(frozen=True)
class AcResult:
    """`v_pu` is at each feeder's bus. Every number is NaN if the flow has not `converged`."""

    converged: bool
    v_pu: dict[str, float]
    v_min_pu: float
    v_max_pu: float
    loading_max_percent: float
    losses_mw: float


def ac_findings(case: Case) -> tuple[list[str], list[str]]:
    """What stands in the way of an AC flow, and notes on how it is solved."""
    ac, island, names = case.ac, case.islands(), np.array(case.gen_names)
    problems, notes, holds = list(ac.problems), list(ac.notes), ~np.isnan(ac.held_pu)
    if len(bad := np.array(case.branch_names)[~np.isfinite(ac.branch_mva).all(axis=1)]):
        problems.append(f"the resistance or charging of {listed(bad)} is not a finite number; correct it")
    if len(bad := np.flatnonzero(~np.isfinite(ac.shunt_mva + ac.load_mvar + ac.fixed_mvar))):
        problems.append(f"the reactive load or shunt at bus {listed(case.bus_numbers(bad))} is no number; correct it")
    if len(bad := names[~holds & ~np.isfinite(ac.gen_mvar)]):
        problems.append(f"the reactive power of {listed(bad)} is not a finite number; correct it")
    low, high = SET_POINT_RANGE_PU
    if len(bad := names[(ac.held_pu < low) | (ac.held_pu > high)]):
        problems.append(f"{listed(bad)} has no voltage set-point from {low} to {high} p.u.; give it one")
    if len(bad := np.flatnonzero(~np.isin(island, island[case.gen_bus[holds]]))):
        problems.append(
            f"no generator holds the voltage of bus {listed(case.bus_numbers(bad))}; make a generator's bus the "
            "reference bus"
        )
    if problems:
        return problems, notes
    held_pu, slack = _held_pu(case), _slack_gens(case)
    if len(others := names[holds & (ac.held_pu != held_pu[case.gen_bus])]):
        notes.append(f"the first voltage set-point at a bus counts, and not that of {listed(others)}")
    if len(slack) > island.max() + 1:
        notes.append("slack buses of one island all hold their angle, so their power is not the dispatched one")
    notes.append(f"losses and deviations fall on {listed(names[slack])}, at no cost; reactive limits are not enforced")
    return problems, notes


def _first_at_each(gens: np.ndarray, places: np.ndarray) -> np.ndarray:
    return gens[np.unique(places[gens], return_index=True)[1]]


def _held_pu(case: Case) -> np.ndarray:
    first = _first_at_each(np.flatnonzero(~np.isnan(case.ac.held_pu)), case.gen_bus)
    held_pu = np.full(len(case.load_mw), np.nan)
    held_pu[case.gen_bus[first]] = case.ac.held_pu[first]
    return held_pu


def _slack_gens(case: Case) -> np.ndarray:
    """One at each slack bus. In an island with none, it is at the first bus whose voltage is held, as in MATPOWER."""
    island = case.islands()[case.gen_bus]
    stated = _first_at_each(np.flatnonzero(~np.isnan(case.ac.slack_rad)), case.gen_bus)
    others = np.flatnonzero(~np.isnan(case.ac.held_pu) & ~np.isin(island, island[stated]))
    return np.append(stated, _first_at_each(_first_at_each(others, case.gen_bus), island))


class AcFlow:
    """Holds nothing that a solve changes. The case must have no problems among its `ac_findings`."""

    def __init__(self, case: Case) -> None:
        self.case, ac, count = case, case.ac, len(case.load_mw)
        f, t, buses = case.from_bus, case.to_bus, np.arange(count)
        self._rows, self._columns = np.concatenate([f, f, t, t, buses]), np.concatenate([f, t, f, t, buses])
        self._entries = np.append(ac.branch_mva.T, ac.shunt_mva)
        self._admittance = sp.csr_array((self._entries, (self._rows, self._columns)), shape=(count, count))
        self._at_bus = sp.eye_array(count, format="csr")[case.gen_bus].T.tocsr()
        self._named = np.unique(list(case.bus_index.values()))
        held_pu, slack = _held_pu(case), _slack_gens(case)
        self._start_pu = np.where(np.isnan(held_pu), np.nanmean(held_pu), held_pu)
        self._start_rad = np.zeros(count)
        self._start_rad[case.gen_bus[slack]] = np.nan_to_num(ac.slack_rad[slack])
        self._angles, self._sizes = np.setdiff1d(buses, case.gen_bus[slack]), np.flatnonzero(np.isnan(held_pu))
        unknown = np.append(self._angles, self._sizes)
        self._tolerance_mva = (TOLERANCE_MVA + ROUNDING * abs(self._admittance).sum(axis=1))[unknown, None]

        # The Jacobian has an entry for each of the admittances and then for each bus, in each of its four blocks.
        place = np.full((2, count), -1)
        place[0, self._angles], place[1, self._sizes] = np.split(np.arange(len(unknown)), [len(self._angles)])
        rows = place[[0, 0, 1, 1]][:, np.append(self._rows, buses)].ravel()
        columns = place[[0, 1, 0, 1]][:, np.append(self._columns, buses)].ravel()
        self._used = (rows >= 0) & (columns >= 0)
        self._pattern, self._unknowns = (rows[self._used], columns[self._used]), len(unknown)

        ends = sp.eye_array(count, format="csr")[f] - sp.eye_array(count, format="csr")[t]
        dc = (ends.T @ sp.diags_array(case.susceptance_mw) @ ends).tocsr()
        self._dc_offset_mw = ends.T @ (case.susceptance_mw * case.shift_rad) - dc @ self._start_rad
        self._dc = _factors(dc[self._angles][:, self._angles])

    def injections_mva(self, levels: np.ndarray, gen_mw: np.ndarray) -> np.ndarray:
        """(buses, periods), without shunts and feeders, from load levels and generation with a row for each period."""
        case, ac = self.case, self.case.ac
        made = self._at_bus @ (gen_mw + 1j * np.where(np.isnan(ac.held_pu), ac.gen_mvar, 0)).T
        fixed = case.fixed_mw - ac.shunt_mva.real + 1j * ac.fixed_mvar
        return made - (case.by_bus(levels) * (case.load_mw + 1j * ac.load_mvar) + fixed).T

    def solve(self, injected_mva: np.ndarray) -> np.ndarray:
        """The complex voltage of each bus for one period's injections, or NaN."""
        angle_rad = self._start_rad.copy()
        if self._dc:
            net_mw = injected_mva.real - self.case.ac.shunt_mva.real + self._dc_offset_mw
            angle_rad[self._angles] = self._dc.solve(net_mw[self._angles])
        return self._iterate(injected_mva[:, None], self._start_pu * np.exp(1j * angle_rad), None)[:, 0]

    def solve_near(self, injected_mva: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        """Many periods (buses, periods) whose solutions lie near `voltage`, with its Jacobian for them all."""
        found = self._iterate(injected_mva, voltage, _factors(self._jacobian(voltage)))
        for t in np.flatnonzero(np.isnan(found[0])):
            found[:, t] = self.solve(injected_mva[:, t])
        return found

    @np.errstate(all="ignore")  # a flow with no solution overflows, and ends as NaN
    def _iterate(self, injected_mva: np.ndarray, start: np.ndarray, factors: Any) -> np.ndarray:
        size, angle = (np.tile(part[:, None], injected_mva.shape[1]) for part in (abs(start), np.angle(start)))
        for _ in range(MOST_ITERATIONS):
            voltage = size * np.exp(1j * angle)
            excess = voltage * (self._admittance @ voltage).conj() - injected_mva
            mismatch = np.vstack([excess.real[self._angles], excess.imag[self._sizes]])
            settled = (abs(mismatch) <= self._tolerance_mva).all(axis=0)
            if settled.all() or not (lu := factors or _factors(self._jacobian(voltage[:, 0]))):
                break
            change = lu.solve(mismatch)
            angle[self._angles] -= change[: len(self._angles)]
            size[self._sizes] -= change[len(self._angles) :]
        return np.where(settled & (size.min(axis=0) > LEAST_PU), voltage, np.nan)

    def _jacobian(self, voltage: np.ndarray) -> Any:
        terms = voltage[self._rows] * (self._entries * voltage[self._columns]).conj()
        power, size = voltage * (self._admittance @ voltage).conj(), abs(voltage)
        by_angle, by_size = 1j * np.append(-terms, power), np.append(terms / size[self._columns], power / size)
        values = np.concatenate([by_angle.real, by_size.real, by_angle.imag, by_size.imag])[self._used]
        return sp.csc_array((values, self._pattern), shape=(self._unknowns,) * 2)

    def result(self, voltage: np.ndarray, feeders: dict[str, int]) -> AcResult:
        """`feeders` gives each one's bus by its position."""
        if np.isnan(voltage).any():
            return AcResult(False, dict.fromkeys(feeders, np.nan), np.nan, np.nan, np.nan, np.nan)
        case, ac, size = self.case, self.case.ac, abs(voltage)
        ends = voltage[np.column_stack([case.from_bus, case.to_bus])]
        current = (ac.branch_mva.reshape(-1, 2, 2) * ends[:, None, :]).sum(axis=2)
        power, rated = ends * current.conj(), (ac.rating_mva > 0) & (ac.rating_mva < UNLIMITED_MW)
        loading = abs(current if ac.rates_current else power)[rated] / ac.rating_mva[rated, None]
        return AcResult(
            converged=True,
            v_pu={name: float(size[bus]) for name, bus in feeders.items()},
            v_min_pu=float(size[self._named].min()),
            v_max_pu=float(size[self._named].max()),
            loading_max_percent=100 * float(loading.max(initial=0)),
            losses_mw=float(power.real.sum()),
        )


def _factors(matrix: Any) -> Any:
    """None for a matrix that is empty, singular or not finite."""
    if not matrix.shape[0] or not np.isfinite(matrix.data).all():
        return None
    try:
        return splu(matrix.tocsc())
    except RuntimeError:
        return None
