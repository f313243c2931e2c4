"""Problem and offer files in MATLAB's format, and the checks on a problem that a user brings."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from flexcore.errors import InputError
from flexcore.offers.offer import Offer
from flexcore.problems.matrices import tidy
from flexcore.problems.problem import Problem

MATRICES = ("W", "Theta", "D", "B")
VECTORS = ("lower", "upper", "b", "period", "device")
REQUIRED = ("W", "D", *VECTORS)
KNOWN = (*MATRICES, *VECTORS, "recourse_only")
MAX_BYTES = 2_000_000_000
MAX_COEFFICIENTS = 100_000_000  # of the affine policy, which is a dense matrix
MAX_REPORTED = 3  # entries of a vector that are wrong in the same way


def read_problem(path: str | Path) -> Problem:
    """Read and check the problem in a .mat file.

    Parameters
    ----------
    path : str or Path
        A file of MATLAB's version 7 or earlier, with the arrays of `make_problem`. Other variables are ignored.

    Returns
    -------
    Problem
        What `Solver.solve` takes.

    Raises
    ------
    InputError
        If the file cannot be read or its arrays are invalid. All errors of one kind are reported at once.
    """
    variables = _load(path)
    # Ignoring a misspelt Theta, like any other variable, would silently make the limits certain.
    misspelt = [name for name in variables if name.lower() == "theta"]
    if misspelt and "Theta" not in variables:
        raise InputError(f"{path}: {misspelt[0]} is not read; name it Theta")
    arrays = {name: value for name, value in variables.items() if name in KNOWN}
    try:
        return make_problem(**arrays)
    except InputError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None


def make_problem(**arrays: Any) -> Problem:
    """Check a problem's arrays, which may be dense or sparse.

    For N controls p, T periods and K axes of the forecast error zeta, the problem is

        lower <= W p + Theta zeta <= upper,    p0 = D p + B zeta + b.

    p0 is the substation's power in MW. zeta has no unit, and each period's K entries lie in the unit ball.

    Parameters
    ----------
    W : (m, N) matrix
        The constraints' coefficients. Each control and each constraint may have any unit.
    Theta : (m, KT) matrix, optional
        The effect of the errors on the constraints, with the first period's K columns first. Left out or empty, it
        is zero.
    lower, upper : (m,) array
        The limits, which are infinite where there is none.
    D : (T, N) matrix
        The substation's power for each unit of the controls, in MW.
    B : (T, KT) matrix, optional
        The effect of the errors on the substation's power, in MW. Left out or empty, it is zero.
    b : (T,) array
        The substation's power with all controls and errors at zero, in MW.
    period : (N,) array
        Each control's period, from 1 to T.
    device : (N,) array
        A whole number that labels each control's device.
    recourse_only : (N,) array, optional
        1 for a control that only responds to errors and is zero when there is none, as those of a tolerance are, and 0
        for the others. Such a control needs bounds of equal size on both sides, and may be in no other constraint.

    Returns
    -------
    Problem
        What `Solver.solve` takes.

    Raises
    ------
    InputError
        If an array is missing or unknown, or has the wrong shape or values.
    """
    converted = _convert(arrays)
    _check_shapes(converted)
    _check_values(converted)
    for name in ("period", "device"):
        converted[name] = converted[name].astype(int)
    if "recourse_only" in converted:
        converted["recourse_only"] = converted["recourse_only"].astype(bool)
    problem = Problem(**converted)
    _check_recourse_only(problem)
    return problem


def write_problem(problem: Problem, path: str | Path) -> None:
    """Write a .mat file that `read_problem` reads."""
    W, Theta = problem.take(np.arange(len(problem.lower)))
    vectors = {name: getattr(problem, name) for name in VECTORS}
    if problem.recourse_only is not None:
        vectors["recourse_only"] = problem.recourse_only.astype(float)
    _save(path, {"W": W, "Theta": Theta, "D": problem.D, "B": problem.B, **vectors})


def write_offer(offer: Offer, path: str | Path) -> None:
    """Write an offer and its policy to a .mat file.

    The file holds the region's `shape`, `E` and `e` (MW), the name of the `policy`, and its `P`, `L` and `gamma`.
    A policy with further terms adds `higher`. A hull adds `anchors`, their `cost`, and `reserve_mw`: the
    deviation allowance, or the error that each may pass on to the substation.

    Parameters
    ----------
    offer : Offer
        What `Solver.solve` returned.
    path : str or Path
        The file, which is replaced if it exists. Missing folders are made.

    Raises
    ------
    InputError
        If the file cannot be written.
    """
    variables: dict[str, Any] = {**offer.region.arrays(), **offer.policy.arrays()}
    if offer.terms:
        variables["reserve_mw"] = offer.terms.reserve_mw
        variables["cost"] = offer.terms.cost
    variables["shape"] = offer.region.shape
    variables["policy"] = offer.policy.name
    _save(path, variables)


def _load(path: str | Path) -> dict[str, Any]:
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise ValueError("it is larger than 2 GB")
        with Path(path).open("rb") as file:
            return scipy.io.loadmat(file, spmatrix=False)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except Exception as error:  # SciPy raises whatever its parser met
        raise InputError(f"{path}: cannot be read as a MATLAB file ({error}); save it with save -v7") from None


def _save(path: str | Path, variables: dict[str, Any]) -> None:
    content = io.BytesIO()
    scipy.io.savemat(content, variables, do_compression=True, oned_as="column")
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(content.getvalue())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another path") from None


def _convert(arrays: dict[str, Any]) -> dict[str, Any]:
    """The matrices as sparse ones and the vectors as flat ones, all in floating point."""
    errors = [f"{name} is missing" for name in REQUIRED if name not in arrays]
    errors += [f"{name} is not one of {', '.join(KNOWN)}" for name in arrays if name not in KNOWN]
    converted: dict[str, Any] = {}
    for name, given in arrays.items():
        sparse = sp.issparse(given)
        value: Any = given if sparse else np.asarray(given)
        if value.dtype.kind not in "biuf" or value.ndim > 2:
            errors.append(f"{name} must be a matrix or vector of real numbers")
        elif name in MATRICES:
            matrix = value if sparse else np.atleast_2d(value).astype(float)
            converted[name] = tidy(matrix)
        elif value.ndim == 2 and min(value.shape) > 1:
            errors.append(f"{name} is {value.shape[0]} by {value.shape[1]}, but must be a vector")
        else:
            vector = value.toarray() if sparse else value
            converted[name] = vector.astype(float).ravel()
    if errors:
        raise InputError(*errors)
    return converted


def _check_shapes(arrays: dict[str, Any]) -> None:
    """Check all shapes against those of W and b, after putting zeros in place of an absent or empty Theta or B."""
    m, N = arrays["W"].shape
    T = len(arrays["b"])
    if N == 0 or T == 0:
        raise InputError("W needs a column for each control and b an entry for each period, but one of them is empty")

    given = [name for name in ("B", "Theta") if name in arrays and min(arrays[name].shape) > 0]
    KT = max((arrays[name].shape[1] for name in given), default=T)
    shapes = {"Theta": (m, KT), "D": (T, N), "B": (T, KT), "lower": (m,), "upper": (m,), "period": (N,), "device": (N,)}
    if "recourse_only" in arrays:
        shapes["recourse_only"] = (N,)
    for name in ("Theta", "B"):
        if name not in given:
            arrays[name] = sp.csr_array(shapes[name])

    errors = [
        f"{name} has shape {arrays[name].shape}, but W ({m} rows, {N} controls) and b ({T} periods) call for {shape}"
        for name, shape in shapes.items()
        if arrays[name].shape != shape
    ]
    if KT % T:
        errors.append(f"Theta and B have {KT} columns, which is not the same number for each of {T} periods")
    coefficients = N * (T + KT)
    if coefficients > MAX_COEFFICIENTS:
        errors.append(f"its policy would have {coefficients:,} coefficients; the limit is {MAX_COEFFICIENTS:,}")
    if errors:
        raise InputError(*errors)


def _check_values(arrays: dict[str, Any]) -> None:
    """Positions in the messages count from 1, as in MATLAB."""
    errors = []
    for name in MATRICES:
        entries = arrays[name].tocoo()
        not_finite = np.flatnonzero(~np.isfinite(entries.data))
        if len(not_finite):
            first = not_finite[0]
            errors.append(f"{name}({entries.row[first] + 1}, {entries.col[first] + 1}) is {entries.data[first]}")

    def report(name: str, wrong: np.ndarray, remedy: str) -> None:
        for position in np.flatnonzero(wrong)[:MAX_REPORTED]:
            errors.append(f"{name}({position + 1}) is {arrays[name][position]:g}: {remedy}")

    lower = arrays["lower"]
    upper = arrays["upper"]
    device = arrays["device"]
    T = len(arrays["b"])
    report("lower", np.isnan(lower) | np.isposinf(lower), "use a number, or -Inf for no limit")
    report("upper", np.isnan(upper) | np.isneginf(upper), "use a number, or Inf for no limit")
    report("lower", lower > upper, "it must not be above the same row of upper")
    report("b", ~np.isfinite(arrays["b"]), "use a finite number")
    report("period", ~np.isin(arrays["period"], np.arange(1, T + 1)), f"periods are whole numbers from 1 to {T}")
    report("device", ~np.isfinite(device) | (device != np.round(device)), "label devices with whole numbers")
    if "recourse_only" in arrays:
        report("recourse_only", ~np.isin(arrays["recourse_only"], (0, 1)), "use 0 or 1")
    if errors:
        raise InputError(*errors)


def _check_recourse_only(problem: Problem) -> None:
    """The solvers take such a control to be centred on zero, and to be limited by nothing but its bounds."""
    if problem.recourse_only is None:
        return
    low, high = problem.bounds
    is_centred = np.isfinite(high) & (low == -high)
    other_rows = np.setdiff1d(np.arange(problem.W.shape[0]), problem.bound_constraints)
    is_in_other_row = np.isin(np.arange(problem.N), problem.W[other_rows].indices)
    unsuited = np.flatnonzero(problem.recourse_only & (is_in_other_row | ~is_centred))
    remedy = "give that control bounds of equal size on both sides and no other row of W, or use 0"
    if len(unsuited):
        raise InputError(*(f"recourse_only({control + 1}) is 1: {remedy}" for control in unsuited[:MAX_REPORTED]))
