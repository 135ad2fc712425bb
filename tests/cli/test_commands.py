import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, curves, spawn, summary

from nbwpg_torch import MDP, load_policy, write_mdp
from nbwpg_torch.problems.catalogue import PROBLEMS


def test_train_py_learns_b1_without_the_paper_s_code_and_says_where_the_curves_are():
    flags = "--env", "b1", "--init", "-3", "-2.5"
    output, imported = spawn("-X", "importtime", ROOT / "train.py", *flags).communicate()
    assert "nbwpg_torch.actor_critic.step.natural" in imported
    assert ".paper" not in imported
    (run,) = Path("runs").iterdir()
    assert run.name.startswith("B1_sigmoid_seed0_")
    assert f"tensorboard --logdir {run}" in output
    report = summary(run)
    for key in ("estimate", "exact", "optimum"):
        assert report[key] == pytest.approx({"gain": 4, "bias": -1}, abs=0.01)
    assert report["policy"]["0"]["1"] > 0.999
    charts = curves(run)
    assert {tag.partition("/")[2] for tag in charts} >= {
        *("estimated", "exact", "optimal", "phase", "multiplier", "slack", "q_b_error"),
        *("pre_mixing_norm", "post_mixing_norm", "step_size", "entropy", "steps_per_second"),
    }
    assert charts.pop("gain/measured") == [(200_000, 4)]
    assert charts.pop("bias/measured") == [(200_000, -1)]
    for points in charts.values():
        assert [step for step, _ in points] == list(range(1_800, 180_001, 1_800))
        assert np.isfinite(points).all()
    assert [charts["barrier/phase"][index][1] for index in (0, -1)] == [0, 1]


@pytest.mark.parametrize("arguments", [("train", "--help"), ("solve", "--env", "B1")], ids=str)
def test_help_and_solve_do_not_import_torch(arguments):
    process = spawn("-X", "importtime", "-m", "nbwpg_torch", *arguments)
    modules = {line.rpartition("|")[2].strip() for line in process.communicate()[1].splitlines()}
    assert process.returncode == 0
    assert "tyro" in modules
    assert "torch" not in modules


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("train", "--env B1"),
        ("train --env quue", "Close names: queue"),
        ("train --env B1 --stpes 5", "--steps"),
        ("train --env B1 --steps 0", "--steps must be at least 1"),
        ("train --env B1 --seed -1", "--seed must be at least 0"),
        ("train --env B1 --init nan 0", "--init must be a finite number"),
        ("train --env B1 --policy tree", "Unknown policy 'tree'"),
        ("train --env B1 --policy gone.py:Net", "gone.py does not exist"),
        ("train --env B1 --device abacus", "--device abacus"),
        ("train --env B1 --beta 3", "--beta needs --preset"),
        ("train --env B1 --start nowhere", "nowhere"),
        ("train --env queue --init 1 2", "--policy sigmoid"),
        ("train --env Taxi-v4 --policy sigmoid", "needs 2 actions"),
        ("train --env CartPole-v1 --policy softmax", "--policy mlp"),
        ("train --env Taxi-v1", "Taxi-v4"),
        ("train --env gone:Env-v0", "No module named 'gone'"),
        ("train --env gone.csv", "Cannot read gone.csv"),
        ("train --resume gone", "Name the folder of a run"),
        ("solve --env CartPole-v1", "needs the transition table"),
        ("evaluate gone", "Name the folder of a run"),
        ("sweep --env B1", "--out"),
        ("sweep --env B1 --out x --seeds 0", "--seeds"),
        ("sweep --env B1 --out x --workers 0", "--workers"),
        ("sweep --env queue --out x --grid", "--policy sigmoid"),
        ("reproduce nothing --out x", "nothing"),
        ("train --env dual-sourcing --preset paper-exact", "--preset default"),
        ("train --env B1 --env-kwargs lead", "key=value"),
        ("train --env B1 --tie-tolerance -1", "--tie-tolerance must be at least 0"),
        ("train --env Pendulum-v1 --critic table", "--critic network"),
        ("report gone", "Name the folder of a run"),
        ("export gone --env B1 --out x.csv", "either RUN"),
        ("fly", "fly"),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_mistake_gets_its_cause_and_leaves_nothing_behind(nbwpg, command, cause):
    result = nbwpg(*command.split())
    assert result.status == 2
    assert cause in result.err
    assert not list(Path().iterdir())


