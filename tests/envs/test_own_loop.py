"""Models that run their own loop, and ask for each decision."""

import contextlib
import gc
import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import greenlet
import numpy as np
import pytest
import simpy
from gymnasium.spaces import Discrete
from support import ROOT

from nbwpg_torch import InputError, compare, from_simulation, train
from nbwpg_torch.envs import watchdog
from nbwpg_torch.envs.adapters import simulation

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.iterations(20)]


def kiln(decide, random, days=None, closed=None):
    """A short firing costs 2 in 1 hour, and a long one 3 in 3 hours. Loading takes no time."""
    cost, now, firings = 5.0, 0.0, 0
    try:
        for _ in range(days) if days else itertools.count():
            totals = {"firings": firings}
            assert decide(0, now=now, total_cost=cost, totals=totals, mask=[False, True]) == 1
            long = decide(1, now=now, total_cost=cost, totals=totals)
            cost, now = cost + 2 + long + random.choice([-0.1, 0.1]), now + 1 + 2 * long
            firings += 1
        return {"total_cost": cost, "now": now, "totals": {"firings": firings}}
    finally:
        if closed is not None:
            closed.append(True)


def env_of(model):
    return from_simulation(model, Discrete(2), Discrete(2))


def test_the_gain_is_for_each_unit_of_the_model_s_time():
    result = train(
        env_of(kiln), steps=4_000, baseline=lambda state: 1 - state, measures=["firings"]
    )
    found = result.summary
    assert (found["is_cost"], found["unit"], found["baseline"]["verdict"]) == (
        True,
        "time",
        "better",
    )
    assert found["estimate"]["gain"] == pytest.approx(-1, abs=0.02)
    assert found["baseline"]["gain"] == pytest.approx(-2, abs=0.05)
    assert found["measures"]["firings"]["estimate"] == pytest.approx(1 / 3, abs=1e-3)
    # The policy stands in for decide, in the model as it is.
    assert kiln(result.act, np.random.default_rng(0), days=10)["now"] == 30


def test_a_model_that_returns_ends_its_episode_with_all_its_totals():
    found = compare(env_of(kiln), {"long": lambda _: 1}, env_kwargs={"days": 4}, steps=2_000)[
        "long"
    ]
    assert (found["unit"], found["bias"]) == ("episode", pytest.approx(-5 - 4 * 3, abs=0.05))


def test_abandoned_copies_are_closed_and_leave_nothing_behind():
    closed = []
    env = env_of(kiln)(closed=closed)
    for seed in range(200):
        env.reset(seed=seed)
    env.close()
    assert len(closed) == 200

    def waiting(decide, random):
        def idle():
            try:
                yield clock.timeout(5)
            finally:
                closed.append("idle")

        def asking():
            while True:
                yield clock.timeout(1)
                decide(0, total_reward=0)

        clock = simpy.Environment()
        for process in (idle, asking, asking):
            clock.process(process())
        clock.run()

    gc.disable()
    try:
        (env := env_of(waiting)).reset()
        env.close()
    finally:
        gc.enable()
    assert closed[-1] == "idle"


def failing(decide, random):
    def process():
        yield clock.timeout(1)
        decide(0, total_reward=0)
        raise KeyError("no such part")

    clock = simpy.Environment()
    clock.process(process())
    clock.run()


def spinning(decide, random):
    while True:
        random.random()


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (failing, rf"no such part.*test_own_loop.py, line {failing.__code__.co_firstlineno + 4}"),
        (lambda decide, _: [decide(0, now=t, total_reward=0) for t in (2, 1)], "ran backwards"),
        (lambda decide, _: decide(0, total_cost=np.inf), "total_cost=inf, which is not one finite"),
        (lambda decide, _: decide(0, total_cost=0, totals={"late": None}), "late=None"),
        (lambda decide, _: decide(0), "needs total_reward= or total_cost="),
        (lambda decide, _: None, "returned without asking for a decision"),
        (spinning, "never asked for a decision"),
    ],
)
def test_a_fault_in_the_model_is_named(model, reason, monkeypatch):
    monkeypatch.setattr(simulation, "_PATIENCE", 0.1 if model is spinning else 20)
    with pytest.raises(InputError, match=reason):
        train(env_of(model), steps=100)


