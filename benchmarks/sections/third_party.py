"""Every environment of PyPI's or-gymnasium and gym-invmgmt, at the defaults."""

import warnings
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from benchmarks.costing import mean_return
from benchmarks.harness import Bench, publish
from nbwpg_torch import train

STEPS, EPISODES = 10_000, 10


class Strict(gymnasium.Wrapper):
    """Fails on an action that the last observation's mask forbids."""

    def reset(self, **arguments: Any) -> Any:
        self._last = self.env.reset(**arguments)
        return self._last

    def step(self, action: Any) -> Any:
        seen = self._last[0]
        assert (
            not isinstance(seen, dict) or "action_mask" not in seen or seen["action_mask"][action]
        )
        self._last = self.env.step(action)
        return self._last


def trains(name: str, seed: int) -> dict[str, Any] | None:
    """The mean returns of random actions and of the trained policy. None if the first fail."""

    def make() -> Strict:
        return Strict(gymnasium.make(name, disable_env_checker=True))

    env = make()
    env.action_space.seed(0)

    def at_random(seen: Any) -> Any:
        if isinstance(seen, dict) and "action_mask" in seen:
            return env.action_space.sample((np.asarray(seen["action_mask"]) != 0).astype("int8"))
        return env.action_space.sample()

    try:
        baseline = mean_return(env, at_random, EPISODES)
    except ValueError:
        return None
    with warnings.catch_warnings(action="ignore"):
        result = train(make, steps=STEPS, seed=seed)
        return {"random": baseline, "ours": mean_return(env, result.act, EPISODES)}


def third_party(bench: Bench) -> None:
    from or_gymnasium import ENV_SPECS

    packages = {
        "or-gymnasium": [f"or_gymnasium:{name}" for name in ENV_SPECS],
        "gym-invmgmt": [f"gym_invmgmt:GymInvMgmt/{name}-v0" for name in ("MultiEchelon", "Serial")],
    }
    rows = []
    for package, names in packages.items():
        results = bench.by_seed([partial(trains, name) for name in names])
        working = [runs for runs in results if all(runs)]
        broken = [
            name.partition(":")[2]
            for name, runs in zip(names, results, strict=True)
            if not all(runs)
        ]
        better = sum(
            np.median([run["ours"] - run["random"] for run in runs]) > 0 for runs in working
        )
        rows.append(
            (package, f"{len(working)} of {len(names)}", better, ", ".join(broken) or "none")
        )
    headers = "train, with no forbidden action", "beat random actions", "fail by themselves"
    publish("third-party", ("package", *headers), rows)
