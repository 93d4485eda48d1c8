"""The arguments of ``fit``, read and checked, as training rows and settings."""

import math
import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from .._data.columns import Columns
from .._data.rows import Rows
from .._data.sources import LocalRows, RowSource, TrainingRows, enclose
from .._data.table_layout import Layout
from .._fitting.settings import Settings
from .._geometry import GEOMETRIES
from .._geometry.outlines import Outlines
from .._geometry.quadrature import Quadrature, for_fitting, site_spacing
from .._model.model import Model
from .._utils.memory import require_memory
from .._utils.typing import Matrix
from .._utils.workers import Workers
from . import dask
from .arrays import row_shape, training_rows
from .combinations import Feature, refuse_combinations
from .effect_kinds import read_effects
from .features import TimeColumn, as_matrix, check_columns, column_names, time_column
from .geometries import Located, coordinate_labels, locate_training
from .given_covariance import Axes, require_same_covariates, require_same_scale, require_same_space
from .labels import layout_of, refuse_columns_without_a_header
from .parameters import checked_settings, features_of
from .response import count_negative, exposure_column, observation_model, with_censoring
from .roles import Roles, split_columns
from .screening import Screening


class Table(NamedTuple):
    """X, and the model's parameters as they apply to its columns."""

    located: Located
    numbers: Matrix  # of a Dask collection, one row that stands in for the rest
    parameters: dict[str, Any]
    time: TimeColumn | None
    names: list[Any]
    layout: Layout
    effects: dict[int, str]  # the kind of each column that is not linear
    named_effects: dict[int, str]  # those that the user has named
    noted: dict[str, Any]  # n_features_in_ and any feature_names_in_

    @property
    def groups(self) -> list[int]:
        return [column for column, kind in self.effects.items() if kind == "group"]


def require_y(model: Any, y: Any) -> None:
    if y is None:
        name = type(model).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")


def read_table(model: Any, X: Any) -> Table:
    """Turn geometries and times into numbers. The model is not changed."""
    shape: Any = (0, len(X.columns)) if hasattr(X, "columns") else getattr(X, "shape", ())
    if len(shape) == 2:  # before anything visits each column
        _require_room(0, shape[-1], 1)
    parameters = model._implied_parameters | vars(model)
    located, parameters = locate_training(X, parameters)
    blank = BaseEstimator()  # takes what validation notes, until the fit has succeeded
    given = dask.header(X) if dask.is_collection(X) else located.X
    time = time_column(given, parameters["time"])
    effects, named = read_effects(located.X, parameters)
    groups = [column for column, kind in effects.items() if kind == "group"]
    numbers = as_matrix(given, time, groups, model)
    check_columns(blank, given, reset=True)
    noted = {name: value for name, value in vars(blank).items() if name.endswith("_")}
    names = column_names(blank)
    refuse_columns_without_a_header(names)
    layout = layout_of(located.X, names, groups)
    return Table(located, numbers, parameters, time, names, layout, effects, named, noted)


def read_training(
    table: Table,
    y: Any,
    sample_weight: Any,
    v_fine: Any = None,
    masks: tuple[Any, Any] = (None, None),
) -> tuple[TrainingRows, Settings]:
    """Check every parameter and then every value, and line the other arguments up with X."""
    parameters = table.parameters
    located = table.located
    time, time_kind = table.time or (None, None)
    exposure = exposure_column(parameters, table.names)
    roles = split_columns(parameters, time, exposure, table.names, table.effects)
    settings = _checked_settings(table, roles, time_kind)
    is_lazy = dask.is_collection(located.X)
    features = features_of(settings) | {
        Feature.FURTHER_AXES: roles.further,
        Feature.EFFECTS: table.effects,
        Feature.SLOPES: "varying" in table.effects.values(),
        Feature.EXPOSURE: exposure is not None,
        Feature.SHAPES: located.outlines is not None and located.outlines.radii.any(),
        Feature.DASK: is_lazy,
        Feature.CENSORING: is_lazy and any(mask is not None for mask in masks),
    }
    refuse_combinations(features)

    # Passes are many, so only those of several chunks get a bar.
    workers = Workers(parameters["n_jobs"], bool(parameters["verbose"]), fewest_shown=2)
    source: RowSource
    if is_lazy:
        _require_room(0, len(table.names), math.prod(row_shape(y)))
        read = partial(as_matrix, time=table.time, groups=table.groups)
        source = dask.DaskRows(located.X, y, sample_weight, v_fine, read)
        screening = source.over_partitions(Screening.of, operator.add)
    else:
        rows = training_rows(table.numbers, y, sample_weight, v_fine)
        _require_room(len(rows), len(table.names), rows.y.shape[1])
        rows = with_censoring(rows, *masks, settings)
        features[Feature.CENSORING] = rows.censoring is not None
        screening = Screening.of(rows)
        source = LocalRows(rows, workers)
    incomplete = _incomplete(table, roles, screening) if settings.learner is not None else ()
    may_be_missing = np.setdiff1d([*table.groups, *incomplete], roles.coordinates).astype(int)
    n_fields = _screened(screening.allowing_gaps(may_be_missing), table.names, table.groups)
    refuse_combinations(features | {Feature.SEVERAL_FIELDS: n_fields > 1})

    quadrature = None
    if located.outlines is not None:
        rows, quadrature = _with_shapes(rows, located.outlines, settings)
        source = LocalRows(rows, workers)
    if settings.may_transform:
        # A reading below a limit may well be negative.
        is_plain = n_fields == 1 and quadrature is None and not features[Feature.CENSORING]
        settings = replace(settings, may_transform=is_plain and not count_negative(source))
    observation = observation_model(settings, source, exposure)
    space = GEOMETRIES[parameters["metric"]]
    columns = Columns(
        geometry=enclose(source, space, roles.coordinates, roles.further, quadrature),
        coordinates=roles.coordinates,
        covariates=np.setdiff1d(roles.covariates, incomplete).astype(int),
        trend=parameters["trend"],
        time_kind=time_kind,
        exposure=exposure,
        crs=located.crs,
        quadrature=quadrature,
        effects=tuple(table.effects.items()),
        incomplete=incomplete,
        is_textbook=settings.is_textbook,
        layout=table.layout,
    )
    return TrainingRows(source, columns, observation, n_fields, workers), settings


