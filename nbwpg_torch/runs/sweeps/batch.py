"""Training a batch of runs, and the row that each leaves in a sweep's table."""

from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np
import torch

from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.loop import Iteration
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation.comparison import Comparison
from nbwpg_torch.evaluation.estimators.estimate import NORMAL_95
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.networks.modules import parameter_grid
from nbwpg_torch.runs import course
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.results.returned import Returned
from nbwpg_torch.runs.results.summary import results_of
from nbwpg_torch.runs.run import Progress, Run, Start
from nbwpg_torch.runs.sources import rules_of

_CURVE_POINTS = 20
_RELATIVE_TOLERANCE = 0.02  # for a problem that states none


class _Settled(Exception):
    """No run of the batch can move again."""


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
    run = Run(problem, config, rules_of(config, problem, trust_code=trust_code), starts=starts)
    steps, points = [], []

    def note(at: Evaluation) -> None:
        steps.append(run.ledger.taken or run.learner.iteration)
        points.append(_values(run, at))

    def watch(iteration: Progress) -> None:
        if isinstance(iteration, Iteration):
            done, planned = run.learner.iteration, run.learner.plan.iterations
            if stop_early and run.learner.optimiser.finished:
                raise _Settled
            if (done - 1) % max(planned // _CURVE_POINTS, 1) == 0 and done < planned:
                note(iteration.evaluation)

    run.watch = watch
    with torch_settings(config.threads), closing(run):
        course.begin(run)
        with suppress(_Settled):
            course.finish(run)
        at = run.learner.evaluate()
    run.exact.audit()
    note(at)
    columns = _measured(results_of(run, at))
    if not run.exact.model or run.returned_rule:
        points[-1] = columns["estimated_gain"], columns["estimated_bias"]
    if run.exact.model and run.returned_rule and (chosen := Returned(run).table) is not None:
        exact = run.exact.values(torch.eye(problem.spaces.actions.choices.size)[None, chosen].log())
        points[-1] = exact.gain, exact.bias
    if run.config.start_from:
        columns["returned"] = np.array([run.returned_kind])
    gain, bias = points[-1]
    columns = {"gain": gain, "bias": bias} | columns
    optimum = None
    if run.exact.model and not config.limits:
        best = run.exact.optimum()
        optimum = {"gain": best.gain, "bias": best.bias}
        columns["solved"] = _solved(problem, gain, bias, best.gain, best.bias).astype(int)
    if run.config.policy == "sigmoid":
        inits = np.array([start.init or (0.0, 0.0) for start in starts])
        columns |= {"init0": inits[:, 0], "init1": inits[:, 1]}
        columns |= {"theta0": run.learner.theta[:, 0], "theta1": run.learner.theta[:, 1]}
    table = zip(starts, *(column.tolist() for column in columns.values()), strict=True)
    rows = [
        {"seed": start.seed, "env_steps": run.ledger.taken, **dict(zip(columns, row, strict=True))}
        for start, *row in table
    ]
    gains, biases = np.swapaxes(points, 0, 1).tolist()
    return {"rows": rows, "optimum": optimum, "steps": steps, "gain": gains, "bias": biases}


def _measured(results: list[Comparison]) -> dict[str, Any]:
    """The columns that come from each run's final measurement."""
    found, columns = [each.measurements["policy"] for each in results], {}
    figures = {"gain": [x.gain for x in found], "bias": [x.bias for x in found]}
    for name, each in figures.items():
        columns[f"estimated_{name}"] = np.array([x.estimate for x in each])
    for name, each in figures.items():
        columns[f"{name}_standard_error"] = np.ptp([x.interval for x in each], 1) / (2 * NORMAL_95)
    columns["settled"] = np.array([int(not x.doubt) for x in found])
    for name in found[0].measures:
        columns[f"measure {name}"] = np.array([x.measures[name].estimate for x in found])
    if "baseline" in results[0].measurements:  # a batch with a rule has only one run
        apart = results[0].differences["policy"]
        columns["gain_less_baseline"] = np.array([apart.gain.estimate])
        columns["bias_less_baseline"] = np.array([apart.bias.estimate])
        columns["verdict"] = np.array([apart.verdict])
    for number, (_, other) in enumerate(results[0].scenarios, 1):
        columns |= {f"{k} in scenario {number}": x for k, x in _measured([other]).items()}
    return columns


def _values(run: Run, at: Evaluation) -> tuple[Floats, Floats]:
    """Exact where a model is known, and otherwise the critic's."""
    if run.exact.model is None:
        return at.gain.numpy(), at.bias.numpy()
    exact = run.exact.values(run.exact.log_probs(run.learner.parameters, at))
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
