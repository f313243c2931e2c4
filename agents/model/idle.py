"""What a feeder does over a whole study with its devices off, and whether that is within its limits."""

from dataclasses import dataclass

import numpy as np

from flexcore.errors import InputError, TdflexError
from flexcore.problems.uncertainty import sphere
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import PV_COLUMN, SOURCE
from tdflex.feeders.files.error_text import listed

WAYS = 40  # mixes of the three load classes for which the profile's extreme periods are looked at


@dataclass(frozen=True, eq=False)
class Idle:
    """Each node's lowest and highest voltage (2, nodes) and each branch's highest loading, at the forecasts."""

    v_pu: np.ndarray
    loading_pu: np.ndarray

    @classmethod
    def of(cls, model: FeederModel) -> "Idle":
        """From the periods of extreme load, generation and source voltage. It includes the controls' dead bands."""
        steps, nodes = _extreme_steps(model), len(model.grid.nodes)
        try:
            flows = [model.flows(step, np.zeros((1, model.fleet.width))) for step in steps]
            allowances = [
                model.control_equilibrium(step).allowance[:, :nodes] if model.acting else 0.0 for step in steps
            ]
        except TdflexError:
            flows = []
        if not flows or not all(each.converged[0] for each in flows):
            raise InputError("its power flow does not converge at the profile's loads; lower load_scale or the profile")
        v_pu = np.array(
            [each.v_pu + np.array([[-1], [1]]) * more for each, more in zip(flows, allowances, strict=True)]
        )
        loading_pu = np.abs([each.current_pu[0] for each in flows]).max(axis=0)
        return cls(np.array([v_pu[:, 0].min(axis=0), v_pu[:, 1].max(axis=0)]), loading_pu)

    def breaches(self, model: FeederModel) -> tuple[float, str, str]:
        """By how many p.u. it is outside its limits at worst, where in words, and the keys that set those limits."""
        limits, grid = model.stated_limits, model.grid
        excess, overload = limits.voltage_excess(self.v_pu), self.loading_pu - limits.loading_pu
        worst, faults = excess.max(axis=0), {}
        if nodes := [i for i in np.argsort(-worst) if worst[i] > 0]:
            named = listed(f"{grid.nodes[i]} ({self.v_pu[excess[:, i].argmax(), i]:.4f})" for i in nodes)
            bands = dict.fromkeys(f"{limits.v_low_pu[i]:g} to {limits.v_high_pu[i]:g}" for i in nodes)
            faults["voltage_limits_pu"] = f"nodes {named} are outside {' or '.join(bands)} p.u."
        if branches := [i for i in np.argsort(-self.loading_pu) if overload[i] > 0]:
            named = listed(f"{grid.branches[i]} ({self.loading_pu[i]:.0%})" for i in branches)
            faults["max_loading_percent"] = f"{named} are loaded above {100 * limits.loading_pu.max():g}%."
        return max(worst.max(), overload.max(initial=-np.inf)), " ".join(faults.values()), " and ".join(faults)


def _extreme_steps(model: FeederModel) -> list[int]:
    network_profiles, network = model.network_profiles, model.network
    forecast, loads = network_profiles.forecast.real, len(network.load_mw)
    by_class = np.column_stack([forecast[:, network_profiles.role == k].mean(axis=1) for k in range(PV_COLUMN)])
    generated_mw = forecast[:, network_profiles.column[loads:-1]] @ [each.p_mw for each in network.generators]
    load_mw = forecast @ model.stated_mw
    others = np.column_stack([load_mw, load_mw - generated_mw, load_mw - 3 * generated_mw, forecast[:, SOURCE]])
    ways = sphere(WAYS).T[:, : 0 if model.acting else None]  # with controls, each period takes many flows
    varying = others[:, np.ptp(others, axis=0) > 0]
    measures = np.column_stack([by_class @ ways, load_mw, varying, -varying])
    return sorted(set(measures.argmax(axis=0).tolist()))
