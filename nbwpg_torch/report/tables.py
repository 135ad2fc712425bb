"""The tables that set policies side by side: by measure, by scenario and by row."""

from typing import Any

from nbwpg_torch.envs.measures import ROW_REWARDS
from nbwpg_torch.report.numbers import percent, rounded, with_interval
from nbwpg_torch.report.wording import Wording, candidate_names

Entry = dict[str, Any]  # one policy's figures
Lines = list[list[str]]  # the first holds the titles


def side_by_side(summary: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The figures of all that a run measured, by the words for each."""
    names, baseline = candidate_names(summary), summary.get("baseline")
    own = {names[name]: found for name, found in (summary.get("candidates") or {}).items()}
    own = own or {"the policy": summary | summary["estimate"]}
    return ({"your rule": baseline} if baseline else {}) | own


def measure_lines(measures: dict[str, Any]) -> list[tuple[str, str, str]]:
    """The name, the estimate and the interval of each. One that has rows shows its total."""
    return [
        (name + ", in all" * ("total" in x), *with_interval(total["estimate"], total["interval"]))
        for name, x in measures.items()
        for total in [x.get("total", x)]
        if name != ROW_REWARDS  # their total is the reward
    ]


def by_measure(measured: dict[str, Entry], words: Wording, periods: float | None) -> Lines:
    """A column for each policy. A year has so many `periods`."""
    quantity, unit = words.quantities[0], f", in {words.currency}" * bool(words.currency)
    lines = [
        ["", *measured],
        [words.plain_label + unit, *(_cell(x, words) for x in measured.values())],
    ]
    if periods:
        totals = (rounded(words.value(periods * x[quantity]), 3) for x in measured.values())
        lines.append([f"for each year{unit}", *totals])
    for each in zip(
        *(measure_lines(x.get("measures", {})) for x in measured.values()), strict=True
    ):
        lines.append([each[0][0], *(f"{figure} ({span})" for _, figure, span in each)])
    return lines


def by_scenario(summary: Entry, words: Wording, labels: list[str]) -> Lines:
    """A line for the problem as it is, and one for each scenario, with the verdict there."""
    cases = [summary, *(_in_scenario(summary, k) for k in range(len(labels)))]
    has_rule = bool(summary["baseline"])
    lines = [["scenario", *side_by_side(summary), *["the result against your rule"] * has_rule]]
    for label, case in zip(["as it is", *labels], cases, strict=True):
        cells = [_cell(found, words) for found in side_by_side(case).values()]
        lines.append([label, *cells, *([case["baseline"]["verdict"]] if has_rule else [])])
    return lines


def rules_by_scenario(report: dict[str, Entry], words: Wording) -> Lines:
    """The same for a comparison, in which each rule but the first has a verdict."""
    cases = zip(*([x, *x["scenarios"]] for x in report.values()), strict=True)
    return [["scenario", *report]] + [
        [
            label_of(first.get("arguments")),
            _cell(first, words),
            *(f"{_cell(x, words)}: {x['verdict']}" for x in others),
        ]
        for first, *others in cases
    ]


def label_of(arguments: dict[str, Any] | None) -> str:
    return " ".join(f"{key}={value}" for key, value in (arguments or {}).items()) or "as it is"


def by_row(summary: Entry, words: Wording) -> Lines:
    """Each row's figures, from the rule's to the policy's. Any that are never served lead."""
    both = [x for x in (summary.get("baseline"), summary) if x]
    columns: dict[str, list[list[str]]] = {}
    for name, found in summary.get("measures", {}).items():
        if "total" in found:
            is_pay = name == ROW_REWARDS
            sign = words.value(1) if is_pay else 1
            columns[words.plain_label if is_pay else name] = [
                [
                    "none" if x is None else rounded(sign * x, 3)
                    for x in each["measures"][name]["estimate"]
                ]
                for each in both
            ]
    if activity := summary.get("activity"):
        columns["share of decisions that serve it"] = [
            [percent(x) if x else "never" for x in each["activity"]]
            for each in both
            if each["activity"]
        ]
    counts = [len(activity)] if activity else [len(x[0]) for x in columns.values()]
    if not counts:
        return []
    columns = {name: x for name, x in columns.items() if len(x[0]) == counts[0]}
    order = sorted(range(counts[0]), key=lambda row: bool(activity and activity[row]))
    return [["row", *columns]] + [
        [str(row), *(" \u2192 ".join(each[row] for each in x) for x in columns.values())]
        for row in order
    ]


def _in_scenario(summary: Entry, number: int) -> Entry:
    """The summary as it would be, had the run been measured there."""

    def there(entry: Entry) -> Entry:
        return entry | entry["scenarios"][number]

    candidates = {name: there(x) for name, x in (summary["candidates"] or {}).items()}
    baseline = summary["baseline"] and there(summary["baseline"])
    return there(summary) | {"baseline": baseline, "candidates": candidates}


def _cell(found: Entry, words: Wording) -> str:
    return "{} ({})".format(*words.figures(found, found, words.quantities[0]))
