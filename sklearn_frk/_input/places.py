"""The places of the rows of X, read without an estimator and whatever the other columns hold."""

from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from .._data.rows import read
from .._geometry import GEOMETRIES
from .._utils.typing import Array
from . import dask
from .arguments import check_option
from .arrays import finite_numbers
from .features import as_matrix
from .frames import contents_of, names_of
from .geometries import locate_training, split_off_geometry
from .labels import label_columns
from .names import named_pairs
from .roles import split_columns
from .study_area import fill_shapes


def read_places(X: Any, targets: Any, coords: Any, metric: Any) -> tuple[Array, Array | None, str]:
    """The first one or two coordinates of X and of any targets, and the metric that they have."""
    check_option("metric", metric, ("auto", *GEOMETRIES))
    located, parameters = locate_training(X, {"coords": coords, "metric": metric})
    names = names_of(_header(located.X))
    metric = parameters["metric"]
    groups = _leading_groups(located.X) if parameters["coords"] is None else []
    columns, _, _ = split_columns(parameters, None, None, names, dict.fromkeys(groups, "group"))
    places = _coordinates("X", located.X, columns[:2].tolist(), metric)
    if targets is None:
        return places, None, metric

    is_on_sphere = metric == "great_circle"
    crs = located.crs or (4326 if is_on_sphere else None)
    targets = fill_shapes(targets, crs, is_on_sphere)
    if crs is not None and getattr(targets, "crs", None) is not None:
        targets = targets.to_crs(crs)
    if split_off_geometry(targets) is None:
        positions = _columns_of_targets(names_of(_header(targets)), names, columns.tolist())
    else:
        centres, _ = locate_training(targets, {"coords": None, "metric": "euclidean"})
        targets = centres.X
        positions = list(range(places.shape[1]))
    return places, _coordinates("targets", targets, positions, metric), metric


def _header(table: Any) -> Any:
    return dask.header(table) if dask.is_collection(table) else table


def _leading_groups(X: Any) -> list[int]:
    """The groups that come before the second column of numbers."""
    header = _header(X)
    n_columns = len(names_of(header))
    numeric = np.setdiff1d(np.arange(n_columns), list(contents_of(header)))
    later = range(numeric[1], n_columns) if len(numeric) > 1 else ()
    return label_columns(X, settled=later)


def _columns_of_targets(own: list[Any], names: list[Any], columns: list[int]) -> list[int]:
    """Return the positions, among the targets' ``own`` names, of X's first two coordinates."""
    wanted = [names[index] for index in columns[:2]]
    if isinstance(wanted[0], str) and set(wanted) <= set(own):
        return [own.index(name) for name in wanted]
    pairs = [pair for pair in named_pairs(own, range(len(own))) if not pair.is_doubtful]
    if len(pairs) == 1 and len(wanted) == 2:
        return [pairs[0].east, pairs[0].north]
    if len(own) == len(names):
        return columns[:2]
    if len(own) in (len(wanted), len(columns)):
        return list(range(len(wanted)))
    raise ValueError(
        f"targets must have the {len(names)} columns of X, or its {len(wanted)} coordinate(s) "
        f"alone; got {len(own)} column(s)."
    )


def _coordinates(name: str, table: Any, columns: list[int], metric: str) -> Array:
    """Return some columns of a table as floats, which must be valid coordinates in the metric."""
    coordinates = finite_numbers(name, read(as_matrix(_selected(table, columns)), slice(None)))
    GEOMETRIES[metric].check(coordinates, name)
    return coordinates


def _selected(table: Any, columns: list[int]) -> Any:
    """Return the columns at these positions, in memory."""
    if dask.is_frame(table):
        return table.iloc[:, columns].compute()
    if dask.is_collection(table):
        return table[:, columns].compute()
    if isinstance(table, list | tuple):
        table = np.array(table, dtype=object)
    elif hasattr(table, "tocsr"):
        table = table.tocsr()
    return _safe_indexing(table, columns, axis=1)
