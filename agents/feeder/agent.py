"""The feeder: draws the load errors, carries out set-points, and reports what happened."""

import zlib

import numpy as np

from flexcore.problems.uncertainty import sample_ball
from tdflex.agents.feeder.judging import judge
from tdflex.agents.messages.schema import Inventory, LoadErrors, SetPoints, States, StepReport, expect_shape
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.model.feeder_model import FeederModel


def stream(seed: int, feeder: str, purpose: str, step: int = 0) -> np.random.Generator:
    """Random numbers that depend on nothing else: not on other feeders, earlier steps or the number of samples."""
    return np.random.default_rng([seed, zlib.crc32(feeder.encode()), zlib.crc32(purpose.encode()), step])


class Feeder:
    def __init__(self, model: FeederModel, seed: int, samples: int) -> None:
        self.model, self._seed, self._samples = model, seed, max(samples, 1)
        self._states = model.initial_states

    def inventory(self, step: int) -> Inventory:
        model = self.model
        return Inventory(
            step=step,
            devices=[device.model_dump() for device in model.devices],
            initial_states=model.initial_states,
            nodes=list(model.grid.nodes),
            distance_km=model.grid.distance_km,
            peak_load_mw=model.peak_load_mw,
            engine=model.network.engine,
            network_fingerprint=model.network.fingerprint,
        )

    def states(self, step: int) -> States:
        return States(step=step, states=self._states)

    def load_errors(self, step: int) -> LoadErrors:
        """The realized error, uniform in the ball, and then the sampled ones, every other one on its boundary."""
        K, count, name = self.model.errors.K, self._samples - 1, self.model.name
        realized = sample_ball(stream(self._seed, name, "realized", step), (1, K), False)
        sampled = sample_ball(stream(self._seed, name, "sampled", step), (count, K), np.arange(count)[:, None] % 2 == 0)
        return LoadErrors(step=step, zeta=np.vstack([realized, sampled]))

    def apply(self, setpoints: SetPoints) -> StepReport:
        model, step, watch = self.model, setpoints.step, Stopwatch()
        expect_shape(setpoints, "p_mw", (self._samples, len(model.devices)))
        if setpoints.q_mvar is not None:
            expect_shape(setpoints, "q_mvar", setpoints.p_mw.shape)
        with watch.on("AC validation"):
            zeta = self.load_errors(step).zeta
            load_scale = model.errors.scale(step, zeta)
            outcome = judge(
                model, step, self._states, (setpoints.p_mw, setpoints.q_mvar), load_scale, setpoints.dispatch_mw
            )
        self._states, flows = outcome.states[0].copy(), outcome.flows
        realized, v_pu = flows.converged[0], flows.v_pu[flows.converged]
        return StepReport(
            step=step,
            zeta=zeta[0],
            load_levels=model.errors.load_levels(step, zeta[0]),
            p_mw=outcome.p_mw[0],
            states=self._states,
            realized_mw=flows.p0_mw[0] if realized else None,
            v_pu=v_pu[0] if realized else None,
            loading_percent=100 * outcome.loading_pu[0].max() if realized and outcome.loading_pu.size else None,
            v_low_pu=v_pu.min(axis=0).round(6) if len(v_pu) else None,
            v_high_pu=v_pu.max(axis=0).round(6) if len(v_pu) else None,
            tally=outcome.tally,
            findings=outcome.findings(),
            seconds={**setpoints.seconds, **watch.seconds},
        )

    def memory(self) -> dict[str, np.ndarray]:
        return {"states": self._states}

    def recall(self, saved: dict[str, np.ndarray]) -> None:
        self._states = saved["states"]
