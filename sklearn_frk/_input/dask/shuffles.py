"""Dask's shuffle on disk, made to give the same order of rows each time it runs.

Without a cluster, Dask appends rows to files in the order in which its threads arrive. Two arrays
taken from one shuffled frame would then not line up, and nor would two passes over one sample.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

_ORIGIN = "_sklearn_frk_origin"
# The first tasks of a shuffle or a join: on disk, between workers, in memory, and by broadcast.
# Dask has no public name for them, so tests/test_dask_rows.py fails if these change.
_FIRST_STEP = re.compile(
    r"shuffle-partition-|(shuffle|hash-join)-transfer-|group-.*shuffle|inter-broadcastjoin"
)


def tasks_in_fixed_order(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """Replacements for the tasks of a graph that write and read shuffled rows."""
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
    steps = _first_steps(first), _first_steps(second)
    return all(steps) and steps[0] != steps[1]


def matched(own: list[Any], pieces: list[Any], name: str) -> list[Any]:
    """Pieces that were shuffled apart from X's own, refused unless both were shuffled alike.

    Dask plans an array when it is made. The files that it joins, and the places at which it cuts
    sorted rows, depend on the columns chosen, and nothing can pair such rows again.
    """
    from dask.delayed import delayed

    plans = [(len(side), sorted(_first_steps(side[0]).values())) for side in (own, pieces)]
    if plans[0] != plans[1]:
        raise _mismatch(name)
    check = delayed(partial(_same_length, name))
    return [check(*pair) for pair in zip(own, pieces, strict=True)]


def _first_steps(piece: Any) -> Counter[str]:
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
