"""Carrying out sampled dispatches of one offer on the simulated feeder, and counting what breaks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import beta

from tdflex.agents.aggregator.feeder_offer import FeederOffer
from tdflex.agents.aggregator.window import Window
from tdflex.agents.feeder.conditions import RealizedConditions
from tdflex.agents.feeder.simulation import Outcome, simulate_period
from tdflex.agents.messages.schema import Tally
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import PV_COLUMN
from tdflex.agents.validation.samples import Samples, draw_samples

VIOLATIONS = ("voltage_violations", "device_violations", "loading_violations", "not_converged")
BATCH_ENTRIES = 4_000_000  # voltages held at once
STARTING_TAPS = 3  # by which a regulator may start away from its equilibrium: about an hour's change


def validate(
    feeder_offer: FeederOffer,
    states: np.ndarray,
    count: int,
    rng: np.random.Generator,
    beyond: float = 1.0,
    independent: bool = False,
    progress: Callable[[int], None] = lambda done: None,
) -> dict[str, Any]:
    """What `tdflex validate --json` prints for an offer.

    Parameters
    ----------
    states : (devices,) array
        The devices' states at the window's start.
    count : int
        The number of samples. Each is a dispatch with errors for the whole window, and counts once, however many of
        its periods fail.
    beyond : float
        What multiplies every error.
    independent : bool
        Whether each load has an error of its own. The policy is then told each class's mean.
    progress : callable
        It is told how many samples are done.
    """
    window = feeder_offer.window
    model = window.model
    samples = draw_samples(feeder_offer, count, rng)
    results = _Results(window, samples)
    entries_per_sample = max(len(model.grid.nodes), feeder_offer.offer.problem.N, window.T * len(model.load_class))
    batch_size = max(1, BATCH_ENTRIES // entries_per_sample)

    for first in range(0, count, batch_size):
        batch = slice(first, first + batch_size)
        zeta, conditions = _conditions(window, beyond * samples.zeta[batch])
        if independent:
            own_errors = beyond * rng.uniform(-1, 1, (len(zeta), window.T, len(model.load_class)))
            _give_loads_own_errors(window, own_errors, zeta, conditions)
        controls = window.by_period(feeder_offer.offer.policy.setpoints(samples.z[batch], zeta.reshape(len(zeta), -1)))

        device_states = states
        positions = _starting_positions(model, window.step, len(zeta), rng)
        for t in range(window.T):
            orders = model.fleet.p_mw(controls[:, t]), model.fleet.q_mvar(controls[:, t])
            dispatch_mw = samples.p0_mw[batch, t]
            outcome = simulate_period(
                model, window.step + t, device_states, positions, orders, conditions[t], dispatch_mw
            )
            results.add(batch, t, outcome, controls[:, t], zeta)
            device_states = outcome.devices.state
            positions = outcome.positions
        progress(min(first + batch_size, count))
    return results.summary() | {"log_det": feeder_offer.region.log_det, "rank": feeder_offer.region.rank}


class _Results:
    """Counts and extremes over all samples and periods."""

    def __init__(self, window: Window, samples: Samples) -> None:
        self._window = window
        self._samples = samples
        self._count = len(samples.kinds)
        counted = (*VIOLATIONS, "hunting", "outside_stated_limits")
        self._marked = {name: np.zeros(self._count, dtype=bool) for name in counted}
        self._extremes = Tally()
        self._beyond_reserve_mw = 0.0
        self._model_error_pu = 0.0
        self._model_error_mw = 0.0
        self._worst: dict[str, Any] | None = None

    def add(self, batch: slice, t: int, outcome: Outcome, controls: np.ndarray, zeta: np.ndarray) -> None:
        """Period t of a batch of samples, with its `controls` (S, controls) and the window's `zeta` (S, T, K)."""
        self._extremes += outcome.tally
        marks = {
            **outcome.violations,
            "hunting": outcome.flows.hunting,
            "outside_stated_limits": outcome.outside_stated,
        }
        for name, marked in marks.items():
            self._marked[name][batch] |= marked
        missed_mw = np.abs(outcome.tracking_error_mw) - self._samples.reserve_mw[batch, t]
        self._beyond_reserve_mw = max(self._beyond_reserve_mw, missed_mw[outcome.flows.converged].max(initial=0))
        self._add_model_error(t, outcome, controls, zeta[:, t])
        self._add_worst_voltage(batch, t, outcome, zeta)

    def _add_model_error(self, t: int, outcome: Outcome, controls: np.ndarray, errors: np.ndarray) -> None:
        """How far the linear model is from AC, in voltage and in substation power."""
        flows = outcome.flows
        linear = self._window.network_model(t)
        quantities = (linear.W @ controls.T).T + errors @ linear.Theta.T + self._window.periods[t].constant
        v_pu = quantities[:, : flows.v_pu.shape[1]]
        p0_mw = controls @ linear.D + errors @ linear.B + linear.b
        error_pu = np.abs(v_pu - flows.v_pu)[flows.converged].max(initial=0)
        error_mw = np.abs(p0_mw - flows.p0_mw)[flows.converged].max(initial=0)
        self._model_error_pu = float(np.fmax(self._model_error_pu, error_pu))
        self._model_error_mw = float(np.fmax(self._model_error_mw, error_mw))

    def _add_worst_voltage(self, batch: slice, t: int, outcome: Outcome, zeta: np.ndarray) -> None:
        excess_pu = outcome.voltage_excess
        in_batch, node = np.unravel_index(excess_pu.argmax(), excess_pu.shape)
        worst_so_far_pu = self._worst["excess_pu"] if self._worst else -np.inf
        if not excess_pu[in_batch, node] > worst_so_far_pu:
            return
        sample = int(batch.start + in_batch)
        self._worst = {
            "excess_pu": float(excess_pu[in_batch, node]),
            "v_pu": float(outcome.flows.v_pu[in_batch, node]),
            "node": self._window.model.grid.nodes[node],
            "period": t + 1,
            "sample": sample,
            "kind": str(self._samples.kinds[sample]),
            "dispatch_mw": self._samples.p0_mw[sample].tolist(),
            "zeta": zeta[in_batch].tolist(),
        }

    def summary(self) -> dict[str, Any]:
        model = self._window.model
        kinds = self._samples.kinds
        counts = {name: int(marked.sum()) for name, marked in self._marked.items()}
        return {
            **self._extremes.model_dump(),
            "samples": self._count,
            **counts,
            "rates": {name: _rate(counts[name], self._count) for name in VIOLATIONS},
            "kinds": {str(kind): int((kinds == kind).sum()) for kind in np.unique(kinds)},
            "worst": self._worst,
            "linear_model_error": {"v_max_pu": self._model_error_pu, "p0_max_mw": self._model_error_mw},
            "reserve_max_mw": float(self._samples.reserve_mw.max()),
            "beyond_reserve_max_mw": float(self._beyond_reserve_mw),
            "axes": list(model.uncertainty.axes),
            "limits_loading": model.limits_loading,
            "no_worse": model.no_worse,
            "frozen_controls": 0 if model.acting else len(model.grid.bank),
            "peak_load_mw": model.peak_load_mw,
        }


