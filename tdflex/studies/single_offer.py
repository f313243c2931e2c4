"""One offer, for a scenario's first window or for a problem file, and its validation in AC."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from flexcore.errors import EmptyRegionError, InputError
from flexcore.matfiles import read_problem, write_problem
from flexcore.offers.offer import Offer
from flexcore.offers.shapes import SHAPES
from flexcore.solvers.diagnosis import explain
from flexcore.solvers.solve import Solver
from tdflex.agents.aggregator.agent import OFFER_METHODS
from tdflex.agents.aggregator.feeder_offer import FeederOffer
from tdflex.agents.aggregator.method import OfferRequest
from tdflex.agents.aggregator.window import Window
from tdflex.agents.feeder.conditions import stream
from tdflex.agents.validation import offer_validation
from tdflex.federation.scenario.feeder_inputs import read_feeder
from tdflex.federation.scenario.inputs import feeder_keys, feeder_notes, make_transmission_agent, offer_rules
from tdflex.federation.scenario.keys import MAX_SAMPLES, Scenario
from tdflex.federation.scenario.loading import Overrides, Source, load_scenario
from tdflex.federation.scenario.system_inputs import read_system
from tdflex.feeders.transmission.costs import MAX_PRICE
from tdflex.studies.in_memory import scratch_scenario
from tdflex.studies.simulation import warn_of


def offer(
    scenario: Source, *, overrides: Overrides = (), feeder: str | None = None, anticipative: bool = False
) -> FeederOffer:
    """One feeder's offer for the scenario's first window of T periods.

    Parameters
    ----------
    scenario : path, name or mapping
        A scenario file, a bundled scenario or a mapping of scenario keys.
    overrides : mapping or sequence of str
        As in {"uncertainty.delta": 0.2}, or ["uncertainty.delta=0.2"].
    feeder : str, optional
        Its name. The default is the first feeder.
    anticipative : bool
        Whether set-points may use later forecast errors, as they do in the paper.

    Returns
    -------
    FeederOffer
        Its `offer` is the `flexcore.Offer` that is certified in the linear model.
    """
    with scratch_scenario(scenario, overrides) as loaded:
        return first_offer(loaded, feeder, anticipative)


def validate(
    scenario: Source,
    samples: int = 1000,
    *,
    overrides: Overrides = (),
    feeder: str | None = None,
    beyond: float = 1.0,
    independent: bool = False,
) -> dict[str, Any]:
    """Check the first window's offer in AC, on sampled dispatches with their forecast errors.

    Parameters
    ----------
    scenario, overrides, feeder
        As for `tdflex.offer`.
    samples : int
        The number of dispatches.
    beyond : float
        What multiplies the errors. Above 1, they leave the uncertainty set.
    independent : bool
        Whether each load has an error of its own, and not that of its class.

    Returns
    -------
    dict
        What `tdflex validate --json` prints: counts of samples that break a limit, voltages in p.u. and tracking errors
        in MW.
    """
    with scratch_scenario(scenario, overrides) as loaded:
        return check_offer(loaded, feeder, samples, beyond, independent, lambda done: None)


def first_offer(
    scenario: Scenario, feeder: str | None, anticipative: bool, problem_path: Path | None = None
) -> FeederOffer:
    """`problem_path` gets the problem that the offer solves or, if there is no offer, the one that has none."""
    keys = feeder_keys(scenario, feeder)
    model = read_feeder(scenario, keys).model
    warn_of(feeder_notes(model))
    rules = offer_rules(scenario, causal=not anticipative)
    with threadpool_limits(1):
        method = OFFER_METHODS[rules.shape](model, rules)
        prices = None
        if method.needs_prices:
            prices = make_transmission_agent(scenario, read_system(scenario)).price_forecasts(0)[keys.name]
        try:
            made = method.next_offer(OfferRequest(0, model.initial_states, prices))
        except EmptyRegionError as error:
            if problem_path:
                write_problem(Window.of(model, 0, model.initial_states, rules.horizon).problem(), problem_path)
            raise EmptyRegionError(f"feeder {keys.name}: {error}") from None
    if problem_path:
        write_problem(made.published.problem, problem_path)
    return made


def check_offer(
    scenario: Scenario,
    feeder: str | None,
    samples: int,
    beyond: float,
    independent: bool,
    progress: Callable[[int], None],
) -> dict[str, Any]:
    if not 1 <= samples <= 10 * MAX_SAMPLES:
        raise InputError(f"samples is {samples}; use 1 to {10 * MAX_SAMPLES:,}")
    if not 0 <= beyond <= 100:
        raise InputError(f"beyond is {beyond}; use a factor on the load errors from 0 to 100, such as 1.5")
    made = first_offer(scenario, feeder, anticipative=False)
    model = made.window.model
    rng = stream(scenario.seed, model.name, "validation")
    with threadpool_limits(1):
        return offer_validation.validate(made, model.initial_states, samples, rng, beyond, independent, progress)


def problem_offer(
    path: Path, overrides: Sequence[str], anticipative: bool, problem_path: Path | None, prices: str | None = None
) -> Offer:
    """Of the scenario's keys, those under `offer` and the reserve price apply to a problem file."""
    allowed = ("offer.", "transmission.reserve_price")
    for override in overrides:
        if not override.strip().startswith(allowed):
            raise InputError(
                f"override {override}: {path} is a problem file, which takes only offer.* keys and the reserve price"
            )
    scenario = load_scenario({"transmission": {"network": "none"}}, overrides)
    keys = scenario.offer
    for_anchors = _anchor_arguments(scenario, path, prices)
    problem = read_problem(path)
    solver = Solver(keys.shape, keys.policy, keys.solver, not anticipative, keys.gap)
    with_tolerance = problem.with_tolerance(keys.tolerance_mw)
    if problem_path:
        write_problem(with_tolerance, problem_path)
    try:
        with threadpool_limits(1):
            return solver.solve(with_tolerance, **for_anchors)
    except EmptyRegionError as error:
        cause = explain(problem, error, not anticipative, None, keys.tolerance_mw)
        raise EmptyRegionError(f"{path}: {cause}") from None
    except InputError as error:
        raise InputError(*(f"{path}: {each}" for each in error.problems)) from None


def _anchor_arguments(scenario: Scenario, path: Path, prices: str | None) -> dict[str, Any]:
    """What `Solver.solve` needs for a shape's anchors. `prices` is the text of --prices."""
    keys = scenario.offer
    if not SHAPES[keys.shape].has_anchors:
        if prices is not None:
            raise InputError(f"--prices: they are for a hull, and the shape is {keys.shape}; add --shape hull")
        return {}
    if prices is None:
        raise InputError(f"{path}: a hull needs prices, which a problem file lacks; give them with --prices")
    return {"prices": _prices(prices), "reserve_price": scenario.transmission.reserve_price, "anchors": keys.anchors}


def _prices(text: str) -> list[float]:
    try:
        prices = [float(each) for each in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--prices {text[:60]}: write a number for each period, as in 30,45.5,-2") from None
    if any(abs(price) > MAX_PRICE for price in prices):
        raise InputError(f"--prices {text[:60]}: use finite prices of at most {MAX_PRICE:g} per MWh, of either sign")
    return prices
