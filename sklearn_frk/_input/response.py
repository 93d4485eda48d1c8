"""Checks of a y that is not Gaussian: counts and amounts with their exposure, and class labels."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._data.levels import is_missing
from .._data.rows import Rows
from .._data.sources import RowSource
from .._fitting.settings import Settings
from .._observation.families import FAMILIES
from .._observation.observation_models import (
    BOX_COX,
    BoxCox,
    Gaussian,
    Generalized,
    ObservationModel,
)
from .._utils.typing import Array
from . import dask
from .arguments import check_option, column_index
from .arrays import MISSING, refuse, unmasked
from .text import examples


def exposure_column(parameters: dict[str, Any], names: list[Any]) -> int | None:
    """The column that the parameter ``exposure`` names, after a check of ``family``."""
    if "family" not in parameters:
        return None
    check_option("family", parameters["family"], (*FAMILIES, BOX_COX))
    exposure = parameters["exposure"]
    return None if exposure is None else column_index("exposure", exposure, names)


def observation_model(
    settings: Settings, rows: RowSource, exposure: int | None
) -> ObservationModel:
    """Return the model that ``family`` names, and refuse readings outside its support."""
    if settings.family is None:
        return Gaussian()
    if settings.family == BOX_COX:
        _require_amounts(rows)
        return BoxCox(0.5)  # until the fit has chosen the transform
    return _generalized(settings.family, rows, exposure, settings.names)


def count_negative(rows: RowSource) -> int:
    return int(rows.reduce(lambda chunk: np.count_nonzero(chunk.y < 0), operator.add))


def _require_amounts(rows: RowSource) -> None:
    if count := count_negative(rows):
        raise ValueError(
            f"y has {count:,} negative value(s), which a Box–Cox transform does not allow. "
            "Drop any that stand for missing data, give non-detects their limit and left_censored, "
            "or use FRKRegressor(power=None), without a covariance_ that was learnt under a power."
        )


def _generalized(name: str, rows: RowSource, exposure: int | None, names: list[Any]) -> Generalized:
    sums = rows.reduce(partial(_sums, name, exposure), operator.add)
    n_unexposed, n_outside, n_fractional, n_of_several, total, weight = sums
    refuse_exposures(int(n_unexposed), exposure, names)
    family = FAMILIES[name]
    refuse(int(n_outside), "y", f"{family.outside}, which family={name!r} does not allow")
    if n_fractional and family.is_discrete and exposure is not None:
        raise ValueError(
            f"{n_fractional:.0f} values of y are not whole numbers, but y is to hold the counts "
            f"when the column {names[exposure]!r} holds their exposure or trials. If they are "
            "rates or proportions, multiply them by it and round. If they are counts, round them."
        )
    mean_y = float(total / weight) if total else 1.0
    is_binary = name == "binomial" and not n_of_several
    return Generalized(name, mean_y=mean_y, is_all_zero=not total, is_binary=is_binary)


def refuse_exposures(count: int, column: int | None, names: Sequence[Any]) -> None:
    if column is not None:
        refuse(count, f"The exposure, column {names[column]!r} of X,", "zero or negative")


def _sums(name: str, column: int | None, rows: Rows) -> Array:
    """Count the unexposed, invalid, fractional and multi-trial rows, and sum y and the weights."""
    y = rows.y[:, 0]
    exposure = np.ones(len(rows)) if column is None else rows.X[:, column]
    is_outside = FAMILIES[name]().is_outside(y, exposure)
    # With an exposure of 1, a rate and a count are the same.
    is_fractional = ~np.isclose(y, np.rint(y), rtol=1e-6, atol=1e-6) & (exposure != 1)
    counts = np.sum([exposure <= 0, is_outside, is_fractional, exposure > 1], axis=1)
    return np.array([*counts, rows.weight @ y, rows.weight.sum()])


def encoded(y: Any) -> tuple[Array, Any]:
    """Return the two classes in sorted order, and the indicator of the second; lazy if y is."""
    if dask.is_collection(y):
        y = y[y.columns[0]] if dask.is_frame(y) and y.shape[1:] == (1,) else y
        distinct: Any = y.drop_duplicates() if dask.is_frame(y) else np.unique(y)
        labels = checked_labels(distinct.compute())
    else:
        labels = y = checked_labels(y)
    check_classification_targets(labels)
    classes = np.unique(labels)
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} classes: "
            f"{examples(classes.tolist())}. Drop any that stand for missing data, or wrap "
            "FRKClassifier in sklearn.multiclass.OneVsRestClassifier."
        )
    if len(classes) < 2:
        raise ValueError(
            f"y has {len(classes)} class, {classes.tolist()}, and a classifier needs two. Add rows "
            "of the other, such as absences or background points."
        )
    return classes, (y == classes[1]).astype(np.uint8)


def checked_labels(y: Any) -> Array:
    """Return y as a vector of labels. Raise if any is missing, or if text and numbers are mixed."""
    labels: Array = column_or_1d(np.asarray(unmasked(y)), warn=True)
    if labels.dtype.kind == "f":
        refuse(np.count_nonzero(~np.isfinite(labels)), "y", MISSING)
    elif labels.dtype == object:
        refuse(sum(map(is_missing, labels)), "y", MISSING)
        are_text = {isinstance(label, str) for label in labels}
        if len(are_text) > 1:
            raise ValueError("y mixes text and numbers. Convert all the labels to one type.")
        if are_text == {False}:  # such as nullable booleans and integers
            return np.array(labels.tolist())
    return labels


def censoring_sides(left: Any, right: Any, count: int) -> Array:
    """−1 for each row that is censored from the left, +1 from the right, and otherwise 0."""
    masks = []
    for name, given in {"left_censored": left, "right_censored": right}.items():
        mask = np.zeros(count, bool) if given is None else np.asarray(unmasked(given))
        if mask.dtype == object and all(isinstance(own, bool | np.bool_) for own in mask.flat):
            mask = mask.astype(bool)
        if mask.dtype != bool or mask.shape != (count,):
            raise ValueError(
                f"{name} must hold True or False for each of the {count} rows; got the type "
                f"{mask.dtype} and the shape {mask.shape}. Make it as in flag == 1."
            )
        masks.append(mask)
    if (both := np.flatnonzero(masks[0] & masks[1])).size:
        raise ValueError(
            f"{len(both)} row(s), such as {both[0]}, are both left_censored and right_censored. "
            "A row has one limit, so mark it in one of them."
        )
    return np.asarray(masks[1].astype(float) - masks[0])


def with_censoring(rows: Rows, left: Any, right: Any, settings: Settings) -> Rows:
    """The rows with the sides of any that are censored, after checks of their limits."""
    if left is None and right is None:
        return rows
    sides = censoring_sides(left, right, len(rows))
    if not (used := sides[rows.weight > 0]).any():
        return rows
    if used.all():
        raise ValueError(
            "Every row is censored, which leaves the scale unknown. Add exact readings."
        )
    limits = rows.take(np.flatnonzero((sides != 0) & (rows.weight > 0)))
    is_amount = settings.family == BOX_COX
    if count := np.count_nonzero(np.isnan(limits.y) | (is_amount & (limits.y <= 0))):
        fault = "missing, zero or negative" if is_amount else "missing"
        raise ValueError(
            f"y is {fault} in {count} censored row(s). Keep "
            "those rows, and put each one's limit in y, such as the laboratory's detection limit."
        )
    return replace(rows, censoring=sides)
