"""The steps from the arguments of ``fit`` to observations, which every estimator takes."""

import math
import operator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.design import Columns
from .._data.learner import Learner
from .._data.observations import Observations, enclose, observe
from .._data.response import Response
from .._data.rows import Rows, read
from .._data.sources import Found, LocalRows, RowSource
from .._fitting.choices.axis_scales import observe_in_learnt_scales
from .._fitting.choices.learner import cross_fitted
from .._fitting.choices.outliers import Outlier, gross_errors
from .._fitting.choices.power import best_transform
from .._fitting.settings import Settings
from .._geometry import GEOMETRIES, Geometry
from .._geometry.outlines import Outlines
from .._geometry.quadrature import Quadrature, for_fitting, site_spacing
from .._model.model import Model
from .._model.observation.box_cox import BOX_COX, BoxCox
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix
from .._utils.workers import Workers
from . import advice, dask
from .arguments import check_mean, checked_settings, split_columns
from .arrays import row_shape
from .features import TimeColumn, column_names, features, time_column
from .geometries import Located, coordinate_labels, locate_training
from .given import Axes, require_same_covariates, require_same_scale, require_same_space
from .response import first_transform, named_response, require_points, surveyed
from .rows import training_rows
from .screening import Screening

_MOST_SURVEYS = 3


class Table(NamedTuple):
    """X, and the model's parameters as they apply to its columns."""

    located: Located
    numbers: Matrix  # of a Dask collection, one row that stands in for the rest
    parameters: dict[str, Any]
    time: TimeColumn | None
    names: list[Any]
    noted: dict[str, Any]  # what scikit-learn keeps of the columns


class Plan(NamedTuple):
    """What the parameters ask for: the part that each column plays, and how to estimate."""

    coordinates: Array
    covariates: Array
    further: list[str]
    response: Response | None
    settings: Settings
    workers: Workers
    transform: BoxCox | None = None
    learner: Learner | None = None


class OpenRows(NamedTuple):
    """Rows whose values have passed every check."""

    source: RowSource
    n_fields: int
    quadrature: Quadrature | None = None


def require_y(model: Any, y: Any) -> None:
    """Refuse a missing y, in the words that scikit-learn expects."""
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
    numbers = features(given, blank, reset=True, time=time)
    noted = {name: value for name, value in vars(blank).items() if name.endswith("_")}
    return Table(located, numbers, parameters, time, column_names(blank), noted)


def observations_of(
    table: Table, y: Any, sample_weight: Any, v_fine: Any = None
) -> tuple[Observations, Settings]:
    """Check the parameters and every value, merge the rows into sites, and warn of what is odd."""
    plan = plan_fit(table)
    if plan.settings.family == BOX_COX:
        require_points(table.located)
    rows = open_rows(table, plan, y, sample_weight, v_fine)
    if plan.response is not None:
        response = surveyed(plan.response, rows.source, rows.n_fields, table.names)
        plan = plan._replace(response=response)
    elif plan.settings.family == BOX_COX:
        plan = plan._replace(transform=first_transform(rows.source, rows.n_fields))
    observations = survey_sites(table, plan, rows)
    advice.on_data(observations, plan.settings, table.names)
    observations = _without_outliers(observations, table, plan, rows)
    if plan.transform is not None:
        plan = plan._replace(transform=best_transform(observations, plan.settings.power))
        observations = survey_sites(table, plan, rows)
    if table.parameters["mean"] is not None:
        observations = _with_learner(observations, table, plan, rows)
    return observations, plan.settings


def plan_fit(table: Table) -> Plan:
    """Check every parameter."""
    parameters, time = table.parameters, table.time.position if table.time else None
    response = named_response(parameters, table.names)
    exposure = response.exposure if response else None
    coordinates, covariates, further = split_columns(parameters, time, exposure, table.names)
    settings = checked_settings(parameters, len(coordinates) - len(further), further)
    if isinstance(settings.covariance, Model):
        time_kind, labels = (
            table.time and table.time.kind,
            coordinate_labels(table.names, coordinates),
        )
        axes = Axes(parameters["metric"], len(coordinates), tuple(further), time_kind, labels)
        require_same_space(parameters["covariance"], axes, table.located.crs)
        require_same_covariates(parameters["covariance"], [table.names[i] for i in covariates])
    require_same_scale(settings)
    check_mean(parameters["mean"], dask.is_collection(table.located.X))
    # Passes are many, so only those of several chunks get a bar.
    workers = Workers(parameters["n_jobs"], bool(parameters["verbose"]), fewest_shown=2)
    return Plan(coordinates, covariates, further, response, settings, workers)


