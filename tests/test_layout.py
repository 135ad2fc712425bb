"""Imports point one way, and no folder grows too large to take in."""

import graphlib
import tomllib

import grimp
import pytest
from support import ROOT

ORDER = [
    "mdp",
    "exact",
    "files",
    "problems",
    "envs",
    "rollouts",
    "policies",
    "critics",
    "optim",
    "paper",
    "assessment",
    "training",
    "agents",
    "store",
    "report",
    "experiments",
    "cli",
]


@pytest.fixture(scope="module")
def imports():
    """What each module imports, also inside functions and for type checking alone."""
    graph = grimp.build_graph("nbwpg_torch", cache_dir=None)
    modules = graph.modules - {"nbwpg_torch", "nbwpg_torch.__main__"}
    return {module: graph.find_modules_directly_imported_by(module) for module in modules}


def upward(imports):
    def rank(module):
        package = [*module.split("."), ""][1]
        return ORDER.index(package) if package in ORDER else -1

    return [(a, b) for a, needed in imports.items() for b in needed if rank(b) > rank(a)]


def test_imports_follow_the_order_of_the_packages(imports):
    packages = {path.parent.name for path in ROOT.glob("nbwpg_torch/*/__init__.py")}
    assert packages == set(ORDER)
    assert upward(imports) == []
    assert upward({"nbwpg_torch.envs.task": {"nbwpg_torch.store.folder"}})


def test_no_modules_import_each_other_in_a_cycle(imports):
    graphlib.TopologicalSorter(imports).prepare()


def test_the_linter_checks_the_same_order():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert settings["tool"]["importlinter"]["contracts"][0]["layers"][: len(ORDER)] == ORDER[::-1]


@pytest.mark.parametrize("top", ["nbwpg_torch", "tests", "benchmarks"])
def test_no_folder_has_more_than_a_dozen_files(top):
    folders = {path.parent for path in (ROOT / top).rglob("*.py")}
    assert [folder for folder in folders if len(list(folder.glob("*.py"))) > 12] == []
