"""The voltage that each feeder may expect at its transmission bus, before anything is dispatched.

The forecast for period t is |V| at the feeder's bus in the AC flow with the injections

    S_t = generation p_t - level_t load - fixed demand - the feeders' forecast draws.

An optimal power flow for each p_t would be too slow for a year, so a heuristic shares them:

1. The state s_t of a period lists, in MW, each area's load, each series' availability and each feeder's draw.
2. A period is matched with the nearest of the n representatives before it if |s_t - s_r|_1 <= n NEAR_SHARE L, where L
   is the case's total load. Otherwise it is a new representative.
3. Each representative r has a DC optimal power flow of one period, with the dispatch p_r.
4. In a period matched with r, generators with a series give the same share of their availability as in p_r. The
   others start at p_r. What that leaves of the demand, D, is shared in proportion to each one's headroom m in that
   direction: p_t = p + D m / max(sum(m), |D|). The slack bus takes the rest, and the losses.

A period's forecast depends on no later period.
"""

from collections.abc import Mapping

import numpy as np

from flexcore.errors import TdflexError
from flexcore.offers.sets import FixedTrajectory
from tdflex.agents.operator.opf import Opf, Supply
from tdflex.feeders.transmission.ac_flow import AcFlow
from tdflex.feeders.transmission.case import Case

NEAR_SHARE = 0.002  # a day then has a representative for most hours, and a year some dozens
BATCH_VALUES = 200_000  # buses times periods in one solve, which keeps its arrays within the processor's cache


def forecast_voltages(
    case: Case, levels: np.ndarray, available_mw: np.ndarray, drawn_mva: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """Forecast the voltage at the feeders' buses.

    Parameters
    ----------
    case : Case
    levels : (periods,) or (periods, areas) array
        Multipliers of the case's loads.
    available_mw : (periods, generators with a series) array
    drawn_mva : mapping
        From the position of a bus to the P + jQ (periods,) that feeders draw there.

    Returns
    -------
    For each of those buses, its voltage (periods,) in p.u. It is NaN where the flow has no solution.
    """
    opf = Opf(case)
    flow = AcFlow(case)
    buses = list(drawn_mva)
    draws_mva = np.array([drawn_mva[bus] for bus in buses], complex).reshape(len(buses), len(levels))
    draws_mw = draws_mva.real
    demand_mw = case.demand_mw(levels) + draws_mw.sum(axis=0)
    state_mw = np.column_stack([_area_loads_mw(case, levels), available_mw, draws_mw.T])
    representative = _representatives(state_mw, NEAR_SHARE * abs(case.load_mw).sum())

    v_pu = np.full(draws_mva.shape, np.nan)
    for r in np.unique(representative).tolist():
        gen_mw = _dispatch_mw(opf, levels[[r]], available_mw[[r]], buses, draws_mw[:, [r]])
        dc_line_losses_mw = -gen_mw[case.terminals].sum()
        start = None
        for batch in _batches(np.flatnonzero(representative == r), len(case.load_mw)):
            needed_mw = demand_mw[batch] + dc_line_losses_mw
            adjusted_mw = _adjusted_dispatch_mw(case, gen_mw, available_mw[r], available_mw[batch], needed_mw)
            injected_mva = flow.injections_mva(levels[batch], adjusted_mw)
            injected_mva[buses] -= draws_mva[:, batch]
            if start is None:
                start = flow.solve(injected_mva[:, 0])
            if not np.isnan(start).any():
                v_pu[:, batch] = abs(flow.solve_near(injected_mva, start)[buses])
    return dict(zip(buses, v_pu, strict=True))


def _area_loads_mw(case: Case, levels: np.ndarray) -> np.ndarray:
    """The load (periods, areas), where the whole case is one area if it has one level."""
    if levels.ndim == 1:
        return levels[:, None] * case.load_mw.sum()
    return levels * np.bincount(case.area, case.load_mw)


def _representatives(state_mw: np.ndarray, near_mw: float) -> np.ndarray:
    """For each period, the one whose dispatch it starts from: itself or an earlier one."""
    representative = np.zeros(len(state_mw), int)
    chosen = [0]
    for t, state in enumerate(state_mw):
        distance_mw = abs(state_mw[chosen] - state).sum(axis=1)
        if distance_mw.min() <= near_mw * len(chosen):
            representative[t] = chosen[distance_mw.argmin()]
        else:
            representative[t] = t
            chosen.append(t)
    return representative


def _dispatch_mw(
    opf: Opf, levels: np.ndarray, available_mw: np.ndarray, buses: list[int], draws_mw: np.ndarray
) -> np.ndarray:
    """The optimal dispatch of one period, or zeros if it has none."""
    feeders = [(bus, FixedTrajectory(draw_mw).conic()) for bus, draw_mw in zip(buses, draws_mw, strict=True)]
    try:
        return opf.clear(levels, feeders, supply=Supply(available_mw)).gen_mw[0]
    except TdflexError:  # the feeders' flexibility may yet make it feasible
        return np.zeros(len(opf.case.gen_bus))


def _batches(periods: np.ndarray, buses: int) -> list[np.ndarray]:
    count = 1 + len(periods) * buses // BATCH_VALUES
    return np.array_split(periods, min(count, len(periods)))


def _adjusted_dispatch_mw(
    case: Case, gen_mw: np.ndarray, gen_available_mw: np.ndarray, available_mw: np.ndarray, demand_mw: np.ndarray
) -> np.ndarray:
    """Step 4: a dispatch (periods, generators) for `demand_mw`, from `gen_mw`, which had `gen_available_mw`."""
    series = case.series_gens
    least_mw, most_mw = case.output_range_mw(available_mw)
    used_share = np.divide(gen_mw[series], gen_available_mw, out=np.ones(len(series)), where=gen_available_mw > 0)
    start_mw = np.tile(gen_mw, (len(demand_mw), 1))
    start_mw[:, series] = used_share * available_mw
    start_mw = start_mw.clip(least_mw, most_mw)

    generated_mw = np.delete(start_mw, case.terminals, axis=1).sum(axis=1)
    lacking_mw = (demand_mw - generated_mw)[:, None]
    headroom_mw = np.where(lacking_mw > 0, most_mw - start_mw, start_mw - least_mw)
    headroom_mw = np.minimum(headroom_mw, abs(demand_mw)[:, None])  # finite, for a generator with no limit
    headroom_mw[:, [*case.terminals, *case.store_gens]] = 0
    total_mw = np.maximum(headroom_mw.sum(axis=1, keepdims=True), abs(lacking_mw))
    share = np.divide(headroom_mw, total_mw, out=np.zeros_like(headroom_mw), where=total_mw > 0)
    return start_mw + lacking_mw * share
