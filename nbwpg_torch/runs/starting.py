"""Starting a run, or taking a stored one up again."""

import math
import os
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.envs.spaces.description import is_described_by
from nbwpg_torch.errors import REPEATED, InputError, blaming
from nbwpg_torch.policies.networks.actor import Snapshot
from nbwpg_torch.runs.config import DERIVED, LEARNER_ONLY, RULE_SETTINGS, Config, plain_settings
from nbwpg_torch.runs.run import Run
from nbwpg_torch.runs.sources import rules_of
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.checkpoint import Checkpoint
from nbwpg_torch.runs.store.folder import (
    CHECKPOINT,
    EXTENSION,
    FREE,
    FROM_PYTHON,
    SUMMARY,
    Folder,
    fresh_path,
)
from nbwpg_torch.runs.training import Result, Training, Watch, identity_of

PathLike = str | os.PathLike[str]


def train(
    env: Any = None,
    *,
    policy: str | nn.Module | None = None,
    run_dir: PathLike | None = None,
    resume: PathLike | None = None,
    trust_code: bool = False,
    **settings: Any,
) -> Result:
    """Learn a policy of the best gain and, among those, the best bias.

    `env` is a name, a path, an MDP, or a function that makes a gymnasium.Env or a VectorEnv. A
    `policy` given as a module is trained in place. `settings` are the flags of `nbwpg train`, such
    as `seed` and `steps`. Nothing is written unless `run_dir` names a folder, or `resume` continues
    one. `baseline` and `start_from` may be functions too.
    """
    for name in REPEATED:
        if name[:-1] in settings:
            settings[name] = settings.pop(name[:-1])
    if unknown := sorted(settings.keys() - Config().settings().keys()):
        known = ", ".join(name for name in Config().settings() if name not in DERIVED)
        raise InputError(f"Unknown setting {unknown[0]!r}. Use {known}.")
    if not isinstance(policy, str | nn.Module | None):
        raise InputError(
            f"policy must be a name or an instance of torch.nn.Module, not {policy!r}."
        )
    module = policy if isinstance(policy, nn.Module) else None
    if isinstance(env, str | os.PathLike):
        settings, env = settings | {"env": env}, None
    settings["policy"] = policy if module is None else FROM_PYTHON
    rules = {name: settings.get(name) for name in RULE_SETTINGS}
    rules = {k: x for k, x in rules.items() if not isinstance(x, str | os.PathLike | None)}
    settings |= dict.fromkeys(rules, FROM_PYTHON)
    if resume is None:
        training = new_run(Config(**settings), run_dir, env, module, rules, trust_code)
    else:
        folder = Folder(Path(resume), "run", trust_code)
        training = resumed_run(folder, settings, run_dir, env, module, rules)
    result = training.finish()
    for message in result.summary["warnings"]:
        warnings.warn(message, stacklevel=2)
    return result


def tune(env: Any = None, rule: Any = None, ranges: Any = None, **settings: Any) -> Result:
    """Search the keyword arguments of `rule`, each within its range, as in {"level": (10, 30)}.

    Two whole ends mean whole numbers, and the key "each:level" a value for every row. The result
    and the `settings` are those of `train`, and the values are in summary["parameters"].
    """
    if unused := [name for name in LEARNER_ONLY if settings.get(name) is not None]:
        raise InputError(f"tune learns no policy, so it takes no {unused[0]!r}. Use train.")
    return train(env, start_from=rule, ranges=ranges, only_tune=True, **settings)


def new_run(
    config: Config,
    run_dir: PathLike | None = None,
    env: Any = None,
    module: nn.Module | None = None,
    rules: dict[str, Any] | None = None,
    trust_code: bool = False,
    always_store: bool = False,
    watch: Watch = lambda run, iteration: None,
) -> Training:
    """Ready to learn. No folder is made until the settings and the rules have passed."""
    if config.minutes and config.steps:
        raise InputError("--minutes sets --steps. Give one of them.")
    if config.ranges and not config.start_from:
        raise InputError("--range needs a rule to tune. Name it with --start-from.")
    is_open = config.preset == "default" and not (config.steps or config.minutes)
    problem, config = open_problem(config, env), replace(config, may_grow=is_open)
    played = rules_of(config, problem, rules, trust_code)
    if not config.policy and played.start and played.start.view and played.start.view.rows:
        config = replace(config, policy="rows")  # as in the run that it starts from
    training = Training(run := Run(problem, config, played, module), watch)
    training.begin()
    with training.held as held:
        if run_dir is not None or always_store:
            path = fresh_path(run.problem, run.config) if run_dir is None else Path(run_dir)
            training.folder = Folder.create(path, "run", run.problem, run.config)
            held.enter_context(storage.lock(path))
        training.held = held.pop_all()
    return training


