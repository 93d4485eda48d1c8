"""Scores of a model on held-out readings."""

import time
from typing import Any, NamedTuple

import numpy as np

LEVELS = (np.arange(60) + 0.5) / 60  # the second is 0.025, and the last but one 0.975


class Trial(NamedTuple):
    """The rows that one model is fitted to, and those that it is scored on."""

    model: Any
    X: Any
    y: Any
    X_held_out: Any
    y_held_out: Any


def quantile_crps(truth, quantiles):
    """Each reading's CRPS, as twice its mean pinball loss over the quantiles at `LEVELS`."""
    errors = truth[:, None] - quantiles
    return 2 * np.mean(errors * (LEVELS - (errors < 0)), axis=1)


def is_covered(truth, quantiles):
    """Whether each reading is in the 95% interval of the quantiles at `LEVELS`."""
    return (quantiles[:, 1] <= truth) & (truth <= quantiles[:, -2])


def score(trials, is_compact=False):
    """Pool the held-out rows of the trials. CRPS comes from quantiles, which every family has."""
    squares = []
    losses = []
    covered = []
    seconds = 0.0
    for model, X, y, new, truth in trials:
        start = time.process_time()
        model = model.fit(X, y).compact() if is_compact else model.fit(X, y)
        mean, _ = model.predict(new, return_std=True)
        seconds += time.process_time() - start
        quantiles = model.predict_quantiles(new, LEVELS, include_noise=True)
        squares.extend((truth - mean) ** 2)
        losses.extend(quantile_crps(truth, quantiles))
        covered.extend(is_covered(truth, quantiles))
    return {
        "RMSE": np.mean(squares) ** 0.5,
        "CRPS": np.mean(losses),
        "coverage": np.mean(covered),
        "CPU s": seconds,
    }


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def mean_scores(runs):
    """The mean of each score over runs, each of which is a dict."""
    return {name: np.mean([run[name] for run in runs]) for name in runs[0]}
