import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from benchmarks.agreement import outside_verdict
from benchmarks.synthetic import arrays_of
from flexcore.errors import InputError
from flexcore.matfiles import read_problem, write_offer, write_problem
from flexcore.offers.corner_policy import CornerPolicy
from flexcore.offers.quadratic_policy import QuadraticPolicy
from flexcore.solvers.solve import Solver
from tests.flexcore.references import small_problem

GOOD = {
    "W": np.eye(2),
    "lower": [0, 0],
    "upper": [1, 1],
    "D": np.eye(2),
    "b": [0, 0],
    "period": [1, 2],
    "device": [1, 1],
}


def saved(folder, **changes):
    scipy.io.savemat(folder / "p.mat", {key: value for key, value in {**GOOD, **changes}.items() if value is not None})
    return folder / "p.mat"


def test_a_written_problem_reads_back_and_its_offer_passes_the_outside_check(tmp_path, shared):
    problem, path = small_problem(0, band_pu=0.03).with_tolerance(0.01), tmp_path / "new" / "problem.mat"
    write_problem(problem, path)
    for key, value in arrays_of(read_problem(path)).items():
        assert np.array_equal(value, arrays_of(problem)[key])
    offer = Solver().solve(problem)
    assert outside_verdict(path, offer)["feasible"]
    write_problem(problem.scale_errors(1.1), path)
    assert not outside_verdict(path, offer)["feasible"]


@pytest.mark.parametrize(
    ("options", "kind"), [({"shape": "box"}, CornerPolicy), ({"policy": "quadratic"}, QuadraticPolicy)]
)
def test_an_offer_file_holds_the_whole_policy(tmp_path, options, kind):
    offer = Solver(**options).solve(small_problem(0, delta=0))
    write_offer(offer, tmp_path / "offer.mat")
    file = scipy.io.loadmat(tmp_path / "offer.mat")
    assert (file["shape"][0], file["policy"][0]) == (offer.region.shape, kind.name)
    policy, z = kind(file["P"], file["L"], file["gamma"].ravel(), file["higher"]), np.array([0.5, -0.3, 0.6])
    p0 = file["E"] @ z + file["e"].ravel()
    assert policy.setpoints(z[None], np.zeros((1, 9)))[0] == pytest.approx(offer.disaggregate(p0))


@pytest.mark.parametrize(
    "changes",
    [{}, {"Theta": [], "B": []}, {"W": sp.eye_array(2, dtype=bool), "b": sp.csc_array((2, 1))}, {"notes": "mine"}],
)
def test_files_as_matlab_users_save_them(tmp_path, changes):
    problem = read_problem(saved(tmp_path, **changes))
    assert problem.certain
    assert Solver(shape="box").solve(problem).region.volume == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"W": None, "b": None}, r"W is missing\n.*b is missing"),
        ({"W": "text"}, "W must be a matrix or vector of real numbers"),
        ({"W": 1j * np.eye(2)}, "W must be a matrix"),
        ({"D": {"field": 1}}, "D must be a matrix"),
        ({"D": np.ones((2, 2, 2))}, "D must be a matrix"),
        ({"lower": np.zeros((2, 2))}, "lower is 2 by 2"),
        ({"upper": [1, 1, 1]}, r"upper has shape \(3,\)"),
        ({"D": np.ones((2, 3))}, r"D has shape \(2, 3\)"),
        ({"b": []}, "one of them is empty"),
        ({"B": np.ones((2, 3))}, "3 columns"),
        ({"B": np.ones((2, 2)), "Theta": np.ones((2, 4))}, "B has shape"),
        ({"W": [[1, 0], [np.nan, 1]]}, r"W\(2, 1\) is nan"),
        ({"lower": [0, 2]}, r"lower\(2\) is 2"),
        ({"upper": [np.nan, 1]}, r"upper\(1\) is nan"),
        ({"b": [0, np.inf]}, r"b\(2\) is inf"),
        ({"period": [0, 1]}, r"period\(1\) is 0: periods are whole numbers from 1 to 2"),
        ({"period": [1, 1.5]}, r"period\(2\) is 1.5"),
        ({"device": [1, 0.5]}, r"device\(2\)"),
        ({"theta": np.ones((2, 2))}, "theta.*Theta"),
    ],
)
def test_a_malformed_problem_says_what_is_wrong(tmp_path, changes, words):
    with pytest.raises(InputError, match=rf"p\.mat: .*{words}"):
        read_problem(saved(tmp_path, **changes))


def test_files_that_cannot_be_read(tmp_path):
    path = saved(tmp_path)
    for content in (path.read_bytes()[:200], b"", b"W,lower,upper\n" * 20):
        path.write_bytes(content)
        with pytest.raises(InputError, match="cannot be read"):
            read_problem(path)
    with pytest.raises(InputError, match="no such file"):
        read_problem(tmp_path / "absent.mat")


def test_a_path_that_cannot_be_written(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        write_problem(small_problem(0), tmp_path)
