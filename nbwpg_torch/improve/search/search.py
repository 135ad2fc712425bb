"""The search for a rule's values: rounds of evolution, each narrower than the last.

A value that is too high to matter leaves evolution nothing to follow, so between the rounds each
keyword is scanned across its whole range. The search stores only its trials. To resume, it runs
again from the start, and is given those in place of new ones.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.improve.search.evolution import Evolution
from nbwpg_torch.improve.search.ranges import playable
from nbwpg_torch.improve.search.scopes import Scopes
from nbwpg_torch.improve.search.surrogate import Generation
from nbwpg_torch.improve.search.trials import Scores
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.keywords import Values
from nbwpg_torch.stateful import Stateful, to_plain

# It plays the candidates on so many seeds, with that share of the steps that are left.
Play = Callable[[Sequence[Values], int, float], Scores | None]
Plan = list[tuple[float, Callable[[float], None]]]  # each part, with its share of the steps
POPULATION = 8  # and twice that with many numbers. Powers of two divide evenly among workers.
_GENERATIONS, _GROWTH = (16, 18, 24), 1.05  # in each round; and from one's steps to the next's
_SPREADS = (0.3, 0.1, 0.03)  # of each round at first, as shares of the ranges
_FIRST_LENGTH = 150  # steps of a candidate. With fewer, there should be fewer generations.
_SCANNED = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0])  # of the way to each end
_MOST_SCANNED, _CHECKS = 12, 4
_NO_DIFFERENCE = 0.001  # of the reward


class Trial(NamedTuple):
    points: Floats  # [N, B, D]
    scores: Floats  # [seeds, N, 1 + M]
    steps: int


class Spent(Exception):
    """The steps that are left are too few for the next trial."""


class Search(Stateful):
    saved = ("ends", "pace", "are_totals", "is_usual", "point", "idle")

    def __init__(self, scopes: Scopes, own: Values, seed: int, steps: int, least: int) -> None:
        """`own` are the rule's values. A candidate needs at `least` that many of the `steps`."""
        self.scopes, self._own, self._seed = scopes, scopes.point(own), seed
        self.trials: list[Trial] = []
        self.are_totals = False  # whether episodes have been seen to end
        self.is_usual = True  # whether no trial has needed the collector
        self.ends: list[int] = []  # the trials so far, each time that it was told to refine
        length = 0.12 * steps / _GENERATIONS[0] / POPULATION
        self.pace = float(np.clip(length / max(_FIRST_LENGTH, least), 0.1, 2) ** 0.5)
        self.point = np.full(len(scopes.tied().slots), 0.5)
        self.idle: dict[str, list[bool]] = {}  # whether a keyword makes no difference, in each row

    @property
    def values(self) -> dict[str, Any]:
        """The best so far."""
        return self.scopes.values(self.point)

    def run(self, play: Play, watch: Callable[[Scores], None]) -> None:
        """`watch` is called after each new trial, when the search can be stored or stopped."""
        self._play, self._watch, self._count = play, watch, 0
        self._scope, self.point = self.scopes.tied(), np.full_like(self.point, 0.5)
        for number, end in enumerate([*self.ends, math.inf]):
            plan = self._refining() if number else self._finding() + self._refining()
            self._left, self._end = sum(share for share, _ in plan), end
            with suppress(Spent):
                for share, part in plan:
                    part(share)

    def refine(self) -> None:
        """Add another narrow round, for a run that has been given more steps."""
        self.ends.append(len(self.trials))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"trials": list(map(to_plain, self.trials))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.trials = [
            Trial(x["points"].numpy(), x["scores"].numpy(), x["steps"]) for x in state["trials"]
        ]

    def _finding(self) -> Plan:
        """All rows share their values at first, which gives each a start, and a rival."""
        plan: Plan = [(0.12, partial(self._evolve, 0))]
        if self._own is not None:
            plan.append((0.01, partial(self._contest, self._own)))
        if has_rows := any(each.each for each in self.scopes.ranges):
            plan += [(0.0, self._part_rows), (0.12, partial(self._evolve, 0))]
        plan += [(0.05, self._scan), (0.18, partial(self._evolve, 1))]
        if has_rows and not all(each.each for each in self.scopes.ranges):
            plan.append((0.1, self._evolve_shared))
        return plan + [(0.03, self._tie_rows)] * has_rows

    def _refining(self) -> Plan:
        plan: Plan = [(0.07, self._scan), (0.47, partial(self._evolve, 2))]
        if self.scopes.limits:
            return [*plan, (0.6, self._check)]
        return plan + [(0.1, self._race)] * any(each.is_whole for each in self.scopes.ranges)

    def _evolve(self, number: int, share: float) -> None:
        scope, spread = self._scope, _SPREADS[number]
        size = POPULATION * (1 + (len(scope.keywords) > 6))
        if len(scope.keywords) > _MOST_SCANNED:  # so wide a search would only lose its start
            spread = min(spread, _SPREADS[1])
        start, seed = scope.part_of(self.point), self._seed + self._count
        self._evolution = evolution = Evolution(
            start, spread, size, scope.grain, scope.pooled, seed
        )
        lengths = _GROWTH ** np.arange(round(self.pace * _GENERATIONS[number]))
        for length in lengths / lengths.sum():
            evolution.tell(self._generation(evolution.ask(), 1, share * length))
            self._move(evolution.centre())
        if scope.pooled.size:
            self._move(evolution.feasible())

    def _check(self, share: float) -> None:
        """A generation's one seed shows little of where a limit lies, so these have many."""
        evolution = self._evolution
        for _ in range(_CHECKS):
            point = evolution.feasible()[None]
            evolution.check(self._generation(point, evolution.size, share / _CHECKS))
            self._move(evolution.checked())

    def _scan(self, share: float) -> None:
        keywords = self._scope.keywords
        if len(keywords) > _MOST_SCANNED:
            self._left -= share
            return
        for k, keyword in enumerate(keywords):
            here = self._scope.part_of(self.point)
            points = np.repeat(here[None], 2 * len(_SCANNED), 0)
            ways = np.outer(_SCANNED, -here[:, k]), np.outer(_SCANNED[1:], 1 - here[:, k])
            points[1:, :, k] += np.concatenate(ways)
            outcomes = self._choose(points, share / len(keywords))
            is_flat = np.ptp(outcomes, axis=0) <= _NO_DIFFERENCE * abs(outcomes).max(0)
            self.idle[keyword.name] = is_flat.all(-1).tolist()

    def _race(self, share: float) -> None:
        """The mean of a round may lie halfway between two whole values."""
        grain = self._scope.grain
        moves = np.diag(grain)[grain > 0][: POPULATION - 1]
        moves = np.concatenate([0 * moves[:1], moves, -moves])
        spare = 2 ** int(np.ceil(np.log2(len(moves)))) - len(moves)
        diagonal = np.random.default_rng(self._seed).choice([-1, 1], (spare, len(grain))) * grain
        self._choose(self._scope.part_of(self.point) + np.r_[moves, diagonal][:, None], share)

    def _contest(self, rival: Floats, share: float) -> None:
        scope, self._scope = self._scope, self.scopes.whole()
        self._choose(np.array([[self.point], [rival]]), share, POPULATION // 2)
        self._scope = scope

    def _part_rows(self, share: float) -> None:
        self._tied, self._scope = self.point, self.scopes.by_row() or self.scopes.whole()

    def _tie_rows(self, share: float) -> None:
        """Rows that each serve only themselves may harm each other, and do better tied."""
        self._contest(self._tied, share)
        if np.allclose(self.point, self._tied) and not any(x.each for x in self.scopes.limits):
            self._scope = self.scopes.tied()

    def _evolve_shared(self, share: float) -> None:
        scope, self._scope = self._scope, self.scopes.tied(with_rows=False)
        self._evolve(1, share)
        self._scope = scope

    def _choose(self, points: Floats, share: float, seeds: int = 1) -> Floats:
        """Move to the best of `points` that is no further beyond any limit than the first."""
        trial = self._trial(points, seeds, share)
        outcomes = self._scope.outcomes(trial.scores.mean(0))
        # What a row may use of a pooled limit is not its own to know, so it must use no more.
        most = np.where(self._scope.pooled, outcomes[0, :, 1:], outcomes[0, :, 1:].clip(0))
        best = np.where((outcomes[..., 1:] <= most).all(-1), outcomes[..., 0], -np.inf).argmax(0)
        self._move(trial.points[best, np.arange(len(best))])
        return outcomes

    def _generation(self, points: Floats, seeds: int, share: float) -> Generation:
        """With several seeds, one point takes the place of a whole population."""
        points, scores, steps = self._trial(points, seeds, share)
        scores = np.concatenate([scores[k::seeds].mean(0) for k in range(seeds)])
        points = points.repeat(seeds, 0)
        played = playable(points, self._scope.grain)
        return Generation(points, played, self._scope.outcomes(scores), steps // len(points), seeds)

    def _trial(self, points: Floats, seeds: int, share: float) -> Trial:
        scope, part, self._left = self._scope, share / max(self._left, share), self._left - share
        if self._count == self._end:
            raise Spent
        if self._count == len(self.trials):
            whole = (scope.put(each, self.point) for each in playable(points, scope.grain))
            if not (scores := self._play(list(map(self.scopes.values, whole)), seeds, part)):
                raise Spent
            self.trials.append(Trial(points, scores.values, scores.steps))
            self.are_totals, self.is_usual = scores.are_totals, self.is_usual and scores.is_usual
            self._watch(scores)
        self._count += 1
        return self.trials[self._count - 1]

    def _move(self, part: Floats) -> None:
        self.point = self._scope.put(playable(part, self._scope.grain), self.point)
