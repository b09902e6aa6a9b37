import dask
import pytest

from tests.partitioned.common import simulate


@pytest.fixture(autouse=True)
def in_this_thread():
    """Tests of the numbers need no cluster; those in test_cluster.py set their own."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def panel():
    return simulate()
