"""The methods that each experiment compares. Equal settings share one grid of runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from nbwpg_torch.paper.methods.presets import default_beta
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS
from nbwpg_torch.runs.config import Config

# Below the Blackwell discount and near it, from the paper's table.
_DISCOUNTS = {
    "A1": (0.5, 0.95),
    "A2": (0.2, 0.55),
    "A3": (0.0, 0.05),
    "B1": (0.0, 0.05),
    "B2": (0.3, 0.8),
    "B3": (0.5, 0.85),
}
_BETAS = (0.01, 0.1, 1, 10, 100, 1000, 10000)
_PENALTIES = (1, 100, 10000)
GAMMA, BETA, PHI = "\N{GREEK SMALL LETTER GAMMA}", "β", "φ"


class Column(NamedTuple):
    heading: str  # in the figure
    method: str  # in the table
    parameter: float | None
    config: Config

    def repeats(self, seeds: int) -> list[Config]:
        count = 1 if self.config.preset == "paper-exact" else seeds
        return [replace(self.config, seed=seed) for seed in range(count)]


class Comparison(NamedTuple):
    title: str
    columns: Callable[[str], list[Column]]  # for one problem
    shows_error: bool = True  # otherwise the bias itself
    problems: tuple[str, ...] = PAPER_PROBLEMS


def _config(env: str, mode: str, **settings: Any) -> Config:
    preset: Any = f"paper-{mode}"
    return Config(env=env, preset=preset, **settings)


def _barrier(heading: str, env: str, mode: str = "exact", beta: float | None = None) -> Column:
    beta = beta or default_beta(env)
    return Column(heading, f"barrier-{mode}", beta, _config(env, mode, beta=beta))


def _bias(heading: str, env: str, name: str, mode: str = "exact", time: int = 2) -> Column:
    absorption_time = time if name == "sampling" else None
    config = _config(
        env, mode, objective="bias", preconditioner=name, absorption_time=absorption_time
    )
    return Column(heading, f"bias-{name}-{mode}", absorption_time, config)


def _main(env: str) -> list[Column]:
    headings = (f"{GAMMA} below\nBlackwell's", f"{GAMMA} near\nBlackwell's", f"{GAMMA} =\n0.99999")
    discounted = [
        Column(
            heading,
            "discounted-exact",
            discount,
            _config(env, "exact", objective="discounted", discount=discount),
        )
        for heading, discount in zip(headings, (*_DISCOUNTS[env], 0.99999), strict=True)
    ]
    return [
        *discounted,
        _barrier("barrier,\nexact", env),
        _barrier("barrier,\nsampled", env, "sampled"),
        Column("model-free\ndefault", "model-free", None, Config(env=env)),
    ]


def _bias_only(env: str) -> list[Column]:
    return [
        _bias("identity", env, "identity"),
        _bias("modified\nHessian", env, "hessian"),
        _bias("analytic\nFisher", env, "analytic"),
        _bias("sampling-enabler\nFisher", env, "sampling"),
        _bias("identity,\nsampled", env, "identity", "sampled"),
        _bias("Fisher,\nsampled", env, "sampling", "sampled"),
    ]


def _fishers(env: str) -> list[Column]:
    return [
        _bias("deviation\nmatrix", env, "deviation"),
        _bias("analytic", env, "analytic"),
        *(_bias(f"absorption\ntime {time}", env, "sampling", time=time) for time in range(1, 6)),
    ]


def _beta(env: str) -> list[Column]:
    return [_barrier(f"{BETA} = {beta:g}", env, beta=beta) for beta in _BETAS]


def _penalty(env: str) -> list[Column]:
    penalties = [
        Column(
            f"penalty, {PHI} = {phi}",
            "penalty-exact",
            phi,
            _config(env, "exact", objective="penalty", penalty=phi),
        )
        for phi in _PENALTIES
    ]
    return [_barrier("barrier", env), *penalties]


COMPARISONS = {
    "main": Comparison("Discounting, the barrier method and the model-free default", _main),
    "bias-only": Comparison("Bias-only optimisation", _bias_only, shows_error=False),
    "fishers": Comparison("Bias-only optimisation by each Fisher", _fishers, shows_error=False),
    "beta": Comparison("The initial barrier weight", _beta),
    # In A1 to A3 the gain is flat, so the penalty is zero.
    "penalty": Comparison("Barrier against penalty", _penalty, problems=("B1", "B2", "B3")),
}
