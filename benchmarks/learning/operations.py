"""Inventory and queueing networks, against their optima."""

import resource
import time
from functools import partial
from typing import Any

import numpy as np

from benchmarks import plain
from benchmarks.harness import IMAGES, Bench, publish, spread
from nbwpg_torch import solve, train
from nbwpg_torch.envs.problem import open_problem
from nbwpg_torch.policies.interface import interface_of
from nbwpg_torch.policies.trained import Agent
from nbwpg_torch.problems.models import Policy, model_of
from nbwpg_torch.problems.operations import CrissCross, DualSourcing, LostSales, Operations
from nbwpg_torch.problems.simulation import OperationsSimulation
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.training import Run

STEPS = 2_000_000
PLAIN = {  # each as a model, and as a user would write it
    "lost sales, lead 2, penalty 4": (LostSales(2, 4), partial(plain.LostSales, 2, 4)),
    "lost sales, lead 4, penalty 9": (LostSales(4, 9), partial(plain.LostSales, 4, 9)),
    "criss-cross, BM": (CrissCross(), plain.CrissCross),
    "dual sourcing": (DualSourcing(), plain.DualSourcing),
}
LONG = [  # env, its arguments, steps, the best known cost, and copies and steps to cost a policy
    ("lost-sales", {"lead": 8, "penalty": 9}, 10_000_000, "7.491", (4_000, 4_000)),
    ("criss-cross", {"regime": "BH"}, 50_000_000, "15.094, optimal", None),
]


def exact_cost(problem: Operations, policy: Policy) -> float:
    return -solve(model_of(problem, policy), "gain").gain


def simulated_cost(problem: Operations, policy: Policy, copies: int, steps: int) -> float:
    env, total = OperationsSimulation(problem, copies), 0.0
    state, _ = env.reset(seed=0)
    for step in range(-steps // 10, steps):  # the first tenth warms up
        state, reward, *_ = env.step(policy(state))
        total -= reward.mean() * (step >= 0) / steps
    return total


def batch_policy(result: Any, rows: int | None = None) -> Policy:
    """What `act` does, for a batch of observations with no masks."""
    agent = result.act.__self__
    agent = agent.with_rows(agent.spaces.with_rows(rows)) if rows else agent

    def policy(seen: Any) -> Any:
        pieces = np.array_split(seen, 1 + seen.size // 50_000)
        actions = np.concatenate([agent.on_states(piece) for piece in pieces if len(piece)])
        return actions.reshape(len(seen), *agent.spaces.action.shape)

    return policy


def policy_of(agent: Agent) -> Policy:
    """A model may hold more jobs than the environment's space, and they count as its most."""
    numbering = agent.spaces.states
    most = np.add(numbering.starts, numbering.sizes) - 1 if numbering else None
    return lambda states: agent.on_states(states if most is None else states.clip(max=most))


def trained(config: Config, env: Any = None) -> tuple[Policy, dict[str, Any]]:
    """The most likely action for a batch of states, and what the run took."""
    began, run = time.process_time(), Run(open_problem(config, env), config)
    summary, seconds = run.finish().summary, time.process_time() - began
    policy = policy_of(Agent(run.trainer.module, interface_of(run.trainer)))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    taken = {"seconds": seconds, "megabytes": megabytes, "critic": summary["critic"]}
    return policy, taken | {"interval": summary["interval"]["gain"]}


def plain_run(name: str, box: bool, seed: int, steps: int = STEPS) -> dict[str, Any]:
    problem, make = PLAIN[name]
    policy, taken = trained(Config(steps=steps, seed=seed), partial(make, box))
    return taken | {"cost": exact_cost(problem, policy)}


def long_run(name: str, arguments: dict[str, Any], steps: int, costing: Any, seed: int) -> Any:
    config = Config(env=name, env_kwargs=arguments, steps=steps, seed=seed)
    (policy, taken), problem = trained(config), open_problem(config).operations
    cost = simulated_cost(problem, policy, *costing) if costing else exact_cost(problem, policy)
    return taken | {"cost": cost}


def operations(bench: Bench) -> None:
    # On the others, the two kinds of space lead to the very same run.
    cases = [(name, True) for name in PLAIN] + [("dual sourcing", False)]
    rows = []
    for (name, box), runs in zip(
        cases, bench.by_seed([partial(plain_run, *c) for c in cases]), strict=True
    ):
        optimum = PLAIN[name][0].optimal_cost
        gaps = spread([100 * max(run["cost"] / optimum - 1, 0) for run in runs], ".2f")
        covered = sum(run["interval"][0] <= -run["cost"] <= run["interval"][1] for run in runs)
        space, seconds = (
            "`Box`" if box else "`MultiDiscrete`",
            np.median([r["seconds"] for r in runs]),
        )
        rows.append(
            (
                name,
                space,
                runs[0]["critic"],
                optimum,
                gaps,
                f"{covered} of {len(runs)}",
                f"{seconds:.0f} s",
            )
        )
    headers = "problem", "observation", "critic", "optimum", "gap, %", "coverage"
    publish("operations", (*headers, "CPU time"), rows)


def long_runs(bench: Bench) -> None:
    jobs = [
        partial(long_run, name, given, steps, costing) for name, given, steps, _, costing in LONG
    ]
    rows = []
    for (name, given, steps, best, _), runs in zip(LONG, bench.by_seed(jobs), strict=True):
        label = " ".join([name, *(f"{key}={value}" for key, value in given.items())])
        seconds = np.median([run["seconds"] for run in runs])
        rows.append(
            (
                f"`{label}`",
                f"{steps:,}",
                spread([r["cost"] for r in runs], ".3f"),
                best,
                f"{seconds:.0f} s",
            )
        )
    publish("long", ("problem", "steps", "our cost", "best known", "CPU time"), rows)


def admission_limit(name: str, post_mixing: str, seed: int) -> int:
    make = partial(plain.queue_as_vectors, name)
    act = train(make, steps=STEPS, seed=seed, post_mixing=post_mixing).act
    return next((jobs for jobs in range(20) if not act(np.array([jobs, 1.0]))), 20)


def vector_ties(bench: Bench) -> None:
    rows = []
    for name, best in (("queue", 3), ("queue-completion", 2)):
        jobs = [partial(admission_limit, name, term) for term in ("q1", "none")]
        counts = (runs.count(best) for runs in bench.by_seed(jobs, 10))
        rows.append((name, *(f"{count} of 10" for count in counts)))
    publish("vector-ties", ("problem", "bias-optimal", "without q_1"), rows)


def headline(bench: Bench) -> None:
    """The README's picture: the policy of its own command, as `nbwpg report` draws it."""
    from nbwpg_torch.report.decisions import decisions_of, likeliest_actions
    from nbwpg_torch.report.picture import picture

    config = Config(env="lost-sales")
    run = Run(open_problem(config), config)
    run.finish()
    state = {"trainer": run.trainer.state_dict(), "interface": interface_of(run.trainer)}
    decisions = decisions_of(
        state, likeliest_actions(state, Agent(run.trainer.module, state["interface"]))
    )
    (IMAGES / "lost-sales.png").write_bytes(picture(decisions))
