"""The default ``coords`` and ``metric``, as the names of a table's columns settle them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._geometry import Sphere
from .._model.variogram import Variogram
from . import dask
from .arguments import column_index, column_indices
from .arrays import numbers
from .frames import Content, column_of, contents_of, names_of
from .names import NamedPair, named_pairs
from .text import examples

_MOST_DEGREES = 360


def coordinates_by_name(X: Any, parameters: dict[str, Any]) -> dict[str, Any]:
    """Return ``coords`` and ``metric``. The first stays None if no names point to a pair."""
    coords = parameters["coords"]
    metric = parameters["metric"]
    is_auto = isinstance(metric, str) and metric == "auto"
    unnamed = {"coords": coords, "metric": "euclidean" if is_auto else metric}
    if not hasattr(X, "columns"):
        return unnamed
    header = dask.header(X) if dask.is_collection(X) else X
    names = names_of(header)
    covariance = parameters.get("covariance")
    if coords is None:
        chosen = _pair_of_covariance(covariance, names) or _default_pair(header, parameters)
    else:
        chosen = column_indices("coords", coords, names)
    if not chosen:
        return unnamed

    pairs = named_pairs(names, chosen[:2])
    if not (pairs and pairs[0].is_in_degrees):
        return unnamed | {"coords": chosen}
    if is_auto:
        metric = _metric_of_degrees(X, pairs[0], covariance)
    if metric == "great_circle":
        chosen[:2] = [pairs[0].east, pairs[0].north]
    return {"coords": chosen, "metric": metric}


def _pair_of_covariance(covariance: Any, names: list[Any]) -> list[int]:
    """The positions of the two columns on which a fitted covariance was learnt, if X has them."""
    labels = getattr(covariance, "_labels", ())[:2]
    if len(labels) < 2 or not set(labels) <= set(names):
        return []
    if covariance._model.domain.geometry.space.dimension < 2:
        return []
    return [names.index(label) for label in labels]


def _default_pair(X: Any, parameters: dict[str, Any]) -> list[int]:
    """The positions of the one pair that the names point to, or none. Refuse a doubtful choice."""
    names = names_of(X)
    taken = {
        column_index(role, parameters[role], names)
        for role in ("time", "exposure")
        if parameters.get(role) is not None
    }
    effects = parameters.get("effects")
    if isinstance(effects, Mapping):
        groups = [column for column, kind in effects.items() if kind == "group"]
        taken.update(column_indices("effects", groups, names))
    free = [position for position in range(len(names)) if position not in taken]
    pairs = named_pairs(names, free)
    if not pairs:
        return []
    contents = contents_of(X)
    leading = [i for i in free if contents.get(i, Content.NUMBERS) == Content.NUMBERS][:2]
    # A doubtful pair counts only where it would be the coordinates without its names.
    plausible = [
        pair for pair in pairs if not pair.is_doubtful or {pair.east, pair.north} == set(leading)
    ]
    if len(plausible) != 1:
        if plausible:
            rivals = [[pair.east, pair.north] for pair in plausible]
        else:
            rivals = [leading, *([pair.east, pair.north] for pair in pairs)]
        candidates = [[names[position] for position in rival] for rival in rivals]
        raise ValueError(
            f"Several pairs of columns of X could be the coordinates: {examples(candidates)}. "
            f"Choose one, as in coords={candidates[0]}, and drop the others unless they are "
            "covariates."
        )
    return [plausible[0].east, plausible[0].north]


def _metric_of_degrees(X: Any, pair: NamedPair, covariance: Any) -> str:
    """The metric for columns that are called longitude and latitude."""
    learnt = getattr(covariance, "_model", None)
    if learnt is not None:
        return "great_circle" if isinstance(learnt.domain.geometry.space, Sphere) else "euclidean"
    table = dask.first_rows(X) if dask.is_collection(X) else X
    names = names_of(table)
    for position in pair.east, pair.north:
        values = numbers(f"The column {names[position]!r} of X", column_of(table, position))
        if np.count_nonzero(np.abs(values) > _MOST_DEGREES) > len(values) / 2:
            return "euclidean"  # they have been projected, and have kept their names
    if isinstance(covariance, Variogram) and covariance._has_length:
        raise ValueError(
            f"The columns {[names[pair.east], names[pair.north]]} are in degrees, so the range of "
            "the Variogram could be in km or in degrees. Give metric='great_circle' if it is in "
            "km, or metric='euclidean' if it is in degrees."
        )
    return "great_circle"
