"""Using up the room that a table's best policy leaves inside the limits.

Prices find only policies that are best at some price, and those can lie far apart. Between them are
others that differ in a few states. An integer programme on the first-order effects proposes such
switches, and the table checks each proposal.
"""

from typing import Any

import numpy as np

from nbwpg_torch.actor_critic.critics.observation_table import TableOrNetwork
from nbwpg_torch.actor_critic.critics.table.critic import TableCritic
from nbwpg_torch.actor_critic.loop import ActorCritic
from nbwpg_torch.actor_critic.prices import Prices
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.improve.choosing import beats_in_table
from nbwpg_torch.improve.cloning import taking
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.policies.networks.actor import Parameters, Snapshot

_ROUNDS, _FIRST_SWITCHES, _MOST_OFFERS = 30, 8, 200
_FAMILIAR = 30  # visits, without which an action's effects are not believed


def with_switches(learner: ActorCritic, start: Parameters, spaces: Spaces) -> Parameters | None:
    """A better policy than `start`, if the learner's table shows one."""
    critic = learner.critic
    table = critic.table if isinstance(critic, TableOrNetwork) else critic
    assert isinstance(table, TableCritic)
    actions = _switched(table, present := table.likeliest(start), learner.prices)
    if (actions == present).all():
        return None
    before, choices = Snapshot.of(start), table.evaluate(start).choices
    changed = Parameters(start.actor, taking(start, spaces, choices, actions))
    # A network may fail to fit those actions.
    return changed if beats_in_table(changed, before, table, learner.prices) else None


def _switched(table: TableCritic, actions: Integers, prices: Prices) -> Integers:
    """[S] actions that earn more than `actions`, and miss the limits by no more."""

    def standing(candidate: Integers) -> tuple[tuple[float, float], Floats, Floats]:
        levels, effects = table.outlook(candidate, _FAMILIAR)
        excess = prices.excess(levels, True)
        return (-excess.clip(0).sum(), levels.values[0]), -excess * prices.unit(levels), effects

    most, (best, room, effects) = _FIRST_SWITCHES, standing(actions)
    for _ in range(_ROUNDS):
        proposal = _proposal(actions, effects, room, prices.charges, most)
        if (proposal != actions).any() and (found := standing(proposal))[0] > best:
            actions, (best, room, effects) = proposal, found
        elif (most := min(most, int((proposal != actions).sum())) - 1) < 1:
            break
    return actions


def _proposal(
    actions: Integers, effects: Floats, room: Floats, charges: Floats, most: int
) -> Integers:
    """At most so many switches. `effects` is [columns, S, A], and the usages come last."""
    from scipy import optimize  # few runs need it, and it is slow to import

    priced = effects[0] - np.tensordot(charges, effects[1:], 1)
    offers = np.flatnonzero(np.isfinite(priced) & effects.any(0))
    # Those that are nearly free at the limits' prices trade best.
    nearness = abs(priced.flat[offers]) / abs(effects[0].flat[offers]).clip(1e-300)
    state, action = np.unravel_index(offers[nearness.argsort()[:_MOST_OFFERS]], priced.shape)
    if not len(state):
        return actions
    gains, usage = effects[0, state, action], effects[-len(room) :, state, action]
    size = abs(usage).max(1, keepdims=True).clip(1e-300)
    rows = np.vstack([usage / size, state == np.unique(state)[:, None], np.ones(len(state))])
    bounds = np.r_[room / size[:, 0], np.ones(len(np.unique(state))), most]
    found: Any = optimize.milp(
        -gains / abs(gains).max().clip(1e-300),
        constraints=optimize.LinearConstraint(rows, ub=bounds),
        integrality=1,
        bounds=(0, 1),
        options={"node_limit": 200, "mip_rel_gap": 0.02},
    )
    proposal = actions.copy()
    if found.x is not None:
        proposal[state[found.x > 0.5]] = action[found.x > 0.5]
    return proposal
