"""Loading the policy that a run stored."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.imports import file_of
from nbwpg_torch.policies.listed import listed_policy
from nbwpg_torch.policies.naming import from_script, function_named, with_values
from nbwpg_torch.policies.networks.build import build_policy
from nbwpg_torch.policies.returned import ReturnedRule, table_policy
from nbwpg_torch.policies.trained import TrainedPolicy
from nbwpg_torch.runs.store import code
from nbwpg_torch.runs.store.checkpoint import StoredRule
from nbwpg_torch.runs.store.folder import FROM_PYTHON, Folder


def load_policy(
    run: str | os.PathLike[str],
    module: nn.Module | None = None,
    *,
    rule: Callable[..., Any] | None = None,
    trust_code: bool = False,
) -> TrainedPolicy | ReturnedRule:
    """The policy in a run's last checkpoint.

    If it was trained as a module passed from Python, or its file is gone, pass a `module` of the
    same architecture to load it into. Likewise pass the function as `rule`, if the run returns one.
    `trust_code` allows a file inside the run's own folder.
    """
    return policy_in(Folder(Path(run), "run", trust_code), module, rule)


def policy_in(
    folder: Folder, module: nn.Module | None = None, rule: Callable[..., Any] | None = None
) -> TrainedPolicy | ReturnedRule:
    stored = folder.checkpoint("Train again, or restore it from a copy.")
    if kept := stored.rule:
        if kept.table is not None:
            return table_policy(kept.table.numpy(), stored.interface, stored.visited)
        name = folder.located(kept.source)
        function = with_values(rule, kept.values) if rule else _function(folder, name, kept)
        return ReturnedRule(function, kept.name, None if rule else name, stored.interface)
    if module is None and folder.config.policy == FROM_PYTHON:
        raise InputError(
            f"{folder.path} holds the weights of a module made in Python. Load them with "
            "load_policy(run, module=YourModule(...))."
        )
    source = folder.policy() if module is None else module
    network = build_policy(source, stored.interface.spaces, 0, width=folder.config.width or 0)
    with blaming("The policy does not match the checkpoint"):
        network.load_state_dict(stored.weights)
    return TrainedPolicy(network, stored.interface, stored.visited)


def network_in(folder: Folder, what: str) -> TrainedPolicy:
    """For a use that a rule does not have. `what` follows "it" in the refusal."""
    if isinstance(policy := policy_in(folder), ReturnedRule):
        policy.refuse(what)
    return policy


def _function(folder: Folder, source: str | None, kept: StoredRule) -> Callable[..., Any]:
    function = None
    if source and kept.is_in_script:
        function = function_named(source, None, from_script)
    elif source and file_of(source):
        code.vet(source, folder.path, folder.trust_code)
        function = function_named(source, None)
    elif source:  # it is a built-in rule or a table, which both belong to the problem
        problem = folder.problem()
        function = function_named(source, problem.operations)
        function = function or listed_policy(Path(source), problem, kept.name).function
    if function is None:
        raise InputError(
            f"{folder.path} returns the rule {kept.name}, a function made in Python. Pass it "
            "again, with load_policy(run, rule=your_rule), and it will get the run's values."
        )
    return function
