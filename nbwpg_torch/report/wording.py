"""Results as words. Stored values are always rewards, and change sign here to become costs."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from nbwpg_torch.evaluation.measurement import SAME, UNBOUNDED
from nbwpg_torch.report.numbers import UNSETTLED, percent, rounded, with_interval

_UNITS: dict[str | None, str] = {"step": "step", "time": "unit of time", "episode": "episode"}
KEEPS = {  # by a limit's verdict, and by whether its estimate is inside it
    ("met", True): "meets",
    ("unclear", True): "seems to meet",
    ("unclear", False): "seems to miss",
    ("missed", False): "misses",
}
_RETURNS = {
    "rule": "The run returns {} as it was, since nothing clearly beat it in the trials.",
    "tuned": "The run returns {} with the tuned values.",
    "learned": "The run returns the learned policy.",
}
_NOT_ADOPTED = {  # by the outcome of the bias phase
    "no-better": "found no better bias",
    "costs-gain": "found only policies that are worse in the long run",
    "too-noisy": "could not show, within this budget, that the long run would stay as good",
    "too-slow": "needs more steps, since the chain takes long to mix",
}


class Wording(NamedTuple):
    is_cost: bool
    unit: str | None = None  # as in a summary: step, time or episode
    currency: str = ""
    period: str = ""  # the user's own name for the unit

    @property
    def per(self) -> str:
        unit = self.period or _UNITS.get(self.unit)
        return f" for each {unit}" if unit else ""

    def money(self, figure: str) -> str:
        """A symbol comes before the figure, and a word after it."""
        if self.currency[-1:].isalpha():
            return f"{figure} {self.currency}"
        return "-" * figure.startswith("-") + self.currency + figure.removeprefix("-")

    @property
    def quantities(self) -> tuple[str, ...]:
        """Those worth showing. Where every episode ends, the gain is 0, so only the bias is."""
        return ("bias",) if self.unit == "episode" else ("gain", "bias")

    def label(self, quantity: str) -> str:
        """The name of a figure, with its unit."""
        if self.unit == "episode" and quantity == "bias":
            return f"total {'cost' if self.is_cost else 'reward'}{self.per} (bias)"
        if quantity == "bias":
            return f"{self.name(quantity)}, in total"
        return self.name(quantity) + self.per

    @property
    def plain_label(self) -> str:
        """That of the leading figure, in a manager's words."""
        return ("cost" if self.is_cost else "earnings") + self.per

    def name(self, quantity: str) -> str:
        """What to call the gain or the bias."""
        if not self.is_cost:
            return quantity
        return {"gain": "average cost", "bias": "extra cost (bias)"}[quantity]

    def value(self, value: Any) -> Any:
        return 0.0 - value if self.is_cost and value is not None else value

    def interval(self, ends: list[float]) -> list[float]:
        return sorted(map(self.value, ends))

    def figures(
        self, estimate: dict[str, float], found: dict[str, Any], quantity: str
    ) -> tuple[str, str]:
        """The gain or the bias as text, and its interval, which is in `found` if there is one."""
        ends = found["interval"][quantity] if found["interval"] else [-UNBOUNDED, UNBOUNDED]
        settled = found.get("settled") is not False
        return with_interval(self.value(estimate[quantity]), self.interval(ends), settled)

    def verdict(self, name: str, found: dict[str, Any], other: str, base: dict[str, Any]) -> str:
        """One sentence on how `found` differs from `base`, which are entries of a comparison."""
        if found["verdict"] == "same":
            verb = "costs" if self.is_cost else "earns"
            return f"{name} {verb} the same as {other}, to within {SAME:.1%}."
        if not (found["settled"] and base["settled"]):
            if found["verdict"] != "unclear":
                unstable = "it" if found["verdict"] == "worse" else other
                return (
                    f"{name} is {found['verdict']} than {other}, since {unstable} seems to be "
                    "unstable: already behind, and losing more the longer it runs."
                )
            return f"{name} cannot be compared with {other}, since the figures have not settled."
        apart, quantity = found["difference"], self.quantities[0]
        low, high = apart["interval"][quantity]
        if found["verdict"] != "unclear" and low <= 0 <= high:
            quantity = "bias"  # the gains are equal
        size, sign = abs(base[quantity]), 1 if apart[quantity] >= 0 else -1
        # A percentage of a base that may be near zero would mislead, so give amounts there.
        sure = size > 2 * (base["interval"][quantity][1] - base["interval"][quantity][0]) + 1e-9
        # So would a share of a cost that is really a profit, or a saving of more than all of it.
        sure &= not (self.is_cost and max(base[quantity], base[quantity] + apart[quantity]) > 0)

        def amount(value: float, of: float = size) -> str:
            return f"{value / of:z.2%}" if sure else f"{value:.3g}"

        # The base is uncertain too, so divide by whichever of its ends widens the interval.
        least, most = sorted(map(abs, base["interval"][quantity]))
        verb, more = "costs" if self.is_cost else "earns", (sign > 0) != self.is_cost
        if found["verdict"] == "unclear":
            if max(-low, high) <= 5e-5 * least:  # both ends would read 0.00%
                return f"{name} {verb} the same as {other} in this simulation."
            span = " and ".join(
                f"{amount(abs(end), least)} {'less' if end < 0 else 'more'}"
                for end in self.interval(apart["interval"][quantity])
            )
            return f"{name} is not clearly better or worse than {other}: it {verb} between {span}."
        low, high = sorted(sign * end for end in apart["interval"][quantity])
        ends = f"{amount(low, most if low > 0 else least)} to {amount(high, least)}"
        where = " on the way, for the same long run" * (quantity != self.quantities[0])
        change = f"{amount(sign * apart[quantity])} {'more' if more else 'less'}"
        return f"{name} {verb} {change} than {other}{where} ({ends})."

    def headline(self, summary: dict[str, Any]) -> str:
        """What the policy costs or earns, and whether that can be trusted."""
        quantity, verb = self.quantities[0], "costs" if self.is_cost else "earns"
        unit = (self.per or " for each step") + " in the long run" * (self.unit != "episode")
        figure, span = self.figures(summary["estimate"], summary, quantity)
        figure = self.money(figure)
        if span == UNSETTLED:
            return f"The policy seems to {verb[:-1]} {figure}{unit}, but that has not settled."
        return f"The policy {verb} {figure}{unit} (95% interval: {span})."

    def yearly(self, summary: dict[str, Any], periods: float) -> str | None:
        """What the policy saves or loses in a year of so many `periods`, if that is clear."""
        baseline, quantity = summary.get("baseline"), self.quantities[0]
        if not baseline or baseline["verdict"] not in ("better", "worse"):
            return None
        apart = baseline["difference"]
        if (ends := apart["interval"][quantity])[0] <= 0 <= ends[1]:
            return None
        size, low, high = (
            self.money(rounded(abs(periods * x), 3))
            for x in (apart[quantity], *sorted(ends, key=abs))
        )
        what = "a loss" if ends[1] < 0 else "a saving" if self.is_cost else "an improvement"
        year = f"a year of {periods:,.6g} {self.period or 'period'}s"
        return f"In {year}, that is {what} of {size} ({low} to {high})."

    def outcome(self, summary: dict[str, Any]) -> Iterator[str]:
        """A sentence on each limit, and a last one on the policy against the user's rule."""
        for text, limit in summary.get("limits", {}).items():
            keeps = KEEPS[limit["verdict"], limit["met"]]
            limit, where = _worst_row(limit)
            figure = "{} ({})".format(*with_interval(limit["estimate"], limit["interval"]))
            price = "" if where else self._price(limit)
            yield f"The policy {keeps} the limit {text}, with {figure}{where}.{price}"
        baseline, returned = summary.get("baseline"), summary.get("returned")
        candidates, names = summary.get("candidates") or {}, candidate_names(summary)
        is_start = bool(candidates and baseline and baseline["is_start"])
        compares = baseline and not (is_start and returned == "rule")
        for text, limit in baseline["limits"].items() if baseline and compares else ():
            keeps = KEEPS[limit["verdict"], limit["met"]]
            limit, where = _worst_row(limit)
            figure, _ = with_interval(limit["estimate"], limit["interval"], settled=False)
            yield f"Your rule {keeps} the limit {text}, with {figure}{where}."
        for name, found in candidates.items():
            base = found.get("against")
            if base and not (is_start and (name, base) == (returned, "rule")):  # that comes last
                yield self.verdict(names[name].capitalize(), found, names[base], candidates[base])
        if candidates:
            yield _RETURNS[summary["returned"]].format(names["rule"])
        elif baseline and baseline["kept_start"]:
            yield "Training did not clearly improve on its start, so the policy is that first copy."
        if baseline and compares:
            subject = (
                names[returned] if returned in candidates.keys() - {"learned"} else "the policy"
            )
            ours = baseline | {"settled": summary["settled"]}
            yield self.verdict(subject.capitalize(), ours, "your rule", baseline)

    def bias_phase(self, phase: dict[str, Any]) -> str:
        """What it won, and the most that it could have cost."""
        if reason := _NOT_ADOPTED.get(phase["outcome"]):
            return f"The bias phase {reason}. It changed nothing, and risked nothing."
        won, span = with_interval(phase["bias_won"], phase["guard"]["bias"]["interval"])
        verb, risk = ("saved", "added") if self.is_cost else ("won", "lost")
        return (
            f"The bias phase {verb} {won} on the way, in total (95% interval: {span}). For that it "
            f"{risk} at most {phase['gain_at_risk']:.2g} in {self.name('gain')}."
        )

    def change(self, found: dict[str, float], quantity: str) -> str:
        """From a round of the bias phase, with its standard error."""
        value, error = (round(found[key], 6) for key in (quantity, f"{quantity}_error"))
        return f"{self.value(value):+z.3g} ± {error:.2g}"

    def _price(self, limit: dict[str, Any]) -> str:
        if not limit["price"] or not abs(limit["estimate"] or 0) < UNBOUNDED:
            free = " It costs nothing to keep." if limit["price"] == 0 else " Its price is unknown."
            return free * limit["met"]
        step = 10.0 ** math.floor(math.log10(abs(limit["estimate"] or 0) / 10 or 1))
        cost = self.money(f"{limit['price'] * step:.2g}")
        return f" Tightening it by {step:g} would cost about {cost}{self.per}."

    def loss(self, optimum: dict[str, Any], other: dict[str, Any]) -> str:
        """What `other` gives up, as a phrase that follows "it loses"."""
        gain, bias = losses(optimum, other)
        if bias is None:
            share = f" ({percent(gain / abs(optimum['gain']))})" if optimum["gain"] else ""
            return f"{gain:.3g}{share} in {self.name('gain')}"
        return f"{bias:.3g} in {self.name('bias')}" if bias > 0 else "nothing"

    def both(self, values: dict[str, Any], digits: int = 8) -> str:
        return ", ".join(
            f"{self.name(key)} {self.value(values[key]) + 0.0:.{digits}g}"
            for key in ("gain", "bias")
        )


def candidate_names(summary: dict[str, Any]) -> dict[Any, str]:
    """The words "your rule" belong to the baseline, which is the start unless another was named."""
    is_start = (summary.get("baseline") or {}).get("is_start", True)
    start = "your rule" if is_start else "the starting rule"
    return {"rule": start, "tuned": "the tuned rule", "learned": "the learned policy"}


def _worst_row(limit: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """A limit's figures where it comes nearest to failing, and words for that place."""
    if (row := limit.get("worst_row")) is None:
        return limit, ""
    figures = {key: limit[key][row] for key in ("estimate", "interval")}
    return limit | figures, f" in the worst row, which is number {row}"


def losses(optimum: dict[str, Any], other: dict[str, Any]) -> tuple[float, float | None]:
    """What `other` gives up in gain, and in bias if the gains are equal.

    Each bias is measured from its own policy's gain, so two can be compared only at equal gains.
    """
    gain, bias = (optimum[key] - other[key] for key in ("gain", "bias"))
    if gain > 1e-12 * max(abs(optimum["gain"]), 1e-3 * abs(bias)):
        return gain, None
    return 0.0, bias * (abs(bias) > 1e-10 * abs(optimum["bias"])) + 0.0
