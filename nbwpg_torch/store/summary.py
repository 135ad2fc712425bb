"""What a finished run reports: its estimates, how sure they are, and the truth where known."""

from typing import Any

import numpy as np

from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.optim import ties
from nbwpg_torch.store.storage import FORMAT
from nbwpg_torch.store.warnings import warnings_of
from nbwpg_torch.training.assessment import Estimate
from nbwpg_torch.training.loop import Trainer
from nbwpg_torch.training.referee import Referee

NORMAL_95 = 1.96


def summarise(trainer: Trainer, referee: Referee, seconds: float) -> dict[str, Any]:
    task, at = trainer.task, trainer.evaluate()
    (found,) = estimates(trainer, at)
    referee.audit()
    summary = {
        "format": FORMAT,
        "env": task.name,
        "env_steps": trainer.env_steps,
        "train_seconds": seconds,
        "critic": "network" if at.choices.sampled else "table",
        "is_cost": task.is_cost,
        "estimate": {"gain": found.gain, "bias": found.bias},
        "interval": {
            "gain": [found.gain - found.gain_margin, found.gain + found.gain_margin],
            "bias": [found.bias - found.bias_margin, found.bias + found.bias_margin],
        },
        **dict.fromkeys(("exact", "policy", "ties", "gain_tolerance", "tie_tolerance")),
        "optimum": referee.best(),
        "warnings": list(warnings_of(trainer, referee, at, found)),
    }
    if not at.choices.sampled:
        summary["gain_tolerance"] = float(ties.gain_at_risk(at))
        summary["tie_tolerance"] = float(ties.tolerance(at, trainer.config.tie_tolerance))
    if task.spaces.plain_view().inputs == "index":
        (states, actions), log_probs = task.names(), referee.log_probs(at)
        rows = zip(states, referee.policy(log_probs)[0].tolist(), strict=True)
        summary["policy"] = {state: dict(zip(actions, row, strict=True)) for state, row in rows}
        summary["ties"] = _ties(at, states, actions) if task.spaces.is_finite else {}
        if referee.model:
            exact = referee.values(log_probs)
            summary["exact"] = {"gain": float(exact.gain[0]), "bias": float(exact.bias[0])}
    elif at.choices.observations is not None and not at.choices.sampled:
        assert task.spaces.actions
        seen = tuple(
            "(" + ", ".join(f"{x:.10g}" for x in row) + ")"
            for row in at.choices.observations.tolist()
        )
        summary["ties"] = _ties(at, seen, task.spaces.actions.names())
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


def _ties(at: Evaluation, states: tuple[str, ...], actions: tuple[str, ...]) -> dict[str, Any]:
    """Where q_b could not tell actions apart."""
    tied = at.indistinct[0].numpy()
    return {
        states[state]: [actions[action] for action in np.flatnonzero(tied[state])]
        for state in np.flatnonzero(tied.sum(-1) > 1)
    }
