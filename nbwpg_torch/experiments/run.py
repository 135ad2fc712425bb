"""One run from start to finish: the loop, with its curves, checkpoints and summary."""

import math
import os
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from nbwpg_torch.agents.agent import Agent
from nbwpg_torch.agents.interface import interface_of
from nbwpg_torch.envs.spaces.description import is_described_by
from nbwpg_torch.envs.task import Task, open_task
from nbwpg_torch.errors import EnvironmentFault, InputError, blaming, note
from nbwpg_torch.experiments.pacing import Pacer, first_guess
from nbwpg_torch.experiments.rules import rules_of
from nbwpg_torch.experiments.stopping import deferred_signals
from nbwpg_torch.imports import file_of
from nbwpg_torch.policies.backend import torch_settings
from nbwpg_torch.report.decisions import decisions_of, likeliest_actions
from nbwpg_torch.report.picture import has_picture, picture
from nbwpg_torch.rollouts.parallel.pools import open_pool
from nbwpg_torch.stateful import Stateful
from nbwpg_torch.store import migration, storage
from nbwpg_torch.store.curves import Curves
from nbwpg_torch.store.folder import CHECKPOINT, FREE, FROM_PYTHON, SUMMARY, Folder, fresh_path
from nbwpg_torch.training.config import RULE_SETTINGS, Config, plain_settings
from nbwpg_torch.training.loop import Iteration, Trainer
from nbwpg_torch.training.state import UsersRules
from nbwpg_torch.training.summary import summarise

_SAVE_EVERY = 2.0  # seconds
_QUICK_SAVE = 0.1  # seconds; a slower one is made that much less often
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
    trust_code: bool = False,
    **settings: Any,
) -> Result:
    """Learn a policy of the best gain and, among those, the best bias.

    `env` is a name, a path, an MDP, or a function that makes a gymnasium.Env or a VectorEnv. A
    `policy` given as a module is trained in place. `settings` are the flags of `nbwpg train`, such
    as `seed` and `steps`. Nothing is written unless `run_dir` names a folder, or `resume` continues
    one. `baseline` and `start_from` may be functions too.
    """
    for name in ("measures", "limits"):  # their flags are in the singular
        if name[:-1] in settings:
            settings[name] = settings.pop(name[:-1])
    if unknown := sorted(settings.keys() - Config().settings().keys()):
        raise InputError(f"Unknown setting {unknown[0]!r}. Use {', '.join(Config().settings())}.")
    if not isinstance(policy, str | nn.Module | None):
        raise InputError(
            f"policy must be a name or an instance of torch.nn.Module, not {policy!r}."
        )
    module = policy if isinstance(policy, nn.Module) else None
    if isinstance(env, str | os.PathLike):
        settings, env = settings | {"env": env}, None
    settings["policy"] = policy if module is None else FROM_PYTHON
    rules = {name: settings.get(name) for name in RULE_SETTINGS}
    rules = {k: x for k, x in rules.items() if not isinstance(x, str | os.PathLike | None)}
    settings |= dict.fromkeys(rules, FROM_PYTHON)
    if resume is None:
        run = new_run(Config(**settings), run_dir, env, module, rules, trust_code)
    else:
        folder = Folder(Path(resume), "run", trust_code)
        run = resumed_run(folder, settings, run_dir, env, module, rules)
    result = run.finish()
    for message in result.summary["warnings"]:
        warnings.warn(message, stacklevel=2)
    return result


class Run(Stateful):
    saved = ("trainer", "curves", "seconds")

    def __init__(
        self,
        task: Task,
        config: Config,
        module: nn.Module | None = None,
        rules: UsersRules | None = None,
    ) -> None:
        self._opened, self.seconds = time.perf_counter(), 0.0
        self.folder: Folder | None = None
        with ExitStack() as held, torch_settings(config.threads):
            task = _with_workers(task, config, held)
            if config.minutes and not config.steps:
                task, config = first_guess(task, config)
            self.trainer = Trainer(task, config, None, module, rules or rules_of(config, task))
            held.callback(self.trainer.sampler.close)
            self.held = (
                held.pop_all()
            )  # the workers and the environments, and later a folder's lock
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
        if not (self.folder and self.path):
            return
        if self.paced:
            self.folder.set_steps(trainer.plan.steps)
        interface, chosen, image = interface_of(trainer), None, None
        if last:  # so that a report needs none of the user's code
            state: dict[str, Any] = {"trainer": trainer.state_dict(), "interface": interface}
            chosen = likeliest_actions(state, Agent(trainer.module, interface))
            decisions = decisions_of(state, chosen)
            image = picture(decisions) if has_picture(decisions) else None
        # The curves go first, since the checkpoint records how far they reach.
        self.curves.write(self.path, image)
        state = self.state_dict() | {"interface": interface, "identity": _identity(trainer)}
        state["likeliest"] = None if chosen is None else torch.tensor(chosen)
        storage.write_tensors(self.path / CHECKPOINT, state)


