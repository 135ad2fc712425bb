"""What each released format stored must open whole."""

import json
import shutil
from pathlib import Path

import pytest
from support import ROOT, curves, summary

from nbwpg_torch import load_policy
from nbwpg_torch.runs.store.storage import FORMAT

pytestmark = pytest.mark.usefixtures("no_pictures")
STORED = ROOT / "tests/stored"


@pytest.mark.parametrize(
    "run", sorted(STORED.glob("*/run-*")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_a_stored_run_plays_resumes_and_extends(nbwpg, run):
    shutil.copytree(run, "run")
    before = curves("run")["gain/estimated"]
    assert all(weight.isfinite().all() for weight in load_policy("run").module.parameters())
    assert nbwpg("evaluate", "run", "--episodes", 1).status == 0
    assert nbwpg("train", "--resume", "run").status == 0
    after = curves("run")["gain/estimated"]
    assert len(after) > len(before) > 0
    assert after[: len(before)] == before
    assert json.loads(Path("run/summary.json").read_text())["format"] == FORMAT
    config = json.loads(Path("run/config.json").read_text())["config"]
    if config["preset"] == "default":
        assert nbwpg("train", "--resume", "run", "--steps", config["steps"] * 5 // 4).status == 0
        assert curves("run")["gain/estimated"][: len(after)] == after
        assert summary("run")["env_steps"] > config["steps"]


def test_an_earlier_release_s_figures_stay_until_the_policy_is_measured_anew(nbwpg):
    shutil.copytree(STORED / "format-2/finished", "run")
    before = summary("run")
    for steps in (20_000, 20_020):
        assert nbwpg("train", "--resume", "run", "--steps", steps).status == 0
        assert all(summary("run")[key] == before[key] for key in ("estimate", "interval", "policy"))
        assert summary("run")["doubt"]["cause"] == "unmeasured"
    assert nbwpg("train", "--resume", "run", "--steps", 30_000).status == 0
    assert summary("run")["settled"]


@pytest.mark.parametrize("sweep", sorted(STORED.glob("*/sweep")), ids=lambda path: path.parent.name)
def test_a_stored_sweep_keeps_its_rows(nbwpg, sweep):
    shutil.copytree(sweep, "sweep", ignore=shutil.ignore_patterns("results.csv"))
    assert nbwpg("sweep", "--resume", "sweep").status == 0
    assert Path("sweep/results.csv").read_text() == (sweep / "results.csv").read_text()
