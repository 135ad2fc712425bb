"""The one account of a run's steps: what each stage may take, and what it has taken."""

from typing import NamedTuple

import numpy as np

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation.playing import MOST_MEASURED
from nbwpg_torch.runs.config import Config
from nbwpg_torch.stateful import Stateful

# The final measurement takes a tenth of a small budget, and a twentieth of a large one.
_MEASURED, _AMPLE = (0.05, 0.1), 50_000
_PAIRED = 0.7  # of that, for each of several policies, as common random numbers cancel some noise
_GLANCE = 0.15  # of that again, for the preview and for the survey
_MOST_MEASURING = 0.4  # of a run, with all its scenarios
_MOST_SURVEYED = 3_000
_CLONING, _MOST_CLONING = 0.04, 60_000
_TUNING, _CONFIRMING = (0.1, 0.25), 0.03  # the first goes from a large budget to a small one
_AMPLE_TUNING = 250_000
_CHOOSING, _MOST_CHOOSING, _LIMITS = 0.06, 0.15, 0.3
# The fewest steps with which those two stages' trials can tell anything: in all, and for each copy
# of a vector environment, which must all step together.
_LEAST_CHOOSING, _LEAST_LIMITS = (200, 100), (3_500, 400)
# The trials of the last policy: their usual share and their largest, and the fewest steps likewise.
_CHECKING, _LEAST_CHECKING = (0.0075, 0.08), (400, 20)
_LEAST_TRIAL, SHORTEST_ROLLOUT = 1_000, 32  # steps of a trial during learning


class Shares(NamedTuple):
    """The steps that are set aside for each stage. Probing and learning share the rest."""

    preview: int = 0
    tune: int = 0
    confirm: int = 0
    clone: int = 0
    meet_limits: int = 0
    fall_back: int = 0
    guard: int = 0
    choose: int = 0
    survey: int = 0
    measure: int = 0

    @property
    def after_tuning(self) -> int:
        return sum(self) - self.preview - self.tune

    @property
    def after_learning(self) -> int:
        return self.after_tuning - self.confirm - self.clone


def shares_of(problem: Problem, config: Config, steps: int, has_table: bool) -> Shares:
    """A table can value any policy on the steps that it has, so it needs no trials."""
    if config.preset != "default":
        return Shares()
    starts, copies = bool(config.start_from), problem.vector_size
    compares = bool(config.baseline or starts)
    measuring = int(min(np.clip(_AMPLE, _MEASURED[0] * steps, _MEASURED[1] * steps), MOST_MEASURED))

    def trials(share: float, least: tuple[int, int]) -> int:
        wanted = max(min(int(share * steps), MOST_MEASURED), least[0], least[1] * copies)
        return wanted * (wanted <= max(share, _MOST_CHOOSING) * steps)

    count = bool(config.baseline) + starts + bool(config.ranges) + (not config.only_tune)
    measure, traits = count * int(_PAIRED * measuring) if compares else measuring, problem.traits
    shares = Shares(
        preview=int(_GLANCE * measuring) * compares,
        survey=min(int(_GLANCE * measuring), _MOST_SURVEYED) * compares,
        measure=_with_scenarios(measure, len(config.scenarios), steps),
    )
    if config.only_tune:
        shares = shares._replace(confirm=trials(_CHOOSING, _LEAST_CHOOSING))
        return shares._replace(tune=steps - sum(shares))
    least = max(_LEAST_CHECKING[0], _LEAST_CHECKING[1] * copies)
    # A model hides nothing, and its table forgets nothing, so its last policy is its best.
    needless = config.limits or (problem.is_model and has_table)
    # The trials may borrow half the measurement, in which two policies must each see a whole year.
    year = traits.episode_length if traits.has_calendar and not traits.latest_ending else 0
    checks = not needless and least <= _CHECKING[1] * steps and 4 * year <= measure
    tunes = bool(config.ranges)
    return shares._replace(
        tune=int(np.clip(_AMPLE_TUNING, _TUNING[0] * steps, _TUNING[1] * steps)) * tunes,
        confirm=trials(_CONFIRMING, _LEAST_CHOOSING) * tunes,
        clone=min(int(_CLONING * steps), _MOST_CLONING) * starts,
        meet_limits=trials(_LIMITS, _LEAST_LIMITS) * (bool(config.limits) and not has_table),
        fall_back=max(min(int(_CHECKING[0] * steps), measuring // 8), least) * checks,
        choose=trials(_CHOOSING, _LEAST_CHOOSING) * (starts and not problem.spaces.is_finite),
    )


def least_trial(problem: Problem) -> int:
    """The fewest steps for each policy that are worth a pause in learning."""
    return max(_LEAST_TRIAL, SHORTEST_ROLLOUT * problem.vector_size)


def _with_scenarios(measure: int, count: int, steps: int) -> int:
    """Each gets as much as the problem itself, until learning would go short."""
    return max(min(measure * (1 + count), int(_MOST_MEASURING * steps)), measure)


class Ledger(Stateful):
    saved = ("spent",)

    def __init__(self) -> None:
        self.total, self.shares, self.stage = 0, Shares(), ""
        self.spent: dict[str, int] = {}  # by stage

    @property
    def taken(self) -> int:
        return sum(self.spent.values())

    @property
    def left(self) -> int:
        return self.total - self.taken

    def share(self) -> int:
        """The present stage's. If too few steps are left, the later stages give up as much."""
        own, *later = self.shares[Shares._fields.index(self.stage) :]
        return int(own * min(self.left / max(own + sum(later), 1), 1.0))

    def spend(self, steps: int) -> None:
        if steps:
            self.spent[self.stage] = self.spent.get(self.stage, 0) + steps
