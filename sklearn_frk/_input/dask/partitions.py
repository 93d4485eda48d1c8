"""Dask collections cut into delayed partitions that line up row for row.

Without a cluster, Dask's shuffle appends rows to files in the order in which its threads arrive.
Two arrays taken from one shuffled frame would then not line up, and nor would two passes over one
sample. So the tasks of such a shuffle are replaced by ones that keep a fixed order.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

_ORIGIN = "_sklearn_frk_origin"
# The first tasks of a shuffle or a join: on disk, between workers, in memory, and by broadcast.
# Dask has no public name for them, so tests/test_dask_rows.py fails if these change.
_FIRST_STEP = re.compile(
    r"shuffle-partition-|(shuffle|hash-join)-transfer-|group-.*shuffle|inter-broadcastjoin"
)


def is_collection(X: Any) -> bool:
    """Whether X is a Dask array or data frame. Dask itself is not imported to find out."""
    return type(X).__module__.split(".")[0] in ("dask", "dask_expr")


def header(X: Any) -> Any:
    """Return one dummy row with the columns of X, from which their names and number can be read."""
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but it has {X.ndim} dimension(s).")
    if not hasattr(X, "columns"):
        return np.zeros((1, X.shape[1]), X.dtype)
    if any(dtype.name == "geometry" for dtype in X.dtypes):
        raise ValueError(
            "A Dask collection cannot hold geometries. Give the points' x and y as two columns, or "
            "compute() it and pass a GeoDataFrame."
        )
    return X._meta_nonempty


def partitions(X: Any, **companions: Any) -> list[tuple[Any, ...]]:
    """Return a tuple for each partition: the delayed rows of X, then those of each companion."""
    frames = {name: values for name, values in companions.items() if is_frame(values)}
    aligned = {name: frames[name] for name in frames if _has_same_divisions(X, frames[name])}
    # Frames that cannot join one query share their steps only if no query is rewritten.
    prune = not is_frame(X) or len(aligned) == len(frames)
    own, *others = _pieces_together(X, list(aligned.values()), prune)
    table = dict(zip(aligned, others, strict=True))
    lengths = cache(partial(_piece_lengths, X, own))

    def lined_up(name: str, values: Any) -> list[Any]:
        if values is None or np.isscalar(values):
            return [values] * len(own)
        if is_collection(values) and not (is_frame(X) and is_frame(values)):
            pieces = _pieces(values)
            if shuffled_apart(own[0], pieces[0]):
                return _matched_pieces(own, pieces, name)
            if len(pieces) == len(own) and not (known_lengths(X) or known_lengths(values)):
                return pieces  # taken to be parts of one frame, which saves counting their rows
        values = _as_array(values, prune)
        if len(values) != sum(lengths()):
            raise ValueError(
                f"X and {name} have inconsistent numbers of samples: {sum(lengths())} and "
                f"{len(values)}."
            )
        return _pieces(values.rechunk({0: lengths()}))

    columns = [table.get(name) or lined_up(name, values) for name, values in companions.items()]
    return list(zip(own, *columns, strict=True))


def known_lengths(collection: Any) -> tuple[int, ...] | None:
    """Return the number of rows in each partition, or None if Dask does not know it."""
    if is_frame(collection) or np.isnan(collection.shape[0]):
        return None
    return tuple(collection.chunks[0])


def is_frame(collection: Any) -> bool:
    """Whether the argument is a Dask data frame or series."""
    return is_collection(collection) and hasattr(collection, "divisions")


def _has_same_divisions(X: Any, frame: Any) -> bool:
    return is_frame(X) and X.divisions == frame.divisions


def _piece_lengths(collection: Any, pieces: list[Any]) -> tuple[int, ...]:
    """Return the number of rows in each piece, computing the pieces if Dask does not know it."""
    from dask.base import compute
    from dask.delayed import delayed

    counts = (delayed(np.shape)(piece)[0] for piece in pieces)
    return known_lengths(collection) or tuple(compute(*counts))


def _as_array(values: Any, prune: bool) -> Any:
    """Return the values as a Dask array whose partitions have known lengths."""
    from dask.array.core import concatenate, from_array, from_delayed
    from dask.delayed import delayed

    if not is_collection(values):
        return from_array(np.asanyarray(values))
    if known_lengths(values):
        return values
    pieces, meta = _pieces(values, prune), np.asarray(values._meta)
    return concatenate(
        [
            from_delayed(delayed(np.asanyarray)(piece), (length, *values.shape[1:]), meta.dtype)
            for piece, length in zip(pieces, _piece_lengths(values, pieces), strict=True)
        ]
    )


def _pieces_together(X: Any, columns: list[Any], prune: bool) -> list[list[Any]]:
    """Return the pieces of X and of each column, from one query, so that their rows line up."""
    if not columns:
        return [_pieces(X, prune)]
    joint = X.map_partitions(
        _bundle,
        *columns,
        meta=(None, object),
        align_dataframes=False,
        enforce_metadata=False,
        transform_divisions=False,
    )
    bundles = _pieces(joint, prune)
    return [[bundle[index] for bundle in bundles] for index in range(1 + len(columns))]


def _bundle(*parts: Any) -> tuple[Any, ...]:
    return parts


def _pieces(collection: Any, prune: bool = True) -> list[Any]:
    """Return a delayed value for each partition, with all of its columns.

    ``prune`` lets Dask drop unused columns. Nothing is fused: that would join the files of one
    collection and not of another, and would run twice a step that they share, which may be random.
    """
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    if is_frame(collection):
        query = collection.simplify() if prune else collection
        pieces = list(query.to_delayed(optimize_graph=False))
    else:
        whole_rows = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
        pieces = list(whole_rows.to_delayed(optimize_graph=False).ravel())
    graph = pieces[0].dask
    if not (replaced := tasks_in_fixed_order(graph)):
        return pieces
    (layer,) = pieces[0].__dask_layers__()
    graph = HighLevelGraph.from_collections(layer, dict(graph) | replaced)
    return [Delayed(piece.key, graph, layer=layer) for piece in pieces]


def tasks_in_fixed_order(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return replacements for a graph's disk shuffle tasks, which sort rows by their origin."""
    tasks = {}
    for key, task in graph.items():
        if type(key) is not tuple or type(task) is not tuple:
            continue
        if key[0].startswith("shuffle-partition-"):
            tasks[key] = (partial(_write, task[0], key[1]), *task[1:])
        elif key[0].startswith("diskshuffle-"):
            tasks[key] = (partial(_read, task[0]), *task[1:])
    return tasks


