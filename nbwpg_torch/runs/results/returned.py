"""The policy that a run returns, as users get it and as its checkpoint shows it."""

from pathlib import Path
from typing import Any

import numpy as np

from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.naming import is_in_script, name_of, with_values
from nbwpg_torch.policies.policy import Visited
from nbwpg_torch.policies.returned import ReturnedRule, table_policy, tabulated
from nbwpg_torch.policies.trained import TrainedPolicy
from nbwpg_torch.report.decisions import is_listed, likeliest_actions
from nbwpg_torch.runs.run import Run
from nbwpg_torch.runs.store import code
from nbwpg_torch.runs.store.checkpoint import StoredRule

_MOST_VISITED = 2_000_000  # numbers in the observations that a checkpoint shows to a report


class Returned:
    """As the run now stands. A rule is made into a table only once the run `has_ended`."""

    def __init__(self, run: Run, has_ended: bool = True) -> None:
        self._run, self.interface, self.rule = run, run.interface(), run.returned_rule
        self.table = tabulated(self.rule, self.interface) if self.rule and has_ended else None
        self.values = parameters_of(run, run.returned) or {}

    def policy(self) -> TrainedPolicy | ReturnedRule:
        if not self.rule:
            return TrainedPolicy(self._run.module, self.interface)
        if self.table is not None:
            return table_policy(self.table, self.interface, None)
        function = with_values(self.rule.function, self.values)
        return ReturnedRule(function, self.rule.name, self._source(self.rule), self.interface)

    def stored_rule(self, folder: Path) -> StoredRule | None:
        if not (rule := self.rule):
            return None
        source = code.relative_rule(self._source(rule), folder)
        return StoredRule(rule.name, source, is_in_script(rule.function), self.values, self.table)

    def visited(self) -> Visited | None:
        run, survey = self._run, self._run.survey
        if self.rule:
            return survey and Visited(*survey[:2], np.ones(len(survey.action)))
        visited = run.learner.critic.visited(run.learner.parameters)
        if run.favourite == "bias":  # the critic's last steps are those of another policy
            visited = Visited._make(column.numpy() for column in run.bias_phase.visited)
        if not visited or run.problem.spaces.is_finite:
            return visited
        every = 1 + visited.observation.size // _MOST_VISITED
        return Visited._make(column[::every] for column in visited)

    def actions(self, visited: Visited | None) -> Any:
        """In every state of a finite problem, or else where it has been."""
        run, axes = self._run, self.interface.spaces.actions.axes
        if not self.rule:
            return likeliest_actions(TrainedPolicy(run.module, self.interface, visited))
        if not is_listed(self.interface):
            return run.survey and run.survey.action
        return None if self.table is None else np.transpose(np.unravel_index(self.table, axes))

    def _source(self, rule: FunctionPolicy) -> str | None:
        return name_of(with_values(rule.function, self.values), rule.source)


def parameters_of(run: Run, candidate: str) -> dict[str, Any] | None:
    """The values of the keywords that had a range, in the "rule" or in the "tuned" one."""
    if not run.search:
        return None
    own = run.own_values()
    return own if candidate == "rule" else run.search.values
