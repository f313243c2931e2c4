"""The experiments of Cui, Zamzam and Bernstein, on one feeder.

Table I has the volumes of three offers for certain loads, and Figure 1 their projections beside the true region's.
Table II has the affine ellipsoid's volume as the load uncertainty delta grows. Like the paper, all work in one linear
model of the first window, with no back-offs for AC.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offers.offer import Offer
from flexcore.problems.problem import Problem
from flexcore.solvers.diagnosis import conflict
from flexcore.solvers.schedules import exact_outline
from flexcore.solvers.solve import Solver
from tdflex.agents.aggregator.window import Window
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.uncertainty import UncertaintyModel
from tdflex.federation.processes.whole_run import Progress
from tdflex.federation.scenario.feeder_inputs import read_feeder
from tdflex.federation.scenario.inputs import feeder_keys
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.loading import Overrides, Source, load_scenario
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.run_folder import RunFolder
from tdflex.report.paper_figures import Outlines, draw_projections, draw_volumes
from tdflex.studies.simulation import label

Row = dict[str, Any]


@dataclass(frozen=True)
class ComparedOffer:
    """A row of Table I. `solver_instead` maps a scenario's `offer.solver` to the one to use for this offer."""

    shape: str
    policy: str
    solver_instead: Mapping[str, str]


AFFINE_ELLIPSOID = ComparedOffer("ellipsoid", "affine", solver_instead={})
COMPARED_OFFERS = (
    ComparedOffer("ellipsoid", "quadratic", solver_instead={}),
    AFFINE_ELLIPSOID,
    # The exact box needs a conic solver, so `splitting` would quietly give a smaller one.
    ComparedOffer("box", "affine", solver_instead={"splitting": "auto"}),
)
DELTAS = (0.05, 0.10, 0.15, 0.20, 0.25, 0.30)
SOLVES = len(COMPARED_OFFERS) + len(DELTAS)
GAP = 1e-4  # of log det, per period: tighter than a run's, since volumes are compared
MAX_PANELS = 6
COLUMNS = ("volume", "log_det", "rank", "solver", "solve_seconds", "note")


def run_comparison(
    source: Source, overrides: Overrides, feeder: str | None, out: Path | None, causal: bool, progress: Progress
) -> tuple[dict[str, Any], list[str]]:
    """Write the tables and figures to `out`. Returns what `tdflex compare` prints with --json, and without it."""
    scenario = load_scenario(source, overrides)
    model = read_feeder(scenario, feeder_keys(scenario, feeder)).model
    folder = RunFolder(out) if out else RunFolder.fresh(f"compare-{label(source)}")

    with threadpool_limits(1):
        certain = _first_problem(scenario, model, delta=0)
        shape_rows, offers = _compare_shapes(scenario, certain, causal, progress)
        if not offers:
            reason = shape_rows[COMPARED_OFFERS.index(AFFINE_ELLIPSOID)]["note"]
            raise EmptyRegionError(f"feeder {model.name} has no offer even with certain loads: {reason}")
        delta_rows = _compare_deltas(scenario, model, causal, progress)
        progress("Figure 1: the true region", SOLVES, SOLVES)
        outlines = _outlines(certain, offers)

    table1 = pd.DataFrame(shape_rows)
    table2 = pd.DataFrame(delta_rows)
    for name, table in {"table1": table1, "table2": table2, "figure1": _outline_table(outlines)}.items():
        write_atomically(folder.path / f"{name}.csv", table.to_csv(index=False, lineterminator="\n"))
    if outlines:  # a window of one period has no pair to project on
        draw_projections(outlines, folder.path / "figure1")
    draw_volumes(table2, certain.T, folder.path / "table2")

    lines = [
        f"Table I: volumes for certain loads, MW^{certain.T}",
        *_table_lines(table1),
        "",
        "Table II: the affine ellipsoid as load uncertainty grows",
        *_table_lines(table2),
        "",
        f"Tables and figures: {folder.path}",
    ]
    return {"table1": shape_rows, "table2": delta_rows, "folder": str(folder.path)}, lines


