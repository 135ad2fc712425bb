"""What a finished run reports: its figures, how sure they are, and the truth where it is known."""

from functools import partial
from typing import Any

import numpy as np
import torch

from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.evaluation.comparison import Comparison
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.runs.results import warnings
from nbwpg_torch.runs.results.exact import known_optimum
from nbwpg_torch.runs.results.returned import Returned, parameters_of
from nbwpg_torch.runs.run import Run

_TABLE_ONLY = (
    "exact",
    "exact_act",
    "policy",
    "ties",
    "gain_tolerance",
    "tie_tolerance",
    "gain_given_up",
)


def summarise(run: Run, returned: Returned, seconds: float) -> dict[str, Any]:
    problem, at = run.problem, run.learner.evaluate() if run.has_learner else None
    (comparison,) = results_of(run, at) if at else run.results
    found = comparison.measurements["policy"]
    summary = {
        "env": problem.name,
        "env_steps": run.ledger.taken,
        "stages": run.ledger.spent,
        "train_seconds": seconds,
        "returned": run.returned_kind,
        "parameters": parameters_of(run, run.best_rule),
        **_learner(run, at),
        "draws": returned.interface.draws,
        "choices": problem.labels().choices,
        **comparison.described(_figures),
        "measurement": {"method": found.method, "steps": found.steps},
        **dict.fromkeys(_TABLE_ONLY),
        "optimum": None if problem.limits else _optimum(run),  # that keeps no limit
        "baseline": _baseline(run, comparison),
        "candidates": _candidates(run, comparison),
    }
    summary["warnings"] += warnings.about_the_rule(run)
    if returned.rule or not at:
        for limit in summary["limits"].values():
            limit["price"] = None
        summary |= _rule_as_table(run, returned)
    else:
        _add_prices(run, summary)
        summary["warnings"] += warnings.about_the_run(run, at, found)
        summary |= _ties_and_tables(run, at)
    summary["warnings"] += warnings.about_the_goals(run, summary)
    return summary


def results_of(run: Run, at: Evaluation) -> list[Comparison]:
    """One for each run. Where there were no fresh steps, the critic's values stand in."""
    exact = run.config.preset != "default"  # that critic reads the model
    values = zip(at.gain.tolist(), at.bias.tolist(), strict=True)
    return run.results or [Comparison.unmeasured(run.problem, "policy", *x, exact) for x in values]


def _figures(comparison: Comparison) -> dict[str, Any]:
    entry = comparison.entry("policy")
    return {"estimate": {"gain": entry.pop("gain"), "bias": entry.pop("bias")}} | entry


def _learner(run: Run, at: Evaluation | None) -> dict[str, Any]:
    if not at:
        return dict.fromkeys(("critic", "regime", "copies", "bias_phase")) | {"regimes": []}
    run.exact.audit()
    return {
        "critic": "table" if run.learner.critic.has_table else "network",
        "regime": at.regime.value,
        "regimes": run.regimes,
        "copies": run.learner.sampler.copies,
        "bias_phase": None if run.returned_rule else run.bias_phase.result,
    }


def _optimum(run: Run) -> dict[str, Any] | None:
    return run.exact.best() if run.has_learner else known_optimum(run.problem)


def _candidates(run: Run, comparison: Comparison) -> dict[str, Any] | None:
    """Each with its `difference` from the best before it, which is named `against`."""
    names = [name for name in ("rule", "tuned", "learned") if name in comparison.measurements]
    if not set(names) - {"learned"}:
        return None

    def entry(name: str, found: Comparison) -> dict[str, Any]:
        if name == names[0]:
            return found.entry(name)
        against = {"against": run.best_rule if name == "learned" else "rule"}
        return found.entry(name) | against | found.against_the_first(name)

    return {
        name: comparison.described(partial(entry, name))
        | {"parameters": None if name == "learned" else parameters_of(run, name)}
        for name in names
    }


