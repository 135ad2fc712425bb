"""Start-up, shells and caches."""

import ast
import signal
import sys
from pathlib import Path

import pytest
from support import ROOT, spawn

from nbwpg_torch.cli import terminal
from nbwpg_torch.compiled import compiled

QUEUE = """
import gymnasium

class Line(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        return 0, {}

    def step(self, action):
        import signal  # a worker must leave Ctrl-C to its parent, on systems with no sessions too
        return 0, float(action and signal.getsignal(2) is signal.SIG_IGN), False, False, {}
"""


def test_a_user_s_file_may_have_the_name_of_one_of_python_s():
    Path("queue.py").write_text(QUEUE)
    flags = "--env", "queue.py:Line", "--workers", 2, "--steps", 200
    out, err = spawn("-m", "nbwpg_torch", "train", *flags).communicate()
    assert "gain for each step 1 " in " ".join(out.split()), err


@pytest.mark.skipif(sys.platform == "win32", reason="It needs Unix's signals.")
@pytest.mark.parametrize("program", [("-m", "nbwpg_torch", "train"), (ROOT / "train.py",)])
def test_ctrl_c_during_start_up_gives_no_traceback(program):
    process = spawn("-X", "importtime", *program, "--env", "B1")
    next(line for line in process.stderr if "numpy" in line)
    process.send_signal(signal.SIGINT)
    said = process.stderr.read()
    assert (process.wait(), "Traceback" in said, "Stopped." in said) == (130, False, True)
    process.communicate()


def test_importing_the_package_leaves_ctrl_c_alone():
    code = "import signal, nbwpg_torch; print(signal.getsignal(2) is signal.default_int_handler)"
    assert spawn("-c", code).communicate()[0] == "True\n"


@pytest.mark.parametrize(
    ("system", "word", "expected"),
    [
        ("linux", "my runs/a", "'my runs/a'"),
        ("win32", r"runs\B1", r"runs\B1"),
        ("win32", r"C:\R&D runs\a", r'"C:\R&D runs\a"'),
    ],
)
def test_a_printed_command_suits_the_shell(system, word, expected, monkeypatch):
    monkeypatch.setattr(sys, "platform", system)
    assert terminal.quoted(word) == expected


def test_no_compiled_function_uses_a_name_from_another_file():
    """Numba's cache would keep the old code of whatever that is."""
    checked = 0
    for path in (ROOT / "nbwpg_torch").rglob("*.py"):
        if "@compiled" not in (text := path.read_text()):
            continue
        body = ast.parse(text).body
        imports = [x for x in body if isinstance(x, ast.ImportFrom) and "nbwpg" in x.module]
        foreign = {alias.asname or alias.name for x in imports for alias in x.names}
        for function in body:
            if "compiled" in map(ast.unparse, getattr(function, "decorator_list", ())):
                nodes = (node for line in function.body for node in ast.walk(line))
                assert not foreign & {x.id for x in nodes if isinstance(x, ast.Name)}, function.name
                checked += 1
    assert checked > 10


def test_an_empty_cache_file_is_only_a_miss():
    Path("loop.py").write_text("def double(x):\n    return 2 * x\n")
    names = {"__name__": __name__}
    exec(compile(Path("loop.py").read_text(), str(Path("loop.py").resolve()), "exec"), names)
    assert compiled(names["double"])(2) == 4
    (index,) = Path().rglob("*.nbi")
    index.write_bytes(b"")
    assert compiled(names["double"])(3) == 6
    assert index.read_bytes()
