import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, Scripted
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from written import Tank

from nbwpg_torch import MDP, train
from nbwpg_torch.problems.catalogue import queue
from nbwpg_torch.report import picture
from nbwpg_torch.report.decisions import Decisions, Variables, differences_of
from nbwpg_torch.report.findings import Findings
from nbwpg_torch.report.numbers import with_interval
from nbwpg_torch.report.page import write_report
from nbwpg_torch.report.wording import Wording
from nbwpg_torch.runs.store.folder import Folder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Page(HTMLParser):
    def __init__(self, nbwpg=None):
        super().__init__()
        assert nbwpg is None or nbwpg("report", "run").status == 0
        self.tags, self.texts, self.markup = [], [], Path("run/report.html").read_text("utf-8")
        self.feed(self.markup)
        assert not re.search(r"""(src|href)=(?!"data:)|url\(|@import""", self.markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, text):
        self.texts += [text] * bool(text.strip())

    def after(self, text, count):
        first = self.texts.index(text) + 1
        return self.texts[first : first + count]


def test_a_model_s_report_has_the_optimum_and_what_each_discount_loses(nbwpg):
    assert "report run" in nbwpg("train", "--env", "lure", "--run-dir", "run").out
    page = Page(nbwpg)
    assert page.after("gain for each step", 4)[2:] == ["1", "1"]
    assert page.after("0.99", 3) == ["0.9801", "5.98995", "0.0199 (2%) in gain"]
    assert page.after("0.999", 3) == ["1", "0", "nothing"]
    assert page.after("share of visits", 3) == ["0", "0", "100.0%"]
    assert page.after("--steps", 1) == ["200000"]


@pytest.mark.parametrize("count", [3, 12])
@pytest.mark.iterations(10)
def test_names_stay_text(nbwpg, count):
    states = (
        ["<script>alert(1)</script>", "$x$", "a&amp;b"]
        if count == 3
        else [f"({n}, $\\x$<b>)" for n in range(count)]
    )
    actions = ["</td><img>", "$\\broken{$"]
    outcomes = [(s, a, (s + 1) % count, 1, a == s % 2) for s in range(count) for a in range(2)]
    train(MDP.from_outcomes(outcomes, 0, states, actions), steps=2_000, run_dir="run")
    page = Page(nbwpg)
    assert {*states, *actions} <= set(page.texts)
    assert not {"script", "b"} & set(page.tags)
    assert page.tags.count("img") == 1 + (count > 3)


def test_a_page_is_made_from_data_alone_and_all_its_text_stays_text():
    text, shown = "<b>=1+1 {{ 7 }}\x1b", "<b>=1+1 {{ 7 }}\\x1b"
    summary = dict.fromkeys(["interval", "exact", "optimum", "parameters", "candidates"]) | {
        "estimate": {"gain": 0.0, "bias": 2.0},
        "warnings": [text],
        "ties": {text: [text]},
        "gain_tolerance": 0.1,
        "measures": {text: {"estimate": 1.0, "interval": [0.5, 1.5]}},
    }
    two = Variables([text], np.array([[-0.0], [0.25]]), [None])
    decisions = Decisions(np.array([0.5, 0.5]), two, two, None)
    found = Findings(text, False, summary, {}, decisions, {}, {"env": text}, None, None, text)
    Path("run").mkdir()
    write_report(found, Path("run/report.html"))
    page = Page()
    assert "b" not in page.tags
    assert page.texts.count(shown) == 9
    table = page.after("It meets too few observations for a picture.", 6)
    assert table == [shown, shown, "0", "0", "0.25", "0.25"]
    assert "the bias is the whole reward of an episode" in page.markup


@pytest.mark.iterations(10)
def test_a_long_table_of_names_shows_the_commonest_states_and_folds_the_rest(nbwpg):
    states = [f"stage {n}" for n in range(50)]
    outcomes = [(s, 0, s + 1 if s < 49 else 30, 1, 0) for s in range(50)]
    train(MDP.from_outcomes(outcomes, 0, states, ["go"]), steps=20_000, run_dir="run")
    shown, folded = Page(nbwpg).markup.split("<details>")
    assert re.findall(r"stage \d+", shown) == states[30:]
    assert re.findall(r"stage \d+", folded) == states


def test_a_simulator_s_report_speaks_of_cost_and_tensorboard_has_its_picture(nbwpg):
    train("lost-sales", steps=12_000, run_dir="run")
    page = Page(nbwpg)
    _, _, exact, best = page.after("average cost for each step", 4)
    assert float(best) == pytest.approx(4.3953, abs=1e-4)
    assert float(best) < float(exact) < 3 * float(best)
    assert page.tags.count("img") == 2
    assert EventAccumulator("run").Reload().Images("policy")[0].encoded_image_string[1:4] == b"PNG"


