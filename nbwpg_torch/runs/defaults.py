"""The settings that a run leaves open, chosen from its problem and its budget alone."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np
import torch
from gymnasium.spaces import Discrete
from torch import nn

from nbwpg_torch import tuning
from nbwpg_torch.envs.limits import EACH
from nbwpg_torch.envs.probing.probe import probe
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.encoding import MOST_ONE_HOT, MOST_PAIRS, View
from nbwpg_torch.envs.spaces.names import labels_of
from nbwpg_torch.envs.spaces.rows import ROWS_ADVICE, Layout, could_be_rows, rows_in
from nbwpg_torch.envs.workers.shards import SHARD_SIZE, SHARDS
from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.limits import LIMITS
from nbwpg_torch.policies.networks.build import BUILT_IN, MOST_ONE_HOT_STATES, reads_rows
from nbwpg_torch.policies.networks.rows import as_rows
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS
from nbwpg_torch.runs.config import Config


def probed(
    problem: Problem,
    config: Config,
    module: nn.Module | None,
    spend: Callable[[int], None],
    start: View | None = None,
) -> tuple[Problem, Config]:
    """The problem with its traits, and as the policy will see it. That may be decided already.

    `start` is the view of a run that it starts from.
    """
    steps, was_decided = config.steps or usual_steps(problem), problem.has_view
    is_own = module is not None or config.policy not in (None, *BUILT_IN)
    if not was_decided:
        problem = problem.seen_as(_first_view(problem, config, module, steps, is_own, start))
    if config.preset == "default":
        by_row = any(key.startswith(EACH) for key in config.ranges or ())
        by_row |= bool(problem.spaces.layout) and not config.only_tune
        problem = probe(problem, steps, spend, wants_row_rewards=by_row)
        alone = problem.traits.shares_state or (
            problem.pool and problem.make and problem.make.allows_one
        )
        config = replace(config, copies=1) if alone else config
        problem = replace(problem, most_copies=config.copies)
    # This comes last, since those steps may have shown a mask.
    return problem if is_own or was_decided or config.only_tune else _by_axes(
        problem, config
    ), config


def spelled_out(problem: Problem, config: Config, module: nn.Module | None) -> Config:
    spaces, policy = problem.spaces, config.policy
    labels_of(spaces, config.observation_names, config.action_names)  # it refuses a misfit
    if config.only_tune:
        return replace(config, steps=config.steps or tuning.VECTOR_BUDGET)
    if (
        policy is None
        and problem.built_in
        and problem.built_in.name in PAPER_PROBLEMS
        and spaces.is_finite
    ):
        policy = "sigmoid"
    policy = policy or ("softmax" if spaces.is_finite else "mlp")
    if not config.policy and policy == "mlp" and could_be_rows(spaces.observation, spaces.action):
        note(ROWS_ADVICE)
    has_width = policy in ("mlp", "rows") and module is None
    if config.width and not has_width:
        raise InputError("--width sets the built-in network. Add --policy mlp.")
    width = config.width or (_width(problem) if has_width else None)
    if config.preset == "default":
        config = replace(config, steps=config.steps or usual_steps(problem))
    return replace(config, policy=policy, width=width)


def copies(problem: Problem, config: Config) -> int:
    """More copies share the cost of calling the policy, and fewer keep each one's history long."""
    steps = config.steps or 1
    count = (steps / tuning.ONE_COPY) ** tuning.COPIES_POWER
    # Sharing seeds takes several groups of copies. A calendar shares none, and with that many no
    # copy might ever get through its year.
    if (problem.traits.is_random or problem.spaces.layout) and not problem.traits.has_calendar:
        is_wide = problem.spaces.observation_size >= tuning.WIDE and not problem.spaces.layout
        is_wide &= problem.spaces.view.inputs == "numbers" and not problem.traits.episode_length
        count = max(
            count, min(steps / tuning.SHARING_STEPS, math.inf if is_wide else SHARDS * SHARD_SIZE)
        )
    if problem.vary and problem.traits.is_random:  # a range's hard end shows only in long rollouts
        count = min(count, SHARDS * SHARD_SIZE)
    least = SHARD_SIZE * problem.pool.size if problem.pool and problem.pool.size > SHARDS else 1
    return config.copies or max(2 ** round(math.log2(np.clip(count, *tuning.COPIES))), least)


def usual_steps(problem: Problem) -> int:
    if not (pairs := problem.spaces.pairs):
        return tuning.VECTOR_BUDGET
    if problem.is_model and problem.model:
        pairs = int(problem.model.available.sum())
    return int(np.clip(tuning.PAIR_BUDGET * pairs, *tuning.FINITE_BUDGET))


def row_width(layout: Layout) -> int:
    """Of the policy and of the critic. Every row pays for it, so it is kept small."""
    return tuning.ROW_WIDTHS[layout.features > tuning.FEW_FEATURES]


