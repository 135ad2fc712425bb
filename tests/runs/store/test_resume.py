import errno
import json
import os
import signal
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from support import Scripted, curves, fork, problem, summary, wait_until
from written import Crane

from nbwpg_torch import InputError, from_arrays, load_policy, train, write_mdp
from nbwpg_torch.runs import defaults
from nbwpg_torch.runs import training as run_module
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.starting import new_run, resumed_run
from nbwpg_torch.runs.store.folder import Folder
from nbwpg_torch.runs.store.storage import FORMAT

pytestmark = [pytest.mark.iterations(10), pytest.mark.usefixtures("no_pictures")]


def signal_in_write(number, write):
    """Makes a run save after every iteration, and send itself a signal inside the chosen write."""
    calls = count(1)

    def fsync(file):
        if next(calls) == write:
            if number == signal.SIGKILL:
                os.ftruncate(file, os.fstat(file).st_size - 7)
            os.kill(os.getpid(), number)

    run_module._SAVE_EVERY, os.fsync = 0, fsync


def stop_halfway(config, **options):
    def interrupt(run, iteration):
        if iteration and run.learner.iteration == run.learner.plan.iterations // 2:
            signal.raise_signal(signal.SIGINT)

    training = new_run(config, "run", watch=interrupt, **options)
    with pytest.raises(KeyboardInterrupt):
        training.finish()
    return training.run


def assert_same_run(first, second):
    assert summary(first) == summary(second)
    ours, theirs = curves(first), curves(second)
    del ours["rollouts/steps_per_second"]
    for tag, points in ours.items():
        np.testing.assert_allclose(points, theirs[tag], rtol=1e-5, atol=1e-9, err_msg=tag)


@pytest.mark.parametrize(
    "settings",
    [
        {"env": "B3", "init": (-4, 2), "steps": 10_000},
        {"env": "queue", "steps": 10_000},
        {"env": "B2", "policy": "mlp", "steps": 10_000},
        {"env": "B1", "preset": "paper-sampled", "inner_iterations": 30},
        {"env": "criss-cross", "steps": 4_000, "critic": "network"},
        {"env": "lost-sales", "steps": 4_000},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stopped_run_resumes_to_the_same_result(settings):
    train(run_dir="whole", **settings)
    stop_halfway(Config(**settings))
    train(resume="run")
    assert_same_run("run", "whole")


@pytest.mark.parametrize(
    ("number", "write", "status"),
    [
        (signal.SIGKILL, 3, -9),  # the first checkpoint
        (signal.SIGKILL, 12, -9),  # the curves
        (signal.SIGKILL, 13, -9),  # a later checkpoint
        (signal.SIGTERM, 12, 143),
        (signal.SIGINT, 12, 130),
    ],
)
def test_a_signal_in_the_middle_of_a_write_loses_nothing(nbwpg, number, write, status):
    flags = ("train", "--env", "B3", "--steps", 10_000, "--run-dir")
    process = fork(*flags, "run", prepare=partial(signal_in_write, number, write))
    process.join(timeout=120)
    message = Path("errors").read_text()
    assert process.exitcode == status
    assert "Traceback" not in message
    assert number == signal.SIGKILL or "nbwpg train --resume run" in message
    assert not Path("run/summary.json").exists()
    assert nbwpg("train", "--resume", "run").status == nbwpg(*flags, "whole").status == 0
    assert_same_run("run", "whole")


@pytest.mark.iterations(None)
def test_a_run_on_a_file_outlives_the_file_and_a_real_kill():
    write_mdp(problem("B3"), "model.csv")
    train("model.csv", steps=200_000, run_dir="whole")
    process = fork("train", "--env", "model.csv", "--steps", 200_000, "--run-dir", "run")
    wait_until(Path("run/checkpoint.pt").exists)
    process.kill()
    process.join()
    assert not Path("run/summary.json").exists()
    Path("model.csv").unlink()
    train(resume="run")
    assert_same_run("run", "whole")


@pytest.mark.parametrize(
    ("space", "shown"), [(Discrete(1), 0), (Box(0, 1), [0.5])], ids=["finite", "box"]
)
def test_a_gymnasium_run_keeps_what_it_learned(space, shown):
    def make():
        return Scripted(lambda t, state, action: (shown, float(action), False), space, first=shown)

    stopped = stop_halfway(Config(steps=4_000), env=make).learner
    resumed = resumed_run(Folder(Path("run"), "run"), {}, env=make)
    assert torch.equal(resumed.run.learner.theta, stopped.theta)
    before, after = (t.evaluate() for t in (stopped, resumed.run.learner))
    assert torch.equal(before.q_b, after.q_b)
    unspent = 4_000 - resumed.finish().summary["env_steps"]
    assert 0 <= unspent < stopped.sampler.copies  # the copies step together
    steps = [step for step, _ in curves("run")["gain/estimated"]]
    assert steps == sorted(set(steps))


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: np.nan], ids=["raises", "nan"])
@pytest.mark.iterations(None)
def test_a_failing_environment_leaves_a_checkpoint_of_all_it_taught(fault):
    def make(limit):
        env = Scripted(lambda t, s, action: (0, fault() if env.steps > limit else action, False))
        return env

    with pytest.raises(InputError, match=r"ZeroDivisionError|reward of nan"):
        train(lambda: make(505), steps=1_000, run_dir="run")
    learned = Folder(Path("run"), "run").checkpoint("").run["ledger"]["spent"]["learn"]
    assert 505 - 10 < learned <= 505  # only the batch that failed is lost
    assert train(lambda: make(np.inf), resume="run").act(0) == 1


