"""What TensorBoard shows of a single run."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nbwpg_torch.actor_critic.critics.critic import Evaluation, Levels
from nbwpg_torch.actor_critic.gradients import gradient, post_mixing_term, pre_mixing_term
from nbwpg_torch.actor_critic.loop import Iteration
from nbwpg_torch.improve.search.trials import Scores
from nbwpg_torch.policies.networks.actor import SampledChoices
from nbwpg_torch.runs.run import Run
from nbwpg_torch.runs.store.events import Point, append_events
from nbwpg_torch.stateful import Stateful

_SMALL_BATCH = 6000  # steps


class Curves(Stateful):
    """Holds points until the next checkpoint, so that the two never disagree."""

    saved = ("size", "last_step")

    def __init__(self, run: Run) -> None:
        self._run = run
        self._pending: list[tuple[Point, Evaluation | None]] = []
        self.size = self.last_step = 0  # how far the event file reaches

    def add(self, progress: Iteration | Scores, seconds: float) -> None:
        if isinstance(progress, Iteration):
            return self._add_iteration(progress, seconds)
        run, middle = self._run, np.median(progress.values.mean(0), 0)
        assert run.search
        self.last_step = run.ledger.taken
        scalars = {f"{'bias' if progress.are_totals else 'gain'}/tuning": middle[0]}
        scalars |= {f"parameters/{name}": np.mean(x) for name, x in run.search.values.items()}
        scalars |= {f"{name}/baseline": level for name, level in run.preview.items()}
        scalars |= self._totals(middle[1:])
        self._pending.append(((self.last_step, time.time(), scalars), None))

    def _add_iteration(self, iteration: Iteration, seconds: float) -> None:
        (_, _, at, levels, scores, step), run = iteration, self._run
        learner, taken = run.learner, run.ledger.taken
        position = taken if run.ledger.total else learner.iteration
        if position <= self.last_step:
            return
        self.last_step = position
        visits = (at.deviation.abs() + at.stationary)[..., None] * at.mass
        entropy = -(visits * at.log_probs).sum() / visits.sum().clamp_min(1e-300)
        if isinstance(at.choices, SampledChoices):  # a Gaussian's log pi omits this constant
            entropy += at.choices.distribution.amounts / at.choices.width * np.log(2 * np.pi) / 2
        scalars: dict[str, Any] = {
            "gain/estimated": at.gain,
            "bias/estimated": at.bias,
            "barrier/phase": step.bias_phase,
            "barrier/multiplier": step.multiplier,
            "barrier/slack": step.slack,
            "critic/td_error": at.td_error,
            "critic/gain_standard_error": at.gain_error,
            "policy/step_size": step.length,
            "policy/entropy": entropy,
            "rollouts/length": min(learner.rollouts.longest, run.ledger.total),
            "rollouts/steps_per_second": taken / seconds,
        }
        # On a large batch, these would take a tenth of the run if every iteration had them.
        if not at.choices.sampled or scores.shape[1] <= _SMALL_BATCH or learner.iteration % 5 == 1:
            terms = torch.stack([pre_mixing_term(at), post_mixing_term(at)], -1)
            norms = gradient(scores, at.mass, terms)[0].norm(dim=0)
            scalars["gradient/pre_mixing_norm"], scalars["gradient/post_mixing_norm"] = norms
        for regime in run.regimes:  # each one met so far is 1 while in force, and otherwise 0
            scalars[f"regime/{regime['name']}"] = regime["name"] == at.regime
        for last in run.bias_phase.rounds[-1:]:
            if last["step"] == taken:
                scalars |= {f"bias_phase/{name}_change": last[name] for name in ("gain", "bias")}
        if returns := learner.sampler.returns:
            scalars["rollouts/episode_return"] = np.mean(returns)
            returns.clear()
        scalars |= {f"{name}/baseline": level for name, level in run.preview.items()}
        if levels:
            scalars |= self._measures(levels)
        simulator = run.problem.operations
        if simulator and simulator.optimal_cost and not run.problem.limits:
            scalars["gain/optimal"] = -simulator.optimal_cost
        point = position, time.time(), {tag: float(value) for tag, value in scalars.items()}
        exact = self._run.exact.model and run.problem.spaces.is_finite
        self._pending.append((point, at if exact else None))

    def add_measurement(self) -> None:
        """The final figures, at the step where measuring them ended."""
        run = self._run
        if run.results and run.ledger.taken > self.last_step:
            found, self.last_step = run.results[0].measurements, run.ledger.taken
            scalars = self._totals([x.estimate for x in found["policy"].measures.values()])
            for name in filter(found.__contains__, ("baseline", "tuned", "policy")):
                each, kind = found[name], "measured" if name == "policy" else name
                scalars |= {f"gain/{kind}": each.gain.estimate, f"bias/{kind}": each.bias.estimate}
            if phase := run.bias_phase.result:
                scalars |= {f"bias_phase/{k}": phase[k] for k in ("bias_won", "gain_at_risk")}
            self._pending.append(((self.last_step, time.time(), scalars), None))

    def write(self, folder: Path, picture: bytes | None = None) -> None:
        if self._run.has_learner:
            self._run.exact.audit()
        if (evaluations := [at for _, at in self._pending if at]) and self._run.exact.model:
            self._add_exact(evaluations)
        for (_, _, scalars), _ in self._pending * self._run.problem.is_cost:
            gains = {tag[5:]: value for tag, value in scalars.items() if tag.startswith("gain/")}
            scalars.update({f"cost/{kind}": -value for kind, value in gains.items()})
        points, shown = (point for point, _ in self._pending), picture and (self.last_step, picture)
        self.size = append_events(folder, self.size, points, shown or None)
        self._pending = []

    def _measures(self, levels: Levels) -> dict[str, float]:
        problem, prices = self._run.problem, self._run.learner.prices
        scalars = self._totals(levels.values[1:])
        if prices.limits:  # the critic's own gain and bias include the charges
            scalars[f"{'bias' if levels.are_totals else 'gain'}/estimated"] = levels.values[0]
            texts, charges = np.array([x.text for x in prices.limits]), prices.charges
            charges = charges[-len(texts) :]
            scalars |= {f"prices/{x.text}": charges[texts == x.text].mean() for x in problem.limits}
        return scalars

    def _totals(self, values: Any) -> dict[str, float]:
        """Of the measures, from the `values` of their columns. Rows get no curves of their own."""
        problem = self._run.problem
        totals = dict(zip(problem.conventions.measures.keys, values, strict=False))
        ratios = [x for x in problem.limits if x.per and totals[x.per]]
        totals |= {x.name: totals[x.measure] / totals[str(x.per)] for x in ratios}
        return {f"measures/{name}": value for name, value in totals.items()}

    def _add_exact(self, evaluations: list[Evaluation]) -> None:
        """All at once, since a batch of policies costs little more than one."""
        exact = self._run.exact.values(torch.cat([at.log_probs for at in evaluations]))
        optimum = self._run.exact.optimum()
        tables = [scalars for (_, _, scalars), at in self._pending if at]
        for index, (scalars, at) in enumerate(zip(tables, evaluations, strict=True)):
            weights = (at.deviation.abs() + at.stationary)[0, :, None] * at.choices.available[0]
            error = at.q_b[0] - torch.from_numpy(exact.q_b[index, : len(weights)])
            scalars.update(
                {
                    "gain/exact": exact.gain[index],
                    "gain/optimal": optimum.gain,
                    "bias/exact": exact.bias[index],
                    "bias/optimal": optimum.bias,
                    "critic/q_b_error": float(((weights * error**2).sum() / weights.sum()).sqrt()),
                }
            )
            for name in ("gain/optimal", "bias/optimal", "critic/q_b_error") * bool(
                self._run.problem.limits
            ):
                del scalars[name]  # the model knows nothing of limits
