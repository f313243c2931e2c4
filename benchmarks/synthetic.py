"""Seeded synthetic problems on random radial feeders, for the solver benchmarks and the property tests."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from flexcore.devices.base import Device, Forecast
from flexcore.devices.fleet_constraints import FleetConstraints, NetworkPeriod
from flexcore.devices.hvac import HVAC
from flexcore.devices.pv import PV
from flexcore.devices.storage import Storage
from flexcore.errors import EmptyRegionError
from flexcore.matfiles import VECTORS, make_problem
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.problems.problem import Problem
from flexcore.solvers.scaling import ScaledProblem

KINDS = ("tight", "nearly empty", "flat", "badly scaled", "unequal devices")


def radial_problem(
    rng: np.random.Generator,
    T: int,
    counts: tuple[int, int, int],
    delta: float = 0.1,
    band_pu: float = 0.05,
    spread: float = 0.3,
    first_hour: float = 9,
    classes: int = 3,
    buses: int = 10,
    step_hours: float = 1.0,
) -> Problem:
    """PV, storage and HVAC `counts` on a 1 MW feeder, in the LinDistFlow model. `spread` is in decades of size."""
    hours = (first_hour + step_hours * np.arange(T)) % 24
    sun = np.where((hours > 6) & (hours < 19), np.sin((hours - 6) / 13 * np.pi), 0)
    weather = Forecast(step_hours, sun, 28 + 5 * np.sin((hours - 9) / 12 * np.pi))
    devices: list[Device] = []
    for kind, count, total_kw in zip((PV, Storage, HVAC), counts, (500, 400, 50), strict=True):
        sizes = 10 ** rng.uniform(-spread, spread, count)
        for size in sizes * total_kw / max(sizes.sum(), 1e-9):
            extra = {"energy_kwh": size * rng.uniform(1.5, 4), "kappa": 0.99} if kind is Storage else {}
            devices.append(kind(name=f"d{len(devices)}", bus=str(rng.integers(buses)), p_max_kw=size, **extra))
    path = np.eye(buses)
    for bus in range(1, buses):
        path[bus] += path[rng.integers(max(0, bus - 3), bus)]
    resistance = path * rng.uniform(0.5, 1.5, buses) @ path.T
    load = np.eye(classes)[rng.integers(classes, size=buses)] * rng.dirichlet(np.ones(buses))[:, None]
    resistance *= 0.06 / (resistance @ load.sum(axis=1)).max()
    sign, at = np.array([device.injects for device in devices]), [int(device.bus) for device in devices]
    periods = []
    for level in 0.8 + 0.2 * np.sin((hours - 12) / 12 * np.pi):
        drop, losses = resistance @ load * level, 1 + resistance[0, at] * rng.uniform(0, 2, len(at))
        idle = 1.03 - drop.sum(axis=1)
        limits = 1 - band_pu - idle, 1 + band_pu - idle
        errors = delta * level * load.sum(axis=0)
        periods.append(NetworkPeriod(resistance[:, at] * sign, -delta * drop, *limits, -sign * losses, errors, level))
    states = np.array([device.initial_state for device in devices])
    return FleetConstraints.of(devices, states, weather).problem(periods, [f"bus {bus}" for bus in range(buses)])


def arrays_of(problem: Problem) -> dict[str, np.ndarray]:
    W, Theta = problem.take(np.arange(len(problem.lower)))
    matrices = {"W": W, "Theta": Theta, "D": problem.D, "B": problem.B}
    return {**{key: value.toarray() for key, value in matrices.items()}, **{k: getattr(problem, k) for k in VECTORS}}


def with_rows(problem: Problem, W: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Problem:
    arrays = arrays_of(problem)
    more = {"W": W, "Theta": np.zeros((len(W), arrays["Theta"].shape[1])), "lower": lower, "upper": upper}
    return make_problem(**{**arrays, **{key: np.concatenate([arrays[key], more[key]]) for key in more}})


def disguised(problem: Problem, rng: np.random.Generator, decades: float) -> Problem:
    """The same region, with rows and controls shuffled, negated, and each in a unit of its own."""
    a = arrays_of(problem)
    rows, controls = rng.permutation(len(a["lower"])), rng.permutation(problem.N)
    by_row, by_control = (rng.choice([-1, 1], n) * 10 ** rng.uniform(-decades, decades, n) for n in a["W"].shape)
    lower, upper = np.sort([a["lower"] * by_row, a["upper"] * by_row], axis=0)[:, rows]
    return make_problem(
        W=sp.csr_array(by_row[:, None] * a["W"] * by_control)[rows][:, controls],
        Theta=(by_row[:, None] * a["Theta"])[rows],
        lower=lower,
        upper=upper,
        D=(a["D"] * by_control)[:, controls],
        B=a["B"],
        b=a["b"],
        period=a["period"][controls],
        device=a["device"][controls],
    )


def hard_problem(seed: int) -> tuple[str, Problem]:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    T, counts = int(rng.integers(2, 7)), (int(rng.integers(1, 5)), int(rng.integers(1, 4)), int(rng.integers(0, 3)))
    common: dict[str, Any] = {
        "first_hour": rng.uniform(0, 24),
        "classes": int(rng.integers(1, 5)),
        "delta": rng.uniform(0, 0.15),
    }
    if kind == "tight":
        return kind, radial_problem(rng, T, counts, band_pu=rng.uniform(0.02, 0.035), **common)
    if kind == "unequal devices":
        return kind, radial_problem(rng, T, (counts[0] + 2, counts[1] + 2, counts[2]), spread=2, **common)
    if kind == "flat" and seed % 3 == 0:  # PV alone, at dusk
        return kind, radial_problem(rng, T, (counts[0], 0, 0), delta=0, first_hour=18.5 - T // 2)
    problem = radial_problem(rng, T, counts, **({**common, "delta": 0} if kind == "flat" else common))
    if kind == "badly scaled":
        problem, unit = disguised(problem, rng, 4), 10.0 ** rng.integers(-3, 7)
        return kind, replace(problem, D=problem.D * unit, B=problem.B * unit, b=problem.b * unit)
    if kind == "flat" and seed % 3 == 1:  # the day's energy is fixed
        return kind, with_rows(problem, problem.D.sum(axis=0)[None], np.zeros(1), np.zeros(1))
    if kind == "flat":  # two opposite one-sided rows fix the first period
        return kind, with_rows(
            problem, np.array([[1], [-1]]) * problem.D.toarray()[0], np.full(2, -np.inf), np.zeros(2)
        )
    return kind, problem.scale_errors(_breaking_point(problem) * rng.choice([0.9, 0.99, 0.997, 1.003, 1.05]))


def _breaking_point(problem: Problem) -> float:
    """The factor on the load errors at which the region vanishes."""
    from flexcore.solvers.conic.program import (
        ConicSolver,  # cvxpy would swell the memory that the speed benchmarks measure
    )

    good, bad = 0.0, 1.0 / max(abs(problem.B).sum() / problem.T, 1e-9) * 2
    while bad - good > 1e-3 * bad and bad > 1e-6:
        middle = (good + bad) / 2
        try:
            ConicSolver(ScaledProblem(problem.scale_errors(middle), True), Ellipsoid, "affine", "clarabel").interior()
            good = middle
        except EmptyRegionError:
            bad = middle
    return good
