"""What each command says of its result."""

import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from nbwpg_torch.cli.terminal import MOST_ROWS, notes, program, quoted, say, table
from nbwpg_torch.policies.keywords import as_text
from nbwpg_torch.report.numbers import percent, with_interval
from nbwpg_torch.report.tables import (
    by_scenario,
    label_of,
    measure_lines,
    rules_by_scenario,
    side_by_side,
)
from nbwpg_torch.report.wording import KEEPS, Wording, losses


def summary(report: dict[str, Any]) -> None:
    if report["policy"]:
        rows, actions = [], list(next(iter(report["policy"].values())))
        name = dict(zip(actions, report["choices"] or actions, strict=True))
        for state, chances in report["policy"].items():
            action, tied = max(chances, key=chances.get), report["ties"].get(state, ())
            rows.append(
                (state, name[action], f"{chances[action]:.4f}", ", ".join(name[x] for x in tied))
            )
        _states(("state", "action", "probability", "could not be told apart"), rows, "summary.json")
    words = Wording(report["is_cost"], report["unit"])
    truths = {"exact": report["exact_act"], "optimum": report["optimum"]}
    known = {title: values for title, values in truths.items() if values}
    table(
        ("", "estimate", "95% interval", *known),
        (
            (
                words.label(quantity),
                *words.figures(report["estimate"], report, quantity),
                *(words.value(values[quantity]) for values in known.values()),
            )
            for quantity in words.quantities
        ),
    )
    if len(measured := side_by_side(report)) > 1:
        _rules(measured, words)
    _measures(measured)
    if labels := [label_of(each["arguments"]) for each in report["scenarios"]]:
        _scenarios(by_scenario(report, words, labels), words)
    if report["doubt"]:
        say(report["doubt"]["message"])
    if report["bias_phase"]:
        say(words.bias_phase(report["bias_phase"]))
    if report["gain_tolerance"]:
        risk, gain = report["gain_tolerance"], words.name("gain")
        say(f"Ties and noise could hide up to {risk:.2g} of {gain}.")
    if report["gain_given_up"] and report["gain_given_up"] >= 5e-6:
        share = percent(report["gain_given_up"])
        say(f"It gives up an estimated {share} of the {words.name('gain')}, for a better bias.")
    say(f"{report['env_steps']:,} environment steps in {report['train_seconds']:.1f} s.")
    warn([report])


def warn(entries: Iterable[dict[str, Any]]) -> None:
    """Each warning once. An entry's first is its doubt, if it has one, which is shown elsewhere."""
    found = (x for each in entries for x in each["warnings"][bool(each["doubt"]) :])
    notes(list(dict.fromkeys(found)))


def outcome(report: dict[str, Any]) -> None:
    """The last thing that a run says."""
    if tuned := (report["candidates"] or {}).get("tuned"):
        say(f"The tuned values: {as_text(tuned['parameters'])}")
    for sentence in Wording(report["is_cost"], report["unit"]).outcome(report):
        say(sentence)


def solution(report: dict[str, Any], asked: float | None, timed: bool) -> None:
    """`asked` is the discount of report["discounted"]."""
    _states(("state", "action"), list(report["policy"].items()), "--json")
    words = Wording(report["is_cost"])
    unit = "unit of time" if timed else "step"
    say(f"{words.both(report)}. The {words.name('gain')} is for each {unit}.")
    if other := report.get("discounted"):
        changes = sum(action != report["policy"][s] for s, action in other["policy"].items())
        gain, bias = losses(report, other)
        quantity, loss = ("gain", gain) if bias is None else ("bias", bias)
        verdict = (
            f"is {abs(loss):.6g} {'worse' if loss > 0 else 'better'} in {words.name(quantity)}"
        )
        say(
            f"A discount of {asked:.15g} changes the action in {changes:,} of "
            f"{len(other['policy']):,} states, for {words.both(other)}.\n"
            f"That {verdict if loss else 'loses nothing from this start'}."
        )
    discount = report["blackwell_discount"]
    if discount is None:
        say("The discount factor that this problem would need is too near 1 to resolve.")
    elif discount == 0:
        say("Every discount factor picks a Blackwell-optimal policy.")
    else:
        digits = 3 - int(f"{1 - discount:e}".partition("e")[2])
        say(f"Discounting picks a Blackwell-optimal policy above {discount:.{digits}f}.")


