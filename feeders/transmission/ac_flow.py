"""The balanced AC power flow of a transmission case, by Newton's method in polar coordinates.

With the bus admittance matrix Y, in MVA at 1 p.u., the voltages V = |V| exp(j theta) and the given injections S in
MVA, the mismatch at the buses is

    F = V conj(Y V) - S.

The unknowns are theta at every bus but the slack buses, and |V| at every bus whose voltage no generator holds. The
equations are Re F = 0 at the first of these and Im F = 0 at the second. Each iteration subtracts J^-1 (Re F, Im F) from
the unknowns. With M_ik = V_i conj(Y_ik V_k), whose row i adds up to the power S_i(V), the Jacobian J holds the real
and imaginary parts of

    dF_i / dtheta_k = -j M_ik       + j S_i(V) if i = k,
    dF_i / d|V_k|   = M_ik / |V_k|  + S_i(V) / |V_i| if i = k.

The iteration starts from the voltage set-points and the angles of a DC flow. Reactive limits are not enforced.
"""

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
SET_POINT_RANGE_PU = (0.5, 1.5)
MOST_OVERLOADED = 20  # branches that a result names, as every step stores them


@dataclass(frozen=True)
class AcResult:
    """`v_pu` is at each feeder's bus. Every number is NaN if the flow has not `converged`.

    `overloaded` has the loading in percent of the worst branches that are above their rating, by name.
    """

    converged: bool
    v_pu: dict[str, float]
    v_min_pu: float
    v_max_pu: float
    loading_max_percent: float
    losses_mw: float
    overloaded: dict[str, float]