@pytest.mark.iterations(4)
def test_a_run_made_in_python_is_shown_without_its_code(nbwpg):
    train(lambda: Tank(vector=True), policy=nn.Linear(1, 3), steps=2_000, run_dir="run")
    assert "action" in Page(nbwpg).texts


@pytest.mark.parametrize(
    "run", sorted(ROOT.glob("tests/stored/*/run-*")), ids=lambda path: path.name
)
def test_every_stored_run_has_a_report(nbwpg, run):
    shutil.copytree(run, "run")
    page = Page(nbwpg)
    assert "The policy" in page.texts
    assert any("has not finished" in text for text in page.texts)


def test_a_report_does_not_grow_with_the_states(nbwpg):
    train(queue(4_999), steps=3, run_dir="run")
    assert len(Page(nbwpg).markup) < 200_000


@pytest.mark.parametrize(
    ("rule", "expected"), [(lambda x: x[3] > 0, [3]), (lambda x: x[1] * x[4] > 0, [1, 4])]
)
def test_the_axes_are_the_variables_that_decide_the_action(rule, expected):
    values = np.random.default_rng(0).uniform(-1, 1, (5_000, 6))
    states = Variables(list("abcdef"), values, [None] * 6)
    axes = picture._telling(states, np.ones(5_000), 1.0 * rule(values.T), is_text=False)
    assert [axis.variable for axis in axes] == expected


@pytest.mark.parametrize(
    ("estimate", "ends", "expected"),
    [
        (4.6992829, [4.5928799, 4.8076649], ("4.699", "4.593 to 4.808")),
        (-12345.678, [-13500.1, -11234.5], ("-12,350", "-13,500 to -11,230")),
        (3.6768, [3.6768, 3.6768], ("3.6768", "3.6768 to 3.6768")),
        (0.0, [0.0, 0.0], ("0", "0 to 0")),
        (18.670802, [-1e300, 1e300], ("18.67", "not settled")),
    ],
)
def test_a_figure_has_the_digits_that_its_interval_supports(estimate, ends, expected):
    assert with_interval(estimate, ends) == expected


@pytest.mark.iterations(4)
@pytest.mark.usefixtures("no_pictures")
def test_a_row_is_shown_beside_the_worst_of_all_rows():
    settings = {"policy": "rows", "baseline": "thresholds:5,3,2", "env_kwargs": {"parts": 3}}
    train("fleet", steps=12_000, run_dir="run", **settings)
    stored = Folder(Path("run"), "run").checkpoint("")
    decisions, _ = differences_of(stored.interface, stored.survey)
    column = dict(zip(decisions.states.labels, decisions.states.values.T, strict=True))
    worst = column["wear"].reshape(-1, 3).max(1)
    assert column["the largest wear"].tolist() == worst.repeat(3).tolist()


@pytest.mark.parametrize(
    ("is_cost", "ends", "verdict", "sentence"),
    [
        (True, [-0.4, 0.1], "unclear", "it costs between 1.00% less and 4.00% more."),
        (False, [-0.4, 0.1], "unclear", "it earns between 4.00% less and 1.00% more."),
        (True, [-1e-9, 1e-9], "unclear", "A costs the same as B in this simulation."),
        (True, [0.1, 0.3], "better", "A costs 2.00% less than B (1.00% to 3.00%)."),
        (True, [-0.3, -0.1], "worse", "A costs 2.00% more than B (1.00% to 3.00%)."),
    ],
)
def test_a_difference_is_worded_in_the_right_direction(is_cost, ends, verdict, sentence):
    base = {"settled": True, "gain": -10.0, "interval": {"gain": [-10.0, -10.0]}}
    difference = {"gain": sum(ends) / 2, "interval": {"gain": ends}}
    found = {"settled": True, "verdict": verdict, "difference": difference}
    assert Wording(is_cost).verdict("A", found, "B", base).endswith(sentence)


def with_secrets(dsn, pin, size):
    return Scripted(lambda t, state, action: (0, float(action), False))


@pytest.mark.iterations(2)
def test_a_report_holds_no_path_and_nothing_that_could_be_a_secret(nbwpg):
    Path("today.py").write_text("def rule(_):\n    return 0\n")
    flags = "--env", f"{__file__}:with_secrets", "--baseline", f"{Path.cwd()}/today.py:rule"
    arguments = "--env-kwargs", "dsn=db://me:hunter2@host", "pin=918273", "size=7"
    assert nbwpg("train", *flags, *arguments, "--steps", 500, "--run-dir", "run").status == 0
    assert nbwpg("report", "run").status == 0
    page = Path("run/report.html").read_text()
    assert all(text in page for text in ("size=7", "today.py:rule", "test_report.py:with_secrets"))
    assert not any(text in page for text in ("hunter2", "918273", "tests/", "/today", "../"))
