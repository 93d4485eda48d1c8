"""Pictures of one column's effect."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from .._data.design import Design
from .._data.rows import Rows
from .._grids.model_inputs import Inputs
from .._input.features import column_names
from .._kriging.partial_effect import column_effect
from .._model.terms.column_effects import RandomIntercept, Spline, VaryingSlope
from .._utils.typing import Array
from .._utils.unwrapping import unwrap
from .._utils.workers import single_blas_thread
from ._maps import axes_or_new, map_of_places

_MOST_LABELS = 40
_CURVE_POINTS = 200


@single_blas_thread()
def plot_effect(
    model: Any,
    column: int | str,
    *,
    field: int = 0,
    region: Any = None,
    spacing: Any = None,
    shape: Any = None,
    max_distance: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a column's effect: levels with 95% bars, a curve with a 95% band, or a map of a slope.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    column : int or str
        As in ``predict_effect``. In a Pipeline, it is a column of the last step, in its units.
    field : int, default=0
        The column of a 2-D y.
    region, spacing, shape, max_distance
        For a varying slope, as in `sklearn_frk.predict_grid`.
    ax : matplotlib Axes, default=None
        Where to draw.

    Returns
    -------
    ax : matplotlib Axes
        The Axes drawn on.
    """
    estimator = unwrap(model).estimator
    ax = axes_or_new(ax)
    if not hasattr(estimator, "_effect_column"):
        names = "presence_", "amount_", "estimator_", "estimators_"
        fits = " or ".join(f"model.{name}" for name in names if hasattr(estimator, name))
        raise TypeError(f"A {type(estimator).__name__} holds several fits. Plot {fits}.")
    position = estimator._effect_column(column)
    posterior = estimator._posterior
    name = column_names(estimator)[position]
    columns = posterior.design.columns
    name = name if isinstance(name, str) else f"column {name}"
    label = "effect" if posterior.model.observation.is_normal else "effect on the link scale"
    of_effects = columns.row_terms[: len(columns.effects)]
    term = next((term for term in of_effects if term.column == position), None)

    def effect(X: Array) -> tuple[Array, Array]:
        mean, variance = column_effect(posterior, Rows.to_predict(X), position)
        return mean[:, field], ndtri(0.975) * np.sqrt(variance)

    if isinstance(term, VaryingSlope):
        if columns.geometry.space.dimension > 2:
            raise ValueError("A slope in a volume cannot be mapped. Use predict_effect.")
        where = region, spacing, shape, max_distance
        return map_of_places(
            Inputs.of(model), lambda X: effect(X)[0], f"slope of {name}", ax, *where
        )
    values = _values(posterior.design, position, term)
    X = np.zeros((len(values), len(columns)))
    X[:, position] = values
    mean, margin = effect(X)
    if isinstance(term, RandomIntercept):
        _draw_levels(columns.layout.decoded(position, values), mean, margin, ax)
        ax.set(xlabel=label, ylabel=name)
    else:
        (line,) = ax.plot(values, mean)
        ax.fill_between(
            values, mean - margin, mean + margin, facecolor=line.get_color(), alpha=0.25
        )
        ax.set(xlabel=name, ylabel=label)
    return ax


def _values(design: Design, column: int, term: Any) -> Array:
    """A group's levels, or even steps over the column's training range."""
    if isinstance(term, RandomIntercept):
        return term.levels
    if isinstance(term, Spline):
        return np.linspace(term.knots[0], term.knots[-1], _CURVE_POINTS)
    assert design.covariates is not None
    index = design.columns.covariates.tolist().index(column)
    return np.linspace(
        design.covariates.lower[index], design.covariates.upper[index], _CURVE_POINTS
    )


def _level_name(label: Any) -> str:
    if isinstance(label, str):
        return label
    return "(missing)" if np.isnan(label) else f"{label:.12g}"


def _draw_levels(labels: Array, mean: Array, margin: Array, ax: Axes) -> None:
    order = mean.argsort()
    heights = np.arange(len(mean))
    is_few = len(mean) <= _MOST_LABELS
    ax.errorbar(mean[order], heights, xerr=margin[order], fmt="o" if is_few else ",", elinewidth=1)
    ax.axvline(0, color="0.4", linestyle="--", linewidth=1)
    if is_few:
        texts = [_level_name(label) for label in labels[order]]
        ax.set_yticks(heights, texts, parse_math=False)
