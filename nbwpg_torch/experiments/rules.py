"""From whatever a user called a rule to one that can be played."""

import os
from pathlib import Path
from typing import Any

from nbwpg_torch import imports
from nbwpg_torch.agents.greedy import GreedyPolicy
from nbwpg_torch.agents.rules import policy_rule, table_rule
from nbwpg_torch.envs.task import Task
from nbwpg_torch.errors import InputError, flag
from nbwpg_torch.problems.rules import RULES, built_in_rule
from nbwpg_torch.rollouts.rules import Rule, function_rule, random_rule
from nbwpg_torch.store.folder import FROM_PYTHON
from nbwpg_torch.store.loading import load_policy
from nbwpg_torch.training.config import RULE_SETTINGS, Config
from nbwpg_torch.training.state import UsersRules


def rule_of(
    source: Any, name: str, task: Task, seed: int, trust_code: bool, adapt: bool = False
) -> Rule:
    """With `adapt`, a run may come from a problem whose spaces have other sizes."""
    if isinstance(owner := getattr(source, "__self__", source), GreedyPolicy):  # or its `act`
        return policy_rule(owner, task, name, adapt)
    if callable(source):
        return function_rule(source, task, name)
    text = os.fspath(source) if isinstance(source, os.PathLike) else source
    if isinstance(text, str):
        if text == "random":
            return random_rule(task, seed)
        if task.operations and (function := built_in_rule(task.operations, text)):
            return function_rule(function, task, name)
        if imports.file_of(text):
            return function_rule(imports.from_file(text, "rule"), task, name)
        if Path(text).is_dir():
            return policy_rule(load_policy(text, trust_code=trust_code), task, name, adapt)
        if Path(text).is_file() and not text.endswith(".py"):
            return table_rule(Path(text), task, name)
    own = f"{RULES[type(task.operations)][0]}, " if task.operations else ""
    raise InputError(
        f"{source!r} is no rule. Use {own}file.py:name, a run's folder, an exported CSV file, or "
        "random."
    )


def rules_of(
    config: Config, task: Task, objects: dict[str, Any] | None = None, trust_code: bool = False
) -> UsersRules:
    """Those that a run names. `objects` holds the ones that were passed from Python."""
    rules: dict[str, Rule] = {}
    for setting in RULE_SETTINGS:
        source = name = getattr(config, setting)
        if source == FROM_PYTHON:
            if setting not in (objects := objects or {}):
                raise InputError(
                    f"This run's {flag(setting)} was a rule made in Python. Continue it there, "
                    f"with train(..., {setting}=your_rule, resume=...)."
                )
            source = objects[setting]
            name = getattr(source, "__name__", setting)
        if source is not None:
            rules[setting] = rule_of(
                source, name, task, config.seed, trust_code, setting == "start_from"
            )
    start = rules.get("start_from")
    return UsersRules(rules.get("baseline", start), start)