def playback(report: dict[str, Any]) -> None:
    words = Wording(report["is_cost"], report["unit"])
    pay = "cost" if report["is_cost"] else "reward"
    rows = [
        ("episodes", report["episodes"]),
        ("mean total cost" if words.is_cost else "mean return", words.value(report["mean_return"])),
        ("standard error", report["standard_error"]),
        ("mean length", report["mean_length"]),
        (f"mean {pay} for each step", words.value(report["mean_reward"])),
    ]
    for quantity in words.quantities:
        if report[quantity] is None:
            continue
        ends = words.interval(report[f"{quantity}_interval"])
        figure, span = with_interval(words.value(report[quantity]), ends, report["settled"])
        rows += [("long-run " * (quantity == "gain") + words.label(quantity), figure)]
        rows += [("its 95% interval", span)]
    rows += [(f"exact {words.name(k)}", words.value(v)) for k, v in (report["exact"] or {}).items()]
    table(("most likely action", ""), (row for row in rows if row[1] is not None))
    _measures({"policy": report})
    if report["scenarios"]:
        entry, *others = (
            x | {"interval": {k: x[f"{k}_interval"] for k in ("gain", "bias")}}
            for x in (report, *report["scenarios"])
        )
        _scenarios(rules_by_scenario({"the policy": entry | {"scenarios": others}}, words), words)
    _limits("The policy", report)
    if report["doubt"]:
        say(report["doubt"]["message"])


def comparison(report: dict[str, dict[str, Any]], subject: Callable[[str], str] = str) -> None:
    """`subject` makes a name open a sentence. A user's own name stays as it is."""
    (first, base), *others = report.items()
    units = {found["unit"] for found in report.values()}
    words = Wording(base["is_cost"], min(units, key="episode".__eq__))
    _rules(report, words)
    _measures(report)
    if base["scenarios"]:
        _scenarios(rules_by_scenario(report, words), words)
    for name, found in others:
        say(words.verdict(subject(name), found, first, base))
    for name, found in report.items():
        _limits(subject(name), found)
        if found["doubt"]:
            say(f"{subject(name)}: {found['doubt']['message']}")


def how_to_decide(steps: int, words: Sequence[str]) -> None:
    """`words` are those of a comparison."""
    line = " ".join(map(quoted, [*words, "--steps", str(steps)]))
    say(f"For a clear answer, try {steps:,} steps for each:\n  {program('nbwpg')} compare {line}")


def _scenarios(lines: list[list[str]], words: Wording) -> None:
    say(f"The {words.label(words.quantities[0])}, with its 95% interval:")
    table(lines[0], lines[1:])


def _limits(subject: str, entry: dict[str, Any]) -> None:
    for text, limit in entry["limits"].items():
        say(f"{subject} {KEEPS[limit['verdict'], limit['met']]} the limit {text}.")


def _measures(report: dict[str, dict[str, Any]]) -> None:
    lines = zip(*(measure_lines(found["measures"]) for found in report.values()), strict=True)
    rows = [
        (measure, name, *figures)
        for each in lines
        for name, (measure, *figures) in zip(report, each, strict=True)
    ]
    if rows:
        table(("measure", "under", "estimate", "95% interval"), rows)


def _rules(report: dict[str, dict[str, Any]], words: Wording) -> None:
    quantity = words.quantities[0]
    table(
        ("rule", words.label(quantity), "95% interval"),
        ((name, *words.figures(x, x, quantity)) for name, x in report.items()),
    )


def sweep(rows: list[dict[str, Any]], optimum: dict[str, float] | None, is_cost: bool) -> None:
    lines, words = [], Wording(is_cost)
    for quantity in ("gain", "bias"):
        values = [words.value(row[quantity]) for row in rows]
        best = words.value(optimum[quantity]) if optimum else None
        spread = min(values), statistics.median(values), max(values)
        lines.append((words.name(quantity), *spread, best))
    table(("exact" if optimum else "estimated", "least", "median", "most", "optimum"), lines)
    if unsettled := sum(not row.get("settled", 1) for row in rows):
        say(f"The estimates of {unsettled:,} of {len(rows):,} runs have not settled.")
    if optimum:
        say(f"Solved {sum(row['solved'] for row in rows):,} of {len(rows):,} runs.")


def columns(described: dict[str, Any]) -> None:
    """What an exported function takes and gives."""
    for key, names in described.items():
        rest = f" and {len(names) - MOST_ROWS:,} more" * (len(names) > MOST_ROWS)
        say(f"Its {key.replace('_', ' ')}, in order: {', '.join(names[:MOST_ROWS])}{rest}.")


def _states(headers: Sequence[str], rows: Sequence[Sequence[Any]], where: str) -> None:
    table(headers, rows[:MOST_ROWS])
    if len(rows) > MOST_ROWS:
        say(f"{len(rows) - MOST_ROWS:,} more states are in {where}.")
