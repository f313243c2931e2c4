"""The mathematics, on arrays: problems, offers, policies and solvers."""

from flexcore.errors import EmptyRegionError, InputError, SolverError, TdflexError
from flexcore.matfiles import make_problem, read_problem, write_offer
from flexcore.offers.offer import Offer
from flexcore.solvers.solve import Solver

__all__ = [
    "EmptyRegionError",
    "InputError",
    "Offer",
    "Solver",
    "SolverError",
    "TdflexError",
    "make_problem",
    "read_problem",
    "write_offer",
]
