"""Fitting a run into a number of minutes, and noticing a simulator that more cores would speed."""

import os
import time
from contextlib import closing
from dataclasses import replace

from nbwpg_torch.actor_critic.loop import Trainer
from nbwpg_torch.envs.collection.collector import NEVER, Collector, at_random
from nbwpg_torch.envs.collection.samplers import open_sampler
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import note
from nbwpg_torch.policies.function import random_rule
from nbwpg_torch.runs.config import Config

_PROBE_SHARE, _MOST_PROBED = 0.005, 1024  # of the time, and in steps
# Seconds that the learner is first guessed to need: for a step, and for each root of a step.
_EACH_STEP, _EACH_ROOT, _COMPILED_STEP = 8e-6, 0.02, 3e-7
_CLOSING = 1.0  # seconds for the summary and the last save
_SETTLED, _PLENTY = 3, 200  # iterations: to know the pace, and to learn
_PACE = 0.3  # the weight of the latest iteration
_SLOW_STEP, _MOSTLY, _LONG = 1e-4, 0.6, 10.0  # seconds, a share of the time, and seconds


def first_guess(problem: Problem, config: Config) -> tuple[Problem, Config]:
    """Steps that should about fit, from a short probe. They set the run's copies and critic."""
    seconds, steps, each = 60 * (config.minutes or 0), 0, _COMPILED_STEP
    if not problem.is_model:
        probed = replace(problem.seen_as(random_rule(problem, 0).view), pool=None)
        with closing(
            open_sampler(probed, [0], 1 if problem.make else 32, stepwise=True)
        ) as collector:
            assert isinstance(collector, Collector)
            began, batch, each = time.perf_counter(), collector.copies, 1.0
            while batch <= _MOST_PROBED and (
                not steps or time.perf_counter() - began < _PROBE_SHARE * seconds
            ):
                first = time.perf_counter()
                taken = len(collector.collect(at_random(probed.spaces), batch, NEVER).age)
                each = (
                    min(each, (time.perf_counter() - first) / taken)
                    if steps
                    else (time.perf_counter() - first) / taken
                )
                steps, batch = steps + taken, 2 * batch
        each = (
            each / 2 / (problem.pool.size if problem.pool else 1) + _EACH_STEP
        )  # one copy alone is slow
    fitting = min(
        0.8 * seconds / each, (0.5 * seconds / _EACH_ROOT) ** 2 if not problem.is_model else 1e18
    )
    return replace(problem, checking_steps=steps), replace(
        config, steps=int(max(fitting, 4 * steps, 100))
    )


class Pacer:
    """It watches each iteration's times. With a `deadline`, it changes the budget to end then."""

    def __init__(self, trainer: Trainer, deadline: float | None) -> None:
        self._trainer, self._deadline, self._advised = trainer, deadline, False
        self._began = self._then = time.perf_counter()
        self._steps, self._collecting = trainer.env_steps, trainer.collecting
        self._each_step = self._each_iteration = self._batch = 0.0
        self._count = 0

    def see(self) -> None:
        trainer, now = self._trainer, time.perf_counter()
        batch, collecting = trainer.env_steps - self._steps, trainer.collecting - self._collecting
        # The first iterations also compile.
        weight = 1.0 if (count := self._count + 1) <= _SETTLED else _PACE
        self._each_step += weight * (collecting / max(batch, 1) - self._each_step)
        self._each_iteration += weight * (now - self._then - collecting - self._each_iteration)
        self._batch += weight * (batch - self._batch)
        self._then, self._steps, self._collecting, self._count = (
            now,
            trainer.env_steps,
            trainer.collecting,
            count,
        )
        self._advise(now - self._began)
        if self._deadline and count >= _SETTLED and trainer.iteration < trainer.plan.iterations:
            self._fit(self._deadline - now - _CLOSING)

    def _fit(self, seconds: float) -> None:
        """Half of the learner's time is taken to grow with the batch. Later fits mend that."""
        trainer = self._trainer
        fixed = self._each_iteration / 2
        each = self._each_step + fixed / max(self._batch, 1)
        left = trainer.plan.iterations - trainer.iteration
        if self._count == _SETTLED:  # a large guess has so many iterations that no time is left
            left = min(left, max(int(seconds / 2 / max(self._each_iteration, 1e-9)), _PLENTY))
        steps = min(max(seconds - left * fixed, 0) / each, 3 * trainer.plan.steps)
        hurry = seconds < 2 * fixed + trainer.plan.reserve * each
        trainer.rebudget(trainer.env_steps + int(steps), 1 if hurry else left)

    def _advise(self, seconds: float) -> None:
        trainer, cores = self._trainer, os.cpu_count() or 1
        problem, share = trainer.problem, trainer.collecting / seconds
        slow = self._each_step > _SLOW_STEP and share > _MOSTLY and seconds > _LONG
        if (
            slow
            and problem.make
            and not (problem.pool or problem.is_vector or self._advised)
            and cores > 1
        ):
            self._advised = True
            note(
                f"The simulator takes {share:.0%} of the time, on one of {cores} cores. To use "
                f"them all, add --workers {cores}. You can also stop now, and resume with that."
            )
