"""One-dimensional searches for log b: burn-in, golden section and quadratic.

A search is handed ``trials``, which turns steps in log b into outcomes, and it judges those on
the restricted likelihood.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .outcome import Outcome

Trials: TypeAlias = Callable[[Sequence[float]], list[Outcome]]

_GOLDEN = (3 - np.sqrt(5)) / 2
BURN_IN = np.log([1 / 3, 2 / 3, 1, 4 / 3, 5 / 3])  # 0.5 to 2.5, from a start of 1.5
_OUTWARDS = np.log(1.5)
WEAK_TOLERANCE = 0.08  # the width at which golden section hands over


def score(outcome: Outcome) -> float:
    """What candidates are judged on."""
    return outcome.solution.restricted


def golden_search(trials: Trials, lowest: float, highest: float) -> Outcome:
    """Burn in at several steps about 0, bracket the best of them, and narrow the bracket."""
    tried: dict[float, float] = {}
    leader: list[tuple[float, Outcome]] = []  # only the best is kept: each holds m × m matrices

    def attempt(steps: Sequence[float]) -> None:
        for step, outcome in zip(steps, trials(steps), strict=True):
            tried[step] = score(outcome)
            # On a plateau, rounding errors must not move b.
            if not leader or tried[step] > score(leader[0][1]) + 1e-7:
                leader[:] = [(step, outcome)]

    attempt(sorted(set(BURN_IN.clip(lowest, highest).tolist()), key=abs))
    while True:
        best, outcome = leader[0]
        left = max((step for step in tried if step < best), default=best)
        right = min((step for step in tried if step > best), default=best)
        if left == best > lowest:  # the best lies at an end, so the bracket moves
            attempt([max(best - _OUTWARDS, lowest)])
        elif right == best < highest:
            attempt([min(best + _OUTWARDS, highest)])
        elif right - left > 2 * WEAK_TOLERANCE:
            wider = left if best - left > right - best + 1e-9 else right
            attempt([best + _GOLDEN * (wider - best)])
        else:
            return outcome


def quadratic_step(trials: Trials, width: float, lowest: float, highest: float) -> Outcome:
    """The best of three candidates ``width`` apart, and of the top of their parabola."""
    centre, left, right = outcomes = trials([0.0, -width, width])
    if -width < lowest or width > highest:
        return centre
    bend = 2 * score(centre) - score(left) - score(right)
    if bend > 1e-7:
        top = width * (score(right) - score(left)) / (2 * bend)
        outcomes += trials([float(np.clip(top, max(-3 * width, lowest), min(3 * width, highest)))])
    best = max(outcomes, key=score)
    return best if score(best) > score(centre) + 1e-7 else centre
