"""The folder of a run or a sweep, and the record in it of what was asked for."""

import itertools
import os
import re
from dataclasses import fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import torch

from nbwpg_torch.errors import InputError, flag
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.policies.build import BUILT_IN
from nbwpg_torch.rollouts.task import Task, open_task
from nbwpg_torch.store import storage
from nbwpg_torch.training.config import Config

CONFIG, CHECKPOINT, SUMMARY, RESULTS = "config.json", "checkpoint.pt", "summary.json", "results.csv"
_MODEL = "stored-mdp.pt"
Kind = Literal["run", "sweep"]


def fresh_path(task: Task, config: Config) -> Path:
    """A new folder under runs/ whose name says what ran."""
    preset = [] if config.preset == "default" else [config.preset]
    parts = [Path(task.name).name, Path(config.policy or "").name, *preset, f"seed{config.seed}"]
    label = "_".join(re.sub(r"[^\w.-]+", "-", part)[:40] for part in parts)
    stem = f"{label}_{datetime.now():%Y%m%d-%H%M%S}"
    with storage.writing(Path("runs")):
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
    def __init__(self, path: Path, kind: Kind) -> None:
        """Open an existing one."""
        advice = f"Name the folder of a {kind}. If it was stopped before it began, start it again."
        self.path, self.record = path, storage.read_json(path / CONFIG, advice)
        if self.record.get("kind") != kind:
            raise InputError(f"{path} holds a {self.record.get('kind')}, not a {kind}.")
        try:
            self.config = Config(**self.record["config"])
        except (KeyError, TypeError, InputError) as error:
            raise InputError(f"{path / CONFIG} does not hold valid settings: {error}") from error

    @classmethod
    def create(cls, path: Path, kind: Kind, task: Task, config: Config, **extra: Any) -> "Folder":
        with storage.writing(path):
            if path.is_file():
                raise InputError(f"{path} is a file. Name a folder for the results.")
            if any((path / name).exists() for name in (CONFIG, CHECKPOINT, SUMMARY, RESULTS)):
                raise InputError(
                    f"{path} already holds results, which are never overwritten. Choose another "
                    f"folder, or continue them with --resume {path}."
                )
            path.mkdir(parents=True, exist_ok=True)
        # A copy of the user's model keeps the run whole if their file changes or moves.
        stores_model = task.make is None and task.problem is None
        if stores_model:
            storage.write_tensors(path / _MODEL, _pack(task.require_model("Storing")))
        settings = _portable(config).settings()
        record = {"kind": kind, "config": settings, "stores_model": stores_model, **extra}
        storage.write_json(path / CONFIG, record)
        return cls(path, kind)

    def task(self, env: Any = None) -> Task:
        """`env` stands in for an environment that was passed from Python."""
        if self.record["stores_model"]:
            return open_task(self.config, _unpack(self.path / _MODEL))
        if self.config.env is None and env is None:
            raise InputError(
                f"{self.path} was trained on an environment made in Python, which only Python can "
                "make again. Use train(make_env, resume=...) or load_policy(...)."
            )
        return open_task(self.config, None if self.config.env else env)

    def check_unchanged(self, asked: Config, out: str | os.PathLike[str] | None) -> None:
        """A resumed run keeps its settings, so a different one must not pass unnoticed."""
        if out is not None and Path(out).resolve() != self.path.resolve():
            raise InputError(f"--resume writes to its own folder, not to {out}. Leave that out.")
        default, stored = Config().settings(), self.config.settings()
        for name, value in _portable(asked).settings().items():
            if value != default[name] and value != stored[name]:
                raise InputError(
                    f"--resume keeps the stored settings, and {flag(name)} was {stored[name]}, "
                    f"not {value}. Leave it out, or start anew."
                )


def _portable(config: Config) -> Config:
    """With the policy file's path made absolute."""
    if config.policy is None or config.policy in BUILT_IN or ":" not in config.policy:
        return config
    file, _, name = config.policy.rpartition(":")
    return replace(config, policy=f"{Path(file).resolve()}:{name}")


def _pack(mdp: MDP) -> dict[str, Any]:
    parts = {field.name: getattr(mdp, field.name) for field in fields(MDP)}
    return {k: v if isinstance(v, tuple) else torch.tensor(v) for k, v in parts.items()}


def _unpack(path: Path) -> MDP:
    stored = storage.read_tensors(path, "Start anew from the original model.")
    arrays = {name: part.numpy() for name, part in stored.items() if torch.is_tensor(part)}
    return MDP(stored["states"], stored["actions"], **arrays)
