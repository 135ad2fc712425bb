"""The long-run cost of a fixed policy on an operations problem."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.problems.operations import Operations
from nbwpg_torch.problems.simulation import OperationsSimulation

Policy = Callable[[Integers], Integers]  # [N, D] states -> [N, axes] actions


def exact_cost(problem: Operations, policy: Policy, cap: int = 200) -> float:
    """On the chain of the states that the policy reaches, with every count cut at `cap`."""
    chances, size = problem.chances, problem.spaces[0].shape[0]
    digits = (cap + 11) ** np.arange(size)
    frontier, known, parts = np.zeros((1, size), np.int64), np.zeros(1, np.int64), []
    while len(frontier):
        rows, event = np.divmod(np.arange(len(frontier) * len(chances)), len(chances))
        following, cost = problem.move(frontier[rows], policy(frontier)[rows], event)
        following = following.clip(max=cap)
        parts.append(((frontier @ digits)[rows], following @ digits, chances[event], cost))
        codes, first = np.unique(following @ digits, return_index=True)
        frontier, known = following[first[~np.isin(codes, known)]], np.union1d(known, codes)
    source, target, chance, cost = map(np.concatenate, zip(*parts, strict=True))
    source, target = known.searchsorted(source), known.searchsorted(target)
    arrivals = sparse.csr_array((chance, (target, source)), shape=(len(known),) * 2)
    visits = 1.0 * (known == 0)
    while True:  # the lazy chain's distribution, until it stops moving
        before = visits
        for _ in range(50):
            visits = 0.1 * visits + 0.9 * (arrivals @ visits)
        if abs(visits - before).sum() < 1e-8:
            return float(visits[source] @ (chance * cost))


def simulated_cost(problem: Operations, policy: Policy, copies: int, steps: int) -> list[float]:
    """The mean and its standard error, over `steps` in each copy after a tenth more of warm-up."""
    env, total = OperationsSimulation(problem, copies), np.zeros(copies)
    state, _ = env.reset(seed=0)
    for step in range(-steps // 10, steps):
        state, reward, *_ = env.step(policy(state))
        total -= reward * (step >= 0) / steps
    return [total.mean(), total.std() / copies**0.5]
