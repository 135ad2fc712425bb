"""Fitting a short rule to a run's policy, and measuring what that rule itself costs."""

import hashlib
import itertools
from contextlib import suppress
from pathlib import Path
from typing import Any

from gymnasium.spaces import Discrete

from nbwpg_torch import atomic
from nbwpg_torch.errors import InputError, note
from nbwpg_torch.evaluation.evaluate import Budget, evaluate
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.short_rules.fitting import fitted, rule_in
from nbwpg_torch.runs.analysis.playback import probed
from nbwpg_torch.runs.sources import policy_of
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.folder import EXPLANATION, Folder
from nbwpg_torch.runs.store.loading import policy_in

_FAR = 0.1  # of what the policy earns or costs


def explain(folder: Folder, leaves: int, steps: int, seed: int, out: Path | None) -> dict[str, Any]:
    """It writes the rule to `out`, or into the run's folder, and the findings for the report."""
    if leaves < 1 or steps < 1 or seed < 0:
        raise InputError("--leaves and --steps must be at least 1, and --seed at least 0.")
    if out and (out.exists() or out.is_symlink()):
        raise InputError(f"{out} already exists. Choose another name, or remove it.")
    policy, problem = policy_in(folder), probed(folder)
    if problem.spaces.layout and isinstance(problem.spaces.action, Discrete):
        raise InputError("A tree cannot choose among rows. `nbwpg report` shows which get chosen.")
    played = policy_of(policy, "the policy", problem, folder.trust_code)
    with torch_settings(1):
        count, text, code = fitted(problem, played, policy.interface.labels, leaves, seed)
        both = {"policy": played, "rule": rule_in(code, problem)}
        report = evaluate(problem, both, Budget(steps, [seed])).as_json()
    path = out or _place_for(code.encode(), folder)
    found = {"leaves": count, "text": text, "file": str(path), **report.pop("rule"), **report}
    atomic.write_bytes(path, code.encode(), overwrite=not out)
    trained = folder.checkpoint("Train again.").env_steps
    storage.write_json(
        folder.path / EXPLANATION, found | {"env_steps": trained, "digest": _digest(code.encode())}
    )
    return found


def is_far_worse(found: dict[str, Any]) -> bool:
    """Whether the short rule loses so much that it would give a false picture of the policy."""
    policy, quantity = (
        found["policy"],
        "bias" if found["policy"].get("unit") == "episode" else "gain",
    )
    is_unstable = policy["settled"] and not found["settled"]
    is_far = found[quantity] < policy[quantity] - _FAR * abs(policy[quantity])
    return is_far and (is_unstable or found["verdict"] == "worse")


def _place_for(code: bytes, folder: Folder) -> Path:
    """The first file that is free, or that holds what was last written here, with no edits."""
    known = {_digest(code)}
    if (folder.path / EXPLANATION).exists():
        with suppress(InputError):
            known.add(storage.read_json(folder.path / EXPLANATION, "").get("digest", ""))
    paths = (folder.path / f"short_rule{f'_{k}' * (k > 1)}.py" for k in itertools.count(1))
    path = next(x for x in paths if not x.exists() or _digest(x.read_bytes()) in known)
    if path.stem != "short_rule":
        note(f"{folder.path / 'short_rule.py'} may hold your edits, so this rule is {path.name}.")
    return path


def _digest(code: bytes) -> str:
    return hashlib.sha256(code).hexdigest()
