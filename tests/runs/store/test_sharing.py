"""Runs that are extended, moved and passed on."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch
from support import ROOT, curves, fork, spawn, summary

from nbwpg_torch import InputError, load_policy, train
from nbwpg_torch.runs.store import storage

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.iterations(5),
    pytest.mark.usefixtures("no_pictures"),
]
NETWORK = "from torch import nn\nopen('imported', 'w').close()\nNet = nn.Linear\n"


@pytest.mark.parametrize("env", ["B3", "Pendulum-v1", "criss-cross"])
@pytest.mark.iterations(10)
def test_a_finished_run_trains_further(nbwpg, env):
    nbwpg("train", "--env", env, "--steps", 2_000, "--run-dir", "run")
    before, weights = curves("run")["gain/estimated"], load_policy("run").module.state_dict()
    threads = 2 if env == "B3" else 1  # a network's threads would fight the other tests for cores
    assert nbwpg("train", "--resume", "run", "--steps", 6_000, "--threads", threads).status == 0
    after = curves("run")["gain/estimated"]
    assert after[: len(before)] == before
    assert [step for step, _ in after] == sorted({step for step, _ in after})
    assert 5_990 < summary("run")["env_steps"] <= 6_000
    assert not all(
        map(torch.equal, weights.values(), load_policy("run").module.state_dict().values())
    )
    assert "--steps was 6000, not 3000" in nbwpg("train", "--resume", "run", "--steps", 3_000).err


@pytest.mark.parametrize("flag", [("--seed", 0), ("--objective=barrier",), ("--env", "B2")])
def test_a_conflicting_flag_is_refused_even_at_its_default(nbwpg, flag):
    train("B1", steps=100, seed=3, objective="gain", run_dir="run")
    assert "keeps the stored settings" in nbwpg("train", "--resume", "run", *flag).err
    with pytest.raises(InputError, match="--seed was 3"):
        train(resume="run", seed=0)


@pytest.mark.parametrize("moved", ["project", "project/runs/one"])
def test_a_run_opens_after_it_or_its_project_has_moved(nbwpg, moved):
    Path("project").mkdir()
    Path("project/net.py").write_text(NETWORK)
    shutil.copy(ROOT / "tests/written.py", "project/mine.py")
    train(
        "project/mine.py:Tank", policy="project/net.py:Net", steps=500, run_dir="project/runs/one"
    )
    Path(moved).rename("elsewhere")
    run = "elsewhere/runs/one" if moved == "project" else "elsewhere"
    result = nbwpg("train", "--resume", run, "--steps", 1_000)
    assert result.status == 0
    assert all(f"/{name}." in result.err for name in ("net.py", "mine.py"))


@pytest.mark.parametrize(
    ("setting", "name"),
    [("policy", "net.py:Net"), ("env", "net.py:Net"), ("env", "run.net:Some-v0")],
)
def test_code_inside_a_run_needs_consent(nbwpg, setting, name):
    train("FrozenLake-v1", steps=100, run_dir="run")
    Path("run/net.py").write_text(NETWORK)
    record = json.loads(Path("run/config.json").read_text())
    record["config"][setting] = name
    Path("run/config.json").write_text(json.dumps(record))
    for command in (("evaluate", "run"), ("train", "--resume", "run")):
        result = nbwpg(*command)
        assert (result.status, "--trust-code" in result.err) == (2, True)
    assert not Path("imported").exists()
    nbwpg("evaluate", "run", "--trust-code")
    assert Path("imported").exists()


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize("name", ["checkpoint.pt", "stored-mdp.pt"])
def test_a_pickle_in_a_run_is_never_executed(nbwpg, name):
    nbwpg("export", "--env", "B1", "--out", "model.csv")
    train("model.csv", steps=100, run_dir="run")
    torch.save({"format": storage.FORMAT, "trap": Trap()}, f"run/{name}")
    assert nbwpg("evaluate", "run").status == 2
    assert not Path("sprung").exists()


def test_a_folder_has_one_writer():
    train("B1", steps=100, run_dir="run")
    before = Path("run/checkpoint.pt").read_bytes()
    with storage.lock(Path("run")):
        second = fork("train", "--resume", "run", "--steps", 200)
        second.join(timeout=120)
    assert "Another process is writing" in Path("errors").read_text()
    assert second.exitcode == 2
    assert Path("run/checkpoint.pt").read_bytes() == before


@pytest.mark.parametrize(
    "name",
    [
        *("events.out.tfevents.nbwpg", "writer.lock", "summary.json", "report.html"),
        *(".checkpoint.pt.part", ".summary.json.part", ".config.json.part"),
    ],
)
def test_nothing_is_written_through_a_link(nbwpg, name):
    train("B1", steps=100, run_dir="run")
    Path("precious").write_text("keep")
    Path("run", name).unlink(missing_ok=True)
    Path("run", name).symlink_to(Path("precious").resolve())
    assert nbwpg("train", "--resume", "run", "--steps", 200).status in (0, 2)
    assert nbwpg("report", "run").status in (0, 2)
    assert Path("precious").read_text() == "keep"


def test_training_needs_no_writable_cache_for_numba(monkeypatch):
    """Numba is left with one place to look, which cannot be made."""
    Path("file").touch()
    monkeypatch.setenv("NUMBA_CACHE_LOCATOR_CLASSES", "UserProvidedCacheLocator")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "file/cache")
    process = spawn(ROOT / "train.py", "--env", "B1", "--steps", 100)
    assert "Saved in" in process.communicate()[0]
