"""Dask collections: the same chunked functions, mapped by Dask's workers instead of threads."""

from .columns import cell_counts, first_rows
from .fitting import DaskRows
from .partitions import header, is_collection, is_frame
from .prediction import Query, gathered, predict_lazily

__all__ = [
    "DaskRows",
    "Query",
    "cell_counts",
    "first_rows",
    "gathered",
    "header",
    "is_collection",
    "is_frame",
    "predict_lazily",
]