def resumed_run(
    folder: Folder,
    asked: dict[str, Any],
    run_dir: PathLike | None = None,
    env: Any = None,
    module: nn.Module | None = None,
    rules: dict[str, Any] | None = None,
    watch: Watch = lambda run, iteration: None,
) -> Training:
    """`asked` holds the settings that were given. They may only raise `steps`, or be FREE."""
    asked = plain_settings(asked)
    further = (asked.get("steps") or 0) > (folder.config.steps or math.inf)
    steps = asked.pop("steps") if further else folder.config.steps
    folder.check_unchanged(asked, run_dir)
    folder.check_same_model(asked, env)
    if further and folder.config.preset != "default":
        raise InputError("Only --preset default can train further. Start a new run.")
    if module is None and folder.config.policy == FROM_PYTHON:
        raise InputError(
            f"{folder.path} trains a module made in Python. Continue it there, with "
            "train(env, policy=YourModule(...), resume=...)."
        )
    with ExitStack() as held:
        held.enter_context(storage.lock(folder.path))
        free: dict[str, Any] = {name: asked[name] for name in FREE if name in asked}
        free |= {"workers": None} if free.get("scheduler") else {}
        problem, checkpoint = folder.problem(env), None
        folder.vet_rules()
        is_finished = all((folder.path / name).exists() for name in (SUMMARY, CHECKPOINT))
        if goes_on := is_finished and (folder.path / EXTENSION).exists() and not asked.get("steps"):
            checkpoint = folder.checkpoint("Remove it and resume.", EXTENSION)
            steps = _budget_after(checkpoint, folder, steps if further else None)
            problem = problem.seen_as(checkpoint.interface.spaces.view)
        elif (folder.path / CHECKPOINT).exists():
            checkpoint = folder.checkpoint("Remove it and resume, to run from the start.")
        config = replace(folder.config, policy=folder.policy(), steps=steps, **free)
        config = replace(config, may_grow=config.may_grow and not (further or goes_on))
        # Once a checkpoint holds the clone, a start that is no function is only the baseline.
        is_cloned = checkpoint and checkpoint.run["best_rule"] in ("", "copy") and not config.ranges
        needed = replace(config, start_from=None) if is_cloned and config.baseline else config
        played = rules_of(needed, problem, rules, folder.trust_code)
        training = Training(Run(problem, config, played, module), watch)
        training.begin(checkpoint)
        held.enter_context(training.held)
        if checkpoint:
            _check_unchanged(training.run, folder, checkpoint, goes_on)
            with blaming(
                f"{folder.path / CHECKPOINT} does not match the run's policy or environment"
            ):
                training.restore(checkpoint)
        if is_finished and not goes_on:
            _go_further(training.run, further)
        if further and steps and not is_finished:
            folder.extend(steps)
        training.extends, training.was_raised = is_finished, further
        training.folder, training.held = folder, held.pop_all()
    # A run that has finished once, or was given steps, no longer goes by the clock.
    training.paced &= not (folder.record["earlier_steps"] or (folder.path / SUMMARY).exists())
    return training


def _go_further(run: Run, has_more_steps: bool) -> None:
    """From a finished result."""
    if run.has_learner:
        run.candidates["finished"] = Snapshot.of(run.learner.parameters)
    elif run.search and has_more_steps and run.ledger.left > 2 * run.ledger.shares.after_tuning:
        run.search.refine()
        run.results = []


def _budget_after(extension: Checkpoint, folder: Folder, asked: int | None) -> int | None:
    """The budget of an extension that was stopped. It may have been mistyped, so it may fall."""
    if asked and asked < extension.env_steps:
        raise InputError(
            f"An unfinished extension of this run has taken {extension.env_steps:,} steps already. "
            f"Ask for more, or remove {folder.path / EXTENSION} to give it up."
        )
    return asked or extension.identity["steps"] or None


def _check_unchanged(run: Run, folder: Folder, checkpoint: Checkpoint, any_budget: bool) -> None:
    then, now = checkpoint.identity, identity_of(run)
    budgets = now["steps"], folder.config.steps, *folder.record["earlier_steps"]
    changed = [name for name in then if name != "steps" and now[name] != then[name]]
    any_budget = any_budget or now["minutes"] or folder.config.may_grow
    changed += ["steps"] * (then["steps"] not in budgets and not any_budget)
    spaces, before = run.problem.spaces, checkpoint.interface.spaces.description()
    if not all(map(is_described_by, (spaces.observation, spaces.action), before)):
        changed.append("pair of spaces")
    if changed:
        raise InputError(
            f"The {changed[0]} of {folder.path} has changed since its checkpoint. Undo the "
            "change to config.json or to the environment, or start a new run."
        )
