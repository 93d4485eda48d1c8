"""The arguments of ``fit``, read and checked. Nothing about the model is decided here."""

import math
import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.columns import Columns
from .._data.rows import Rows
from .._data.sources import LocalRows, RowSource, TrainingRows, enclose
from .._data.table_layout import Layout
from .._fitting.settings import Settings
from .._geometry import GEOMETRIES
from .._geometry.outlines import Outlines
from .._geometry.quadrature import Quadrature, for_fitting, site_spacing
from .._model.model import Model
from .._observation.observation_models import BOX_COX
from .._utils.memory import require_memory
from .._utils.typing import Matrix
from .._utils.workers import Workers
from . import dask
from .arguments import check_mean, checked_settings, split_columns
from .arrays import row_shape, training_rows
from .effect_kinds import read_effects, require_mesh
from .features import TimeColumn, as_matrix, check_columns, column_names, time_column
from .geometries import Located, coordinate_labels, locate_training
from .given_covariance import Axes, require_same_covariates, require_same_scale, require_same_space
from .labels import layout_of, refuse_columns_without_a_header
from .response import exposure_column, observation_model, require_points, with_censoring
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


def require_y(model: Any, y: Any) -> None:
    if y is None:
        name = type(model).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")


def read_table(model: Any, X: Any) -> Table:
    """Turn geometries and times into numbers. The model is not changed."""
    shape: Any = (0, len(X.columns)) if hasattr(X, "columns") else getattr(X, "shape", ())
    if len(shape) == 2:  # before anything visits each column
        _require_room(0, shape[-1], 1)
    located, parameters = locate_training(X, model._implied_parameters | vars(model))
    blank = type(model)()  # takes what validation notes, until the fit has succeeded
    given = dask.header(X) if dask.is_collection(X) else located.X
    time = time_column(given, parameters["time"])
    effects, named = read_effects(located.X, parameters)
    groups = [column for column, kind in effects.items() if kind == "group"]
    numbers = as_matrix(given, time, groups, blank)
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
    parameters, names, located = table.parameters, table.names, table.located
    time, time_kind = table.time or (None, None)
    exposure = exposure_column(parameters, names)
    coordinates, covariates, further = split_columns(
        parameters, time, exposure, names, table.effects
    )
    settings = checked_settings(parameters, table.layout, len(coordinates) - len(further), further)
    settings = replace(settings, named_effects=tuple(table.named_effects))
    require_mesh(table.effects, settings)
    if isinstance(settings.covariance, Model):
        labels = coordinate_labels(names, coordinates)
        axes = Axes(parameters["metric"], len(coordinates), tuple(further), time_kind, labels)
        require_same_space(parameters["covariance"], axes, located.crs)
        require_same_covariates(parameters["covariance"], [names[i] for i in covariates])
    require_same_scale(settings)
    check_mean(parameters["mean"], dask.is_collection(located.X))
    if settings.family == BOX_COX:
        require_points(located)
    # Passes are many, so only those of several chunks get a bar.
    workers = Workers(parameters["n_jobs"], bool(parameters["verbose"]), fewest_shown=2)

    groups = [column for column, kind in table.effects.items() if kind == "group"]
    source: RowSource
    quadrature = None
    if dask.is_collection(located.X):
        if any(mask is not None for mask in masks):
            raise ValueError(
                "Censored rows are fitted in memory. Compute the Dask collection first."
            )
        _require_room(0, len(names), math.prod(row_shape(y)))
        source = dask.DaskRows(
            located.X, y, sample_weight, v_fine, partial(as_matrix, time=table.time, groups=groups)
        )
        screening = source.over_partitions(Screening.of, operator.add)
    else:
        rows = training_rows(table.numbers, y, sample_weight, v_fine)
        _require_room(len(rows), len(names), rows.y.shape[1])
        rows = with_censoring(rows, *masks, settings)
        screening = Screening.of(rows)
        source = LocalRows(rows, workers)
    for_learner = np.setdiff1d(covariates, [*table.effects, *table.named_effects]).astype(int)
    incomplete = tuple(for_learner[screening.missing[for_learner] > 0].tolist())
    incomplete = () if settings.learner is None else incomplete
    may_be_missing = np.setdiff1d([*groups, *incomplete], coordinates).astype(int)
    n_fields = _screened(screening.allowing_gaps(may_be_missing), names, groups)
    if located.outlines is not None:
        rows, quadrature = _with_shapes(rows, located.outlines, settings)
        source = LocalRows(rows, workers)

    observation = observation_model(settings, source, n_fields, exposure)
    geometry = enclose(source, GEOMETRIES[parameters["metric"]], coordinates, further, quadrature)
    roles = (
        coordinates,
        np.setdiff1d(covariates, incomplete).astype(int),
        parameters["trend"],
        time_kind,
        exposure,
    )
    columns = Columns(geometry, *roles, located.crs, quadrature, layout=table.layout)
    columns = replace(columns, effects=tuple(table.effects.items()), incomplete=incomplete)
    return TrainingRows(source, columns, observation, n_fields, workers), settings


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
    n_knots, is_white = settings.n_requested_knots, settings.has_white_delta
    quadrature, shapes = for_fitting(outlines, is_counted, spacing or 1.0, n_knots, not is_white)
    if not shapes.any():
        return rows, None
    v_fine = rows.v_fine * quadrature.shares[shapes] if is_white else rows.v_fine
    return replace(rows, shapes=shapes.astype(np.int64), v_fine=v_fine), quadrature