class AcFlow:
    """The AC flow of a case that has no errors among its `ac_findings`. No solve depends on an earlier one."""

    def __init__(self, case: Case) -> None:
        self.case = case
        count = len(case.load_mw)
        buses = np.arange(count)
        self._gens_at_bus = sp.eye_array(count, format="csr")[case.gen_bus].T.tocsr()
        self._numbered_buses = np.unique(list(case.bus_index.values()))

        # Y as a list of entries, in which those at the same place add up: four for each branch, and each shunt.
        self._y_rows = np.concatenate([case.from_bus, case.from_bus, case.to_bus, case.to_bus, buses])
        self._y_columns = np.concatenate([case.from_bus, case.to_bus, case.from_bus, case.to_bus, buses])
        self._y_entries = np.append(case.ac.branch_mva.T, case.ac.shunt_mva)
        self._Y = sp.csr_array((self._y_entries, (self._y_rows, self._y_columns)), shape=(count, count))

        held_pu = _held_pu(case)
        slack_gens = _slack_gens(case)
        slack_buses = case.gen_bus[slack_gens]
        self._start_pu = np.where(np.isnan(held_pu), np.nanmean(held_pu), held_pu)
        self._start_rad = np.zeros(count)
        self._start_rad[slack_buses] = np.nan_to_num(case.ac.slack_rad[slack_gens])

        self._free_angles = np.setdiff1d(buses, slack_buses)
        self._free_magnitudes = np.flatnonzero(np.isnan(held_pu))
        bus_of_equation = np.append(self._free_angles, self._free_magnitudes)
        bus_tolerance_mva = TOLERANCE_MVA + ROUNDING * abs(self._Y).sum(axis=1)
        self._tolerance_mva = bus_tolerance_mva[bus_of_equation, None]
        self._in_jacobian, self._jacobian_places = self._jacobian_pattern()

        # The DC flow is B theta = P + A'(b shift), of which the slack buses' known angles move to the right.
        incidence = case.branch_incidence()
        B = (incidence.T @ sp.diags_array(case.susceptance_mw) @ incidence).tocsr()
        self._dc_offset_mw = incidence.T @ (case.susceptance_mw * case.shift_rad) - B @ self._start_rad
        self._dc_factors = _lu_factors(B[self._free_angles][:, self._free_angles])

    def injections_mva(self, levels: np.ndarray, gen_mw: np.ndarray) -> np.ndarray:
        """S (buses, T) without the feeders, for load levels (T,) or (T, areas) and a dispatch (T, generators)."""
        case = self.case
        ac = case.ac
        gen_mvar = np.where(np.isnan(ac.held_pu), ac.gen_mvar, 0)
        generated_mva = self._gens_at_bus @ (gen_mw + 1j * gen_mvar).T
        load_mva = case.levels_by_bus(levels) * (case.load_mw + 1j * ac.load_mvar)
        fixed_mva = case.fixed_mw - ac.shunt_mva.real + 1j * ac.fixed_mvar  # the shunts are in Y
        return generated_mva - (load_mva + fixed_mva).T

    def solve(self, injected_mva: np.ndarray) -> np.ndarray:
        """The complex voltages (buses,) for one period's injections (buses,), or NaN."""
        angle_rad = self._start_rad.copy()
        if self._dc_factors is not None:
            net_mw = injected_mva.real - self.case.ac.shunt_mva.real + self._dc_offset_mw
            angle_rad[self._free_angles] = self._dc_factors.solve(net_mw[self._free_angles])
        start = self._start_pu * np.exp(1j * angle_rad)
        return self._iterate(injected_mva[:, None], start, fixed_factors=None)[:, 0]

    def solve_near(self, injected_mva: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        """The voltages (buses, T) for injections (buses, T) whose solutions lie near `voltage` (buses,).

        All periods iterate together with the Jacobian at `voltage`, which is the chord method. Those that do not
        converge are then solved one by one.
        """
        voltages = self._iterate(injected_mva, voltage, _lu_factors(self._jacobian(voltage)))
        for t in np.flatnonzero(np.isnan(voltages[0])):
            voltages[:, t] = self.solve(injected_mva[:, t])
        return voltages

    def result(self, voltage: np.ndarray, feeders: dict[str, int]) -> AcResult:
        """The figures of one period's solution. `feeders` gives the position of each one's bus."""
        if np.isnan(voltage).any():
            return AcResult(False, dict.fromkeys(feeders, np.nan), np.nan, np.nan, np.nan, np.nan, {})
        ac = self.case.ac
        # These arrays have a row for each branch and a column for each of its ends.
        end_voltage = voltage[np.column_stack([self.case.from_bus, self.case.to_bus])]
        current = (ac.branch_mva.reshape(-1, 2, 2) * end_voltage[:, None, :]).sum(axis=2)
        power_mva = end_voltage * current.conj()
        carried = abs(current if ac.rates_current else power_mva)
        rated = (ac.rating_mva > 0) & (ac.rating_mva < UNLIMITED_MW)
        loading_percent = np.zeros(len(rated))
        loading_percent[rated] = 100 * (carried[rated].max(axis=1) / ac.rating_mva[rated])
        worst = np.argsort(-loading_percent, kind="stable")[:MOST_OVERLOADED].tolist()

        v_pu = abs(voltage)
        return AcResult(
            converged=True,
            v_pu={name: float(v_pu[bus]) for name, bus in feeders.items()},
            v_min_pu=float(v_pu[self._numbered_buses].min()),
            v_max_pu=float(v_pu[self._numbered_buses].max()),
            loading_max_percent=float(loading_percent.max(initial=0)),
            losses_mw=float(power_mva.real.sum()),
            overloaded={
                self.case.branch_names[k]: float(loading_percent[k]) for k in worst if loading_percent[k] > 100
            },
        )

    @np.errstate(all="ignore")  # a flow with no solution overflows, and ends as NaN
    def _iterate(self, injected_mva: np.ndarray, start: np.ndarray, fixed_factors: Any) -> np.ndarray:
        """The voltages (buses, T), or NaN. Without `fixed_factors`, J is that of the first period's latest iterate."""
        periods = injected_mva.shape[1]
        v_pu = np.tile(abs(start)[:, None], periods)
        angle_rad = np.tile(np.angle(start)[:, None], periods)
        for _ in range(MOST_ITERATIONS):
            voltage = v_pu * np.exp(1j * angle_rad)
            F = voltage * (self._Y @ voltage).conj() - injected_mva
            mismatch = np.vstack([F.real[self._free_angles], F.imag[self._free_magnitudes]])
            converged = (abs(mismatch) <= self._tolerance_mva).all(axis=0)
            if converged.all():
                break
            factors = fixed_factors or _lu_factors(self._jacobian(voltage[:, 0]))
            if factors is None:
                break
            step = factors.solve(mismatch)
            step[:, converged] = 0  # or a period's last digits would depend on the later periods that it is solved with
            angle_rad[self._free_angles] -= step[: len(self._free_angles)]
            v_pu[self._free_magnitudes] -= step[len(self._free_angles) :]
        return np.where(converged & (v_pu.min(axis=0) > LEAST_PU), voltage, np.nan)

    def _jacobian(self, voltage: np.ndarray) -> Any:
        """J at `voltage`. Each of its four blocks has a term for each entry of Y, and then one for each bus."""
        M = voltage[self._y_rows] * (self._y_entries * voltage[self._y_columns]).conj()
        power_mva = voltage * (self._Y @ voltage).conj()
        v_pu = abs(voltage)
        by_angle = 1j * np.append(-M, power_mva)
        by_magnitude = np.append(M / v_pu[self._y_columns], power_mva / v_pu)
        terms = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
        unknowns = len(self._free_angles) + len(self._free_magnitudes)
        return sp.csc_array((terms[self._in_jacobian], self._jacobian_places), shape=(unknowns, unknowns))

    def _jacobian_pattern(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Which of the terms in `_jacobian` are of an equation by an unknown, and their rows and columns in J."""
        buses = np.arange(len(self.case.load_mw))
        # The position of each bus's unknown, which is also that of its equation, or -1 if it has none.
        angle = np.full(len(buses), -1)
        angle[self._free_angles] = np.arange(len(self._free_angles))
        magnitude = np.full(len(buses), -1)
        magnitude[self._free_magnitudes] = len(self._free_angles) + np.arange(len(self._free_magnitudes))

        i = np.append(self._y_rows, buses)
        k = np.append(self._y_columns, buses)
        rows = np.concatenate([angle[i], angle[i], magnitude[i], magnitude[i]])
        columns = np.concatenate([angle[k], magnitude[k], angle[k], magnitude[k]])
        used = (rows >= 0) & (columns >= 0)
        return used, (rows[used], columns[used])


def ac_findings(case: Case) -> tuple[list[str], list[str]]:
    """The errors that stand in the way of an AC flow, and notes on how it is solved."""
    errors = [*case.ac.errors, *_data_errors(case)]
    notes = list(case.ac.notes)
    if errors:
        return errors, notes

    gen_names = np.array(case.gen_names)
    overruled = ~np.isnan(case.ac.held_pu) & (case.ac.held_pu != _held_pu(case)[case.gen_bus])
    if overruled.any():
        notes.append(f"the first voltage set-point at a bus counts, and not that of {listed(gen_names[overruled])}")
    slack_gens = _slack_gens(case)
    island_count = case.islands().max() + 1
    if len(slack_gens) > island_count:
        notes.append("slack buses of one island all hold their angle, so their power is not the dispatched one")
    notes.append(
        f"losses and deviations fall on {listed(gen_names[slack_gens])}, at no cost; reactive limits are not enforced"
    )
    return errors, notes


def _data_errors(case: Case) -> list[str]:
    ac = case.ac
    gen_names = np.array(case.gen_names)
    holds_voltage = ~np.isnan(ac.held_pu)
    errors = []

    branches = np.array(case.branch_names)[~np.isfinite(ac.branch_mva).all(axis=1)]
    if len(branches):
        errors.append(f"the resistance or charging of {listed(branches)} is not a finite number; correct it")

    buses = np.flatnonzero(~np.isfinite(ac.shunt_mva + ac.load_mvar + ac.fixed_mvar))
    if len(buses):
        errors.append(f"the reactive load or shunt at bus {listed(case.bus_numbers(buses))} is no number; correct it")

    gens = gen_names[~holds_voltage & ~np.isfinite(ac.gen_mvar)]
    if len(gens):
        errors.append(f"the reactive power of {listed(gens)} is not a finite number; correct it")

    low, high = SET_POINT_RANGE_PU
    gens = gen_names[(ac.held_pu < low) | (ac.held_pu > high)]
    if len(gens):
        errors.append(f"{listed(gens)} has no voltage set-point from {low} to {high} p.u.; give it one")

    island = case.islands()
    buses = np.flatnonzero(~np.isin(island, island[case.gen_bus[holds_voltage]]))
    if len(buses):
        errors.append(
            f"no generator holds the voltage of bus {listed(case.bus_numbers(buses))}; make a generator's bus the "
            "reference bus"
        )
    return errors


def _first_in_each(gens: np.ndarray, group_of_gen: np.ndarray) -> np.ndarray:
    """The first of `gens` in each group, such as a bus or an island, in the order of the groups."""
    _, first = np.unique(group_of_gen[gens], return_index=True)
    return gens[first]


def _held_pu(case: Case) -> np.ndarray:
    """The voltage set-point of each bus, which is its first generator's that has one, or NaN."""
    gens = _first_in_each(np.flatnonzero(~np.isnan(case.ac.held_pu)), case.gen_bus)
    held_pu = np.full(len(case.load_mw), np.nan)
    held_pu[case.gen_bus[gens]] = case.ac.held_pu[gens]
    return held_pu


def _slack_gens(case: Case) -> np.ndarray:
    """One at each slack bus. In an island with none, it is at the first bus whose voltage is held, as in MATPOWER."""
    island = case.islands()[case.gen_bus]
    stated = _first_in_each(np.flatnonzero(~np.isnan(case.ac.slack_rad)), case.gen_bus)
    candidates = np.flatnonzero(~np.isnan(case.ac.held_pu) & ~np.isin(island, island[stated]))
    in_bus_order = _first_in_each(candidates, case.gen_bus)
    return np.append(stated, _first_in_each(in_bus_order, island))


def _lu_factors(matrix: Any) -> Any:
    """The sparse LU factors, or None for a matrix that is empty, singular or not finite."""
    if not matrix.shape[0] or not np.isfinite(matrix.data).all():
        return None
    try:
        return splu(matrix.tocsc())
    except RuntimeError:
        return None
