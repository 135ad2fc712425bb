"""docs/tutorial.md, as it is written, at a twentieth of its budget."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from support import ROOT


@pytest.mark.iterations(16)
def test_the_tutorial_works(nbwpg, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "shop", raising=False)
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        words = (
            re.sub(r"\d{6,}", lambda steps: str(int(steps[0]) // 20), block)
            .replace("\\\n", "")
            .split()
        )
        if language == "python":
            Path(block.split()[1]).write_text(block)
        elif words[0] == "python":
            results = runpy.run_path(words[1])
        else:
            assert nbwpg(*words[1:]).status == 0
    assert f"The best cost is {-results['best'].gain:.4f}" in page
    assert results["learned"].gain > 1.05 * results["best"].gain
    assert "data:image/png" in Path("runs/shop/report.html").read_text("utf-8")
    assert len(Path("orders.csv").read_text().splitlines()) == 1 + 31 * 11
