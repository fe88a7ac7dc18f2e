"""backend="auto" takes PandaModels only where that is no worse than the in-process solver."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pytest

import pandapower_cc as cc
from pandapower_cc.solvers import bridge
from tests import nets


def _backend(**keywords):
    net = nets.ring()
    pp.runcc_opf(net, nonlinear_samples=0, **keywords)
    return net.res_cc_summary.backend[0]


@pytest.mark.filterwarnings("ignore::pandapower_cc.ShortfallWarning")
@pytest.mark.parametrize(
    ("read", "name"),
    [(nets.matpower, "case30"), pytest.param(nets.pglib, "case240_pserc", marks=pytest.mark.slow)],
)
def test_backends_agree_in_a_shortfall(julia, read, name):
    keywords = {"std_percent": 5, "participation": "capacity", "opf_flow_lim": "S"}
    own, *others = (read(name) for _ in range(3))
    for net, backend in zip((own, *others), ("ipopt", "auto", "pandamodels"), strict=True):
        pp.runcc_opf(net, backend=backend, nonlinear_samples=0, **keywords)
    # "auto" hands over. By name, the margins settle along another path, to the stop rule's tolerance.
    for net, within in zip(others, (1e-6, 1e-3), strict=True):
        assert not net.res_cc_summary.guarantee_met[0]
        assert net.res_cost == pytest.approx(own.res_cost, rel=within)
        # On case240 a hundredth of one margin costs as much as the whole dispatch, so there the
        # prices of two points that the stop rule cannot tell apart differ by a third.
        if name == "case30" or within < 1e-3:
            np.testing.assert_allclose(net.res_bus.lam_p, own.res_bus.lam_p, rtol=1e-2, atol=0.1)


def test_worker_thread_never_calls_julia(julia):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(_backend).result() == "ipopt"
        with pytest.raises(cc.BackendUnavailable, match="worker thread"):
            pool.submit(_backend, backend="pandamodels").result()
    assert not julia.calls
    assert _backend() == "pandamodels"


def test_worker_process_starts_julia_only_by_name(julia, monkeypatch):
    monkeypatch.setattr(multiprocessing, "parent_process", multiprocessing.current_process)
    assert [_backend(), _backend(backend="pandamodels")] == ["ipopt", "pandamodels"]


def _install(folder, name, version, *needs):
    info = folder / f"{name}-{version}.dist-info"
    info.mkdir()
    lines = [f"Name: {name}", f"Version: {version}", *(f"Requires-Dist: {need}" for need in needs)]
    (info / "METADATA").write_text("\n".join(["Metadata-Version: 2.1", *lines]))


@pytest.fixture
def site(tmp_path, monkeypatch, juliacall_bridge):
    """A folder of installed packages, with a juliacall that says when it is imported."""
    (tmp_path / "juliacall.py").write_text("print('starting')\nraise OSError('no libjulia')")
    monkeypatch.delitem(sys.modules, "juliacall")
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


def test_juliacall_without_pkg_is_not_started(site, capsys):
    _install(site, "juliacall", "0.9.33")
    assert _backend() == "ipopt"
    with pytest.raises(cc.BackendUnavailable, match=r"juliacall 0\.9\.32 or older"):
        _backend(backend="pandamodels")
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("need", "project", "started"),
    [
        ("juliacall>=0.9", "SymbolicRegression", False),
        ("juliacall>=0.9", "PandaModels", True),
        ('juliacall; extra == "fast"', "", True),
    ],
)
def test_juliacall_of_another_package(site, capsys, monkeypatch, need, project, started):
    _install(site, "juliacall", "0.9.32")
    _install(site, "regress", "1.0", need)
    (site / "Project.toml").write_text(f'[deps]\n{project} = "0"')
    state = type(sys)("juliapkg.state")
    state.STATE = {"project": site}
    monkeypatch.setitem(sys.modules, "juliapkg.state", state)
    assert _backend() == "ipopt"
    assert bool(capsys.readouterr().out) == started


def test_pyjulia_bridge_is_refused_by_name(julia, monkeypatch):
    monkeypatch.setattr(bridge, "_bridge_source", lambda: "from julia import Main")
    assert _backend() == "ipopt"
    with pytest.raises(cc.BackendUnavailable, match=r'pyjulia.*backend="ipopt"'):
        _backend(backend="pandamodels")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_own_ipopt_is_loaded_before_anyone_starts_julia(site):
    (site / "juliacall.py").write_text("assert 'libipopt' in open('/proc/self/maps').read()")
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(site), str(nets.ROOT)])}
    command = [sys.executable, "-c", "import pandapower_cc, juliacall"]
    assert subprocess.run(command, env=environment, check=False).returncode == 0
