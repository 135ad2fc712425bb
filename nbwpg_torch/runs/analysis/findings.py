"""What a report can say of a stored run."""

from contextlib import suppress
from typing import Any

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.exact.discounting import discounted_solution
from nbwpg_torch.mdp.exact.solver import optimal_series, solution_of, solve
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.policies.naming import split_values
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import OPERATIONS
from nbwpg_torch.report.decisions import Decisions, decisions_of, differences_of, likeliest_actions
from nbwpg_torch.report.findings import DISCOUNTS, Findings, Values
from nbwpg_torch.report.sharing import shareable, without_folders
from nbwpg_torch.runs.analysis.explanation import is_far_worse
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.checkpoint import Checkpoint
from nbwpg_torch.runs.store.events import read_events
from nbwpg_torch.runs.store.folder import EXPLANATION, FROM_PYTHON, Folder
from nbwpg_torch.runs.store.loading import network_in

_MOST_STATES = 60_000  # of a simulator's model, which then solves in seconds


def findings_of(folder: Folder) -> Findings:
    checkpoint, curves = folder.checkpoint("Resume the run first."), read_events(folder.path)
    keys = "estimate", "interval", "exact", "optimum", "ties", "gain_tolerance", "tie_tolerance"
    summary: dict[str, Any] = dict.fromkeys(keys) | {"env_steps": checkpoint.env_steps}
    summary |= dict.fromkeys(("returned", "parameters", "candidates", "baseline", "scenarios"))
    if finished := folder.summary():
        summary |= finished | {"exact": finished["exact_act"]}  # as it was measured
    else:
        summary["warnings"] = [
            "This run has not finished. This page shows its last checkpoint, with the critic's "
            "rough estimates."
        ]
        if "gain/estimated" in curves:
            summary["estimate"] = {
                key: curves[f"{key}/estimated"][-1][1] for key in ("gain", "bias")
            }

    # A simulator's model is known without running any code of the user's.
    config = folder.config
    known = (folder.config.env or "").lower() in OPERATIONS or "gain/optimal" in curves
    problem = folder.problem() if checkpoint.interface.names or (known and config.env) else None
    is_code = checkpoint.rule and checkpoint.rule.table is None  # which a report must not run
    is_baseline = not config.baseline and summary["returned"] == "rule"
    survey = checkpoint.survey if summary.get("baseline") and not is_baseline else None
    discounted = {}
    if problem and not config.limits and (model := _model(problem, checkpoint)):
        optimal = optimal_series(model)
        summary["optimum"] = _values(solution_of(optimal))
        discounted = {each: _values(discounted_solution(optimal, each)) for each in DISCOUNTS}
        summary["exact"] = summary["exact"] or (
            None if checkpoint.interface.draws or is_code else _exact(problem, folder)
        )
    return Findings(
        without_folders(summary.get("env") or config.env or "A run"),
        bool(config.cost or summary.get("is_cost") or (problem and problem.is_cost)),
        summary,
        curves,
        _decisions(folder, checkpoint),
        discounted,
        shareable(folder.record["config"]),
        differences_of(checkpoint.interface, survey) if survey and finished else None,
        _explanation(folder, checkpoint),
        checkpoint.rule and without_folders(split_values(checkpoint.rule.name)[0]),
    )


def _explanation(folder: Folder, checkpoint: Checkpoint) -> dict[str, Any] | None:
    """Unless the policy has trained further since, or the rule is a poor likeness of it."""
    if not (folder.path / EXPLANATION).exists():
        return None
    found = storage.read_json(folder.path / EXPLANATION, "Remove it, or run nbwpg explain again.")
    return found if found["env_steps"] == checkpoint.env_steps and not is_far_worse(found) else None


def _model(problem: Problem, checkpoint: Checkpoint) -> MDP | None:
    if problem.operations:
        with suppress(InputError):
            return model_of(problem.operations, most=_MOST_STATES)
    masks = checkpoint.interface.available
    return problem.model.restricted(masks) if problem.model and masks is not None else problem.model


def _exact(problem: Problem, folder: Folder) -> Values | None:
    """The values of the most likely action on a simulator, if it reaches few enough states."""
    if not problem.operations or folder.config.policy == FROM_PYTHON:
        return None
    policy = network_in(folder, "has no table").on_states
    with suppress(InputError):
        return _values(solve(model_of(problem.operations, policy, 2 * _MOST_STATES)))
    return None


def _decisions(folder: Folder, checkpoint: Checkpoint) -> Decisions | None:
    chosen = checkpoint.likeliest
    can_load = folder.config.policy != FROM_PYTHON and not checkpoint.rule
    if chosen is None and can_load and checkpoint.visited:
        chosen = likeliest_actions(network_in(folder, "has no network"))
    return (
        None if chosen is None else decisions_of(checkpoint.interface, checkpoint.visited, chosen)
    )


def _values(solution: Any) -> Values:
    return {"gain": solution.gain, "bias": solution.bias}
