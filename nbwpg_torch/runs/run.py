"""All that the stages of a run share. A batch of B runs on one model is a single `Run` too."""

import math
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from nbwpg_torch.actor_critic.loop import ActorCritic, Iteration
from nbwpg_torch.actor_critic.plan import Plan
from nbwpg_torch.actor_critic.scores import rehearse
from nbwpg_torch.envs.collection.opening import open_sampler
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.comparison import Comparison
from nbwpg_torch.evaluation.evaluate import Budget, evaluate
from nbwpg_torch.evaluation.measurement import Measurement
from nbwpg_torch.improve.bias_phase import BiasPhase
from nbwpg_torch.improve.search.ranges import parse_ranges
from nbwpg_torch.improve.search.search import Search
from nbwpg_torch.improve.search.trials import Scores
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.interface import Interface
from nbwpg_torch.policies.labelling import Examples
from nbwpg_torch.policies.network import NetworkPolicy
from nbwpg_torch.policies.networks.actor import Actor, Parameters, Snapshot, flat_parameters
from nbwpg_torch.policies.networks.build import BUILT_IN, build_policy
from nbwpg_torch.policies.policy import Policy
from nbwpg_torch.runs import defaults
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.ledger import Ledger, Shares, shares_of
from nbwpg_torch.runs.presets import open_learner
from nbwpg_torch.runs.results.exact import ExactValues
from nbwpg_torch.stateful import Stateful, to_plain

# A run's watcher is called whenever steps have been taken. After an iteration of the learner, or a
# trial of the search, it gets that, and the run can be saved or stopped.
Progress = Iteration | Scores | None
_PARTS = ("search", "module", "learner")  # those that a run may lack


class Start(NamedTuple):
    """All that tells the runs of a batch apart."""

    seed: int
    init: tuple[float, float] | None = None

    def stream(self) -> int:
        """Mixing in `init` keeps the starts of a grid from sharing their random numbers."""
        bits = (np.array(self.init or (0.0, 0.0)) + 0.0).view(np.uint64).tolist()
        return int(np.random.SeedSequence([self.seed, *bits]).generate_state(1, np.uint64)[0])


class UsersRules(NamedTuple):
    baseline: Policy | None = None
    start: Policy | None = None


def can_play(rule: Policy | None) -> bool:
    """A function that is to be tuned may have no values of its own."""
    return not rule.keywords.required if isinstance(rule, FunctionPolicy) else rule is not None


