"""Every setting of a run. The docstrings are the command line's help."""

import json
import math
import numbers
import os
import types
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from nbwpg_torch.envs.limits import Limit, parse_limit
from nbwpg_torch.envs.source import Source
from nbwpg_torch.errors import InputError, flag
from nbwpg_torch.mdp.exact.discounting import check_discount

DERIVED = ("only_tune", "may_grow")  # no user sets these by name
RULE_SETTINGS = ("baseline", "start_from")
_LEAST: dict[str, float] = {
    "seed": 0,
    "steps": 1,
    "rollout_length": 1,
    "threads": 1,
    "absorption_time": 1,
}
_LEAST |= {"outer_iterations": 1, "inner_iterations": 1, "episodes": 1, "beta": 0, "penalty": 0}
_LEAST |= {"tie_tolerance": 0, "width": 1, "copies": 1, "workers": 1, "minutes": 0.01}
_MOST = {"width": 4096, "copies": 65_536, "workers": 1024, "threads": 1024}


@dataclass(frozen=True, kw_only=True)
class Learning:
    """What is learned, and from how much experience."""

    policy: str | None = None
    """sigmoid, softmax, mlp, rows or file.py:Name. By default, sigmoid for the paper's six
    problems, softmax for other tables, and otherwise mlp."""
    width: int | None = None
    """Units in each layer of mlp or rows. By default, 32 to 256, to suit the observation."""
    critic: Literal["table", "network"] | None = None
    """One value for each state, or learned features. By default, a table wherever the budget can
    fill one."""
    init: tuple[float, float] | None = None
    """The sigmoid policy's starting parameters. By default, 0 0."""
    seed: int = 0
    """Fixes the whole run."""
    steps: int | None = None
    """The budget of environment steps, which is never exceeded. Without it, a run learns while it
    still improves, and measures until it can answer."""
    rollout_length: int | None = None
    """Steps before a rollout restarts. By default, it follows the evidence of mixing."""
    copies: int | None = None
    """Environments that step together for a network. By default, 4 to 512, to suit the budget."""
    objective: Literal["barrier", "gain", "bias", "penalty", "discounted"] = "barrier"
    """barrier is gain, then bias. penalty and discounted need a paper preset."""
    tie_tolerance: float | None = None
    """The most estimated gain that may be given up for bias, in the reward's unit. 0 follows the
    gain alone. By default, 1% of the reward's mean distance from the gain."""
    post_mixing: Literal["q1", "grad-qb", "none"] | None = None
    """The bias gradient's post-mixing term. By default q1, or grad-qb in a paper preset."""


@dataclass(frozen=True, kw_only=True)
class Goals:
    """Today's rule, and what else matters besides the reward."""

    baseline: str | None = None
    """A rule to compare the policy with: file.py:name, a run's folder, an exported CSV file,
    random, or a built-in rule such as base-stock:16."""
    start_from: str | None = None
    """A rule to learn from, which the run returns unless it finds a clearly better policy. It is
    also the baseline, unless another is given."""
    ranges: dict[str, Any] | None = None
    measures: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()
    scenarios: tuple[dict[str, Any], ...] = ()
    vary: dict[str, Any] | None = None

    def parsed_limits(self) -> list[Limit]:
        return [parse_limit(text, self.measures) for text in dict.fromkeys(self.limits)]


@dataclass(frozen=True, kw_only=True)
class Machine:
    """Where it runs."""

    device: str = "cpu"
    """Where the policy runs, such as cuda. The critic stays on the CPU."""
    threads: int = 1
    """Threads for torch. More than one helps only large networks."""


@dataclass(frozen=True, kw_only=True)
class Speed:
    """Who takes the steps, and for how long."""

    workers: int | None = None
    """Collect steps in this many processes."""
    scheduler: str | None = None
    """Collect steps on the workers of this Dask scheduler."""
    minutes: float | None = None
    """Set --steps from the measured pace, so that the run takes about this long."""


@dataclass(frozen=True, kw_only=True)
class Paper:
    """The paper's own methods, which read the model. All of these need a paper preset."""

    preset: Literal["default", "paper-exact", "paper-sampled"] = "default"
    """default learns from rollouts alone. The others are the paper's, and use the model."""
    preconditioner: (
        Literal["identity", "hessian", "deviation", "analytic", "sampling", "state-action"] | None
    ) = None
    """The bias's preconditioner. By default, the sampling-enabler Fisher."""
    absorption_time: int | None = None
    """The sampling-enabler Fisher's absorption time. By default, 2."""
    beta: float | None = None
    """The initial barrier weight. By default, 0.1 for A1 to A3, otherwise 100."""
    discount: float | None = None
    """The discount factor of --objective discounted."""
    penalty: float | None = None
    """The weight phi of --objective penalty. By default, 1."""
    outer_iterations: int | None = None
    """How many values of beta, each a tenth of the last. By default, 1."""
    inner_iterations: int | None = None
    """Steps for each value of beta. By default, 100."""
    episodes: int | None = None
    """paper-sampled: rollouts for each step. By default, 16."""


