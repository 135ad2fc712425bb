"""Noticing an environment that rewrites its spaces, since a policy is built for the first ones."""

from collections.abc import Callable, Iterable
from typing import Any

from nbwpg_torch.envs.spaces.description import is_described_by, rebuild
from nbwpg_torch.errors import EnvironmentFault

_THINNING, _LONGEST_GAP = 6, 251  # the gap is prime, so that it keeps in step with no cycle
_ADVICE = {
    "action_space": "and send what is allowed now as info['action_mask']",
    "observation_space": "wide enough for every observation",
}


class SpaceWatch:
    """It looks after each of the first steps, and then less and less often."""

    def __init__(
        self, first: dict[str, Any], read: Callable[[str], Iterable[Any]] = lambda name: ()
    ) -> None:
        """`first` describes each space by name, and `read` gives those of all the copies now."""
        self._first, self._read, self._steps, self._due = first, read, 0, 0

    def see_step(self) -> None:
        self._steps += 1
        if self._steps < self._due:
            return
        self._due = self._steps + min(self._steps // _THINNING, _LONGEST_GAP)
        for name, first in self._first.items():
            for space in self._read(name):
                if not is_described_by(space, first):
                    raise EnvironmentFault(
                        f"The environment's {name} changed from {rebuild(first)} to {space}. Set "
                        f"it once, in __init__, {_ADVICE[name]}."
                    )
