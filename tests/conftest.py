import signal
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from nbwpg_torch import tuning
from nbwpg_torch.cli.main import main
from nbwpg_torch.runs import training as run_module

torch.set_num_threads(1)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
settings.register_profile("quick", derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    config.addinivalue_line("markers", "iterations(most): a run takes at most so many policy steps")


@pytest.fixture(autouse=True)
def _same_start(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _brief_features(request, monkeypatch):
    """Fitting the critic's features takes most of a short run's time, and few tests need it."""
    if not request.node.get_closest_marker("full_features"):
        monkeypatch.setattr(tuning, "UPDATES", (15, 6))


@pytest.fixture(autouse=True)
def _few_iterations(request, monkeypatch):
    """A short run's time follows its iterations, and a table takes 100 on almost any budget."""
    marker = request.node.get_closest_marker("iterations")
    if marker and (most := marker.args[0]):
        for name in ("TABLE_ITERATIONS", "SOFTMAX_ITERATIONS", "GAUSSIAN_ITERATIONS"):
            monkeypatch.setattr(tuning, name, min(most, getattr(tuning, name)))


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing the policy as a run ends can take longer than the run."""
    monkeypatch.setattr(run_module, "has_picture", lambda _: False)


@pytest.fixture
def nbwpg(capsys):
    """Runs the command line in this process."""

    def run(*arguments):
        status = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return run
