import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers import TimeLimit
from support import Hidden, Scripted, begun, curves, iterations, problem
from torch import nn

from benchmarks.plain import queue_as_vectors
from benchmarks.problems.horizons import problem_named
from nbwpg_torch import load_policy, solve, train
from nbwpg_torch.actor_critic.critics.network.long_run import ending_cost
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import LostSales
from nbwpg_torch.runs.config import Config

pytestmark = pytest.mark.usefixtures("no_pictures")


def critic_errors(name, chance_of_1, batches, seed):
    """The relative errors of v_b and v_1 where the policy goes, each up to a constant."""
    mdp = problem(name)
    policy = nn.Linear(len(mdp.states), 2)
    with torch.no_grad():
        policy.weight.zero_()
        policy.bias.copy_(torch.tensor([1 - chance_of_1, chance_of_1]).log())
    config = Config(seed=seed, critic="network", copies=8 if len(batches) == 1 else 32)
    learner = begun(config, lambda: Hidden(mdp, vector=True), module=policy).learner
    critic, policies = learner.critic.network, learner.parameters
    for steps in batches:
        batch = learner.sampler.collect(learner.request().policy, steps, np.array([300]))
        critic.learn(batch, learner.rollouts.sampling(300_000))
        critic.adapt(at := critic.evaluate(policies))
    exact = evaluate(mdp, np.tile([1 - chance_of_1, chance_of_1], (1, len(mdp.states), 1)))
    truth = np.stack([exact.v_b[0], exact.v_1[0]], -1)[critic.window.steps.observation.argmax(-1)]
    return (at.fit.values - truth).std(0) / truth.std(0)


@pytest.mark.parametrize(
    ("name", "chance_of_1", "bounds"), [("B2", 0.5, (0.1, 0.1)), ("queue", 0.3, (0.3, 0.5))]
)
def test_the_critic_s_error_falls_with_the_budget(name, chance_of_1, bounds):
    few, many = (
        np.mean([critic_errors(name, chance_of_1, batches, seed) for seed in range(2)], axis=0)
        for batches in ([200], [2_000] * 4 + [20_000] * 6)
    )
    assert (many < bounds).all()
    assert (many < few).all()  # though a longer run meets rarer states, with larger values
    assert (few > bounds).all()


@pytest.mark.full_features
@pytest.mark.iterations(20)
def test_training_solves_b2_shown_as_vectors():
    mdp = problem("B2")
    result = train(lambda: Hidden(mdp, vector=True), steps=40_000, critic="network")
    values = evaluate(mdp, result.policy(torch.eye(5)).detach().double().softmax(-1)[None].numpy())
    assert (values.gain[0], values.bias[0]) == pytest.approx((13.344538, 16.366005), abs=0.01)


@pytest.mark.iterations(25)
def test_a_gaussian_policy_on_the_user_s_module_acts_in_the_action_s_own_unit():
    def rule(t, state, action):
        return (
            np.array([1e4 + 100 * (t % 2)]),
            -abs(action[0] - (120 if state[0] > 1e4 else 180)),
            False,
        )

    def make():
        return Scripted(rule, Box(0, 2e4), Box(100, 200), first=np.array([1e4]))

    module = nn.Linear(1, 1)
    for parameter in module.parameters():
        nn.init.zeros_(parameter)
    result = train(make, policy=module, steps=20_002, run_dir="run")
    assert 19_990 < result.summary["env_steps"] <= 20_002
    agent = load_policy("run", nn.Linear(1, 1))
    assert [agent.act([x])[0] for x in (1e4, 1e4 + 100)] == pytest.approx([180, 120], abs=3)
    assert agent.act([1e4]) == result.act([1e4])


def test_a_time_limit_is_not_termination():
    def make():
        return TimeLimit(Scripted(lambda t, *_: ([t / 8], 1, False), Box(0, 1), first=[0]), 8)

    assert train(make, steps=80).summary["estimate"] == pytest.approx({"gain": 1, "bias": 0})


