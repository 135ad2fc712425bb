"""Training a batch of runs, and the row that each leaves in a sweep's table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.loop import Trainer
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation.estimators.estimate import NORMAL_95
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.networks.modules import parameter_grid
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.results.summary import measurements
from nbwpg_torch.runs.run import Start
from nbwpg_torch.runs.sources import rules_of

_CURVE_POINTS = 20
_RELATIVE_TOLERANCE = 0.02  # for a problem that states none


def grid_starts(seed: int, resolution: int = 41) -> list[Start]:
    """The paper's starts for the sigmoid policy."""
    return [Start(seed, (a, b)) for a, b in parameter_grid(resolution).tolist()]


def train_batch(
    problem: Problem,
    config: Config,
    starts: Sequence[Start],
    stop_early: bool = False,
    trust_code: bool = False,
) -> dict[str, Any]:
    """Rows, and [points, B] curves of the gain and the bias against `steps`, as plain values.

    With `stop_early`, the loop ends once no run can move again.
    """
    with torch_settings(config.threads):
        trainer = Trainer(
            problem, config, starts, rules=rules_of(config, problem, trust_code=trust_code)
        )
        every, steps, points = max(trainer.plan.iterations // _CURVE_POINTS, 1), [], []
        try:
            for iteration in trainer:
                if stop_early and trainer.optimiser.finished:
                    break
                if (
                    trainer.iteration - 1
                ) % every == 0 and trainer.iteration < trainer.plan.iterations:
                    steps.append(trainer.env_steps or trainer.iteration)
                    points.append(_values(trainer, iteration.evaluation))
        finally:
            trainer.sampler.close()
        at = trainer.evaluate()
    exact_values = trainer.exact
    exact_values.audit()
    records = measurements(trainer, at)
    found = np.array([list(record["estimate"].values()) for record in records]).T
    widths = np.diff([list(record["interval"].values()) for record in records])[..., 0].T
    gain, bias = _values(trainer, at) if exact_values.model else found
    steps.append(trainer.env_steps or trainer.iteration)
    points.append((gain, bias))
    names = "estimated_gain", "estimated_bias", "gain_standard_error", "bias_standard_error"
    columns: dict[str, Any] = {"gain": gain, "bias": bias}
    columns |= dict(zip(names, (*found, *widths / (2 * NORMAL_95)), strict=True))
    columns["settled"] = np.array([int(not record["doubt"]) for record in records])
    for name in records[0]["measures"]:
        columns[f"measure {name}"] = np.array([x["measures"][name]["estimate"] for x in records])
    if baseline := records[0].get("baseline"):  # a batch with a rule has only one run
        columns |= {
            f"{name}_less_baseline": np.array([baseline["difference"][name]])
            for name in ("gain", "bias")
        }
        columns["verdict"] = np.array([baseline["verdict"]])
    optimum = None
    if exact_values.model and not config.limits:
        best = exact_values.optimum()
        optimum = {"gain": best.gain, "bias": best.bias}
        columns["solved"] = _solved(problem, gain, bias, best.gain, best.bias).astype(int)
    if trainer.config.policy == "sigmoid":
        inits = np.array([start.init or (0.0, 0.0) for start in starts])
        columns |= {"init0": inits[:, 0], "init1": inits[:, 1]}
        columns |= {"theta0": trainer.theta[:, 0], "theta1": trainer.theta[:, 1]}
    table = zip(starts, *(column.tolist() for column in columns.values()), strict=True)
    rows = [
        {"seed": start.seed, "env_steps": trainer.env_steps, **dict(zip(columns, row, strict=True))}
        for start, *row in table
    ]
    gains, biases = np.swapaxes(points, 0, 1).tolist()
    return {"rows": rows, "optimum": optimum, "steps": steps, "gain": gains, "bias": biases}


def _values(trainer: Trainer, at: Evaluation) -> tuple[Floats, Floats]:
    """Exact where a model is known, and otherwise the critic's."""
    if trainer.exact.model is None:
        return at.gain.numpy(), at.bias.numpy()
    exact = trainer.exact.values(trainer.exact.log_probs(trainer.parameters, at))
    return exact.gain, exact.bias


def _solved(
    problem: Problem, gain: Floats, bias: Floats, best_gain: float, best_bias: float
) -> Flags:
    tolerances: Sequence[float]
    if problem.built_in:
        tolerances = problem.built_in.gain_tolerance, problem.built_in.bias_tolerance
    else:
        mdp = problem.require_model("Judging")
        best = np.where(mdp.available, mdp.expected_reward, -np.inf).max(-1)
        floor = 1e-6 * np.median(abs(best - best_gain)) + 1e-9
        tolerances = tuple(_RELATIVE_TOLERANCE * abs(x) + floor for x in (best_gain, best_bias))
    return (abs(gain - best_gain) <= tolerances[0]) & (abs(bias - best_bias) <= tolerances[1])
