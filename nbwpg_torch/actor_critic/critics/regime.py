"""The ways of learning between which a run switches by itself."""

from enum import StrEnum


class Regime(StrEnum):
    """Every evaluation names one. The curves and the summary show which was in force."""

    EXACT = "exact"  # a paper preset reads the values from the model
    TABLE = "table"  # states are finite, and each has a value of its own
    OBSERVATION_TABLE = "observation-table"  # vectors keep repeating, so each has a value too
    # The rest belong to the network critic, and `network/regimes.py` chooses among them.
    NOVELTY = "novelty"  # rewards say nothing of the states yet, so new observations are rewarded
    NOISY = "noisy"  # TD errors are the environment's noise, so traces and steps are short
    LOW_NOISE = "low-noise"  # TD errors come from the values, so traces and steps are longer
    TRANSIENT = "transient"  # the start is left for good, so the first steps get special care
    EVENTS = "events"  # the noise is that of a few kinds of event, whose chances are learned
    MOMENTUM = "momentum"  # actions push a body, whose effects need the longest traces
