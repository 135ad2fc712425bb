"""A plan in words, as a page, and as a table of its items."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nbwpg_torch import atomic
from nbwpg_torch.errors import blaming
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.planning.results import MOST_PICTURED
from nbwpg_torch.planning.stored import BACKTEST, BY_ITEM, REPORT, UNFINISHED
from nbwpg_torch.planning.tables.dates import PERIODS
from nbwpg_torch.policies.exports.table import as_csv
from nbwpg_torch.report.numbers import percent, rounded
from nbwpg_torch.report.page import Style, templates
from nbwpg_torch.report.wording import Wording
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.folder import SUMMARY

NAMES = {"rule": "today's levels", "tuned": "the tuned rule", "learned": "the learned policy"}
_WIDTH, _HEIGHT = 320, 48  # of an item's picture


def write_report(folder: Path, style: Style = Style()) -> None:  # noqa: B008
    summary = storage.read_json(folder / SUMMARY, UNFINISHED)
    stored = storage.read_tensors(folder / BACKTEST, UNFINISHED)
    with blaming(f"{folder} does not hold a whole plan"):
        found = {k: x.numpy() if hasattr(x, "numpy") else x for k, x in stored.items()}
        header, *lines = _by_item(found)
        page = (
            templates()
            .get_template("plan.html.jinja")
            .render(
                summary=summary,
                title=style.title,
                sentences=list(outcome(summary, style)),
                side_by_side=side_by_side(summary, style),
                header=header,
                items=[(line, _picture(found, k)) for k, line in enumerate(lines[:MOST_PICTURED])],
                size=(_WIDTH, _HEIGHT),
            )
        )
    if not (folder / BY_ITEM).exists():  # the planner may have worked on it
        atomic.write_bytes(folder / BY_ITEM, as_csv([header, *lines]))
    atomic.write_bytes(folder / REPORT, page.encode())


def outcome(summary: dict[str, Any], style: Style = Style()) -> Iterator[str]:  # noqa: B008
    """The answer first, and then what it rests on."""
    period, saving, figures = summary["period"], summary["saving"], summary["candidates"]
    winner, money = summary["returned"], Wording(True, None, style.currency or "").money

    def amount(found: dict[str, Any], times: float = 1) -> str:
        low, high = (rounded(x, 3) for x in sorted(times * x for x in found["interval"]))
        return f"{money(rounded(times * found['estimate'], 3))} ({low} to {high})"

    if winner == "rule":
        yield "Keep today's levels: nothing clearly beat them."
    elif not saving:
        yield f"Order by {NAMES[winner]}. With no min and max, there is no saving to measure."
    elif not saving["interval"]:
        yield f"Order by {NAMES[winner]}. The history is too short to tell what that saves."
    elif saving["verdict"] == "better":
        share = percent(saving["estimate"] / figures["rule"]["cost"])
        year = amount(saving, style.per_year or PERIODS[period].per_year)
        yield (
            f"Order by {NAMES[winner]}. It costs {share} less than today's levels, and saves "
            f"{amount(saving)} a {period}. At that pace, a year saves {year}."
        )
    else:
        verdict = "more than" if saving["verdict"] == "worse" else "about as much as"
        yield (
            f"The choice fell on {NAMES[winner]}, but in the test it cost {verdict} today's "
            f"levels: the saving was {amount(saving)} a {period}."
        )
    if saving and winner != "rule" and figures["rule"]["fill_rate"] is not None:
        before, after = (_share(figures[name]["fill_rate"]) for name in ("rule", winner))
        yield f"It meets {after} of demand, where today's levels meet {before}."
    if (learning := summary["learning_saves"])["verdict"] in ("better", "worse"):
        sign, word = (1, "less") if learning["verdict"] == "better" else (-1, "more")
        gap = f"{amount(learning, sign)} a {period} {word}"
        yield f"The learned policy costs {gap} than the tuned rule."


def side_by_side(summary: dict[str, Any], style: Style = Style()) -> list[list[str]]:  # noqa: B008
    money = Wording(True, None, style.currency or "").money
    return [["", f"cost a {summary['period']}", "demand met", "units in stock"]] + [
        [
            NAMES[name] + " (chosen)" * (name == summary["returned"]),
            *(money(rounded(x["cost"])), _share(x["fill_rate"]), rounded(x["stock"])),
        ]
        for name, x in summary["candidates"].items()
    ]


def _share(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.1%}"


def _by_item(found: dict[str, Any]) -> list[list[Any]]:
    """A header, and a line for each item. An item that sold nothing has no fill rate."""
    sold, columns = np.where(found["sold"] > 0, found["sold"], np.nan), {}
    for k, figure in enumerate(("cost", "fill_rate", "stock")):
        for when in (x for x in ("before", "after") if x in found):
            values = found[when][:, k]
            columns[f"{figure}_{when}"] = 1 - values / sold if figure == "fill_rate" else values
    if found["target"].any():
        columns["fill_rate_asked"] = np.where(found["target"] > 0, found["target"], np.nan)
    cells = (
        [float(f"{x:.4g}") if x == x else "" for x in row]
        for row in np.transpose([*columns.values()])
    )
    return [
        ["item", *columns],
        *([name, *x] for name, x in zip(found["items"], cells, strict=True)),
    ]


def _picture(found: dict[str, Any], row: int) -> dict[str, str]:
    """SVG paths on one scale: the sales and the orders as bars, and the stock as lines."""
    stock, orders = found["after_example"][:, row]
    lines = {"stock": stock}
    if "before_example" in found:
        lines["before"] = found["before_example"][0, row]
    bars = {"orders": orders, "sales": np.nan_to_num(found["sales"][row])}
    top, step = max(np.max([*lines.values(), *bars.values()]), 1), _WIDTH / len(stock)

    def points(values: Floats) -> list[tuple[float, float]]:
        return [
            (round(step * (t + 0.5), 1), round(_HEIGHT * (1 - x / top), 1))
            for t, x in enumerate(values.tolist())
        ]

    paths = {name: "M" + " ".join(f"{x} {y}" for x, y in points(v)) for name, v in lines.items()}
    for name, values in bars.items():
        paths[name] = "".join(f"M{x} {y}V{_HEIGHT}" for x, y in points(values) if y < _HEIGHT)
    return paths | {"top": rounded(top, 3)}
