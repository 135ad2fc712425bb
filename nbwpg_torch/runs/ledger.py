"""How a run divides its steps among learning, choosing and measuring."""

from typing import NamedTuple

import numpy as np

from nbwpg_torch.runs.config import Config

# The final measurement takes a tenth of a small budget, and a twentieth of a large one.
_MEASURED, _AMPLE = (0.05, 0.1), 50_000
_MOST = 5_000_000  # all the steps of a measurement are held at once
_PAIRED = 0.7  # of that, for each of two policies whose shared luck cancels
_PILOT = 0.15  # of that again, to draw the rule's level on the curves
_MOST_SURVEYED = 3_000
_IMITATION, _MOST_IMITATION = 0.04, 60_000
_DUEL, _LANDING = 0.06, 0.3  # the trials against the start, and those that settle the limits


class Budget(NamedTuple):
    """The steps for everything but learning."""

    imitation: int = 0
    pilot: int = 0
    duel: int = 0
    landing: int = 0
    survey: int = 0  # of where the policy and the rule differ
    measuring: int = 0  # of the policy, and of the rule if there is one

    @property
    def opening(self) -> int:
        return self.imitation + self.pilot

    @property
    def reserve(self) -> int:
        return self.duel + self.landing + self.survey + self.measuring


def budget_of(config: Config, has_table: bool) -> Budget:
    """A table needs no trials."""
    steps, starts = config.steps or 0, bool(config.start_from)
    compares = bool(config.baseline or starts)
    measuring = int(min(np.clip(_AMPLE, _MEASURED[0] * steps, _MEASURED[1] * steps), _MOST))
    return Budget(
        imitation=min(int(_IMITATION * steps), _MOST_IMITATION) * starts,
        pilot=int(_PILOT * measuring) * compares,
        duel=min(int(_DUEL * steps), _MOST) * (starts and not has_table),
        landing=min(int(_LANDING * steps), _MOST) * (bool(config.limits) and not has_table),
        survey=min(int(_PILOT * measuring), _MOST_SURVEYED) * compares,
        measuring=2 * int(_PAIRED * measuring) if compares else measuring,
    )
