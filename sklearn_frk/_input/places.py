"""The places of the rows of X, read without an estimator and whatever the other columns hold."""

from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from .._data.rows import read
from .._geometry import GEOMETRIES
from .._utils.typing import Array
from . import dask
from .arguments import check_option, split_columns
from .arrays import finite_numbers
from .features import features, label_columns, names_of
from .geometries import locate_training
from .study_area import fill_shapes


def read_places(X: Any, targets: Any, coords: Any, metric: Any) -> tuple[Array, Array | None, str]:
    """The first one or two coordinates of X and of any targets, and the metric that they have."""
    check_option("metric", metric, ("auto", *GEOMETRIES))
    located, parameters = locate_training(X, {"coords": coords, "metric": metric})
    header = dask.header(X) if dask.is_collection(X) else located.X
    names, metric = names_of(header), parameters["metric"]
    groups = dict.fromkeys(label_columns(header) if coords is None else (), "group")
    columns = split_columns(parameters, None, None, names, groups)[0]
    places = _coordinates("X", located.X, columns[:2], metric)
    if targets is None:
        return places, None, metric
    crs = located.crs or (4326 if metric == "great_circle" else None)
    targets = fill_shapes(targets, crs, metric == "great_circle")
    if crs is not None and getattr(targets, "crs", None) is not None:
        targets = targets.to_crs(crs)
    table = locate_training(targets, {"coords": None, "metric": "euclidean"})[0].X
    own = names_of(dask.header(table) if dask.is_collection(table) else table)
    wanted = [names[index] for index in columns[:2]]
    if isinstance(wanted[0], str) and set(wanted) <= set(own):
        columns = np.array([own.index(name) for name in wanted])
    elif table is not targets or (
        len(own) != len(names) and len(own) in (len(wanted), len(columns))
    ):
        columns = np.arange(len(wanted))
    elif len(own) != len(names):
        raise ValueError(
            f"targets must have the {len(names)} columns of X, or its {len(wanted)} coordinate(s) "
            f"alone; got {len(own)} column(s)."
        )
    return places, _coordinates("targets", table, columns[:2], metric), metric


def _coordinates(name: str, table: Any, columns: Array, metric: str) -> Array:
    if dask.is_collection(table):
        table = (table.iloc if dask.is_frame(table) else table)[:, columns.tolist()].compute()
    else:
        table = np.array(table, dtype=object) if isinstance(table, list | tuple) else table
        table = _safe_indexing(
            table.tocsr() if hasattr(table, "tocsr") else table, columns.tolist(), axis=1
        )
    coordinates = finite_numbers(name, read(features(table), slice(None)))
    GEOMETRIES[metric].check(coordinates, name)
    return coordinates