LEARNER_ONLY = [
    each.name
    for each in fields(Learning) + fields(Paper)
    if each.name not in ("seed", "steps", "copies")
]


@dataclass(frozen=True, kw_only=True)
class Config(Paper, Speed, Machine, Goals, Learning, Source):
    only_tune: bool = False  # whether the run ends with the rule, and learns no policy
    may_grow: bool = False  # whether no steps were given, so that it may go beyond them

    def __post_init__(self) -> None:
        vars(self).update(plain_settings(self.settings()))  # the class is frozen
        if self.seed >= 2**63:
            raise InputError("--seed must be below 2**63.")
        if self.discount is not None:
            check_discount(self.discount)
        if self.preset == "default":
            used = [flag(f.name) for f in fields(Paper) if getattr(self, f.name) != f.default]
            used += [f"--objective {self.objective}"] * (
                self.objective in ("penalty", "discounted")
            )
            used += ["--post-mixing grad-qb"] * (self.post_mixing == "grad-qb")
            if used:
                raise InputError(f"{used[0]} needs --preset paper-exact or paper-sampled.")
        elif goals := [f.name for f in fields(Goals) + fields(Speed) if getattr(self, f.name)]:
            raise InputError(f"{flag(goals[0])} needs --preset default.")
        elif self.tie_tolerance is not None:
            raise InputError(
                "--tie-tolerance needs --preset default, since exact values have no noise."
            )
        if self.parsed_limits() and self.objective == "bias":
            raise InputError("--limit bounds a long-run average, which --objective bias ignores.")
        if self.workers and self.scheduler:
            raise InputError("Give either --workers or --scheduler.")
        if self.only_tune and not self.ranges:
            raise InputError("Name the keywords to tune, as in --range level=10:30.")
        if self.start_from and self.init:
            raise InputError("--start-from and --init both set the first policy. Give one.")
        if (self.objective == "discounted") != (self.discount is not None):
            raise InputError("--objective discounted and --discount go together.")

    def settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(Config)}


def plain_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Each checked on its own."""
    hints = get_type_hints(Config)
    plain = {name: _plain(value, hints[name], name) for name, value in settings.items()}
    for name, value in plain.items():
        if name in _LEAST and value is not None and value < _LEAST[name]:
            raise InputError(f"{flag(name)} must be at least {_LEAST[name]}.")
        if name in _MOST and value is not None and value > _MOST[name]:
            raise InputError(f"{flag(name)} may be at most {_MOST[name]:,}.")
    return plain


def _plain(value: Any, hint: Any, name: str) -> Any:
    """`value` as a built-in type, since a checkpoint that holds a NumPy scalar cannot be loaded."""
    if get_origin(hint) in (Union, types.UnionType):
        if value is None:
            return None
        hint = get_args(hint)[0]
    if get_origin(hint) is Literal:
        if value in get_args(hint):
            return str(value)
        wanted = f"one of {', '.join(get_args(hint))}"
    elif hint == tuple[str, ...]:
        names = [value] if isinstance(value, str) else () if value is None else value
        if isinstance(names, Collection) and all(isinstance(each, str) for each in names):
            return tuple(map(str, names))
        wanted = "a list of texts"
    elif hint == tuple[dict[str, Any], ...]:
        each = [value] if isinstance(value, Mapping) else () if value is None else value
        if isinstance(each, Collection) and all(x and isinstance(x, Mapping) for x in each):
            return tuple(_plain(x, dict[str, Any], name) for x in each)
        wanted = 'a list of arguments, such as [{"scale": 1.2}]'
    elif get_origin(hint) is tuple:
        if hasattr(value, "__len__") and len(value) == 2:
            return tuple(_plain(part, float, name) for part in value)
        wanted = "two numbers"
    elif get_origin(hint) is dict:
        with suppress(TypeError, ValueError, AttributeError):
            return json.loads(json.dumps(dict(value), default=lambda part: part.tolist())) or None
        wanted = "a dict that JSON can store (a function that makes the environment can pass more)"
        wanted = 'a dict such as {"level": (10, 30)}' if name in ("ranges", "vary") else wanted
    elif hint is str:
        return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    else:
        value = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(value, numbers.Real) and math.isfinite(value) and hint(value) == value:
            return hint(value)
        wanted = "a whole number" if hint is int else "a finite number"
    raise InputError(f"{flag(name)} must be {wanted}, not {value!r}.")
