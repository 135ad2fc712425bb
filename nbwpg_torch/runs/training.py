"""One run from start to finish: the loop, with its curves, checkpoints and summary."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from nbwpg_torch.actor_critic.loop import Iteration, Trainer
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.workers.pools import open_pool
from nbwpg_torch.errors import EnvironmentFault, InputError, note
from nbwpg_torch.imports import file_of
from nbwpg_torch.policies.interface import interface_of
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.trained import Agent
from nbwpg_torch.report.decisions import decisions_of, likeliest_actions
from nbwpg_torch.report.picture import has_picture, picture
from nbwpg_torch.runs.config import RULE_SETTINGS, Config
from nbwpg_torch.runs.pacing import Pacer, first_guess
from nbwpg_torch.runs.results.summary import summarise
from nbwpg_torch.runs.run import UsersRules
from nbwpg_torch.runs.sources import rules_of
from nbwpg_torch.runs.stopping import deferred_signals
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.curves import Curves
from nbwpg_torch.runs.store.folder import CHECKPOINT, FREE, SUMMARY, Folder
from nbwpg_torch.stateful import Stateful

_SAVE_EVERY = 2.0  # seconds
_QUICK_SAVE = 0.1  # seconds; a slower one is made that much less often


@dataclass(frozen=True)
class Result:
    policy: nn.Module  # maps a batch of observations to logits, or to means and log deviations
    act: Callable[..., Any]  # the most likely action for one of the environment's observations
    summary: dict[str, Any]  # as in summary.json
    run_dir: Path | None


class Run(Stateful):
    saved = ("trainer", "curves", "seconds")

    def __init__(
        self,
        problem: Problem,
        config: Config,
        module: nn.Module | None = None,
        rules: UsersRules | None = None,
    ) -> None:
        self._opened, self.seconds = time.perf_counter(), 0.0
        self.folder: Folder | None = None
        with ExitStack() as held, torch_settings(config.threads):
            problem = _with_workers(problem, config, held)
            if config.minutes and not config.steps:
                problem, config = first_guess(problem, config)
            self.trainer = Trainer(
                problem, config, None, module, rules or rules_of(config, problem)
            )
            held.callback(lambda: self.trainer.sampler.close())  # it may be replaced
            # The workers and the environments, and later a folder's lock.
            self.held = held.pop_all()
        self.curves, self.paced = Curves(self.trainer), bool(config.minutes)

    @property
    def path(self) -> Path | None:
        return self.folder.path if self.folder else None

    def finish(self, watch: Callable[[Iteration], None] = lambda _: None) -> Result:
        trainer = self.trainer
        with self.held, torch_settings(trainer.config.threads):
            with deferred_signals() as signals:
                self._train(watch, signals)
            summary = {"format": storage.FORMAT} | summarise(trainer, self.seconds)
            agent = Agent(trainer.module, interface_of(trainer))
            if self.path:
                storage.write_json(self.path / SUMMARY, summary)
        return Result(agent.module, agent.act, summary, self.path)

    def _train(self, watch: Callable[[Iteration], None], signals: list[int]) -> None:
        self._save()
        began, due = time.perf_counter() - self.seconds, self.seconds + _SAVE_EVERY
        minutes = self.trainer.config.minutes if self.paced else None
        pacer = Pacer(self.trainer, minutes and self._opened - self.seconds + 60 * minutes)
        try:
            for iteration in self.trainer:
                self.seconds = time.perf_counter() - began
                if self.path:
                    self.curves.add(iteration, self.seconds)
                watch(iteration)
                pacer.see()
                if signals:
                    break
                if self.seconds >= due:
                    self._save()
                    spent = time.perf_counter() - began - self.seconds
                    due = self.seconds + _SAVE_EVERY * max(1.0, spent / _QUICK_SAVE)
        except EnvironmentFault:
            self._save()  # it failed while collecting, before anything was changed
            raise
        self.curves.add_measurement()
        self._save(last=not signals)

    def _save(self, last: bool = False) -> None:
        trainer = self.trainer
        trainer.actor.assign(trainer.theta[0])
        if not self.folder:
            return
        self.folder.follow(trainer.problem, trainer.plan.steps if self.paced else None)
        interface, chosen, image = interface_of(trainer), None, None
        if last:  # so that a report needs none of the user's code
            state: dict[str, Any] = {"trainer": trainer.state_dict(), "interface": interface}
            chosen = likeliest_actions(state, Agent(trainer.module, interface))
            decisions = decisions_of(state, chosen)
            image = picture(decisions) if has_picture(decisions) else None
        # The curves go first, since the checkpoint records how far they reach.
        self.curves.write(self.folder.path, image)
        state = self.state_dict() | {"interface": interface, "identity": identity_of(trainer)}
        state["likeliest"] = None if chosen is None else torch.tensor(chosen)
        storage.write_tensors(self.folder.path / CHECKPOINT, state)


def _with_workers(problem: Problem, config: Config, held: ExitStack) -> Problem:
    if not (config.workers or config.scheduler):
        return problem
    if problem.is_vector:
        raise InputError(
            "Workers make their own copies, so they need the plain environment, not a vector one."
        )
    if problem.is_model:
        note(f"{problem.name} is a table, which one process simulates faster than workers could.")
        return problem
    pool = open_pool(config.workers, config.scheduler)
    held.callback(pool.close)
    return replace(problem, pool=pool)


def identity_of(trainer: Trainer) -> dict[str, Any]:
    """What must not change under a checkpoint. The user's files may move, and so may the run."""
    settings, env = trainer.config.settings(), trainer.config.env
    settings["steps"] = trainer.plan.steps
    settings["env"] = env.rpartition(":")[2] if env and file_of(env) else env
    settings |= {name: bool(settings[name]) for name in RULE_SETTINGS}
    return {name: value for name, value in settings.items() if name not in ("policy", *FREE)}
