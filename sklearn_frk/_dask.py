"""Dask collections: the same chunked functions, mapped by Dask's workers instead of threads."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from . import _inputs
from ._data.design import Design
from ._data.rows import Rows
from ._data.sites import Contrasts, Sites
from ._data.sources import Combine, LocalRows, Result
from ._typing import Array
from ._workers import SERIAL, fold, single_blas_thread


def is_collection(X: Any) -> bool:
    """Whether X is a Dask array or data frame. Dask itself is not imported to find out."""
    return type(X).__module__.split(".")[0] in ("dask", "dask_expr")


def header(X: Any) -> Any:
    """One stand-in row with the columns of X, from which names and their number can be read."""
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but it has {X.ndim} dimension(s).")
    return X._meta_nonempty if hasattr(X, "columns") else np.zeros((1, X.shape[1]))


class DaskRows:
    """Rows that stay on the workers. Each pass reads them again, unless they were persisted."""

    def __init__(self, X: Any, y: Any, sample_weight: Any, v_fine: Any) -> None:
        if y is None:
            raise ValueError("FRKRegressor requires y to be passed, but the target y is None.")
        self._partitions = _partitions(X, y=y, sample_weight=sample_weight, v_fine=v_fine)

    def over_partitions(
        self, function: Callable[[Rows], Result], combine: Combine[Result]
    ) -> Result:
        """Apply a function to each partition, and combine the results on the workers."""
        from dask.delayed import delayed

        # Wrapped, lest Dask look for collections inside the arguments.
        task = delayed(partial(_on_partition, function), traverse=False)
        join = delayed(partial(_join, combine), traverse=False)
        result: Result | None = fold((task(*part) for part in self._partitions), join).compute()
        if result is None:
            raise ValueError(
                "X has no rows with a positive sample_weight: all are zero, or it is empty."
            )
        return result

    def reduce(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        """One pass over the rows."""
        return self.over_partitions(partial(_reduce_rows, function, combine), combine)

    def sites(self, design: Design) -> "DaskSites":
        """The same rows, merged within each partition."""
        return DaskSites(self, design)


class DaskSites:
    """Sites merged on the workers."""

    catalogue = None

    def __init__(self, rows: DaskRows, design: Design) -> None:
        self._rows, self._design = rows, design

    def reduce(
        self, function: Callable[[Sites, Contrasts], Result], combine: Combine[Result]
    ) -> Result:
        """One pass over the sites."""
        return self._rows.over_partitions(
            partial(_reduce_sites, self._design, function, combine), combine
        )


def predict_lazily(
    model: Any,
    X: Any,
    field_shape: tuple[int, ...],
    return_std: bool,
    include_noise: bool,
    v_fine: Any,
    v_noise: Any,
) -> Any:
    """Dask arrays of what ``model.predict`` gives for each partition."""
    import dask.array
    from dask.delayed import delayed

    shared = delayed(model, traverse=False)  # sent to each worker once
    task = delayed(partial(_predict_partition, field_shape, return_std, include_noise))
    results = [task(shared, *part) for part in _partitions(X, v_fine=v_fine, v_noise=v_noise)]
    lengths = (
        getattr(X, "chunks", [[np.nan] * len(results)])[0]
        if not hasattr(X, "columns")
        else [np.nan] * len(results)
    )
    outputs = [
        dask.array.concatenate(
            [
                dask.array.from_delayed(result[i], (length, *field_shape), float)
                for result, length in zip(results, lengths, strict=True)
            ]
        )
        for i in range(1 + return_std)
    ]
    return tuple(outputs) if return_std else outputs[0]


def _partitions(X: Any, **companions: Any) -> list[tuple[Any, ...]]:
    """Delayed partitions of X, each with the matching part of every companion."""
    import dask.array

    def is_frame(collection: Any) -> bool:
        return is_collection(collection) and hasattr(collection, "divisions")

    def is_rowwise(values: Any) -> bool:
        return values is not None and not np.isscalar(values)

    def is_sized(collection: Any) -> bool:
        return not is_frame(collection) and not np.isnan(np.shape(collection)[0])

    def sized(collection: Any) -> Any:
        if is_frame(collection):
            return collection.to_dask_array(lengths=True)
        array = dask.array.asarray(
            collection if is_collection(collection) else np.asarray(collection)
        )
        return array if is_sized(array) else array.copy().compute_chunk_sizes()

    def pieces(collection: Any) -> list[Any]:
        if is_frame(collection):
            return list(collection.to_delayed())
        return list(
            (collection.rechunk({1: -1}) if collection.ndim == 2 else collection)
            .to_delayed()
            .ravel()
        )

    table = [pieces(X)]
    for name, values in companions.items():
        if not is_rowwise(values):
            table.append([values] * len(table[0]))
        elif (
            is_collection(values)
            and not is_sized(X)
            and not is_sized(values)
            and len(parts := pieces(values)) == len(table[0])
        ):
            table.append(parts)  # columns of one frame, as a rule: no need to count the rows
        else:
            lengths, values = sized(X).chunks[0], sized(values)
            if len(values) != sum(lengths):
                raise ValueError(
                    f"X and {name} have inconsistent numbers of samples: "
                    f"{sum(lengths)} and {len(values)}."
                )
            table.append(pieces(values.rechunk({0: lengths})))
    return list(zip(*table, strict=True))


def _on_partition(
    function: Callable[[Rows], Result], X: Any, y: Any, sample_weight: Any, v_fine: Any
) -> Result | None:
    if not X.shape[0]:
        return None
    X = check_array(X, accept_sparse="csr", ensure_all_finite=False)
    with single_blas_thread():
        return function(_inputs.training_rows(X, y, sample_weight, v_fine))


def _join(combine: Combine[Result], first: Result | None, second: Result | None) -> Result | None:
    if first is None or second is None:
        return second if first is None else first
    return combine(first, second)


def _reduce_rows(
    function: Callable[[Rows], Result], combine: Combine[Result], rows: Rows
) -> Result:
    return LocalRows(rows, SERIAL).reduce(function, combine)


def _reduce_sites(
    design: Design,
    function: Callable[[Sites, Contrasts], Result],
    combine: Combine[Result],
    rows: Rows,
) -> Any:
    if not rows.weight.any():
        return None
    return LocalRows(rows, SERIAL).sites(design).reduce(function, combine)


def _predict_partition(
    field_shape: tuple[int, ...],
    return_std: bool,
    include_noise: bool,
    model: Any,
    X: Any,
    v_fine: Any,
    v_noise: Any,
) -> tuple[Array, ...]:
    if not X.shape[0]:
        return (np.empty((0, *field_shape)),) * 2
    result = model.predict(
        X, return_std, include_noise=include_noise, v_fine=v_fine, v_noise=v_noise
    )
    return tuple(result) if return_std else (result,)
