"""Which columns of a table are groups by their content, and the layout that keeps their labels."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._data.levels import are_plain_numbers, distinct_labels, plain_label
from .._data.table_layout import CATEGORY, ORDERED_CATEGORY, Layout
from . import dask, frames
from .frames import Content, column_of, contents_of, frame_of, names_of
from .text import examples, holds_labels

_NO_HEADER = re.compile(r"(.*__)?Unnamed: \d+|")  # as pandas names it, or an empty name


def label_columns(X: Any, settled: Collection[int] = ()) -> list[int]:
    """The positions of a data frame's categories and labels, apart from the ``settled`` columns."""
    header = dask.header(X) if dask.is_collection(X) else X
    if frame_of(header) is None:
        return []
    names = names_of(header)
    contents = {i: content for i, content in contents_of(header).items() if i not in settled}
    return [
        position
        for position, content in contents.items()
        if content == Content.CATEGORIES
        or (content == Content.TEXT and holds_labels(names[position], _cell_counts(X, position)))
    ]


def refuse_columns_without_a_header(names: list[Any]) -> None:
    """Refuse the columns that had no name in their file, since they are not meant as data."""
    unnamed = [name for name in names if _NO_HEADER.fullmatch(str(name))]
    if unnamed:
        raise ValueError(
            f"The columns [{examples(unnamed)}] of X had no header in their file. Drop or rename "
            "them. A saved index is read with index_col=0, and lines above the header are skipped "
            "with skiprows."
        )


def layout_of(X: Any, names: list[Any], groups: Collection[int]) -> Layout:
    """The names and the types of the columns of X as it was given, with the groups' labels."""
    header = dask.header(X) if dask.is_collection(X) else X
    dtypes = _dtypes(header, len(names))
    labels: list[list[Any] | None] = [None] * len(names)
    contents = contents_of(header)
    for position in groups:
        is_categorical = contents.get(position) == Content.CATEGORIES
        if not is_categorical and are_plain_numbers(np.asarray(column_of(header, position))):
            continue
        dtypes[position] = CATEGORY
        if is_categorical and not dask.is_collection(X):
            dtypes[position], labels[position] = _categories(X, position)
        else:
            labels[position] = distinct_labels(_cell_counts(X, position))
    return Layout(names if isinstance(names[0], str) else None, dtypes, labels)


def _cell_counts(X: Any, position: int) -> Counter[Any]:
    if dask.is_frame(X):
        return dask.cell_counts(X, position)
    return frames.cell_counts(X.compute() if dask.is_collection(X) else X, position)


def _dtypes(X: Any, n_columns: int) -> list[str]:
    """The type of each column, as NumPy or pandas spells it. Objects count as floats."""
    frame = frame_of(X)
    if frame is None:
        dtypes = [getattr(X, "dtype", "float64")] * n_columns
    elif frame.implementation.is_pandas_like():
        dtypes = list(X.dtypes)
    else:
        dtypes = [_dtype_in_pandas(column) for column in frame.head(1).iter_columns()]
    return ["float64" if dtype == "object" else str(dtype) for dtype in dtypes]


def _dtype_in_pandas(column: Any) -> Any:
    if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone is not None:
        return f"datetime64[{column.dtype.time_unit}, {column.dtype.time_zone}]"
    return column.to_numpy().dtype


def _categories(X: Any, position: int) -> tuple[str, list[Any]]:
    """The type of a categorical column, and its categories in the user's order."""
    column = nw.from_native(X, eager_only=True)[:, position]
    if column.implementation.is_polars() and column.dtype == nw.Categorical:
        # These are in the order in which polars met them, which depends on the order of the rows.
        return CATEGORY, distinct_labels(frames.cell_counts(X, position))
    dtype = ORDERED_CATEGORY if nw.is_ordered_categorical(column) else CATEGORY
    return dtype, [plain_label(label) for label in column.cat.get_categories()]
