"""Playing a saved policy's most likely action on fresh rollouts."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from nbwpg_torch.envs.collection.collector import NEVER, Behaviour, Collector
from nbwpg_torch.envs.collection.samplers import open_sampler
from nbwpg_torch.envs.probing.copies import CHECK_LENGTH, check_copies
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation import doubts
from nbwpg_torch.evaluation.estimators.settling import Doubt
from nbwpg_torch.evaluation.evaluate import Known, found_out, measure
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.trained import Agent
from nbwpg_torch.policies.transfer import for_rows_of, policy_rule
from nbwpg_torch.runs.defaults import measuring
from nbwpg_torch.runs.store.folder import Folder
from nbwpg_torch.runs.store.loading import agent_of

_UNLIMITED_STEPS = 1000  # where the environment sets no time limit
_COPIES = 32
_LEAST_STEPS = 16_000  # for the long run of a task that never ends
_GROWTH = (1, 4, 16)  # of the steps, while more of them could settle the figures


def play(
    folder: Folder, episodes: int, seed: int, max_steps: int | None, other: Problem | None = None
) -> dict[str, Any]:
    """On the run's own task, or on an `other` that the policy fits."""
    if episodes < 1 or seed < 0 or (max_steps is not None and max_steps < 1):
        raise InputError("--episodes and --max-steps must be at least 1, and --seed at least 0.")
    problem, agent = other or folder.problem(), agent_of(folder)
    if other:
        agent = for_rows_of(agent, other)
        problem, agent.known = other.seen_as(policy_rule(agent, other, str(folder.path)).view), None
    problem = measuring(problem, folder.config.measures, folder.config.parsed_limits())
    copies = min(folder.config.copies or _COPIES, _COPIES)
    if problem.make and check_copies(problem, copies, CHECK_LENGTH).shared:
        copies = 1
    with torch_settings(1):
        returns, lengths, ended = play_episodes(
            problem, agent.behaviour, episodes, seed, max_steps, copies
        )
        continuing = not ended or problem.conventions.on_terminal == "restart"
        steps = max(int(lengths.sum()), _LEAST_STEPS * continuing, copies)
        record = _measured(problem, agent, steps, seed, copies)
    doubt, unit = doubts.explained(record, problem), doubts.unit_of(record, problem)
    report: dict[str, Any] = {
        "episodes": episodes,
        "mean_return": float(returns.mean()),
        "standard_error": float(returns.std(ddof=1) / episodes**0.5) if episodes > 1 else None,
        "mean_length": float(lengths.mean()),
        "mean_reward": float(returns.sum() / lengths.sum()),
        **dict.fromkeys(("gain", "gain_interval", "exact")),
        "bias": record["estimate"]["bias"],
        "bias_interval": record["interval"]["bias"],
        "unit": unit,
        "settled": doubt is None,
        "doubt": doubt,
        "is_cost": problem.is_cost,
        "measures": record["measures"],
    }
    if continuing or unit != "episode":
        report |= {"gain": record["estimate"]["gain"], "gain_interval": record["interval"]["gain"]}
    if problem.is_model:
        mdp = problem.require_model("Simulation")
        values = evaluate(mdp, np.eye(len(mdp.actions))[None, agent.table()])
        report["exact"] = {"gain": float(values.gain[0]), "bias": float(values.bias[0])}
    return report


def _measured(problem: Problem, agent: Agent, steps: int, seed: int, copies: int) -> dict[str, Any]:
    behaviour = agent.for_sampler()
    known = Known(*agent.known) if agent.known else _known_afresh(problem, behaviour, seed)
    known = known._replace(most_copies=copies)
    for attempt, growth in enumerate(_GROWTH):
        stream = int(np.random.SeedSequence([seed, attempt]).generate_state(1, np.uint64)[0])
        (found,) = measure(problem, behaviour, max(steps, known.episode) * growth, [stream], known)
        if found.doubt in (None, Doubt.TIME_LIMIT):
            break
    return found.record()


def _known_afresh(problem: Problem, behaviour: Any, seed: int) -> Known:
    """For a run of an earlier format, which did not store what it knew of its environment."""
    with closing(open_sampler(problem, [seed], 1)) as sampler:
        if not (problem.make and isinstance(sampler, Collector)):
            return Known()
        return found_out(sampler, behaviour)


def play_episodes(
    problem: Problem,
    act: Behaviour,
    episodes: int,
    seed: int,
    max_steps: int | None,
    copies: int = _COPIES,
) -> tuple[Floats, Floats, bool]:
    """The return and the length of each episode, and whether any terminated.

    Each copy plays a fixed number of them. Taking the first to finish would favour the short ones.
    """
    rules = problem.conventions._replace(
        on_terminal=problem.conventions.on_terminal.replace("restart", "absorb")
    )
    with closing(replace(problem, conventions=rules).open(min(episodes, copies))) as envs:
        collector, limit = Collector(envs, seed), max_steps or envs.time_limit or _UNLIMITED_STEPS
        horizon = np.array([limit]) if envs.resets_alone else NEVER
        quota = (episodes + np.arange(envs.size)) // envs.size
        totals = np.zeros(envs.size)
        finished: list[tuple[float, int, bool]] = []
        while quota.any():
            # A copy that cannot be reset alone plays on past the limit, but uncounted.
            counts = ~envs.waiting & (collector.age < limit) & (quota > 0)
            if not (counts | (envs.waiting & (quota > 0))).any():
                collector.restart()
                continue
            step = collector.step(act, horizon)
            totals += step.reward * counts
            over = counts & (step.absorbed | step.cut | (step.age + 1 == limit))
            finished += zip(totals[over], step.age[over] + 1, step.absorbed[over], strict=True)
            quota, totals = quota - over, totals * ~over
    returns, lengths, terminated = np.array(finished).T
    return returns, lengths, bool(terminated.any())
