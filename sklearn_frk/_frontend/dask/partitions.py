"""Dask collections cut into delayed partitions that line up row for row."""

from typing import Any

import numpy as np


def is_collection(X: Any) -> bool:
    """Whether X is a Dask array or data frame. Dask itself is not imported to find out."""
    return type(X).__module__.split(".")[0] in ("dask", "dask_expr")


def header(X: Any) -> Any:
    """One stand-in row with the columns of X, from which names and their number can be read."""
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but it has {X.ndim} dimension(s).")
    return X._meta_nonempty if hasattr(X, "columns") else np.zeros((1, X.shape[1]))


def partitions(X: Any, **companions: Any) -> list[tuple[Any, ...]]:
    """Delayed partitions of X, each with the matching part of every companion."""
    table = [_pieces(X)]
    for name, values in companions.items():
        if values is None or np.isscalar(values):
            table.append([values] * len(table[0]))
        elif _cut_alike(X, values):
            table.append(_pieces(values))
        else:
            lengths, values = _counted(X).chunks[0], _counted(values)
            if len(values) != sum(lengths):
                raise ValueError(
                    f"X and {name} have inconsistent numbers of samples: {sum(lengths)} and "
                    f"{len(values)}."
                )
            table.append(_pieces(values.rechunk({0: lengths})))
    return list(zip(*table, strict=True))


def lengths_of(collection: Any) -> tuple[float, ...]:
    """The number of rows in each partition, or NaN where Dask does not know it."""
    return (
        (np.nan,) * collection.npartitions if _is_frame(collection) else tuple(collection.chunks[0])
    )


def _is_frame(collection: Any) -> bool:
    return is_collection(collection) and hasattr(collection, "divisions")


def _cut_alike(X: Any, values: Any) -> bool:
    """Whether two collections of unknown lengths look like columns of one frame."""
    if not is_collection(values) or (
        _is_frame(X) and _is_frame(values) and X.divisions != values.divisions
    ):
        return False
    first, second = lengths_of(X), lengths_of(values)
    return len(first) == len(second) and bool(np.isnan(first + second).all())


def _counted(collection: Any) -> Any:
    """A Dask array whose partitions have known lengths, at the cost of a pass if need be."""
    import dask.array

    if _is_frame(collection):
        return collection.to_dask_array(lengths=True)
    if not is_collection(collection):
        return dask.array.from_array(np.asanyarray(collection))
    return collection.copy().compute_chunk_sizes() if np.isnan(collection.shape[0]) else collection


def _pieces(collection: Any) -> list[Any]:
    if _is_frame(collection):
        return list(collection.to_delayed())
    whole_rows = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
    return list(whole_rows.to_delayed().ravel())
