"""The report as one HTML file, with no script and nothing to fetch.

Its layout and its sentences are in `templates/`.
"""

import base64
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from nbwpg_torch import atomic
from nbwpg_torch.errors import flag, printable
from nbwpg_torch.policies.keywords import as_text
from nbwpg_torch.report import tables
from nbwpg_torch.report.charts import learning_curves
from nbwpg_torch.report.decisions import Decisions
from nbwpg_torch.report.findings import Findings
from nbwpg_torch.report.picture import has_picture, left_out, picture
from nbwpg_torch.report.sharing import shown_name
from nbwpg_torch.report.wording import KEEPS, Wording

_IN_A_YEAR = {"minute": 525_600, "hour": 8760, "day": 365, "week": 52, "month": 12, "quarter": 4}


class Style(NamedTuple):
    """The user's own words for a report."""

    title: str | None = None
    currency: str | None = None
    period: str | None = None  # what one step, or one unit of time, is
    per_year: float | None = None


def templates() -> jinja2.Environment:
    found = jinja2.Environment(
        loader=jinja2.PackageLoader("nbwpg_torch.report"),
        autoescape=True,  # names come from users' files, and must never become markup
        finalize=_visible,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return found


def write_report(found: Findings, path: Path, style: Style = Style()) -> None:  # noqa: B008
    pages = templates()
    pages.globals.update(
        tables=tables,
        shown_name=shown_name,
        KEEPS=KEEPS,
        as_text=as_text,
        commonest_states=_commonest_states,
        has_picture=has_picture,
        learning_curves=learning_curves,
        left_out=left_out,
        np=np,
        picture=picture,
        setting_rows=_setting_rows,
    )
    period = (style.period or "").strip()
    period = usual if (usual := period.lower().removesuffix("s")) in _IN_A_YEAR else period
    words = Wording(found.is_cost, found.summary.get("unit"), style.currency or "", period)
    page = pages.get_template("report.html.jinja").render(
        found._asdict(),
        words=words,
        title=style.title,
        periods=style.per_year or _IN_A_YEAR.get(period),
    )
    atomic.write_bytes(path, page.encode())


def _visible(value: Any) -> Any:
    """Spell out the control characters in text. Markup, which a macro returns, stays as it is."""
    return value if hasattr(value, "__html__") else printable(str(value))


def _commonest_states(decisions: Decisions, most: int) -> list[tuple[str, ...]]:
    """The name, the action and the share of visits of each, in the states' own order."""
    assert decisions.names
    shares = decisions.share
    return [
        (*decisions.names[state], f"{shares[state]:.1%}" if shares[state] >= 5e-4 else "rare")
        for state in np.sort(np.argsort(-shares, kind="stable")[:most])
    ]


def _setting_rows(settings: dict[str, Any]) -> list[tuple[str, str]]:
    """Each flag that has a value, with that value as text."""

    def text(value: Any) -> str:
        return ", ".join(map(str, value)) if isinstance(value, list) else str(value)

    return [
        (flag(name), text(value))
        for name, value in settings.items()
        if value not in (None, []) and value is not False
    ]
