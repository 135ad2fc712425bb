"""A policy as a picture: its action against the one or two state variables that matter most."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.errors import printable
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.report.decisions import Decisions, Variables

_FEWEST_STATES = 8  # fewer states are easier to read as a table
_MOST_PANELS, _MOST_COLOURS = 4, 10
_MOST_VALUES, _BINS = 60, 30  # an axis has a cell for each value, or bins if there are too many
_COARSE = 8  # bins for each variable, when judging how much of the action it explains
_CANDIDATES = 8  # the best pair is sought among this many variables
_WORTH_AN_AXIS = 0.02  # the share of the action's variance that a second variable must explain
_LINES, _LETTERS = 24, 56  # the rows and characters of numbers that fit into a picture
_RARE, _FAINTEST = 1e-3, 0.2  # at this share of the busiest cell's visits, the least opacity


class Axis(NamedTuple):
    variable: int
    edges: Floats
    cell: Integers  # [N] the cell of each state, or -1 beyond the edges


def has_picture(decisions: Decisions) -> bool:
    states = decisions.states
    return bool(states and len(states.values) >= _FEWEST_STATES and np.ptp(states.values, 0).any())


def left_out(decisions: Decisions) -> list[tuple[Any, ...]]:
    """Each input that some panel has no axis for, with the middle 80% of its values."""
    states, actions, weight = decisions.states, decisions.actions, decisions.share + 1e-12
    assert states
    shown = [
        {
            axis.variable
            for axis in _telling(states, weight, actions.values[:, k], bool(actions.levels[k]))
        }
        for k in range(min(len(actions.labels), _MOST_PANELS))
    ]
    return [
        (
            label,
            *np.quantile(states.values[:, k], [0.1, 0.9], weights=weight, method="inverted_cdf"),
        )
        for k, label in enumerate(states.labels)
        if not all(k in each for each in shown) and not states.levels[k]
    ]


def picture(decisions: Decisions) -> bytes:
    """Draw the policy as a PNG file. Cells fade where the policy rarely goes."""
    panels = min(len(decisions.actions.labels), _MOST_PANELS)
    columns = min(panels, 2)
    with drawing(6.4 if panels == 1 else 10, 4.2 * -(-panels // 2)) as figure:
        for panel in range(panels):
            axes = figure.add_subplot(-(-panels // columns), columns, panel + 1)
            _draw(axes, decisions, panel)
        return png(figure)


@contextmanager
def drawing(width: float, height: float) -> Iterator[Any]:
    """A figure that draws text as it is, so that a name with $ signs is not read as a formula."""
    import matplotlib
    from matplotlib.figure import Figure

    plain = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
    with matplotlib.rc_context(plain), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield Figure(figsize=(width, height), layout="constrained")


def png(figure: Any) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return image.getvalue()


def _draw(axes: Any, decisions: Decisions, panel: int) -> None:
    states, actions = decisions.states, decisions.actions
    assert states
    weight = decisions.share + 1e-12
    action = actions.values[:, panel]
    levels = actions.levels[panel]
    across, *up = _telling(states, weight, action, levels is not None)
    _label(axes.xaxis, states, across.variable)
    cells = across.cell
    shape: tuple[int, ...] = (len(across.edges) - 1,)
    if up:
        shape = (len(up[0].edges) - 1, *shape)
        cells = np.where((cells < 0) | (up[0].cell < 0), -1, up[0].cell * shape[1] + cells)
    inside, size = cells >= 0, int(np.prod(shape))
    mass = np.bincount(cells[inside], weight[inside], size)
    usual = _mean if decisions.is_difference or (action % 1).any() else _commonest
    shown = usual(cells[inside], weight[inside], action[inside], size)
    faded = 1 - np.log(mass.clip(1e-300) / mass.max()) / np.log(_RARE)
    alpha = faded.clip(_FAINTEST, 1) * (mass > 0)
    if up:
        _label(axes.yaxis, states, up[0].variable)
        _map(axes, across, up[0], shown.reshape(shape), alpha.reshape(shape), decisions, panel)
    else:
        centres = (across.edges[1:] + across.edges[:-1]) / 2
        if not levels:
            axes.plot(centres[mass > 0], shown[mass > 0], color="0.85", zorder=0)
        axes.scatter(centres, shown, alpha=alpha)
        _label(axes.yaxis, actions, panel, not decisions.is_difference)


def _map(
    axes: Any,
    across: Axis,
    up: Axis,
    shown: Floats,
    alpha: Floats,
    decisions: Decisions,
    panel: int,
) -> None:
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import CenteredNorm, Normalize
    from matplotlib.patches import Patch

    actions, apart = decisions.actions, decisions.is_difference
    kinds, levels = np.unique(shown[alpha > 0]), actions.levels[panel]
    label = _short(actions.labels[panel])
    if has_legend := not apart and (levels or len(kinds) <= 3):
        palette = colormaps["tab10" if len(kinds) <= _MOST_COLOURS else "tab20"]
        colours = palette(kinds.searchsorted(shown) % palette.N)
        names = (
            _short(levels[int(kind)]) if levels else f"{kind:g}" for kind in kinds[: palette.N]
        )
        # The space keeps matplotlib from dropping a label that begins with an underscore.
        keys = [Patch(color=palette(n), label=f" {name}") for n, name in enumerate(names)]
        axes.legend(
            handles=keys, title=label, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
    else:
        scale = ScalarMappable(Normalize(kinds[0], kinds[-1]), "viridis")
        if apart:
            scale = ScalarMappable(CenteredNorm(halfrange=abs(kinds).max() or 1), "coolwarm")
        colours = scale.to_rgba(shown)
        _label(axes.figure.colorbar(scale, ax=axes).ax.yaxis, actions, panel, not apart)
    colours[..., :3] = 1 - alpha[..., None] * (1 - colours[..., :3])
    colours[..., 3] = 1
    axes.pcolormesh(across.edges, up.edges, colours)
    short = (apart or not (kinds % 1).any()) and abs(kinds).max() < 100
    widest = max(len(_cell_text(kind)) for kind in kinds)
    if short and not has_legend and len(shown) <= _LINES and shown.shape[1] * widest <= _LETTERS:
        for row, column in np.argwhere(alpha > 0):  # a faded colour is hard to read, so add numbers
            ink = "white" if colours[row, column, :3].mean() < 0.5 else "0.25"
            place = across.edges[column : column + 2].mean(), up.edges[row : row + 2].mean()
            axes.text(
                *place,
                _cell_text(shown[row, column]),
                color=ink,
                size=8,
                ha="center",
                va="center",
            )


def _cell_text(value: float) -> str:
    return f"{round(value, 1) + 0.0:g}"


def _telling(states: Variables, weight: Floats, action: Floats, is_text: bool) -> list[Axis]:
    """The variable that explains most of the action, or the pair if that explains clearly more."""
    targets = action[:, None] == np.unique(action)[:20] if is_text else action[:, None]
    softened = np.sqrt(weight)  # so that the commonest states do not choose the axes alone
    targets = targets - np.average(targets, 0, softened)
    varying = np.flatnonzero(np.ptp(states.values, axis=0)).tolist()
    fine = {k: _axis(states.values[:, k], k, weight) for k in varying}
    coarse = {k: (axis.cell + 1) * _COARSE // len(axis.edges) for k, axis in fine.items()}

    def explained(chosen: tuple[int, ...]) -> float:
        cell = np.sum([coarse[k] * _COARSE**n for n, k in enumerate(chosen)], axis=0)
        sums = np.array([np.bincount(cell, softened * column) for column in targets.T])
        return float((sums**2 / np.bincount(cell, softened).clip(1e-300)).sum())

    ranked = sorted(varying, key=lambda k: -explained((k,)))[:_CANDIDATES]
    best: tuple[int, ...] = (ranked[0],)
    pair = max(combinations(sorted(ranked), 2), key=explained, default=best)
    if explained(pair) - explained(best) > _WORTH_AN_AXIS * (softened @ targets**2).sum():
        best = pair
    return [fine[k] for k in best]


def _axis(values: Floats, variable: int, weight: Floats) -> Axis:
    """Cells that span the range where the policy goes, and a margin."""
    low, high = np.quantile(values, [1e-4, 1 - 1e-4], weights=weight, method="inverted_cdf")
    margin = max(0.25 * (high - low), 3 * (values % 1 == 0).all())
    distinct = np.unique(values)
    near = distinct[(distinct >= low - margin) & (distinct <= high + margin)]
    near = distinct if len(near) < 2 or len(distinct) <= 12 else near
    if not (near % 1).any() and near[-1] - near[0] < _MOST_VALUES:
        edges = np.arange(near[0] - 0.5, near[-1] + 1)
    elif len(near) <= _MOST_VALUES:
        middles = (near[1:] + near[:-1]) / 2
        edges = np.r_[2 * near[0] - middles[0], middles, 2 * near[-1] - middles[-1]]
    elif (near % 1 == 0).all():
        width = np.ceil((near[-1] - near[0] + 1) / _BINS)
        edges = np.arange(near[0] - 0.5, near[-1] + width, width)
    else:
        edges = np.linspace(near[0], near[-1], _BINS + 1)
    cell = (edges.searchsorted(values) - 1).clip(0, len(edges) - 2)
    return Axis(variable, edges, np.where((values < edges[0]) | (values > edges[-1]), -1, cell))


def _mean(cells: Integers, weight: Floats, action: Floats, size: int) -> Floats:
    mass = np.bincount(cells, weight, size)
    return np.bincount(cells, weight * action, size) / mass.clip(1e-300)


def _commonest(cells: Integers, weight: Floats, action: Floats, size: int) -> Floats:
    kinds, kind = np.unique(action, return_inverse=True)
    if len(kinds) > 1000:
        return _mean(cells, weight, action, size)
    votes = np.bincount(cells * len(kinds) + kind, weight, size * len(kinds))
    return kinds[votes.reshape(size, -1).argmax(-1)]


def _label(axis: Any, variables: Variables, index: int, whole: bool = True) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_label_text(_short(variables.labels[index], 44))
    if (levels := variables.levels[index]) and len(levels) <= _MOST_VALUES:
        axis.set_ticks(range(len(levels)), list(map(_short, levels)))
    elif whole and not (variables.values[:, index] % 1).any():
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _short(text: str, most: int = 24) -> str:
    return printable(text if len(text) <= most else text[: most - 1] + "…")
