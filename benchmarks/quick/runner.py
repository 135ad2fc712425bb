"""Running the cases, and judging their figures."""

import os
import tempfile
import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import chdir
from typing import Any, NamedTuple

Outcome = tuple[dict[str, Any], list[float]]  # a run's summary, and a figure for each range


class Case(NamedTuple):
    run: Callable[[int], Outcome]  # from a seed, in an empty working folder
    regime: str  # the last one, as in "events", "noisy or low-noise" or "novelty, then noisy"
    ranges: dict[str, tuple[float, float]]  # by the figure's name


def check(cases: Mapping[str, Case], seed: int) -> list[str]:
    """Run and print every case. Returns the names of those that missed."""
    missed, start = [], _cpu_seconds()
    print(f"Seed {seed}", flush=True)
    for name, case in cases.items():
        began, summary = _cpu_seconds(), {}
        try:
            summary, figures = _run(case, seed)
            lines = _judge(case, summary, figures)
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            lines = [(False, f"crashed with {type(error).__name__}")]
        print(f"\n{name}, {_cpu_seconds() - began:.0f} s of CPU time")
        for passed, text in lines:
            print(f"  {'ok' if passed else 'MISS':<5} {text}", flush=True)
        for warning in summary.get("warnings", ()):  # for a reader to judge
            print(f"  warns {warning}")
        if not all(passed for passed, _ in lines):
            missed.append(name)
    minutes = (_cpu_seconds() - start) / 60
    print(f"\n{len(cases) - len(missed)} of {len(cases)} passed, in {minutes:.1f} CPU minutes.")
    if missed:
        print("Missed:", *missed)
    return missed


def _run(case: Case, seed: int) -> Outcome:
    """A case that cares about a run's warnings reads them from its summary."""
    quiet = warnings.catch_warnings(action="ignore", category=UserWarning)
    with tempfile.TemporaryDirectory() as folder, chdir(folder), quiet:
        return case.run(seed)


def _judge(case: Case, summary: dict[str, Any], figures: list[float]) -> list[tuple[bool, str]]:
    *earlier, last = case.regime.split(", then ")
    met = [name for name in earlier if any(name == each["name"] for each in summary["regimes"])]
    is_expected = met == earlier and summary["regime"] in last.split(" or ")
    found = ", then ".join([*met, summary["regime"]])
    lines = [(is_expected, _line("regime", found, case.regime))]
    for (name, (low, high)), figure in zip(case.ranges.items(), figures, strict=True):
        lines.append((low <= figure <= high, _line(name, f"{figure:.4g}", f"{low:g} to {high:g}")))
    return lines


def _line(name: str, found: str, expected: str) -> str:
    return f"{name:<43}{found:<23} expected {expected}"


def _cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    return sum(os.times()[:4])
