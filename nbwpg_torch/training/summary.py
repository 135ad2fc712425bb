"""What a finished run reports: its estimates, how sure they are, and the truth where known."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nbwpg_torch.assessment import warnings
from nbwpg_torch.assessment.estimate import Estimate
from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.optim import ties
from nbwpg_torch.rollouts.collector import Collector
from nbwpg_torch.training.loop import Trainer

NORMAL_95 = 1.96


def summarise(trainer: Trainer, seconds: float) -> dict[str, Any]:
    task, at, exact_values = trainer.task, trainer.evaluate(), trainer.exact
    (found,) = estimates(trainer, at)
    exact_values.audit()
    summary = {
        "env": task.name,
        "env_steps": trainer.env_steps,
        "train_seconds": seconds,
        "critic": "network" if at.choices.sampled else "table",
        "regime": at.regime.value,
        "regimes": trainer.regimes,
        "copies": trainer.sampler.copies,
        "is_cost": task.is_cost,
        "estimate": {"gain": found.gain, "bias": found.bias},
        "interval": {
            "gain": [found.gain - found.gain_margin, found.gain + found.gain_margin],
            "bias": [found.bias - found.bias_margin, found.bias + found.bias_margin],
        },
        **dict.fromkeys(("exact", "policy", "ties", "gain_tolerance", "tie_tolerance")),
        "optimum": exact_values.best(),
        "warnings": list(_warnings(trainer, at, found)),
    }
    if not at.choices.sampled:
        summary["gain_tolerance"] = float(ties.gain_at_risk(at))
        summary["tie_tolerance"] = float(ties.tolerance(at, trainer.config.tie_tolerance))
    if task.spaces.plain_view().inputs == "index":
        (states, actions), log_probs = task.names(), exact_values.log_probs(trainer.policies, at)
        rows = zip(states, exact_values.policy(log_probs)[0].tolist(), strict=True)
        summary["policy"] = {state: dict(zip(actions, row, strict=True)) for state, row in rows}
        summary["ties"] = _ties(at, states, actions) if task.spaces.is_finite else {}
        if exact_values.model:
            exact = exact_values.values(log_probs)
            summary["exact"] = {"gain": float(exact.gain[0]), "bias": float(exact.bias[0])}
    elif at.choices.observations is not None and not at.choices.sampled:
        seen = tuple(
            "(" + ", ".join(f"{x:.10g}" for x in row) + ")"
            for row in at.choices.observations.tolist()
        )
        summary["ties"] = _ties(at, seen, task.spaces.actions.choices.names())
    return summary


def estimates(trainer: Trainer, at: Evaluation) -> list[Estimate]:
    """One for each run: from fresh rollouts if there were any, and otherwise the critic's."""
    if trainer.assessment:
        return [Estimate(**trainer.assessment)]
    columns = at.gain, at.bias, NORMAL_95 * at.gain_error, NORMAL_95 * at.bias_error
    return [
        Estimate(g, b, g_margin, b_margin, False)
        for g, b, g_margin, b_margin in zip(*(c.tolist() for c in columns), strict=True)
    ]


def _warnings(trainer: Trainer, at: Evaluation, found: Estimate) -> Iterator[str]:
    task, sampler = trainer.task, trainer.sampler
    if trainer.config.preset == "default":
        flags = frozenset(name for name, value in trainer.config.settings().items() if value)
        length, untried = int(trainer.rollout_length().max()), trainer.critic.untried()
        learning = warnings.Learning(at, length, untried, flags)
        yield from warnings.about_the_budget(task, sampler, learning, found)
    if task.make and isinstance(sampler, Collector):
        yield from warnings.about_the_environment(task, sampler)
    if complaint := trainer.exact.complaint:
        yield f"{complaint} So no exact values are given. Learning does not use it."


def _ties(at: Evaluation, states: tuple[str, ...], actions: tuple[str, ...]) -> dict[str, Any]:
    """The states where q_b could not tell some actions apart, each with those actions."""
    tied = at.indistinct[0].numpy()
    return {
        states[state]: [actions[action] for action in np.flatnonzero(tied[state])]
        for state in np.flatnonzero(tied.sum(-1) > 1)
    }
