"""Fitting a short rule to a run's policy, and measuring what that rule itself costs."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from nbwpg_torch import atomic
from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.samplers import open_sampler
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.comparison import difference, entry
from nbwpg_torch.evaluation.evaluate import Known, measure_on
from nbwpg_torch.policies.function import Rule, function_rule, labelled
from nbwpg_torch.policies.interface import labels_in
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.short_rules.inputs import inputs_of
from nbwpg_torch.policies.short_rules.sums import sums_of
from nbwpg_torch.policies.short_rules.tree import Output, grown
from nbwpg_torch.policies.short_rules.writing import as_python, as_text
from nbwpg_torch.policies.transfer import policy_rule
from nbwpg_torch.runs.defaults import measuring
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.folder import EXPLANATION, Folder
from nbwpg_torch.runs.store.loading import agent_of

_FEW_KINDS = 4  # so few choices are seldom amounts
_ROUNDS, _EXAMPLES, _COPIES = 3, 12_000, 8


def explain(folder: Folder, leaves: int, steps: int, seed: int, out: Path | None) -> dict[str, Any]:
    """It writes the rule to `out`, or into the run's folder, and the findings for the report."""
    if leaves < 1 or steps < 1 or seed < 0:
        raise InputError("--leaves and --steps must be at least 1, and --seed at least 0.")
    if out and (out.exists() or out.is_symlink()):
        raise InputError(f"{out} already exists. Choose another name, or remove it.")
    agent, stored = agent_of(folder), folder.checkpoint("Train again.")
    problem = measuring(
        folder.problem(), folder.config.measures, limits := folder.config.parsed_limits()
    )
    if problem.spaces.layout and isinstance(problem.spaces.action, Discrete):
        raise InputError("A tree cannot choose among rows. `nbwpg report` shows which get chosen.")
    policy = policy_rule(agent, problem, "the policy")
    known = Known(*agent.known) if agent.known else Known(most_copies=folder.config.copies)
    with torch_settings(1):
        count, text, code = _fitted(problem, policy, stored["interface"], leaves, seed, known)
        theirs, ours = (
            measure_on(problem, x, steps, seed, known) for x in (policy, _played(code, problem))
        )
    path = out or folder.path / "short_rule.py"
    found: dict[str, Any] = {"leaves": count, "text": text, "file": str(path)} | entry(
        ours, difference(ours, theirs), problem
    )
    found["policy"] = entry(theirs, difference(theirs, theirs), problem)
    found["limits"] = {x.text: x.judged(found["measures"][x.name]) for x in limits}
    atomic.write_bytes(path, code.encode())
    storage.write_json(
        folder.path / EXPLANATION, found | {"env_steps": stored["trainer"]["env_steps"]}
    )
    return found


def _fitted(
    problem: Problem, policy: Rule, interface: dict[str, Any], leaves: int, seed: int, known: Known
) -> tuple[int, str, str]:
    """The leaves, the text and the code. In later rounds, the tree plays and the policy labels."""
    spaces, labels = problem.spaces, labels_in(interface)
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
    with closing(
        open_sampler(problem, [seed + 1], min(known.most_copies or _COPIES, _COPIES), stepwise=True)
    ) as collector:
        assert isinstance(collector, Collector)
        for _ in range(_ROUNDS):
            batch = labelled(
                collector, playing, policy, max(_EXAMPLES // spaces.rows, 100 * collector.copies)
            )
            examples.append(
                (
                    inputs.values(batch.observation),
                    actions.numbers(batch.log_prob).reshape(-1, width),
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


def _played(code: str, problem: Problem) -> Rule:
    """The very text that the user gets, so that its figures are its own."""
    names: dict[str, Any] = {}
    exec(compile(code, "short_rule.py", "exec"), names)
    return function_rule(names["rule"], problem, "short_rule.py", lenient=True)