@pytest.mark.parametrize("write", [12, 13], ids=["curves", "checkpoint"])
def test_a_full_disk_is_reported_and_the_last_checkpoint_stays_whole(nbwpg, monkeypatch, write):
    calls = []

    def fsync(file):
        calls.append(file)
        if len(calls) >= write:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(run_module, "_SAVE_EVERY", 0)
        patch.setattr(os, "fsync", fsync)
        result = nbwpg("train", "--env", "B1", "--steps", 3_000, "--run-dir", "run")
    assert result.status == 2
    assert "No space left on device" in result.err
    assert not list(Path("run").glob(".*"))
    train(resume="run")
    train("B1", steps=3_000, run_dir="whole")
    assert_same_run("run", "whole")


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b.replace(b"theta", b"thetb")]
)
def test_a_damaged_checkpoint_is_named_and_left_alone(nbwpg, damage):
    stop_halfway(Config(env="B1", steps=1_000))
    path = Path("run/checkpoint.pt")
    path.write_bytes(damaged := damage(path.read_bytes()))
    for command in (("train", "--resume", "run"), ("evaluate", "run")):
        result = nbwpg(*command)
        assert result.status == 2
        assert "checkpoint.pt: it is truncated or damaged" in result.err
    assert path.read_bytes() == damaged


@pytest.mark.parametrize(("name", "value"), [("env", "A1"), ("steps", 2_000)])
def test_settings_edited_under_a_checkpoint_are_noticed(name, value):
    stop_halfway(Config(env="B1", steps=1_000))
    record = json.loads(Path("run/config.json").read_text())
    record["config"][name] = value
    Path("run/config.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match=f"The {name} of run has changed"):
        train(resume="run")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_extends_to_a_budget_that_has_more_copies(monkeypatch):
    monkeypatch.setattr(defaults, "copies", lambda _, config: config.steps // 250)
    first = train("lost-sales", env_kwargs={"lead": 4}, steps=1_000, run_dir="run").summary
    second = train(resume="run", steps=2_000).summary
    assert (first["copies"], second["copies"], second["env_steps"]) == (4, 8, 2_000)


def test_a_newer_format_is_refused():
    train("B1", steps=100, run_dir="run")
    torch.save({"format": FORMAT + 1}, "run/checkpoint.pt")
    with pytest.raises(InputError, match=f"format {FORMAT + 1}.*Upgrade"):
        load_policy("run")


def test_numpy_settings_are_stored_as_plain_values():
    settings = {"seed": np.int64(3), "steps": np.float64(1e3), "init": np.array([1, 2], "float32")}
    train(np.str_("B1"), run_dir=Path("run"), **settings)
    assert torch.load("run/checkpoint.pt", weights_only=True)["format"] == FORMAT
    stored = json.loads(Path("run/config.json").read_text())["config"]
    assert [stored[name] for name in settings] == [3, 1000, [1, 2]]


@pytest.mark.parametrize("policy", ["sigmoid", "softmax", "mlp"])
@pytest.mark.iterations(30)
def test_an_unavailable_action_has_no_chance_even_after_reloading(policy):
    chances = [[[0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5]]]
    mdp = from_arrays(chances, [[5, 10], [-1, -np.inf]], layout="sas")
    result = train(mdp, policy=policy, steps=50_000, run_dir="run")
    assert result.summary["exact"] == pytest.approx({"gain": -1, "bias": 12}, abs=0.01)
    assert result.summary["policy"]["1"] == {"0": 1, "1": 0}
    for module in (result.policy, load_policy("run").module):
        assert module(torch.eye(2)).softmax(-1)[1].tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_that_began_again_for_a_late_mask_resumes_with_whole_batches():
    def make():
        crane = Crane(0)
        crane.info = lambda: {"action_mask": crane.LIGHT} if next(taken) == 1_500 else {}
        return crane

    taken, reached = count(), []
    stop_halfway(Config(steps=6_000), env=make)

    def note(run, iteration):
        reached.extend([run.ledger.taken] * bool(iteration))

    result = resumed_run(Folder(Path("run"), "run"), {}, env=make, watch=note).finish()
    assert "learning had to begin again" in "".join(result.summary["warnings"])
    assert np.diff(reached).min() > 200
    assert result.summary["env_steps"] <= 6_000
