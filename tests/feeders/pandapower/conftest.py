import pytest

from tdflex.feeders.pandapower.opening import quiet


@pytest.fixture(autouse=True)
def silent_pandapower():
    with quiet():
        yield
