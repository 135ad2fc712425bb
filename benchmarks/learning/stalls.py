"""Whether the step ever stalls, on small MDPs that show themselves only through reset and step."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.generated import Shown, plain
from benchmarks.harness import Bench, publish
from nbwpg_torch import solve
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.starting import new_run

CASES, FIRST_CASE, STEPS = 200, 6000, 10_000


def vectors(states: int, seed: int) -> Any:
    """In turn: the index as one number, a place on a grid, and three numbers that mean nothing."""
    index, rng = np.arange(states), np.random.default_rng(seed)
    forms = index[:, None], np.stack(np.divmod(index, 4), -1), rng.normal(size=(states, 3))
    return forms[seed % 3].astype(np.float32)


def gap_run(seed: int, episodic: bool, box: bool, steps: int = STEPS) -> dict[str, Any]:
    """The gap to the optimum, as a share of a random policy's, and whether the run stalled."""
    mdp = plain(seed, episodic)
    views = vectors(len(mdp.states), seed) if box else np.arange(len(mdp.states))
    run = new_run(Config(seed=seed, steps=steps), env=partial(Shown, mdp, views))
    act = run.finish().act
    played = np.eye(mdp.shape[1])[[act(view) for view in views] * mdp.available.all(-1)]
    at_random = mdp.available / mdp.available.sum(-1, keepdims=True)
    name = "bias" if episodic else "gain"
    found = getattr(evaluate(mdp, np.stack([played, at_random])), name)
    gap, widest = getattr(solve(mdp), name) - found
    stalled = bool(run.trainer.optimiser.stalled(run.trainer.evaluate()))
    return {"gap": max(gap / widest, 0.0), "stalled": stalled}


def stalls(bench: Bench) -> None:
    rows = []
    for episodic, box in np.ndindex(2, 2):
        cases = range(FIRST_CASE, FIRST_CASE + CASES)
        runs = bench.run([partial(gap_run, seed, bool(episodic), bool(box)) for seed in cases])
        gaps = np.array([run["gap"] for run in runs])
        rows.append(
            (
                *(("continuing", "episodic")[episodic], ("`Discrete`", "`Box`")[box]),
                f"{np.sum(gaps < 1e-9)} of {CASES}",
                *(f"{gap:.2%}" for gap in np.quantile(gaps, [0.5, 0.9, 0.99, 1])),
                sum(run["stalled"] for run in runs),
            )
        )
    headers = "task", "shown as", "optimal", "median gap", "90%", "99%", "largest", "stalled"
    publish("stalls", headers, rows)