def shuffled_apart(first: Any, second: Any) -> bool:
    """Whether two delayed values each come from shuffles of their own."""
    steps = _shuffle_steps(first), _shuffle_steps(second)
    return all(steps) and steps[0] != steps[1]


def _matched_pieces(own: list[Any], pieces: list[Any], name: str) -> list[Any]:
    """Return pieces that were shuffled apart from X's own. Raise unless both were shuffled alike.

    Dask plans an array when it is made. The files that it joins, and the values at which it cuts
    sorted rows, depend on the columns chosen, and nothing can pair such rows again.
    """
    from dask.delayed import delayed

    plans = [(len(side), sorted(_shuffle_steps(side[0]).values())) for side in (own, pieces)]
    if plans[0] != plans[1]:
        raise _mismatch(name)
    check = delayed(partial(_same_length, name))
    return [check(*pair) for pair in zip(own, pieces, strict=True)]


def _shuffle_steps(piece: Any) -> Counter[str]:
    names = (key[0] for key in piece.dask if type(key) is tuple)
    return Counter(filter(_FIRST_STEP.match, names))


def _same_length(name: str, X: Any, values: Any) -> Any:
    if X.shape[0] != values.shape[0]:
        raise _mismatch(name)
    return values


def _mismatch(name: str) -> ValueError:
    return ValueError(
        f"X and {name} were sorted, merged or shuffled separately when Dask made an array of "
        "them, so their rows may not match. Pass the frame's columns themselves, without "
        ".values or .to_dask_array(), or persist the frame before you take arrays from it."
    )


def _write(write: Callable[..., None], origin: int, frame: Any, *others: Any) -> None:
    write(frame.assign(**{_ORIGIN: origin}), *others)


def _read(read: Callable[..., Any], *arguments: Any) -> Any:
    frame = read(*arguments)
    if _ORIGIN not in frame.columns:  # an empty partition
        return frame
    return frame.sort_values(_ORIGIN, kind="stable").drop(columns=_ORIGIN)
