"""How the learner's steps are spread over its iterations."""

from typing import NamedTuple


class Plan(NamedTuple):
    """It counts all the steps of a run, those of the other stages too."""

    iterations: int
    steps: int  # in all
    growth: float = 1.0  # the last batch over the first
    reserve: int = 0  # the steps that are kept for the stages after learning
    opening: int = 0  # and those of the stages before it
    head_start: float = 0.0  # the share of the schedules that a policy from a rule leaves out

    def due(self, iterations: int) -> int:
        """The steps that should have been taken after that many iterations."""
        steps, extra = self.steps - self.reserve - self.opening, self.growth - 1
        if not extra or iterations == self.iterations:
            return self.opening + steps * iterations // self.iterations
        progress = iterations / self.iterations
        return self.opening + int(steps * progress * (2 + extra * progress) / (2 + extra))

    def through(self, iterations: int, taken: int, steps: int, reserve: int) -> "Plan":
        """With another budget, of which that many iterations have already `taken` their part."""
        done = self._replace(steps=10**12, reserve=0, opening=0).due(iterations) / 10**12
        opening = (taken - done * (steps - reserve)) / (1 - done)
        return self._replace(steps=steps, reserve=reserve, opening=int(opening))
