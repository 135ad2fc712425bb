"""From whatever a user called a rule to a `Policy`."""

import os
from pathlib import Path
from typing import Any

from nbwpg_torch import imports
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError, flag
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.listed import listed_policy
from nbwpg_torch.policies.policy import Policy, RandomPolicy
from nbwpg_torch.policies.trained import TrainedPolicy
from nbwpg_torch.policies.transfer import TransferredPolicy
from nbwpg_torch.policies.users import UsersRule
from nbwpg_torch.problems.heuristics import RULES, built_in_rule
from nbwpg_torch.runs.config import RULE_SETTINGS, Config
from nbwpg_torch.runs.run import UsersRules
from nbwpg_torch.runs.store.folder import FROM_PYTHON
from nbwpg_torch.runs.store.loading import load_policy


def policy_of(
    source: Any, name: str, problem: Problem, trust_code: bool, adapt: bool = False
) -> Policy:
    """With `adapt`, a run may come from a problem whose spaces have other sizes."""
    if isinstance(owner := getattr(source, "__self__", source), TrainedPolicy):  # or its `act`
        return TransferredPolicy(owner, problem, name, adapt)
    if callable(source):
        return UsersRule(source, problem, name)
    text = os.fspath(source) if isinstance(source, os.PathLike) else source
    if isinstance(text, str):
        if text == "random":
            return RandomPolicy()
        if problem.operations and (function := built_in_rule(problem.operations, text)):
            return FunctionPolicy(function, problem, name)
        if imports.file_of(text):
            return UsersRule(imports.from_file(text, "rule"), problem, name)
        if Path(text).is_dir():
            return TransferredPolicy(load_policy(text, trust_code=trust_code), problem, name, adapt)
        if Path(text).is_file() and not text.endswith(".py"):
            return listed_policy(Path(text), problem, name)
    own = f"{RULES[type(problem.operations)][0]}, " if problem.operations else ""
    raise InputError(
        f"{source!r} is no rule. Use {own}file.py:name, a run's folder, an exported CSV file, or "
        "random."
    )


def rules_of(
    config: Config,
    problem: Problem,
    objects: dict[str, Any] | None = None,
    trust_code: bool = False,
) -> UsersRules:
    """Those that a run names. `objects` holds the ones that were passed from Python."""
    rules: dict[str, Policy] = {}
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
            rules[setting] = policy_of(source, name, problem, trust_code, setting == "start_from")
    start = rules.get("start_from")
    return UsersRules(rules.get("baseline", start), start)
