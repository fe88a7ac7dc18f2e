import inspect
import sys

import pytest
from pandapower.opf import run_pandamodels

from tests.standin import Julia


@pytest.fixture(autouse=True)
def _no_julia_unless_asked_for(request, monkeypatch):
    """Where the bridge is installed, backend="auto" would send every test to Julia."""
    if not request.node.get_closest_marker("julia"):
        monkeypatch.setitem(sys.modules, "juliacall", None)


@pytest.fixture
def juliacall_bridge():
    if "juliacall" not in inspect.getsource(run_pandamodels):
        pytest.skip("this pandapower reaches Julia through pyjulia")


@pytest.fixture
def julia(_no_julia_unless_asked_for, juliacall_bridge, monkeypatch):
    """The stand-in, in place of juliacall. It must be left no file."""
    standin = Julia()
    monkeypatch.setitem(sys.modules, "juliacall", standin)
    yield standin
    assert not [file for file, _, _ in standin.calls if file.parent.exists()]
