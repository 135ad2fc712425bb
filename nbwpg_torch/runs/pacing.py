"""Fitting a run into a number of minutes, and noticing a simulator that more cores would speed."""

import math
import os
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.loop import Iteration
from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import note
from nbwpg_torch.improve.search.trials import Scores
from nbwpg_torch.policies.policy import RandomPolicy
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.run import Run

_PROBE_SHARE, _MOST_PROBED = 0.005, 1024  # of the time, and in steps
# Seconds that the learner is first guessed to need: for a step, and for each root of a step.
_EACH_STEP, _EACH_ROOT, _COMPILED_STEP = 8e-6, 0.02, 3e-7
_CLOSING = 1.0  # seconds for the summary and the last save
_SETTLED, _PLENTY = 3, 200  # iterations: to know the pace, and to learn
_PACE = 0.3  # the weight of the latest iteration
_SLOW_STEP, _MOSTLY, _LONG = 1e-4, 0.6, 10.0  # seconds, a share of the time, and seconds


def first_guess(problem: Problem, config: Config, spend: Callable[[int], None]) -> Config:
    """With steps that should about fit. They set the run's copies and critic."""
    seconds, steps, each, most = 60 * (config.minutes or 0), 0, _COMPILED_STEP, 1e18
    if not problem.is_model:
        steps, each = _timed(problem, _PROBE_SHARE * seconds)
        # A step takes about half as long once several copies share each call.
        each = each / 2 / (problem.pool.size if problem.pool else 1) + _EACH_STEP
        most = (0.5 * seconds / _EACH_ROOT) ** 2
        spend(steps)
    return replace(config, steps=int(max(min(0.8 * seconds / each, most), 4 * steps, 100)))


def _timed(problem: Problem, seconds: float) -> tuple[int, float]:
    """The random steps that were taken in about that time, and the least time for one."""
    problem = replace(problem.seen_as(problem.spaces.rule_view()), pool=None)
    with closing(open_collector(problem, 0, 1 if problem.make else 32)) as collector:
        began, batch, steps, each = time.perf_counter(), collector.copies, 0, math.inf
        while not steps or (batch <= _MOST_PROBED and time.perf_counter() - began < seconds):
            first = time.perf_counter()
            taken = len(collector.collect(RandomPolicy(), batch, NEVER).age)
            each = min(each, (time.perf_counter() - first) / taken)
            steps, batch = steps + taken, 2 * batch
    return steps, each


class Pacer:
    """It watches each iteration's times. With a `deadline`, it changes the budget to end then."""

    def __init__(self, run: Run, deadline: float | None) -> None:
        self._run, self._deadline, self._advised = run, deadline, False
        self._began = self._then = time.perf_counter()
        self._collecting, self._taken = 0.0, run.ledger.taken
        self._each_step = self._each_iteration = self._batch = 0.0
        self._count = 0

    def see(self, progress: Iteration | Scores) -> None:
        if isinstance(progress, Iteration):
            return self._see_iteration(progress.steps)
        run, now = self._run, time.perf_counter()
        if self._deadline and run.config.only_tune:
            pace = (run.ledger.taken - self._taken) / (now - self._began)
            steps = run.ledger.taken + int(pace * max(self._deadline - now - _CLOSING, 0))
            while steps - run.shares_for(steps).after_tuning < run.ledger.taken:
                steps += steps // 50 + 1  # the result must still be measured
            run.set_budget(steps)
        self._then = now

    def _see_iteration(self, batch: int) -> None:
        learner, now, self._count = self._run.learner, time.perf_counter(), self._count + 1
        collecting = max(learner.rollouts.seconds - self._collecting, 0.0)
        weight = 1.0 if self._count <= _SETTLED else _PACE  # the first iterations also compile
        self._each_step += weight * (collecting / max(batch, 1) - self._each_step)
        self._each_iteration += weight * (now - self._then - collecting - self._each_iteration)
        self._batch += weight * (batch - self._batch)
        self._then, self._collecting = now, learner.rollouts.seconds
        self._advise(now - self._began)
        left = learner.plan.iterations - learner.iteration
        if self._deadline and self._count >= _SETTLED and left:
            self._fit(self._deadline - now - _CLOSING, left)

    def _fit(self, seconds: float, left: int) -> None:
        """Half of the learner's time is taken to grow with the batch. Later fits mend that."""
        run, plan, fixed = self._run, self._run.learner.plan, self._each_iteration / 2
        each = self._each_step + fixed / max(self._batch, 1)
        if self._count == _SETTLED:  # a large guess has so many iterations that no time is left
            left = min(left, max(int(seconds / 2 / max(self._each_iteration, 1e-9)), _PLENTY))
        steps = run.ledger.taken + int(min(max(seconds - left * fixed, 0) / each, 3 * plan.steps))
        left = 1 if seconds < 2 * fixed + plan.reserve * each else left
        needed = run.shares_for(steps).after_learning
        needed += tuning.LEAST_TURN * run.learner.sampler.copies * left
        run.replan(max(steps, run.ledger.taken + needed), left)

    def _advise(self, seconds: float) -> None:
        problem, share, cores = self._run.problem, self._collecting / seconds, os.cpu_count() or 1
        slow = self._each_step > _SLOW_STEP and share > _MOSTLY and seconds > _LONG
        is_plain = problem.make and not (problem.pool or problem.vector_size)
        if slow and is_plain and cores > 1 and not self._advised:
            self._advised = True
            note(
                f"The simulator takes {share:.0%} of the time, on one of {cores} cores. To use "
                f"them all, add --workers {cores}. You can also stop now, and resume with that."
            )
