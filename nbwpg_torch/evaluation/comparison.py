"""The result of `evaluate`. Every command prints, stores and warns from this one type."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from nbwpg_torch.envs.limits import Limit
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation import warnings
from nbwpg_torch.evaluation.estimators.settling import Doubt
from nbwpg_torch.evaluation.measurement import Difference, Figure, Figures, Measurement


@dataclass(frozen=True)
class Comparison:
    """One or more policies by name, measured with common random numbers."""

    problem: Problem  # with the traits that these steps have added
    measurements: dict[str, Measurement]
    differences: dict[str, Difference]  # each policy less the first, or less its rival
    scenarios: tuple[tuple[dict[str, Any], "Comparison"], ...] = ()  # each with its arguments

    @classmethod
    def unmeasured(
        cls, problem: Problem, name: str, gain: float, bias: float, exact: bool
    ) -> "Comparison":
        """Of values that come from a critic, and not from fresh steps."""
        found = Measurement(
            gain=Figure(gain, [gain, gain]),
            bias=Figure(bias, [bias, bias]),
            method="exact" if exact else "critic",
            warnings=() if exact else (warnings.about_the_doubt(Doubt.UNMEASURED),),
        )
        return cls(problem, {name: found.doubted(None if exact else Doubt.UNMEASURED)}, {})

    def warnings(self, name: str) -> list[str]:
        """All that a reader of that policy's figures should know, of them and of the problem."""
        return [*self.measurements[name].warnings, *warnings.about_the_problem(self.problem)]

    def unit(self, name: str) -> str:
        """What its leading figure is for: each "step", each unit of "time", or each "episode"."""
        if self.measurements[name].has_totals:
            return "episode"
        return "time" if self.problem.conventions.duration_key else "step"

    def entry(self, name: str) -> dict[str, Any]:
        """One policy's figures, verdicts and warnings, under the keys that the docs give."""
        found = self.measurements[name]
        limits = {x.text: self._limit(x, found) for x in self.problem.limits if found.measures}
        return self._json(found) | {
            "settled": not found.doubt,
            "doubt": found.doubt and {"cause": found.doubt.value, "message": found.warnings[0]},
            "unit": self.unit(name),
            "is_cost": self.problem.is_cost,
            "limits": limits,
            "activity": list(found.activity) or None,
            "warnings": self.warnings(name),
        }

    def against_the_first(self, name: str) -> dict[str, Any]:
        """That policy's `difference` and `verdict`, likewise."""
        apart = self.differences[name]
        figures = {key: value for key, value in self._json(apart).items() if value != {}}
        steps = apart.steps_to_decide
        return {"verdict": apart.verdict, "difference": figures, "steps_to_decide": steps}

    def described(self, entry: Callable[["Comparison"], dict[str, Any]]) -> dict[str, Any]:
        """Its `entry`, with the same for each of its `scenarios`."""
        others = [{"arguments": arguments} | entry(each) for arguments, each in self.scenarios]
        return entry(self) | {"scenarios": others}

    def as_json(self) -> dict[str, dict[str, Any]]:
        def entry(name: str, found: Comparison) -> dict[str, Any]:
            return found.entry(name) | found.against_the_first(name)

        return {name: self.described(partial(entry, name)) for name in self.measurements}

    def _json(self, figures: Figures) -> dict[str, Any]:
        """A measure that has rows gets lists, and its `total` beside them."""
        problem, flat = self.problem, figures.measures
        reader = problem.conventions.measures
        rows = {key: reader.row_names(key) for key in reader.keys}
        for limit in sorted(problem.limits, key=lambda limit: limit.each):
            if limit.per:
                rows[limit.name] = [x.name for x in limit.by_row(reader) if limit.each]
        measures = {
            key: _listed([flat[x] for x in names]) | {"total": flat[key].as_json()}
            if names
            else flat[key].as_json()
            for key, names in rows.items()
            if key in flat
        }
        return figures.as_json() | {"measures": measures}

    def _limit(self, limit: Limit, found: Measurement) -> dict[str, Any]:
        """With rows, the worst of them gives the verdict."""
        figures = [found.measures[x.name] for x in limit.by_row(self.problem.conventions.measures)]
        verdicts = {limit.verdict(figure.interval) for figure in figures}
        entry = figures[0].as_json()
        if limit.each:
            excess = np.nan_to_num([limit.excess(x.estimate) for x in figures], nan=np.inf)
            entry = _listed(figures) | {"worst_row": int(excess.argmax())}
        return entry | {
            "met": all(limit.is_met_by(figure.estimate) for figure in figures),
            "verdict": min(verdicts, key=("missed", "unclear", "met").index),
        }

    def stored(self) -> dict[str, Any]:
        """As plain values, for a checkpoint."""
        return {
            "measurements": {
                name: _stored(x, "method", "steps", "episodic", "warnings", "activity")
                | {"doubt": x.doubt and x.doubt.value}
                for name, x in self.measurements.items()
            },
            "differences": {
                name: _stored(x, "verdict", "steps_to_decide")
                for name, x in self.differences.items()
            },
            "scenarios": [(arguments, each.stored()) for arguments, each in self.scenarios],
        }

    @classmethod
    def restored(cls, problem: Problem, stored: dict[str, Any]) -> "Comparison":
        measurements = {k: Measurement(**_restored(x)) for k, x in stored["measurements"].items()}
        differences = {k: Difference(**_restored(x)) for k, x in stored["differences"].items()}
        scenarios = tuple((x, cls.restored(problem, each)) for x, each in stored["scenarios"])
        return cls(problem, measurements, differences, scenarios)


def _listed(figures: list[Figure]) -> dict[str, Any]:
    each = [figure.as_json() for figure in figures]
    return {key: [one[key] for one in each] for key in ("estimate", "interval")}


def _stored(figures: Figures, *details: str) -> dict[str, Any]:
    return figures.as_json() | {name: getattr(figures, name) for name in details}


def _restored(stored: dict[str, Any]) -> dict[str, Any]:
    fields = {name: value for name, value in stored.items() if name != "interval"}
    fields |= {name: Figure(stored[name], ends) for name, ends in stored["interval"].items()}
    if fields.get("doubt"):
        fields["doubt"] = Doubt(fields["doubt"])
    return fields | {
        "measures": {name: Figure.from_json(x) for name, x in stored["measures"].items()}
    }
