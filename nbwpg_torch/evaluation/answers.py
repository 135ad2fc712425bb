"""Measuring until the question is answered, and asking it again in other scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation.comparison import Comparison
from nbwpg_torch.evaluation.estimators.settling import Doubt
from nbwpg_torch.evaluation.evaluate import Budget, evaluate_runs
from nbwpg_torch.evaluation.playing import most_steps
from nbwpg_torch.policies.policy import Policy

# Each round is new, and may miss the truth with a small chance. The last gets what the others have
# left of 5%. So all of them hold with a chance of 95%, and with them the one that is reported.
_ROUNDS, _MISS, _EARLY_MISS = 5, 0.05, 0.005
_GROWTH = 3, 8  # the least and the most from one round's steps to the next's
_FOR_BIAS = 0.08  # of a later round, since it is the gain that needs the steps
_PATIENCE = 2  # longer rounds in which a drift may prove to be only a slow start


def answer(
    problem: Problem,
    policies: Mapping[str, Policy],
    budget: Budget,
    scenarios: Sequence[Mapping[str, Any]] = (),
    asked: Sequence[str] = (),
    rivals: Mapping[str, str] | None = None,
) -> Comparison:
    """`evaluate` on the problem, and again with each scenario's arguments.

    If any policies are `asked` about, the budget is only that of the first round. Longer ones
    follow until their figures have settled and their verdicts are clear.
    """
    found, *others = (
        _in_rounds(each, policies, budget, asked, rivals)
        for each in (problem, *map(problem.changed, scenarios))
    )
    return replace(found, scenarios=tuple(zip(map(dict, scenarios), others, strict=True)))


def _in_rounds(
    problem: Problem,
    policies: Mapping[str, Policy],
    budget: Budget,
    asked: Sequence[str],
    rivals: Mapping[str, str] | None,
) -> Comparison:
    most = most_steps(problem)
    for number in range(_ROUNDS):
        is_last = not asked or number == _ROUNDS - 1 or 2 * budget.steps > most
        budget = budget._replace(caution=_caution(number, is_last))
        (found,) = evaluate_runs(problem, policies, budget, rivals)
        if is_last or not (wanted := max(_wanted(found, name, number) for name in asked)):
            break
        steps = int(np.clip(wanted, *np.multiply(_GROWTH, budget.steps)))
        steps = most if _GROWTH[0] * steps > most else steps  # one long round tells more than two
        seed = np.random.SeedSequence([*budget.seeds, number]).generate_state(1, np.uint64)[0]
        problem, budget = found.problem, budget._replace(steps=steps, seeds=[int(seed)])
        budget = budget._replace(for_bias=min(budget.for_bias, _FOR_BIAS))
    return found


def _caution(number: int, is_last: bool) -> float:
    """How many times as wide as at 95% that round's intervals must be."""
    miss = _MISS - number * _EARLY_MISS if is_last else _EARLY_MISS
    return float(ndtri(miss / 2) / ndtri(_MISS / 2))


def _wanted(found: Comparison, name: str, number: int) -> float:
    """The steps for the next round, or 0 if no more would help that policy's answer."""
    base, apart = next(iter(found.measurements.values())), found.differences[name]
    doubts = {base.doubt, found.measurements[name].doubt} - {None}
    if not doubts:
        is_open = apart.verdict == "unclear" and not found.problem.traits.replays
        return (apart.steps_to_decide or np.inf) if is_open else 0
    is_lasting = number >= _PATIENCE and doubts & {Doubt.GROWING, Doubt.DRIFTING}
    is_decided = number and apart.verdict in ("better", "worse")
    return 0 if is_lasting or is_decided or Doubt.TIME_LIMIT in doubts else np.inf
