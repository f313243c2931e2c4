"""The voltage that each feeder may expect at its transmission bus, before anything is dispatched."""

from collections.abc import Mapping

import numpy as np

from flexcore.errors import TdflexError
from tdflex.agents.operator.agent import fixed
from tdflex.agents.operator.opf import Opf, Supply
from tdflex.feeders.transmission.ac_flow import AcFlow
from tdflex.feeders.transmission.case import Case

# A period borrows an earlier one's dispatch if their loads and series differ by less than this share of the case's
# load, times the number of dispatches so far. So a day has a dispatch for most hours, and a year some dozens.
NEAR_SHARE = 0.002
BATCH_VALUES = 200_000  # buses times periods in one solve, which keeps its arrays within the processor's cache


def forecast_voltages(
    case: Case, levels: np.ndarray, available_mw: np.ndarray, drawn_mva: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """The p.u. in each period, or NaN, at each bus position that has a draw (periods,). No later period has a say."""
    opf, flow, buses = Opf(case), AcFlow(case), list(drawn_mva)
    draws = np.array([drawn_mva[bus] for bus in buses], complex).reshape(len(buses), len(levels))
    area_mw = case.load_mw.sum(keepdims=True) if levels.ndim == 1 else np.bincount(case.area, case.load_mw)
    state_mw = np.column_stack([levels.reshape(len(levels), -1) * area_mw, available_mw, draws.real.T])
    model = _models(state_mw, NEAR_SHARE * abs(case.load_mw).sum())
    demand_mw, v_pu = case.demand_mw(levels) + draws.real.sum(axis=0), np.full(draws.shape, np.nan)
    for first in np.unique(model).tolist():
        feeders = [(bus, fixed(draw.real[[first]])) for bus, draw in zip(buses, draws, strict=True)]
        try:
            gen_mw = opf.clear(levels[[first]], feeders, supply=Supply(available_mw[[first]])).gen_mw[0]
            losses_mw = -gen_mw[case.terminals].sum()
        except TdflexError:  # the feeders' flexibility may yet make it feasible
            gen_mw, losses_mw = np.zeros(len(case.gen_bus)), 0
        periods, start = np.flatnonzero(model == first), None
        for batch in np.array_split(periods, min(1 + len(periods) * len(case.load_mw) // BATCH_VALUES, len(periods))):
            moved_mw = _moved(case, gen_mw, available_mw[first], available_mw[batch], demand_mw[batch] + losses_mw)
            injected = flow.injections_mva(levels[batch], moved_mw)
            injected[buses] -= draws[:, batch]
            start = flow.solve(injected[:, 0]) if start is None else start
            if not np.isnan(start).any():
                v_pu[:, batch] = abs(flow.solve_near(injected, start)[buses])
    return dict(zip(buses, v_pu, strict=True))


def _models(state_mw: np.ndarray, near_mw: float) -> np.ndarray:
    """For each period, the one whose dispatch it starts from: itself or an earlier one."""
    model, chosen = np.zeros(len(state_mw), int), [0]
    for t, state in enumerate(state_mw):
        distance_mw = abs(state_mw[chosen] - state).sum(axis=1)
        if distance_mw.min() <= near_mw * len(chosen):
            model[t] = chosen[distance_mw.argmin()]
        else:
            model[t] = t
            chosen.append(t)
    return model


def _moved(
    case: Case, gen_mw: np.ndarray, was_available_mw: np.ndarray, available_mw: np.ndarray, demand_mw: np.ndarray
) -> np.ndarray:
    """A dispatch for each period: series are used as far as they were, and the rest is shared by room to move."""
    least_mw, most_mw = case.output_range_mw(available_mw)
    following, moved_mw = list(case.following.values()), np.tile(gen_mw, (len(demand_mw), 1))
    used = np.divide(gen_mw[following], was_available_mw, out=np.ones(len(following)), where=was_available_mw > 0)
    moved_mw[:, following] = used * available_mw
    moved_mw = moved_mw.clip(least_mw, most_mw)
    lacking_mw = (demand_mw - np.delete(moved_mw, case.terminals, axis=1).sum(axis=1))[:, None]
    room_mw = np.minimum(np.where(lacking_mw > 0, most_mw - moved_mw, moved_mw - least_mw), abs(demand_mw)[:, None])
    room_mw[:, [*case.terminals, *(store.gen for store in case.stores)]] = 0
    total_mw = np.maximum(room_mw.sum(axis=1, keepdims=True), abs(lacking_mw))
    return moved_mw + lacking_mw * np.divide(room_mw, total_mw, out=np.zeros_like(room_mw), where=total_mw > 0)
