"""Dense, plain statements of what the product must satisfy, which use none of its solvers or certificates."""

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

from benchmarks.synthetic import arrays_of, radial_problem
from flexcore.matfiles import make_problem


def small_problem(seed, T=3, counts=(2, 2, 1), **options):
    return radial_problem(np.random.default_rng(seed), T, counts, **{"buses": 5, "band_pu": 0.04, **options})


def changed(problem, **arrays):
    return make_problem(**{**arrays_of(problem), **arrays})


def on_spheres(rng, *shape):
    draws = rng.normal(size=shape)
    return draws / np.linalg.norm(draws, axis=-1, keepdims=True)


def one_sided(problem):
    """W, Theta and h with W p + Theta zeta <= h."""
    a = arrays_of(problem)
    h = np.concatenate([a["upper"], -a["lower"]])
    finite = np.isfinite(h)
    return np.vstack([a["W"], -a["W"]])[finite], np.vstack([a["Theta"], -a["Theta"]])[finite], h[finite]


def violation(problem, p, zeta):
    W, Theta, h = one_sided(problem)
    return (W @ p + Theta @ np.ravel(zeta) - h).max()


def delivered(problem, p, zeta):
    return problem.D @ p + problem.B @ np.ravel(zeta) + problem.b


def deliverable(problem, p0, zeta):
    """Whether any set-points at all deliver p0 under these load errors."""
    (W, Theta, h), zeta = one_sided(problem), np.ravel(zeta)
    wanted = p0 - problem.B @ zeta - problem.b
    result = linprog(np.zeros(problem.N), W, h - Theta @ zeta + 1e-9, problem.D, wanted, bounds=(None, None))
    assert result.status in (0, 2)
    return result.status == 0


def least_cost(problem, cost, L=None):
    """The least cost' gamma such that p = gamma + L zeta keeps every limit; with no L, for no load error."""
    W, Theta, h = one_sided(problem)
    if L is not None:
        h = h - np.linalg.norm((W @ L + Theta).reshape(len(h), problem.T, problem.K), axis=2).sum(axis=1)
    result = linprog(cost, W, h, bounds=(None, None))
    assert result.status == 0
    return result.fun


def solve_with_clarabel(objective, constraints):
    """The optimal value of a cvxpy program."""
    program = cp.Problem(objective, constraints)
    program.solve(solver="CLARABEL")
    assert program.status == cp.OPTIMAL
    return program.value
