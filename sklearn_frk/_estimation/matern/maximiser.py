"""Newton steps on the Matérn objective, with a record of the way."""

from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import chain, islice

import numpy as np

from ..._data.observations import Observations
from ..._utils.typing import Array
from ..outcome import Settings, Step
from .newton import ascend
from .objective import Evaluation, Objective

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
            evaluate = partial(self._at_best_for_b, max_steps)
            self.point = evaluate(self.point.parameters)
        steps = ascend(evaluate, self.point, self._space.bounds, max_steps, self._enough)
        for point in self.data.workers.progress(steps, "REML"):
            self.point = point
            self.history.append(Step.at(self.point.solution))
            if len(self.history) >= until:
                return False
        return True

    def overtakes(self, value: float, free: Array, n_steps: int) -> bool:
        """Whether a few steps pass a value. They end when one gains less than is still lacking."""
        gain = np.inf
        while 0 <= value - self.point.value < gain and len(self.history) < n_steps:
            before = self.point.value
            self.run(free, len(self.history) + 1)
            gain = self.point.value - before
        return bool(self.point.value > value)

    def inflate(self, factor: float, of_noise: float) -> None:
        """Multiply every estimated variance, unless the change is too small to be worth a pass."""
        if factor > _LEAST_INFLATION:
            space, own = self._space, slice(self._space.b.start)
            parameters = self.point.parameters + np.log(factor) * space.is_variance
            parameters[own] = space.nugget.inflated(self.point.parameters[own], factor, of_noise)
            self.point = self._objective(parameters)

    def _at_best_for_b(self, max_steps: Array, parameters: Array) -> Evaluation:
        max_steps = max_steps.copy()
        max_steps[self._space.b] = 0
        start = self._objective(parameters)
        steps = ascend(self._objective, start, self._space.bounds, max_steps, self._enough / 10)
        return deque(chain([start], islice(steps, _CONDITIONAL_STEPS)), maxlen=1)[0]