def _rule_as_table(run: Run, returned: Returned) -> dict[str, Any]:
    if returned.table is None:
        return {}
    (states, actions), problem = run.problem.names(), run.problem
    chances = np.eye(len(actions))[returned.table]
    rows = zip(states, chances.tolist(), strict=True)
    summary: Any = {"policy": {state: dict(zip(actions, row, strict=True)) for state, row in rows}}
    if problem.is_model:
        values = evaluate(problem.require_model("Judging"), chances[None])
        exact = {"gain": float(values.gain[0]), "bias": float(values.bias[0])}
        summary |= {"exact": exact, "exact_act": exact}
    return summary | {"ties": {}}


def _add_prices(run: Run, summary: dict[str, Any]) -> None:
    """A limit's price is None if the run has not learned it."""
    prices, measures = (
        run.learner.prices,
        run.results and run.results[0].measurements["policy"].measures,
    )
    if not (prices.history and measures):
        return
    for limit, price in zip(prices.limits, prices.settled(), strict=True):
        price = price and (price * (measures[limit.per].estimate if limit.per else 1.0) or None)
        entry = summary["limits"][limit.text]
        entry["price"] = [*entry.get("price", ()), price] if limit.each else price


def _baseline(run: Run, comparison: Comparison) -> dict[str, Any] | None:
    if "baseline" not in comparison.measurements:
        return None
    rule = run.config.baseline or run.config.start_from
    kept = run.returned_kind == "rule" or (run.favourite == "clone" and not run.returned_rule)
    figures = comparison.described(lambda x: x.entry("baseline") | x.against_the_first("policy"))
    name = getattr(run.rules.baseline, "name", rule)
    return {
        "rule": rule,
        "name": name,
        "is_start": not run.config.baseline,
        "kept_start": kept,
    } | figures


def _ties_and_tables(run: Run, at: Evaluation) -> dict[str, Any]:
    """What only a table critic can say, and what can be listed only for finite states."""
    problem, exact = run.problem, run.exact
    summary: dict[str, Any] = {}
    if not (at.choices.sampled or run.draws):
        summary["gain_tolerance"] = warnings.gain_at_risk(run, at)
        summary["tie_tolerance"] = float(ties.tolerance(at, run.config.tie_tolerance))
        summary["gain_given_up"] = float(
            ties.gain_given_up(at) / at.gain.abs().clamp_min(at.gain_error + 1e-300)
        )
    elif run.bias_phase.result:
        summary["tie_tolerance"] = run.bias_phase.stakes.tolerance
    if problem.spaces.plain_view().inputs == "index":
        (states, actions), log_probs = problem.names(), exact.log_probs(run.learner.parameters, at)
        rows = zip(states, exact.policy(log_probs)[0].tolist(), strict=True)
        summary["policy"] = {state: dict(zip(actions, row, strict=True)) for state, row in rows}
        summary["ties"] = _ties(at, states, actions) if problem.spaces.is_finite else {}
        if exact.model and (problem.spaces.is_finite or not run.draws):
            values = exact.values(
                torch.cat([log_probs, log_probs if run.draws else exact.likeliest(log_probs)])
            )
            for k, key in enumerate(("exact", "exact_act")):
                summary[key] = {"gain": float(values.gain[k]), "bias": float(values.bias[k])}
    elif at.choices.observations is not None and not at.choices.sampled:
        seen = tuple(
            "(" + ", ".join(f"{x:.10g}" for x in row) + ")"
            for row in at.choices.observations.tolist()
        )
        summary["ties"] = _ties(at, seen, problem.spaces.actions.choices.names())
    return summary


def _ties(at: Evaluation, states: tuple[str, ...], actions: tuple[str, ...]) -> dict[str, Any]:
    """The states where q_b could not tell some actions apart, each with those actions."""
    tied = at.indistinct[0].numpy()
    return {
        states[state]: [actions[action] for action in np.flatnonzero(tied[state])]
        for state in np.flatnonzero(tied.sum(-1) > 1)
    }
