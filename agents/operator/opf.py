"""Multi-period DC optimal power flow, with each feeder's power confined to a convex set."""

from collections.abc import Sequence
from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.offers.cones import ConicSet
from tdflex.agents.operator.diagnosis import Posed, diagnose
from tdflex.agents.operator.program import Limit, Network
from tdflex.agents.operator.solving import Problem, solve
from tdflex.feeders.transmission.case import Case

BINDING = 1 - 1e-5
# Neither of these prices is counted in a clearing's cost.
RESTING_PER_MWH = 1e-3  # for each hour that a store is away from its starting energy, so that it rests at flat prices
RETURN_FACTOR = 10  # times the dearest generator's price, for each MWh that a store is away when it should be back


@dataclass(frozen=True, eq=False)
class OpfSolution:
    """Arrays have a row for each period. `z` holds each feeder's coordinates in its set."""

    gen_mw: np.ndarray
    flow_mw: np.ndarray
    price_per_mwh: np.ndarray
    cost_per_hour: np.ndarray
    z: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Supply:
    """A window's `available_mw` (T, generators with a series), and each store's energy before it.

    Stores return to their starting energy in the window's last period, and in its period `last_of_run`.
    """

    available_mw: np.ndarray | None = None
    stored_mwh: np.ndarray | None = None
    last_of_run: int = -1


AS_STATED = Supply()


class Opf:
    """Periods last `hours`."""

    def __init__(self, case: Case, ramp_per_period: float | None = None, hours: float = 1.0) -> None:
        self.case, self.network = case, Network(case, ramp_per_period, hours)
        most_mw = np.minimum(np.maximum(abs(case.gen_max_mw), abs(case.gen_min_mw)), abs(case.load_mw).sum())
        prices = [2 * case.cost[:, 0] * most_mw + abs(case.cost[:, 1]), abs(case.cost_segments[:, 1])]
        self._return_cost = RETURN_FACTOR * np.concatenate(prices).max(initial=1) / hours

    def clear(
        self,
        levels: np.ndarray,
        feeders: Sequence[tuple[int, ConicSet]],
        last_gen_mw: np.ndarray | None = None,
        supply: Supply = AS_STATED,
    ) -> OpfSolution:
        """The cheapest dispatch for load `levels`, (T,) or (T, areas). Each feeder is its bus's position and its set.

        A feeder whose set has fewer periods is taken to stay at the centre of its last one.
        """
        T, case, network = len(levels), self.case, self.network
        posed = self._pose(levels, feeders, last_gen_mw, supply)
        answer = solve(posed.problem)
        if answer.status != "solved":
            raise diagnose(posed, answer.status)
        x, size = answer.x, len(network.period.q)
        periods = x[: T * size].reshape(T, size)
        gen_mw, (owner, slope, intercept) = periods[:, : len(case.gen_bus)], case.cost_segments.T
        cost = ((case.cost[:, 0] * gen_mw + case.cost[:, 1]) * gen_mw + case.cost[:, 2]).sum(axis=1)
        for gen in np.unique(owner):
            cost += (gen_mw[:, [int(gen)]] * slope[owner == gen] + intercept[owner == gen]).max(axis=1)
        z = np.split(x[T * size :], np.cumsum([each.G.shape[1] for _, each in feeders], dtype=int))[:-1]
        return OpfSolution(gen_mw, periods @ network.flow.T - network.shift_mw, -answer.dual[posed.balance], cost, z)

    def _pose(
        self,
        levels: np.ndarray,
        feeders: Sequence[tuple[int, ConicSet]],
        last_gen_mw: np.ndarray | None,
        supply: Supply,
    ) -> Posed:
        T, case, network = len(levels), self.case, self.network
        program, ramped, one = network.program(T), np.isfinite(network.ramp_mw), network.period
        balance = len(one.equal_to) * np.arange(T)[:, None] + np.arange(len(case.load_mw))
        q, equal_to, at_most = program.q.copy(), program.equal_to.copy(), program.at_most.copy()
        equal_to[balance] += case.by_bus(levels) * case.load_mw
        first_ramps = at_most[T * len(one.at_most) :].reshape(2, T, ramped.sum())[:, 0]
        first_ramps += np.inf if last_gen_mw is None else np.outer([1, -1], last_gen_mw[ramped])
        stated_mw = np.tile(case.gen_max_mw[network.following], (T, 1))
        least_mw, most_mw = case.output_range_mw(stated_mw if supply.available_mw is None else supply.available_mw)
        at_most[program.kind == Limit.MOST_AVAILABLE] = most_mw[:, network.following].ravel()
        at_most[program.kind == Limit.LEAST_AVAILABLE] = -least_mw[:, network.following].ravel()
        if stores := len(case.stores):
            start_mwh = [store.start_mwh for store in case.stores]
            equal_to[: len(one.equal_to)][-stores:] = start_mwh if supply.stored_mwh is None else supply.stored_mwh
            away = q.reshape(T, -1)[:, -stores:]
            away[:] = RESTING_PER_MWH
            away[[-1, min(supply.last_of_run, T - 1)]] = self._return_cost
        kept, draws = np.isfinite(at_most), [program.equal]
        for bus, each in feeders:
            equal_to[balance[:, bus]] += np.pad(each.g, (0, T - len(each.g)), mode="edge")
            place = sp.eye_array(len(equal_to), format="csc")[:, balance[: len(each.g), bus]]
            draws.append(-place @ sp.csr_array(each.G))
        sets = [each for _, each in feeders]
        A = sp.vstack([sp.hstack(draws), sp.block_diag([program.within[kept], *(each.A for each in sets)])])
        cones = [clarabel.ZeroConeT(len(equal_to)), clarabel.NonnegativeConeT(int(kept.sum()))]
        extra = A.shape[1] - len(q)
        problem = Problem(
            sp.block_diag([program.P, sp.csr_array((extra, extra))]),
            np.concatenate([q, *(each.own_cost for each in sets)]),
            A,
            np.concatenate([equal_to, at_most[kept], *(each.h for each in sets)]),
            [*cones, *(cone for each in sets for cone in each.cones)],
        )
        return Posed(case, problem, balance, program.kind[kept], program.subject[kept], levels, least_mw, most_mw)
