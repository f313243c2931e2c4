"""Problem and offer files, in MATLAB's format."""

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
MAX_BYTES = 2_000_000_000
MAX_ENTRIES = 100_000_000


def read_problem(path: str | Path) -> Problem:
    """The problem in a .mat file, which holds the arrays of `make_problem`. Every fault in it is reported at once."""
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise ValueError("it is larger than 2 GB")
        with Path(path).open("rb") as file:
            arrays = scipy.io.loadmat(file, spmatrix=False)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except Exception as error:  # SciPy raises whatever its parser met
        raise InputError(f"{path}: cannot be read as a MATLAB file ({error}); save it with save -v7") from None
    # Other variables are ignored, but ignoring this one would silently make the limits certain.
    if "Theta" not in arrays and (near := [key for key in arrays if key.lower() == "theta"]):
        raise InputError(f"{path}: {near[0]} is not read; name it Theta")
    try:
        return make_problem(**{key: value for key, value in arrays.items() if key in MATRICES + VECTORS})
    except InputError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None


def make_problem(**arrays: Any) -> Problem:
    """A checked problem from W, Theta, lower, upper, D, B, b, period and device, dense or sparse.

    It is `lower <= W p + Theta zeta <= upper` and `p0 = D p + B zeta + b`, for N controls, T periods and K load
    classes. W is (m, N), Theta (m, KT), D (T, N), B (T, KT) and b (T,); `period` (1 to T) and `device` are (N,).
    p0 and b are in MW, and zeta has no unit. Theta and B may be left out, or empty, for certain loads.
    """
    faults = [f"{key} is missing" for key in ("W", "D", *VECTORS) if key not in arrays]
    faults += [f"{key} is not one of {', '.join(MATRICES + VECTORS)}" for key in arrays.keys() - {*MATRICES, *VECTORS}]
    read: dict[str, Any] = {}
    for key, given in arrays.items():
        value: Any = given if sp.issparse(given) else np.asarray(given)
        if value.dtype.kind not in "biuf" or value.ndim > 2:
            faults.append(f"{key} must be a matrix or vector of real numbers")
        elif key in MATRICES:
            read[key] = tidy(value if sp.issparse(value) else np.atleast_2d(value).astype(float))
        elif value.ndim == 2 and min(value.shape) > 1:
            faults.append(f"{key} is {value.shape[0]} by {value.shape[1]}, but must be a vector")
        else:
            read[key] = (value.toarray() if sp.issparse(value) else value).astype(float).ravel()
    if faults or (faults := _shape_faults(read) or _value_faults(read)):
        raise InputError(*faults)
    return Problem(**{**read, "period": read["period"].astype(int), "device": read["device"].astype(int)})


def _shape_faults(read: dict[str, Any]) -> list[str]:
    (m, N), T = read["W"].shape, len(read["b"])
    if not (N and T):
        return ["W needs a column for each control and b an entry for each period, but one of them is empty"]
    errors = max((read[key].shape[1] for key in ("B", "Theta") if key in read and min(read[key].shape)), default=T)
    for key, height in (("Theta", m), ("B", T)):
        if key not in read or not min(read[key].shape):
            read[key] = sp.csr_array((height, errors))
    wanted = {"Theta": (m, errors), "D": (T, N), "B": (T, errors)}
    wanted_lengths = {"lower": (m,), "upper": (m,), "period": (N,), "device": (N,)}
    faults = [
        f"{key} has shape {read[key].shape}, but W ({m} rows, {N} controls) and b ({T} periods) call for {shape}"
        for key, shape in {**wanted, **wanted_lengths}.items()
        if read[key].shape != shape
    ]
    if errors % T:
        faults.append(f"Theta and B have {errors} columns, which is not the same number for each of {T} periods")
    if N * (T + errors) > MAX_ENTRIES:
        faults.append(f"its policy would have {N * (T + errors):,} coefficients; the limit is {MAX_ENTRIES:,}")
    return faults


def _value_faults(read: dict[str, Any]) -> list[str]:
    faults = []
    for key in MATRICES:
        entries = read[key].tocoo()
        for bad in np.flatnonzero(~np.isfinite(entries.data))[:1]:
            faults.append(f"{key}({entries.row[bad] + 1}, {entries.col[bad] + 1}) is {entries.data[bad]}")
    lower, upper, period, device, T = read["lower"], read["upper"], read["period"], read["device"], len(read["b"])
    for key, wrong, remedy in (
        ("lower", ~(lower < np.inf), "use a number, or -Inf for no limit"),
        ("upper", ~(upper > -np.inf), "use a number, or Inf for no limit"),
        ("lower", lower > upper, "it must not be above the same row of upper"),
        ("b", ~np.isfinite(read["b"]), "use a finite number"),
        ("period", ~np.isin(period, np.arange(1, T + 1)), f"periods are whole numbers from 1 to {T}"),
        ("device", ~np.isfinite(device) | (device != np.round(device)), "label devices with whole numbers"),
    ):
        faults += [f"{key}({i + 1}) is {read[key][i]:g}: {remedy}" for i in np.flatnonzero(wrong)[:3]]
    return faults


def write_problem(problem: Problem, path: str | Path) -> None:
    W, Theta = problem.take(np.arange(len(problem.lower)))
    vectors = {key: getattr(problem, key) for key in VECTORS}
    _write(path, {"W": W, "Theta": Theta, "D": problem.D, "B": problem.B, **vectors})


def write_offer(offer: Offer, path: str | Path) -> None:
    """Write a .mat file with the offer's `shape`, `E` and `e` (MW), and its `policy`, `P`, `L` and `gamma`."""
    labels = {"shape": offer.region.shape, "policy": offer.policy.name}
    terms = {"reserve_mw": offer.terms.reserve_mw, "cost": offer.terms.cost} if offer.terms else {}
    _write(path, {**offer.region.arrays(), **offer.policy.arrays(), **terms, **labels})


def _write(path: str | Path, arrays: dict[str, Any]) -> None:
    content = io.BytesIO()
    scipy.io.savemat(content, arrays, do_compression=True, oned_as="column")
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(content.getvalue())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another path") from None
