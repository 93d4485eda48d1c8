"""How the estimator's columns depend on a Pipeline's inputs, found by finite differences.

A Pipeline does not say which of its inputs become the coordinates. So one made-up row is sent
through its steps, and each input of that row is then changed in turn. The changes in the columns
that reach the estimator show the input's role, and whether the steps are linear in it.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data import time_kinds
from .._data.columns import Columns
from .._data.levels import level_codes
from .._data.table_layout import Layout
from .._input.frames import column_of, names_of
from .._input.geometries import COORDINATE_NAMES, locate
from .._utils.typing import Array
from .._utils.unwrapping import Unwrapped
from .input_tables import input_table

ANY_NUMBER = 1.0  # for an input whose value does not matter
_POSITIVE_STEPS = 10.0 ** np.arange(-1, 8)
_STEPS_BOTH_WAYS = np.append(-_POSITIVE_STEPS, _POSITIVE_STEPS)
_SMALL_STEPS = _POSITIVE_STEPS[:3]  # after which a latitude or a date is still valid
_HUGE_CHANGE = 1e30  # stands for an infinite one
_LINEAR_RTOL = 1e-5
_ROUNDING = 1e-9  # of a change, relative to the size of the coordinates


class Probe(NamedTuple):
    """A made-up row that a Pipeline's steps accept, and what they make of it."""

    unwrapped: Unwrapped
    columns: Columns  # with the types in which the steps accept the row
    row: Array
    transformed: Array


class Response(NamedTuple):
    """The changes in the estimator's columns when steps are added to one input of a probe."""

    steps: Array
    changes: Array  # a row for each step, and a column for each of the estimator's

    @property
    def is_moved(self) -> Array:
        """Whether each of the estimator's columns depends on the input."""
        return np.asarray(np.any(self.changes != 0, axis=0))

    @property
    def slopes(self) -> Array:
        """The change in each of the estimator's columns per unit of the greatest step."""
        return np.asarray(self.changes[-1] / self.steps[-1])


class Rescaling(NamedTuple):
    """A column of the estimator that is ``offset + slope * x``, for one input x."""

    column: int
    offset: float = 0.0
    slope: float = 1.0


class AffineMap(NamedTuple):
    """The estimator's coordinates as ``offset + slopes @ x``, for the input coordinates x."""

    offset: Array
    slopes: Array

    @classmethod
    def identity(cls, dimension: int) -> "AffineMap":
        return cls(np.zeros(dimension), np.eye(dimension))

    @property
    def is_identity(self) -> bool:
        return np.allclose(self.slopes, np.eye(len(self.slopes))) and np.allclose(self.offset, 0)

    def inverse(self, points: Array) -> Array:
        """Return the input coordinates of points, which may lack the last ones, such as time."""
        count = points.shape[1]
        inverse_slopes = np.linalg.inv(self.slopes[:count, :count])
        return np.asarray((points - self.offset[:count]) @ inverse_slopes.T)


def made_up_row(names: list[Any], levels: Mapping[Any, list[Any]]) -> Array:
    """Return a row with the code of the first level of each group, and 1 in the other columns."""
    candidates = [levels.get(name) or [ANY_NUMBER] for name in names]
    return np.array([level_codes(np.array(values, dtype=object))[0] for values in candidates])


def accepted_probe(
    unwrapped: Unwrapped, fitted: Columns, layout: Layout, row: Array, date_type: str
) -> Probe:
    """Return the probe of a row, in the first choice of types that the steps accept."""
    errors = []
    for columns in _candidate_types(fitted, layout, date_type):
        try:
            return Probe(unwrapped, columns, row, _transformed(unwrapped, columns, row[None])[0])
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            errors.append(error)
    raise ValueError(
        "The Pipeline's steps failed on a made-up row, so its coordinates cannot be found: "
        f"{errors[0]} They must take the coordinates as columns, and any text must be given in "
        "`covariates`. Otherwise call predict on a table of the nodes."
    ) from errors[0]


def response_to(probe: Probe, position: int, name: Any) -> Response:
    """Return the response to one input, over the widest steps that the Pipeline accepts.

    If it accepts none, the input counts as one that changes nothing.
    """
    if name in COORDINATE_NAMES or probe.columns.time_kind:
        choices = [_SMALL_STEPS]
    else:
        choices = [_STEPS_BOTH_WAYS, _POSITIVE_STEPS, _SMALL_STEPS]
    for steps in choices:
        rows = np.tile(probe.row.astype(float), (len(steps), 1))
        rows[:, position] += steps
        with suppress(TypeError, ValueError):  # a transformer may refuse some values
            changes = _transformed(probe.unwrapped, probe.columns, rows) - probe.transformed
            changes = np.nan_to_num(changes, posinf=_HUGE_CHANGE, neginf=-_HUGE_CHANGE)
            return Response(steps, changes)
    return Response(np.ones(1), 0 * probe.transformed[None])


