"""A sweep's picture: its learning curves, or for a grid its map over starts."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nbwpg_torch.atomic import write_bytes
from nbwpg_torch.report.sharing import without_folders


def plot_sweep(path: Path, name: str, results: list[dict[str, Any]], grid: bool) -> None:
    rows = [row for result in results for row in result["rows"]]
    optimum = results[0]["optimum"]
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, quantity in zip(figure.subplots(1, 2), ("gain", "bias"), strict=True):
        label = quantity if optimum else f"estimated {quantity}"
        if grid:
            inits = np.unique([row["init0"] for row in rows])
            final = np.reshape([row[quantity] for row in rows], (-1, len(inits), len(inits)))
            _map(axes, inits, final, label, optimum and optimum[quantity])
        else:
            curves = np.hstack([result[quantity] for result in results])
            _curve(axes, results[0]["steps"], curves, optimum and optimum[quantity])
            axes.set(
                xlabel="environment steps" if rows[0]["env_steps"] else "iteration", ylabel=label
            )
    solved = f", {np.mean([row['solved'] for row in rows]):.1%} solved" if optimum else ""
    figure.suptitle(f"{without_folders(name)}: {len(rows):,} runs{solved}", parse_math=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    write_bytes(path, image.getbuffer())


def _curve(axes: Any, steps: list[int], curves: Any, best: float | None) -> None:
    low, median, high = np.quantile(curves, [0.1, 0.5, 0.9], axis=1)
    axes.plot(steps, median, label="median")
    axes.fill_between(steps, low, high, alpha=0.25, linewidth=0, label="middle 80% of runs")
    if best is not None:
        axes.axhline(best, color="black", linestyle="--", linewidth=1, label="optimum")
    axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
    axes.legend()


def _map(axes: Any, inits: Any, final: Any, label: str, best: float | None) -> None:
    if best is None:
        mesh = axes.pcolormesh(inits, inits, final.mean(0).T)
    else:
        # A floor on the scale keeps rounding error from looking like a pattern.
        error, label = abs(final - best).mean(0).clip(1e-3), f"final {label} error"
        mesh = axes.pcolormesh(
            inits, inits, error.T, norm="log", vmin=1e-3, vmax=max(error.max(), 1)
        )
    axes.set(xlabel=r"initial $\theta_0$", ylabel=r"initial $\theta_1$", aspect="equal")
    axes.figure.colorbar(mesh, ax=axes, label=label)
