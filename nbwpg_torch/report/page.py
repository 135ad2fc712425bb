"""The report as one HTML file, with no script and nothing to fetch."""

import base64
import html
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nbwpg_torch import atomic
from nbwpg_torch.errors import flag, printable
from nbwpg_torch.report.charts import learning_curves
from nbwpg_torch.report.decisions import Decisions
from nbwpg_torch.report.picture import has_picture, left_out, picture
from nbwpg_torch.report.wording import KEEPS, Wording, losses, percent, with_interval
from nbwpg_torch.runs.analysis.findings import Findings, findings_of
from nbwpg_torch.runs.store.folder import Folder

_OPEN_ROWS, _MOST_ROWS, _LONGEST_TEXT = 20, 200, 400
_MOST_RANGES = 12
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin: 2rem 0 .5rem; border-bottom: 1px solid #ddd }
img { max-width: 100% }
table { border-collapse: collapse; margin: .75rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #eee }
summary { cursor: pointer }
.warning { background: #fff4d6; border-left: 4px solid #d99a00; padding: .5rem .75rem }
.answer { font-size: 1.25rem }
pre { background: #f6f6f6; padding: .75rem; overflow-x: auto }
.note { color: #555; font-size: .9rem }
</style>"""


def write_report(folder: Folder) -> Path:
    found, path = findings_of(folder), folder.path / "report.html"
    words = Wording(found.is_cost, found.summary.get("unit"))
    parts = [_HEAD, _tag("title", found.name), _tag("h1", found.name)]
    others = found.summary["warnings"][bool(found.summary.get("doubt")) :]  # that has its own place
    parts += [*_answer(found, words), *(_tag("p", warning, "warning") for warning in others)]
    for section in (
        _policy,
        _differences,
        _short_rule,
        _result,
        _ties,
        _discounts,
        _learning,
        _settings,
    ):
        parts += section(found, words)
    atomic.write_bytes(path, "\n".join([*parts, "</html>\n"]).encode())
    return path


def _answer(found: Findings, words: Wording) -> Iterator[str]:
    if (summary := found.summary)["estimate"]:
        sentences = list(words.outcome(summary))
        saving = [sentences.pop()] if summary.get("baseline") else []
        yield _tag("p", " ".join([words.headline(summary), *saving]), "answer")
        yield from (_tag("p", sentence) for sentence in sentences)
    if doubt := summary.get("doubt"):
        yield _tag("p", doubt["message"], "warning")


def _differences(found: Findings, words: Wording) -> Iterator[str]:
    if found.differences:
        decisions, share = found.differences
        yield _tag("h2", "Where it differs from your rule")
        yield _tag(
            "p",
            f"Your rule would act differently in {share:.0%} of the policy's decisions.",
        )
        if share and has_picture(decisions):
            yield _image(picture(decisions), "The policy's action beside your rule's")
            yield _tag("p", _caption(decisions, "The mean difference"), "note")


def _short_rule(found: Findings, words: Wording) -> Iterator[str]:
    if short := found.explanation:
        yield _tag("h2", "A short rule that imitates it")
        verdict = words.verdict("It", short, "the policy", short["policy"])
        yield _tag("p", f"This rule is not the policy. {verdict}")
        for text, limit in short["limits"].items():
            yield _tag("p", f"It {KEEPS[limit['verdict'], limit['met']]} the limit {text}.")
        yield (
            "<pre>"
            + "\n".join(_tag("span", line) for line in short["text"].splitlines())
            + "</pre>"
        )


def _caption(decisions: Decisions, what: str) -> str:
    caption = f"{what}, faded where the policy rarely goes."
    caption += " A blank was never visited." * (decisions.names is None)
    if others := left_out(decisions):
        ranges = [
            f"{x} from {low:.3g} to {high:.3g}" if high > low else f"{x} at {low:.3g}"
            for x, low, high in others[:_MOST_RANGES]
        ]
        more = "; and so on" * (len(others) > _MOST_RANGES)
        caption += (
            " Inputs that are not on the axes take the values that they had when the policy was "
            f"there. These were mostly: {'; '.join(ranges)}{more}."
        )
    return caption


def _result(found: Findings, words: Wording) -> Iterator[str]:
    summary, pay = found.summary, "cost" if words.is_cost else "reward"
    if not summary["estimate"]:
        return
    yield _tag("h2", "The figures")
    titles = {"estimate": "estimate", "interval": "95% interval", "exact": "exact"}
    columns = {
        key: title for key, title in (titles | {"optimum": "best possible"}).items() if summary[key]
    }

    def cell(key: str, quantity: str) -> Any:
        if key in ("estimate", "interval"):
            return words.figures(summary["estimate"], summary, quantity)[key == "interval"]
        return words.value(summary[key][quantity])

    rows = [(words.label(q), *(cell(key, q) for key in columns)) for q in words.quantities]
    yield _table(("", *columns.values()), rows)
    if measures := summary.get("measures"):
        rows = [
            (name, *with_interval(x["estimate"], x["interval"])) for name, x in measures.items()
        ]
        yield _table(("measure", "estimate", "95% interval"), rows)
    if summary["exact"] and summary["optimum"] and summary["optimum"]["bias"] is not None:
        loss = _loss(summary["optimum"], summary["exact"], words)
        yield _tag("p", f"Beside the best policy, it loses {loss}.")
    meaning = (
        f"The {words.name('gain')} is the {pay} for each step, or each unit of time, in the long "
        f"run. The bias is the total {pay} of the first steps, less what that average would bring."
    )
    if abs(summary["estimate"]["gain"]) < 1e-9 * abs(summary["estimate"]["bias"]):
        meaning += f" Here the long run pays nothing, so the bias is the whole {pay} of an episode."
    yield _tag("p", meaning, "note")


def _policy(found: Findings, words: Wording) -> Iterator[str]:
    yield _tag("h2", "The policy")
    if (decisions := found.decisions) is None:
        yield _tag("p", "It can be shown once the run has been resumed and has finished.")
        return
    if drawn := has_picture(decisions):
        yield _image(picture(decisions), "The policy's action against the state")
        yield _tag("p", _caption(decisions, "The usual action"), "note")
    if decisions.names:
        if not drawn:
            yield _names(decisions, _OPEN_ROWS)
        if drawn or len(decisions.names) > _OPEN_ROWS:
            yield _folded("As a table" if drawn else "More states", _names(decisions, _MOST_ROWS))
    elif not drawn:
        usual = np.average(decisions.actions.values, 0, decisions.share)
        yield _tag("p", "It meets too few observations for a picture.")
        if decisions.states and len(decisions.share) <= _MOST_ROWS:
            yield _table(
                (*decisions.states.labels, *decisions.actions.labels),
                np.c_[decisions.states.values, decisions.actions.values].tolist(),
            )
        else:
            yield _table(decisions.actions.labels, [usual.tolist()])


def _names(decisions: Decisions, most: int) -> str:
    assert decisions.names
    commonest = np.sort(np.argsort(-decisions.share, kind="stable")[:most])
    rows = [(*decisions.names[state], _share(decisions.share[state])) for state in commonest]
    table = _table(("state", "action", "share of visits"), rows)
    if len(decisions.names) > most:
        note = f"The {most} commonest of {len(decisions.names):,} states."
        table += _tag("p", f"{note} nbwpg export writes them all.", "note")
    return table


def _ties(found: Findings, words: Wording) -> Iterator[str]:
    summary, gain = found.summary, words.name("gain")
    if summary["gain_tolerance"] is None or summary["ties"] is None:
        return  # the network critic values only the actions taken, so it cannot see ties
    yield _tag("h2", "Ties")
    if not summary["ties"]:
        yield _tag("p", "In every state, the data set one action clearly ahead of the rest.")
    else:
        yield _tag(
            "p",
            f"In {len(summary['ties']):,} of the states, the data could not tell some actions "
            f"apart. Ties and noise could cost up to {summary['gain_tolerance']:.2g} in {gain}.",
        )
        rows = [
            (state, ", ".join(tied)) for state, tied in list(summary["ties"].items())[:_MOST_ROWS]
        ]
        table = _table(("state", "actions"), rows)
        yield _folded(f"{len(rows)} of them, as a table", table) if len(rows) > 12 else table


def _discounts(found: Findings, words: Wording) -> Iterator[str]:
    if found.discounted:
        yield _tag("h2", "What a discount factor would lose")
        yield _tag("p", "Each row is the very best policy under that discount, valued exactly.")
        rows = [
            (
                discount,
                *(words.value(values[key]) for key in ("gain", "bias")),
                _loss(found.summary["optimum"], values, words),
            )
            for discount, values in found.discounted.items()
        ]
        yield _table(("discount", words.name("gain"), words.name("bias"), "loses"), rows)


def _learning(found: Findings, words: Wording) -> Iterator[str]:
    if "gain/estimated" in found.curves:
        steps = found.summary["env_steps"]
        horizontal = "environment steps" if steps else "iterations"
        curves, rule = found.curves, found.summary.get("baseline")
        if rule and not rule["settled"]:  # its level may be far off, and a line would look sure
            curves = {tag: points for tag, points in curves.items() if "/baseline" not in tag}
        yield _tag("h2", "Learning")
        yield _image(
            learning_curves(curves, found.summary["optimum"], words, horizontal),
            "Learning curves",
        )
        taken = f" It took {steps:,} steps." * bool(steps)
        yield _tag("p", f"The curves show the policy while it was still exploring.{taken}", "note")


def _settings(found: Findings, words: Wording) -> Iterator[str]:
    yield _tag("h2", "Settings")
    rows = [
        (
            flag(name),
            " ".join(f"{k}={v}" for k, v in value.items())
            if isinstance(value, dict)
            else ", ".join(map(str, value))
            if isinstance(value, list)
            else str(value),
        )
        for name, value in found.settings.items()
        if value not in (None, []) and value is not False
    ]
    yield _table(("flag", "value"), rows)


def _loss(optimum: dict[str, Any], other: dict[str, Any], words: Wording) -> str:
    gain, bias = losses(optimum, other)
    if bias is None:
        share = f" ({percent(gain / abs(optimum['gain']))})" if optimum["gain"] else ""
        return f"{gain:.3g}{share} in {words.name('gain')}"
    return f"{bias:.3g} in {words.name('bias')}" if bias > 0 else "nothing"


def _share(share: float) -> str:
    return f"{share:.1%}" if share >= 5e-4 else "rare"


def _number(value: Any) -> str:
    return "unknown" if value is None else f"{value + 0.0:.6g}"


def _tag(name: str, content: Any, style: str | None = None) -> str:
    """All text passes through here, so a user's name can never become markup."""
    text = content if isinstance(content, str) else _number(content)
    if name == "td" and len(text) > _LONGEST_TEXT:
        text = text[:_LONGEST_TEXT] + "…"
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{html.escape(printable(text))}</{name}>"


def _table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [
        [_tag("th", title) for title in headers],
        *([_tag("td", x) for x in row] for row in rows),
    ]
    return "<table>" + "\n".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table>"


def _folded(label: str, markup: str) -> str:
    return f"<details>{_tag('summary', label)}{markup}</details>"


def _image(content: bytes, description: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(content).decode()
    return f'<img alt="{html.escape(description)}" src="{source}">'
