"""What a finished run reports: its estimates, how sure they are, and the truth where known."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.optim import ties
from nbwpg_torch.store.storage import FORMAT
from nbwpg_torch.training.loop import Trainer
from nbwpg_torch.training.referee import Referee

_NORMAL_95 = 1.96
_LARGE_RISK = 0.05  # of the gain


def summarise(trainer: Trainer, referee: Referee, seconds: float) -> dict[str, Any]:
    at = trainer.evaluate()
    gain, bias = float(at.gain), float(at.bias)
    summary = {
        "format": FORMAT,
        "env": trainer.task.name,
        "env_steps": trainer.env_steps,
        "train_seconds": seconds,
        "estimate": {"gain": gain, "bias": bias},
        "interval": {
            "gain": _interval(gain, float(at.gain_error)),
            "bias": _interval(bias, float(at.bias_error)),
        },
        **dict.fromkeys(("exact", "optimum", "policy", "ties", "gain_tolerance", "tie_tolerance")),
        "warnings": list(_warnings(trainer, at)),
    }
    if trainer.task.spaces.is_finite:
        states, actions = trainer.task.names()
        rows = zip(states, referee.policy(at.log_probs)[0].tolist(), strict=True)
        summary["policy"] = {state: dict(zip(actions, row, strict=True)) for state, row in rows}
        summary["ties"] = _ties(at, states, actions)
        summary["gain_tolerance"] = float(ties.gain_at_risk(at))
        summary["tie_tolerance"] = float(ties.tolerance(at, trainer.config.tie_tolerance))
    if referee.model:
        exact, optimum = referee.values(at.log_probs), referee.optimum()
        summary["exact"] = {"gain": float(exact.gain[0]), "bias": float(exact.bias[0])}
        summary["optimum"] = {"gain": optimum.gain, "bias": optimum.bias}
    return summary


def _warnings(trainer: Trainer, at: Evaluation) -> Iterator[str]:
    length, needed = int(trainer.rollout_length().max()), float(at.mixing_time[0])
    if trainer.config.preset == "default" and length < needed and trainer.sampler.cuts_rollouts():
        flags = (
            "--rollout-length" if trainer.config.rollout_length else "--steps or --rollout-length"
        )
        yield (
            f"Rollouts of {length:,} steps are too short for this chain, which seems to need "
            f"{needed:,.0f} or more to mix. The estimates and the policy may be wrong. "
            f"Raise {flags}."
        )
    # Beside a gain of nearly 0 everything is large, so the rewards' spread sets a floor.
    size = max(abs(float(at.gain)), 0.1 * float(at.spread))
    if (
        at.choices.actions is None
        and (risk := float(ties.gain_at_risk(at))) > _LARGE_RISK * size > 0
    ):
        lower = " Or lower --tie-tolerance." * bool(trainer.config.tie_tolerance)
        yield (
            f"The best policy may earn up to {risk:.2g} a step more than this one, which earns "
            f"about {float(at.gain):.3g}: the data cannot yet tell some actions apart. Raise "
            f"--steps; four times as many halve that figure.{lower}"
        )
    if untried := trainer.critic.untried():
        yield (
            f"The run never tried {untried:,} of the actions in the states that it reached, and "
            "the intervals do not allow for them. Raise --steps."
        )


def _interval(estimate: float, standard_error: float) -> list[float]:
    return [estimate - _NORMAL_95 * standard_error, estimate + _NORMAL_95 * standard_error]


def _ties(at: Evaluation, states: tuple[str, ...], actions: tuple[str, ...]) -> dict[str, Any]:
    """Where q_b could not tell actions apart."""
    tied = at.indistinct[0].numpy()
    return {
        states[state]: [actions[action] for action in np.flatnonzero(tied[state])]
        for state in np.flatnonzero(tied.sum(-1) > 1)
    }