def _conditions(window: Window, zeta: np.ndarray) -> tuple[np.ndarray, list[RealizedConditions]]:
    """The errors (S, T, K), cut to what is physically possible, and each period's conditions under them."""
    uncertainty = window.model.uncertainty
    possible = zeta.copy()
    conditions = []
    for t in range(window.T):
        step = window.step + t
        possible[:, t] = uncertainty.clip_pv_error(step, zeta[:, t])
        conditions.append(RealizedConditions.of(window.model, step, uncertainty.levels(step, possible[:, t])))
    return possible, conditions


def _give_loads_own_errors(
    window: Window, own_errors: np.ndarray, zeta: np.ndarray, conditions: list[RealizedConditions]
) -> None:
    """Put `own_errors` (S, T, loads) into the `conditions`, and their means by load into each load axis of `zeta`."""
    model = window.model
    uncertainty = model.uncertainty
    loads = own_errors.shape[2]
    column_of_load = model.network_profiles.column[:loads]
    load_axes = uncertainty.axis_matrix[:, :PV_COLUMN].any(axis=1)
    weights = uncertainty.axis_matrix[load_axes][:, column_of_load].T * np.abs(model.network.load_mw)[:, None]
    for t in range(window.T):
        centre, width = uncertainty.centre_and_width(window.step + t)
        conditions[t].scale[:, :loads] = centre[column_of_load] + width[column_of_load] * own_errors[:, t]
        zeta[:, t, load_axes] = own_errors[:, t] @ weights / np.maximum(weights.sum(axis=0), 1e-300)


def _starting_positions(model: FeederModel, step: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Where a control comes to rest depends on where it came from, so each sample's start somewhere else."""
    bank = model.grid.bank
    if not model.acting:
        return bank.start
    offsets = rng.integers(-STARTING_TAPS, STARTING_TAPS + 1, (count, len(bank)))
    return np.clip(model.control_equilibrium(step).settled + offsets, bank.lowest, bank.highest)


def _rate(found: int, count: int) -> dict[str, float]:
    """The share of the samples, with its Clopper-Pearson 95% interval."""
    low = float(beta.ppf(0.025, found, count - found + 1)) if found else 0.0
    high = float(beta.ppf(0.975, found + 1, count - found)) if found < count else 1.0
    return {"rate": found / count, "low": low, "high": high}
