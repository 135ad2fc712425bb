"""Playing several rules and runs on the same luck, to see which is better and by how much."""

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import fields
from pathlib import Path
from typing import Any

from nbwpg_torch import imports
from nbwpg_torch.agents.greedy import GreedyPolicy
from nbwpg_torch.agents.rules import Rule, function_rule, policy_rule, random_rule
from nbwpg_torch.assessment import doubts
from nbwpg_torch.assessment.difference import difference
from nbwpg_torch.assessment.measure import Known, found_out, measure_on
from nbwpg_torch.envs.task import Source, Task, open_task
from nbwpg_torch.errors import InputError
from nbwpg_torch.policies.backend import torch_settings
from nbwpg_torch.problems.rules import RULES, built_in_rule
from nbwpg_torch.rollouts.collector import Collector, at_random
from nbwpg_torch.rollouts.copies import CHECK_LENGTH, check_copies
from nbwpg_torch.rollouts.samplers import open_sampler
from nbwpg_torch.store.loading import load_policy
from nbwpg_torch.training.config import plain_settings

STEPS = 200_000


def compare(
    env: Any,
    rules: Mapping[str, Any],
    *,
    steps: int = STEPS,
    seed: int = 0,
    copies: int | None = None,
    trust_code: bool = False,
    **problem: Any,
) -> dict[str, dict[str, Any]]:
    """Measure each rule for `steps` steps, and its `difference` from the first.

    `env` and the `problem`'s settings, such as `env_kwargs`, are those of `train`. A rule is a
    function of an observation, and of its info if it takes one; `file.py:name`; a run's folder;
    `random`; or a built-in problem's own, such as `base-stock:16`.
    """
    known = [field.name for field in fields(Source)]
    if unknown := sorted(problem.keys() - known):
        raise InputError(f"Unknown setting {unknown[0]!r}. Use {', '.join(known[1:])}.")
    if not isinstance(rules, Mapping) or not rules:
        raise InputError('Give the rules by name, as in {"ours": rule, "learned": "runs/shop"}.')
    if isinstance(env, str | os.PathLike):
        problem, env = problem | {"env": env}, None
    steps, seed, copies = plain_settings({"steps": steps, "seed": seed, "copies": copies}).values()
    task = open_task(Source(**plain_settings(problem)), env)
    with torch_settings(1):
        played = {str(k): _rule(rule, str(k), task, seed, trust_code) for k, rule in rules.items()}
        facts = _known(task, seed, copies)
        found = {
            name: measure_on(task.seen_as(rule.view), rule.behaviour, steps, seed, facts)
            for name, rule in played.items()
        }
    first, report = next(iter(found.values())), {}
    for name, measurement in found.items():
        record, apart = measurement.record(), difference(measurement, first)
        report[name] = record["estimate"] | {
            "interval": record["interval"],
            "settled": not record["doubt"],
            "doubt": doubts.explained(record, task),
            "unit": doubts.unit_of(record, task),
            "is_cost": task.is_cost,
            "verdict": apart.pop("verdict"),
            "difference": apart,
        }
    return report


def _rule(source: Any, name: str, task: Task, seed: int, trust_code: bool) -> Rule:
    if isinstance(source, GreedyPolicy):
        return policy_rule(source, task, name)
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
            return policy_rule(load_policy(text, trust_code=trust_code), task, name)
    own = f"{RULES[type(task.operations)][0]}, " if task.operations else ""
    raise InputError(f"{source!r} is no rule. Use {own}file.py:name, a run's folder, or random.")


def _known(task: Task, seed: int, copies: int | None) -> Known:
    """What a few hundred random steps show of a user's environment."""
    if not task.make:
        return Known(most_copies=copies)
    task = task.seen_as(random_rule(task, seed).view)
    copies = 1 if check_copies(task, copies or 2, CHECK_LENGTH).shared else copies
    with closing(open_sampler(task, [seed], 1, stepwise=True)) as collector:
        assert isinstance(collector, Collector)
        return found_out(collector, at_random(task.spaces))._replace(most_copies=copies)