@pytest.mark.iterations(25)
def test_cart_pole_is_learned_logged_and_played_in_bounded_memory(nbwpg):
    result = nbwpg("train", "--env", "CartPole-v1", "--steps", 20_000, "--run-dir", "run")
    assert result.status == 0
    assert "warning" not in result.err.replace("warning: The reward was still rising", "")
    returns = [value for _, value in curves("run")["rollouts/episode_return"]]
    assert returns[0] < 50 < 300 < max(returns)
    assert json.loads(nbwpg("evaluate", "run", "--episodes", 5, "--json").out)["mean_return"] > 300
    critic = torch.load("run/checkpoint.pt", weights_only=True)["run"]["learner"]["critic"][
        "network"
    ]
    assert critic["window"][0].untyped_storage().nbytes() == 16_000 * 4 * 8


@pytest.mark.iterations(50)
def test_a_network_learns_lost_sales_and_its_interval_holds_the_exact_cost():
    result = train("lost-sales", steps=100_000, critic="network", copies=32)
    chain = model_of(LostSales(), lambda states: np.array([[result.act(s)] for s in states]))
    gain, (low, high) = solve(chain).gain, result.summary["interval"]["gain"]
    assert gain > -1.02 * 4.3953
    assert low < gain < high
    assert result.summary["optimum"]["gain"] == -4.3953


def test_a_sparse_reward_is_found_though_every_action_costs():
    result = train("MountainCarContinuous-v0", steps=30_000)
    assert result.summary["estimate"]["bias"] > 80


@pytest.mark.parametrize("name", ["queue", "queue-completion"])
@pytest.mark.iterations(40)
def test_q_1_breaks_the_tie_when_the_observations_are_vectors(name):
    """By the best of three seeds, since noise makes a true tie look real in a few runs of 100."""

    def limit(seed):
        result = train(lambda: queue_as_vectors(name), steps=300_000, copies=32, seed=seed)
        return next(jobs for jobs in range(20) if not result.act(np.array([jobs, 1.0])))

    first, second = limit(0), limit(1)
    assert (first if first == second else limit(2)) == {"queue": 3, "queue-completion": 2}[name]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_regime_in_force_is_on_the_curves_and_in_the_summary():
    """The observations are counted in a table until there are too many distinct ones."""
    random = np.random.default_rng(0)

    def make():
        rule = lambda t, *_: ([random.integers(100)], random.normal(), False)  # noqa: E731
        return Scripted(rule, Box(0, 100), first=[0])

    report = train(make, steps=1_000, copies=1, run_dir="run").summary
    first, second, *_ = report["regimes"]
    assert first == {"name": "observation-table", "from_step": 0}
    assert report["regime"] in ("noisy", "low-noise")
    for step, in_force in curves("run")["regime/observation-table"]:
        assert in_force == (step <= second["from_step"])


@pytest.mark.parametrize(
    ("episode", "tempts"),
    [([1, -2, 1, -1], False), ([-1, -1, -1, 0], True), ([-2, -2, 0, 3], True)],
)
def test_an_ending_tempts_a_new_policy_only_if_going_on_never_pays(episode, tempts):
    age = np.tile(np.arange(4), 10)
    steps = SimpleNamespace(reward=np.tile(episode, 10), age=age, absorbed=age == 3)
    assert (ending_cost(steps, progress=0) < 0) == tempts
    assert ending_cost(steps, progress=1) == pytest.approx(sum(episode))


def test_what_lies_beyond_a_lure_is_remembered_while_the_policy_avoids_it():
    run = begun(Config(steps=60_000, critic="network"), problem_named("lure"))
    critic, played = run.learner.critic.network, iterations(run)
    for _ in range(8):
        next(played)
    run.learner.theta[0, -2:] += torch.tensor([50.0, -50.0])  # from now on it never takes it
    constant = (each for each in played if not each.evaluation.td_error)
    next(constant)
    known = critic.features.prior.clone(), critic.mixing_time
    next(constant)
    assert known[0].any() and known[1] > 0
    assert torch.equal(critic.features.prior, known[0]) and critic.mixing_time == known[1]
