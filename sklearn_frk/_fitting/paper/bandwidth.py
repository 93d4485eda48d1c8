"""One-dimensional searches for log b: burn-in, golden section and quadratic.

A search is handed ``trials``, which turns steps in log b into outcomes, and it judges those on
the restricted likelihood.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from ..._utils.typing import Array
from .em import Outcome

Trials: TypeAlias = Callable[[Sequence[float]], Iterable[Outcome]]

_GOLDEN = (3 - np.sqrt(5)) / 2
BURN_IN = np.log(np.array([1.5, 0.5, 0.75, 1.0, 1.25, 2.0, 2.5]) / 1.5)  # steps from the start
_OUTWARDS = np.log(1.5)
_TIE = 1e-6  # on a plateau, rounding errors must not move b
WEAK_TOLERANCE = 0.08  # half the width at which golden section hands over


def score(outcome: Outcome) -> float:
    """Give the restricted likelihood, on which candidates are judged."""
    return float(outcome.solved.value)


def directions(n_bandwidths: int) -> list[Array]:
    """All resolutions move together, and then each alone if it has a b of its own."""
    return [np.ones(n_bandwidths), *(np.eye(n_bandwidths) if n_bandwidths > 1 else ())]


def leading_peaks(scores: dict[float, float]) -> list[float]:
    """The steps of the two highest local maxima.

    On a regular grid of knots, b and b + 1 put the bisquares' edges at the same places. So the
    likelihood has a second peak, and a coarse burn-in cannot tell which is the higher.
    """
    steps = sorted(scores)
    padded = [-np.inf, *(scores[step] for step in steps), -np.inf]
    peaks = [
        step
        for i, step in enumerate(steps)
        if padded[i + 1] >= max(padded[i], padded[i + 2]) - _TIE
    ]
    return sorted(peaks, key=lambda step: (-round(scores[step] - max(padded), 4), abs(step)))[:2]


def golden_search(trials: Trials, lowest: float, highest: float) -> Outcome:
    """Burn in at several steps about 0, bracket the leading ones, and narrow the brackets."""
    scores: dict[float, float] = {}
    leader: list[Outcome] = []  # only the best is kept: each holds m × m matrices

    def attempt(steps: Sequence[float]) -> None:
        for step, outcome in zip(steps, trials(steps), strict=True):
            scores[step] = score(outcome)
            if not leader or scores[step] > score(leader[0]) + _TIE:
                leader[:] = [outcome]

    attempt(list(dict.fromkeys(BURN_IN.clip(lowest, highest).tolist())))
    for best in leading_peaks(scores):
        while (step := _next_step(list(scores), best, lowest, highest)) is not None:
            attempt([step])
            best = step if scores[step] > scores[best] + _TIE else best
    return leader[0]


def _next_step(tried: list[float], best: float, lowest: float, highest: float) -> float | None:
    left = max((step for step in tried if step < best), default=best)
    right = min((step for step in tried if step > best), default=best)
    if left == best > lowest:  # the best lies at an end, so the bracket moves
        return float(max(best - _OUTWARDS, lowest))
    if right == best < highest:
        return float(min(best + _OUTWARDS, highest))
    if right - left <= 2 * WEAK_TOLERANCE:
        return None
    wider = left if best - left > right - best + 1e-9 else right
    return float(best + _GOLDEN * (wider - best))


def quadratic_step(trials: Trials, width: float, lowest: float, highest: float) -> Outcome:
    """The best of three candidates ``width`` apart, and of the top of their parabola."""
    centre, left, right = outcomes = list(trials([0.0, -width, width]))
    if -width < lowest or width > highest:
        return centre
    bend = 2 * score(centre) - score(left) - score(right)
    if bend > _TIE:
        top = width * (score(right) - score(left)) / (2 * bend)
        outcomes += trials([float(np.clip(top, max(-3 * width, lowest), min(3 * width, highest)))])
    best = max(outcomes, key=score)
    return best if score(best) > score(centre) + _TIE else centre
