"""How the DC flows of a transmission case change with the power that is drawn at a bus."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tdflex.feeders.transmission.case import Case


def flow_sensitivities(case: Case, buses: Sequence[int]) -> np.ndarray | None:
    """The MW by which each branch's flow rises for one more MW drawn at each of `buses`.

    The reference bus of that island supplies it, and generators and DC lines keep their power. With the incidence A
    and the susceptances b, a draw at bus k moves the angles of all but the reference buses, and so the flows, by

        d theta = -(A' diag(b) A)^-1 e_k,        d f = diag(b) A d theta.

    These are the power transfer distribution factors, with the sign of a draw.

    Parameters
    ----------
    case : Case
    buses : sequence of int
        Positions in the case's arrays.

    Returns
    -------
    (branches, len(buses)) array, or None
        None if the injections do not determine the flows, as where the reactances around a loop add up to zero.
    """
    count = len(case.load_mw)
    free = np.setdiff1d(np.arange(count), case.reference)
    if not len(free) or not len(buses):
        return np.zeros((len(case.from_bus), len(buses)))
    incidence = case.branch_incidence()[:, free]
    flow_by_angle = sp.diags_array(case.susceptance_mw) @ incidence
    try:
        factors = splu((incidence.T @ flow_by_angle).tocsc())
    except RuntimeError:
        return None
    injected_mw = np.zeros((count, len(buses)))
    injected_mw[buses, np.arange(len(buses))] = -1
    return flow_by_angle @ factors.solve(injected_mw[free])