def _first_problem(scenario: Scenario, model: FeederModel, delta: float) -> Problem:
    """The first window's problem, with load errors of up to `delta` in place of the scenario's uncertainty."""
    with_delta = replace(model, uncertainty=UncertaintyModel(model.network_profiles, delta))
    window = Window.of(with_delta, 0, model.initial_states, scenario.time.horizon)
    return window.problem().with_tolerance(scenario.offer.tolerance_mw)


def _solver_for(compared: ComparedOffer, scenario: Scenario, causal: bool) -> Solver:
    keys = scenario.offer
    solver = compared.solver_instead.get(keys.solver, keys.solver)
    return Solver(compared.shape, compared.policy, solver, causal, gap=min(GAP, keys.gap))


def _compare_shapes(
    scenario: Scenario, certain: Problem, causal: bool, progress: Progress
) -> tuple[list[Row], dict[str, Offer]]:
    """The rows of Table I, and the offers that were found, by their labels in Figure 1."""
    rows = []
    offers = {}
    for done, compared in enumerate(COMPARED_OFFERS):
        progress(f"Table I: {compared.shape}, {compared.policy} policy", done, SOLVES)
        offer, row = _try_to_solve(_solver_for(compared, scenario, causal), certain)
        policy = compared.policy
        if offer:
            policy = offer.policy.name  # the solver may have found a better kind than was asked for
            policy_label = "exact" if policy == "corners" else policy
            offers[f"{compared.shape.capitalize()}, {policy_label}"] = offer
        rows.append({"shape": compared.shape, "policy": policy, **row})
    return rows, offers


def _compare_deltas(scenario: Scenario, model: FeederModel, causal: bool, progress: Progress) -> list[Row]:
    """The rows of Table II. Each has a solver of its own, so that none starts from the row before."""
    rows = []
    for done, delta in enumerate(DELTAS, len(COMPARED_OFFERS)):
        progress(f"Table II: delta {delta:.0%}", done, SOLVES)
        solver = _solver_for(AFFINE_ELLIPSOID, scenario, causal)
        _, row = _try_to_solve(solver, _first_problem(scenario, model, delta))
        rows.append({"delta": delta, **row})
    return rows


def _try_to_solve(solver: Solver, problem: Problem) -> tuple[Offer | None, Row]:
    """An offer and its row. Where there is none, the row's note says why, and the rest of the table is still made."""
    empty_row = dict.fromkeys(COLUMNS)
    try:
        offer = solver.solve(problem)
    except EmptyRegionError as error:
        return None, {**empty_row, "note": conflict(problem, error)}
    except (InputError, SolverError) as error:
        return None, {**empty_row, "note": str(error)}
    note = "" if offer.region.rank == problem.T else "flat: the volume is in `rank` dimensions"
    summary = {**offer.summary(), "note": note}
    return offer, {column: summary[column] for column in COLUMNS}


def _outlines(certain: Problem, offers: Mapping[str, Offer]) -> Outlines:
    """Project the true region and each offer on up to MAX_PANELS pairs of neighbouring periods, evenly spread."""
    pairs = certain.T - 1
    stride = max(1, math.ceil(pairs / MAX_PANELS))
    outlines = {}
    for t in range(0, pairs, stride):
        regions = {"True region": exact_outline(certain, t, t + 1)}
        for name, offer in offers.items():
            regions[name] = offer.region.outline(t, t + 1)
        outlines[t, t + 1] = regions
    return outlines


def _outline_table(outlines: Outlines) -> pd.DataFrame:
    """A row for each point of Figure 1, with periods counted from 1."""
    rows = []
    for (first, second), regions in outlines.items():
        for name, points in regions.items():
            for first_mw, second_mw in points:
                rows.append([first + 1, second + 1, name, first_mw, second_mw])
    return pd.DataFrame(rows, columns=["first_period", "second_period", "region", "first_mw", "second_mw"])


def _table_lines(table: pd.DataFrame) -> list[str]:
    """The table as text, with its notes below it."""
    without_notes = table.drop(columns="note").infer_objects()
    text = without_notes.to_string(index=False, na_rep="-", float_format="{:.5g}".format)
    text = text.replace("None", "   -")  # na_rep does not reach a column of text
    notes = [f"Row {number}: {note}" for number, note in enumerate(table["note"], 1) if note]
    return [*text.splitlines(), *notes]
