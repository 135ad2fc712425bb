"""The returns of a fixed number of episodes, as other libraries report them."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation.measurement import Returns
from nbwpg_torch.policies.policy import Policy

_UNLIMITED_STEPS = 1000  # where the environment sets no time limit
_COPIES = 32


def returns_of(
    problem: Problem, policy: Policy, episodes: int, seed: int, max_steps: int | None
) -> Returns:
    """Each copy plays a fixed number. Taking the first to finish would favour the short ones."""
    if problem.conventions.on_terminal == "restart":
        problem = replace(problem, conventions=problem.conventions._replace(on_terminal="absorb"))
    with closing(open_collector(problem, seed, min(episodes, _COPIES))) as collector:
        envs = collector.envs
        limit = max_steps or envs.time_limit or _UNLIMITED_STEPS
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
            step = collector.step(policy, horizon)
            totals += step.reward * counts
            over = counts & (step.absorbed | step.cut | (step.age + 1 == limit))
            finished += zip(totals[over], step.age[over] + 1, step.absorbed[over], strict=True)
            quota, totals = quota - over, totals * ~over
    returns, lengths, terminated = np.array(finished).T
    return Returns(
        episodes,
        mean_return=float(returns.mean()),
        standard_error=float(returns.std(ddof=1) / episodes**0.5) if episodes > 1 else None,
        mean_length=float(lengths.mean()),
        mean_reward=float(returns.sum() / lengths.sum()),
        any_terminated=bool(terminated.any()),
    )
