"""Filming one episode of a saved policy, with Gymnasium's own recorder."""

import tempfile
import warnings
from contextlib import closing, suppress
from pathlib import Path

from gymnasium.wrappers import RecordVideo

from nbwpg_torch import atomic
from nbwpg_torch.envs.maker import by_name
from nbwpg_torch.envs.spaces.masks import DeadEnd, mask_method
from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.runs.store.folder import Folder
from nbwpg_torch.runs.store.loading import policy_in

_LONGEST = 1000  # steps, unless more are asked for


def film(folder: Folder, path: Path, seed: int, max_steps: int | None) -> None:
    if path.suffix.lower() != ".mp4" or path.exists():
        raise InputError(f"--video needs the name of a new .mp4 file, and {path} is not one.")
    if not folder.problem().make:
        raise InputError("--video needs a Gymnasium environment that can render.")
    policy, config = policy_in(folder), folder.config
    arguments = (config.env_kwargs or {}) | {"render_mode": "rgb_array"}
    failure = (
        'Cannot record. It needs an environment that renders "rgb_array", and moviepy. With no '
        "display, MuJoCo also needs MUJOCO_GL=egl"
    )
    with tempfile.TemporaryDirectory() as scratch:
        with blaming(failure), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the folder, which exists and is empty
            env = RecordVideo(by_name(str(config.env), **arguments), scratch, disable_logger=True)
            with closing(env), suppress(DeadEnd):
                (observation, info), method = env.reset(seed=seed), mask_method(env)
                for _ in range(max_steps or _LONGEST):
                    action = policy.act(observation, {"action_mask": method()} if method else info)
                    observation, _, terminated, truncated, info = env.step(action)
                    if terminated or truncated:
                        break
            (video,) = Path(scratch).glob("*.mp4")
        atomic.write_bytes(path, video.read_bytes())
