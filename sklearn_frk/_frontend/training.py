"""The arguments of ``fit``, checked and opened as a source of rows, local or on Dask."""

import operator
from typing import Any

import numpy as np

from .._data.sources import LocalRows, RowSource
from .._utils.workers import Workers
from . import dask, inputs


def open_rows(
    blank: Any, X: Any, y: Any, sample_weight: Any, v_fine: Any, workers: Workers
) -> tuple[RowSource, tuple[int, ...]]:
    """Check the data, and note their columns on ``blank``. Also return the shape of a row of y."""
    if y is None:
        raise ValueError("FRKRegressor requires y to be passed, but the target y is None.")
    source: RowSource
    if dask.is_collection(X):
        inputs.features(blank, dask.header(X), reset=True)
        source = dask.DaskRows(X, y, sample_weight, v_fine)
        flaws = source.over_partitions(inputs.count_flaws, operator.add)
    else:
        X = inputs.features(blank, X, reset=True)
        rows = inputs.training_rows(X, y, sample_weight, v_fine)
        source, flaws = LocalRows(inputs.detached(rows), workers), inputs.count_flaws(rows)
    inputs.refuse_flaws(flaws, inputs.column_names(blank))
    return source, tuple((y if dask.is_collection(y) else np.asarray(y)).shape[1:])
