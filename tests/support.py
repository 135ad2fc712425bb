"""Small environments, and ways to drive the learner and read what it wrote."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from contextlib import redirect_stderr
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from nbwpg_torch.actor_critic.critics.table.critic import TableCritic
from nbwpg_torch.cli.main import main
from nbwpg_torch.envs.collection.simulator import Simulator
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.policies.networks.actor import Actor, Parameters
from nbwpg_torch.policies.networks.modules import Softmax
from nbwpg_torch.policies.policy import TablePolicy
from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.problems.environments import FiniteEnv
from nbwpg_torch.runs import course
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.run import Run, Start
from nbwpg_torch.runs.sources import rules_of
from nbwpg_torch.runs.sweeps.batch import train_batch

ROOT = Path(__file__).parent.parent


def problem(name):
    return PROBLEMS[name].build()


def rows(env, seeds=10, starts=None, **settings):
    """A sweep's rows, as one array for each column."""
    name, model = (env, None) if isinstance(env, str) else (None, env)
    config = Config(env=name, **settings)
    starts = starts or [Start(seed) for seed in range(seeds)]
    table = train_batch(open_problem(config, model), config, starts)["rows"]
    return {key: np.array([row[key] for row in table]) for key in table[0]}


def begun(config, env=None, rules=None, **options):
    """A run that is ready to learn."""
    opened = open_problem(config, env)
    course.begin(run := Run(opened, config, rules_of(config, opened, rules), **options))
    return run


def iterations(run):
    """Those that are left, from the learner alone."""
    while run.learner.iteration < run.learner.plan.iterations:
        iteration = run.learner.iterate(run.ledger.taken)
        run.ledger.spend(iteration.steps)
        yield iteration


def fitted(mdp, policy, steps, runs=1, horizon=50):
    """The table critic's view of `policy` [1, S, A], from uniformly random rollouts."""
    sampler = Simulator(mdp, range(runs))
    critic = TableCritic(sampler.available, widening=0.0, timed=mdp.duration is not None)
    uniform = TablePolicy(sampler.available[:, None] * 1.0)
    critic.learn(sampler.collect(uniform, steps, np.full(runs, horizon)))
    actor = Actor(Softmax(*mdp.shape), len(mdp.states))
    theta = torch.from_numpy(policy).clamp_min(1e-300).log().flatten(1).repeat(runs, 1)
    return actor, theta, critic.evaluate(Parameters(actor, theta))


class Hidden(gymnasium.Env):
    """An MDP behind reset and step alone. With `vector`, states show as one-hot floats."""

    def __init__(self, mdp, vector=False):
        inner, size = FiniteEnv(mdp), len(mdp.states)
        self.observation_space = Box(0, 1, (size,)) if vector else Discrete(size)
        self.action_space = inner.action_space
        one_hot = np.eye(size, dtype="float32")
        show = (lambda state: one_hot[state].copy()) if vector else int

        def shown(state, *rest):
            return show(state), *rest

        self.reset = lambda seed=None, options=None: shown(*inner.reset(seed=seed))
        self.step = lambda action: shown(*inner.step(action))


class Scripted(gymnasium.Env):
    """`rule(t, state, action)` gives the next state, the reward and whether that terminates."""

    def __init__(self, rule, observations=None, actions=None, first=0, mask=None):
        self.observation_space = observations or Discrete(1)
        self.action_space = actions or Discrete(2)
        self.rule, self.first, self.mask, self.steps = rule, first, mask, 0

    def reset(self, *, seed=None, options=None):
        self.state, self.t = self.first, 0
        return self.state, self._info()

    def step(self, action):
        assert self.action_space.contains(action)
        assert self.mask is None or self._mask[action]
        self.t, self.steps = self.t + 1, self.steps + 1
        self.state, reward, terminated = self.rule(self.t, self.state, action)
        return self.state, reward, terminated, False, self._info()

    def _info(self):
        if self.mask is None:
            return {}
        self._mask = self.mask(self.state)
        return {"action_mask": self._mask}


def curves(run):
    events = EventAccumulator(str(run), size_guidance={"scalars": 0}, purge_orphaned_data=False)
    events.Reload()
    return {
        tag: [(point.step, point.value) for point in events.Scalars(tag)]
        for tag in events.Tags()["scalars"]
    }


def summary(run):
    """Without the one entry that differs between equal runs."""
    return json.loads(Path(run, "summary.json").read_text()) | {"train_seconds": None}


def spawn(*arguments, **options):
    """Python in a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, **pipes | options)


def fork(*arguments, prepare=lambda: None):
    """The command line in a copy of this process, which keeps its patches and needs no imports.

    The copy first calls `prepare`, and its standard error goes to the file `errors`.
    """

    def run():
        with Path("errors").open("w", buffering=1) as errors, redirect_stderr(errors):
            prepare()
            main([str(argument) for argument in arguments])

    if not hasattr(os, "fork"):
        pytest.skip("It needs fork, and Unix's signals.")
    process = multiprocessing.get_context("fork").Process(target=run, daemon=True)
    process.start()
    return process


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
