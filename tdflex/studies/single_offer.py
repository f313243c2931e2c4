"""One offer, for a scenario's first window or for a problem file, and its validation in AC."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from flexcore.errors import EmptyRegionError, InputError
from flexcore.matfiles import read_problem, write_problem
from flexcore.offers.offer import Offer
from flexcore.solvers.diagnosis import explain
from flexcore.solvers.solve import Solver
from tdflex.agents.aggregator.loss_correction import FeederOffer
from tdflex.agents.aggregator.offer_steps import Offering
from tdflex.agents.feeder.outcomes import stream
from tdflex.agents.trials import validation
from tdflex.federation.scenario.feeder_inputs import read_feeder
from tdflex.federation.scenario.inputs import feeder_keys, feeder_notes, offer_rules
from tdflex.federation.scenario.keys import MAX_SAMPLES, Scenario
from tdflex.federation.scenario.loading import Overrides, Source, load_scenario
from tdflex.federation.scenario.system_inputs import make_operator, read_system
from tdflex.studies.in_memory import scratch_scenario
from tdflex.studies.simulation import warn_of


def offer(
    scenario: Source, *, overrides: Overrides = (), feeder: str | None = None, anticipative: bool = False
) -> FeederOffer:
    """The offer of `feeder`, by default the first, for the first window of T periods.

    `anticipative` lets set-points use later load errors, as the paper does. In the result, `region` is in MW into the
    feeder, `devices` are in the order of the set-points, and `offer` is the `flexcore.Offer` that is certified in the
    linear model.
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
    """Check the first window's offer in AC, on `samples` dispatches with their load errors.

    `beyond` multiplies the errors, and `independent` gives each load its own. The result is what `validate --json`
    prints: counts of samples that break a limit, voltages in p.u. and tracking errors in MW.
    """
    with scratch_scenario(scenario, overrides) as loaded:
        return check_offer(loaded, feeder, samples, beyond, independent, lambda done: None)


def first_offer(
    scenario: Scenario, feeder: str | None, anticipative: bool, problem_path: Path | None = None
) -> FeederOffer:
    """`problem_path` gets the problem that the offer solves or, if there is no offer, the one that has none."""
    keys = feeder_keys(scenario, feeder)
    model, prices = read_feeder(scenario, keys).model, None
    warn_of(feeder_notes(model))
    offering = Offering(model, offer_rules(scenario, causal=not anticipative))
    with threadpool_limits(1):
        if scenario.offer.shape == "hull":
            prices = make_operator(scenario, read_system(scenario)).price_forecasts(0)[keys.name]
        try:
            proposal = offering.propose(0, model.initial_states, prices)
        except EmptyRegionError as error:
            if problem_path:
                write_problem(offering.window(0, model.initial_states).problem(), problem_path)
            raise EmptyRegionError(f"feeder {keys.name}: {error}") from None
    if problem_path:
        write_problem(proposal.published.problem, problem_path)
    return proposal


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
    proposal = first_offer(scenario, feeder, anticipative=False)
    model = proposal.window.model
    rng = stream(scenario.seed, model.name, "validation")
    with threadpool_limits(1):
        return validation.validate(proposal, model.initial_states, samples, rng, beyond, independent, progress)


def problem_offer(
    path: Path, overrides: Sequence[str], anticipative: bool, problem_path: Path | None, prices: str | None = None
) -> Offer:
    """Of the scenario's keys, those under `offer` and the reserve price apply to a problem file."""
    if others := [each for each in overrides if not each.strip().startswith(("offer.", "transmission.reserve_price"))]:
        raise InputError(
            f"override {others[0]}: {path} is a problem file, which takes only offer.* keys and the reserve price"
        )
    given = load_scenario({"transmission": {"network": "none"}}, overrides)
    keys, terms = given.offer, dict[str, Any]()
    if keys.shape == "hull":
        if prices is None:
            raise InputError(f"{path}: a hull needs prices, which a problem file lacks; give them with --prices")
        terms = {"prices": _prices(prices), "reserve_price": given.transmission.reserve_price, "anchors": keys.anchors}
    elif prices is not None:
        raise InputError(f"--prices: they are for a hull, and the shape is {keys.shape}; add --shape hull")
    problem, solver = read_problem(path), Solver(keys.shape, keys.policy, keys.solver, not anticipative, keys.gap)
    if problem_path:
        write_problem(problem.with_tolerance(keys.tolerance_mw), problem_path)
    try:
        with threadpool_limits(1):
            return solver.solve(problem.with_tolerance(keys.tolerance_mw), **terms)
    except EmptyRegionError as error:
        raise EmptyRegionError(
            f"{path}: {explain(problem, error, not anticipative, None, keys.tolerance_mw)}"
        ) from None
    except InputError as error:
        raise InputError(*(f"{path}: {each}" for each in error.problems)) from None


def _prices(text: str) -> list[float]:
    try:
        return [float(each) for each in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--prices {text[:60]}: write a number for each period, as in 30,45.5,-2") from None
