"""Why the table critic takes its state weightings from the TD system."""

import numpy as np

from benchmarks.harness import Bench, publish
from nbwpg_torch.actor_critic.loop import Trainer
from nbwpg_torch.envs.problem import open_problem
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.run import Start


def weightings(bench: Bench) -> None:
    """H[s0] of the uniform policy from the same 20,000 steps: by replay, and by counting visits."""
    rows, runs, length, steps = [], 50, 100, 20_000
    for name in ("B3", "riverswim", "printer-mail"):
        config = Config(env=name, policy="softmax", objective="gain")
        trainer = Trainer(open_problem(config), config, [Start(seed) for seed in range(runs)])
        mdp = trainer.task.model
        uniform = np.full((runs, 1, *mdp.shape), 0.5)
        batch = trainer.sampler.collect(uniform, steps, np.full(runs, length))
        trainer.critic.learn(batch)
        replayed = trainer.evaluate().deviation.numpy()
        signs = np.where(batch.age < length // 2, 1, -1) * length / steps
        counted = [
            np.bincount(s, w, len(mdp.states)) for s, w in zip(batch.state, signs, strict=True)
        ]
        truth = evaluate(mdp, uniform[0]).deviation
        errors = (np.linalg.norm(x - truth, axis=-1).mean() for x in (replayed, np.array(counted)))
        rows.append((name, *(f"{error / np.linalg.norm(truth):.1%}" for error in errors)))
    publish("weightings", ("problem", "by replay (the default)", "by counting visits"), rows)
