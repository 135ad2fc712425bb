"""How the bias gradient builds up: its pre-mixing terms one by one, then the post-mixing term."""

from collections import Counter
from itertools import islice

import torch
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from nbwpg_torch.paper.experiments import figures
from nbwpg_torch.paper.methods.derivatives import Derivatives, Landscape, Point
from nbwpg_torch.paper.methods.mixing import grid_mixing_times
from nbwpg_torch.paper.methods.oracle import Oracle
from nbwpg_torch.paper.methods.weightings import distributions
from nbwpg_torch.policies.networks.actor import Actor, Parameters
from nbwpg_torch.policies.networks.modules import Sigmoid, parameter_grid
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS, PROBLEMS

_GROUPS = 5  # the commonest mixing times
_ERRORS = {"angle": "angle (degrees)", "norm": "norm of the error"}


def decomposition(resolution: int) -> figures.Report:
    title = "Mean error of the bias gradient's partial sums (★: with the post-mixing term)"
    figure, grid = figures.panels(title, len(PAPER_PROBLEMS), 2, 1.5, hspace=0.25, right=0.89)
    rows = []
    for problem, panels in zip(PAPER_PROBLEMS, grid, strict=True):
        times = grid_mixing_times(problem, resolution)
        for time, policies in Counter(times.tolist()).most_common(_GROUPS):
            theta = torch.from_numpy(parameter_grid(resolution)[times == time])
            group = {"env": problem, "mixing_time": time, "policies": policies}
            sums, whole = partial_sums(problem, theta, time)
            curve = [group | {"terms": n} | _errors(part, whole) for n, part in enumerate(sums, 1)]
            for axes, error in zip(panels, _ERRORS, strict=True):
                means = [row[f"{error}_error_mean"] for row in curve]
                axes.plot(range(1, time + 2), means, marker="*", markevery=[-1], ms=9, label=time)
            rows += curve
        for axes, label in zip(panels, _ERRORS.values(), strict=True):
            axes.set_ylabel(label, fontsize=9)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        top = max(panels[0].get_ylim()[1], 1.0)  # in A1 every angle is zero
        panels[0].set_ylim(-top / 20, top)
        panels[1].legend(
            title="mixing time", title_fontsize=8, fontsize=8, loc=(1.02, 0), frameon=False
        )
        figures.name_row(panels[0], problem)
    for axes in grid[-1]:
        axes.set_xlabel("terms summed")
    figure.align_ylabels()
    return figures.Report(rows, figure)


def partial_sums(problem: str, theta: Tensor, mixing_time: int) -> tuple[Tensor, Tensor]:
    """[mixing_time + 1, B, 2] the running total of the terms, and [B, 2] the true gradient."""
    mdp = PROBLEMS[problem].build()
    oracle, actor = Oracle(mdp, len(mdp.states), len(theta)), Actor(Sigmoid(), len(mdp.states))
    at = oracle.evaluate(Parameters(actor, theta))
    point = Point(Landscape(oracle, actor), theta, at, torch.arange(len(theta)))
    exact = Derivatives(point)
    terms = [
        point.gradient(p - point.stationary, point.q_b)
        for p in islice(distributions(point.chain), mixing_time)
    ]
    return torch.stack([*terms, exact.post_mixing("grad-qb")]).cumsum(0), exact.bias_gradient()


def _errors(part: Tensor, whole: Tensor) -> figures.Row:
    cosine = (part * whole).sum(-1) / (part.norm(dim=-1) * whole.norm(dim=-1))
    # A sum that is still zero has no direction, and counts as a right angle.
    angle = cosine.nan_to_num(0.0).clamp(-1, 1).acos().rad2deg().numpy()
    norm = (part - whole).norm(dim=-1).numpy()
    return {
        "angle_error_mean": angle.mean(),
        "angle_error_std": angle.std(),
        "norm_error_mean": norm.mean(),
        "norm_error_std": norm.std(),
    }
