"""Finished work stays until something replaces it."""

import signal
from pathlib import Path

import pytest
from support import summary

from nbwpg_torch import InputError, atomic, load_policy, read_mdp, train
from nbwpg_torch.runs import training
from nbwpg_torch.runs.starting import resumed_run
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.folder import Folder

pytestmark = [
    pytest.mark.iterations(10),
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
TABLE = "state,action,next_state,probability,reward\nx,stay,x,1,1\nx,go,x,1,{}\n"


def result():
    return {
        name: Path("run", name).read_bytes()
        for name in ("summary.json", "checkpoint.pt", "config.json")
    }


def interrupt_an_extension(steps):
    def watch(run, iteration):
        if iteration:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        resumed_run(Folder(Path("run"), "run"), {"steps": steps}, watch=watch).finish()


def test_a_mistyped_extension_that_is_stopped_loses_nothing():
    train("B1", steps=4_000, run_dir="run")
    before = result()
    interrupt_an_extension(400_000)
    assert result() == before
    with pytest.raises(InputError, match=r"has taken [\d,]+ steps already"):
        train(resume="run", steps=8_000)
    assert train(resume="run", steps=60_000).summary["env_steps"] == 60_000
    assert (summary("run")["env_steps"], Folder(Path("run"), "run").config.steps) == (60_000,) * 2
    assert not list(Path("run").glob("extension*"))


def test_an_extension_that_is_stopped_goes_on_as_if_it_had_not_been():
    for folder in ("run", "whole"):
        train("B1", steps=4_000, run_dir=folder)
    interrupt_an_extension(9_000)
    train(resume="run")
    train(resume="whole", steps=9_000)
    assert summary("run") == summary("whole")


@pytest.mark.parametrize("full_at", ["extension.pt", "extension.json", "config.json"])
def test_a_full_disk_leaves_the_finished_result(full_at, monkeypatch):
    def write(path, content):
        if path.name == full_at:
            raise InputError("No space left on device.")
        atomic.write_bytes(path, content)

    train("B1", steps=4_000, run_dir="run")
    before = result()
    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space"):
        patch.setattr(storage, "write_bytes", write)
        train(resume="run", steps=8_000)
    assert result() == before
    assert train(resume="run", steps=8_000).summary["env_steps"] == 8_000


def test_an_extension_too_small_to_learn_says_so_and_its_advice_works(capsys):
    train("B1", steps=4_000, run_dir="run")
    train(resume="run", steps=4_010)
    said = capsys.readouterr().err
    assert "took no steps of learning" in said
    learned = summary("run")["stages"]["learn"]
    further = train(resume="run", steps=int(said.split("--steps ")[1].split()[0]))
    assert further.summary["stages"]["learn"] > learned
    assert not capsys.readouterr().err


def test_resuming_with_an_edited_table_names_the_change():
    Path("model.csv").write_text(TABLE.format(2))
    train("model.csv", steps=1_000, run_dir="run")
    train("model.csv", resume="run")
    Path("model.csv").write_text(TABLE.format(0))
    for model in ("model.csv", read_mdp("model.csv")):
        with pytest.raises(InputError, match=r"The rewards of .* have changed"):
            train(model, resume="run", steps=2_000)
    assert train(resume="run", steps=2_000).act("x") == "go"


@pytest.mark.parametrize("refusals", [1, 20])
def test_a_file_that_another_program_holds_does_not_end_the_run(refusals, monkeypatch):
    replace, calls = Path.replace, []

    def held(draft, path):
        calls.extend([path] * (path.name == "checkpoint.pt"))
        if path.name == "checkpoint.pt" and 1 < len(calls) <= 1 + refusals:
            raise PermissionError(13, "Access is denied")
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(atomic, "_WAITS", (0,) * 6)
    monkeypatch.setattr(training, "_SAVE_EVERY", 0)
    act = train("B1", steps=4_000, run_dir="run").act
    assert load_policy("run").act(0) == act(0)
