"""The gain, bias and mixing time of every sigmoid policy on a grid."""

import numpy as np

from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.mdp.exact.solver import solve
from nbwpg_torch.paper.experiments import figures
from nbwpg_torch.paper.methods.mixing import grid_mixing_times, sigmoid_policies
from nbwpg_torch.policies.networks.modules import parameter_grid
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS, PROBLEMS


def landscapes(resolution: int) -> figures.Report:
    title = "Landscapes of the sigmoid policy"
    figure, grid = figures.panels(title, len(PAPER_PROBLEMS), 3, 1.45, wspace=0.55, right=0.91)
    rows = []
    for problem, panels in zip(PAPER_PROBLEMS, grid, strict=True):
        mdp = PROBLEMS[problem].build()
        values, best = evaluate(mdp, sigmoid_policies(mdp, parameter_grid(resolution))), solve(mdp)
        times = grid_mixing_times(problem, resolution)
        maps = {"gain": values.gain, "bias": values.bias, "mixing time": times.astype(float)}
        for axes, (name, height) in zip(panels, maps.items(), strict=True):
            margin = 1.0 if np.ptp(height) < 1e-9 else 0.0  # a flat landscape has no scale
            limits = {"vmin": height.min() - margin, "vmax": height.max() + margin}
            figures.add_colour_bar(axes, figures.draw_map(axes, height, "", **limits), name)
            axes.set_title(name * (problem == PAPER_PROBLEMS[0]), fontsize=10)
        figures.name_row(panels[0], problem)
        rows.append(
            {
                "env": problem,
                "policies": len(times),
                "optimal_gain": best.gain,
                "optimal_bias": best.bias,
                "gain_min": values.gain.min(),
                "gain_max": values.gain.max(),
                "bias_min": values.bias.min(),
                "bias_max": values.bias.max(),
                "mixing_time_max": times.max(),
            }
        )
    return figures.Report(rows, figure)