def _width(problem: Problem) -> int:
    if problem.spaces.layout:
        return row_width(problem.spaces.layout)
    size = problem.spaces.observation_size
    if problem.spaces.is_finite:
        return tuning.ONE_HOT_WIDTH
    return next(width for inputs, width in tuning.WIDTHS if size <= inputs)


def _first_view(
    problem: Problem,
    config: Config,
    module: nn.Module | None,
    steps: int,
    is_own: bool,
    start: View | None,
) -> View:
    """A rule can take any view, and one with rows gives it the better picture."""
    spaces = problem.spaces
    if config.only_tune:
        has_rows = could_be_rows(spaces.observation, spaces.action) and not spaces.states
        return _row_view(problem, config) if has_rows else spaces.rule_view()
    if reads_rows(config.policy if module is None else module):
        view = _row_view(problem, config)
        # A user's module gets plain numbers, and a run's weights what they were fitted to.
        wide = (
            start.logarithmic
            if start and start.rows
            else _rows_differ_widely(problem.seen_as(view))
        )
        return view._replace(logarithmic=wide and not is_own)
    return _view(problem, config, steps, is_own)


def _row_view(problem: Problem, config: Config) -> View:
    spaces = problem.spaces
    rows = rows_in(spaces.observation, spaces.action)
    if config.critic == "table" or config.preset != "default":
        raise InputError("--policy rows needs the network critic, and --preset default.")
    if isinstance(spaces.action, Discrete):  # it picks one of the rows
        return View("numbers", "joint", rows=rows)
    finite = spaces.actions.is_finite
    return View("numbers", "axes" if finite else "means", rows=rows, gate=finite)


def _rows_differ_widely(problem: Problem) -> bool:
    """Whether some column is many times larger in some rows than in others, at a reset."""
    assert problem.spaces.layout
    with closing(problem.open(1)) as envs:
        envs.reset(np.ones(envs.size, bool), seed=0)
    table = as_rows(torch.from_numpy(envs.observation[:1]), problem.spaces.layout)[0].numpy()
    low, high = np.quantile(table[:, (table > 0).all(0)], (0.1, 0.9), axis=0)
    return bool((high > tuning.WIDE_ROWS * low).any())


def _view(problem: Problem, config: Config, steps: int, own_module: bool) -> View:
    """A user's module always gets the plain view, which depends on the spaces alone."""
    spaces, view = problem.spaces, problem.spaces.plain_view()
    states, actions, pairs = spaces.states, spaces.actions.choices, spaces.pairs
    structured = bool(states and (len(states.sizes) > 1 or spaces.coordinates is not None))
    wants_table = (
        config.critic == "table"
        or config.policy in ("softmax", "sigmoid")
        or config.preset != "default"
    )
    if config.critic == "network" and wants_table:
        raise InputError("--critic network needs --preset default, and a network as the policy.")
    needs_table = wants_table or (problem.is_model and not structured)
    if states and pairs and view.inputs != "index" and needs_table:
        advice = "`nbwpg solve` takes larger models." if problem.is_model else "Use --policy mlp."
        raise InputError(
            f"A table allows {MOST_PAIRS:,} state-action pairs and {LIMITS['actions']:,} actions, "
            f"and this problem has {pairs:,} and {actions.size:,}. {advice}"
        )
    if states and pairs and view.inputs == "index":
        large = pairs > max(steps / tuning.STEPS_FOR_A_PAIR, tuning.FEW_PAIRS)
        if own_module:
            unfit = structured and states.size > MOST_ONE_HOT_STATES
        else:
            unfit = structured and large and not wants_table and not _masks(problem)[0]
        if config.critic == "network" or (unfit and config.critic is None):
            one_hot = states.size <= (
                MOST_ONE_HOT_STATES if own_module else MOST_ONE_HOT * (not structured)
            )
            view = view._replace(inputs="one-hot" if one_hot else "numbers")
    return view


def _by_axes(problem: Problem, config: Config) -> Problem:
    """With a softmax for each axis and a gate, if many combinations are all unmasked."""
    spaces, choices = problem.spaces, problem.spaces.actions.choices
    many = spaces.actions.is_finite and len(choices.sizes) > 1 and choices.size > tuning.FEW_ACTIONS
    if (
        not many
        or spaces.is_finite
        or spaces.layout
        or config.critic == "table"
        or _masks(problem)[1]
    ):
        return problem
    return problem.seen_as(spaces.view._replace(outputs="axes", gate=True))


def _masks(problem: Problem) -> tuple[bool, bool]:
    """Whether a reset shows any action mask, and whether one of them is on combinations."""
    if not problem.make:
        return False, False
    with closing(problem.open(1)) as envs:
        envs.reset(np.ones(envs.size, bool), seed=0)
    return problem.spaces.masks.seen, problem.spaces.masks.seen_joint
