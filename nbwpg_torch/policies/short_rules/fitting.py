"""Fitting a short rule to a policy, by DAgger: the tree plays, and the policy labels."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.names import Labels
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.mdp.names import Names
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.labelling import labelled
from nbwpg_torch.policies.policy import Policy, Situation
from nbwpg_torch.policies.short_rules.inputs import Inputs, inputs_of
from nbwpg_torch.policies.short_rules.masking import Masking, masking_of
from nbwpg_torch.policies.short_rules.sums import row_sums_of, sums_of
from nbwpg_torch.policies.short_rules.tree import Output, grown
from nbwpg_torch.policies.short_rules.writing import as_python, as_text

_FEW_KINDS = 4  # so few choices are seldom amounts
_ROUNDS, _EXAMPLES, _COPIES = 3, 12_000, 8


class ShortRule(NamedTuple):
    leaves: int
    text: str
    code: str


def fitted(problem: Problem, policy: Policy, labels: Labels, leaves: int, seed: int) -> ShortRule:
    spaces, inputs = problem.spaces, inputs_of(problem, labels)
    if problem.is_model and spaces.is_finite and spaces.observation_size <= leaves:
        # With a leaf for each state, even one that is never reached gets an action that it offers.
        states, offers = np.arange(spaces.observation_size), problem.require_model("").available
        at = Situation(
            spaces, states, offers, 0 * states, 0 * states, states < 0, lambda k: (k, {})
        )
        wanted, _ = policy.choose(at, np.random.default_rng(seed))
        return _written(problem, inputs, labels, inputs.values(states), 1.0 * wanted, leaves, None)
    playing, masking, examples = policy, None, []
    with closing(open_collector(problem, seed + 1, _COPIES)) as collector:
        for _ in range(_ROUNDS):
            steps = max(_EXAMPLES // spaces.rows, 100 * collector.copies)
            batch = labelled(collector, playing, policy, steps)
            wanted = spaces.actions.numbers(batch.label).reshape(-1, len(labels.outputs))
            examples.append((inputs.values(batch.observation), wanted))
            values, wanted = map(np.concatenate, zip(*examples, strict=True))
            masking = masking or masking_of(problem, len(labels.outputs), labels.choices)
            rule = _written(problem, inputs, labels, values, wanted, leaves, masking)
            playing = rule_in(rule.code, problem)
    return rule


def rule_in(code: str, problem: Problem) -> Policy:
    """The very text that the user gets, so that its figures are its own."""
    names: dict[str, Any] = {}
    exec(compile(code, "short_rule.py", "exec"), names)
    return FunctionPolicy(names["rule"], problem, "short_rule.py")


def _written(
    problem: Problem,
    inputs: Inputs,
    labels: Labels,
    values: Floats,
    wanted: Floats,
    leaves: int,
    masking: Masking | None,
) -> ShortRule:
    """From the examples: `values` [N, inputs], and the numbers of the actions `wanted` there."""
    spaces, outputs = problem.spaces, list(_outputs(problem, labels))
    ordered = [output.is_ordered for output in outputs]
    examples = values, wanted[:, ordered], inputs.summed
    sums, levels = row_sums_of(*examples, spaces.rows) if spaces.layout else sums_of(*examples)
    table = np.transpose([values[:, list(each)] @ list(each.values()) for each in sums])
    tree = grown(table, wanted, outputs, levels, leaves)
    features = [{inputs.reading.labels[k]: x for k, x in each.items()} for each in sums]
    choices = labels.choices and dict(enumerate(labels.choices, spaces.actions.choices.starts[0]))
    text = as_text(tree, features, inputs.reading, labels.outputs, choices)
    helper, sentence = masking or ("", "")
    code = as_python(tree, features, inputs.reading, spaces.action, helper, _action_names(problem))
    return ShortRule(tree.leaves, f"{text}\n{sentence}".strip(), code)


def _outputs(problem: Problem, labels: Labels) -> Iterator[Output]:
    actions = problem.spaces.actions
    sizes = [*actions.choices.sizes, *[np.inf] * actions.amounts.size]
    whole = [True] * len(actions.choices.sizes) + actions.amounts.whole.tolist()
    for k in actions.order()[: len(labels.outputs)]:
        yield Output(not labels.choices and sizes[k] > _FEW_KINDS, whole[k])


def _action_names(problem: Problem) -> list[Any] | None:
    """A model's, unless they are only their places. A number stays a number."""
    if not problem.is_model or (names := Names(problem.names()[1])).are_positions:
        return None
    values = map(names.value, range(len(names.texts)))
    return [x if repr(x) == text else text for x, text in zip(values, names.texts, strict=True)]
