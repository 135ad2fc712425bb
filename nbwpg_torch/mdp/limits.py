"""How large an input may be. Readers check each limit before they allocate what it bounds."""

from nbwpg_torch.errors import InputError

LIMITS = {
    "states": 10_000_000,
    "actions": 100_000,
    "state-action pairs": 50_000_000,  # S * A, offered or not: a policy is a dense [S, A] array
    "outcomes": 50_000_000,
    "characters in a name": 10_000,
    "lines": 60_000_000,
    "bytes in a table": 2**30,
    "bytes in a workbook": 2**27,  # both as stored and unpacked
    "cells": 10_000_000,  # in a workbook, or in a text file of matrices
    "bytes of arrays": 2**32,  # an .npz or .mat file, both as stored and unpacked
    "bytes in a planner's table": 2**28,
    "lines in a planner's table": 3_000_000,
    "items times periods": 3_000_000,
    "periods of lead time": 200,
}


def check_limit(what: str, count: int, advice: str = "Make the model smaller.") -> None:
    """Refuse a count past the limit called `what`."""
    if count > LIMITS[what]:
        raise InputError(f"Too many {what}: {count:,}, and the limit is {LIMITS[what]:,}. {advice}")


def check_shape(states: int, actions: int) -> None:
    """Refuse too many states, actions, or combinations of the two."""
    check_limit("states", states)
    check_limit("actions", actions)
    advice = "Every state counts with every action name, so reuse action names across states."
    check_limit("state-action pairs", states * actions, advice)
