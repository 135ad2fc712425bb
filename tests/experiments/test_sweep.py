import csv
import multiprocessing
import threading
from functools import partial
from pathlib import Path

import pytest
from support import spawn, wait_until

from nbwpg_torch import InputError, train
from nbwpg_torch.experiments.workers import run_jobs

SWEEP = ("sweep", "--env", "B3", "--seeds", 40, "--steps", 20_000, "--out")


def table(folder):
    return Path(folder, "results.csv").read_text()


def once_a_chunk_is_saved(folder, action):
    def watch():
        wait_until(lambda: list(Path(folder).glob("chunks/*.json")))
        action()

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    return thread


def test_a_grid_row_is_the_run_that_train_gives(nbwpg):
    result = nbwpg("sweep", "--env", "B1", "--grid", "--steps", 10, "--seed", 4, "--out", "out")
    assert result.status == 0
    rows = list(csv.DictReader(table("out").splitlines()))
    assert len({(row["init0"], row["init1"]) for row in rows}) == len(rows) == 41**2
    row = {key: float(value) for key, value in rows[777].items()}
    alone = train("B1", seed=4, steps=10, init=(row["init0"], row["init1"]))
    assert alone.policy.theta.tolist() == pytest.approx([row["theta0"], row["theta1"]], rel=1e-6)
    assert alone.summary["exact"] == pytest.approx({"gain": row["gain"], "bias": row["bias"]})
    assert (row["seed"], row["env_steps"]) == (4, 10)
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_resuming_trains_only_what_is_missing(nbwpg):
    nbwpg(*SWEEP, "out")
    whole, kept = table("out"), Path("out/chunks/00000.json").stat().st_mtime_ns
    for name in ("results.csv", "chunks/00002.json"):
        Path("out", name).unlink()
    assert nbwpg(*SWEEP, "out").status == 2
    assert nbwpg("sweep", "--resume", "out", "--seeds", 7).status == 2
    assert nbwpg("sweep", "--resume", "out").status == 0
    assert table("out") == whole
    assert Path("out/chunks/00000.json").stat().st_mtime_ns == kept


def test_local_workers_give_the_same_rows_though_one_is_killed(nbwpg):
    killed = []

    def kill():
        killed.append(multiprocessing.active_children()[0])
        killed[0].kill()

    once_a_chunk_is_saved("many", kill)
    assert nbwpg(*SWEEP, "many", "--workers", 2).status == nbwpg(*SWEEP, "one").status == 0
    assert killed
    assert table("many") == table("one")


def test_a_cluster_gives_the_same_rows_though_a_worker_is_killed(nbwpg):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, scheduler_port=0, **local) as cluster:
        address = cluster.scheduler_address
        flags = ("--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard")
        quiet = {"stdout": None, "stderr": None}
        workers = [spawn("-m", "dask", "worker", address, *flags, **quiet) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=120)
            once_a_chunk_is_saved("many", workers[0].kill)
            assert nbwpg(*SWEEP, "many", "--scheduler", address).status == 0
            assert workers[0].poll() is not None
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
