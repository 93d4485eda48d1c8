"""Maximum penalised likelihood, by Newton's method in a trust region."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Protocol, TypeVar

import numpy as np
from scipy.optimize import lsq_linear

from .._model.model import Model
from .._utils.typing import Array
from .objective import Objective, Point


def estimate(model: Model, objective: Objective, n_steps: int | None = None) -> Model:
    """Maximise over the free parameters, or take only so many of Newton's steps."""
    if model is objective.maximiser or not (free := model.free()):
        return model
    names, start = [parameter.name for parameter in free], model

    def evaluate(logs: Array) -> Point:
        return objective(start.at(dict(zip(names, np.exp(logs), strict=True))))

    bounds = np.log([(parameter.lowest, parameter.highest) for parameter in free])
    max_steps = np.array([parameter.max_step for parameter in free])
    steps = ascend(
        evaluate, objective.settle(model), bounds, max_steps, objective.least_gain(model)
    )
    n_left = max(objective.max_iter - len(objective.history), 0)
    for point in objective.observations.workers.progress(
        islice(steps, min(n_left, n_steps or n_left)), "REML"
    ):
        model = objective.accept(point)
    objective.converged = len(objective.history) < objective.max_iter
    objective.maximiser = None if n_steps else model
    return model


class Evaluated(Protocol):
    """The objective at one value of the parameters."""

    parameters: Array
    value: float

    @property
    def derivatives(self) -> tuple[Array, Array]:
        """The exact gradient, and a positive definite stand-in for minus the Hessian."""


P = TypeVar("P", bound=Evaluated)
_SECANTS = 3  # recent steps that correct the stand-in
_FLATTEST, _STEEPEST = 0.25, 20  # how far one of them may change its curvature


def ascend(
    evaluate: Callable[[Array], P],
    point: P,
    bounds: Array,
    max_steps: Array,
    enough: float,
) -> Iterator[P]:
    """Yield ever better points, and end when a step promises less than ``enough``.

    No parameter moves more than its max_step in one step.
    """
    radius = 1.0
    secants: list[tuple[Array, Array]] = []
    gradient, curvature = point.derivatives
    while True:
        model, room = _corrected(curvature, secants), bounds - point.parameters[:, None]
        promise, step = _best_step(gradient, model, room, max_steps * radius)
        candidate = point  # lets go of a rejected one, which may be large
        try:
            candidate = evaluate(point.parameters + step)
            gain = candidate.value - point.value
        except np.linalg.LinAlgError:
            gain = -np.inf

        length = np.abs(step / max_steps).max()
        if gain > 0:
            step, point = candidate.parameters - point.parameters, candidate
            yield point
        if max(promise, gain) <= max(enough, 1e-9) or radius < 1e-6:
            return
        if gain > 0:
            previous, (gradient, curvature) = gradient, point.derivatives
            secants = [*secants, (step, previous - gradient)][-_SECANTS:]
        radius = min(2 * radius, 1.0) if gain > 0.25 * promise else length / 2.5


def _corrected(curvature: Array, secants: list[tuple[Array, Array]]) -> Array:
    """BFGS updates, which mend the stand-in along the directions lately travelled."""
    for step, change in secants:
        expected = curvature @ step
        ratio = step @ change / (step @ expected)
        if ratio < _FLATTEST:  # Powell's damping keeps the update positive definite
            change = expected + (change - expected) * (1 - _FLATTEST) / (1 - ratio)
        if ratio < _STEEPEST:
            curvature = (
                curvature
                - np.outer(expected, expected) / (step @ expected)
                + np.outer(change, change) / (step @ change)
            )
    return curvature


def _best_step(gradient: Array, curvature: Array, room: Array, limit: Array) -> tuple[float, Array]:
    """The top of the quadratic model within a box, and its height."""
    strength, axes = np.linalg.eigh(curvature)
    strength = np.sqrt(np.maximum(strength, 1e-12 * strength[-1]))
    root, target = strength[:, None] * axes.T, axes.T @ gradient / strength
    box = np.maximum(room[:, 0], -limit), np.minimum(room[:, 1], limit)
    step = axes @ (target / strength)
    if np.any((step < box[0]) | (step > box[1])):
        step = lsq_linear(root, target, box, method="bvls").x.clip(*box)
    return float(gradient @ step - np.sum((root @ step) ** 2) / 2), step
