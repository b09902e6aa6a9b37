import sys

import pytest

from tests.common import CLASSES, clean_panel, fit


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    """Keep what a test or an example writes out of the checkout; close its figures."""
    monkeypatch.chdir(tmp_path)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def data():
    return clean_panel()


@pytest.fixture(scope="session", params=CLASSES)
def name(request):
    return request.param


@pytest.fixture(scope="session")
def reference(name):
    return fit(name, clean_panel())
