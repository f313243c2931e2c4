"""The paper's experiments on one feeder: three shapes for certain loads, and the ellipsoid as uncertainty grows."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offers.offer import Offer
from flexcore.problems.problem import Problem
from flexcore.solvers.diagnosis import conflict
from flexcore.solvers.schedules import true_outline
from flexcore.solvers.solve import Solver
from tdflex.agents.aggregator.window import Window
from tdflex.agents.model.uncertainty import UncertaintyModel
from tdflex.federation.processes.whole_run import Progress
from tdflex.federation.scenario.feeder_inputs import read_feeder
from tdflex.federation.scenario.inputs import feeder_keys
from tdflex.federation.scenario.loading import Overrides, Source, load_scenario
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.run_folder import RunFolder
from tdflex.report.paper_figures import draw_projections, draw_volumes
from tdflex.studies.simulation import label

SHAPES = (("ellipsoid", "quadratic"), ("ellipsoid", "affine"), ("box", "affine"))
DELTAS = (0.05, 0.10, 0.15, 0.20, 0.25, 0.30)
GAP = 1e-4  # tighter than a run's, since volumes are compared
MAX_PANELS = 6
COLUMNS = ("volume", "log_det", "rank", "solver", "solve_seconds", "note")


def run_comparison(
    source: Source, overrides: Overrides, feeder: str | None, out: Path | None, causal: bool, progress: Progress
) -> tuple[dict[str, Any], list[str]]:
    """Like the paper, this works in one linear model of the first window, with no tightening against AC."""
    scenario = load_scenario(source, overrides)
    model, keys = read_feeder(scenario, feeder_keys(scenario, feeder)).model, scenario.offer
    folder = (RunFolder(out) if out else RunFolder.fresh(f"compare-{label(source)}")).path
    total, gap = len(SHAPES) + len(DELTAS), min(GAP, keys.gap)

    def problem_at(delta: float) -> Problem:
        window = Window.of(
            replace(model, uncertainty=UncertaintyModel(model.network_profiles, delta)),
            0,
            model.initial_states,
            scenario.time.horizon,
        )
        return window.problem().with_tolerance(keys.tolerance_mw)

    with threadpool_limits(1):
        certain, offers, shapes, deltas = problem_at(0), dict[str, Offer](), [], []
        for done, (shape, policy) in enumerate(SHAPES):
            progress(f"Table I: {shape}, {policy} policy", done, total)
            # The exact box needs a conic solver, so an explicit `splitting` would quietly give a smaller one.
            solver = "auto" if keys.solver == "splitting" and shape == "box" else keys.solver
            offer, row = _attempt(Solver(shape, policy, solver, causal, gap), certain)
            policy = offer.policy.name if offer else policy
            shapes.append({"shape": shape, "policy": policy, **row})
            offers |= {f"{shape.capitalize()}, {'exact' if policy == 'corners' else policy}": offer} if offer else {}
        if not offers:
            raise EmptyRegionError(f"feeder {model.name} has no offer even with certain loads: {shapes[1]['note']}")
        for done, delta in enumerate(DELTAS, len(SHAPES)):
            progress(f"Table II: delta {delta:.0%}", done, total)
            deltas.append(
                {"delta": delta, **_attempt(Solver(solver=keys.solver, causal=causal, gap=gap), problem_at(delta))[1]}
            )
        progress("Figure 1: the true region", total, total)
        firsts = range(0, certain.T - 1, max(1, -(-(certain.T - 1) // MAX_PANELS)))
        outlines = {
            (t, t + 1): {
                "True region": true_outline(certain, t, t + 1),
                **{name: offer.region.outline(t, t + 1) for name, offer in offers.items()},
            }
            for t in firsts
        }
    tables = {"table1": pd.DataFrame(shapes), "table2": pd.DataFrame(deltas)}
    points = [
        (t + 1, u + 1, name, *point) for (t, u), each in outlines.items() for name in each for point in each[name]
    ]
    tables["figure1"] = pd.DataFrame(
        points, columns=["first_period", "second_period", "region", "first_mw", "second_mw"]
    )
    for name, table in tables.items():
        write_atomically(folder / f"{name}.csv", table.to_csv(index=False, lineterminator="\n"))
    if outlines:
        draw_projections(outlines, folder / "figure1")
    draw_volumes(tables["table2"], certain.T, folder / "table2")
    lines = [f"Table I: volumes for certain loads, MW^{certain.T}", *_lines(tables["table1"]), ""]
    lines += ["Table II: the affine ellipsoid as load uncertainty grows", *_lines(tables["table2"]), ""]
    return {"table1": shapes, "table2": deltas, "folder": str(folder)}, [*lines, f"Tables and figures: {folder}"]


def _attempt(solver: Solver, problem: Problem) -> tuple[Offer | None, dict[str, Any]]:
    """A row says why it has no offer, so that one such does not cost the whole table."""
    try:
        offer = solver.solve(problem)
    except EmptyRegionError as error:
        return None, {**dict.fromkeys(COLUMNS), "note": conflict(problem, error)}
    except (InputError, SolverError) as error:
        return None, {**dict.fromkeys(COLUMNS), "note": str(error)}
    found = offer.summary() | {
        "note": "" if offer.region.rank == problem.T else "flat: the volume is in `rank` dimensions"
    }
    return offer, {column: found[column] for column in COLUMNS}


def _lines(table: pd.DataFrame) -> list[str]:
    shown = table.drop(columns="note").infer_objects().to_string(index=False, na_rep="-", float_format="{:.5g}".format)
    notes = [f"Row {k}: {note}" for k, note in enumerate(table["note"], 1) if note]
    return [*shown.replace("None", "   -").splitlines(), *notes]