def new_run(
    config: Config,
    run_dir: PathLike | None = None,
    env: Any = None,
    module: nn.Module | None = None,
    rules: dict[str, Any] | None = None,
    trust_code: bool = False,
    always_store: bool = False,
) -> Run:
    """No folder is made until the settings have passed."""
    if config.minutes and config.steps:
        raise InputError("--minutes sets --steps. Give one of them.")
    task = open_task(config, env)
    played = rules_of(config, task, rules, trust_code)
    if not config.policy and played.start and played.start.view.rows:  # it was chosen for that run
        config = replace(config, policy="rows")
    run = Run(task, config, module, played)
    with run.held as held:
        if run_dir is not None or always_store:
            task, config = run.trainer.task, run.trainer.config
            path = fresh_path(task, config) if run_dir is None else Path(run_dir)
            run.folder = Folder.create(path, "run", task, config)
            held.enter_context(storage.lock(path))
        run.held = held.pop_all()
    return run


def resumed_run(
    folder: Folder,
    asked: dict[str, Any],
    run_dir: PathLike | None = None,
    env: Any = None,
    module: nn.Module | None = None,
    rules: dict[str, Any] | None = None,
) -> Run:
    """`asked` holds the settings that were given. They may only raise `steps`, or be FREE."""
    asked = plain_settings(asked)
    further = (asked.get("steps") or 0) > (folder.config.steps or math.inf)
    steps = asked.pop("steps") if further else folder.config.steps
    folder.check_unchanged(asked, run_dir)
    if further and folder.config.preset != "default":
        raise InputError("Only --preset default can train further. Start a new run.")
    if module is None and folder.config.policy == FROM_PYTHON:
        raise InputError(
            f"{folder.path} trains a module made in Python. Continue it there, with "
            "train(env, policy=YourModule(...), resume=...)."
        )
    with ExitStack() as held:
        held.enter_context(storage.lock(folder.path))
        free: dict[str, Any] = {name: asked[name] for name in FREE if name in asked}
        free |= {"workers": None} if free.get("scheduler") else {}
        config = replace(folder.config, policy=folder.policy(), steps=steps, **free)
        task, opened = folder.task(env), (folder.path / CHECKPOINT).exists()
        folder.vet_rules()
        # Once a checkpoint holds the copy, the start is needed only as the baseline.
        needed = replace(config, start_from=None) if opened and config.baseline else config
        played = rules_of(needed, task, rules, folder.trust_code)._replace(opened=opened)
        run = Run(task, config, module, played)
        held.enter_context(run.held)
        if opened:
            _restore(run, folder)
        if further and steps:
            folder.extend(steps)
            (folder.path / SUMMARY).unlink(missing_ok=True)  # it is unfinished again
        run.folder, run.held = folder, held.pop_all()
        run.paced &= not (
            further or folder.record["earlier_steps"] or (folder.path / SUMMARY).exists()
        )
    return run


def _with_workers(task: Task, config: Config, held: ExitStack) -> Task:
    if not (config.workers or config.scheduler):
        return task
    if task.is_vector:
        raise InputError(
            "Workers make their own copies, so they need the plain environment, not a vector one."
        )
    if task.is_model:
        note(f"{task.name} is a table, which one process simulates faster than workers could.")
        return task
    pool = open_pool(config.workers, config.scheduler)
    held.callback(pool.close)
    return replace(task, pool=pool)


def _identity(trainer: Trainer) -> dict[str, Any]:
    """What must not change under a checkpoint. The user's files may move, and so may the run."""
    settings, env = trainer.config.settings(), trainer.config.env
    settings["steps"] = trainer.plan.steps
    settings["env"] = env.rpartition(":")[2] if env and file_of(env) else env
    settings |= {name: bool(settings[name]) for name in RULE_SETTINGS}
    return {name: value for name, value in settings.items() if name not in ("policy", *FREE)}


def _restore(run: Run, folder: Folder) -> None:
    stored, trainer = folder.checkpoint("Remove it and resume, to run from the start."), run.trainer
    then, now = stored["identity"], _identity(trainer)
    budgets = now["steps"], folder.config.steps, *folder.record["earlier_steps"]
    changed = [name for name in then if name != "steps" and now[name] != then[name]]
    changed += ["steps"] * (then["steps"] not in budgets and not now["minutes"])
    spaces = trainer.task.spaces
    if not all(
        map(is_described_by, (spaces.observation, spaces.action), stored["interface"]["spaces"])
    ):
        changed.append("pair of spaces")
    if changed:
        raise InputError(
            f"The {changed[0]} of {folder.path} has changed since its checkpoint. Undo the "
            "change to config.json or to the environment, or start a new run."
        )
    with blaming(f"{folder.path / CHECKPOINT} does not match the run's policy or environment"):
        run.load_state_dict(stored)
    spaces.masks.seen |= stored["interface"]["masked"]  # the remaining steps may show no mask
    spaces.masks.optional |= stored["interface"]["mask_optional"]
    spaces.masks.doubt, spaces.masks.lookalike = stored["interface"]["mask_warnings"]
    if stored["format"] < 3 and trainer.plan.reserve and (folder.path / SUMMARY).exists():
        summary = storage.read_json(folder.path / SUMMARY, "Remove it and resume.")
        trainer.measurements = [migration.earlier_measurement(summary)]
    # Earlier formats kept another share of the budget for the final measurement.
    if (
        now["minutes"]
        or then["steps"] != now["steps"]
        or (stored["format"] < 3 and trainer.plan.reserve)
    ):
        trainer.rejoin()
