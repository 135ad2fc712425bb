"""How results are put to people. Stored values keep the sign of rewards."""

from typing import Any, NamedTuple


class Wording(NamedTuple):
    is_cost: bool

    def name(self, quantity: str) -> str:
        """Of the gain or the bias."""
        if not self.is_cost:
            return quantity
        return {"gain": "average cost", "bias": "extra cost (bias)"}[quantity]

    def value(self, value: Any) -> Any:
        return 0.0 - value if self.is_cost and value is not None else value

    def interval(self, ends: list[float]) -> list[float]:
        return sorted(map(self.value, ends))

    def both(self, values: dict[str, Any], digits: int = 8) -> str:
        return ", ".join(
            f"{self.name(key)} {self.value(values[key]) + 0.0:.{digits}g}"
            for key in ("gain", "bias")
        )


def losses(optimum: dict[str, Any], other: dict[str, Any]) -> tuple[float, float | None]:
    """What `other` gives up in gain, and in bias if the gains are equal. Otherwise a bias is
    measured from another gain, and the two cannot be compared."""
    gain, bias = (optimum[key] - other[key] for key in ("gain", "bias"))
    if gain > 1e-12 * max(abs(optimum["gain"]), 1e-3 * abs(bias)):
        return gain, None
    return 0.0, bias * (abs(bias) > 1e-10 * abs(optimum["bias"])) + 0.0


def percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"
