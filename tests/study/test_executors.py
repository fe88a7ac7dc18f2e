"""run_study on real processes and a real Dask cluster, some of which are killed."""

import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import psutil
import pytest
from distributed import Client, LocalCluster

import pandapower_cc as cc
from pandapower_cc.study.batch import delivery
from tests import nets

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")

EPSILONS = [0.01, 0.02, 0.05, 0.1, 0.2]


class Fatal(float):
    """An ε that kills the worker which uses it, so many times."""

    def __new__(cls, value, tally, times):
        self = super().__new__(cls, value)
        self.tally, self.times, self.driver = tally, times, os.getpid()
        return self

    def __reduce__(self):
        return _arrive, (float(self), self.tally, self.times, self.driver)


def _arrive(value, tally, times, driver):
    fatal = Fatal(value, tally, times)
    fatal.driver = driver
    if os.getpid() != driver and len(list(tally.iterdir())) < times:
        (tally / str(os.getpid())).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return fatal


@pytest.fixture(scope="module")
def costs():
    net = nets.congested_ring()
    return [cc.runcc_opf(net, epsilon, backend="ipopt") or net.res_cost for epsilon in EPSILONS]


def _study(epsilons=EPSILONS, **keywords):
    return cc.run_study(nets.congested_ring(), {"epsilon": epsilons}, backend="ipopt", **keywords)


@pytest.mark.slow
def test_killed_worker_costs_no_case(tmp_path, costs):
    table = _study([Fatal(EPSILONS[0], tmp_path, 1), *EPSILONS[1:]], workers=2)
    assert len(list(tmp_path.iterdir())) == 1
    assert list(table.cost) == pytest.approx(costs)


@pytest.mark.slow
def test_case_that_always_kills_its_worker_fails_alone(tmp_path, costs):
    table = _study([Fatal(EPSILONS[0], tmp_path, 99), EPSILONS[1]], workers=1)
    assert list(table.status) == ["failed", "solved"]
    assert "worker died" in table.cause[0]
    assert table.cost[1] == pytest.approx(costs[1])


DRIVER = """
import sys
import pandapower_cc as cc
from tests import nets

cc.run_study(nets.congested_ring(), {"seed": range(60)}, backend="ipopt", out=sys.argv[1], workers=1)
"""


def _wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def _resume(file):
    with ThreadPoolExecutor(1) as pool:
        cases = {"seed": range(60)}
        return cc.run_study(nets.congested_ring(), cases, backend="ipopt", out=file, executor=pool)


@pytest.mark.slow
def test_killed_driver_resumes_with_nothing_lost_or_done_twice(tmp_path):
    file = tmp_path / "study.jsonl"
    command = [sys.executable, "-c", DRIVER, str(file)]
    with subprocess.Popen(
        command, cwd=nets.ROOT, env=os.environ | {"TMPDIR": str(tmp_path)}
    ) as driver:
        _wait_for(lambda: file.exists() and file.read_bytes().count(b"\n") > 3)
        driver.send_signal(signal.SIGSTOP)
        workers = psutil.Process(driver.pid).children()
        try:
            with pytest.raises(cc.InputError, match="another study is writing"):
                _resume(file)
        finally:
            driver.kill()
    _wait_for(lambda: not any(map(_alive, workers)))
    before = cc.read_study(file).query("status != 'pending'")
    assert 3 <= len(before) < 60
    table = _resume(file)
    assert list(table.status) == ["solved"] * 60
    assert list(table.seconds[before.index]) == list(before.seconds)
    numbers = [json.loads(line)["number"] for line in file.read_text().splitlines()[1:]]
    assert sorted(numbers) == list(range(60))


def _alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("moment", ["while workers import", "while they solve"])
@pytest.mark.slow
def test_ctrl_c_ends_a_study_cleanly(tmp_path, moment):
    file, scratch = tmp_path / "study.jsonl", tmp_path / "scratch"
    scratch.mkdir()
    # A test run in the background inherits an ignored SIGINT.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + DRIVER
    with subprocess.Popen(
        [sys.executable, "-c", script, str(file)],
        cwd=nets.ROOT,
        env=os.environ | {"TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as driver:
        children = psutil.Process(driver.pid).children
        if moment == "while workers import":
            _wait_for(lambda: any(map(_is_importing_worker, children())))
        else:
            _wait_for(lambda: file.exists() and file.read_bytes().count(b"\n") > 3)
        started = children()
        os.killpg(driver.pid, signal.SIGINT)  # as a terminal does
        said = driver.communicate(timeout=120)[1]
    assert driver.returncode == -signal.SIGINT
    assert said.count("Traceback") == 1
    assert said.endswith("KeyboardInterrupt\n")
    _wait_for(lambda: not any(map(_alive, started)))
    assert not list(scratch.iterdir())
    assert "pending" in set(cc.read_study(file).status)
    if moment == "while they solve":
        assert list(_resume(file).status) == ["solved"] * 60


def _is_importing_worker(process):
    with suppress(psutil.Error):
        return "--process-name" in process.cmdline() and process.cpu_times().user > 0.2


@pytest.mark.slow
def test_standard_process_pool(costs):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert list(_study(executor=pool).cost) == pytest.approx(costs)


class Remote(ThreadPoolExecutor):
    """A worker that does not see the driver's files. It keeps the size of each task."""

    def __init__(self):
        super().__init__(1)
        self.sizes = []

    def submit(self, work, parcel, case):
        self.sizes.append(len(pickle.dumps((work, parcel, case))))
        return super().submit(work, replace(parcel, file=""), case)


def test_net_does_not_travel_with_each_case(costs):
    with Remote() as pool:
        assert list(_study(EPSILONS * 4, executor=pool).cost) == pytest.approx(costs * 4)
    assert 1 <= sum(size > 1000 for size in pool.sizes) <= 2
    assert not delivery._kept


def _studies_held():
    return len(delivery._kept)


@pytest.mark.filterwarnings("ignore")  # the cluster's own, of sockets and of dying workers
@pytest.mark.slow
def test_dask_cluster_with_a_worker_that_dies(tmp_path, costs):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path),
    }
    (tally := tmp_path / "tally").mkdir()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        table = _study([Fatal(EPSILONS[0], tally, 1), *EPSILONS[1:]], executor=client)
        assert list(table.cost) == pytest.approx(costs)
        assert len(list(tally.iterdir())) == 1
        assert list(_study(executor=client.get_executor()).cost) == pytest.approx(costs)
        assert max(client.run(_studies_held).values()) == 0
