"""The benchmarks' own machinery: the quick check's verdicts, and the cache."""

import math
import re
import sys
from functools import partial

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import harness
from benchmarks.costing import mean_return
from benchmarks.problems import features
from benchmarks.quick.runner import Case, check


def case(figure, met=("noisy",), expected="noisy"):
    summary = {"regime": met[-1], "regimes": [{"name": name} for name in met]}
    return Case(lambda seed: (summary, [figure]), expected, {"gap": (0, 1)})


def test_every_kind_of_miss_is_named_and_stops_no_other_case():
    misses = {
        "crash": case(0)._replace(run=lambda seed: 1 / 0),
        "exit": case(0)._replace(run=sys.exit),
        "high": case(1.1),
        "low": case(-0.1),
        "nan": case(math.nan),
        "unjudged figure": case(0)._replace(ranges={}),
        "left its regime": case(0, ("noisy", "events")),
        "skipped a regime": case(0, expected="novelty, then noisy"),
    }
    passes = {
        "plain": case(1),
        "either regime": case(0, expected="low-noise or noisy"),
        "both regimes": case(0, ("novelty", "low-noise", "noisy"), "novelty, then noisy"),
    }
    assert check(misses | passes, 0) == list(misses)


def test_the_exit_status_is_that_of_the_chosen_cases(monkeypatch):
    monkeypatch.setattr(command, "CASES", {"good": case(0.5), "bad": case(2)})
    command.quick(("good",))
    for names, status in ((), 1), (("misspelt",), 2):
        with pytest.raises(SystemExit) as stop:
            command.quick(names)
        assert stop.value.code == status


@pytest.mark.parametrize("package", ["nbwpg_torch", "benchmarks"])
def test_a_result_is_reused_only_by_the_code_that_made_it(package, tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "ROOT", tmp_path)
    (source := tmp_path / package / "inner/module.py").parent.mkdir(parents=True)
    source.write_text("rate = 1")
    calls = []

    def count_calls():
        calls.append(None)
        return len(calls)

    def run():
        return harness.Bench(1, tmp_path / "cache").run([partial(count_calls)])

    assert run() == run() == [1]
    begun = harness.Bench(1, tmp_path / "cache")
    source.write_text("rate = 2")
    assert run() == [2]
    with pytest.raises(SystemExit, match="has changed"):
        begun.run([partial(abs, 1)])


def test_the_results_page_names_exactly_the_sections_that_exist():
    named = re.findall(r"Section `([\w-]+)`", harness.RESULTS.read_text("utf-8"))
    assert {*named, "headline"} == command.SECTIONS.keys()


def test_meeting_the_load_earns_minus_one_over_a_year():
    year = features.Year()
    earned = mean_return(year, lambda seen: seen[2:], 1, 2 * year.hours)
    assert earned / year.hours == pytest.approx(-1, abs=0.005)


def test_the_press_costs_what_its_formula_says():
    def decide(wear, now, total_cost, mask):
        if now > 2e6:
            raise StopIteration(total_cost / now)
        return wear >= 3

    with pytest.raises(StopIteration) as stop:
        features.press(decide, np.random.default_rng(0))
    assert stop.value.value == pytest.approx(features.press_cost(3), rel=0.01)