def _checked_settings(table: Table, roles: Roles, time_kind: str | None) -> Settings:
    """The settings, after a check that any given covariance is one of such a table."""
    names = table.names
    in_space = roles.coordinates[: len(roles.coordinates) - len(roles.further)]
    settings = checked_settings(table.parameters, table.layout, [names[i] for i in in_space])
    if isinstance(settings.covariance, Model):
        given = table.parameters["covariance"]
        axes = Axes(
            metric=table.parameters["metric"],
            dimension=len(roles.coordinates),
            further=tuple(roles.further),
            time_kind=time_kind,
            labels=coordinate_labels(names, roles.coordinates),
        )
        require_same_space(given, axes, table.located.crs)
        require_same_covariates(given, [names[i] for i in roles.covariates])
    require_same_scale(settings)
    return replace(settings, named_effects=tuple(table.named_effects))


def _incomplete(table: Table, roles: Roles, screening: Screening) -> tuple[int, ...]:
    """The covariates with gaps that have no effect of their own, which only a learner can read."""
    plain = np.setdiff1d(roles.covariates, [*table.effects, *table.named_effects]).astype(int)
    return tuple(plain[screening.missing[plain] > 0].tolist())


def _screened(screening: Screening, names: list[Any], groups: list[int]) -> int:
    """Refuse bad values, and count the columns of y."""
    screening.refuse_bad_values(names)
    screening.refuse_fill_codes(names, groups)
    n_fields = len(screening.missing) - len(names)
    _require_room(screening.n_rows, len(names), n_fields)  # Dask's rows are counted only now
    return n_fields


def _require_room(n_rows: int, n_columns: int, n_fields: int) -> None:
    """Refuse a fit with so many columns that its chunks and samples would not fit in memory."""
    width = n_columns + n_fields
    require_memory(
        12 * width**2 + width * (4 * min(n_rows, 150_000) + 30 * min(n_rows, 20_000)),
        f"A fit to {n_columns:,} columns of X and {n_fields:,} of y",
        "Use fewer covariates, or fit the columns of y in batches.",
    )


def _with_shapes(
    rows: Rows, outlines: Outlines, settings: Settings
) -> tuple[Rows, Quadrature | None]:
    """The rows with their shapes, whose centres are the first two columns, and their quadrature."""
    weighted = np.flatnonzero(rows.weight)
    if not len(weighted):  # they are about to be refused
        return rows, None
    identities = np.column_stack([np.nan_to_num(rows.X), outlines.tags])[weighted]
    firsts = weighted[np.unique(identities, axis=0, return_index=True)[1]]
    is_counted = np.isin(np.arange(len(rows)), firsts)
    spacing = site_spacing(rows.X[is_counted, :2], outlines.latitudes is not None)
    n_knots = settings.n_requested_knots
    is_white = settings.has_white_delta
    quadrature, shapes = for_fitting(outlines, is_counted, spacing or 1.0, n_knots, not is_white)
    if not shapes.any():
        return rows, None
    v_fine = rows.v_fine * quadrature.shares[shapes] if is_white else rows.v_fine
    return replace(rows, shapes=shapes.astype(np.int64), v_fine=v_fine), quadrature
