"""Every name and argument in the Python table of the first release's manual, used as its users' scripts do."""

import json
import math

import numpy as np
import pytest
import scipy.io

import flexcore
import tdflex


def test_run_and_load(study, tmp_path):
    mapping = json.loads(study.read_text())
    mapping["transmission"]["network"] = str(study.with_name("case.m"))
    mapping["feeders"][0]["network"] = str(study.with_name("feeder.dss"))
    ran = tdflex.run(scenario=mapping, out=tmp_path, overrides={"time.steps": 2}, resume=False, overwrite=True)
    again = tdflex.run(study, tmp_path, overrides=["time.steps=2"], resume=True)
    for run in (ran, again, tdflex.load(path=tmp_path)):
        assert isinstance(run, tdflex.Run) and run.path == tmp_path and run.summary["status"] == "complete"
        assert [len(table) for table in (run.steps, run.devices, run.system, run.offers)] == [2, 10, 2, 2]


def test_offer_and_validate(study):
    made = tdflex.offer(scenario=study, overrides={"time.horizon": 2}, feeder="west", anticipative=True)
    assert [device.name for device in made.devices] == ["roof", "shed", "big", "small", "cooler"]
    p_mw = made.setpoints(p0_mw=made.region.e, zeta=np.zeros((2, 3)))
    assert p_mw.shape == (2, 5) and (np.abs(p_mw) <= [device.p_max_kw / 1e3 for device in made.devices]).all()
    assert isinstance(made.offer, flexcore.Offer)
    made.offer.certify()
    keys = {"overrides": {"time.horizon": 2}, "feeder": "west", "beyond": 0.5, "independent": True}
    found = tdflex.validate(scenario=study, samples=20, **keys)
    assert (found["samples"], found["device_violations"], found["not_converged"]) == (20, 0, 0)


# Two devices of 1 MW over two periods, and a load error of 0.5 MW: the substation can be held within 1.5 MW of b.
SUM = np.array([[1.0, 0, 1, 0], [0, 1, 0, 1]])
ARRAYS = {"W": np.eye(4), "Theta": np.zeros((4, 2)), "lower": -np.ones(4), "upper": np.ones(4), "D": SUM}
ARRAYS |= {"B": 0.5 * np.eye(2), "b": [3, 4], "period": [1, 2, 1, 2], "device": [1, 1, 2, 2]}


def test_problems_and_offers(tmp_path):
    scipy.io.savemat(tmp_path / "problem.mat", ARRAYS)
    by_place = flexcore.Solver("ellipsoid", "affine", "auto", True, 1e-4)
    by_name = flexcore.Solver(shape="ellipsoid", policy="affine", solver="clarabel", causal=True, gap=1e-4)
    read, made = flexcore.read_problem(path=tmp_path / "problem.mat"), flexcore.make_problem(**ARRAYS)
    for offer in (by_place.solve(read), by_name.solve(problem=made)):
        offer.certify()
        region, policy, paper = offer.region, offer.policy, offer.recovery
        assert np.allclose(region.E, 1.5 * np.eye(2), atol=1e-2) and np.allclose(region.e, [3, 4], atol=1e-2)
        assert region.rank == 2 and region.log_det == pytest.approx(2 * math.log(1.5), abs=1e-3)
        assert region.volume == pytest.approx(math.pi * 1.5**2, rel=1e-3)

        xi, zeta = np.array([0.6, -0.5]), np.array([[1.0], [-0.4]])
        p0 = region.E @ xi + region.e
        p, y = offer.disaggregate(p0=p0, zeta=zeta), paper.y(p0=p0, zeta=zeta)
        assert np.allclose(p, policy.P @ xi + policy.L @ zeta.ravel() + policy.gamma)
        assert np.allclose(y, paper.K @ xi + paper.L_t[0] @ zeta[0] + paper.L_t[1] @ zeta[1] + paper.gamma)
        from_devices = p0 - 0.5 * zeta.ravel() - [3, 4]
        assert np.allclose(p, paper.B1 @ np.linalg.solve(paper.D_tilde, from_devices) + paper.B2 @ y)
    flexcore.write_offer(offer=offer, path=tmp_path / "offer.mat")
    assert np.array_equal(scipy.io.loadmat(tmp_path / "offer.mat")["E"], region.E)


def test_errors(tmp_path):
    with pytest.raises(flexcore.InputError):
        flexcore.read_problem(tmp_path / "absent.mat")
    with pytest.raises(flexcore.EmptyRegionError):
        flexcore.Solver().solve(flexcore.make_problem(**ARRAYS | {"B": 3 * np.eye(2)}))
    for kind in (flexcore.InputError, flexcore.EmptyRegionError, flexcore.SolverError):
        assert issubclass(kind, flexcore.TdflexError)
