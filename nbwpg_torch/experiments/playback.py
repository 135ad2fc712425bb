"""Playing a saved policy's most likely action on fresh rollouts."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from nbwpg_torch.agents.agent import Agent
from nbwpg_torch.agents.rules import for_rows_of, policy_rule
from nbwpg_torch.assessment import doubts
from nbwpg_torch.assessment.estimators.settling import Doubt
from nbwpg_torch.assessment.measure import Known, found_out, measure
from nbwpg_torch.envs.task import Task
from nbwpg_torch.errors import InputError
from nbwpg_torch.exact.evaluation import evaluate
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.backend import torch_settings
from nbwpg_torch.rollouts.collector import NEVER, Behaviour, Collector
from nbwpg_torch.rollouts.copies import CHECK_LENGTH, check_copies
from nbwpg_torch.rollouts.samplers import open_sampler
from nbwpg_torch.store.folder import Folder
from nbwpg_torch.store.loading import agent_of
from nbwpg_torch.training.defaults import measuring

_UNLIMITED_STEPS = 1000  # where the environment sets no time limit
_COPIES = 32
_LEAST_STEPS = 16_000  # for the long run of a task that never ends
_GROWTH = (1, 4, 16)  # of the steps, while more of them could settle the figures


def play(
    folder: Folder, episodes: int, seed: int, max_steps: int | None, other: Task | None = None
) -> dict[str, Any]:
    """On the run's own task, or on an `other` that the policy fits."""
    if episodes < 1 or seed < 0 or (max_steps is not None and max_steps < 1):
        raise InputError("--episodes and --max-steps must be at least 1, and --seed at least 0.")
    task, agent = other or folder.task(), agent_of(folder)
    if other:
        agent = for_rows_of(agent, other)
        task, agent.known = other.seen_as(policy_rule(agent, other, str(folder.path)).view), None
    task = measuring(task, folder.config.measures, folder.config.parsed_limits())
    copies = min(folder.config.copies or _COPIES, _COPIES)
    if task.make and check_copies(task, copies, CHECK_LENGTH).shared:
        copies = 1
    with torch_settings(1):
        returns, lengths, ended = play_episodes(
            task, agent.behaviour, episodes, seed, max_steps, copies
        )
        continuing = not ended or task.rules.on_terminal == "restart"
        steps = max(int(lengths.sum()), _LEAST_STEPS * continuing, copies)
        record = _measured(task, agent, steps, seed, copies)
    doubt, unit = doubts.explained(record, task), doubts.unit_of(record, task)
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
        "is_cost": task.is_cost,
        "measures": record["measures"],
    }
    if continuing or unit != "episode":
        report |= {"gain": record["estimate"]["gain"], "gain_interval": record["interval"]["gain"]}
    if task.is_model:
        mdp = task.require_model("Simulation")
        values = evaluate(mdp, np.eye(len(mdp.actions))[None, agent.table()])
        report["exact"] = {"gain": float(values.gain[0]), "bias": float(values.bias[0])}
    return report


def _measured(task: Task, agent: Agent, steps: int, seed: int, copies: int) -> dict[str, Any]:
    behaviour = agent.for_sampler()
    known = Known(*agent.known) if agent.known else _known_afresh(task, behaviour, seed)
    known = known._replace(most_copies=copies)
    for attempt, growth in enumerate(_GROWTH):
        stream = int(np.random.SeedSequence([seed, attempt]).generate_state(1, np.uint64)[0])
        (found,) = measure(task, behaviour, max(steps, known.episode) * growth, [stream], known)
        if found.doubt in (None, Doubt.TIME_LIMIT):
            break
    return found.record()


def _known_afresh(task: Task, behaviour: Any, seed: int) -> Known:
    """For a run of an earlier format, which did not store what it knew of its environment."""
    with closing(open_sampler(task, [seed], 1)) as sampler:
        if not (task.make and isinstance(sampler, Collector)):
            return Known()
        return found_out(sampler, behaviour)


def play_episodes(
    task: Task,
    act: Behaviour,
    episodes: int,
    seed: int,
    max_steps: int | None,
    copies: int = _COPIES,
) -> tuple[Floats, Floats, bool]:
    """The return and the length of each episode, and whether any terminated.

    Each copy plays a fixed number of them. Taking the first to finish would favour the short ones.
    """
    rules = task.rules._replace(on_terminal=task.rules.on_terminal.replace("restart", "absorb"))
    with closing(replace(task, rules=rules).open(min(episodes, copies))) as envs:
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
