"""The measurements behind two choices in the critics."""

from functools import partial
from typing import Any

import numpy as np
import torch
from nbwpg_torch.rollouts.continuous import Segments
from torch import Tensor

from benchmarks import control
from benchmarks.harness import Bench, publish
from nbwpg_torch.critics.network.critic import NetworkCritic
from nbwpg_torch.critics.network.features import Features
from nbwpg_torch.exact.evaluation import evaluate
from nbwpg_torch.experiments.run import Run
from nbwpg_torch.rollouts.task import open_task
from nbwpg_torch.training.config import Config
from nbwpg_torch.training.loop import Start, Trainer


class RandomFeatures(Features):
    """256 random Fourier features at a range of bandwidths, and the observation itself."""

    def __init__(self, size: int, seed: int) -> None:
        super().__init__(size, seed)
        spread = torch.linspace(0.5, 2, 256) / size**0.5
        self._frequencies = torch.randn(size, 256, generator=self.random) * spread
        self._phases = 2 * torch.pi * torch.rand(256, generator=self.random)

    def __call__(self, observations: Tensor) -> Tensor:
        waves = (observations.float() @ self._frequencies + self._phases).cos() / 128**0.5
        return torch.cat([observations / observations.shape[-1] ** 0.5, waves], dim=-1)

    def learn(self, observations: Tensor, values: Tensor) -> None:
        pass


class Heads(Features):
    """Remembers its targets' unit, so that the two heads can serve as v_b and v_1."""

    unit: tuple[Any, Any] = (0.0, 0.0)

    def learn(self, observations: Tensor, values: Tensor) -> None:
        self.unit = values.mean(0), values.std(0)
        super().learn(observations, values)

    @torch.no_grad()
    def predict(self, observations: Tensor) -> Tensor:
        return self.unit[0] + self.unit[1] * self.network(observations.float()).double()


class HeadsCritic(NetworkCritic):
    """The same network, read from its heads with no least-squares solve."""

    def _fit(self, *arguments: Any) -> Any:
        fit, window = super()._fit(*arguments), Segments(*self.window)
        here = self.features.predict(self._normaliser(window.observation))
        following = self.features.predict(self._normaliser(window.next_observation))
        reward = torch.stack([window.reward, -here[..., 0]], dim=-1)
        td_error = reward + following * ~window.absorbed[..., None] - here
        if not fit.system.episodic:
            td_error -= td_error.mean((0, 1))  # the gain
        return fit._replace(values=here, td_error=td_error)


def candidate(name: str, steps: int, seed: int, kind: str) -> dict[str, Any]:
    config = Config(env=name, steps=steps, seed=seed)
    run = Run(open_task(config), config)
    critic, size = run.trainer.critic, run.trainer.task.spaces.observation_size
    critic.features = (RandomFeatures if kind == "random" else Heads)(size, seed)
    if kind == "heads":
        critic.__class__ = HeadsCritic
    return control.finish(run)


def candidates(bench: Bench) -> None:
    tasks, seeds = control.TASKS[1:], range(control.FIRST_SEED, control.FIRST_SEED + 1)
    rows = []
    for label, function, settings in [
        ("least-squares TD on learned features (the default)", control.ours, {}),
        ("least-squares TD on random features", candidate, {"kind": "random"}),
        ("a network with two heads", candidate, {"kind": "heads"}),
    ]:
        runs = bench.run(
            [partial(function, n, control.SHORT, s, **settings) for n in tasks for s in seeds]
        )
        rows.append((label, *(f"{run['return']:.1f}" for run in runs)))
    publish("critics", ("critic", *tasks), rows)


def weightings(bench: Bench) -> None:
    """H[s0] of the uniform policy from the same 20,000 steps: by replay, and by counting visits."""
    rows, runs, length, steps = [], 50, 100, 20_000
    for name in ("B3", "riverswim", "printer-mail"):
        config = Config(env=name, policy="softmax", objective="gain")
        trainer = Trainer(open_task(config), config, [Start(seed) for seed in range(runs)])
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
