"""What the experiments' tables and figures have in common."""

import csv
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.training.storage import write_bytes

_WIDTH, _DPI = 9, 100  # 900 pixels
Row = dict[str, Any]


class Report(NamedTuple):
    rows: list[Row]
    figure: Figure

    def write(self, table: Path, picture: Path) -> None:
        text, image = io.StringIO(), io.BytesIO()
        writer = csv.DictWriter(text, list(self.rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        write_bytes(table, text.getvalue().encode())
        self.figure.savefig(image, format="png", dpi=_DPI)
        write_bytes(picture, image.getbuffer())


def panels(title: str, rows: int, columns: int, height: float) -> tuple[Figure, Any]:
    """A figure `height` inches tall, and its [rows, columns] axes."""
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    figure.suptitle(title, fontsize=12)
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.tick_params(labelsize=8)
    return figure, grid


def draw_map(axes: Axes, values: Floats, label: str, **colours: Any) -> AxesImage:
    """`values` are in the order of `parameter_grid`. Only the outer panels label their axes."""
    side = round(np.sqrt(len(values)))
    edge = 10 + 10 / (side - 1)
    image = axes.imshow(
        values.reshape(side, side).T,
        origin="lower",
        extent=(-edge, edge, -edge, edge),
        interpolation="nearest",
        aspect="auto",
        **colours,
    )
    axes.set(xticks=[-10, 0, 10], yticks=[-10, 0, 10], xlabel=f"{label}θ₀", ylabel=f"{label}θ₁")
    axes.label_outer()
    return image


def add_colour_bar(figure: Figure, image: AxesImage, beside: Any, label: str) -> Any:
    bar = figure.colorbar(image, ax=beside, aspect=12, pad=0.015)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    return bar


def name_row(axes: Axes, problem: str) -> None:
    """Left of the row's first panel."""
    place: dict[str, Any] = {"xycoords": axes.yaxis.label, "textcoords": "offset points"}
    axes.annotate(problem, (0, 0.5), (-4, 0), ha="right", va="center", weight="bold", **place)