@pytest.mark.iterations(4)
def test_a_run_is_never_overwritten_nor_resumed_with_other_settings(nbwpg):
    flags = ("train", "--env", "B1", "--steps", 100)
    nbwpg(*flags, "--run-dir", "run")
    files = {path: path.read_bytes() for path in Path("run").iterdir()}
    assert "never overwritten" in nbwpg(*flags, "--run-dir", "run").err
    assert "--seed was 0, not 5" in nbwpg("train", "--resume", "run", "--seed", 5).err
    assert files == {path: path.read_bytes() for path in Path("run").iterdir()}
    assert (
        nbwpg(*flags, "--resume", "run").status == nbwpg(*flags).status == nbwpg(*flags).status == 0
    )
    assert len(list(Path("runs").iterdir())) == 2


def test_envs_lists_every_problem(nbwpg):
    assert set(PROBLEMS) <= set(nbwpg("envs").out.split())


def test_solve_gives_the_discount_that_the_lure_needs(nbwpg):
    report = json.loads(nbwpg("solve", "--env", "LURE", "--json").out)
    assert (report["gain"], report["bias"], report["policy"]["0"]) == (1, 0, "0")
    assert report["blackwell_discount"] == pytest.approx(0.9966, abs=1e-4)
    assert "above 0.9966" in nbwpg("solve", "--env", "lure").out


def test_an_export_solves_like_its_source(nbwpg):
    nbwpg("export", "--env", "access-control", "--out", "copy.csv")
    copy, source = (
        nbwpg("solve", "--env", env, "--json") for env in ("copy.csv", "access-control")
    )
    assert json.loads(copy.out) == json.loads(source.out)


@pytest.mark.iterations(10)
def test_names_stay_text(nbwpg):
    states, actions = ["=1+1", "[red]", "\x1b[2J", ":smile:"], ["$x$", "<b>[/b]"]
    outcomes = [(s, a, (s + 1) % 4, 1, float(a == s % 2)) for s in range(4) for a in range(2)]
    name = "[bold]$_$.csv"
    write_mdp(MDP.from_outcomes(outcomes, 0, states, actions), name)
    for command in (("solve",), ("train", "--steps", 1_000, "--run-dir", "run")):
        output = nbwpg(*command, "--env", name).out
        assert all(text in output for text in ("=1+1", "[red]", r"\x1b[2J", ":smile:", *actions))
        assert "\x1b" not in output
    assert list(summary("run")["policy"]) == states
    assert load_policy("run").act("[red]") == "<b>[/b]"
    assert json.loads(nbwpg("evaluate", "run", "--json").out)["mean_reward"] == 1
    assert nbwpg("sweep", "--env", name, "--seeds", 1, "--steps", 10, "--out", "out").status == 0


@pytest.mark.iterations(30)
def test_the_network_example(nbwpg, capsys):
    example = ROOT / "examples/own_network.py"
    result = runpy.run_path(str(example), run_name="__main__")["result"]
    assert result.summary["exact"] == pytest.approx(result.summary["optimum"], abs=0.01)
    capsys.readouterr()
    nbwpg("train", "--env", "B2", "--policy", f"{example}:Net", "--run-dir", "run")
    report = json.loads(nbwpg("evaluate", "run", "--json").out)
    assert report["exact"] == pytest.approx(result.summary["optimum"])


@pytest.mark.filterwarnings("ignore:.*Overriding environment")
@pytest.mark.iterations(30)
def test_the_environment_example(nbwpg):
    example = shutil.copy(ROOT / "examples/own_environment.py", "shop.py")
    result = runpy.run_path(example, run_name="__main__")["result"]
    # Refilling an empty shelf: a cycle of 8 days sells 4 items and holds 2 a day on average.
    low, high = result.summary["interval"]["gain"]
    assert high - 0.25 < low < (20 - 3) / 8 - 0.4 < high
    nbwpg("train", "--env", "shop:Shop-v0", "--steps", 20_000, "--run-dir", "run")
    assert [load_policy("run").act(stock) for stock in range(5)] == [1, 0, 0, 0, 0]


@pytest.mark.parametrize("command", ["train", "sweep"])
def test_the_help_ends_with_the_paper_s_flags(nbwpg, command):
    groups = nbwpg(command, "--help").out.split(" options")[1:]
    assert len(groups) > 3
    assert "--beta" in groups[-1]
    assert "--steps" not in groups[-1]
