"""One problem, with masks, durations and both kinds of ending, is the same by every route."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from stable_baselines3.common.vec_env import DummyVecEnv

from nbwpg_torch import MDP
from nbwpg_torch.envs.collection.experience import as_transitions
from nbwpg_torch.envs.collection.opening import open_collector, open_sampler
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.envs.source import Source, open_problem
from nbwpg_torch.policies.policy import RandomPolicy, TablePolicy

GOAL, LIMIT = 4, 4
# The second state forbids striding, and only it sends a mask.
ALLOWED = np.array([[1, 1, 1], [1, 1, 0], [1, 1, 1], [1, 1, 1], [1, 1, 1]], bool)
HOURS = 1, 1.9, np.float32(2.5)


def move(place, action):
    """Wait, walk or stride. It gives the next place, the reward and the time taken."""
    return min(place + action, GOAL), 10.0 * place + action, HOURS[action]


class Corridor(gymnasium.Env):
    observation_space, action_space = Discrete(GOAL + 1), Discrete(3)

    def reset(self, *, seed=None, options=None):
        self.place = 0
        return 0, {}

    def step(self, action):
        assert ALLOWED[self.place, action]
        self.place, reward, hours = move(self.place, int(action))
        info = {"hours": hours} | ({"action_mask": ALLOWED[1]} if self.place == 1 else {})
        return self.place, reward, self.place == GOAL, False, info


def plain():
    return TimeLimit(Corridor(), LIMIT)


def synchronous(mode):
    return SyncVectorEnv([plain] * 3, autoreset_mode=mode)


ROUTES = {  # each with the number of copies that is asked for
    "plain, alone": (plain, 1),
    "plain, in copies": (plain, 3),
    **{f"sync, {mode.value}": (partial(synchronous, mode), 1) for mode in AutoresetMode},
    "wrapped": (lambda: VectorWrapper(synchronous(AutoresetMode.NEXT_STEP)), 1),
    "async": (partial(AsyncVectorEnv, [plain] * 2), 1),
    "stable-baselines3": (partial(DummyVecEnv, [plain] * 3), 1),
}


def every_step(on_terminal):
    """All the (state, action, reward, next state, age, duration) of a first episode, by hand."""
    found, places = set(), {0}
    for age in range(LIMIT):
        moves = [(p, a, *move(p, a)) for p in places for a in np.flatnonzero(ALLOWED[p]).tolist()]
        after_goal = {"absorb": GOAL + 1, "restart": 0, "truncate": GOAL}[on_terminal]
        found |= {(p, a, r, after_goal if to == GOAL else to, age, t) for p, a, to, r, t in moves}
        places = {to for _, _, to, _, _ in moves} - {GOAL}
    return found


def experience(task, copies, table):
    """The distinct steps of a uniformly random policy, as a table or a network would get them."""
    if table:
        with closing(open_sampler(task, [0], copies)) as sampler:
            uniform = TablePolicy(1.0 * sampler.available[:, None])
            batch = sampler.collect(uniform, 2_000, NEVER if task.make else np.array([LIMIT]))
            return batch, sampler.available[0]

    with closing(open_collector(task, 0, copies)) as collector:
        steps = collector.collect(RandomPolicy(), 2_000, NEVER if task.make else np.array([LIMIT]))
    assert (steps.available == ALLOWED[steps.observation]).all()
    assert (steps.next_observation[:-1] == steps.observation[1:])[steps.follows[:-1]].all()
    assert not (steps.follows & (steps.cut | steps.absorbed)).any()
    return as_transitions(steps, GOAL + 1), ALLOWED


def distinct(batch):
    return set(zip(*(column[0].tolist() for column in batch[:-1]), strict=True))


RULES = "absorb", "restart", "truncate"
CASES = [
    *product([route for route in ROUTES if route != "async"], RULES, ["network"]),
    ("async", "truncate", "network"),  # slow to step, and read as the synchronous ones are
    # A table has a loop of its own on one plain environment, and otherwise converts those steps.
    *product(["plain, alone", "plain, in copies"], RULES, ["table"]),
    *product([route for route in ROUTES if "plain" not in route], ["absorb"], ["table"]),
]


@pytest.mark.parametrize(("route", "on_terminal", "critic"), CASES)
def test_every_route_gives_the_same_experience(route, on_terminal, critic):
    make, copies = ROUTES[route]
    task = open_problem(Source(on_terminal=on_terminal, duration_key="hours"), make)
    batch, masks = experience(task, copies, critic == "table")
    found, expected = distinct(batch), every_step(on_terminal)
    assert (masks == ALLOWED).all()
    assert 2_000 - 3 < batch.reward.size <= 2_000
    if on_terminal == "restart":  # a rollout then outlives its episode, so ages run higher
        assert max(step[4] for step in found) >= LIMIT
        found, expected = ({(*s[:4], s[5]) for s in steps} for steps in (found, expected))
    assert found == expected


@pytest.mark.parametrize("table", [True, False], ids=["compiled", "vectorised"])
def test_a_model_s_simulators_give_that_experience_too(table):
    """A model has no endings. Its goal absorbs, and the horizon stands for the time limit."""
    pairs = np.argwhere(ALLOWED).tolist()
    moves = [move(*pair) for pair in pairs]
    mdp = MDP.from_outcomes(
        (*pair, to, 1.0, pay) for pair, (to, pay, _) in zip(pairs, moves, strict=True)
    )
    mdp = replace(mdp, duration=np.array([hours for *_, hours in moves], float))
    batch, masks = experience(open_problem(Source(), mdp), 3, table)
    assert (masks == ALLOWED).all()
    assert {step for step in distinct(batch) if step[0] != GOAL} == every_step("truncate")