class Run(Stateful):
    """Making one simulates nothing. `course.begin` and `course.finish` do the work."""

    saved = (
        *("ledger", "regimes", "history", "peak", "preview", "favourite", "draws", "offered"),
        *("bias_phase", "best_bias", "best_rule", "returned", "seen", "needs"),
    )

    # These are set by `settle`, once the problem has been probed,
    module: nn.Module
    start: Parameters  # from which learning begins
    # and these by `open_learner`.
    learner: ActorCritic
    exact: ExactValues  # for the curves and the summary; the learner never reads them

    def __init__(
        self,
        problem: Problem,
        config: Config,
        rules: UsersRules = UsersRules(),  # noqa: B008
        module: nn.Module | None = None,
        starts: Sequence[Start] | None = None,
    ) -> None:
        """A user's own `module` is trained in place."""
        problem = problem.measuring(config.measures, config.parsed_limits())
        self.problem, self.config = replace(problem, most_copies=config.copies), config
        self.rules, self.own_module, self.ledger = rules, module, Ledger()
        self._starts = starts or [Start(config.seed, config.init)]
        self.seeds = [start.stream() for start in self._starts]
        self.watch: Callable[[Progress], None] = lambda progress: None

        self.search: Search | None = None  # for the rule's values
        # The best of "rule" and "tuned". A start that is no function has at best an exact "copy".
        self.best_rule = ""
        self.returned = "learned"  # or else the best rule

        self.candidates: dict[str, Snapshot] = {}  # by what proposed them
        self.favourite = ""  # the one that the run will return, unless a later stage finds better
        self.draws = False  # whether that one draws its actions, or takes the likeliest
        self.bias_phase = BiasPhase()
        self.peak: list[float] = []  # the best gain and bias that the learner has been sure of
        self.best_bias: Tensor | None = None  # [B] that a table has seen late in the run
        self.results: list[Comparison] = []  # for each run, unless it has learned more since
        # The shares of the budget that the pilot has added to later stages, once it has run.
        self.needs: dict[str, float] | None = None
        self.offered = 0  # the steps that were left for the stages that gave those results

        self.preview: dict[str, float] = {}  # a first, rough look at the baseline's gain and bias
        self.survey: Examples | None = None  # the final policy's actions, labelled by the baseline
        self.seen: Tensor | None = None  # [2, F] the least and the most of each input in learning
        self.regimes: list[dict[str, Any]] = []  # each one's name, and the step at which it began
        # For each iteration, the first run's estimated gain and bias, and the length of its step.
        self.history: list[list[float]] = []

    @property
    def has_learner(self) -> bool:
        """A run has none while it tunes a rule."""
        return hasattr(self, "learner")

    @property
    def returned_rule(self) -> FunctionPolicy | None:
        return self.rule(self.returned) if self.returned in ("rule", "tuned") else None

    @property
    def rule_to_beat(self) -> FunctionPolicy | None:
        """What the run will return, unless learning clearly does better."""
        return self.rule(self.best_rule) if self.best_rule in ("rule", "tuned") else None

    @property
    def returned_kind(self) -> str:
        """As users are told it. To them, an exact copy of their start is their rule."""
        return "rule" if self.returned == "copy" else self.returned

    def rule(self, name: str) -> FunctionPolicy:
        """The user's function: as the "rule" that it was, or "tuned" as far as it has been."""
        start = self.rules.start
        assert isinstance(start, FunctionPolicy)
        return start.with_values(self.search.values) if self.search and name == "tuned" else start

    def own_values(self) -> dict[str, Any]:
        """Those that the user's function gives to the keywords that have a range."""
        assert self.search
        return self.search.scopes.own(self.rule("rule").keywords.defaults)

    def interface(self) -> Interface:
        has_masks = self.has_learner and self.problem.spaces.is_finite
        available = self.learner.sampler.available[0] if has_masks else None
        seen = None if self.seen is None or self.returned_rule else self.seen.numpy()
        return Interface.of(self.problem, available, self.draws and not self.returned_rule, seen)

    @property
    def progress(self) -> float:
        """The share of the whole run that is done."""
        if self.ledger.total or self.ledger.stage != "learn":
            return self.ledger.taken / (self.ledger.total or math.inf)
        return self.learner.iteration / self.learner.plan.iterations  # it takes no steps at all

    def spend(self, steps: int) -> None:
        self.ledger.spend(steps)
        self.watch(None)

    def seed_for(self, purpose: str, number: int = 0) -> int:
        """Random numbers that the first run has not met in learning."""
        entropy = self.seeds[0], zlib.crc32(purpose.encode()), number
        return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])

    def propose(self, name: str, parameters: Parameters) -> None:
        self.candidates[name], self.favourite = Snapshot.of(parameters), name

    def policy(self, parameters: Parameters, draws: bool) -> Policy:
        """As the run would return it."""
        spaces = self.problem.spaces
        available = self.learner.sampler.available if spaces.is_finite else None
        return NetworkPolicy(parameters, spaces, draws, available)

    def measured(self, policy: Policy, budget: Budget) -> Measurement:
        return evaluate(self.problem, {"": policy}, budget).measurements[""]

    def played(self, candidate: Snapshot, draws: bool, budget: Budget) -> Measurement:
        """Measured as the run would return it."""
        with candidate.in_use(self.learner.actor) as parameters:
            return self.measured(self.policy(parameters, draws), budget)

    def settle(self) -> None:
        """Spell out the settings, share out the budget, and build the first policies."""
        self.config = config = defaults.spelled_out(self.problem, self.config, self.own_module)
        if config.vary and not self.problem.vary:
            ranges = parse_ranges(config.vary)
            self.problem = self.problem.varying({x.key: (x.low, x.high) for x in ranges})
        spaces, self.ledger.total = self.problem.spaces, config.steps or 0
        self.ledger.shares = shares_of(self.problem, config, self.ledger.total, spaces.is_finite)
        if config.only_tune:
            return
        policy = str(config.policy) if self.own_module is None else self.own_module
        if policy != "sigmoid" and any(start.init for start in self._starts):
            raise InputError("--init and --grid set the sigmoid policy. Add --policy sigmoid.")
        modules = [build_policy(policy, spaces, *x, config.width or 0) for x in self._starts]
        self.module, actor = modules[0], Actor(modules[0], spaces.observation_size, config.device)
        self.start = Parameters(actor, torch.stack([flat_parameters(each) for each in modules]))
        if policy not in BUILT_IN:
            rehearse(actor, self.start.theta[0], spaces)

    def open_learner(self) -> None:
        first = self.candidates.get("clone") or Snapshot.of(self.start)
        opening, reserve = self.ledger.taken, self.ledger.shares.after_learning
        self.learner = open_learner(
            self.problem, self.config, self.start, first, self.seeds, opening, reserve
        )
        self.ledger.total = self.learner.plan.steps
        self.exact = ExactValues(self.problem, self.learner)

    def close(self) -> None:
        if self.has_learner:
            self.learner.sampler.close()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """With the learner's environments closed, since a simulator may allow no more of them."""
        rollouts = self.learner.rollouts
        state, copies = rollouts.sampler.state_dict(), rollouts.sampler.copies
        self.close()
        yield
        rollouts.sampler = open_sampler(self.problem, self.seeds, copies)
        rollouts.sampler.load_state_dict(state)

    def shares_for(self, steps: int) -> Shares:
        """How a budget of that many steps would be shared, with the critic as it now is."""
        has_table = (
            self.learner.critic.keeps_table if self.has_learner else self.problem.spaces.is_finite
        )
        shares = shares_of(self.problem, self.config, steps, has_table)
        more = {"guard": self.bias_phase.guard_share} | (self.needs or {})
        return shares._replace(**{x: getattr(shares, x) + int(more[x] * steps) for x in more})

    def set_budget(self, steps: int) -> None:
        self.config = replace(self.config, steps=steps)
        self.ledger.total, self.ledger.shares = steps, self.shares_for(steps)

    def replan(self, steps: int, iterations: int) -> None:
        """Spread what is left of a budget of `steps` over that many more iterations."""
        learner, ledger = self.learner, self.ledger
        self.set_budget(steps)
        plan = learner.plan._replace(iterations=learner.iteration + iterations)
        reserve = ledger.shares.after_learning
        learner.plan = plan.through(learner.iteration, ledger.taken, steps, reserve)

    def extend(self, steps: int) -> None:
        """Go on as a stored run would that was resumed with a budget of `steps`."""
        state = deepcopy(self.state_dict())
        self.close()
        self.config, self.ledger = replace(self.config, steps=steps), Ledger()
        self.settle()
        self.open_learner()
        self.load_state_dict(state)

    def begin_afresh(self, steps: int) -> None:
        """Learn again from the first policy, with what is left of a budget of `steps`."""
        self.close()
        self.start = self.learner.first.restore(self.learner.actor)
        self.peak, self.history, self.bias_phase = [], [], BiasPhase()
        self.set_budget(steps)
        self.open_learner()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            **{name: to_plain(getattr(self, name, None)) for name in _PARTS},
            "candidates": {name: to_plain(each) for name, each in self.candidates.items()},
            "results": [each.stored() for each in self.results],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """If the budget has changed, the run goes on as if it had had the new one all along."""
        fresh = self.learner.plan if self.has_learner else None
        super().load_state_dict(state)
        for name in _PARTS:
            if state[name] is not None:
                getattr(self, name).load_state_dict(state[name])
        self.candidates = {name: Snapshot(**each) for name, each in state["candidates"].items()}
        self.results = [Comparison.restored(self.problem, each) for each in state["results"]]
        if fresh:
            self._follow(fresh)

    def _follow(self, fresh: Plan) -> None:
        learner, ledger = self.learner, self.ledger
        if ledger.shares != (shares := self.shares_for(ledger.total)):
            ledger.shares, fresh = shares, fresh._replace(reserve=shares.after_learning)
        if self.config.preset != "default":
            learner.plan = fresh
        elif learner.plan.steps != fresh.steps:
            self.bias_phase.is_over = False  # there may be room for another
            learner.plan, reached = fresh, ledger.taken + learner.sampler.copies
            learner.iteration = bisect_left(range(1, fresh.iterations + 1), reached, key=fresh.due)
