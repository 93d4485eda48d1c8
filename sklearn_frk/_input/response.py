"""Checks of a y that is not Gaussian, and of its exposure."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._data.response import Response
from .._data.rows import Rows
from .._data.sources import RowSource
from .._model.observation.box_cox import BOX_COX, BoxCox
from .._model.observation.families import FAMILIES
from .._utils.typing import Array
from .._utils.warning import warn
from .arguments import check_option, column_index
from .arrays import refuse
from .geometries import Located
from .shapes import refuse_rows

_SHIFT = 0.01  # of the mean, which is added before a low power if some readings are zero


def named_response(parameters: dict[str, Any], names: list[Any]) -> Response | None:
    """Read the parameters ``family`` and ``exposure``, unless y or a power of it is Gaussian."""
    if "family" not in parameters:
        return None
    check_option("family", family := parameters["family"], (*FAMILIES, BOX_COX))
    exposure = parameters["exposure"]
    if family != BOX_COX:
        column = None if exposure is None else column_index("exposure", exposure, names)
        return Response(family, column)
    if exposure is not None:
        raise ValueError(
            "family='box_cox' takes no exposure. Divide y by it and drop its column, or use "
            "family='tweedie'."
        )
    return None


def first_transform(rows: RowSource, n_fields: int) -> BoxCox:
    """Give a square root to start from, after a pass that refuses negative amounts."""
    _require_one_column(n_fields)
    n_negative, n_zeros, total, weight = rows.reduce(_sums_of_amounts, operator.add)
    if n_negative:
        raise ValueError(
            f"y has {n_negative:.0f} negative value(s), which family='box_cox' does not allow. "
            "Drop any that stand for missing data, set those below a detection limit to 0, or use "
            "FRKRegressor."
        )
    largest = rows.reduce(_largest, max) or 1.0
    return BoxCox(0.5, _SHIFT * float(total / weight if total else 1) * bool(n_zeros), largest)


def surveyed(response: Response, rows: RowSource, n_fields: int, names: Sequence[Any]) -> Response:
    """The response with the mean of y, after a pass that refuses what its family cannot give."""
    _require_one_column(n_fields)
    sums = rows.reduce(partial(_sums, response), operator.add)
    n_unexposed, n_outside, n_fractional, n_of_several, total, weight = sums
    refuse_exposures(int(n_unexposed), response.exposure, names)
    family = FAMILIES[response.family]
    refuse(
        int(n_outside), "y", f"{family.outside}, which family={response.family!r} does not allow"
    )
    if n_fractional and family.is_discrete and response.exposure is not None:
        warn(
            f"{n_fractional:.0f} values of y are not whole numbers. If they are rates or "
            "proportions, multiply them by the exposure: y is to hold the counts."
        )
    return replace(
        response,
        mean_y=float(total / weight) if total else 1.0,
        is_all_zero=not total,
        is_binary=response.family == "binomial" and not n_of_several,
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


def require_gaussian(model: Any, purpose: str) -> None:
    """Refuse an estimator whose y has no residuals on the scale of its field."""
    if hasattr(model, "predict_latent"):
        raise TypeError(
            f"{purpose} needs an FRKRegressor. To check a {type(model).__name__}, use "
            "diagnostics.quantile_residuals, plotting.plot_calibration or metrics.crps_scorer."
        )


def refuse_exposures(count: int, column: int | None, names: Sequence[Any]) -> None:
    """Raise an error if any exposures are not positive."""
    if column is not None:
        refuse(count, f"The exposure, column {names[column]!r} of X,", "zero or negative")


def _require_one_column(n_fields: int) -> None:
    if n_fields > 1:
        raise ValueError(
            f"y should be a 1d array, but has {n_fields} columns. Fit each on its own."
        )


def _largest(rows: Rows) -> float:
    return float(rows.y.max(initial=0))


def _sums_of_amounts(rows: Rows) -> Array:
    y = rows.y[:, 0]
    return np.array([np.sum(y < 0), np.sum(y == 0), rows.weight @ y, rows.weight.sum()])


def _sums(response: Response, rows: Rows) -> Array:
    y, exposure = rows.y[:, 0], response.exposures(rows.X)
    is_outside = FAMILIES[response.family]().is_outside(y, exposure)
    counts = np.sum(
        [exposure <= 0, is_outside, np.abs(y - np.rint(y)) > 1e-6, exposure > 1], axis=1
    )
    return np.array([*counts, rows.weight @ y, rows.weight.sum()])
