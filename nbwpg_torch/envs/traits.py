"""What is known of how an environment behaves. Probing finds it, and later steps add to it."""

from collections.abc import Mapping
from typing import NamedTuple

from nbwpg_torch.envs.collection.endings import Episodes


class Traits(NamedTuple):
    """They shape the rollouts and give the warnings. They hold only plain values."""

    is_random: bool = False  # whether its steps, and not only its starts, are known to be random
    actions_matter: bool = False  # whether they are known to change the reward or the observation
    shares_state: bool = False  # whether the steps of one copy change another
    ignores_seed: bool = False  # whether the same seed and actions give different steps
    shared_generators: tuple[str, ...] = ()  # of `random` and `numpy`, those that it draws from
    replays: bool = False  # whether different seeds give the same data
    has_calendar: bool = False  # whether the time since the reset sets its course, as in a season

    time_limit: int = 0  # the one that a wrapper declares, or 0
    episodes: Episodes = Episodes()
    arrays: Mapping[str, int] = {}  # the measures that hold a number for each of so many rows
    # These two come from training, since a probe's random actions may end every episode early.
    longest_episode: int = 0
    latest_ending: int = 0  # the steps in the longest episode after which nothing followed

    # The names of wrappers that rescale by running statistics.
    observation_scaler: str | None = None
    reward_scaler: str | None = None
    mask_doubt: str | None = None  # a warning on how its masks had to be read
    mask_lookalike: str | None = None  # a key that may hold a mask, where no real one has come

    @property
    def episode_length(self) -> int:
        """The steps that a whole episode takes at most, or 0 if none is known to end."""
        return self.longest_episode or self.episodes.limit or self.time_limit
