"""Values on Dask's workers: sent there once, kept tile by tile, and exchanged by a shuffle."""

import os
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..._data.sources import Combine, Result
from ..._data.tiling import Tiles, Tiling
from ..._utils.workers import fold, single_blas_thread, slices

_INLINE_BYTES = 2**20  # a larger value travels outside the task graph
_MESSAGE_BYTES = 2**22  # one large message would stall the scheduler
Content = TypeVar("Content")


def as_task_argument(value: Any) -> Any:
    """Return a task argument that holds a snapshot of a value, unaffected by any later fit."""
    from dask import delayed

    if (client := active_cluster()) is not None:
        import cloudpickle

        data = cloudpickle.dumps(value)
        if len(data) > _INLINE_BYTES:
            # Submitted, not scattered: scattered data die with their worker, as Dask drops spare
            # replicas, but the scheduler can run these tasks again.
            runs = slices(len(data), _MESSAGE_BYTES)
            parts = [client.submit(bytes, data[run], pure=False) for run in runs]
            return client.submit(_load, *parts, pure=False)
    return delayed(copy(value), traverse=False)


def active_cluster() -> Any:
    """Return the distributed client that ``compute`` would use, or None."""
    from dask.base import get_scheduler

    try:
        client = getattr(get_scheduler(), "__self__", None)
    except RuntimeError:  # an asynchronous client, which is never used unasked
        return None
    return client if hasattr(client, "submit") else None


def _load(*parts: bytes) -> Any:
    return pickle.loads(b"".join(parts))


def task(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a delayed version of a function, which is sent to each worker only once."""
    from dask import delayed

    return partial(delayed(_call), as_task_argument(function))


def _call(function: Callable[..., Result], *arguments: Any) -> Result:
    with single_blas_thread():
        return function(*arguments)


def combined(parts: list[Any], combine: Combine[Result]) -> Any:
    """Return the delayed combination of some delayed results, skipping those that are None."""
    return fold(parts, task(partial(_join, combine)))


def _join(combine: Combine[Result], first: Result | None, second: Result | None) -> Result | None:
    if first is None:
        return second
    if second is None:
        return first
    return combine(first, second)


def shuffled(outgoing: list[Any], n_destinations: int) -> list[Any]:
    """Return a delayed list for each destination, of the values sent to it, in order of origin.

    ``outgoing`` has a delayed dict for each origin, which maps destinations to values.
    """
    from dask import delayed

    try:
        from dask.dataframe import from_delayed
    except ImportError:  # arrays need no pandas, but every value must then wait in memory
        return [delayed(_picked)(number, *outgoing) for number in range(n_destinations)]
    frames = [delayed(_as_frame)(origin, values) for origin, values in enumerate(outgoing)]
    frame = from_delayed(frames, _as_frame(0, {})).set_index(
        "destination",
        divisions=list(range(n_destinations + 1)),
        shuffle_method=None if active_cluster() else "disk",
    )
    return list(map(delayed(_as_list), frame.to_delayed()))


def _picked(destination: int, *outgoing: dict[int, Any] | None) -> list[Any]:
    """Return the values that are bound for one destination."""
    return [values[destination] for values in outgoing if values and destination in values]


def _as_frame(origin: int, values: dict[int, Any] | None) -> Any:
    """Return a frame with a row for each pickled value, which Dask can shuffle."""
    import pandas as pd

    values = values or {}
    columns = {"destination": list(values), "origin": [origin] * len(values)}
    pickles = pd.array(list(map(_pickled, values.values())), "large_binary[pyarrow]")
    return pd.DataFrame(columns, dtype="int64").assign(value=pickles)


def _as_list(frame: Any) -> list[Any]:
    """Return the unpickled values of a shuffled frame, in order of origin."""
    return list(map(pickle.loads, frame.sort_values("origin")["value"]))


def _pickled(value: Any) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def stored(values: list[Any]) -> list[Any]:
    """Compute delayed values once, and return delayed values that read the results back."""
    from dask import delayed

    return [delayed(_read_back)(kept) for kept in _keep(values)]


def _keep(values: list[Any]) -> list[Any]:
    """Compute delayed values, and return their pickles on the cluster, or else a file for each.

    They are pickled so that Dask knows their size, and spills them to disk in time.
    """
    from dask import compute, delayed, persist

    pickles = [delayed(_pickled)(value) for value in values]
    if active_cluster() is not None:
        return list(persist(*pickles))
    files = [_File() for _ in values]
    compute(*map(delayed(_File.write), files, pickles))
    return files


def _read_back(kept: "bytes | _File") -> Any:
    return pickle.loads(kept if isinstance(kept, bytes) else kept.read())


class DaskTiles(Generic[Content]):
    """A value for each tile, in temporary files or on a cluster, which recomputes any it loses."""

    def __init__(self, tiling: Tiling, values: list[Any]) -> None:
        self.tiling = tiling
        self._cluster = active_cluster()
        self._kept = _keep(values)

    def lazily(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Turn a function of a tile's value into a delayed function of the tile's number."""
        lazy = task(partial(_on_value, function))
        return lambda tile, *arguments: lazy(self._kept[tile], *arguments)

    @property
    def is_available(self) -> bool:
        """Whether the files still exist, or the cluster has been neither closed nor restarted."""
        if self._cluster is None:
            return all(file.exists() for file in self._kept)
        from distributed import futures_of

        is_running = self._cluster.status == "running"
        return is_running and not any(future.cancelled() for future in futures_of(self._kept))

    def reduce(self, function: Callable[[Content], Result], combine: Combine[Result]) -> Result:
        parts = list(map(self.lazily(function), range(self.tiling.n_tiles)))
        result: Result = self._computed([combined(parts, combine)])[0]
        return result

    def ask(
        self, function: Callable[[Content, Any], Result], arguments: dict[int, Any]
    ) -> list[Result]:
        on_tile = self.lazily(function)
        return self._computed([on_tile(tile, argument) for tile, argument in arguments.items()])

    def exchange(
        self,
        send: Callable[[Content], dict[int, Any]],
        receive: Callable[[Content, list[Any]], Result],
    ) -> Tiles[Result]:
        tiles = range(self.tiling.n_tiles)
        outgoing = list(map(self.lazily(send), tiles))
        incoming = shuffled(outgoing, len(tiles))
        return DaskTiles[Any](self.tiling, list(map(self.lazily(receive), tiles, incoming)))

    def _computed(self, results: list[Any]) -> list[Any]:
        from dask import compute

        return list(compute(*results, scheduler=self._cluster))


def _on_value(function: Callable[..., Result], kept: "bytes | _File", *arguments: Any) -> Result:
    return function(_read_back(kept), *arguments)


class _File:
    """A temporary file, which lasts as long as this object does in the process that made it."""

    def __init__(self) -> None:
        from dask import config

        folder = tempfile.mkdtemp(
            prefix="sklearn-frk-", dir=config.get("temporary_directory", None)
        )
        weakref.finalize(self, _remove, folder, os.getpid())
        self._path = Path(folder, "tile")

    def exists(self) -> bool:
        return self._path.exists()

    def write(self, data: bytes) -> None:
        self._path.write_bytes(data)

    def read(self) -> bytes:
        return self._path.read_bytes()


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child inherits the finaliser
        shutil.rmtree(folder, ignore_errors=True)
