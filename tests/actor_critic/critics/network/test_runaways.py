import numpy as np
import pytest

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Sampling
from nbwpg_torch.actor_critic.critics.network.runaways import Runaways
from nbwpg_torch.envs.collection.experience import Steps

LENGTHS = np.full(4, 5_000)


def show(runaways, rewards, first_age, group_size=1):
    """A batch in which each of four copies has one steady reward."""
    owners = np.arange(4).repeat(tuning.UNSPOILED)
    age = first_age + np.tile(np.arange(tuning.UNSPOILED), 4)
    steps = Steps(*[None] * len(Steps._fields))._replace(reward=np.take(rewards, owners), age=age)
    runaways.see(steps, Sampling(0, 4, group_size=group_size, owners=owners))


@pytest.mark.parametrize(
    ("rewards", "group_size", "ended"),
    [
        ([-10.0, -19, -21, -500], 1, [False, False, True, True]),
        ([-10.0, -10, -10, -500], 2, [False, False, True, True]),
        ([-1.0, -15, 3, -19], 1, [False] * 4),
    ],
)
def test_a_rollout_ends_once_it_costs_twice_what_the_first_steps_did(rewards, group_size, ended):
    show(runaways := Runaways(), [-10.0] * 4, 0)
    show(runaways, rewards, 1000, group_size)
    expected = np.where(ended, 1000 + tuning.UNSPOILED, LENGTHS).tolist()
    assert runaways.shortened(LENGTHS).tolist() == expected

    (resumed := Runaways()).load_state_dict(runaways.state_dict())
    assert resumed.shortened(LENGTHS).tolist() == expected

    show(runaways, [-10.0] * 4, 0, group_size)
    assert runaways.shortened(LENGTHS).tolist() == LENGTHS.tolist()


def test_a_reward_that_only_dwindles_has_not_run_away():
    show(runaways := Runaways(), [1.0] * 4, 0)
    show(runaways, [0.01] * 4, 1000)
    assert runaways.shortened(LENGTHS).tolist() == LENGTHS.tolist()
