"""What must be known of a Dask frame's columns before its rows can be read."""

from collections import Counter
from operator import methodcaller
from typing import Any

_FIRST_ROWS = 100


def first_rows(X: Any) -> Any:
    """The first rows of each partition, in memory."""
    return X.map_partitions(methodcaller("head", _FIRST_ROWS)).compute()


def cell_counts(X: Any, position: int) -> Counter[Any]:
    """How often each value occurs in a column, apart from the missing ones."""
    counts = X[X.columns[position]].value_counts().compute()
    return Counter(counts[counts > 0].to_dict())
