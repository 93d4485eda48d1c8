"""Dask collections cut into delayed partitions that line up row for row, or else refused."""

from functools import cached_property
from typing import Any

import numpy as np

from .shuffles import Plan, is_shuffled, plan_of, plans_of_arguments, shuffled_apart


def is_collection(X: Any) -> bool:
    """Whether X is a Dask array or data frame. Dask itself is not imported to find out."""
    return type(X).__module__.split(".")[0] in ("dask", "dask_expr")


def is_frame(collection: Any) -> bool:
    """Whether the argument is a Dask data frame or series."""
    return is_collection(collection) and hasattr(collection, "divisions")


def header(X: Any) -> Any:
    """Return dummy rows with the columns of X, from which their names and number can be read."""
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but it has {X.ndim} dimension(s).")
    if not hasattr(X, "columns"):
        return np.zeros((1, X.shape[1]), X.dtype)
    if any(dtype.name == "geometry" for dtype in X.dtypes):
        raise ValueError(
            "A Dask collection cannot hold geometries. Give the points' x and y as two columns, or "
            "compute() it and pass a GeoDataFrame."
        )
    from dask.dataframe.dispatch import make_meta, meta_nonempty

    return meta_nonempty(make_meta(X))


def known_lengths(collection: Any) -> tuple[int, ...] | None:
    """Return the number of rows in each partition, or None if Dask does not know it."""
    if is_frame(collection) or np.isnan(collection.shape[0]):
        return None
    return tuple(collection.chunks[0])


def partitions(X: Any, **companions: Any) -> list[tuple[Any, ...]]:
    """Return a tuple for each partition: the delayed rows of X, then those of each companion.

    A companion has a value for each row of X, as y has, or is a scalar or None.
    """
    frames = {name: values for name, values in companions.items() if is_frame(values)}
    alike = {name: frame for name, frame in frames.items() if _has_same_divisions(X, frame)}
    # Frames that cannot join one query share their tasks only if no query is rewritten.
    prune = not is_frame(X) or len(alike) == len(frames)
    x_pieces, pieces_by_name = _pieces_of_one_query(X, alike, prune)
    rows = _Partitioned(X, x_pieces)
    for name, values in companions.items():
        if name not in alike:
            pieces_by_name[name] = _cut_like(rows, name, values, prune)
    return list(zip(x_pieces, *(pieces_by_name[name] for name in companions), strict=True))


def require_fixed_order(x_pieces: list[Any], name: str) -> None:
    """Raise if Dask shuffles X, so that it cannot be paired with the named values in memory."""
    if is_shuffled(plan_of(x_pieces)):
        raise _unpaired(name)


class _Partitioned:
    """A collection, with a delayed value for each of its partitions."""

    def __init__(self, collection: Any, pieces: list[Any]) -> None:
        self.collection = collection
        self.pieces = pieces

    @cached_property
    def plan(self) -> Plan:
        return plan_of(self.pieces)

    @cached_property
    def lengths(self) -> tuple[int, ...]:
        """The number of rows in each partition. They are counted if Dask does not know them."""
        from dask import compute, delayed

        counts = (delayed(np.shape)(piece)[0] for piece in self.pieces)
        return known_lengths(self.collection) or tuple(compute(*counts))

    def as_array(self) -> Any:
        """Return the collection as a Dask array whose partitions have known lengths."""
        import dask.array as da
        from dask import delayed

        if known_lengths(self.collection):
            return self.collection
        dtype = _array_dtype(self.collection)
        row_shape = self.collection.shape[1:]
        blocks = [
            da.from_delayed(delayed(np.asanyarray)(piece), (length, *row_shape), dtype)
            for piece, length in zip(self.pieces, self.lengths, strict=True)
        ]
        return da.concatenate(blocks)


def _array_dtype(collection: Any) -> Any:
    """Return the type of a collection's values as a NumPy array."""
    if not is_frame(collection):
        return collection.dtype
    from dask.dataframe.dispatch import make_meta

    return np.asarray(make_meta(collection)).dtype


def _has_same_divisions(X: Any, frame: Any) -> bool:
    return is_frame(X) and X.divisions == frame.divisions


def _pieces_of_one_query(
    X: Any, frames: dict[str, Any], prune: bool
) -> tuple[list[Any], dict[str, list[Any]]]:
    """Return the partitions of X, and those of each frame, from a single query for all of them."""
    if not frames:
        return _pieces(X, prune), {}
    query = X.map_partitions(
        _as_tuple,
        *frames.values(),
        meta=(None, object),
        align_dataframes=False,
        enforce_metadata=False,
        transform_divisions=False,
    )
    tuples = _pieces(query, prune)
    if shuffled_apart(*plans_of_arguments(plan_of(tuples))):
        if not prune:
            raise _unpaired(" or ".join(frames))
        # Pruning may have made two shuffles of one, each with the columns of one argument.
        return _pieces_of_one_query(X, frames, prune=False)
    pieces_by_name = {
        name: [parts[position] for parts in tuples] for position, name in enumerate(frames, start=1)
    }
    return [parts[0] for parts in tuples], pieces_by_name


def _as_tuple(*parts: Any) -> tuple[Any, ...]:
    return parts


def _cut_like(X: _Partitioned, name: str, values: Any, prune: bool) -> list[Any]:
    """Return the values in a delayed piece for each partition of X, paired by position."""
    import dask.array as da

    if values is None or np.isscalar(values):
        return [values] * len(X.pieces)
    if not is_collection(values):
        values = da.from_array(np.asanyarray(values))
    companion = _Partitioned(values, _pieces(values, prune))
    if shuffled_apart(X.plan, companion.plan):
        raise _unpaired(name)
    if _are_cut_alike(X, companion):
        return companion.pieces
    array = companion.as_array()
    if len(array) != sum(X.lengths):
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: {sum(X.lengths)} and {len(array)}."
        )
    return _pieces(array.rechunk({0: X.lengths}))


def _are_cut_alike(first: _Partitioned, second: _Partitioned) -> bool:
    """Whether two collections pass for columns of one frame, which saves counting their rows.

    The lengths of their partitions are then compared as they are read.
    """
    if is_frame(first.collection) and is_frame(second.collection):
        return False  # their divisions differ, or they would be in one query
    if known_lengths(first.collection) or known_lengths(second.collection):
        return False
    return len(first.pieces) == len(second.pieces)


def _pieces(collection: Any, prune: bool = True) -> list[Any]:
    """Return a delayed value for each partition, with all of its columns.

    ``prune`` lets Dask drop unused columns. Nothing is fused: that would join the files of one
    collection and not of another, and would run twice a step that they share, which may be random.
    """
    if is_frame(collection):
        query = collection.simplify() if prune else collection
        return list(query.to_delayed(optimize_graph=False))
    whole_rows = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
    return list(whole_rows.to_delayed(optimize_graph=False).ravel())


def _unpaired(name: str) -> ValueError:
    return ValueError(
        f"The rows of X and {name} may not match, since Dask sorts, merges, shuffles or "
        "repartitions one apart from the other. Pass columns of one frame, without .values, "
        ".to_dask_array() or .compute(), or persist the frame before you take them from it."
    )
