import pytest

from nbwpg_torch.training import presets


@pytest.fixture(autouse=True)
def _few_iterations(monkeypatch):
    """These tests are of how environments are read, and their tasks need few policy steps."""
    monkeypatch.setattr(presets, "_TABLE_ITERATIONS", 25)
