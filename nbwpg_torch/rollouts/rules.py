"""How to read what an environment's step reports."""

from typing import NamedTuple


class Rules(NamedTuple):
    on_terminal: str = "absorb"  # or restart, or truncate
    duration_key: str | None = None
