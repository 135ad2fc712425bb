"""From whatever a user called a rule to a `Policy`."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from nbwpg_torch import imports
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError, flag
from nbwpg_torch.improve.search.ranges import keyword_of, parse_ranges
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.listed import listed_policy
from nbwpg_torch.policies.naming import function_named
from nbwpg_torch.policies.policy import Policy, RandomPolicy
from nbwpg_torch.policies.returned import ReturnedRule
from nbwpg_torch.policies.trained import TrainedPolicy
from nbwpg_torch.policies.transfer import TransferredPolicy
from nbwpg_torch.policies.users import UsersRule
from nbwpg_torch.problems.heuristics import RULES
from nbwpg_torch.runs.config import RULE_SETTINGS, Config
from nbwpg_torch.runs.run import UsersRules, can_play
from nbwpg_torch.runs.store.folder import FROM_PYTHON
from nbwpg_torch.runs.store.loading import load_policy


def policy_of(
    source: Any,
    name: str,
    problem: Problem,
    trust_code: bool,
    adapt: bool = False,
    tuned: Collection[str] = (),
) -> Policy:
    """With `adapt`, a run may come from a problem whose spaces have other sizes.

    The `tuned` keywords of a function need no values.
    """
    text = os.fspath(source) if isinstance(source, os.PathLike) else source
    if isinstance(text, str):
        if text == "random":
            return RandomPolicy()
        if function := function_named(text, problem.operations):
            kind = UsersRule if imports.file_of(text) else FunctionPolicy
            return kind(function, problem, name, text, tuned)
        if Path(text).is_file() and not text.endswith(".py"):
            return listed_policy(Path(text), problem, name)
        if Path(text).is_dir():
            source = load_policy(text, trust_code=trust_code)
    if isinstance(owner := getattr(source, "__self__", source), TrainedPolicy):  # or its `act`
        return TransferredPolicy(owner, problem, name, adapt)
    if isinstance(owner, ReturnedRule):
        return UsersRule(owner.function, problem, name, owner.source, tuned)
    if callable(source):
        return UsersRule(source, problem, name, None, tuned)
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
            starts = setting == "start_from"
            tuned = list(map(keyword_of, config.ranges or ())) * starts
            rules[setting] = policy_of(source, name, problem, trust_code, starts, tuned)
    start = rules.get("start_from")
    if config.ranges and start:
        if not isinstance(start, FunctionPolicy):
            raise InputError(
                f"--range needs a function with keyword arguments, and {config.start_from} is none."
            )
        parse_ranges(config.ranges, start.keywords.listing)
    return UsersRules(rules.get("baseline", start if can_play(start) else None), start)
