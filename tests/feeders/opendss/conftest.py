import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tdflex.feeders.engines import read_network
from tests.feeders.opendss.scripts import MASTERS

dss = pytest.importorskip("dss")


@pytest.fixture(scope="session")
def public(shared):
    return cache(lambda name: read_network(shared / "data" / "opendss" / name / MASTERS[name]))


@pytest.fixture(scope="session")
def alone():
    """Run a file in OpenDSS. Gives each node's voltage in p.u., and the substation power."""
    folder = Path.cwd()
    context = dss.DSS.NewContext()
    os.chdir(folder)

    def run(path, *commands):
        for command in (f'redirect "{path}"', *commands):
            context.Text.Command = command
        os.chdir(folder)
        circuit = context.ActiveCircuit
        assert circuit.Solution.Converged
        phasors = circuit.AllBusVmagPu * np.exp(1j * np.angle(circuit.AllBusVolts.view(complex)))
        return dict(zip(circuit.AllNodeNames, phasors, strict=True)), -circuit.TotalPower[0] / 1e3

    run.circuit = context.ActiveCircuit
    return run
