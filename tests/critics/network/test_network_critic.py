import json

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers import TimeLimit
from support import Hidden, Scripted, curves, problem
from torch import nn

from nbwpg_torch import load_policy, train
from nbwpg_torch.critics import compatible
from nbwpg_torch.exact.evaluation import evaluate
from nbwpg_torch.policies.actor import Policies
from nbwpg_torch.policies.scores import Scores
from nbwpg_torch.rollouts.task import open_task
from nbwpg_torch.training.config import Config
from nbwpg_torch.training.loop import Trainer


def critic_errors(name, chance_of_1, batches, seed):
    """The relative errors of v + w . score against q_b and q_1, where the policy goes."""
    mdp = problem(name)
    states, policy = torch.eye(len(mdp.states)), nn.Linear(len(mdp.states), 2)
    with torch.no_grad():
        policy.weight.zero_()
        policy.bias.copy_(torch.tensor([1 - chance_of_1, chance_of_1]).log())
    trainer = Trainer(
        open_task(Config(), lambda: Hidden(mdp, vector=True)), Config(seed=seed), module=policy
    )
    actor, critic, theta = trainer.actor, trainer.critic, trainer.theta
    for steps in batches:
        critic.learn(
            trainer.sampler.collect(critic.behaviour(Policies(actor, theta)), steps, np.array([40]))
        )
        at = critic.evaluate(Policies(actor, theta))
        critic.adapt(at)
    scores = Scores(actor, theta, at.choices)
    weights = compatible.fit(scores, at.mass[..., 0], torch.cat([at.q_b, at.q_1], -1), 1e-6)
    state, action = at.choices.observations.argmax(-1), at.choices.actions
    estimate = critic.values(Policies(actor, theta), states)[state] + scores.times(weights)[0]
    exact = evaluate(mdp, np.tile([1 - chance_of_1, chance_of_1], (1, len(states), 1)))
    truth = torch.tensor(np.stack([exact.q_b[0], exact.q_1[0]], -1))[state, action]
    return ((estimate - truth).norm(dim=0) / truth.norm(dim=0)).numpy()


# The window of 16,000 steps sets a floor. On the queue, a table fitted to as many steps is
# itself about 10% off in q_b and 25% in q_1.
@pytest.mark.parametrize(
    ("name", "chance_of_1", "bounds"), [("B2", 0.5, (0.1, 0.1)), ("queue", 0.3, (0.15, 0.4))]
)
def test_the_critic_approaches_the_exact_action_values(name, chance_of_1, bounds):
    few, many = (
        np.median([critic_errors(name, chance_of_1, batches, seed) for seed in range(3)], axis=0)
        for batches in ([200], [2_000] * 8)
    )
    assert (many < bounds).all()
    assert (few > bounds).all()


def test_a_state_seen_once_is_not_taken_for_a_trap():
    """With this seed, a rollout ends in a long queue that it has only seen stay as it is."""
    assert critic_errors("queue", 0.3, [2_000] * 8, seed=1).max() < 1


def test_training_solves_b2_shown_as_vectors():
    mdp = problem("B2")
    result = train(lambda: Hidden(mdp, vector=True), steps=40_000)
    values = evaluate(mdp, result.policy(torch.eye(5)).detach().double().softmax(-1)[None].numpy())
    assert (values.gain[0], values.bias[0]) == pytest.approx((13.344538, 16.366005), abs=0.01)


def test_a_gaussian_policy_on_the_user_s_module_acts_in_the_action_s_own_unit():
    def rule(t, state, action):
        return (
            np.array([1e4 + 100 * (t % 2)]),
            -abs(action[0] - (120 if state[0] > 1e4 else 180)),
            False,
        )

    def make():
        return Scripted(rule, Box(0, 2e4), Box(100, 200), first=np.array([1e4]))

    # Twenty steps of the trust region reach only so far, so start from the middle of the range.
    module = nn.Linear(1, 1)
    for parameter in module.parameters():
        nn.init.zeros_(parameter)
    result = train(make, policy=module, steps=20_002, run_dir="run")
    assert result.summary["env_steps"] == 20_000
    agent = load_policy("run", nn.Linear(1, 1))
    assert [agent.act([x])[0] for x in (1e4, 1e4 + 100)] == pytest.approx([180, 120], abs=3)
    assert agent.act([1e4]) == result.act([1e4])


def test_a_time_limit_is_not_termination():
    def make():
        return TimeLimit(Scripted(lambda t, *_: ([t / 8], 1, False), Box(0, 1), first=[0]), 8)

    assert train(make, steps=80).summary["estimate"] == pytest.approx({"gain": 1, "bias": 0})


def test_cart_pole_is_learned_logged_and_played_in_bounded_memory(nbwpg):
    result = nbwpg("train", "--env", "CartPole-v1", "--steps", 20_000, "--run-dir", "run")
    assert result.status == 0
    assert "warning" not in result.err
    returns = [value for _, value in curves("run")["rollouts/episode_return"]]
    assert returns[0] < 50 < 300 < max(returns)
    assert json.loads(nbwpg("evaluate", "run", "--episodes", 5, "--json").out)["mean_return"] > 300
    window = torch.load("run/checkpoint.pt", weights_only=True)["trainer"]["critic"]["window"]
    assert window[0].untyped_storage().nbytes() == 16_000 * 4 * 8
