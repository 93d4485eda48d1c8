"""The coarse grid in log b with which both AECM and REML begin their search for a bandwidth."""

import numpy as np

from .._utils.typing import Array

GRID_STEPS = np.log(np.array([1.5, 0.5, 0.75, 1.0, 1.25, 2.0, 2.5]) / 1.5)  # from the starting b
TIE = 1e-6  # in log-likelihood; on a plateau, rounding errors must not move b


def search_directions(n_bandwidths: int) -> list[Array]:
    """Directions in log b: all resolutions together, then each that has its own b."""
    together = np.ones(n_bandwidths)
    if n_bandwidths == 1:
        return [together]
    return [together, *np.eye(n_bandwidths)]


def leading_peaks(scores: dict[float, float]) -> list[float]:
    """The steps of the two highest local maxima. Of equal ones, the shorter step comes first.

    On a regular grid of knots, b and b + 1 put the bisquares' edges at the same points. So the
    likelihood has a second peak, and a coarse burn-in cannot tell which is the higher.
    """
    steps = sorted(scores)
    padded = [-np.inf, *(scores[step] for step in steps), -np.inf]
    peaks = [
        step
        for step, before, after in zip(steps, padded[:-2], padded[2:], strict=True)
        if scores[step] >= max(before, after) - TIE
    ]
    highest = max(padded)
    peaks.sort(key=lambda step: (round(highest - scores[step], 4), abs(step)))
    return peaks[:2]
