"""What the experiments' tables and figures have in common."""

import csv
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from nbwpg_torch.atomic import write_bytes
from nbwpg_torch.mdp.model import Floats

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


def panels(
    title: str, rows: int, columns: int, height: float, **spacing: float
) -> tuple[Figure, Any]:
    """A figure and its [rows, columns] axes, each row `height` inches. Fixed margins draw fast."""
    total = rows * height + 1.3
    figure = Figure(figsize=(_WIDTH, total))
    figure.suptitle(title, y=1 - 0.08 / total, fontsize=12)
    margins = {"left": 0.095, "right": 0.915, "bottom": 0.5 / total, "top": 1 - 0.85 / total}
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | spacing)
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


def add_colour_bar(axes: Axes, image: AxesImage, label: str) -> None:
    """Just right of the panel."""
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.05, 0, 0.07, 1)))
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)


def name_row(axes: Axes, problem: str) -> None:
    """In the figure's left margin."""
    place: Any = ("figure fraction", "axes fraction")
    axes.annotate(problem, (0.005, 0.5), xycoords=place, va="center", weight="bold")
