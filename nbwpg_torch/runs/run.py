"""All that B runs hold between two iterations, and how it is first put together."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.prices import Prices
from nbwpg_torch.actor_critic.scores import rehearse
from nbwpg_torch.actor_critic.step.averaging import Average
from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.samplers import open_sampler
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.masks import JointMask
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.evaluate import Known, measure_on
from nbwpg_torch.improve.choosing import Kept
from nbwpg_torch.improve.cloning import imitate
from nbwpg_torch.policies.function import Rule
from nbwpg_torch.policies.networks.actor import Actor, Parameters, flat_parameters
from nbwpg_torch.policies.networks.build import BUILT_IN, build_policy, take_weights
from nbwpg_torch.runs import defaults
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.ledger import budget_of
from nbwpg_torch.runs.presets import assemble
from nbwpg_torch.runs.results.exact import ExactValues
from nbwpg_torch.stateful import Stateful

_LEAST_PILOT = 512  # steps


class Start(NamedTuple):
    """All that tells the runs of a batch apart."""

    seed: int
    init: tuple[float, float] | None = None

    def stream(self) -> int:
        """Mixing in `init` keeps the starts of a grid from sharing their luck."""
        bits = (np.array(self.init or (0.0, 0.0)) + 0.0).view(np.uint64).tolist()
        return int(np.random.SeedSequence([self.seed, *bits]).generate_state(1, np.uint64)[0])


class UsersRules(NamedTuple):
    baseline: Rule | None = None
    start: Rule | None = None
    opened: bool = False  # whether a checkpoint already holds what the opening steps made of them


class State(Stateful):
    saved = (
        *("iteration", "env_steps", "theta", "first_theta", "history", "regimes", "measurements"),
        *(
            "module",
            "sampler",
            "critic",
            "optimiser",
            "prices",
            "kept",
            "pilot",
            "survey",
            "average",
        ),
    )

    def __init__(
        self,
        problem: Problem,
        config: Config,
        starts: Sequence[Start] | None = None,
        module: nn.Module | None = None,
        rules: UsersRules = UsersRules(),  # noqa: B008
    ) -> None:
        self.problem, self.config = defaults.settle(problem, config, module)
        self.rules, self._starts = rules, starts or [Start(config.seed, config.init)]
        self.regimes: list[dict[str, Any]] = []  # each one's name, and the step at which it began
        # For each iteration, the first run's estimated gain and bias, and the length of its step.
        self.history: list[list[float]] = []
        self.collecting = 0.0  # seconds
        try:
            self._begin(module)
        except JointMask as fault:
            self.begin_jointly(fault, self.problem.checking_steps + self.budget.opening)

    def _begin(self, module: nn.Module | None = None) -> None:
        problem, config, starts = self.problem, self.config, self._starts
        policy = str(config.policy) if module is None else module
        if policy != "sigmoid" and any(start.init for start in starts):
            raise InputError("--init and --grid set the sigmoid policy. Add --policy sigmoid.")
        modules = [
            build_policy(policy, problem.spaces, *start, config.width or 0) for start in starts
        ]
        self.module = modules[0]
        self.actor = Actor(self.module, problem.spaces.observation_size, config.device)
        self.theta = torch.stack([flat_parameters(module) for module in modules])  # [B, P]
        if policy not in BUILT_IN:
            rehearse(self.actor, self.theta[0], problem.spaces)
        self.seeds = seeds = [start.stream() for start in starts]
        self.iteration, self.env_steps = 0, problem.checking_steps
        self.budget = budget_of(config, problem.spaces.is_finite)
        self.prices, self.kept = (
            Prices(config.parsed_limits(), problem.conventions.measures),
            Kept(),
        )
        self.average = Average()
        # Observations that the final policy met, its actions there, and those of the baseline.
        self.survey: list[torch.Tensor] = []
        self.pilot: dict[str, float] = {}  # a first, rough look at the baseline's gain and bias
        if not self.rules.opened:
            self._open()
        self.first_theta: torch.Tensor | None = self.theta  # older checkpoints did not keep it
        paired = config.preset == "default"  # the paper draws from one stream
        self.sampler = open_sampler(problem, seeds, defaults.copies(problem, config), paired)
        try:
            method = assemble(problem, config, self.actor, self.sampler, seeds)
        except BaseException:
            self.sampler.close()
            raise
        self.critic, self.optimiser, self.plan = method
        self.exact = ExactValues(
            problem, self.sampler, self.critic
        )  # the learner never reads these
        self.measurements: list[dict[str, Any]] = []  # of the policies as they now stand

    def begin_jointly(self, fault: JointMask, spent: int) -> None:
        """Begin again with one softmax, which can obey that mask, in what is left of the budget."""
        spaces, steps, budget = self.problem.spaces, self.config.steps or 0, self.budget
        share = 1 - spent / max(steps - budget.reserve - budget.opening, 1)
        if spaces.layout or spaces.actions.plain_outputs != "joint" or share <= 0:
            raise fault
        view = spaces.view._replace(outputs="joint", gate=False)
        self.problem = replace(self.problem.seen_as(view), checking_steps=spent)
        self.rules = self.rules._replace(opened=False)
        self._begin()
        plan = self.plan._replace(iterations=math.ceil(share * self.plan.iterations))
        self.plan = self.optimiser.plan = plan.through(0, self.env_steps, steps, plan.reserve)
        self.problem.spaces.masks.doubt = (
            f"A mask on combinations first came after up to {spent:,} steps, and learning had to "
            "begin again. Return that mask from reset() too, to save those steps."
        )

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.actor, self.theta)

    def evaluate(self) -> Evaluation:
        """The critic's view of the policies as they now stand."""
        return self.critic.evaluate(self.parameters)

    def known(self) -> Known:
        """What training has shown of the environment, for measuring a policy on it."""
        sampler = self.sampler
        if not isinstance(sampler, Collector):
            return Known()
        episodes = sampler.episodes
        longest = max(episodes.limit, int(episodes.lengths[1])) or sampler.envs.time_limit or 0
        ending = int(episodes.lengths[1]) * (self.problem.conventions.on_terminal == "absorb")
        return Known(longest, sampler.replays, sampler.has_calendar, self.config.copies, ending)

    def seed_for(self, purpose: str, number: int = 0) -> int:
        """Luck that the first run has not met in learning."""
        entropy = self.seeds[0], zlib.crc32(purpose.encode()), number
        return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.critic.charge(self.prices.charges)

    def _open(self) -> None:
        """Play the user's rules first, so that a fault in one shows before any training."""
        problem, budget, (baseline, start, _) = self.problem, self.budget, self.rules
        if baseline and budget.pilot >= _LEAST_PILOT:
            known = Known(most_copies=self.config.copies)
            found = measure_on(problem, baseline, budget.pilot, self.seed_for("pilot"), known)
            self.pilot, self.env_steps = found.record()["estimate"], self.env_steps + found.steps
        if start:
            exact = (
                start.module
                and start.view == problem.spaces.view
                and take_weights(self.module, start.module)
            )
            self.theta = flat_parameters(self.module)[None]
            self.kept.keep(self.parameters, is_start=True)
            copies, seed = defaults.copies(problem, self.config), self.seed_for("imitation")
            self.theta, steps = imitate(
                self.actor, self.theta, problem, start, budget.imitation, copies, seed
            )
            self.env_steps += steps
            if not exact:
                self.kept.keep(self.parameters, is_start=True)
