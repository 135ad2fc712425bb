"""Playing several rules and runs on the same luck, to see which is better and by how much."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import fields
from typing import Any

from nbwpg_torch.envs.collection.collector import Collector, at_random
from nbwpg_torch.envs.collection.samplers import open_sampler
from nbwpg_torch.envs.probing.copies import CHECK_LENGTH, check_copies
from nbwpg_torch.envs.problem import Problem, Source, open_problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.comparison import difference, entry
from nbwpg_torch.evaluation.evaluate import Known, found_out, measure_on
from nbwpg_torch.policies.function import random_rule
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.runs.config import Goals, plain_settings
from nbwpg_torch.runs.defaults import measuring
from nbwpg_torch.runs.sources import rule_of

STEPS = 200_000


def compare(
    env: Any,
    rules: Mapping[str, Any],
    *,
    steps: int = STEPS,
    seed: int = 0,
    copies: int | None = None,
    measures: Sequence[str] = (),
    limits: Sequence[str] = (),
    trust_code: bool = False,
    **source: Any,
) -> dict[str, dict[str, Any]]:
    """Measure each rule for `steps` steps, and its `difference` from the first.

    `env` and the other settings, such as `env_kwargs`, are those of `train`. A rule is a
    function of an observation, and of its info if it takes one; `file.py:name`; a run's folder;
    an exported CSV file; `random`; or a built-in problem's own, such as `base-stock:16`.
    """
    known = [field.name for field in fields(Source)]
    if unknown := sorted(source.keys() - known):
        raise InputError(f"Unknown setting {unknown[0]!r}. Use {', '.join(known[1:])}.")
    if not isinstance(rules, Mapping) or not rules:
        raise InputError('Give the rules by name, as in {"ours": rule, "learned": "runs/shop"}.')
    if isinstance(env, str | os.PathLike):
        source, env = source | {"env": env}, None
    steps, seed, copies = plain_settings({"steps": steps, "seed": seed, "copies": copies}).values()
    goals = Goals(**plain_settings({"measures": measures, "limits": limits}))
    bounds = goals.parsed_limits()
    problem = measuring(open_problem(Source(**plain_settings(source)), env), goals.measures, bounds)
    with torch_settings(1):
        played = {
            str(k): rule_of(rule, str(k), problem, seed, trust_code) for k, rule in rules.items()
        }
        facts = _known(problem, seed, copies)
        found = {
            name: measure_on(problem, rule, steps, seed, facts) for name, rule in played.items()
        }
    first = next(iter(found.values()))
    report = {name: entry(each, difference(each, first), problem) for name, each in found.items()}
    for each in report.values():
        each["limits"] = {x.text: x.judged(each["measures"][x.name]) for x in bounds}
    return report


def _known(problem: Problem, seed: int, copies: int | None) -> Known:
    """What a few hundred random steps show of a user's environment."""
    if not problem.make:
        return Known(most_copies=copies)
    problem = problem.seen_as(random_rule(problem, seed).view)
    copies = 1 if check_copies(problem, copies or 2, CHECK_LENGTH).shared else copies
    with closing(open_sampler(problem, [seed], 1, stepwise=True)) as collector:
        assert isinstance(collector, Collector)
        return found_out(collector, at_random(problem.spaces))._replace(most_copies=copies)
