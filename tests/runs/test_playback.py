import json
from pathlib import Path

import numpy as np
import pytest

from nbwpg_torch import solve, train
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import CrissCross

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_pictures"),
]
FILM = """
import gymnasium, numpy as np
class Lamp(gymnasium.Env):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 5}
    observation_space = action_space = gymnasium.spaces.Discrete(2)
    def __init__(self, render_mode=None):
        self.render_mode = render_mode
    def reset(self, *, seed=None, options=None):
        return 0, {}
    def step(self, action):
        return int(action), float(action), False, False, {}
    def render(self):
        return np.full((16, 16, 3), 200, "uint8")
"""


def test_a_continuing_task_gets_its_long_run_gain_with_an_interval(nbwpg):
    act = train("criss-cross", env_kwargs={"cap": 4}, steps=2_000, run_dir="run").act
    exact = solve(
        model_of(CrissCross(cap=4), lambda states: np.array([[act(s)] for s in states]))
    ).gain
    flags = "evaluate", "run", "--episodes", 512, "--max-steps", 10, "--json", "--seed"
    reports = [json.loads(nbwpg(*flags, seed).out) for seed in range(8)]
    low, high = np.transpose([report["gain_interval"] for report in reports])
    assert np.sum((low < exact) & (exact < high)) >= 6
    assert min(report["mean_reward"] for report in reports) > high.max()  # short rollouts flatter


@pytest.mark.iterations(4)
def test_a_video_is_written_once(nbwpg):
    pytest.importorskip("moviepy")
    Path("lamp.py").write_text(FILM)
    train("lamp.py:Lamp", steps=200, run_dir="run")
    flags = "evaluate", "run", "--episodes", 1, "--max-steps", 5, "--video", "lamp.mp4"
    assert nbwpg(*flags).status == 0
    assert Path("lamp.mp4").read_bytes()[4:8] == b"ftyp"
    assert "new .mp4 file" in nbwpg(*flags).err
