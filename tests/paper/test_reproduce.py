"""The published results on the whole grid, and every experiment on a coarse one."""

import csv
from dataclasses import replace

import pytest
from matplotlib.image import imread

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.exact.solver import solve
from nbwpg_torch.paper.experiments import EXPERIMENTS, grids, reproduce
from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.runs.config import Config


def mean_bias_error(env, **settings):
    finals = grids._finals(Config(env=env, preset="paper-exact", **settings), 41)
    return abs(finals.bias - solve(PROBLEMS[env].build()).bias).mean()


# From the data that Vektor Dewanto published with the paper.
@pytest.mark.parametrize(
    ("env", "discount", "published"),
    [
        ("A1", None, 0.0),
        ("A2", None, 0.059),
        ("A3", None, 0.147),
        ("B1", None, 0.0),
        ("B2", None, 0.634),
        ("A2", 0.55, 0.309),
        ("A3", 0.05, 0.192),
    ],
)
def test_the_published_errors(env, discount, published):
    settings = {"objective": "discounted", "discount": discount} if discount else {}
    assert abs(mean_bias_error(env, **settings) - published) <= 0.1 * published + 0.005


def test_b3_is_no_worse_than_published():
    assert 0.2 <= mean_bias_error("B3") <= 0.8


@pytest.fixture
def trained(monkeypatch):
    """Cuts every run short, and lists the grids that are trained."""
    configs, finals = [], grids._finals

    def briefly(config, resolution):
        configs.append(config)
        short = {"steps": 3} if config.preset == "default" else {"inner_iterations": 2}
        return finals(replace(config, **short), resolution)

    monkeypatch.setattr(grids, "_finals", briefly)
    return configs


def read(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


def test_every_experiment_on_a_coarse_grid(tmp_path, trained):
    progress = []
    reproduce(EXPERIMENTS, tmp_path, 2, on_progress=lambda *report: progress.append(report))
    assert [done for _, done, _ in progress] == list(range(progress[0][2] + 1))
    tables = {name: read(tmp_path / f"{name}.csv") for name in EXPERIMENTS}
    sizes = {"main": 36, "bias-only": 36, "fishers": 42, "beta": 42, "penalty": 12}
    assert {name: len(tables[name]) for name in sizes} == sizes
    assert len(trained) == len(set(trained)) < sum(sizes.values())
    assert all(imread(tmp_path / f"{name}.png").shape[1] == 900 for name in EXPERIMENTS)

    errors = {True: [], False: []}  # by whether the post-mixing term is in
    for row in tables["decomposition"]:
        errors[int(row["terms"]) > int(row["mixing_time"])].append(float(row["norm_error_mean"]))
    assert max(errors[True]) < 1e-3 < 0.1 < max(errors[False])

    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.*")}
    reproduce(EXPERIMENTS, tmp_path, 2)
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.*")}


def test_an_interrupted_call_keeps_its_grids(tmp_path, trained):
    def interrupt(label, done, total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reproduce(["penalty"], tmp_path, 2, on_progress=interrupt)
    next((tmp_path / "cache").iterdir()).write_text("damaged")
    reproduce(["penalty"], tmp_path, 2)
    assert len(trained) == 12 + 1
    reproduce(["penalty"], tmp_path, 3)
    assert len(trained) == 13 + 12


def test_an_unknown_experiment_is_refused(tmp_path):
    with pytest.raises(InputError, match="Use landscapes, main, "):
        reproduce(["mian"], tmp_path)
