"""What a feeder does over a whole study with its devices off, and whether that is within its limits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexcore.errors import InputError, TdflexError
from flexcore.problems.uncertainty import sphere
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import LOAD_COLUMNS, SOURCE
from tdflex.feeders.files.error_text import listed

LOAD_MIXES = 40  # weightings of the three load classes, for each of which the most extreme step is solved
LOCAL_GENERATION = 3  # a weight on generation, which stands for the parts of a feeder that have more than their share
MAX_SOLVED_STEPS = 3_000  # this and the next keep a look at every step to some tenths of a second
MAX_SOLVED_VOLTAGES = 200_000
NOT_CONVERGED = "its power flow does not converge at the profile's loads; lower load_scale or the profile"


class Breaches(NamedTuple):
    """By how much the worst limit is broken, where limits are broken in words, and the scenario keys that set them.

    If no limit is broken, `worst_pu` is not positive and both texts are empty.
    """

    worst_pu: float
    where: str
    keys: str


@dataclass(frozen=True, eq=False)
class Idle:
    """Each node's lowest and highest voltage (2, nodes), and each branch's highest loading, with the devices off."""

    v_pu: np.ndarray
    loading_pu: np.ndarray

    @classmethod
    def of(cls, model: FeederModel) -> "Idle":
        """Solve the study's extreme steps at their forecasts. The voltages include the controls' allowance."""
        try:
            solved = [model.idle_at_forecast(step) for step in extreme_steps(model)]
        except TdflexError:
            raise InputError(NOT_CONVERGED) from None
        v_pu = np.array([v_pu for v_pu, _ in solved])
        if np.isnan(v_pu).any():
            raise InputError(NOT_CONVERGED)
        loading_pu = np.array([loading_pu for _, loading_pu in solved])
        return cls(np.array([v_pu.min(axis=(0, 1)), v_pu.max(axis=(0, 1))]), loading_pu.max(axis=0))

    def violations(self, model: FeederModel) -> Breaches:
        """Where the idle feeder is outside the model's stated limits, the worst places first."""
        limits = model.stated_limits
        grid = model.grid
        sentences = {}  # by the scenario key of the limit

        excess_pu = limits.voltage_excess(self.v_pu)  # of each node's lowest and of its highest voltage
        node_excess_pu = excess_pu.max(axis=0)
        nodes = [i for i in np.argsort(-node_excess_pu) if node_excess_pu[i] > 0]
        if nodes:
            worst_v_pu = np.where(excess_pu[0] >= excess_pu[1], self.v_pu[0], self.v_pu[1])
            named = listed(f"{grid.nodes[i]} ({worst_v_pu[i]:.4f})" for i in nodes)
            bands = dict.fromkeys(f"{limits.v_low_pu[i]:g} to {limits.v_high_pu[i]:g}" for i in nodes)
            sentences["voltage_limits_pu"] = f"nodes {named} are outside {' or '.join(bands)} p.u."

        overload_pu = self.loading_pu - limits.loading_pu
        branches = [i for i in np.argsort(-self.loading_pu) if overload_pu[i] > 0]
        if branches:
            named = listed(f"{grid.branches[i]} ({self.loading_pu[i]:.0%})" for i in branches)
            sentences["max_loading_percent"] = f"{named} are loaded above {100 * limits.loading_pu.max():g}%."

        worst_pu = max(node_excess_pu.max(), overload_pu.max(initial=-np.inf))
        return Breaches(worst_pu, " ".join(sentences.values()), " and ".join(sentences))


def is_outside_in_any_step(model: FeederModel) -> bool:
    """Whether some step's idle forecast is outside the stated limits, which `extreme_steps` can miss.

    It is false without a look if controls act or the study is large, since solving every step then takes too long.
    """
    steps = len(model.network_profiles.forecast)
    if model.acting or steps > MAX_SOLVED_STEPS or steps * len(model.grid.nodes) > MAX_SOLVED_VOLTAGES:
        return False
    flows = model.window_flows(0, np.zeros((steps, 1, model.fleet.width)))
    return model.stated_limits.are_broken(flows.v_pu, np.abs(flows.current_pu))


def extreme_steps(model: FeederModel) -> list[int]:
    """The steps most likely to have the extreme voltages and loadings. This heuristic saves solving every step.

    They are the steps with the most and the least load, net load and source voltage. Where no controls act, the step
    that is highest for each of LOAD_MIXES weightings of the load classes is added. With controls, a step takes too
    many flows for that.
    """
    profiles = model.network_profiles
    network = model.network
    forecast = profiles.forecast.real
    generator_columns = profiles.column[len(network.load_mw) : -1]
    generated_mw = forecast[:, generator_columns] @ [generator.p_mw for generator in network.generators]
    load_mw = forecast @ model.stated_mw

    steps = {load_mw.argmax()}
    for series in (load_mw, load_mw - generated_mw, load_mw - LOCAL_GENERATION * generated_mw, forecast[:, SOURCE]):
        if np.ptp(series) > 0:
            steps.update((series.argmax(), series.argmin()))
    if not model.acting:
        class_levels = np.column_stack([forecast[:, profiles.role == role].mean(axis=1) for role in LOAD_COLUMNS])
        mixes = class_levels @ sphere(LOAD_MIXES).T
        steps.update(mixes.argmax(axis=0))
    return sorted(int(step) for step in steps)
