"""Models that run their own loop, and ask for each decision."""

import gc
import itertools
from pathlib import Path

import numpy as np
import pytest
import simpy
from gymnasium.spaces import Discrete
from support import ROOT

from nbwpg_torch import InputError, compare, from_simulation, train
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
    monkeypatch.setattr(simulation, "_PATIENCE", 0.1)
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
