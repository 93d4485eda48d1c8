"""Lazy prediction on a Dask collection."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._data.design import Columns
from ..._data.rows import read
from ..._data.tiling import Tiling
from ..._kriging.posterior import Posterior
from ..._kriging.tiles import available_tiles
from ..._model.fine_scale.tiles import Tile
from ..._utils.typing import Array
from ..._utils.workers import slices
from ..arrays import per_row
from ..features import features
from .partitions import header, is_collection, known_lengths, partitions
from .tiles import DaskTiles, shipped, shuffled, task


class Call(NamedTuple):
    """A method of a model, and what it returns for each row."""

    method: str
    options: dict[str, Any]
    row_shape: tuple[int, ...] = ()
    n_results: int = 1
    dtype: Any = float

    @property
    def nothing(self) -> tuple[Array, ...]:
        """Its results for no rows."""
        return (np.empty((0, *self.row_shape), self.dtype),) * self.n_results


def predict_lazily(model: Any, call: Call, X: Any, **companions: Any) -> Any:
    """Dask arrays of what the call gives for each partition, with its part of each companion."""
    from dask.array.core import concatenate, from_delayed

    _check_columns(model, X)
    results = _results(model, call, list(companions), partitions(X, **companions))
    shapes = [(length, *call.row_shape) for length in known_lengths(X) or [np.nan] * len(results)]

    def output(index: int) -> Any:
        parts = zip(results, shapes, strict=True)
        return concatenate([from_delayed(part[index], shape, call.dtype) for part, shape in parts])

    return tuple(map(output, range(call.n_results))) if call.n_results > 1 else output(0)


def gathered(model: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
    """y, the prediction and the weights in memory, from one pass that keeps their rows together."""
    from dask.base import compute

    _check_columns(model, X)
    dtype = model.classes_.dtype if hasattr(model, "classes_") else float
    call = Call("predict", {}, model._field_shape, dtype=dtype)
    given = {"y": y, "sample_weight": sample_weight}
    lazy = {name: values for name, values in given.items() if is_collection(values)}
    pieces = partitions(X, **lazy)
    results = _results(model, call, [], [part[:1] for part in pieces])
    parts = [(result[0], *part[1:]) for result, part in zip(results, pieces, strict=True)]
    predictions, *columns = zip(*compute(*parts), strict=True)
    for name, column in zip(lazy, columns, strict=True):
        is_masked = any(isinstance(piece, np.ma.MaskedArray) for piece in column)
        given[name] = (np.ma.concatenate if is_masked else np.concatenate)(column)
    return given["y"], np.concatenate(predictions), given["sample_weight"]


def _check_columns(model: Any, X: Any) -> None:
    check_is_fitted(model)
    features(header(X), model)


def _results(model: Any, call: Call, names: list[str], parts: list[tuple[Any, ...]]) -> list[Any]:
    """Give the lazy result of a call on each partition, from the tiles if the model has any."""
    from dask.delayed import delayed

    if (tiles := available_tiles(model._posterior)) is None:
        if model._posterior.n_unkept:  # that has been said once, and the tasks need not repeat it
            model = _with_posterior(model, replace(model._posterior, n_unkept=0))
        shared = shipped(model)
        on_partition = task(partial(_on_partition, call, names))
        return [on_partition(shared, *part) for part in parts]
    assert isinstance(tiles, DaskTiles)
    shared, n_tiles = shipped(model), tiles.tiling.n_tiles
    results: list[Any] = []
    send = task(partial(_by_tile, model._posterior.design.columns, tiles.tiling, names))
    answer = tiles.lazily(partial(_on_tile, call, names))
    # With as many partitions at a time as there are tiles, a tile gets about a partition's rows.
    for run in slices(len(parts), n_tiles):
        asked = [send(shared, origin, *part) for origin, part in enumerate(parts[run])]
        answers = [answer(tile, shared, own) for tile, own in enumerate(shuffled(asked, n_tiles))]
        results += map(delayed(partial(_in_order, call)), shuffled(answers, len(asked)))
    return results


class _Request(NamedTuple):
    """The rows of one partition that lie in one tile."""

    origin: int
    positions: Array
    arguments: list[Any]  # X and its companions


def _by_tile(
    columns: Columns,
    tiling: Tiling,
    names: list[str],
    model: Any,
    origin: int,
    X: Any,
    *companions: Any,
) -> dict[int, _Request]:
    if not X.shape[0]:
        return {}
    numbers = read(features(X, model), slice(None))
    arguments = [X if isinstance(X, np.ndarray) else getattr(X, "iloc", numbers)] + [
        None if values is None else per_row(name, values, len(numbers))
        for name, values in zip(names, companions, strict=True)
    ]
    return {
        tile: _Request(origin, rows, [None if part is None else part[rows] for part in arguments])
        for tile, rows in tiling.members(columns.points(numbers)).items()
    }


def _on_tile(
    call: Call, names: list[str], tile: Tile, model: Any, requests: list[_Request]
) -> dict[int, tuple[Array, ...]]:
    if not requests:
        return {}
    local = _with_posterior(model, model._posterior.among(tile.sites, tile.widths))
    origins, positions, arguments = zip(*requests, strict=True)
    results = _on_partition(call, names, local, *map(_end_to_end, zip(*arguments, strict=True)))
    ends = np.cumsum(list(map(len, positions)))[:-1]
    parts = zip(positions, *(np.split(result, ends) for result in results), strict=True)
    return dict(zip(origins, parts, strict=True))


def _with_posterior(model: Any, posterior: Posterior) -> Any:
    other = object.__new__(type(model))  # a copy would be saved and restored
    vars(other).update(vars(model), _posterior=posterior)
    return other


def _end_to_end(parts: tuple[Any, ...]) -> Any:
    if not hasattr(parts[0], "iloc"):
        return None if parts[0] is None else np.concatenate(parts)
    import pandas as pd

    return pd.concat(parts)


def _in_order(call: Call, answers: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    if not answers:
        return call.nothing
    positions, *results = map(np.concatenate, zip(*answers, strict=True))
    return tuple(result[positions.argsort()] for result in results)


def _on_partition(
    call: Call, names: list[str], model: Any, X: Any, *companions: Any
) -> tuple[Array, ...]:
    if not X.shape[0]:
        return call.nothing
    arguments = call.options | dict(zip(names, companions, strict=True))
    result = getattr(model, call.method)(X, **arguments)
    return tuple(result) if call.n_results > 1 else (result,)
