"""Checks of a y that is not Gaussian, and of its exposure."""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._data.rows import Rows
from .._data.sources import RowSource
from .._fitting.settings import Settings
from .._model.observation.families import FAMILIES
from .._model.observation.models import BOX_COX, BoxCox, Gaussian, Generalized, ObservationModel
from .._utils.typing import Array
from .._utils.warning import warn
from .arguments import check_option, column_index
from .arrays import refuse
from .geometries import Located
from .shapes import refuse_rows

_SHIFT = 0.01  # of the mean, which is added before a low power if some readings are zero


def exposure_column(parameters: dict[str, Any], names: list[Any]) -> int | None:
    """The column that the parameter ``exposure`` names, after a check of ``family``."""
    if "family" not in parameters:
        return None
    check_option("family", family := parameters["family"], (*FAMILIES, BOX_COX))
    if (exposure := parameters["exposure"]) is None:
        return None
    if family == BOX_COX:
        raise ValueError(
            "family='box_cox' takes no exposure. Divide y by it and drop its column, or use "
            "family='tweedie'."
        )
    return column_index("exposure", exposure, names)


def observation_model(
    settings: Settings, rows: RowSource, n_fields: int, exposure: int | None
) -> ObservationModel:
    """The model that ``family`` names, after a pass that refuses readings that it cannot give."""
    if settings.family is None:
        return Gaussian()
    if n_fields > 1:
        raise ValueError(
            f"y should be a 1d array, but has {n_fields} columns. Fit each on its own."
        )
    if settings.family == BOX_COX:
        return _square_root(rows)
    return _generalized(settings.family, rows, exposure, settings.names)


def _square_root(rows: RowSource) -> BoxCox:
    """The transform from which the choice of the power starts."""
    n_negative, n_zeros, total, weight = rows.reduce(_sums_of_amounts, operator.add)
    if n_negative:
        raise ValueError(
            f"y has {n_negative:.0f} negative value(s), which family='box_cox' does not allow. "
            "Drop any that stand for missing data, set those below a detection limit to 0, or use "
            "FRKRegressor."
        )
    largest = rows.reduce(_largest, max) or 1.0
    return BoxCox(0.5, _SHIFT * float(total / weight if total else 1) * bool(n_zeros), largest)


def _generalized(name: str, rows: RowSource, exposure: int | None, names: list[Any]) -> Generalized:
    sums = rows.reduce(partial(_sums, name, exposure), operator.add)
    n_unexposed, n_outside, n_fractional, n_of_several, total, weight = sums
    refuse_exposures(int(n_unexposed), exposure, names)
    family = FAMILIES[name]
    refuse(int(n_outside), "y", f"{family.outside}, which family={name!r} does not allow")
    if n_fractional and family.is_discrete and exposure is not None:
        warn(
            f"{n_fractional:.0f} values of y are not whole numbers. If they are rates or "
            "proportions, multiply them by the exposure: y is to hold the counts."
        )
    return Generalized(
        name,
        mean_y=float(total / weight) if total else 1.0,
        is_all_zero=not total,
        is_binary=name == "binomial" and not n_of_several,
    )


def require_points(located: Located) -> None:
    """Refuse polygons and lines as the training rows of a transformed amount."""
    if located.outlines is not None:
        refuse_rows(
            located.outlines.radii > 0,
            located.labels,
            "of X are polygons or lines, on which family='box_cox' cannot be fitted",
            "Use family='gamma' or 'tweedie', or fit on the centroids, with "
            "X.set_geometry(X.centroid); it can still predict over polygons.",
        )


def refuse_exposures(count: int, column: int | None, names: Sequence[Any]) -> None:
    """Raise an error if any exposures are not positive."""
    if column is not None:
        refuse(count, f"The exposure, column {names[column]!r} of X,", "zero or negative")


def _largest(rows: Rows) -> float:
    return float(rows.y.max(initial=0))


def _sums_of_amounts(rows: Rows) -> Array:
    y = rows.y[:, 0]
    return np.array([np.sum(y < 0), np.sum(y == 0), rows.weight @ y, rows.weight.sum()])


def _sums(name: str, column: int | None, rows: Rows) -> Array:
    y, exposure = rows.y[:, 0], np.ones(len(rows)) if column is None else rows.X[:, column]
    is_outside = FAMILIES[name]().is_outside(y, exposure)
    counts = np.sum(
        [exposure <= 0, is_outside, np.abs(y - np.rint(y)) > 1e-6, exposure > 1], axis=1
    )
    return np.array([*counts, rows.weight @ y, rows.weight.sum()])
