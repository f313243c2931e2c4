"""Warm windows against cold ones, through a rolling day.

python -m benchmarks.rolling [speed] [guarantee]

At each step, a new aggregator (cold) and the one that made the last offer (warm) get the same states and prices. Both
share the feeder's model, so neither pays for reading it. The first window, which is cold for both, is left out.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from benchmarks.guarantee import BINDING, OTHERS
from benchmarks.solver import Line, run_parts
from tdflex.agents.aggregator.agent import Aggregator
from tdflex.agents.aggregator.feeder_offer import FeederOffer
from tdflex.agents.messages.schema import OfferMessage, Prices, States
from tdflex.agents.validation.offer_validation import validate
from tdflex.federation.scenario.inputs import make_feeder, make_transmission_agent, offer_rules, read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.report.verdict import faults

# At the bundled delta of 0.1, most day-long windows of this fleet have no offer.
LONG = {"offer.shape": "ellipsoid", "uncertainty.delta": 0.05}
DAYS: dict[str, Mapping[str, object]] = {
    "T = 24, ellipsoid": {**LONG, "time.horizon": 24},
    "T = 24, box": {**LONG, "time.horizon": 24, "offer.shape": "box"},
    "T = 12, ellipsoid": {**LONG, "time.horizon": 12},
    "T = 6, ellipsoid": {"offer.shape": "ellipsoid"},
    "T = 6, hull": {},
}
SAMPLES = 500  # in each window


@dataclass(frozen=True)
class Made:
    seconds: float
    solver_seconds: float
    offer: FeederOffer | None


def _make(aggregator: Aggregator, states: States, prices: Prices) -> tuple[Made, OfferMessage]:
    started = time.perf_counter()
    message, log = aggregator.offer(states, 1, prices)
    return Made(time.perf_counter() - started, log.seconds["solving offers"], aggregator.method.last_offer), message


def day(source: str, overrides: Mapping[str, object]) -> Iterator[tuple[Made, Made, np.ndarray]]:
    """For each window after the first: the cold offer, the warm one, and the devices' states."""
    inputs = read_inputs(scenario := load_scenario(source, {"time.steps": 24, "uncertainty.samples": 1, **overrides}))
    [(name, model)], operator = inputs.models.items(), make_transmission_agent(scenario, inputs.system)
    feeder, aggregator = make_feeder(scenario, inputs.feeders[model.name]), Aggregator(model, offer_rules(scenario))
    for step in range(scenario.time.steps):
        states, prices = feeder.states(step), operator.price_forecasts(step)[name]
        warm, message = _make(aggregator, states, prices)
        if step:
            yield _make(Aggregator(model, offer_rules(scenario)), states, prices)[0], warm, states.states
        aggregator.accept(operator.dispatch(step, {name: message}, 1)[0][name])
        feeder.apply(aggregator.setpoints(feeder.load_errors(step)))


def speed() -> Iterator[Line]:
    for label, overrides in DAYS.items():
        times = np.mean(
            [[(m.seconds, m.solver_seconds) for m in pair] for *pair, _ in day("rolling_day", overrides)], 0
        )
        for measure, (cold, warm) in zip(("a whole window", "its solves"), times.T, strict=True):
            figure = f"{cold / warm:.2f}x faster ({warm:.3f} s against {cold:.3f} s)"
            yield f"{label}: {measure}", figure, "none", True


def guarantee() -> Iterator[Line]:
    for name, (source, keys) in (BINDING | {"IEEE 13": OTHERS["IEEE 13"]}).items():
        rng, sizes, tracking, faulty, lost = np.random.default_rng(0), [], 0.0, 0, 0
        for cold, warm, states in day(source, keys):
            if not warm.offer:
                lost += cold.offer is not None
                continue
            found = validate(warm.offer, states, SAMPLES, rng)
            tracking = max(tracking, found["tracking_error_max_mw"] / found["peak_load_mw"])
            faulty += bool(faults(found))
            if cold.offer:
                sizes.append(np.exp((found["log_det"] - cold.offer.region.log_det) / found["rank"]))
        figure = f"{faulty} with a violation, {lost} lost, tracking {tracking:.2%}"
        yield f"{name}: warm offers", figure, "none, none, 0.5%", not (faulty or lost) and tracking <= 0.005
        figure = f"{min(sizes):.3f} to {max(sizes):.3f} in {len(sizes)} windows"
        yield f"{name}: size, warm against cold", figure, "0.98", min(sizes) >= 0.98


if __name__ == "__main__":
    run_parts(__doc__, speed, guarantee)
