"""What a finished run reports: its figures, how sure they are, and the truth where it is known."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.loop import Trainer
from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.spaces.rows import ROWS_ADVICE, could_be_rows
from nbwpg_torch.evaluation import doubts, warnings
from nbwpg_torch.evaluation.evaluate import unmeasured
from nbwpg_torch.policies.networks.actor import Parameters
from nbwpg_torch.runs.results import progress

_QUICK = 30  # steps in which a chain mixes


def summarise(trainer: Trainer, seconds: float) -> dict[str, Any]:
    problem, at, exact = trainer.problem, trainer.evaluate(), trainer.exact
    (record,) = measurements(trainer, at)
    doubt, unit = doubts.explained(record, problem), doubts.unit_of(record, problem)
    exact.audit()
    summary = {
        "env": problem.name,
        "env_steps": trainer.env_steps,
        "train_seconds": seconds,
        "critic": "network" if at.choices.sampled else "table",
        "regime": at.regime.value,
        "regimes": trainer.regimes,
        "copies": trainer.sampler.copies,
        "is_cost": problem.is_cost,
        "unit": unit,
        "choices": problem.labels().choices,
        "estimate": record["estimate"],
        "interval": record["interval"],
        "settled": doubt is None,
        "doubt": doubt,
        "measurement": {name: record[name] for name in ("method", "steps")},
        **dict.fromkeys(
            (
                "exact",
                "exact_act",
                "policy",
                "ties",
                "gain_tolerance",
                "tie_tolerance",
                "gain_given_up",
            )
        ),
        "optimum": None if trainer.prices.limits else exact.best(),  # that keeps no limit
        "measures": record["measures"],
        "limits": _limits(trainer, record),
        "baseline": _baseline(trainer, record),
        "warnings": [doubt["message"]] if doubt else [],
    }
    summary["warnings"] += _warnings(trainer, at, record, unit)
    summary["warnings"] += warnings.about_the_goals(summary)
    if not at.choices.sampled:
        summary["gain_tolerance"] = float(ties.gain_at_risk(at))
        summary["tie_tolerance"] = float(ties.tolerance(at, trainer.config.tie_tolerance))
        summary["gain_given_up"] = float(
            ties.gain_given_up(at) / at.gain.abs().clamp_min(at.gain_error + 1e-300)
        )
    if problem.spaces.plain_view().inputs == "index":
        (states, actions), log_probs = problem.names(), exact.log_probs(trainer.parameters, at)
        rows = zip(states, exact.policy(log_probs)[0].tolist(), strict=True)
        summary["policy"] = {state: dict(zip(actions, row, strict=True)) for state, row in rows}
        summary["ties"] = _ties(at, states, actions) if problem.spaces.is_finite else {}
        if exact.model:
            values = exact.values(torch.cat([log_probs, exact.likeliest(log_probs)]))
            for k, key in enumerate(("exact", "exact_act")):
                summary[key] = {"gain": float(values.gain[k]), "bias": float(values.bias[k])}
    elif at.choices.observations is not None and not at.choices.sampled:
        seen = tuple(
            "(" + ", ".join(f"{x:.10g}" for x in row) + ")"
            for row in at.choices.observations.tolist()
        )
        summary["ties"] = _ties(at, seen, problem.spaces.actions.choices.names())
    return summary


def measurements(trainer: Trainer, at: Evaluation) -> list[dict[str, Any]]:
    """One record for each run. Where there were no fresh steps, the critic's values stand in."""
    if trainer.measurements:
        return trainer.measurements
    values = torch.stack([at.gain, at.bias], -1).tolist()
    exact = trainer.config.preset != "default"  # that critic reads the model
    return [unmeasured(gain, bias, exact) for gain, bias in values]


def _limits(trainer: Trainer, record: dict[str, Any]) -> dict[str, Any]:
    """Each one's figure, verdict and price. The price is None if no policy tried could keep it."""
    prices, measures, found = trainer.prices, record["measures"], {}
    for limit, price in zip(
        prices.limits, prices.settled() if prices.history else (), strict=False
    ):
        if average := measures.get(limit.name):
            units = measures[limit.per]["estimate"] if limit.per else 1.0
            found[limit.text] = limit.judged(average) | {"price": price and price * units}
    return found


def _baseline(trainer: Trainer, record: dict[str, Any]) -> dict[str, Any] | None:
    config = trainer.config
    if not (found := record.get("baseline")):
        return None
    # A rule that misses a limit may well cost less.
    limits = {x.text: x.judged(found["measures"][x.name]) for x in trainer.prices.limits}
    rule = {"rule": config.baseline or config.start_from, "kept_start": record["is_start"]}
    return rule | found | {"limits": limits}


def _warnings(trainer: Trainer, at: Evaluation, record: dict[str, Any], unit: str) -> Iterator[str]:
    problem, sampler = trainer.problem, trainer.sampler
    yield from warnings.about_the_measurement(problem, record)
    if not trainer.measurements and (problem.conventions.measures or trainer.rules.baseline):
        yield "There were too few steps to measure the rule or the measures. Raise --steps."
    if trainer.config.preset == "default":
        learning = warnings.Learning(
            at=at,
            first=_first_levels(trainer, at),
            history=trainer.history,
            rollout_length=int(trainer.rollout_length().max()),
            stalled=bool(trainer.optimiser.stalled(at)),
            untried=trainer.critic.untried(),
            flags=frozenset(name for name, value in trainer.config.settings().items() if value),
        )
        if not (
            trainer.prices.limits or trainer.config.start_from
        ):  # those may rightly stand still
            yield from warnings.about_progress(problem, learning, record, unit)
        yield from warnings.about_the_budget(problem, sampler, learning)
    if problem.make and isinstance(sampler, Collector):
        yield from warnings.about_the_environment(problem, sampler)
    spaces = problem.spaces
    if trainer.config.policy == "mlp" and could_be_rows(spaces.observation, spaces.action):
        yield ROWS_ADVICE
    if complaint := trainer.exact.complaint:
        yield f"{complaint} So no exact values are given. Learning does not use it."


def _first_levels(trainer: Trainer, at: Evaluation) -> dict[str, progress.Level] | None:
    """A table can value the first policy on all its data. A network has only its first batches."""
    if trainer.first_theta is None or len(trainer.history) < 3:
        return None
    if at.choices.sampled:
        # Those rollouts were short, which flatters the first policy on a slow chain.
        fair = at.mixing_time < _QUICK or trainer.sampler.episodes.terminated
        return progress.first_levels(trainer.history) if fair else None
    return progress.levels_of(
        trainer.critic.evaluate(Parameters(trainer.actor, trainer.first_theta))
    )


def _ties(at: Evaluation, states: tuple[str, ...], actions: tuple[str, ...]) -> dict[str, Any]:
    """The states where q_b could not tell some actions apart, each with those actions."""
    tied = at.indistinct[0].numpy()
    return {
        states[state]: [actions[action] for action in np.flatnonzero(tied[state])]
        for state in np.flatnonzero(tied.sum(-1) > 1)
    }
