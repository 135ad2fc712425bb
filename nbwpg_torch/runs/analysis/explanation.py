"""Fitting a short rule to a run's policy, and measuring what that rule itself costs."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from nbwpg_torch import atomic
from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.names import Labels
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.evaluate import Budget, evaluate
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.labelling import labelled
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.policy import Policy
from nbwpg_torch.policies.short_rules.inputs import inputs_of
from nbwpg_torch.policies.short_rules.sums import sums_of
from nbwpg_torch.policies.short_rules.tree import Output, grown
from nbwpg_torch.policies.short_rules.writing import as_python, as_text
from nbwpg_torch.policies.transfer import TransferredPolicy
from nbwpg_torch.runs.analysis.playback import probed
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.folder import EXPLANATION, Folder
from nbwpg_torch.runs.store.loading import policy_in

_FEW_KINDS = 4  # so few choices are seldom amounts
_ROUNDS, _EXAMPLES, _COPIES = 3, 12_000, 8


def explain(folder: Folder, leaves: int, steps: int, seed: int, out: Path | None) -> dict[str, Any]:
    """It writes the rule to `out`, or into the run's folder, and the findings for the report."""
    if leaves < 1 or steps < 1 or seed < 0:
        raise InputError("--leaves and --steps must be at least 1, and --seed at least 0.")
    if out and (out.exists() or out.is_symlink()):
        raise InputError(f"{out} already exists. Choose another name, or remove it.")
    policy, problem = policy_in(folder), probed(folder)
    if problem.spaces.layout and isinstance(problem.spaces.action, Discrete):
        raise InputError("A tree cannot choose among rows. `nbwpg report` shows which get chosen.")
    played = TransferredPolicy(policy, problem, "the policy")
    with torch_settings(1):
        count, text, code = _fitted(problem, played, policy.interface.labels, leaves, seed)
        both = {"policy": played, "rule": _played(code, problem)}
        report = evaluate(problem, both, Budget(steps, [seed])).as_json()
    path = out or folder.path / "short_rule.py"
    found = {"leaves": count, "text": text, "file": str(path), **report.pop("rule"), **report}
    atomic.write_bytes(path, code.encode())
    trained = folder.checkpoint("Train again.").env_steps
    storage.write_json(folder.path / EXPLANATION, found | {"env_steps": trained})
    return found


def _fitted(
    problem: Problem, policy: Policy, labels: Labels, leaves: int, seed: int
) -> tuple[int, str, str]:
    """The leaves, the text and the code. In later rounds, the tree plays and the policy labels."""
    spaces = problem.spaces
    inputs, actions, width = inputs_of(problem, labels), spaces.actions, len(labels.outputs)
    sizes = np.array([*actions.choices.sizes, *[np.inf] * actions.amounts.size])[actions.order()]
    whole = np.array([True] * len(actions.choices.sizes) + actions.amounts.whole.tolist())[
        actions.order()
    ]
    outputs = [
        Output(not labels.choices and size > _FEW_KINDS, bool(x))
        for size, x in zip(sizes[:width], whole[:width], strict=True)
    ]
    ordered = [output.is_ordered for output in outputs]
    choices = labels.choices and dict(enumerate(labels.choices, actions.choices.starts[0]))
    playing, examples = policy, []
    with closing(open_collector(problem, seed + 1, _COPIES)) as collector:
        for _ in range(_ROUNDS):
            batch = labelled(
                collector, playing, policy, max(_EXAMPLES // spaces.rows, 100 * collector.copies)
            )
            examples.append(
                (
                    inputs.values(batch.observation),
                    actions.numbers(batch.label).reshape(-1, width),
                )
            )
            values, wanted = map(np.concatenate, zip(*examples, strict=True))
            sums, levels = sums_of(values, wanted[:, ordered], inputs.summed)
            table = np.transpose([values[:, list(each)] @ list(each.values()) for each in sums])
            tree = grown(table, wanted, outputs, levels, leaves)
            features = [{inputs.reading.labels[k]: x for k, x in each.items()} for each in sums]
            masked = (
                spaces.masks.seen
                and len(actions.axes) == len(actions.choices.sizes)
                and not spaces.layout
            )
            code = as_python(
                tree,
                features,
                inputs.reading,
                spaces.action,
                masked and actions.is_finite and actions.choices,
            )
            playing = _played(code, problem)
    return tree.leaves, as_text(tree, features, labels.outputs, choices), code


def _played(code: str, problem: Problem) -> Policy:
    """The very text that the user gets, so that its figures are its own."""
    names: dict[str, Any] = {}
    exec(compile(code, "short_rule.py", "exec"), names)
    return FunctionPolicy(names["rule"], problem, "short_rule.py", lenient=True)
