"""Measuring several rules and runs, to see which is better and by how much."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from nbwpg_torch.envs.probing.probe import probe
from nbwpg_torch.envs.source import Source, open_problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.answers import answer
from nbwpg_torch.evaluation.comparison import Comparison
from nbwpg_torch.evaluation.evaluate import Budget
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.runs.config import Goals, plain_settings
from nbwpg_torch.runs.sources import policy_of

STEPS = 200_000  # in the first round, if none are given


def compare(
    env: Any,
    rules: Mapping[str, Any],
    *,
    steps: int | None = None,
    seed: int = 0,
    copies: int | None = None,
    measures: Sequence[str] = (),
    limits: Sequence[str] = (),
    scenarios: Sequence[Mapping[str, Any]] = (),
    trust_code: bool = False,
    **source: Any,
) -> dict[str, dict[str, Any]]:
    """Measure each rule and its `difference` from the first: for `steps`, or until that is clear.

    `env` and the other settings, such as `env_kwargs`, are those of `train`. A rule is a
    function of an observation, and of its info if it takes one; `file.py:name`; a run's folder;
    an exported CSV file; `random`; or a built-in problem's own, such as `base-stock:16`.
    """
    report = compared(
        env, rules, steps, seed, copies, measures, limits, scenarios, trust_code, **source
    ).as_json()
    for message in dict.fromkeys(x for entry in report.values() for x in entry["warnings"]):
        warnings.warn(message, stacklevel=2)
    return report


def compared(
    env: Any,
    rules: Mapping[str, Any],
    steps: Any,
    seed: Any,
    copies: Any,
    measures: Sequence[str],
    limits: Sequence[str],
    scenarios: Any,
    trust_code: bool,
    **source: Any,
) -> Comparison:
    known = [field.name for field in fields(Source)]
    if unknown := sorted(source.keys() - known):
        raise InputError(f"Unknown setting {unknown[0]!r}. Use {', '.join(known[1:])}.")
    if not isinstance(rules, Mapping) or not rules:
        raise InputError('Give the rules by name, as in {"ours": rule, "learned": "runs/shop"}.')
    if isinstance(env, str | os.PathLike):
        source, env = source | {"env": env}, None
    steps, seed, copies = plain_settings({"steps": steps, "seed": seed, "copies": copies}).values()
    goals = Goals(
        **plain_settings({"measures": measures, "limits": limits, "scenarios": scenarios})
    )
    opened = open_problem(Source(**plain_settings(source)), env)
    problem = replace(opened.measuring(goals.measures, goals.parsed_limits()), most_copies=copies)
    with torch_settings(1):
        policies = {str(k): policy_of(x, str(k), problem, trust_code) for k, x in rules.items()}
        budget, asked = Budget(steps or STEPS, [seed]), () if steps else list(policies)
        return answer(probe(problem, budget.steps), policies, budget, goals.scenarios, asked)
