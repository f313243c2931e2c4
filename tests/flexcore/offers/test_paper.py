"""The paper's theorems and its recovery formula, transcribed as printed."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

from benchmarks.synthetic import disguised
from flexcore.matfiles import make_problem
from flexcore.solvers.solve import Solver
from tests.flexcore.references import delivered, on_spheres, one_sided, small_problem


def eliminated(problem, B1=None, B2=None):
    """W1 D~^-1, W2, Theta and nu of W1 D~^-1 p0 + W2 y <= Theta zeta + nu."""
    (W, Theta, z), D = one_sided(problem), problem.D.toarray()
    B1, B2 = (scipy.linalg.orth(D.T), scipy.linalg.null_space(D)) if B1 is None else (B1, B2)
    W1_D = W @ B1 @ np.linalg.inv(D @ B1)
    return W1_D, W @ B2, W1_D @ problem.B.toarray() - Theta, z + W1_D @ problem.b


def maximum(E, constraints):
    program = cp.Problem(cp.Maximize(cp.log_det(E)), constraints)
    program.solve(solver="CLARABEL")
    return program.value


def theorem_2(problem):
    (W1_D, W2, Theta, nu), T = eliminated(problem), problem.T
    n, theta = W2.shape[1], np.split(Theta, T, axis=1)
    E, e, alpha = cp.Variable((T, T), PSD=True), cp.Variable(T), cp.Variable(len(nu))
    K, L, gamma = cp.Variable((n, T)), [cp.Variable((n, problem.K)) for _ in range(T)], cp.Variable(n)
    norms = cp.norm(W1_D @ E + W2 @ K, axis=1) + sum(cp.norm(W2 @ L[k] - theta[k], axis=1) for k in range(T))
    return maximum(E, [norms <= alpha, alpha + W1_D @ e + W2 @ gamma - nu <= 0])


def theorem_1(problem):
    (W1_D, W2, Theta, nu), T = eliminated(problem), problem.T
    n, size = W2.shape[1], T + Theta.shape[1]
    E, e, L, c = cp.Variable((T, T), PSD=True), cp.Variable(T), cp.Variable((n, size)), cp.Variable(n)
    Q, constraints = [cp.Variable((size, size), symmetric=True) for _ in range(n)], []
    blocks = np.repeat(np.eye(T + 2), [1, T, *[problem.K] * T], axis=0)
    for i in range(len(nu)):
        lam = cp.Variable(T + 2, nonneg=True)
        rho = cp.reshape(cp.hstack([W1_D[i] @ E, -Theta[i]]) + W2[i] @ L, (1, size), order="C") / 2
        form = cp.bmat([[np.zeros((1, 1)), rho], [rho.T, sum(W2[i, j] * Q[j] for j in range(n))]])
        constraints += [cp.sum(lam) + W1_D[i] @ e + W2[i] @ c - nu[i] <= 0, cp.diag(blocks @ lam) >> form]
    return maximum(E, constraints)


def test_theorem_2_as_printed_gives_the_anticipative_offer():
    problem = small_problem(0, T=5, counts=(1, 1, 1), first_hour=16, classes=2, buses=3)
    printed = theorem_2(problem)
    assert Solver(solver="clarabel", causal=False).solve(problem).region.log_det == pytest.approx(printed, abs=1e-4)
    assert Solver(solver="clarabel").solve(problem).region.log_det < printed - 0.005  # causality matters here


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_theorem_1_as_printed_gives_the_quadratic_offer():
    problem = small_problem(2, T=2, counts=(1, 2, 0), classes=2, buses=3)
    printed = theorem_1(problem)
    assert Solver(policy="quadratic", causal=False).solve(problem).region.log_det == pytest.approx(printed, abs=1e-4)
    assert theorem_2(problem) < printed - 0.005


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_papers_recovery_gives_the_products_setpoints(shuffled):
    rng, problem = np.random.default_rng(0), small_problem(3)
    problem = disguised(problem, rng, 0) if shuffled else problem
    offer = Solver().solve(problem)
    paper, E, e = offer.recovery, offer.region.E, offer.region.e
    B1, B2 = paper.B1.toarray(), paper.B2.toarray()
    assert B1.shape == (problem.N, problem.T)
    assert np.hstack([B1, B2]) @ np.hstack([B1, B2]).T == pytest.approx(np.eye(problem.N), abs=1e-12)
    assert np.abs(problem.D @ B2).max() < 1e-12
    for xi, zeta in zip(on_spheres(rng, 5, problem.T), on_spheres(rng, 5, problem.T, problem.K), strict=True):
        p0, b = E @ xi + e, problem.B @ zeta.ravel() + problem.b
        y = paper.K @ xi + sum(L @ z for L, z in zip(paper.L_t, zeta, strict=True)) + paper.gamma
        p = B1 @ np.linalg.inv(paper.D_tilde) @ (p0 - b) + B2 @ y
        assert p == pytest.approx(offer.disaggregate(p0, zeta), abs=1e-9)
        assert y == pytest.approx(paper.y(p0, zeta), abs=1e-9)

    W1_D, W2, Theta, nu = eliminated(problem, B1, B2)
    errors = [np.linalg.norm(W2 @ L - t, axis=1) for L, t in zip(paper.L_t, np.split(Theta, 3, axis=1), strict=True)]
    worst = np.linalg.norm(W1_D @ E + W2 @ paper.K, axis=1) + sum(errors) + W1_D @ e + W2 @ paper.gamma - nu
    assert worst.max() == pytest.approx(0, abs=1e-9)


def test_recovery_holds_for_the_quadratic_policy():
    rng, problem = np.random.default_rng(0), small_problem(2, T=2, counts=(1, 2, 0), classes=2, buses=3)
    offer, zeta = Solver(policy="quadratic").solve(problem), on_spheres(rng, 2, 2)
    paper, p0 = offer.recovery, offer.region.trajectory(on_spheres(rng, 2))
    p = paper.B1 @ np.linalg.solve(paper.D_tilde, p0 - problem.B @ zeta.ravel() - problem.b)
    p += paper.B2 @ paper.y(p0, zeta)
    assert p == pytest.approx(offer.disaggregate(p0, zeta), abs=1e-9)
    assert delivered(problem, p, zeta) == pytest.approx(p0, abs=1e-9)


def test_recovery_with_a_lone_control_an_idle_one_and_a_period_with_none():
    D = np.array([[0, 2.0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 1]])
    ones = np.ones(4)
    problem = make_problem(W=np.eye(4), lower=-ones, upper=ones, D=D, b=np.zeros(3), period=[3, 1, 2, 3], device=ones)
    paper = Solver().solve(problem).recovery
    basis = np.hstack([paper.B1.toarray(), paper.B2.toarray()])
    assert paper.B1.shape == (4, 2)
    assert basis @ basis.T == pytest.approx(np.eye(4))
    assert np.abs(D @ paper.B2).max() < 1e-12
