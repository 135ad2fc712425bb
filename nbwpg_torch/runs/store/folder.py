"""The folder of a run or a sweep, and the record in it of what was asked for."""

import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from nbwpg_torch import atomic
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.errors import InputError, blaming, flag
from nbwpg_torch.imports import file_of
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.runs.config import RULE_SETTINGS, Config
from nbwpg_torch.runs.store import code, migration, storage
from nbwpg_torch.runs.store.checkpoint import Checkpoint

CONFIG, CHECKPOINT, SUMMARY, RESULTS = "config.json", "checkpoint.pt", "summary.json", "results.csv"
EXPLANATION = "explanation.json"
# A finished run that trains on writes to these, until its new result can replace the old one.
EXTENSION, _NEXT_SUMMARY = "extension.pt", "extension.json"
_MODEL = "stored-mdp.pt"
FROM_PYTHON = code.FROM_PYTHON
# The settings that may change when a run resumes.
FREE = ("device", "threads", "workers", "scheduler")
Kind = Literal["run", "sweep"]


def fresh_path(problem: Problem, config: Config) -> Path:
    """A new folder under runs/ whose name says what ran."""
    preset = [] if config.preset == "default" else [config.preset]
    policy = "tune" if config.only_tune else Path(config.policy or "").name
    parts = [Path(problem.name).name, policy, *preset, f"seed{config.seed}"]
    label = "_".join(re.sub(r"[^\w.-]+", "-", part)[:40] for part in parts)
    stem = f"{label}_{datetime.now():%Y%m%d-%H%M%S}"
    with atomic.writing(Path("runs")):
        Path("runs").mkdir(exist_ok=True)
        for copy in itertools.count(1):
            path = Path("runs", stem if copy == 1 else f"{stem}-{copy}")
            try:
                path.mkdir()
            except FileExistsError:
                continue
            break
    return path


