"""Playing a saved policy's most likely action on fresh rollouts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.envs.collection.endings import Episodes
from nbwpg_torch.envs.measures import ROW_REWARDS
from nbwpg_torch.envs.probing.probe import probe
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.answers import answer
from nbwpg_torch.evaluation.comparison import Comparison
from nbwpg_torch.evaluation.evaluate import Budget
from nbwpg_torch.mdp.exact import evaluation as exact
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.policy import Policy
from nbwpg_torch.policies.returned import ReturnedRule
from nbwpg_torch.policies.trained import TrainedPolicy
from nbwpg_torch.policies.transfer import TransferredPolicy
from nbwpg_torch.runs.config import plain_settings
from nbwpg_torch.runs.sources import policy_of
from nbwpg_torch.runs.store.folder import Folder
from nbwpg_torch.runs.store.loading import policy_in


def play(
    folder: Folder,
    episodes: int,
    seed: int,
    max_steps: int | None,
    other: Problem | None = None,
    scenarios: Sequence[Mapping[str, Any]] = (),
) -> dict[str, Any]:
    """On the run's own problem, or on an `other` that the policy fits."""
    if episodes < 1 or seed < 0 or (max_steps is not None and max_steps < 1):
        raise InputError("--episodes and --max-steps must be at least 1, and --seed at least 0.")
    scenarios = plain_settings({"scenarios": scenarios})["scenarios"]
    problem, returned = probed(folder, other), policy_in(folder)
    if isinstance(returned, ReturnedRule):
        policy: Policy = policy_of(returned, returned.name, problem, folder.trust_code)
    else:
        policy = TransferredPolicy(returned, other, str(folder.path)).source if other else returned
    with torch_settings(1):
        budget = Budget(seeds=[seed], episodes=episodes, max_steps=max_steps)
        comparison = answer(problem, {"policy": policy}, budget, scenarios)
    return comparison.described(partial(_report, policy))


def _report(policy: Policy, comparison: Comparison) -> dict[str, Any]:
    problem = comparison.problem
    entry, returns = comparison.entry("policy"), comparison.measurements["policy"].returns
    assert returns
    intervals = {f"{name}_interval": ends for name, ends in entry.pop("interval").items()}
    report: dict[str, Any] = returns._asdict() | entry | intervals | {"exact": None}
    ends = report.pop("any_terminated") and problem.conventions.on_terminal != "restart"
    if ends and entry["unit"] == "episode":
        report |= {"gain": None, "gain_interval": None}
    if problem.is_model and isinstance(policy, TrainedPolicy) and not policy.interface.draws:
        mdp = problem.require_model("Simulation")
        values = exact.evaluate(mdp, np.eye(len(mdp.actions))[None, policy.table()])
        report["exact"] = {"gain": float(values.gain[0]), "bias": float(values.bias[0])}
    return report


def probed(folder: Folder, other: Problem | None = None) -> Problem:
    """A run's problem or an `other`, with the run's measures and limits."""
    problem, config = other or folder.problem(), folder.config
    seen = folder.checkpoint("Train again, or restore it from a copy.").traits
    if not other:  # training has seen more of these than a probe can
        kept: Any = {
            k: getattr(seen, k) for k in ("has_calendar", "longest_episode", "latest_ending")
        }
        sizes = {k: x for k, x in seen.episodes._asdict().items() if k.endswith("_measures")}
        problem = problem.with_traits(Traits(episodes=Episodes(**sizes), **kept))
    problem = problem.measuring(config.measures, config.parsed_limits())
    problem = replace(problem, most_copies=config.copies)
    return probe(problem, tuning.VECTOR_BUDGET, wants_row_rewards=ROW_REWARDS in seen.arrays)
