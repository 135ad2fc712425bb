"""What the pools promise, on tasks that need no training."""

import os
import signal
import time
from contextlib import closing
from fractions import Fraction
from functools import partial
from pathlib import Path

import psutil
import pytest
from support import spawn, wait_until

from nbwpg_torch import InputError, imports
from nbwpg_torch.envs.workers import pools
from nbwpg_torch.envs.workers.host import Request, pickled
from nbwpg_torch.runs.sweeps.workers import run_jobs

# It has no __main__ guard. Ctrl-C leaves it running, as it does a run that is saving.
SCRIPT = """
import os, pathlib, signal, sys, time
from nbwpg_torch.runs.sweeps.workers import run_jobs

def job():
    pathlib.Path(f"{os.getpid()}.pid").touch()
    while not os.path.exists("finish"):
        time.sleep(0.01)
    return "torch" in sys.modules

signal.signal(signal.SIGINT, lambda *_: print("interrupted"))
print(dict(run_jobs({0: job}, 2)))
"""


@pytest.fixture
def script():
    """The script's process, and that of its worker, which is in the middle of a job."""
    Path("script.py").write_text(SCRIPT)
    with spawn("script.py", start_new_session=True) as parent:
        try:
            wait_until(lambda: list(Path().glob("*.pid")))
            yield parent, psutil.Process(int(next(Path().glob("*.pid")).stem))
        finally:
            Path("finish").touch()


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=0, processes=False, **local) as cluster:
        yield cluster


def test_ctrl_c_reaches_only_the_parent(script):
    parent, _ = script
    os.killpg(parent.pid, signal.SIGINT)
    Path("finish").touch()
    assert parent.communicate(timeout=60) == ("interrupted\n{0: False}\n", "")
    assert len(list(Path().glob("*.pid"))) == 1


def test_a_busy_worker_does_not_outlive_its_parent(script):
    parent, worker = script

    def has_ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    parent.kill()
    wait_until(has_ended, 10)


def test_a_job_that_kills_every_worker_is_given_up():
    with pytest.raises(InputError, match="Workers keep dying"):
        list(run_jobs({0: partial(os._exit, 1)}, 2))


def test_a_job_s_error_keeps_its_traceback_and_stops_the_other_workers():
    before = set(psutil.Process().children())
    with pytest.raises(ZeroDivisionError, match=r'fractions.py", line \d+'):
        list(run_jobs({0: partial(time.sleep, 600), 1: partial(Fraction, 1, 0)}, 2))
    assert set(psutil.Process().children()) <= before


def test_a_job_reads_its_file_and_not_the_text_that_an_earlier_run_sent():
    Path("shop.py").write_text("def price(): return 'edited'")
    sent = {imports._alias(Path("shop.py"), "rule"): ("shop.py", b"def price(): return 'sent'")}

    def price(*_):
        return imports.from_file("shop.py:price", "rule")()

    with closing(pools.Processes(1)) as pool:
        pool.send(0, Request({"key": None}, pickled(price), pickled(str), sent))
        assert pool.receive(0) == {"key": "sent"}
        assert list(pool.run({0: price})) == [(0, ("edited", None))]
        pool.send(0, Request({"key": None}, pickled(price)))
        assert pool.receive(0) == {"key": "sent"}


def test_jobs_wait_for_a_dask_worker_that_joins_late(cluster):
    def join_once_they_are_queued():
        if len(cluster.scheduler.tasks) == 2:
            cluster.scale(1)
        else:
            cluster.loop.call_later(0.05, join_once_they_are_queued)

    cluster.loop.add_callback(join_once_they_are_queued)
    jobs = {n: partial(pow, n, 2) for n in (2, 3)}
    assert dict(run_jobs(jobs, scheduler=cluster.scheduler_address)) == {2: 4, 3: 9}


def test_a_run_refuses_a_cluster_without_workers(cluster, monkeypatch):
    monkeypatch.setattr(pools, "_WAIT", 0.2)
    with pytest.raises(InputError, match="has no workers"):
        pools.open_pool(None, cluster.scheduler_address)


def test_a_request_moves_on_from_a_lost_dask_worker(cluster):
    cluster.scale(1)
    request = Request({"key": None}, None)
    with closing(pools.open_pool(None, cluster.scheduler_address)) as pool:
        cluster.scale(0)
        wait_until(lambda: not cluster.scheduler.workers and not cluster.workers)
        cluster.scale(1)
        pool.send(0, request)
        with pytest.raises(pools.Lost):
            pool.receive(0)
        pool.send(0, request)
        assert pool.receive(0) == {}