def coordinate_inputs(
    responses: Mapping[int, Response], fitted: Columns, names: list[Any]
) -> list[int]:
    """Return the positions of the inputs that move the estimator's coordinates, in their order."""
    first_moved = {}
    for position, response in responses.items():
        is_moved = response.is_moved[fitted.coordinates]
        if is_moved.any():
            first_moved[position] = int(is_moved.argmax())
    positions = sorted(first_moved, key=lambda position: (first_moved[position], position))
    if len(positions) != len(fitted.coordinates):
        raise ValueError(
            f"The estimator's {len(fitted.coordinates)} coordinates come from the Pipeline's "
            f"inputs {[names[position] for position in positions]}, and a grid needs one for "
            "each. Check that coords names the coordinates as they leave the last transformer."
        )
    return positions


def coordinate_map(
    probe: Probe, responses: Mapping[int, Response], coordinates: list[int], fitted: Columns
) -> AffineMap | None:
    """Return the map from the inputs at ``coordinates`` to the estimator's; None if not affine."""
    outputs = fitted.coordinates
    slopes = np.column_stack([responses[position].slopes[outputs] for position in coordinates])
    if not np.isfinite(slopes).all():
        return None
    rounding = _ROUNDING * np.abs(probe.transformed[outputs]).max()
    for position in coordinates:
        response = responses[position]
        linear = np.outer(response.steps, response.slopes[outputs])
        if not np.allclose(linear, response.changes[:, outputs], rtol=_LINEAR_RTOL, atol=rounding):
            return None
    return AffineMap(probe.transformed[outputs] - slopes @ probe.row[coordinates], slopes)


def rescalings(
    probe: Probe, responses: Mapping[int, Response], names: list[Any]
) -> dict[Any, Rescaling]:
    """Return, by an input's name, the first column of the estimator that is linear in it alone."""
    n_sources = np.sum([response.is_moved for response in responses.values()], axis=0)
    found = {}
    for position, response in responses.items():
        slopes = response.slopes
        linear = np.outer(response.steps, slopes)
        is_linear = np.isclose(response.changes, linear, rtol=_LINEAR_RTOL, atol=0).all(axis=0)
        is_rescaled = is_linear & (slopes != 0) & (n_sources == 1)
        if is_rescaled.any():
            column = int(is_rescaled.argmax())
            offset = probe.transformed[column] - slopes[column] * probe.row[position]
            found[names[position]] = Rescaling(column, offset, slopes[column])
    return found


def date_type_of(fitted: Columns, dates: Any) -> str:
    """Return the dtype of the input's dates: as the estimator had them, or else as in ``dates``."""
    if fitted.time_kind in (time_kinds.NAIVE, time_kinds.AWARE) and fitted.layout.dtypes:
        dtype: str = fitted.layout.dtypes[fitted.coordinates[-1]]
        if fitted.time_kind == time_kinds.AWARE and not _has_zone(dtype):
            return "datetime64[ns, UTC]"
        return dtype
    zone = getattr(dates, "tzinfo", None) or getattr(getattr(dates, "dtype", None), "tz", None)
    return "datetime64[ns]" if zone is None else f"datetime64[ns, {zone}]"


def _has_zone(dtype: str) -> bool:
    return ", " in dtype  # as in datetime64[ns, UTC]


def _candidate_types(fitted: Columns, layout: Layout, date_type: str) -> Iterator[Columns]:
    """Yield the inputs without dates and, if the model has a time, with dates in each in turn."""
    yield replace(fitted, layout=layout, time_kind=None)
    if not fitted.time_kind:
        return
    time_kind = time_kinds.AWARE if _has_zone(date_type) else time_kinds.NAIVE
    for position in range(len(layout.dtypes)):
        dtypes = list(layout.dtypes)
        dtypes[position] = date_type
        dated = replace(layout, dtypes=dtypes)
        yield replace(fitted, layout=dated, coordinates=np.array([position]), time_kind=time_kind)


def _transformed(unwrapped: Unwrapped, columns: Columns, rows: Array) -> Array:
    """Return made-up rows as they reach the estimator, in floats."""
    # The steps' warnings would be about values that the user never gave.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        table = unwrapped.transform(input_table(columns, rows))
        table = locate(table, unwrapped.estimator._reference_fit).X
    if hasattr(table, "toarray"):
        return np.asarray(table.toarray())
    positions = range(len(names_of(table)))
    return np.column_stack([_as_floats(column_of(table, position)) for position in positions])


def _as_floats(column: Any) -> Array:
    """Return a column as floats, with codes for labels and days for dates."""
    values = np.asarray(column)
    if values.dtype.kind == "M":
        return np.asarray((values - np.datetime64(0, "D")) / np.timedelta64(1, "D"))
    return level_codes(values)
