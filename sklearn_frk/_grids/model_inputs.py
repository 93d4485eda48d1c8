"""The columns that a fitted model takes, which a Pipeline may scale, reorder or encode.

A Pipeline does not say which of its inputs become the coordinates. They are found by changing each
input of one made-up row in turn, and watching the coordinates that reach the estimator.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.utils.validation import check_is_fitted

from .._data import time_kinds
from .._data.columns import Columns
from .._data.levels import distinct_labels, level_codes
from .._data.rows import read
from .._data.table_layout import Layout
from .._geometry import Extended, Geometry, Plane
from .._input.features import column_names, features
from .._input.frames import column_of, names_of
from .._input.geometries import COORDINATE_NAMES, locate
from .._utils.typing import Array, Matrix
from .._utils.unwrapping import Unwrapped, unwrap
from .rasters import labels_of

_PROBES = 10.0 ** np.arange(-1, 8)
_SAMPLED_ROWS = 5000


class Rescaling(NamedTuple):
    """A column of the estimator that is ``offset + slope *`` one of the inputs."""

    column: int
    offset: float = 0.0
    slope: float = 1.0


@dataclass(frozen=True)
class Inputs:
    """A fitted model's input columns. For a bare estimator they are its own."""

    unwrapped: Unwrapped
    names: list[Any]
    columns: Columns  # their roles, with a geometry in the inputs' units
    optional: Mapping[Any, Any] = field(
        default_factory=dict
    )  # values for those that may be left out
    # The estimator's coordinates are offset + slopes @ the inputs', if the steps are linear.
    offset: Array | float = 0.0
    slopes: Array | None = None
    examples: Mapping[Any, Any] = field(
        default_factory=dict
    )  # a valid level of each encoded column
    categories: Mapping[Any, list[Any]] = field(default_factory=dict)  # that the encoders know
    rescalings: Mapping[Any, Rescaling] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Any, covariates: Any = None, dates: Any = None) -> "Inputs":
        """Describe a model. A grid's ``covariates`` show its text, and its ``dates`` their zone."""
        unwrapped = unwrap(model)
        check_is_fitted(unwrapped.estimator)
        if not hasattr(unwrapped.estimator, "_first_fit"):
            raise TypeError(f"The model must end in an estimator of sklearn_frk; got {model!r}.")
        columns, names = _fitted_columns(unwrapped), column_names(unwrapped.estimator._first_fit)
        if unwrapped.transformers:
            return _Prober(unwrapped, covariates, dates).inputs()
        optional = {} if columns.exposure is None else {names[columns.exposure]: 1.0}
        slopes = np.eye(len(columns.coordinates))
        rescalings = {name: Rescaling(column) for column, name in enumerate(names)}
        return cls(unwrapped, names, columns, optional, 0.0, slopes, rescalings=rescalings)

    @property
    def fit(self) -> Any:
        """The estimator whose sites and coordinates the model has."""
        return self.unwrapped.estimator._first_fit

    def numbers(self, X: Array) -> Matrix:
        """Rows of the inputs, with codes for any labels, as the estimator's matrix of numbers."""
        if not self.unwrapped.transformers:
            return X
        if not len(X):
            return np.empty((0, self.fit.n_features_in_))
        transformed = self.unwrapped.transform(_table(self.columns, X))
        return features(locate(transformed, self.fit).X, self.fit)

    def training_values(self, name: Any) -> Array | None:
        """An input's extremes in training, and its values at a sample of the sites.

        None if the model holds no rows, or if a Pipeline's steps cannot be undone.
        """
        if name in self.categories:
            codes = level_codes(np.array(self.categories[name], dtype=object))
            return np.asarray(codes[~np.isnan(codes)])
        posterior = self.unwrapped.estimator._surveyed
        if posterior.site_index is None or name not in self.rescalings:
            return None
        rows = posterior.site_index.rows
        column, offset, slope = self.rescalings[name]
        fitted = read(rows.X[:, [column]], slice(None))[:, 0]
        is_used = np.isfinite(fitted) & (rows.weight > 0)
        if not is_used.any():
            return None
        used = np.flatnonzero(is_used)
        extremes = used[[fitted[used].argmin(), fitted[used].argmax()]]
        sample = np.append(used[:: 1 + len(used) // _SAMPLED_ROWS], extremes)
        sites = posterior.design.columns.in_space(read(rows.X[sample], slice(None)))
        once_a_site = np.unique(np.column_stack([sites, fitted[sample]]), axis=0)[:, -1]
        values = (once_a_site - offset) / slope
        return np.asarray(values.round(4))  # whole numbers are whole again

    def coordinates(self, fitted: Array, purpose: str) -> Array:
        """The estimator's spatial coordinates, in the inputs' units."""
        if self.slopes is None:
            raise ValueError(
                f"{purpose} needs the coordinates in the Pipeline's input units, and its steps do "
                "not change them linearly. Use the last step alone, on transformed rows."
            )
        count = fitted.shape[1]
        offset = np.resize(self.offset, len(self.slopes))[:count]
        return np.asarray((fitted - offset) @ np.linalg.inv(self.slopes[:count, :count]).T)


def _fitted_columns(unwrapped: Unwrapped) -> Columns:
    """The estimator's columns, with the extent of all its training sites."""
    columns: Columns = unwrapped.estimator._first_fit._posterior.design.columns
    return replace(columns, geometry=unwrapped.estimator._surveyed.design.columns.geometry)


def _table(columns: Columns, X: Array) -> Any:
    """Rows of numbers as the table that the first step takes, with its labels, dates and points."""
    layout = columns.layout
    if layout.names is None:
        return layout.table(X)
    if columns.time_kind in (None, time_kinds.NUMBERS):
        table = layout.table(X)
    else:
        table = _dated_table(layout, X, columns.coordinates[-1], str(columns.time_kind))
    if layout.names[:2] != COORDINATE_NAMES:
        return table
    import geopandas

    points = geopandas.points_from_xy(*X[:, :2].T, crs=columns.crs)
    table = table.assign(geometry=points)[layout.names[2:]]
    return geopandas.GeoDataFrame(table, geometry="geometry")


def _dated_table(layout: Layout, X: Array, time: int, kind: str) -> Any:
    """A pandas frame whose column at ``time`` holds times, in their own zone if they had one."""
    import pandas

    dtypes = list(layout.dtypes)
    dtypes[time] = "float64"
    table = replace(layout, dtypes=dtypes).table(X)
    stamps = pandas.Series(time_kinds.as_times(X[:, time], kind))
    if kind == time_kinds.AWARE:
        zone = pandas.Series(dtype=layout.dtypes[time]).dt.tz
        stamps = stamps.dt.tz_localize("UTC").dt.tz_convert(zone)
    table[table.columns[time]] = stamps
    return table


def _input_names(unwrapped: Unwrapped, covariates: Any) -> list[Any]:
    """The columns of the first step. If it does not record them, a later step's stand in."""
    steps = [*unwrapped.transformers, unwrapped.estimator._first_fit]
    recorder = next(step for step in steps if hasattr(step, "n_features_in_"))
    names = column_names(recorder)
    if recorder is steps[0]:
        return names
    given = list(covariates) if isinstance(covariates, Mapping) else []
    if isinstance(names[0], str):
        return names + [name for name in given if name not in names]
    return list(range(len(_fitted_columns(unwrapped).coordinates) + len(given)))


class _Prober:
    """The search for the roles of a Pipeline's input columns."""

    def __init__(self, unwrapped: Unwrapped, covariates: Any, dates: Any) -> None:
        self.unwrapped, self.fit = unwrapped, unwrapped.estimator._first_fit
        self.fitted = _fitted_columns(unwrapped)
        first = unwrapped.transformers[0]
        labels = labels_of(covariates)
        self.names = input_names = _input_names(unwrapped, covariates)
        self.are_names_guessed = not hasattr(first, "n_features_in_")
        self.unused = set(_dropped(first))
        if column_names(self.fit)[:2] == COORDINATE_NAMES:
            if "geometry" not in self.names:
                raise ValueError("To map a Pipeline of geometries, name their column 'geometry'.")
            self.names, self.unused = COORDINATE_NAMES + self.names, self.unused | {"geometry"}
        self.known = known = _encoded(unwrapped.transformers, input_names)
        self.date_type = _date_type(self.fitted, dates)
        self.levels = {
            name: distinct_labels(known.get(name, ())) + labels.get(name, [])
            for name in self.names
            if name in known or name in labels
        }
        text = [
            own if any(isinstance(x, str) for x in own or ()) else None
            for own in map(self.levels.get, self.names)
        ]
        names = self.names if isinstance(self.names[0], str) else None
        layout = Layout(
            names, ["int64" if name in known else "float64" for name in self.names], text
        )
        self.row = np.array(
            [
                level_codes(np.array(self.levels.get(name) or [1.0], object))[0]
                for name in self.names
            ]
        )
        self.columns = replace(self.fitted, layout=layout, time_kind=None)

    def inputs(self) -> Inputs:
        base = self._first_row()
        changes = {
            i: self._changes(i, base)
            for i, name in enumerate(self.names)
            if name not in {*self.unused, *self.levels}
        }
        moves = {i: np.any(own[1] != 0, axis=0) for i, own in changes.items()}
        coordinates = self._coordinates(moves)
        steps, responses = zip(*(changes[i] for i in coordinates), strict=True)
        wanted = self.fitted.coordinates
        slopes = np.transpose(
            [own[-1, wanted] / step[-1] for step, own in zip(steps, responses, strict=True)]
        )
        is_linear = np.isfinite(slopes).all() and all(
            np.allclose(
                np.outer(step, slope), own[:, wanted], 1e-5, 1e-9 * np.abs(base[wanted]).max()
            )
            for step, slope, own in zip(steps, slopes.T, responses, strict=True)
        )
        offset = base[wanted] - slopes @ self.row[coordinates]
        inputs = Inputs(
            self.unwrapped, self.names, self.columns, {}, offset, slopes if is_linear else None
        )

        examples = {name: levels[0] for name, levels in self.levels.items() if levels}
        optional = {name: examples.get(name, 1.0) for name in self.unused}
        if self.are_names_guessed:  # the steps make some of those columns themselves
            optional |= {self.names[i]: 1.0 for i, own in moves.items() if not own.any()}
        if (exposure := self.fitted.exposure) is not None:
            optional |= {
                self.names[i]: 1.0 for i, own in moves.items() if own[exposure] and own.sum() == 1
            }
        groups = {self.names.index(name) for name in self.levels}
        groups |= {i for i, own in moves.items() if own[self.fitted.groups].any()} - {*coordinates}
        columns = replace(
            self.columns,
            coordinates=np.array(coordinates),
            time_kind=self.columns.time_kind or self.fitted.time_kind,
            effects=tuple((column, "group") for column in sorted(groups)),
        )
        columns = replace(columns, layout=self._final_layout(columns, changes))
        return replace(
            inputs,
            categories=self.known,
            columns=self._with_geometry(columns, inputs),
            optional=optional,
            examples=examples,
            rescalings=self._rescalings(base, changes),
        )

    def _rescalings(
        self, base: Array, changes: dict[int, tuple[Array, Array]]
    ) -> dict[Any, Rescaling]:
        """For each input that has one, a column of the estimator that is linear in it alone."""
        n_sources = sum(responses.any(axis=0).astype(int) for _, responses in changes.values())
        found = {}
        for i, (steps, responses) in changes.items():
            slopes = responses[-1] / steps[-1]
            is_linear = np.isclose(responses, np.outer(steps, slopes), 1e-5, 0).all(axis=0)
            for column in np.flatnonzero(is_linear & (slopes != 0) & (n_sources == 1))[:1]:
                offset = base[column] - slopes[column] * self.row[i]
                found[self.names[i]] = Rescaling(int(column), offset, slopes[column])
        return found

    def _final_layout(self, columns: Columns, changes: dict[int, tuple[Array, Array]]) -> Layout:
        """The inputs' types, with those of the time and of the estimator's own groups."""
        dtypes, labels = list(columns.layout.dtypes), list(columns.layout.labels)
        if columns.time_kind not in (None, time_kinds.NUMBERS):
            dtypes[columns.coordinates[-1]] = self.date_type
        for group, column in product(self.fitted.groups, {*columns.groups} & {*changes}):
            steps, responses = changes[column]
            if np.allclose(responses[:, group], steps):  # it is passed through
                labels[column] = self.fitted.layout.labels[group]
                dtypes[column] = self.fitted.layout.dtypes[group]
            elif responses[:, group].any():
                dtypes[column] = "int64"
        return Layout(columns.layout.names, dtypes, labels)

    def _first_row(self) -> Array:
        """The made-up row as the estimator gets it. One column may have to hold a date."""
        dates = range(len(self.names)) if self.fitted.time_kind else ()
        layout = self.columns.layout
        errors = []
        for date in (None, *dates):
            if date is not None:
                dtypes = list(layout.dtypes)
                dtypes[date] = self.date_type
                self.columns = replace(
                    self.columns,
                    layout=replace(layout, dtypes=dtypes),
                    coordinates=np.array([date]),
                    time_kind=time_kinds.AWARE if ", " in self.date_type else time_kinds.NAIVE,
                )
            try:
                return np.asarray(self._transformed(self.row[None])[0])
            except (AttributeError, LookupError, TypeError, ValueError) as error:
                errors.append(error)
        raise ValueError(
            "The Pipeline's steps failed on a made-up row, so its coordinates cannot be found: "
            f"{errors[0]} They must take the coordinates as columns, and any text must be given in "
            "`covariates`. Otherwise call predict on a table of the nodes."
        ) from errors[0]

    def _transformed(self, X: Array) -> Array:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            table = locate(self.unwrapped.transform(_table(self.columns, X)), self.fit).X
        return _as_floats(table)

    def _changes(self, column: int, base: Array) -> tuple[Array, Array]:
        """Steps in one input, and the changes that they make in the estimator's columns."""
        is_bounded = self.names[column] in COORDINATE_NAMES or self.columns.time_kind
        for steps in (np.append(-_PROBES, _PROBES), _PROBES, _PROBES[:3])[2 * bool(is_bounded) :]:
            rows = self.row + np.outer(steps, np.arange(len(self.row)) == column)
            with suppress(TypeError, ValueError):  # a step may refuse some values
                return steps, np.nan_to_num(
                    self._transformed(rows) - base, posinf=1e30, neginf=-1e30
                )
        return np.ones(1), 0 * base[None]

    def _coordinates(self, moves: dict[int, Array]) -> list[int]:
        """The inputs that move the estimator's coordinates, in the order of those."""
        wanted = self.fitted.coordinates
        found = sorted(
            (int(own[wanted].argmax()), i) for i, own in moves.items() if own[wanted].any()
        )
        if len(found) != len(wanted):
            raise ValueError(
                f"The estimator's {len(wanted)} coordinates come from the Pipeline's inputs "
                f"{[self.names[i] for _, i in found]}, and a grid needs one for each. Check that "
                "coords names the coordinates as they leave the last transformer."
            )
        return [column for _, column in found]

    def _with_geometry(self, columns: Columns, inputs: Inputs) -> Columns:
        """The estimator's own geometry if the steps keep the coordinates, and otherwise a box."""
        geometry, count = self.fitted.geometry, len(self.fitted.coordinates)
        if inputs.slopes is None:
            lower = upper = np.full(count, np.nan)
        elif np.allclose(inputs.slopes, np.eye(count)) and np.allclose(inputs.offset, 0):
            return columns
        else:
            corners = inputs.coordinates(np.array(list(product(*geometry.region))), "A grid")
            lower, upper = corners.min(axis=0), corners.max(axis=0)
        n = count - (columns.time_kind is not None)
        box: Geometry = Plane(lower[:n], upper[:n])
        if columns.time_kind is not None:
            box = Extended(Plane(lower[:n], upper[:n]), ["time"], lower[n:], upper[n:], np.ones(1))
        return replace(columns, geometry=box, crs=None)


def _as_floats(table: Any) -> Array:
    """Any table as floats, with codes for its labels and days for its dates."""
    if hasattr(table, "toarray"):
        return np.asarray(table.toarray())
    columns = (np.asarray(column_of(table, i)) for i in range(len(names_of(table))))
    day = np.timedelta64(1, "D")
    return np.column_stack(
        [
            (own - np.datetime64(0, "D")) / day if own.dtype.kind == "M" else level_codes(own)
            for own in columns
        ]
    )


def _parts(step: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Each transformer of a ColumnTransformer, with the names of its columns."""
    if not isinstance(step, ColumnTransformer):
        return
    names = np.array(column_names(step), dtype=object)
    for _, part, chosen in step.transformers_:
        if isinstance(chosen, slice) and not all(
            isinstance(end, int | None) for end in (chosen.start, chosen.stop)
        ):
            continue
        is_named = not isinstance(chosen, slice) and np.asarray(chosen).dtype.kind in "OU"
        yield part, np.ravel(chosen if is_named else names[chosen]).tolist()


def _dropped(step: Any) -> list[Any]:
    """The columns that a ColumnTransformer drops."""
    parts = list(_parts(step))
    used = {
        name for part, own in parts if not isinstance(part, str) or part != "drop" for name in own
    }
    return [name for part, own in parts for name in own if name not in used]


def _encoded(transformers: list[Any], names: list[Any]) -> dict[Any, list[Any]]:
    """The categories of each input that reaches an encoder unchanged, but for imputation."""
    found: dict[Any, list[Any]] = {}
    is_unchanged = True
    for step in transformers:
        if not (is_unchanged or hasattr(step, "feature_names_in_")):
            break
        for part, chosen in _parts(step):
            own = [names[name] if isinstance(name, int) else name for name in chosen]
            found |= _encoded(
                [inner for _, inner in part.steps] if hasattr(part, "steps") else [part], own
            )
        if is_unchanged and len(getattr(step, "categories_", ())) == len(names):
            found |= dict(zip(names, (own.tolist() for own in step.categories_), strict=True))
        is_unchanged = is_unchanged and isinstance(step, SimpleImputer)
    return {name: own for name, own in found.items() if name in names}


def _date_type(fitted: Columns, dates: Any) -> str:
    """The type of the input's dates: as the estimator had them, or else as a grid's are given."""
    if fitted.time_kind in (time_kinds.NAIVE, time_kinds.AWARE) and fitted.layout.dtypes:
        own = fitted.layout.dtypes[fitted.coordinates[-1]]
        return own if ", " in own or fitted.time_kind == time_kinds.NAIVE else "datetime64[ns, UTC]"
    zone = getattr(dates, "tzinfo", None) or getattr(getattr(dates, "dtype", None), "tz", None)
    return "datetime64[ns]" if zone is None else f"datetime64[ns, {zone}]"
