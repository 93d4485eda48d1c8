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


def score(trials):
    """CRPS comes from quantiles, so that every family has it."""
    squares, losses, covered, seconds = [], [], [], 0.0
    for model, X, y, new, truth in trials:
        start = time.process_time()
        mean, _ = model.fit(X, y).predict(new, return_std=True)
        seconds += time.process_time() - start
        errors = truth[:, None] - model.predict_quantiles(new, LEVELS, include_noise=True)
        squares.extend((truth - mean) ** 2)
        losses.extend(2 * np.mean(errors * (LEVELS - (errors < 0)), axis=1))
        covered.extend((errors[:, 1] >= 0) & (errors[:, -2] <= 0))
    rmse, crps, coverage = np.mean(squares) ** 0.5, np.mean(losses), np.mean(covered)
    return {"RMSE": rmse, "CRPS": crps, "coverage": coverage, "CPU s": seconds}


def rms(errors):
    return np.sqrt(np.mean(errors**2))
