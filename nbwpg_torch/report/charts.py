"""A report's learning curves."""

from typing import Any

import numpy as np

from nbwpg_torch.report.findings import Curves
from nbwpg_torch.report.picture import drawing, png
from nbwpg_torch.report.wording import Wording

_RETURN = "rollouts/episode_return"


def learning_curves(curves: Curves, summary: dict[str, Any], words: Wording) -> bytes:
    """A PNG file, with a panel for each quantity, and one for the returns of any episodes."""
    optimum, baseline = summary["optimum"], summary.get("baseline")
    horizontal = "environment steps" if summary["env_steps"] else "iterations"
    # A rule's value that has not settled may be far off, and a line would make it look certain.
    show_rule = not baseline or baseline["settled"]
    with drawing(10, 3.3) as figure:
        quantities = [x for x in ("gain", "bias") if f"{x}/tuning" in curves][-1:]
        quantities = list(words.quantities) if "gain/estimated" in curves else quantities
        panels = figure.subplots(1, len(quantities) + (_RETURN in curves), squeeze=False)[0]
        for axes, quantity in zip(panels, quantities, strict=False):
            lines = {x: curves.get(f"{quantity}/{x}") for x in ("tuning", "estimated", "exact")}
            best = optimum and words.value(optimum[quantity])
            _draw(axes, {k: v for k, v in lines.items() if v}, words, best)
            if show_rule and (rule := curves.get(f"{quantity}/baseline")):
                # The last point is the final measurement, which is the most precise.
                axes.axhline(words.value(rule[-1][1]), color="C3", linewidth=1, label="your rule")
            if (phase := summary.get("bias_phase")) and phase["rounds"]:
                span = phase["from_step"], phase["rounds"][-1]["step"]
                axes.axvspan(*span, color="C2", alpha=0.12, linewidth=0, label="bias phase")
            axes.set(title=words.label(quantity), xlabel=horizontal)
            axes.legend(frameon=False)
        if _RETURN in curves:
            _draw(panels[-1], {"": curves[_RETURN]}, Wording(False), None)
            panels[-1].set(title="return of an episode", xlabel=horizontal)
        return png(figure)


def _draw(axes: Any, lines: Curves, words: Wording, best: float | None) -> None:
    from matplotlib.ticker import EngFormatter

    shown = [] if best is None else [best]
    for label, points in lines.items():
        steps, values = np.transpose(points)
        values = words.value(values)
        axes.plot(steps, values, label=label, marker="." if len(steps) < 10 else None)
        shown += values[len(values) // 4 :].tolist()
    if best is not None:
        axes.axhline(best, color="black", linestyle="--", linewidth=1, label="optimum")
    # Scale the axis to the last three quarters, since poor early policies would flatten the rest.
    finite = np.array(shown)[np.isfinite(shown)]
    if finite.size and (reach := 1.5 * np.ptp(finite)) > 1e-6 * abs(finite).max():
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, finite.min() - reach), min(high, finite.max() + reach))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.ticklabel_format(axis="y", useOffset=False)
