"""One run from start to finish: the loop, with its curves, checkpoints and summary."""

import os
import time
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from nbwpg_torch.errors import EnvironmentFault, InputError, blaming
from nbwpg_torch.experiments.stopping import deferred_signals
from nbwpg_torch.policies.backend import torch_settings
from nbwpg_torch.rollouts.task import Task, open_task
from nbwpg_torch.stateful import Stateful
from nbwpg_torch.store import storage
from nbwpg_torch.store.agent import FROM_PYTHON, Agent, interface_of
from nbwpg_torch.store.curves import Curves
from nbwpg_torch.store.folder import CHECKPOINT, SUMMARY, Folder, fresh_path
from nbwpg_torch.store.summary import summarise
from nbwpg_torch.training.config import Config
from nbwpg_torch.training.loop import Iteration, Trainer, policy_name
from nbwpg_torch.training.referee import Referee

_SAVE_EVERY = 2.0  # seconds
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Result:
    policy: nn.Module  # maps a batch of observations to logits, or to means and log deviations
    act: Callable[..., Any]  # the most likely action for one of the environment's observations
    summary: dict[str, Any]  # as in summary.json
    run_dir: Path | None


def train(
    env: Any = None,
    *,
    policy: str | nn.Module | None = None,
    run_dir: PathLike | None = None,
    resume: PathLike | None = None,
    **settings: Any,
) -> Result:
    """Learn a policy of the best gain and, among those, the best bias.

    `env` is a name, a path, an MDP, or a function that makes a gymnasium.Env. A `policy` given as
    a module is trained in place. `settings` are the flags of `nbwpg train`, such as `seed` and
    `steps`. Nothing is written unless `run_dir` names a folder, or `resume` continues one.
    """
    if unknown := sorted(settings.keys() - Config().settings().keys()):
        raise InputError(f"Unknown setting {unknown[0]!r}. Use {', '.join(Config().settings())}.")
    if not isinstance(policy, str | nn.Module | None):
        raise InputError(
            f"policy must be a name or an instance of torch.nn.Module, not {policy!r}."
        )
    module = policy if isinstance(policy, nn.Module) else None
    if isinstance(env, str | os.PathLike):
        settings, env = settings | {"env": env}, None
    config = Config(policy=FROM_PYTHON if isinstance(policy, nn.Module) else policy, **settings)
    result = open_run(config, run_dir, resume, env, module).finish()
    for message in result.summary["warnings"]:
        warnings.warn(message, stacklevel=2)
    return result


class Run(Stateful):
    saved = ("trainer", "curves", "seconds")

    def __init__(self, task: Task, config: Config, module: nn.Module | None = None) -> None:
        with torch_settings(config.threads):
            self.trainer = Trainer(task, config, module=module)
        self.referee = Referee(self.trainer)
        self.curves = Curves(self.trainer, self.referee)
        self.seconds = 0.0
        self.path: Path | None = None

    def finish(self, watch: Callable[[Iteration], None] = lambda _: None) -> Result:
        trainer = self.trainer
        with torch_settings(trainer.config.threads), closing(trainer.sampler):
            with deferred_signals() as signals:
                self._train(watch, signals)
            summary = summarise(trainer, self.referee, self.seconds)
        if self.path:
            storage.write_json(self.path / SUMMARY, summary)
        agent = Agent(trainer.module, interface_of(trainer))
        return Result(agent.module, agent.act, summary, self.path)

    def _train(self, watch: Callable[[Iteration], None], signals: list[int]) -> None:
        self._save()
        began, saved = time.perf_counter() - self.seconds, self.seconds
        try:
            for iteration in self.trainer:
                self.seconds = time.perf_counter() - began
                if self.path:
                    self.curves.add(iteration, self.seconds)
                watch(iteration)
                if signals:
                    break
                if self.seconds - saved >= _SAVE_EVERY:
                    self._save()
                    saved = time.perf_counter() - began
        except EnvironmentFault:
            self._save()  # it failed while collecting, before anything was changed
            raise
        self._save()

    def _save(self) -> None:
        self.trainer.actor.assign(self.trainer.theta[0])
        if self.path:
            self.curves.write(self.path)  # first, since the checkpoint records how far they reach
            state = self.state_dict() | {"interface": interface_of(self.trainer)}
            state["identity"] = _identity(self.trainer)
            storage.write_tensors(self.path / CHECKPOINT, state)


def open_run(
    config: Config,
    run_dir: PathLike | None,
    resume: PathLike | None,
    env: Any = None,
    module: nn.Module | None = None,
    always_store: bool = False,
) -> Run:
    """A new run, or the one in `resume`. No folder is made until the settings have passed."""
    if resume is not None:
        folder = Folder(Path(resume), "run")
        folder.check_unchanged(config, run_dir)
        return _resume(folder, env, module)
    task = open_task(config, env)
    config = replace(config, policy=policy_name(task, config))
    run = Run(task, config, module)
    if run_dir is not None or always_store:
        path = fresh_path(task, config) if run_dir is None else Path(run_dir)
        run.path = Folder.create(path, "run", task, run.trainer.full_config()).path
    return run


def _identity(trainer: Trainer) -> dict[str, Any]:
    """What must not change under a checkpoint. A policy's file may move, and so may the run."""
    settings = trainer.config.settings() | {"steps": trainer.budget}
    fixed = {k: v for k, v in settings.items() if k not in ("policy", "device", "threads")}
    return fixed | {"pair of spaces": trainer.task.spaces.description()}


def _resume(folder: Folder, env: Any, module: nn.Module | None) -> Run:
    if module is None and folder.config.policy == FROM_PYTHON:
        raise InputError(
            f"{folder.path} trains a module made in Python. Continue it there, with "
            "train(env, policy=YourModule(...), resume=...)."
        )
    run = Run(folder.task(env), folder.config, module)
    run.path = folder.path
    if (checkpoint := folder.path / CHECKPOINT).exists():
        stored = storage.read_tensors(checkpoint, "Remove it and resume, to run from the start.")
        now = _identity(run.trainer)
        if changed := [name for name, value in stored["identity"].items() if now[name] != value]:
            raise InputError(
                f"The {changed[0]} of {run.path} has changed since its checkpoint. Undo the "
                "change to config.json or to the environment, or start a new run."
            )
        with blaming(f"{checkpoint} does not match the run's policy or environment"):
            run.load_state_dict(stored)
    return run