class Folder:
    def __init__(self, path: Path, kind: Kind, trust_code: bool = False) -> None:
        """Open an existing one."""
        advice = f"Name the folder of a {kind}. If it was stopped before it began, start it again."
        self.path, self.trust_code = path, trust_code
        self.record = storage.read_json(path / CONFIG, advice)
        if self.record.get("kind") != kind:
            raise InputError(f"{path} holds a {self.record.get('kind')}, not a {kind}.")
        try:
            self.record = migration.upgraded_record(self.record, path)
            config, first = Config(**self.record["config"]), self.record["first_folder"]
        except (KeyError, TypeError, InputError) as error:
            raise InputError(f"{path / CONFIG} does not hold valid settings: {error}") from error
        env, policy = (code.located(name, path, first) for name in (config.env, config.policy))
        # Someone else's run must not choose whom this machine talks to, or swamp it.
        workers = config.workers and min(config.workers, max(os.cpu_count() or 1, 2))
        rules: Any = {k: self.located(getattr(config, k)) for k in RULE_SETTINGS}
        self.config = replace(
            config, env=env, policy=policy, scheduler=None, workers=workers, **rules
        )
        self.new = False  # whether this process made it, from code that its own user named

    @classmethod
    def create(
        cls, path: Path, kind: Kind, problem: Problem, config: Config, **extra: Any
    ) -> "Folder":
        with atomic.writing(path):
            if path.is_file():
                raise InputError(f"{path} is a file. Name a folder for the results.")
            _refuse_results(path)
            path.mkdir(parents=True, exist_ok=True)
        with storage.lock(path):
            _refuse_results(path)  # another run may have begun here a moment ago
            # A copy of the user's model keeps the run whole if their file changes or moves.
            if stores_model := problem.is_model and problem.built_in is None:
                storage.write_tensors(path / _MODEL, _pack(problem.require_model("Storing")))
            names = {name: code.relative(getattr(config, name), path) for name in ("env", "policy")}
            names |= {k: code.relative_rule(getattr(config, k), path) for k in RULE_SETTINGS}
            has_files = any(map(file_of, names.values())) or config.baseline or config.start_from
            record: dict[str, Any] = {
                "kind": kind,
                "config": config.settings() | names | {"scheduler": None},
                "view": problem.spaces.view,
                "stores_model": stores_model,
                "first_folder": str(path.resolve()) if has_files else None,
                "earlier_steps": [],
            }
            storage.write_json(path / CONFIG, record | extra)
        folder = cls(path, kind)
        folder.new = True
        return folder

    def problem(self, env: Any = None) -> Problem:
        """`env` stands in for an environment that was passed from Python."""
        if self.record["stores_model"]:
            problem = open_problem(self.config, _unpack(self.path / _MODEL))
        elif self.config.env is None and env is None:
            raise InputError(
                f"{self.path} was trained on an environment made in Python, which only Python can "
                "make again. Use train(make_env, resume=...) or load_policy(...)."
            )
        else:
            self._vet(self.config.env)
            problem = open_problem(self.config, None if self.config.env else env)
        view = migration.view_in(self.record, problem.spaces)
        if view.inputs != "numbers" and not problem.spaces.states:
            raise InputError(f"The pair of spaces of {self.path} has changed since it was trained.")
        return problem.seen_as(view)

    def other_problem(self, env: str | None, arguments: dict[str, Any] | None) -> Problem:
        """Another environment, or the run's own with some of its arguments changed."""
        if env is None:
            self._vet(self.config.env)
            arguments = (self.config.env_kwargs or {}) | (arguments or {})
        return open_problem(replace(self.config, env=env or self.config.env, env_kwargs=arguments))

    def policy(self) -> Any:
        """Its name, once it is safe to import."""
        self._vet(self.config.policy)
        return self.config.policy

    def located(self, rule: str | None) -> str | None:
        """A rule's name as it was stored, with the path at which its file now is."""
        return code.located_rule(rule, self.path, self.record["first_folder"])

    def vet_rules(self) -> None:
        """A rule may be a file of code, or another run that names one."""
        for rule in filter(None, (getattr(self.config, name) for name in RULE_SETTINGS)):
            if file_of(rule):
                self._vet(rule)
            elif (Path(rule) / CONFIG).is_file():
                self._vet(Folder(Path(rule), "run").config.policy)

    def checkpoint(self, advice: str, name: str = CHECKPOINT) -> Checkpoint:
        stored = storage.read_tensors(self.path / name, advice)
        with blaming(f"Cannot read {self.path / name}"):
            return Checkpoint.restored(
                migration.upgraded_checkpoint(stored, self.record, self.summary)
            )

    def summary(self) -> dict[str, Any] | None:
        """None unless the run has finished."""
        if not (self.path / SUMMARY).exists():
            return None
        # A run may be killed between the last two renames of `replace_result`.
        is_next = (self.path / _NEXT_SUMMARY).exists() and not (self.path / EXTENSION).exists()
        path = self.path / (_NEXT_SUMMARY if is_next else SUMMARY)
        stored = storage.read_json(path, "Remove it and resume, to write it again.")
        return migration.upgraded_summary(stored, self.record)

    def check_unchanged(self, asked: dict[str, Any], out: str | os.PathLike[str] | None) -> None:
        """A resumed run keeps its settings, so a different one must not pass unnoticed."""
        if out is not None and Path(out).resolve() != self.path.resolve():
            raise InputError(f"--resume writes to its own folder, not to {out}. Leave that out.")
        for name, value in asked.items():
            stored = getattr(self.config, name)
            if name in ("env", "policy") and file_of(value):
                value, stored = (code.relative(one, self.path) for one in (value, stored))
            if name in RULE_SETTINGS:
                value, stored = (code.relative_rule(one, self.path) for one in (value, stored))
            if name not in FREE and value is not None and value != stored:
                raise InputError(
                    f"--resume keeps the stored settings, and {flag(name)} was {stored}, "
                    f"not {value}. Leave it out, or start anew."
                )

    def extend(self, steps: int) -> None:
        """Raise the budget. The old one is kept, since the checkpoint still names it."""
        self.record["earlier_steps"].append(self.config.steps)
        self.record["config"] |= {"steps": steps, "may_grow": False}
        self.config = replace(self.config, steps=steps, may_grow=False)
        storage.write_json(self.path / CONFIG, self.record)

    def replace_result(self, summary: dict[str, Any], problem: Problem, steps: int) -> None:
        """With that of a finished extension. All is written before anything is replaced."""
        storage.write_json(self.path / _NEXT_SUMMARY, summary)
        try:
            if self.config.steps and steps != self.config.steps:
                self.extend(steps)
            self.follow(problem, None)
            atomic.rename(self.path / EXTENSION, self.path / CHECKPOINT)
        except InputError:
            (self.path / _NEXT_SUMMARY).unlink()
            raise
        atomic.rename(self.path / _NEXT_SUMMARY, self.path / SUMMARY)

    def check_same_model(self, asked: dict[str, Any], env: Any) -> None:
        """A run keeps a copy of its model, so an edit to the original would go unnoticed."""
        if not self.record["stores_model"] or (env is None and not asked.get("env")):
            return
        stored = self.problem().require_model("Resuming")
        given = open_problem(replace(self.config, env=asked.get("env")), env).model
        if change := next(_differences(stored, given), None):
            raise InputError(
                f"The {change} of {asked.get('env') or 'this model'} have changed since "
                f"{self.path} was trained on it. Leave it out to go on with the old one, or train "
                f"on the new one with --start-from {self.path}."
            )

    def follow(self, problem: Problem, steps: int | None) -> None:
        """Store what has changed in the run: the policy's view, or a budget that it sets itself."""
        if (
            steps
            or migration.view_in(self.record, problem.spaces).outputs != problem.spaces.view.outputs
        ):
            self.record["view"] = problem.spaces.view
            self.record["config"]["steps"] = steps or self.record["config"]["steps"]
            storage.write_json(self.path / CONFIG, self.record)

    def _vet(self, name: str | None) -> None:
        if not self.new:
            code.vet(name, self.path, self.trust_code)


def _refuse_results(path: Path) -> None:
    if any(os.path.lexists(path / name) for name in (CONFIG, CHECKPOINT, SUMMARY, RESULTS)):
        raise InputError(
            f"{path} already holds results, which are never overwritten. Choose another "
            f"folder, or continue them with --resume {path}."
        )


def _differences(stored: MDP, given: MDP | None) -> Iterator[str]:
    parts = {"states": "states", "actions": "actions", "pair": "rows", "next_state": "next states"}
    parts |= {"probability": "probabilities", "reward": "rewards", "duration": "durations"}
    for name, what in (parts | {"start": "starts"}).items():
        before, now = np.asarray(getattr(stored, name)), np.asarray(getattr(given, name, None))
        is_real = before.dtype == now.dtype == float and before.shape == now.shape
        if not (np.allclose(before, now, 1e-12, 0) if is_real else np.array_equal(before, now)):
            yield what


def _pack(mdp: MDP) -> dict[str, Any]:
    parts = {field.name: getattr(mdp, field.name) for field in fields(MDP)}
    return {k: torch.tensor(v) if isinstance(v, np.ndarray) else v for k, v in parts.items()}


def _unpack(path: Path) -> MDP:
    stored = storage.read_tensors(path, "Start anew from the original model.")
    del stored["format"]
    parts: Any = {k: v.numpy() if torch.is_tensor(v) else v for k, v in stored.items()}
    return MDP(**parts)
