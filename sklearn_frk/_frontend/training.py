"""The one way in for training data: from the arguments of ``fit`` to observations."""

import operator
from typing import Any, NamedTuple

import numpy as np

from .._data.design import Columns
from .._data.observations import Observations, enclose, observe
from .._data.sources import LocalRows, RowSource
from .._estimation.axis_scales import observe_in_learnt_scales
from .._estimation.outcome import Settings
from .._geometry import GEOMETRIES, Geometry
from .._utils.memory import require_memory
from .._utils.workers import Workers
from . import advice, dask
from .features import column_names, features, time_column
from .parameters import checked_settings, split_columns
from .response import named_response, surveyed
from .rows import training_rows
from .screening import Screening


class Training(NamedTuple):
    """Data and parameters that have passed every check."""

    observations: Observations
    settings: Settings
    field_shape: tuple[int, ...]  # of a row of y
    noted: dict[str, Any]  # what scikit-learn keeps of the columns of X


def require_y(model: Any, y: Any) -> None:
    """In the words that scikit-learn expects."""
    if y is None:
        name = type(model).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")


def open_training(model: Any, X: Any, y: Any, sample_weight: Any, v_fine: Any) -> Training:
    """Check the data against the model's parameters, and survey them. The model is not changed."""
    require_y(model, y)
    parameters = model._implied_parameters | vars(model)
    workers = Workers(model.n_jobs, bool(model.verbose), fewest_shown=2)  # passes are many
    blank = type(model)()  # takes what validation notes, until the fit has succeeded
    given = dask.header(X) if dask.is_collection(X) else X
    time = time_column(given, model.time)
    table = features(given, blank, reset=True, time=time)
    names = column_names(blank)
    position, time_kind = time or (None, None)
    response = named_response(parameters, names)
    coordinates, covariates, further = split_columns(
        model.coords, model.metric, position, response.exposure if response else None, names
    )
    settings = checked_settings(parameters, len(coordinates) - len(further), further)

    source: RowSource
    if dask.is_collection(X):
        source = dask.DaskRows(X, y, sample_weight, v_fine, time)
        screening = source.over_partitions(Screening.of, operator.add)
    else:
        rows = training_rows(table, y, sample_weight, v_fine)
        source, screening = LocalRows(rows, workers), Screening.of(rows)
    screening.refuse_bad_values(names)
    advice.on_fill_values(screening.fill_values(), names)

    field_shape = tuple((y if hasattr(y, "shape") else np.asarray(y)).shape[1:])
    n_fields = len(screening.missing) - len(names)
    _require_memory(screening.n_rows, len(names), n_fields)
    response = response and surveyed(response, source, n_fields, names)

    def observe_in(geometry: Geometry) -> Observations:
        columns = Columns(geometry, coordinates, covariates, model.trend, time_kind, response)
        return observe(source, columns, n_fields, workers)

    geometry = enclose(source, GEOMETRIES[model.metric], coordinates, further)
    observations = observe_in_learnt_scales(observe_in, geometry, settings)
    advice.on_data(observations, settings, names)
    noted = {name: value for name, value in vars(blank).items() if name.endswith("_")}
    return Training(observations, settings, field_shape, noted)


def _require_memory(n_rows: int, n_columns: int, n_fields: int) -> None:
    """For the columns' cross-products, and the dense copies of a chunk and of the samples."""
    width = n_columns + n_fields
    require_memory(
        12 * width**2 + width * (4 * min(n_rows, 150_000) + 30 * min(n_rows, 20_000)),
        f"A fit to {n_columns:,} columns of X and {n_fields:,} of y",
        "Use fewer covariates, or fit the columns of y in batches.",
    )
