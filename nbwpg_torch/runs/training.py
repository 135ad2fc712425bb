"""One run from start to finish: its stages, with their curves, checkpoints and summary."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

from torch import nn

from nbwpg_torch import atomic
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.workers.pools import open_pool
from nbwpg_torch.errors import EnvironmentFault, InputError, note
from nbwpg_torch.imports import after_file, file_of
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.returned import ReturnedRule
from nbwpg_torch.policies.trained import TrainedPolicy
from nbwpg_torch.report.decisions import decisions_of
from nbwpg_torch.report.picture import has_picture, picture
from nbwpg_torch.runs import course, rule_stages
from nbwpg_torch.runs.config import RULE_SETTINGS, Config
from nbwpg_torch.runs.pacing import Pacer
from nbwpg_torch.runs.results.curves import Curves
from nbwpg_torch.runs.results.returned import Returned
from nbwpg_torch.runs.results.summary import summarise
from nbwpg_torch.runs.run import Progress, Run
from nbwpg_torch.runs.stopping import deferred_signals
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.checkpoint import Checkpoint
from nbwpg_torch.runs.store.folder import CHECKPOINT, EXTENSION, FREE, SUMMARY, Folder

Watch = Callable[[Run, Progress], None]
_SAVE_EVERY = 2.0  # seconds
_QUICK_SAVE = 0.1  # seconds; a slower one is made that much less often
_OPEN_ENDED = ("confirm", "review", "choose", "measure")  # stages, where no budget was given
_WORTH_LEARNING = 1.1  # times the steps that a run has taken


@dataclass(frozen=True)
class Result:
    _returned: TrainedPolicy | ReturnedRule
    summary: dict[str, Any]  # as in summary.json
    run_dir: Path | None

    @property
    def act(self) -> Callable[..., Any]:
        """It gives the most likely action for one of the environment's observations."""
        return self._returned.act

    @property
    def policy(self) -> nn.Module:
        """It maps a batch of observations to logits, or to means and log deviations."""
        return self._returned.module


class _Stopped(Exception):
    """A signal has come, and the run is between two iterations."""


class _Abandoned(Exception):
    """A signal has come in a stage that may last long, and that a resumed run plays again."""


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
                rule_stages.open_search(run)
                if checkpoint.run["learner"]:
                    run.open_learner()
            else:
                course.begin(run)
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
            run, learned = self.run, self._learned()
            with deferred_signals() as signals, suppress(_Abandoned):
                self._play(signals)
                self.curves.add_measurement()
                self._save(returned := Returned(run, has_ended=not signals), last=not signals)
            if self.was_raised and self._learned() == learned:
                note(_too_small(run))
            summary = {"format": storage.FORMAT} | summarise(run, returned, self._seconds)
            if self.folder and self.extends:
                self.folder.replace_result(summary, run.problem, run.ledger.total)
            elif self.path:
                storage.write_json(self.path / SUMMARY, summary)
            return Result(returned.policy(), summary, self.path)

    def _learned(self) -> int:
        """The iterations and the trials so far."""
        run = self.run
        trials = len(run.search.trials) if run.search else 0
        return trials + (run.learner.iteration if run.has_learner else 0)

    def _play(self, signals: list[int]) -> None:
        run = self.run
        self._save()
        began, due = time.perf_counter() - self._seconds, self._seconds + _SAVE_EVERY
        minutes = run.config.minutes if self.paced else None
        pacer = Pacer(run, minutes and self._opened - self._seconds + 60 * minutes)

        def watch(progress: Progress) -> None:
            nonlocal due
            self._watch(run, progress)
            self._seconds = time.perf_counter() - began
            if signals and run.config.may_grow and run.ledger.stage in _OPEN_ENDED:
                raise _Abandoned
            if not progress:
                return
            if self.path:
                self.curves.add(progress, self._seconds)
            pacer.see(progress)
            if signals:
                raise _Stopped
            if self._seconds >= due:
                with suppress(atomic.InUse):  # the last checkpoint stays, until the next save
                    self._save()
                spent = time.perf_counter() - began - self._seconds
                due = self._seconds + _SAVE_EVERY * max(1.0, spent / _QUICK_SAVE)

        run.watch = watch
        try:
            course.finish(run)
        except _Stopped:
            pass
        except EnvironmentFault:
            self._save()  # it failed while collecting, before anything was changed
            raise

    def _save(self, returned: Returned | None = None, last: bool = False) -> None:
        run = self.run
        if run.has_learner:
            # While the barrier is lowered, the learner's own policy is not fit to be used.
            run.learner.actor.assign(run.candidates.get("gain", run.learner).theta[0])
        if not self.folder:
            return
        if not self.extends:
            has_grown = run.config.may_grow and run.ledger.total != self.folder.config.steps
            self.folder.follow(run.problem, run.ledger.total if self.paced or has_grown else None)
        returned = returned or Returned(run, has_ended=bool(run.results))
        interface, visited, chosen, image = returned.interface, returned.visited(), None, None
        if last and (chosen := returned.actions(visited)) is not None:
            decisions = decisions_of(interface, visited, chosen)
            image = picture(decisions) if has_picture(decisions) else None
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
            rule=returned.stored_rule(self.folder.path),
        )
        name = EXTENSION if self.extends else CHECKPOINT
        storage.write_tensors(self.folder.path / name, checkpoint.stored())


def _too_small(run: Run) -> str:
    enough = run.ledger.total
    closing = attrgetter("after_learning" if run.has_learner else "after_tuning")
    while enough - closing(run.shares_for(enough)) < _WORTH_LEARNING * run.ledger.taken:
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
    settings["env"] = after_file(env) if env and file_of(env) else env
    settings |= {name: bool(settings[name]) for name in RULE_SETTINGS}
    return {
        name: value for name, value in settings.items() if name not in ("policy", "may_grow", *FREE)
    }
