"""Checks of the rows at which a model is to predict, against those that it was fitted to."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._data.columns import Columns
from .._data.design import Design
from .._data.levels import distinct_labels, level_codes
from .._data.rows import Rows, chunks_of, read
from .._geometry import Geometry
from .._model.terms.column_effects import RandomIntercept
from .._utils.typing import Array, Matrix
from .._utils.warning import warn
from ..exceptions import ExtrapolationWarning, ModelWarning
from .arrays import count_outside
from .fill_codes import could_be_true, is_fill_code, lies_apart
from .response import refuse_exposures
from .screening import counts_by_column, refuse_found_codes, refuse_missing
from .text import spelling_key


def screen_for_prediction(
    rows: Rows,
    design: Design,
    names: Sequence[Any],
    may_be_unexposed: bool = False,
    subject: str = "the training data",
    warns: bool = True,
) -> None:
    """Refuse rows at which nothing can be predicted, and warn of those far from the data."""
    columns = design.columns
    exposure = columns.exposure
    missing = np.zeros(len(names), dtype=np.int64)
    unseen = np.zeros(columns.n_covariates, dtype=np.int64)
    n_far = 0
    n_unexposed = 0
    for run in chunks_of(*rows.X.shape):
        chunk = rows.take(run)
        is_valid = np.isfinite(chunk.X)
        is_valid[:, columns.may_be_missing] |= np.isnan(chunk.X[:, columns.may_be_missing])
        if not is_valid.all():
            missing += np.count_nonzero(~is_valid, axis=0)
            continue
        refuse_found_codes(_fill_codes_in_covariates(chunk.X, design, names))
        coordinates = chunk.X[:, columns.coordinates]
        columns.geometry.check(coordinates, "X")
        n_far += _count_far(coordinates, columns.geometry)
        unseen += design.count_unseen(chunk)
        if exposure is not None:
            n_unexposed += count_outside(chunk.X[:, exposure], zero_allowed=may_be_unexposed)
    refuse_missing(missing, names)
    refuse_exposures(n_unexposed, exposure, names)
    if n_far and warns:
        warn(
            f"{n_far} points lie far outside {subject}, where a prediction is only the "
            "extrapolated trend. Check the order and the units of the coordinates.",
            ExtrapolationWarning,
        )
    if unseen.any() and warns:
        warn(
            f"Covariates lie far outside those of {subject}: "
            f"{counts_by_column(unseen, columns.covariate_names(names))}. "
            "Their effect there is unknown, and standard errors are too small. Check for a "
            "category that no training row had, and for other units.",
            ExtrapolationWarning,
        )


def _count_far(coordinates: Array, geometry: Geometry) -> int:
    """Count the points that lie more than a margin outside the training sites' bounding box.

    The margin is half the box's diagonal for axes that share a unit, and otherwise the box's side.
    """
    extent = geometry.upper - geometry.lower
    margin = np.where(extent > 0, extent, np.inf)
    if geometry.space.has_one_unit:
        dimension = geometry.space.dimension
        margin[:dimension] = np.linalg.norm(extent[:dimension]) / 2
    unwrapped = geometry.unwrap(coordinates)
    is_far = (unwrapped < geometry.lower - margin) | (unwrapped > geometry.upper + margin)
    if not is_far.any():  # far quicker than the test by row
        return 0
    return int(np.count_nonzero(is_far.any(axis=1)))


def _fill_codes_in_covariates(X: Array, design: Design, names: Sequence[Any]) -> list[str]:
    """Describe the fill codes in some rows that lie far outside the training rows' range."""
    seen = design.covariates
    if seen is None:
        return []
    covariates = design.columns.covariates
    ends = np.array([X.min(axis=0), X.max(axis=0)])[:, covariates]
    found = []
    for end, index in np.argwhere(is_fill_code(ends)):
        code = ends[end, index]
        is_single = np.sum(X[:, covariates[index]] == code) == 1
        is_apart = lies_apart(code, seen.lower[index], seen.upper[index], is_single)
        if is_apart and not could_be_true(code):
            found.append(f"{code:.10g} in column {names[covariates[index]]!r} of X")
    return found


def warn_of_unseen_levels(
    X: Matrix, columns: Columns, names: Sequence[Any], labels_of: Callable[[int], Any]
) -> None:
    """Name the levels that no training row had. ``labels_of`` gives a column's labels."""
    for term in columns.row_terms:
        if not isinstance(term, RandomIntercept) or term.column in columns.shared:
            continue
        codes = read(X[:, [term.column]], slice(None))[:, 0]
        unseen = np.unique(codes[~term.is_known(codes) & ~np.isnan(codes)])
        if not len(unseen):
            continue
        labels = np.asarray(labels_of(term.column), dtype=object)
        unseen_labels = distinct_labels(labels[np.isin(level_codes(labels), unseen)].tolist())
        known = columns.layout.labels[term.column] or term.levels.tolist()
        _refuse_misspelt_levels(names[term.column], unseen_labels, known)
        warn(
            f"The column {names[term.column]!r} has {len(unseen):,} level(s) that no training "
            f"row had, such as {(unseen_labels or unseen.tolist())[:5]}. They get no effect, and "
            "wider intervals. Check their spelling.",
            ExtrapolationWarning,
        )


def _refuse_misspelt_levels(name: Any, unseen: list[Any], known: list[Any]) -> None:
    """Refuse an unseen level that differs from a known one only in case, spaces or type."""
    by_key = {spelling_key(label): label for label in known}
    if len(by_key) < len(known):  # the training levels differ in such ways too
        return
    for label in unseen:
        twin = by_key.get(spelling_key(label), label)
        if twin != label:
            raise ValueError(
                f"The column {name!r} has the level {label!r}, where the training rows had "
                f"{twin!r}. Give it the same case, spaces and type."
            )


def warn_of_areal_covariates(columns: Columns, height: int | None, names: Sequence[Any]) -> None:
    """Warn if a model of points is not linear in a covariate, of which areas give only means."""
    is_learnt = columns.learner is not None and len(columns.covariates) > 0
    has_smooth = "smooth" in dict(columns.effects).values()
    if columns.quadrature is None and (is_learnt or has_smooth or height is not None):
        which = "its covariates" if height is None else f"the covariate {names[height]!r}"
        warn(
            f"The model is not linear in {which}, and a polygon or a line gives only the mean of "
            "that. If it varies within them, their means are less sure than the standard errors "
            "say. Use predict_blocks on points that fill them, each with its own covariates.",
            ModelWarning,
        )
