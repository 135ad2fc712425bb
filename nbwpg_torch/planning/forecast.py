"""The mean and the deviation of demand over each item's horizon, by boosted trees.

The trees are shared by all the items, and only correct a plain average. With little history they
find nothing to add, and that average remains.
"""

from typing import Any, NamedTuple

import lightgbm
import numpy as np

from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.planning.demand import Demand
from nbwpg_torch.planning.seasons import Seasons, fit_seasons
from nbwpg_torch.planning.signals import Signals, ahead, outcomes, signals_of
from nbwpg_torch.planning.tables.sales import History

_FOLDS, _MOST_TREES, _MOST_SAMPLES = 4, 200, 200_000
_LEAF = 50  # horizons that do not overlap, in each leaf
_TREES = {"objective": "tweedie", "learning_rate": 0.05, "num_leaves": 16, "max_bin": 63}
_TREES |= {"feature_fraction": 0.6, "lambda_l2": 10, "max_delta_step": 1, "num_threads": 1}
_TREES |= {"deterministic": True, "force_row_wise": True, "verbosity": -1}
_POWERS = 1.3, 1.8  # of the mean, as which the variance of demand, and of a squared error, grows


class Outlook(NamedTuple):
    """[N, T + 1] each, as it was known before each period."""

    mean: Floats
    deviation: Floats
    rate: Floats  # in an ordinary period


class _Samples(NamedTuple):
    features: Floats
    target: Floats
    guess: Floats

    def take(self, rows: Any) -> "_Samples":
        return _Samples(*(column[rows] for column in self))


class Forecast(NamedTuple):
    seasons: Seasons
    memory: int  # as `signals_of` takes it
    mean_trees: str  # in LightGBM's text format, or blank if there are none
    spread_trees: str

    def outlook(self, history: History, demand: Demand, horizon: Integers, first: int) -> Outlook:
        """From period `first` on."""
        whole = signals_of(history, demand, horizon, self.seasons, self.memory)
        signals = Signals(*(x[:, first:] for x in whole))
        return _outlook(signals, _corrected(signals.mean, signals.features, self.mean_trees), self)


def fit_forecast(
    history: History, demand: Demand, horizon: Integers, end: int, seed: int
) -> tuple[Forecast, Outlook]:
    """From the periods before `end`. Each of those gets an outlook that was fitted without it.

    A rule that was tuned on fitted values would meet smaller errors than it will in use.
    """
    periods = np.arange(history.length + 1)
    fold = np.where(periods < end, periods * _FOLDS // end, _FOLDS)  # the last is all that follows
    (sold, share), random = outcomes(demand, horizon), np.random.default_rng(seed)
    is_fair = (share > 0.5) & (np.pad(demand.known.cumsum(1), ((0, 0), (1, 0))) > 0)
    is_fair &= periods + horizon[:, None] <= end
    is_fair &= random.random(share.shape) * is_fair.sum() < _MOST_SAMPLES
    options = _TREES | {"seed": seed, "min_data_in_leaf": int(_LEAF * horizon.mean())}

    def deviance(memory: int) -> float:
        guess = (signals_of(history, demand, horizon, seasons, memory).mean * share)[is_fair]
        return float(guess.sum() - sold[is_fair] @ np.log(guess))

    seasons = fit_seasons(history, demand.units, demand.known & (periods[:-1] < end))
    memory, fits, pieces = min(range(len(history.period.half_lives)), key=deviance), [], []
    for k in range(_FOLDS + 1):
        is_out = (fold == k) | (fold == _FOLDS)
        seasons = fit_seasons(history, demand.units, demand.known & ~is_out[:-1])
        signals = signals_of(history, demand, horizon, seasons, memory)
        samples = _Samples(signals.features, sold, signals.mean * share)
        touches = ahead(np.broadcast_to(is_out, sold.shape), horizon, history.length) > 0
        fits.append((samples.take(is_fair & ~touches), samples.take(is_fair & (fold == k))))
        pieces.append(Signals(*(x[:, fold == k] for x in signals)))
    trees = _boosted(fits, options | {"tweedie_variance_power": _POWERS[0]})
    means = (_corrected(x.mean, x.features, each) for x, each in zip(pieces, trees, strict=True))
    signals, mean = Signals(*map(np.hstack, zip(*pieces, strict=True))), np.hstack(list(means))

    samples = _Samples(
        signals.features, (sold - share * mean) ** 2, signals.dispersion * mean * share
    )
    is_out_of: Flags = fold == np.arange(_FOLDS + 1)[:, None]
    fits = [(samples.take(is_fair & ~x), samples.take(is_fair & x)) for x in is_out_of]
    spread = _boosted(fits, options | {"tweedie_variance_power": _POWERS[1], "num_leaves": 6})[-1]
    forecast = Forecast(seasons, memory, trees[-1], spread)
    return forecast, _outlook(signals, mean, forecast)


def _outlook(signals: Signals, mean: Floats, forecast: Forecast) -> Outlook:
    variance = _corrected(signals.dispersion * mean, signals.features, forecast.spread_trees)
    return Outlook(mean, np.sqrt(variance), mean / signals.exposure)


def _boosted(fits: list[tuple[_Samples, _Samples]], options: dict[str, Any]) -> list[str]:
    """Trees for each pair's first samples, as many as serve the pairs' second samples best."""
    if any(
        len(own.target) < 2 * options["min_data_in_leaf"] or not own.target.any() for own, _ in fits
    ):
        return [""] * len(fits)
    boosters, losses = [], np.zeros(_MOST_TREES)  # the last pair has no second samples
    for own, other in fits:
        data, test = (lightgbm.Dataset(*x[:2], init_score=np.log(x.guess)) for x in (own, other))
        record: dict[str, Any] = {}
        checks: Any = {"valid_sets": [test], "callbacks": [lightgbm.record_evaluation(record)]}
        boosters.append(
            lightgbm.train(options, data, _MOST_TREES, **checks if len(other[1]) else {})
        )
        if record:
            losses += len(other.target) * np.array(record["valid_0"]["tweedie"])
    return [booster.model_to_string(int(losses.argmin()) + 1) for booster in boosters]


def _corrected(guess: Floats, features: Floats, trees: str) -> Floats:
    if not (trees and guess.size):
        return guess
    rows = features.reshape(guess.size, -1)
    logs = lightgbm.Booster(model_str=trees).predict(rows, raw_score=True, num_threads=1)
    return guess * np.exp(np.reshape(logs, guess.shape))
