"""One run from start to finish: its stages, with their curves, checkpoints and summary."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from nbwpg_torch import atomic
from nbwpg_torch.actor_critic.loop import Iteration
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.workers.pools import open_pool
from nbwpg_torch.errors import EnvironmentFault, InputError, note
from nbwpg_torch.imports import file_of
from nbwpg_torch.policies.interface import Interface
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.policy import Visited
from nbwpg_torch.policies.trained import TrainedPolicy
from nbwpg_torch.report.decisions import decisions_of, likeliest_actions
from nbwpg_torch.report.picture import has_picture, picture
from nbwpg_torch.runs import stages
from nbwpg_torch.runs.config import RULE_SETTINGS, Config
from nbwpg_torch.runs.pacing import Pacer
from nbwpg_torch.runs.results.curves import Curves
from nbwpg_torch.runs.results.summary import summarise
from nbwpg_torch.runs.run import Run
from nbwpg_torch.runs.stopping import deferred_signals
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.checkpoint import Checkpoint
from nbwpg_torch.runs.store.folder import CHECKPOINT, EXTENSION, FREE, SUMMARY, Folder

# It is called whenever the run has taken steps, with the iteration if the learner took them.
Watch = Callable[[Run, Iteration | None], None]
_SAVE_EVERY = 2.0  # seconds
_QUICK_SAVE = 0.1  # seconds; a slower one is made that much less often
_WORTH_LEARNING = 1.1  # times the steps that a run has taken
_MOST_VISITED = 2_000_000  # numbers in the observations that a checkpoint shows to a report


@dataclass(frozen=True)
class Result:
    policy: nn.Module  # maps a batch of observations to logits, or to means and log deviations
    act: Callable[..., Any]  # the most likely action for one of the environment's observations
    summary: dict[str, Any]  # as in summary.json
    run_dir: Path | None


class _Stopped(Exception):
    """A signal has come, and the run is between two iterations."""


class Training:
    """A run with what surrounds it: its workers, its clock, and its folder if it has one."""

    def __init__(self, run: Run, watch: Watch = lambda run, iteration: None) -> None:
        self.run, self.curves, self._watch = run, Curves(run), watch
        self.folder: Folder | None = None
        self.paced = bool(run.config.minutes)  # whether the clock sets the budget
        self.extends = False  # whether the folder holds a finished result, which must stay whole
        self.was_raised = False  # whether the budget has just been
        self._opened, self._seconds = time.perf_counter(), 0.0
        self.held = ExitStack()  # the workers, the environments and the folder's lock

    @property
    def path(self) -> Path | None:
        return self.folder.path if self.folder else None

    def begin(self, checkpoint: Checkpoint | None = None) -> None:
        """Play the stages before learning, unless a `checkpoint` holds what they found."""
        run = self.run
        run.watch = lambda iteration: self._watch(run, iteration)
        with ExitStack() as held, torch_settings(run.config.threads):
            run.problem = _with_workers(run.problem, run.config, held)
            held.callback(run.close)
            if checkpoint:
                run.problem = run.problem.with_traits(checkpoint.traits)
                run.settle()
                run.open_learner()
            else:
                stages.begin(run)
            self.held.enter_context(held.pop_all())

    def restore(self, checkpoint: Checkpoint) -> None:
        self.run.load_state_dict(checkpoint.run)
        self.curves.load_state_dict(checkpoint.curves)
        self._seconds, self.run.survey = checkpoint.seconds, checkpoint.survey
        masks = self.run.problem.spaces.masks  # the remaining steps may show no mask
        masks.seen |= checkpoint.interface.masked
        masks.optional |= checkpoint.interface.mask_optional

    def finish(self) -> Result:
        with self.held, torch_settings(self.run.config.threads):
            learned = self.run.learner.iteration
            with deferred_signals() as signals:
                self._play(signals)
            if self.was_raised and self.run.learner.iteration == learned:
                note(_too_small(self.run))
            summary = {"format": storage.FORMAT} | summarise(self.run, self._seconds)
            if self.folder and self.extends:
                self.folder.replace_result(summary, self.run.problem, self.run.ledger.total)
            elif self.path:
                storage.write_json(self.path / SUMMARY, summary)
            policy = TrainedPolicy(self.run.module, self._interface())
        return Result(policy.module, policy.act, summary, self.path)

    def _play(self, signals: list[int]) -> None:
        run = self.run
        self._save()
        began, due = time.perf_counter() - self._seconds, self._seconds + _SAVE_EVERY
        minutes = run.config.minutes if self.paced else None
        pacer = Pacer(run, minutes and self._opened - self._seconds + 60 * minutes)

        def watch(iteration: Iteration | None) -> None:
            nonlocal due
            self._watch(run, iteration)
            if not iteration:
                return
            self._seconds = time.perf_counter() - began
            if self.path:
                self.curves.add(iteration, self._seconds)
            pacer.see(iteration.steps)
            if signals:
                raise _Stopped
            if self._seconds >= due:
                with suppress(atomic.InUse):  # the last checkpoint stays, until the next save
                    self._save()
                spent = time.perf_counter() - began - self._seconds
                due = self._seconds + _SAVE_EVERY * max(1.0, spent / _QUICK_SAVE)

        run.watch = watch
        try:
            stages.finish(run)
        except _Stopped:
            pass
        except EnvironmentFault:
            self._save()  # it failed while collecting, before anything was changed
            raise
        self.curves.add_measurement()
        self._save(last=not signals)

    def _save(self, last: bool = False) -> None:
        run = self.run
        # While the barrier is lowered, the learner's own policy is not fit to be used.
        run.learner.actor.assign(run.candidates.get("gain", run.learner).theta[0])
        if not self.folder:
            return
        if not self.extends:
            self.folder.follow(run.problem, run.ledger.total if self.paced else None)
        interface, visited, chosen, image = self._interface(), self._visited(), None, None
        if last:
            chosen = likeliest_actions(TrainedPolicy(run.module, interface, visited))
            decisions = None if chosen is None else decisions_of(interface, visited, chosen)
            image = picture(decisions) if decisions and has_picture(decisions) else None
        # The curves go first, since the checkpoint records how far they reach.
        self.curves.write(self.folder.path, image)
        checkpoint = Checkpoint(
            run=run.state_dict(),
            curves=self.curves.state_dict(),
            seconds=self._seconds,
            identity=identity_of(run),
            interface=interface,
            traits=run.problem.traits,
            visited=visited,
            likeliest=chosen,
            survey=run.survey,
        )
        name = EXTENSION if self.extends else CHECKPOINT
        storage.write_tensors(self.folder.path / name, checkpoint.stored())

    def _interface(self) -> Interface:
        problem, sampler = self.run.problem, self.run.learner.sampler
        available = sampler.available[0] if problem.spaces.is_finite else None
        return Interface.of(problem, available, self.run.draws)

    def _visited(self) -> Visited | None:
        visited = self.run.learner.critic.visited(self.run.learner.parameters)
        if self.run.favourite == "bias":  # the critic's last steps are those of another policy
            visited = Visited._make(column.numpy() for column in self.run.bias_phase.visited)
        if not visited or self.run.problem.spaces.is_finite:
            return visited
        every = 1 + visited.observation.size // _MOST_VISITED
        return Visited._make(column[::every] for column in visited)


def _too_small(run: Run) -> str:
    enough = run.ledger.total
    while enough - run.shares_for(enough).after_learning < _WORTH_LEARNING * run.ledger.taken:
        enough += enough // 20 + 1
    return (
        "This extension took no steps of learning, since a new result must be measured within the "
        f"same budget. To train further, ask for --steps {float(f'{enough:.2g}'):.0f} or more."
    )


def _with_workers(problem: Problem, config: Config, held: ExitStack) -> Problem:
    if not (config.workers or config.scheduler):
        return problem
    if problem.vector_size:
        raise InputError(
            "Workers make their own copies, so they need the plain environment, not a vector one."
        )
    if problem.is_model:
        note(f"{problem.name} is a table, which one process simulates faster than workers could.")
        return problem
    pool = open_pool(config.workers, config.scheduler)
    held.callback(pool.close)
    return replace(problem, pool=pool)


def identity_of(run: Run) -> dict[str, Any]:
    """What must not change under a checkpoint. The user's files may move, and so may the run."""
    settings, env = run.config.settings(), run.config.env
    settings["steps"] = run.ledger.total
    settings["env"] = env.rpartition(":")[2] if env and file_of(env) else env
    settings |= {name: bool(settings[name]) for name in RULE_SETTINGS}
    return {name: value for name, value in settings.items() if name not in ("policy", *FREE)}