def test_the_example_trains_and_resumes_from_the_command_line(nbwpg):
    shop = ROOT / "examples/repair_shop.py"
    flags = "--env", f"{shop}:shop", "--start-from", f"{shop}:dearest_first", "--limit", "down<=9"
    assert nbwpg("train", *flags, "--steps", 1_000, "--run-dir", "run").status == 0
    assert (
        "average cost for each unit of time"
        in nbwpg("train", "--resume", "run", "--steps", 2_000).out
    )
    Path("bare.py").write_text("def model(decide, random):\n    pass\n")
    assert "OBSERVATIONS and ACTIONS" in nbwpg("train", "--env", "bare.py:model").err


def lathe(decide, random, yieldless=True, own=True):
    """Parts come each hour, and decide for themselves. A rush costs 3, and waiting 1."""
    import salabim

    world, cost = salabim.Environment(yieldless=yieldless), [0.0]
    where = {"env": world} if own else {}

    def choose():
        cost[0] += 1 + 2 * decide(int(random.integers(2)), now=world.now(), total_cost=cost[0])

    class Part(salabim.Component):
        def process(self):
            choose()

    class Feeder(salabim.Component):
        def plainly(self):
            while True:
                Part(**where)
                self.hold(1)

        def yielding(self):
            while True:
                Part(**where)
                yield self.hold(1)

    Feeder(process="plainly" if yieldless else "yielding", **where)
    world.run()


@pytest.mark.parametrize("style", [{}, {"yieldless": False}, {"yieldless": False, "own": False}])
def test_salabim_works_in_both_styles(style, monkeypatch, capsys):
    """Without its own environment, a part joins the newest, which starves the other copies."""
    monkeypatch.setattr(watchdog, "_LEAST_WAIT", 0.2)
    rules = {"wait": lambda _: 0, "rush": lambda _: 1}
    found = compare(env_of(lathe), rules, env_kwargs=style, steps=1_600)
    assert [each["gain"] for each in found.values()] == pytest.approx([-1, -3])
    assert ("--copies 1" in capsys.readouterr().err) == ("own" in style)


def test_the_main_loop_and_another_greenlet_may_both_decide():
    def model(decide, random):
        earned, main = [0], greenlet.getcurrent()

        def helper():
            while True:
                earned[0] += 10 * decide(1, total_reward=earned[0])
                main.switch()

        other = greenlet.greenlet(helper)
        while True:
            earned[0] += decide(0, total_reward=earned[0])
            other.switch()

    assert compare(env_of(model), {"": lambda _: 1}, steps=500)[""]["gain"] == pytest.approx(5.5)


def test_a_model_that_falls_silent_is_stopped_in_any_thread(monkeypatch):
    def model(decide, random):
        decide(0, total_reward=0)
        while True:
            with contextlib.suppress(Exception):
                random.random()

    monkeypatch.setattr(simulation, "_PATIENCE", 0.1)
    with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match="never asked"):
        pool.submit(compare, env_of(model), {"": "random"}, steps=500).result()


@pytest.mark.parametrize("by_time", [True, False])
def test_a_model_that_ends_at_a_time_limit_is_told_the_flag(by_time):
    def model(decide, random):
        now = jobs = 0
        while now < 60 if by_time else random.random() > 0.02 or not jobs:
            decide(0, now=now, total_cost=2 * now)
            now, jobs = now + random.exponential(), jobs + 1

    found = compare(env_of(model), {"": "random"}, steps=4_000)[""]
    assert any("add --on-terminal truncate" in text for text in found["warnings"]) == by_time
    mended = compare(env_of(model), {"": "random"}, steps=4_000, on_terminal="truncate")[""]
    assert mended["gain"] == pytest.approx(-2, rel=0.01)
