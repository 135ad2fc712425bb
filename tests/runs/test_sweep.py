import csv
import signal
from functools import partial
from pathlib import Path

import psutil
import pytest
from support import spawn

from nbwpg_torch import InputError, train
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.sweeps.workers import run_jobs

# No marker reaches a worker's process, so the budget itself keeps the iterations few.
SWEEP = ("sweep", "--env", "B3", "--seeds", 40, "--steps", 25, "--out")


def table(folder):
    return Path(folder, "results.csv").read_text()


@pytest.fixture
def once_a_chunk_is_saved(monkeypatch):
    """Takes an action, to be done before the sweep goes on to its second chunk."""
    actions, write = [], storage.write_json

    def write_and_act(path, record):
        write(path, record)
        if path.parent.name == "chunks" and actions:
            actions.pop()()

    monkeypatch.setattr(storage, "write_json", write_and_act)
    return actions.append


@pytest.mark.iterations(3)
def test_a_grid_row_is_the_run_that_train_gives(nbwpg):
    """Below ten steps, none is kept to measure each of the 1,681 policies."""
    result = nbwpg("sweep", "--env", "B1", "--grid", "--steps", 9, "--seed", 4, "--out", "out")
    assert result.status == 0
    rows = list(csv.DictReader(table("out").splitlines()))
    assert len({(row["init0"], row["init1"]) for row in rows}) == len(rows) == 41**2
    row = {key: float(value) for key, value in rows[777].items()}
    alone = train("B1", seed=4, steps=9, init=(row["init0"], row["init1"]))
    assert alone.policy.theta.tolist() == pytest.approx([row["theta0"], row["theta1"]], rel=1e-6)
    assert alone.summary["exact"] == pytest.approx({"gain": row["gain"], "bias": row["bias"]})
    assert (row["seed"], row["env_steps"]) == (4, 9)
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_resuming_trains_only_what_is_missing(nbwpg):
    nbwpg(*SWEEP, "out")
    whole, kept = table("out"), Path("out/chunks/00000.json").stat().st_mtime_ns
    assert len({row["theta0"] for row in csv.DictReader(whole.splitlines())}) > 30
    for name in ("results.csv", "chunks/00002.json"):
        Path("out", name).unlink()
    assert nbwpg(*SWEEP, "out").status == 2
    assert nbwpg("sweep", "--resume", "out", "--seeds", 7).status == 2
    assert nbwpg("sweep", "--resume", "out").status == 0
    assert table("out") == whole
    assert Path("out/chunks/00000.json").stat().st_mtime_ns == kept


def test_local_workers_give_the_same_rows_though_one_is_killed(nbwpg, once_a_chunk_is_saved):
    killed = []

    def kill():
        children = psutil.Process().children()
        killed.append(next(x for x in children if "workers.host" in " ".join(x.cmdline())))
        killed[0].kill()

    once_a_chunk_is_saved(kill)
    assert nbwpg(*SWEEP, "many", "--workers", 2).status == nbwpg(*SWEEP, "one").status == 0
    assert killed
    assert table("many") == table("one")


def test_a_cluster_gives_the_same_rows_though_a_worker_is_killed(nbwpg, once_a_chunk_is_saved):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, scheduler_port=0, **local) as cluster:
        address = cluster.scheduler_address
        flags = ("--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard")
        quiet = {"stdout": None, "stderr": None}
        workers = [spawn("-m", "dask", "worker", address, *flags, **quiet) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=120)
            once_a_chunk_is_saved(workers[0].kill)
            assert nbwpg(*SWEEP, "many", "--scheduler", address).status == 0
            assert workers[0].wait(timeout=60) == -signal.SIGKILL
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    nbwpg(*SWEEP, "one")
    assert table("many") == table("one")


def test_a_sweep_without_a_model_reports_estimates(nbwpg):
    result = nbwpg("sweep", "--env", "Blackjack-v1", "--seeds", 2, "--steps", 20, "--out", "out")
    assert "estimated" in result.out
    rows = list(csv.DictReader(table("out").splitlines()))
    assert [row["seed"] for row in rows] == ["0", "1"]
    assert all(row["bias"] == row["estimated_bias"] and "solved" not in row for row in rows)


def test_an_error_inside_a_job_is_not_taken_for_a_lost_scheduler():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        jobs = {0: partial(open, "missing")}
        with pytest.raises(InputError, match="A run failed on its worker: FileNotFoundError"):
            list(run_jobs(jobs, scheduler=cluster.scheduler_address))
