import signal
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from nbwpg_torch.cli.main import main
from nbwpg_torch.critics.network import features

torch.set_num_threads(1)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
settings.register_profile("quick", derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _same_start(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _brief_features(request, monkeypatch):
    """Fitting the critic's features takes most of a short run's time, and few tests need it."""
    if not request.node.get_closest_marker("full_features"):
        monkeypatch.setattr(features, "_UPDATES", (15, 6))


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
