from functools import cache

import pytest

from flexcore.matfiles import read_problem


@pytest.fixture(scope="session")
def load(shared):
    return cache(lambda name: read_problem(shared / "problems" / f"{name}.mat"))
