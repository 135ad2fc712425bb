"""Methods side by side: where each ends up from every start."""

from collections.abc import Callable

import numpy as np

from nbwpg_torch.mdp.exact.solver import solve
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.paper.experiments import figures
from nbwpg_torch.paper.experiments.grids import Finals
from nbwpg_torch.paper.experiments.methods import Column, Comparison
from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.runs.config import Config

_LEAST_SPAN = 1.0  # of a colour bar, so that rounding never looks like a difference


def compare(
    comparison: Comparison, seeds: int, finals: Callable[[Config], Finals]
) -> figures.Report:
    problems, width = comparison.problems, len(comparison.columns(comparison.problems[0]))
    quantity = "bias error" if comparison.shows_error else "final bias"
    title = f"{comparison.title}: {quantity} by start (mean ± s.d.)"
    figure, grid = figures.panels(title, len(problems), width, 8 / width, wspace=0.2, hspace=0.3)
    rows = []
    for problem, panels in zip(problems, grid, strict=True):
        columns, maps = comparison.columns(problem), []
        for column in columns:
            gain, bias = np.swapaxes([finals(config) for config in column.repeats(seeds)], 0, 1)
            row, error = _measure(problem, column, gain, bias)
            rows.append(row)
            maps.append(error if comparison.shows_error else bias.mean(0))
        low, high = np.min(maps), np.max(maps)
        if comparison.shows_error:
            colours = {"cmap": "magma_r", "vmin": 0, "vmax": max(high, _LEAST_SPAN)}
        else:
            colours = {"cmap": "viridis", "vmin": min(low, high - _LEAST_SPAN), "vmax": high}
        for axes, column, values in zip(panels, columns, maps, strict=True):
            image = figures.draw_map(axes, values, "initial ", **colours)
            heading = f"{column.heading}\n" * (problem == problems[0])
            axes.set_title(
                f"{heading}{values.mean():.3f} ± {values.std():.2f}", fontsize=8.5, pad=4
            )
        figures.add_colour_bar(panels[-1], image, quantity)
        figures.name_row(panels[0], problem)
    return figures.Report(rows, figure)


def _measure(name: str, column: Column, gain: Floats, bias: Floats) -> tuple[figures.Row, Floats]:
    """From values [seeds, starts]: the table's row, and [starts] the mean bias error."""
    problem = PROBLEMS[name]
    best = solve(problem.build())
    gain_error, bias_error = abs(gain - best.gain), abs(bias - best.bias)
    solved = (gain_error <= problem.gain_tolerance) & (bias_error <= problem.bias_tolerance)
    row = {
        "env": name,
        "method": column.method,
        "parameter": column.parameter,
        "seeds": len(gain),
        "bias_error_mean": bias_error.mean(),
        "bias_error_std": bias_error.mean(0).std(),
        "gain_error_mean": gain_error.mean(),
        "solved_fraction": solved.mean(),
        "bias_mean": bias.mean(),
        "bias_std": bias.mean(0).std(),
    }
    return row, bias_error.mean(0)
