"""Dask collections: the same chunked functions, mapped by Dask's workers instead of threads."""

from .fitting import DaskRows
from .partitions import header, is_collection
from .prediction import gathered, predict_lazily

__all__ = ["DaskRows", "gathered", "header", "is_collection", "predict_lazily"]
