"""The one way in for training data: from the arguments of ``fit`` to observations."""

import operator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.design import Columns
from .._data.observations import Observations, enclose, observe
from .._data.rows import Rows
from .._data.sources import LocalRows, RowSource
from .._estimation.axis_scales import observe_in_learnt_scales
from .._estimation.outcome import Settings
from .._geometry import GEOMETRIES, Geometry
from .._geometry.outlines import Outlines
from .._geometry.quadrature import Quadrature, for_fitting, site_spacing
from .._utils.memory import require_memory
from .._utils.workers import Workers
from . import advice, dask
from .features import column_names, features, time_column
from .geometries import Located, locate_training
from .parameters import checked_settings, split_columns
from .response import named_response, surveyed
from .rows import training_rows
from .screening import Screening
from .shapes import refuse_rows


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
    located, parameters = locate_training(X, model._implied_parameters | vars(model))
    blank = type(model)()  # takes what validation notes, until the fit has succeeded
    given = dask.header(X) if dask.is_collection(X) else located.X
    time = time_column(given, parameters["time"])
    table = features(given, blank, reset=True, time=time)
    names = column_names(blank)
    position, time_kind = time or (None, None)
    response = named_response(parameters, names)
    coordinates, covariates, further = split_columns(
        parameters, position, response.exposure if response else None, names
    )
    settings = checked_settings(parameters, len(coordinates) - len(further), further)
    workers = Workers(model.n_jobs, bool(model.verbose), fewest_shown=2)  # passes are many

    source: RowSource
    quadrature = None
    if dask.is_collection(X):
        source = dask.DaskRows(X, y, sample_weight, v_fine, time)
        n_fields = _screened(source.over_partitions(Screening.of, operator.add), names)
    else:
        rows = training_rows(table, y, sample_weight, v_fine)
        n_fields = _screened(Screening.of(rows), names)
        if located.outlines is not None:
            if response is not None:
                _refuse_areas(model, located)
            rows, quadrature = _with_shapes(rows, located.outlines, settings)
        source = LocalRows(rows, workers)
    response = response and surveyed(response, source, n_fields, names)

    geometry = enclose(source, GEOMETRIES[parameters["metric"]], coordinates, further, quadrature)
    columns = Columns(
        geometry, coordinates, covariates, model.trend, time_kind, response, located.crs, quadrature
    )

    def observe_in(geometry: Geometry) -> Observations:
        return observe(source, replace(columns, geometry=geometry), n_fields, workers)

    observations = observe_in_learnt_scales(observe_in, geometry, settings)
    advice.on_data(observations, settings, names)
    field_shape = tuple((y if hasattr(y, "shape") else np.asarray(y)).shape[1:])
    noted = {name: value for name, value in vars(blank).items() if name.endswith("_")}
    return Training(observations, settings, field_shape, noted)


def _screened(screening: Screening, names: list[Any]) -> int:
    """Refuse bad values, and a fit too large for its chunks and samples. Count the columns of y."""
    screening.refuse_bad_values(names)
    advice.on_fill_values(screening.fill_values(), names)
    n_rows, width = screening.n_rows, len(screening.missing)
    require_memory(
        12 * width**2 + width * (4 * min(n_rows, 150_000) + 30 * min(n_rows, 20_000)),
        f"A fit to {len(names):,} columns of X and {width - len(names):,} of y",
        "Use fewer covariates, or fit the columns of y in batches.",
    )
    return width - len(names)


def _refuse_areas(model: Any, located: Located) -> None:
    assert located.outlines is not None
    refuse_rows(
        located.outlines.radii > 0,
        located.labels,
        f"of X are polygons or lines, on which {type(model).__name__} cannot be fitted",
        "Its link does not commute with a mean over an area. Fit on the centroids, with "
        "X.set_geometry(X.centroid); it can still predict over polygons.",
    )


def _with_shapes(
    rows: Rows, outlines: Outlines, settings: Settings
) -> tuple[Rows, Quadrature | None]:
    """The rows with a column for their shapes. The centres are the first two columns."""
    weighted = np.flatnonzero(rows.weight)
    if not len(weighted):  # they are about to be refused
        return rows, None
    identities = np.column_stack([rows.X, outlines.tags])[weighted]
    firsts = weighted[np.unique(identities, axis=0, return_index=True)[1]]
    is_counted = np.isin(np.arange(len(rows)), firsts)
    spacing = site_spacing(rows.X[is_counted, :2], outlines.latitudes is not None)
    n_knots = settings.n_knots or sum(map(len, settings.knots or ()))
    is_white = settings.has_white_delta
    quadrature, shapes = for_fitting(outlines, is_counted, spacing or 1.0, n_knots, not is_white)
    if not shapes.any():
        return rows, None
    v_fine = rows.v_fine * quadrature.shares[shapes] if is_white else rows.v_fine
    return replace(rows, X=np.column_stack([rows.X, shapes]), v_fine=v_fine), quadrature
