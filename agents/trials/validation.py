"""Checking one offer in AC, over sampled dispatches and loads and at the worst case of each tight row."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.stats import beta

from flexcore.problems.uncertainty import sample_ball
from tdflex.agents.aggregator.loss_correction import FeederOffer
from tdflex.agents.aggregator.window import Window
from tdflex.agents.feeder.outcomes import Conditions
from tdflex.agents.feeder.simulation import Outcome, simulate_period
from tdflex.agents.messages.schema import Tally
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import PV_COLUMN

COUNTS = ("voltage_violations", "device_violations", "loading_violations", "not_converged")
BATCH_ENTRIES = 4_000_000  # voltages held at once
STARTING_TAPS = 3  # by which a regulator may start away from where it would rest: about an hour's change


def validate(
    proposal: FeederOffer,
    states: np.ndarray,
    count: int,
    rng: np.random.Generator,
    beyond: float = 1.0,
    independent: bool = False,
    progress: Callable[[int], None] = lambda done: None,
) -> dict[str, Any]:
    """A sample is a dispatch with load errors for the whole window; it counts once, however many periods fail.

    `beyond` multiplies every load error. With `independent`, each load has an error of its own, and the policy is
    told each class's mean.
    """
    window, model = proposal.window, proposal.window.model
    kinds, z, p0_mw, reserve_mw, zeta = _draw(proposal, count, rng)
    faults = {name: np.zeros(count, dtype=bool) for name in COUNTS}
    extremes, model_error, (outside, hunting) = Tally(), np.zeros(2), np.zeros((2, count), dtype=bool)
    beyond_mw = 0.0
    worst: dict[str, Any] = {"excess_pu": -np.inf}
    size = max(
        1, BATCH_ENTRIES // max(len(model.grid.nodes), proposal.offer.problem.N, window.T * len(model.load_class))
    )
    for first in range(0, count, size):
        batch = slice(first, first + size)
        errors, conditions = _conditions(window, beyond * zeta[batch], rng if independent else None, beyond)
        positions = _starting_positions(model, window.step, len(errors), rng)
        controls = window.by_period(proposal.offer.policy.setpoints(z[batch], errors.reshape(len(errors), -1)))
        for t, outcome in enumerate(_carry_out(window, states, positions, controls, p0_mw[batch], conditions)):
            extremes += outcome.tally
            missed_mw = np.abs(outcome.tracking_error_mw) - reserve_mw[batch, t]
            beyond_mw = max(beyond_mw, missed_mw[outcome.flows.converged].max(initial=0))
            outside[batch] |= outcome.outside_stated
            hunting[batch] |= outcome.flows.hunting
            for name, marked in outcome.faults.items():
                faults[name][batch] |= marked
            model_error = np.fmax(model_error, _model_error(window, t, outcome, controls[:, t], errors[:, t]))
            sample, node = np.unravel_index(outcome.voltage_excess.argmax(), outcome.voltage_excess.shape)
            if outcome.voltage_excess[sample, node] > worst["excess_pu"]:
                worst = {
                    "excess_pu": float(outcome.voltage_excess[sample, node]),
                    "v_pu": float(outcome.flows.v_pu[sample, node]),
                    "node": model.grid.nodes[node],
                    "period": t + 1,
                    "sample": int(first + sample),
                    "kind": str(kinds[first + sample]),
                    "dispatch_mw": p0_mw[first + sample].tolist(),
                    "zeta": errors[sample].tolist(),
                }
        progress(min(first + size, count))
    counts = {name: int(marked.sum()) for name, marked in faults.items()}
    return {
        **extremes.model_dump(),
        "samples": count,
        **counts,
        "hunting": int(hunting.sum()),
        "outside_stated_limits": int(outside.sum()),
        "rates": {name: _rate(found, count) for name, found in counts.items()},
        "kinds": {str(kind): int((kinds == kind).sum()) for kind in np.unique(kinds)},
        "worst": worst if "node" in worst else None,
        "linear_model_error": {"v_max_pu": float(model_error[0]), "p0_max_mw": float(model_error[1])},
        "reserve_max_mw": float(reserve_mw.max()),
        "beyond_reserve_max_mw": float(beyond_mw),
        "axes": list(model.uncertainty.axes),
        "limits_loading": model.limits_loading,
        "no_worse": model.no_worse,
        "frozen_controls": 0 if model.acting else len(model.grid.bank),
        "peak_load_mw": model.peak_load_mw,
        "log_det": proposal.region.log_det,
        "rank": proposal.region.rank,
    }


def _draw(proposal: FeederOffer, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Each sample's kind, the policy's coordinates, the dispatch, its reserve and the errors (S, T, K)."""
    offer, region = proposal.offer, proposal.region
    problem, (low, high) = offer.problem, offer.ranges
    # Up to a quarter are worst cases: the tightest network rows, and a third as many device rows.
    slack = np.append(low - problem.lower, problem.upper - high) / np.tile(high - low + 1e-12, 2)
    order = np.argsort(slack, kind="stable")[: int((slack < 0.05).sum())]
    own = order % len(low) < problem.W.shape[0]
    network = order[~own][: 3 * count // 16]
    tight = np.append(network, rng.permutation(order[own])[: count // 4 - len(network)])
    Y = offer.policy.coefficients(problem, tight % len(low)) * np.where(tight < len(low), -1, 1)[:, None]
    z_worst, zeta_worst = offer.policy.worst_case(Y, problem, offer.region)

    inside = (count - len(tight)) // 2
    edge = count - len(tight) - inside
    kinds = np.repeat(["worst case", "inside", "boundary"], [len(tight), inside, edge])
    chosen = np.vstack([z_worst, region.sample(rng, inside, False), region.sample(rng, edge, True)])
    p0_mw, reserve_mw = region.trajectory(chosen), proposal.terms.reserve_at(chosen)
    on_edge = (np.arange(inside + edge) % 2 == 0)[:, None, None]
    zeta = sample_ball(rng, (inside + edge, problem.T, problem.K), on_edge)
    return (
        kinds,
        proposal.coordinates(p0_mw, chosen if offer.terms else None),
        p0_mw,
        reserve_mw,
        np.vstack([zeta_worst.reshape(-1, problem.T, problem.K), zeta]),
    )


def _conditions(
    window: Window, zeta: np.ndarray, rng: np.random.Generator | None, beyond: float
) -> tuple[np.ndarray, list[Conditions]]:
    """The errors that the policy is told (S, T, K), and each period's conditions. With `rng`, loads err one by one."""
    model, errors, loads = window.model, window.model.uncertainty, len(window.model.load_class)
    zeta, conditions = zeta.copy(), []
    own = None if rng is None else beyond * rng.uniform(-1, 1, (*zeta.shape[:2], loads))
    for t, step in enumerate(range(window.step, window.step + window.T)):
        zeta[:, t] = errors.possible(step, zeta[:, t])
        conditions.append(Conditions.of(model, step, errors.levels(step, zeta[:, t])))
        if own is not None:
            columns, of_loads = model.network_profiles.column[:loads], errors.member[:, :PV_COLUMN].any(axis=1)
            centre, width = (part[columns] for part in errors.spread(step))
            conditions[t].scale[:, :loads] = centre + width * own[:, t]
            weights = errors.member[of_loads][:, columns].T * np.abs(model.network.load_mw)[:, None]
            zeta[:, t, of_loads] = own[:, t] @ weights / np.maximum(weights.sum(axis=0), 1e-300)
    return zeta, conditions


def _starting_positions(model: FeederModel, step: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Where a control rests depends on where it came from, so each sample's come from somewhere else."""
    bank = model.grid.bank
    if not model.acting:
        return bank.start
    moved = model.control_equilibrium(step).settled + rng.integers(
        -STARTING_TAPS, STARTING_TAPS + 1, (count, len(bank))
    )
    return np.clip(moved, bank.lowest, bank.highest)


def _carry_out(
    window: Window,
    states: np.ndarray,
    positions: np.ndarray,
    controls: np.ndarray,
    p0_mw: np.ndarray,
    conditions: list[Conditions],
) -> Iterator[Outcome]:
    model, fleet = window.model, window.model.fleet
    for t, now in enumerate(conditions):
        orders = fleet.p_mw(controls[:, t]), fleet.q_mvar(controls[:, t])
        yield (outcome := simulate_period(model, window.step + t, states, positions, orders, now, p0_mw[:, t]))
        states, positions = outcome.done.state, outcome.positions


def _model_error(window: Window, t: int, outcome: Outcome, controls: np.ndarray, zeta: np.ndarray) -> list[float]:
    """How far the linear model is from AC, in voltage and in substation power."""
    period, flows = window.periods[t], outcome.flows
    rows = window.rows(t)
    v_pu = ((rows.W @ controls.T).T + zeta @ rows.Theta.T + period.constant)[:, : flows.v_pu.shape[1]]
    p0_mw = controls @ rows.D + zeta @ rows.B + rows.b
    return [np.abs(gap[flows.converged]).max(initial=0) for gap in (v_pu - flows.v_pu, p0_mw - flows.p0_mw)]


def _rate(found: int, count: int) -> dict[str, float]:
    """With the Clopper-Pearson 95% interval."""
    low = float(beta.ppf(0.025, found, count - found + 1)) if found else 0.0
    high = float(beta.ppf(0.975, found + 1, count - found)) if found < count else 1.0
    return {"rate": found / count, "low": low, "high": high}
