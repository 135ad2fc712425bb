"""Collecting in other processes: the same results, and no harm from a lost one."""

import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from support import ROOT, fork, wait_until

from nbwpg_torch import InputError, train
from nbwpg_torch.actor_critic.critics.table.critic import TableCritic
from nbwpg_torch.envs.collection.simulator import Simulator
from nbwpg_torch.envs.workers import pools
from nbwpg_torch.runs import pacing
from nbwpg_torch.runs import training as run_module

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.iterations(8),
]
SHOP = """
import os, pathlib, time, gymnasium, numpy as np
from gymnasium.spaces import Box, Discrete
from prices import PRICE

class Shop(gymnasium.Env):
    action_space, open = Discrete(3), 0

    def __init__(self, real=False, alone=False, dies=0, wait=0.0):
        if alone and Shop.open:
            raise RuntimeError("one licence")
        Shop.open += 1
        self.real, self.dies, self.wait = real, dies, wait
        self.observation_space = Box(0, 5, (1,)) if real else Discrete(5)
        if wait:
            pathlib.Path(f"{os.getpid()}.pid").touch()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0
        return self.seen(), {}

    def seen(self):
        return np.float32([self.stock + self.np_random.random()]) if self.real else self.stock

    def step(self, order):
        time.sleep(self.wait) if self.wait else None
        self.dies -= 1
        if self.dies == 0 and not os.path.exists("died"):
            pathlib.Path("died").touch()
            os._exit(1)
        shelf = min(self.stock + int(order), 4)
        sold = min(shelf, int(self.np_random.integers(3)))
        self.stock = shelf - sold
        return self.seen(), PRICE * sold - order - self.stock / 4, False, False, {"sold": sold}

    def close(self):
        Shop.open -= 1

def rule(seen):
    return 1
"""


@pytest.fixture(autouse=True)
def _files():
    Path("shop.py").write_text(SHOP)
    Path("prices.py").write_text("PRICE = 3\n")


@pytest.fixture(scope="module")
def two():
    """Starting processes takes seconds, so the tests share a pair."""
    pool = pools.Processes(2)
    yield pool
    pools.Processes.close(pool)


@pytest.fixture
def shared(two, monkeypatch):
    """They were started in another folder, so they get the user's files only if those are sent."""
    opened = run_module.open_pool
    monkeypatch.setattr(two, "close", lambda: None)
    monkeypatch.setattr(run_module, "open_pool", lambda n, at: two if n == 2 else opened(n, at))


def test_a_worker_for_a_table_starts_without_torch():
    check = "import sys, nbwpg_torch.envs.workers.shards; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], cwd=ROOT, check=True)


def outcome(**settings):
    result = train(
        "shop.py:Shop", steps=4_000, start_from="shop.py:rule", measures=["sold"], **settings
    )
    # A returned rule has no weights, and the learned policy's figures are among the candidates.
    weights = result.policy.parameters() if result.summary["returned"] == "learned" else ()
    return result.summary | {"train_seconds": 0}, [x.tolist() for x in weights]


@pytest.mark.parametrize("real", [False, True])
def test_one_process_two_and_dask_give_the_same_run(real, shared):
    from distributed import LocalCluster

    run = partial(outcome, env_kwargs={"real": real}, copies=16)
    alone = run(workers=1)
    assert alone[0]["env_steps"] <= 4_000 and alone[0]["measures"]["sold"]["estimate"] > 0.5
    assert run(workers=2) == alone != run(workers=1, seed=1)
    with LocalCluster(n_workers=3, processes=False, dashboard_address=None) as cluster:
        assert run(scheduler=cluster.scheduler_address) == alone


def test_a_simulator_that_allows_one_instance_gets_one_in_each_process(shared):
    assert (
        train("shop.py:Shop", env_kwargs={"alone": True}, steps=1_000, workers=2).summary["copies"]
        == 2
    )


def test_an_error_in_a_worker_names_the_user_s_line(shared):
    Path("faulty.py").write_text("def rule(seen):\n    return 1 // 0\n")
    with pytest.raises(InputError, match=r"ZeroDivisionError.*faulty.py, line 2"):
        train("shop.py:Shop", steps=1_000, workers=2, start_from="faulty.py:rule")


def test_a_run_outlives_a_worker(capsys):
    found = train("shop.py:Shop", env_kwargs={"dies": 300}, steps=4_000, workers=2).summary
    assert Path("died").exists() and "A worker has died" in capsys.readouterr().err
    assert found["estimate"]["gain"] == pytest.approx(1.75, abs=0.5) and found["env_steps"] > 3_900


def test_no_worker_outlives_its_parent():
    def is_running(pid):
        status = Path(f"/proc/{pid}/stat")
        return status.exists() and status.read_text().split()[2] != "Z"

    parent = fork("train", "--env", "shop.py:Shop", "--env-kwargs", "wait=0.001", "--workers", 2)
    wait_until(lambda: len(list(Path().glob("*.pid"))) == 3)
    workers = {int(file.stem) for file in Path().glob("*.pid")} - {parent.pid}
    assert all(map(is_running, workers)) or not Path("/proc").exists()
    os.kill(parent.pid, signal.SIGKILL)
    wait_until(lambda: not any(map(is_running, workers)), 10)


def test_a_stored_run_cannot_name_a_scheduler(nbwpg):
    train("shop.py:Shop", steps=200, workers=1, run_dir="run")
    record = json.loads(Path("run/config.json").read_text())
    record["config"] |= {"scheduler": "nowhere://at-all", "workers": None}
    Path("run/config.json").write_text(json.dumps(record))
    assert nbwpg("train", "--resume", "run", "--steps", 400).status == 0


def test_minutes_on_a_quick_table_go_to_steps_and_not_only_to_iterations(monkeypatch):
    """An iteration takes 20 ms and a step 2 µs. The first guess makes 160 iterations."""
    clock, evaluate, collect = [0.0], TableCritic.evaluate, Simulator.collect

    def after(seconds, function, *arguments):
        clock[0] += seconds
        return function(*arguments)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(TableCritic, "evaluate", lambda *x: after(0.02, evaluate, *x))
    monkeypatch.setattr(Simulator, "collect", lambda *x: after(2e-6 * x[2], collect, *x))
    monkeypatch.setattr(pacing, "_PLENTY", 20)
    monkeypatch.setattr(pacing, "_CLOSING", 0)
    assert train("B3", minutes=0.02).summary["env_steps"] > 250_000
    assert clock[0] == pytest.approx(1.2, rel=0.15)


@pytest.mark.iterations(20)
def test_minutes_set_the_steps_and_store_them(nbwpg, monkeypatch):
    """The clock moves only with the simulator, by 1 ms a step."""
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.__setitem__(0, clock[0] + seconds))
    flags = "--env", "shop.py:Shop", "--env-kwargs", "wait=0.001", "--run-dir", "run"
    assert "Give one of them" in nbwpg("train", *flags, "--minutes", 1, "--steps", 9).err
    said = nbwpg("train", *flags, "--minutes", 0.25).err
    steps = json.loads(Path("run/config.json").read_text())["config"]["steps"]
    assert clock[0] == pytest.approx(15, rel=0.1) == steps / 1_000
    assert ("add --workers" in said) == (os.cpu_count() > 1)
    assert nbwpg("train", "--resume", "run", "--steps", steps + 2_000).status == 0
