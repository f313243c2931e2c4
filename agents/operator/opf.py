"""Multi-period DC optimal power flow, with each feeder's power confined to a convex set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import SolverError, TdflexError
from flexcore.offers.cones import ConicSet, minimise, solved
from tdflex.feeders.files.complaints import listed
from tdflex.feeders.transmission.case import Case

BINDING = 1 - 1e-5


@dataclass(frozen=True, eq=False)
class Clearing:
    """Arrays have a row for each period. `z` holds each feeder's coordinates in its set."""

    gen_mw: np.ndarray
    flow_mw: np.ndarray
    price_per_mwh: np.ndarray
    cost_per_hour: np.ndarray
    z: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class _Program:
    """Minimise x'Px / 2 + q'x with `equal` x = `equal_to` and `within` x <= `at_most`, for one or more periods."""

    P: Any
    q: np.ndarray
    equal: Any
    equal_to: np.ndarray
    within: Any
    at_most: np.ndarray


class Opf:
    """A period's variables are generation, bus angles and piecewise costs. The network's part is built once."""

    def __init__(self, case: Case, ramp_per_period: float | None = None) -> None:
        self.case = case
        self.gens, self.buses = len(case.gen_bus), len(case.load_mw)
        self.ramp_mw = np.full(self.gens, np.inf)
        if ramp_per_period is not None:
            self.ramp_mw = ramp_per_period * np.maximum(np.abs(case.gen_max_mw), np.abs(case.gen_min_mw))
        self._period = self._one_period()
        self._programs: dict[int, _Program] = {}

    def _one_period(self) -> _Program:
        case, (owner, slope, intercept) = self.case, self.case.cost_segments.T
        piecewise, piece = np.unique(owner.astype(int), return_inverse=True)
        variables = sp.eye_array(self.gens + self.buses + len(piecewise), format="csr")
        gen, angle, paid = (
            variables[: self.gens],
            variables[self.gens :][: self.buses],
            variables[self.gens + self.buses :],
        )
        at_bus = sp.eye_array(self.buses, format="csr")
        ends = at_bus[case.from_bus] - at_bus[case.to_bus]
        typical = np.median(np.abs(case.susceptance_mw)) if len(case.from_bus) else 1.0  # makes angles the size of MW
        self._flow = sp.diags_array(case.susceptance_mw / typical) @ ends @ angle
        self._shift_mw, self._gen = case.susceptance_mw * case.shift_rad, gen
        fixed = np.flatnonzero(case.gen_min_mw == case.gen_max_mw)
        free = np.where(case.gen_min_mw == case.gen_max_mw, np.inf, 0)
        segments = sp.diags_array(slope) @ gen[owner.astype(int)] - paid[piece]
        within = sp.vstack([gen, -gen, self._flow, -self._flow, segments], format="csr")
        lines = [case.limit_mw + self._shift_mw, case.limit_mw - self._shift_mw]
        at_most = np.concatenate([case.gen_max_mw + free, free - case.gen_min_mw, *lines, -intercept])
        limited = np.abs(at_most) < 1e7  # placeholders for no limit would only spoil the scaling
        return _Program(
            P=gen.T @ sp.diags_array(2 * case.cost[:, 0]) @ gen,
            q=gen.T @ case.cost[:, 1] + paid.sum(axis=0),
            equal=sp.vstack([at_bus[case.gen_bus].T @ gen - ends.T @ self._flow, angle[case.reference], gen[fixed]]),
            equal_to=np.concatenate(
                [case.fixed_mw - ends.T @ self._shift_mw, 0 * case.reference, case.gen_max_mw[fixed]]
            ),
            within=within[limited],
            at_most=at_most[limited],
        )

    def _program(self, T: int) -> _Program:
        """The last inequalities are the ramps, up and then down, starting with those into the first period."""
        if T not in self._programs:
            one, eye, ramped = self._period, sp.eye_array(T), np.isfinite(self.ramp_mw)
            change = sp.kron(eye - sp.eye_array(T, k=-1), self._gen[ramped])
            self._programs[T] = _Program(
                sp.kron(eye, one.P),
                np.tile(one.q, T),
                sp.kron(eye, one.equal, format="csr"),
                np.tile(one.equal_to, T),
                sp.vstack([sp.kron(eye, one.within), change, -change], format="csr"),
                np.concatenate([np.tile(one.at_most, T), np.tile(self.ramp_mw[ramped], 2 * T)]),
            )
        return self._programs[T]

    def clear(
        self, levels: np.ndarray, feeders: Sequence[tuple[int, ConicSet]], last_gen_mw: np.ndarray | None = None
    ) -> Clearing:
        """The cheapest dispatch for load `levels` (T,). Each feeder is its bus's position and its set.

        A feeder whose set has fewer periods is taken to stay at the centre of its last one.
        """
        T, case = len(levels), self.case
        P, q, A, h, cones = self._assemble(levels, feeders, last_gen_mw)
        solution = minimise(P, q, A, h, cones)
        if not solved(solution):
            raise self._diagnose(T, str(solution.status), A, h, cones)
        x, size = np.array(solution.x), len(self._period.q)
        periods = x[: T * size].reshape(T, size)
        gen_mw, (owner, slope, intercept) = periods[:, : self.gens], case.cost_segments.T
        cost = ((case.cost[:, 0] * gen_mw + case.cost[:, 1]) * gen_mw + case.cost[:, 2]).sum(axis=1)
        for gen in np.unique(owner):
            cost += (gen_mw[:, [int(gen)]] * slope + intercept)[:, owner == gen].max(axis=1)
        z = np.split(x[T * size :], np.cumsum([each.G.shape[1] for _, each in feeders], dtype=int))[:-1]
        prices = -np.array(solution.z)[self._balance_rows(T)]
        return Clearing(gen_mw, periods @ self._flow.T - self._shift_mw, prices, cost, z)

    def _balance_rows(self, T: int) -> np.ndarray:
        return len(self._period.equal_to) * np.arange(T)[:, None] + np.arange(self.buses)

    def _assemble(
        self, levels: np.ndarray, feeders: Sequence[tuple[int, ConicSet]], last_gen_mw: np.ndarray | None
    ) -> tuple[Any, np.ndarray, Any, np.ndarray, list[Any]]:
        T, ramped = len(levels), np.isfinite(self.ramp_mw)
        program, balance = self._program(T), self._balance_rows(T)
        equal_to, at_most = program.equal_to.copy(), program.at_most.copy()
        equal_to[balance] += np.outer(levels, self.case.load_mw)
        first_ramps = at_most[T * len(self._period.at_most) :].reshape(2, T, ramped.sum())[:, 0]
        first_ramps += np.inf if last_gen_mw is None else np.outer([1, -1], last_gen_mw[ramped])
        kept, draws = np.isfinite(at_most), [program.equal]
        for bus, each in feeders:
            equal_to[balance[:, bus]] += np.pad(each.g, (0, T - len(each.g)), mode="edge")
            place = sp.eye_array(len(equal_to), format="csc")[:, balance[: len(each.g), bus]]
            draws.append(-place @ sp.csr_array(each.G))
        sets = [each for _, each in feeders]
        A = sp.vstack([sp.hstack(draws), sp.block_diag([program.within[kept], *(each.A for each in sets)])])
        h = np.concatenate([equal_to, at_most[kept], *(each.h for each in sets)])
        cones = [clarabel.ZeroConeT(len(equal_to)), clarabel.NonnegativeConeT(int(kept.sum()))]
        extra = A.shape[1] - len(program.q)
        P = sp.block_diag([program.P, sp.csr_array((extra, extra))])
        return (
            P,
            np.concatenate([program.q, *(each.own_cost for each in sets)]),
            A,
            h,
            [*cones, *(cone for each in sets for cone in each.cones)],
        )

    def _diagnose(self, T: int, status: str, A: Any, h: np.ndarray, cones: list[Any]) -> TdflexError:
        """Let every bus shed or spill, and say where that is needed."""
        case, size, count = self.case, len(self._period.q), T * self.buses
        shed = sp.eye_array(len(h), format="csc")[:, self._balance_rows(T).ravel()]
        A = sp.block_array([[A, sp.hstack([shed, -shed])], [None, -sp.eye_array(2 * count)]])
        q = np.append(np.zeros(A.shape[1] - 2 * count), np.ones(2 * count))
        cones = [*cones, clarabel.NonnegativeConeT(2 * count)]
        solution = minimise(sp.csc_array((len(q), len(q))), q, A, np.append(h, np.zeros(2 * count)), cones)
        x = np.array(solution.x)
        short_mw = (x[-2 * count : -count] - x[-count:]).reshape(T, self.buses)
        if not solved(solution) or np.abs(short_mw).sum() < 1e-6:
            return SolverError(f"the optimal power flow failed ({status}); check the case's costs and generator limits")
        t = int(np.abs(short_mw).sum(axis=1).argmax())
        number = next(number for number, at in case.bus_index.items() if at == np.abs(short_mw[t]).argmax())
        full = np.abs(self._flow @ x[t * size :][:size] - self._shift_mw) > BINDING * case.limit_mw
        cause = (
            f"{listed(np.array(case.branch_names)[full])} at the limit" if full.any() else "generators at their limits"
        )
        fault = "cannot be supplied" if short_mw[t].sum() > 0 else "cannot be absorbed"
        return TdflexError(
            f"no dispatch is feasible: in period {t + 1} of the window, {np.abs(short_mw[t]).sum():.4g} MW {fault}, "
            f"most of it at bus {number}, with {cause}. Hang the feeder on another bus, or change "
            "transmission.load_scale, the feeder's load_scale or transmission.ramp_per_hour"
        )