def open_rows(table: Table, plan: Plan, y: Any, sample_weight: Any, v_fine: Any = None) -> OpenRows:
    """Line the other arguments up with X, and look at every value."""
    if dask.is_collection(table.located.X):
        _require_room(0, len(table.names), math.prod(row_shape(y)))
        source = dask.DaskRows(table.located.X, y, sample_weight, v_fine, table.time)
        screening = source.over_partitions(Screening.of, operator.add)
        return OpenRows(source, _screened(screening, table.names))
    rows, quadrature = training_rows(table.numbers, y, sample_weight, v_fine), None
    _require_room(len(rows), len(table.names), rows.y.shape[1])
    n_fields = _screened(Screening.of(rows), table.names)
    if table.located.outlines is not None:
        rows, quadrature = _with_shapes(rows, table.located.outlines, plan.settings)
    return OpenRows(LocalRows(rows, plan.workers), n_fields, quadrature)


def survey_sites(table: Table, plan: Plan, rows: OpenRows) -> Observations:
    """Merge the rows into sites, in a geometry whose axes have their learnt scales."""
    space = GEOMETRIES[table.parameters["metric"]]
    geometry = enclose(rows.source, space, plan.coordinates, plan.further, rows.quadrature)
    columns = Columns(
        geometry,
        plan.coordinates,
        plan.covariates,
        table.parameters["trend"],
        table.time.kind if table.time else None,
        plan.response,
        table.located.crs,
        rows.quadrature,
        plan.transform,
        plan.learner,
    )

    def observe_in(geometry: Geometry) -> Observations:
        in_geometry = replace(columns, geometry=geometry)
        return observe(rows.source, in_geometry, rows.n_fields, plan.workers)

    return observe_in_learnt_scales(observe_in, geometry, plan.settings)


def _without_outliers(data: Observations, table: Table, plan: Plan, rows: OpenRows) -> Observations:
    """Survey the sites again without any gross errors, which had a say in the design and scales."""
    robust, has_areas = plan.settings.robust, rows.quadrature is not None
    if robust and has_areas:
        raise ValueError(
            "robust=True needs rows that are points. For polygons or lines, use robust='auto', and "
            "compare y with loo_predict(return_std=True, include_noise=True)."
        )
    outliers: list[Outlier] = []
    are_kept = plan.transform is not None  # its estimator has no argument by which to keep them
    for _ in range(0 if has_areas or (robust is False and not are_kept) else _MOST_SURVEYS):
        if not (more := gross_errors(data, is_forced=bool(robust))):
            break
        outliers += more
        found = rows.source.find(np.array([row.fingerprint for row in outliers], np.uint64))
        if are_kept:
            break
        data = survey_sites(table, plan, rows._replace(source=rows.source.without(found)))
        data = replace(data, outliers=found.positions)
    if outliers:
        advice.on_outliers(max(outliers), found, are_kept)
    return data


def _with_learner(data: Observations, table: Table, plan: Plan, rows: OpenRows) -> Observations:
    """Survey the sites again, with the learner's prediction as one more covariate."""
    if data.n_fields > 1:
        raise ValueError("A regressor in `mean` needs a y of one column. Fit each on its own.")
    learner, width = cross_fitted(table.parameters["mean"], data, table.names), len(table.names)
    assert data.source.site_index is not None
    given = data.source.site_index.rows
    X = replace(data.design.columns, learner=learner).completed(table.numbers)
    X = np.hstack([X, read(given.X[:, width:], slice(None))])  # any shapes come last
    source = LocalRows(replace(given, X=X), plan.workers).without(Found(0, data.outliers))
    plan = plan._replace(covariates=np.append(plan.covariates, width), learner=learner)
    return replace(survey_sites(table, plan, rows._replace(source=source)), outliers=data.outliers)


def _screened(screening: Screening, names: list[Any]) -> int:
    """Refuse bad values, and count the columns of y."""
    screening.refuse_bad_values(names)
    advice.on_fill_values(screening.fill_values(), names)
    n_fields = len(screening.missing) - len(names)
    _require_room(screening.n_rows, len(names), n_fields)  # Dask's rows are counted only now
    return n_fields


def _require_room(n_rows: int, n_columns: int, n_fields: int) -> None:
    """Refuse a fit too wide for its chunks and samples."""
    width = n_columns + n_fields
    require_memory(
        12 * width**2 + width * (4 * min(n_rows, 150_000) + 30 * min(n_rows, 20_000)),
        f"A fit to {n_columns:,} columns of X and {n_fields:,} of y",
        "Use fewer covariates, or fit the columns of y in batches.",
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
    n_knots, is_white = settings.n_requested_knots, settings.has_white_delta
    quadrature, shapes = for_fitting(outlines, is_counted, spacing or 1.0, n_knots, not is_white)
    if not shapes.any():
        return rows, None
    v_fine = rows.v_fine * quadrature.shares[shapes] if is_white else rows.v_fine
    return replace(rows, X=np.column_stack([rows.X, shapes]), v_fine=v_fine), quadrature
