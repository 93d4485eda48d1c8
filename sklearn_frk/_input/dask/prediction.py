"""Lazy prediction on a Dask collection."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._data.columns import Columns
from ..._data.rows import Rows, read
from ..._data.tiling import Tiling
from ..._kriging.posterior import Posterior
from ..._kriging.tile_sites import available_tiles
from ..._model.fine_scale.vecchia_in_tiles import Tile
from ..._utils.typing import Array
from ..._utils.workers import slices
from ..arrays import per_row
from ..features import features
from .partitions import header, is_collection, known_lengths, partitions, require_fixed_order
from .tiles import DaskTiles, as_task_argument, shuffled, task


class Query(NamedTuple):
    """A function of a model and of rows in memory, which returns arrays with a row for each."""

    function: Callable[..., tuple[Array, ...]]
    names: list[str]  # of its further arguments, which have a value for each row
    nothing: tuple[Array, ...]  # its results for no rows, which show their shapes and types


def predict_lazily(model: Any, query: Query, X: Any, *companions: Any) -> tuple[Any, ...]:
    """Dask arrays of the query's results, for each partition with its part of each companion."""
    import dask.array as da

    features(header(X), model)  # refuses other columns at once
    parts = partitions(X, **dict(zip(query.names, companions, strict=True)))
    results = _results(model, query, parts)
    lengths = known_lengths(X) or [np.nan] * len(results)
    arrays = []
    for index, empty in enumerate(query.nothing):
        blocks = [
            da.from_delayed(part[index], (length, *empty.shape[1:]), empty.dtype)
            for part, length in zip(results, lengths, strict=True)
        ]
        arrays.append(da.concatenate(blocks))
    return tuple(arrays)


def gathered(model: Any, query: Query, X: Any, **given: Any) -> tuple[Any, ...]:
    """Return the query's one result, and then each given argument, in memory and row for row."""
    from dask import compute

    features(header(X), model)  # refuses other columns at once
    lazy = {name: values for name, values in given.items() if is_collection(values)}
    parts = partitions(X, **lazy)
    x_pieces = [part[0] for part in parts]
    for name, values in given.items():
        if name not in lazy and np.ndim(values) > 0:
            require_fixed_order(x_pieces, name)
    results = _results(model, query, [(piece,) for piece in x_pieces])
    # One computation, in which X and the arguments share any shuffle.
    computed = compute(
        *((result[0], *part[1:]) for result, part in zip(results, parts, strict=True))
    )
    predictions, *columns = zip(*computed, strict=True)
    for name, pieces in zip(lazy, columns, strict=True):
        is_masked = any(isinstance(piece, np.ma.MaskedArray) for piece in pieces)
        concatenate: Any = np.ma.concatenate if is_masked else np.concatenate
        given[name] = concatenate(pieces)
    return np.concatenate(predictions), *given.values()


def _results(model: Any, query: Query, parts: list[tuple[Any, ...]]) -> list[Any]:
    """Return the lazy result of a query on each partition, from the model's tiles if it has any."""
    from dask import delayed

    tiles = available_tiles(model._posterior)
    # The tasks get no tiles, which sending the model would gather, and they repeat no warning.
    sent = _with_posterior(model, replace(model._posterior, tiles=None, n_unkept=0))
    shared = as_task_argument(sent)
    if tiles is None:
        on_partition = task(partial(_on_partition, query))
        return [on_partition(shared, *part) for part in parts]
    assert isinstance(tiles, DaskTiles)
    n_tiles = tiles.tiling.n_tiles
    results: list[Any] = []
    send = task(partial(_by_tile, model._posterior.design.columns, tiles.tiling, query.names))
    answer = tiles.lazily(partial(_on_tile, query))
    in_order = delayed(partial(_in_order, query))
    # With as many partitions at a time as there are tiles, a tile gets about a partition's rows.
    for run in slices(len(parts), n_tiles):
        asked = [send(shared, origin, *part) for origin, part in enumerate(parts[run])]
        answers = [answer(tile, shared, own) for tile, own in enumerate(shuffled(asked, n_tiles))]
        results.extend(in_order(own) for own in shuffled(answers, len(asked)))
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
    """Split a partition into a request for each tile in which it has rows."""
    if not X.shape[0]:
        return {}
    numbers = read(features(X, model), slice(None))
    # Each of these is indexed by the positions of rows.
    arguments = [X if isinstance(X, np.ndarray) else getattr(X, "iloc", numbers)]
    for name, values in zip(names, companions, strict=True):
        arguments.append(None if values is None else _per_row(name, values, len(numbers)))
    points = columns.points(Rows.to_predict(numbers))
    return {
        tile: _Request(origin, rows, [None if part is None else part[rows] for part in arguments])
        for tile, rows in tiling.members(points).items()
    }


def _per_row(name: str, values: Any, count: int) -> Array:
    """Readings and labels as they are, or a multiplier for each row."""
    return np.asanyarray(values) if name == "y" else per_row(name, values, count)


def _on_tile(
    query: Query, tile: Tile, model: Any, requests: list[_Request]
) -> dict[int, tuple[Array, ...]]:
    """Return, for each partition that asked, the positions of its rows and their results."""
    if not requests:
        return {}
    local = _with_posterior(model, model._posterior.among(tile.sites, tile.widths))
    origins, positions, arguments = zip(*requests, strict=True)
    joined = [_concatenated(parts) for parts in zip(*arguments, strict=True)]
    results = _on_partition(query, local, *joined)
    ends = np.cumsum(list(map(len, positions)))[:-1]
    parts = zip(positions, *(np.split(result, ends) for result in results), strict=True)
    return dict(zip(origins, parts, strict=True))


def _with_posterior(model: Any, posterior: Posterior) -> Any:
    """Return a shallow copy of a fitted estimator, with another posterior."""
    other = object.__new__(type(model))  # copy.copy would save and restore it
    vars(other).update(vars(model), _posterior=posterior)
    return other


def _concatenated(parts: tuple[Any, ...]) -> Any:
    if parts[0] is None:
        return None
    if not hasattr(parts[0], "iloc"):
        return np.concatenate(parts)
    import pandas as pd

    return pd.concat(parts)


def _in_order(query: Query, answers: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    """Join the tiles' answers for one partition, in the order of its rows."""
    if not answers:
        return query.nothing
    positions, *results = map(np.concatenate, zip(*answers, strict=True))
    return tuple(result[positions.argsort()] for result in results)


def _on_partition(query: Query, model: Any, X: Any, *companions: Any) -> tuple[Array, ...]:
    if not X.shape[0]:
        return query.nothing
    return query.function(model, X, **dict(zip(query.names, companions, strict=True)))
