"""Taking the noise out of a chain that moves by a few kinds of event, as queueing networks do.

There a TD error is nearly all noise: the values' steep slope times a random arrival or departure.
But an event's chance is the same over wide regions and under every policy, so all past steps teach
it. The next state's features are then replaced by their mean (Henderson and Glynn 2002).
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import xlogy
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.compiled import compiled
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.stateful import Stateful

_MOST_COUNTS = 5_000_000
_FIRST_SPLITS = 1000  # steps. Later, the trees may grow whenever the data have by an eighth.


def may_have_events(spaces: Spaces) -> bool:
    return spaces.actions.is_finite and spaces.view.inputs == "numbers" and not spaces.layout


class Events(Stateful):
    """For each change in the observation, a tree that gives its chance in any state and action.

    The trees grow as steps arrive, from counts alone (Domingos and Hulten 2000).
    """

    saved = ("steps", "changes", "roots", "nodes", "totals", "least", "counts")

    def __init__(self, spaces: Spaces) -> None:
        self._choices, size = spaces.actions.choices, spaces.observation_size
        self.steps, self.changes = 0, np.zeros((0, size))  # [E, D]
        self.roots = np.zeros(0, np.int64)  # [E]
        # Each node's first child or else 0, the input that it tests, and the most that goes left.
        self.nodes = np.zeros((0, 3), np.int64)
        self.totals = np.zeros((0, 2), np.int64)  # the steps without the event, and with it
        inputs = size + len(self._choices.sizes)
        # The same for each value of each input, from its `least` on.
        self.least, self.counts = np.zeros(inputs, np.int64), np.zeros((0, inputs, 0, 2), np.int32)

    def learn(self, steps: Steps) -> bool:
        """False if the chain is not of this kind after all."""
        event, inputs, first = self._recognise(steps), self._inputs(steps), 0
        if event is None or not self._make_room(inputs):
            return False
        while first < len(event):
            rows = slice(first, first := first + max(_FIRST_SPLITS, self.steps // 8))
            leaves = _leaves(inputs[rows], self.roots, self.nodes)
            _tally(inputs[rows] - self.least, event[rows], leaves, self.totals, self.counts)
            self.steps += len(event[rows])
            self._split()
        return all(map(self._is_stepwise, self.roots.tolist()))

    def chances(self, steps: Steps) -> Floats:
        """[N, E]."""
        shares = self.totals[:, 1] / self.totals.sum(1).clip(1)
        return shares[_leaves(self._inputs(steps), self.roots, self.nodes)]

    def outlook(
        self, steps: Steps, features: Callable[[Floats], Tensor], here: Tensor, weights: Tensor
    ) -> tuple[Tensor, Floats]:
        """[N, F] the mean change in the features from those `here`, and [N] the mean size of the
        change in the value that has these `weights` [F]."""
        total, swing = torch.zeros_like(here), np.zeros(len(here))
        unit = float(weights.abs().max()) + 1e-300
        for change, chance in zip(self.changes, self.chances(steps).T, strict=True):
            rows = np.flatnonzero(chance)
            there, index = features(steps.observation[rows] + change), torch.from_numpy(rows)
            there.sub_(here[index]).mul_(torch.from_numpy(chance[rows, None]).float())
            total.index_add_(0, index, there)
            swing[rows] += (there @ (weights / unit).float()).abs().numpy()
        return total, unit * swing

    def _recognise(self, steps: Steps) -> Integers | None:
        """[N] each step's event, or -1 where nothing changed. New events get a tree."""
        if (
            steps.absorbed.any()
            or (steps.next_observation % 1).any()
            or abs(steps.next_observation).max() > 1e9
        ):
            return None
        change = steps.next_observation - steps.observation
        event, unknown = np.full(len(change), -1), np.flatnonzero(change.any(1))
        for number in range(tuning.MOST_EVENTS):
            if not len(unknown):
                break
            if number == len(self.changes):
                self.changes = np.r_[self.changes, change[unknown[:1]]]
                self.roots = np.append(self.roots, len(self.nodes))
                self._add_leaves(np.array([[self.steps, 0]]))
            same = (change[unknown] == self.changes[number]).all(1)
            event[unknown[same]], unknown = number, unknown[~same]
        return None if len(unknown) or not len(self.changes) else event

    def _is_stepwise(self, root: int) -> bool:
        """A tree that keeps cutting one input follows a smooth rate, too coarsely to be trusted."""
        cuts, waiting = set(), [root]
        while waiting:
            child, tested, most = self.nodes[waiting.pop()].tolist()
            if child:
                cuts.add((tested, most))
                waiting += [child, child + 1]
        return max(Counter(tested for tested, _ in cuts).values(), default=0) <= tuning.MOST_CUTS

    def _make_room(self, inputs: Integers) -> bool:
        """Widen the counts to hold these values, unless they would grow too large."""
        nodes, count, before, _ = self.counts.shape
        least = np.minimum(inputs.min(0), self.least) if before else inputs.min(0)
        shifts = (self.least - least) * bool(before)
        levels = int(max(shifts.max() + before, (inputs.max(0) - least).max() + 1))
        if nodes * count * levels * 2 > _MOST_COUNTS:
            return False
        counts = np.zeros((nodes, count, levels, 2), np.int32)
        for tested, shift in enumerate(shifts):
            counts[:, tested, shift : shift + before] = self.counts[:, tested]
        self.least, self.counts = least, counts
        return True

    def _split(self) -> None:
        leaves = np.flatnonzero(self.nodes[:, 0] == 0)
        left = self.counts[leaves].cumsum(2)
        whole = left[:, :, -1:]
        evidence = _log_likelihood(left) + _log_likelihood(whole - left) - _log_likelihood(whole)
        for place in np.flatnonzero(evidence.max((1, 2), initial=0) > tuning.EVIDENCE):
            tested, level = divmod(evidence[place].argmax(), evidence.shape[2])
            self.nodes[leaves[place]] = len(self.nodes), tested, self.least[tested] + level
            below = left[place, tested, level]
            self._add_leaves(np.array([below, whole[place, tested, 0] - below]))

    def _add_leaves(self, totals: Integers) -> None:
        self.totals = np.r_[self.totals, totals]
        self.nodes = np.pad(self.nodes, ((0, len(totals)), (0, 0)))
        self.counts = np.pad(self.counts, ((0, len(totals)), (0, 0), (0, 0), (0, 0)))

    def _inputs(self, steps: Steps) -> Integers:
        """[N, inputs] the observation's numbers, and then the choice on each axis of the action."""
        joint = steps.action.shape[1] < len(self._choices.sizes)
        action = self._choices.digits(steps.action[:, 0]) if joint else steps.action
        return np.c_[steps.observation.clip(-1e9, 1e9), action].astype(np.int64)


def _log_likelihood(counts: Integers) -> Floats:
    """Of `counts` [..., 2], under their own shares."""
    total = counts.sum(-1)
    return xlogy(counts, counts).sum(-1) - xlogy(total, total)


@compiled
def _leaves(inputs: Any, roots: Any, nodes: Any) -> Any:
    leaves = np.empty((len(inputs), len(roots)), np.int64)
    for row in range(len(inputs)):
        for tree, node in enumerate(roots):
            while nodes[node, 0]:
                node = nodes[node, 0] + (inputs[row, nodes[node, 1]] > nodes[node, 2])
            leaves[row, tree] = node
    return leaves


@compiled
def _tally(inputs: Any, event: Any, leaves: Any, totals: Any, counts: Any) -> None:
    for row in range(len(inputs)):
        for tree, leaf in enumerate(leaves[row]):
            happened = np.int64(event[row] == tree)
            totals[leaf, happened] += 1
            for tested in range(inputs.shape[1]):
                counts[leaf, tested, inputs[row, tested], happened] += 1
