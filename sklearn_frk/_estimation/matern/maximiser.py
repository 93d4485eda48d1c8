"""Newton steps on the Matérn objective, with a record of the way."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from ..._data.observations import Observations
from ..._statistics.sufficient import Nugget
from ..._utils.typing import Array
from ..outcome import Outcome, Settings, Step
from .newton import ascend, gains_significantly
from .nugget import NuggetParameters
from .objective import Evaluation, Objective

FIRST_STEPS = 2  # before a choice that needs a rough fit
_CONDITIONAL_STEPS = 30
_LEAST_INFLATION = 1.005


class Maximiser:
    """The best point so far on one set of data, and the way there.

    Where a pass costs far more than a factor, ``alternate`` follows each move of b with
    conditional steps in all else, which reuse the statistics of that b.
    """

    def __init__(
        self,
        objective: Objective,
        settings: Settings,
        start: Array,
        data: Observations,
        alternate: bool = False,
    ) -> None:
        self._objective, self._space = partial(objective, data=data), objective.space
        self._enough = settings.tol * max(min(len(objective.knots), data.totals.n_sites), 10)
        self._enough_for_a_pass = max(self._enough, settings.tol * data.totals.n_sites / 100)
        self.data, self._alternate = data, alternate
        self.point = self._objective(start)
        self.history: list[Step] = []

    def resumed(
        self, objective: Objective, settings: Settings, start: Array, data: Observations
    ) -> "Maximiser":
        """On a changed objective, with the history so far."""
        maximiser = Maximiser(objective, settings, start, data)
        maximiser.history = self.history
        return maximiser

    def run(self, free: Array, until: int) -> bool:
        """Move the free parameters. False if the history reaches ``until`` lines first."""
        if len(self.history) >= until:
            return False
        max_steps = np.where(free, self._space.max_steps, 0)
        evaluate: Callable[[Array], Evaluation] = self._objective
        if self._alternate:
            conditional = max_steps.copy()
            conditional[self._space.b] = 0
            for point in self._conditional_steps(conditional, self.point):
                self.point = point
            self.history.append(Step.at(self.point.solution))
            evaluate = partial(self._at_best_for_b, conditional)
        bounds, is_cheap = self._space.bounds, not self._alternate
        steps = ascend(evaluate, self.point, bounds, max_steps, self._enough_for_a_pass, is_cheap)
        for point in self.data.workers.progress(steps, "REML"):
            self.point = point
            self.history.append(Step.at(self.point.solution))
            if len(self.history) >= until:
                return False
        return True

    def tested_for_isotropy(self, free: Array, settings: Settings) -> Array:
        """Those that stay free: an anisotropy that starts from none must pass a score test."""
        untested = self._space.is_anisotropy & (self.point.parameters == 0)
        if settings.anisotropy is not None or not untested.any():
            return free
        self.run(free & ~untested, min(FIRST_STEPS, settings.max_iter))
        return free if gains_significantly(self.point, free & ~untested, free) else free & ~untested

    def overtakes(self, value: float, free: Array, n_steps: int) -> bool:
        """Whether a few steps pass a value. They end when one gains less than is still lacking."""
        gain = np.inf
        while 0 <= value - self.point.value < gain and len(self.history) < n_steps:
            before = self.point.value
            self.run(free, len(self.history) + 1)
            gain = self.point.value - before
        return bool(self.point.value > value)

    def inflate(self, nuggets: NuggetParameters, factor: float, of_noise: float) -> None:
        """Multiply every estimated variance, unless the change is too small to be worth a pass."""
        if factor > _LEAST_INFLATION:
            space, own = self._space, slice(self._space.b.start)
            parameters = self.point.parameters + np.log(factor) * space.is_variance
            parameters[own] = nuggets.inflated(self.point.parameters[own], factor, of_noise)
            self.point = self._objective(parameters)

    def outcome(self, nugget: Nugget, converged: bool) -> Outcome:
        """The best point as the end of a fit, with its nugget described as given."""
        solution = self.point.solution.restated(self.point.covariance_with_sills(), nugget)
        return Outcome(solution, (*self.history[:-1], Step.at(solution)), converged)

    def _at_best_for_b(self, max_steps: Array, parameters: Array) -> Evaluation:
        best = self._objective(parameters)
        for point in self._conditional_steps(max_steps, best):
            best = point
        return best

    def _conditional_steps(self, max_steps: Array, start: Evaluation) -> Iterator[Evaluation]:
        bounds, enough = self._space.bounds, self._enough / 10
        steps = ascend(self._objective, start, bounds, max_steps, enough, takes_last=False)
        return islice(steps, _CONDITIONAL_STEPS)
