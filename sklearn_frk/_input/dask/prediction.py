"""Lazy prediction on a Dask collection."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._utils.typing import Array
from ..features import features
from .partitions import header, is_collection, known_lengths, partitions
from .shipping import shipped


class Call(NamedTuple):
    """A method of a model, and what it returns for each row."""

    method: str
    options: dict[str, Any]
    row_shape: tuple[int, ...] = ()
    n_results: int = 1
    dtype: Any = float


def predict_lazily(model: Any, call: Call, X: Any, **companions: Any) -> Any:
    """Dask arrays of what the call gives for each partition, with its part of each companion."""
    from dask.array.core import concatenate, from_delayed
    from dask.delayed import delayed

    shared = _checked(model, X)
    task = delayed(partial(_on_partition, call, list(companions)), traverse=False)
    results = [task(shared, *part) for part in partitions(X, **companions)]
    shapes = [(length, *call.row_shape) for length in known_lengths(X) or [np.nan] * len(results)]

    def output(index: int) -> Any:
        parts = zip(results, shapes, strict=True)
        return concatenate([from_delayed(part[index], shape, call.dtype) for part, shape in parts])

    return tuple(map(output, range(call.n_results))) if call.n_results > 1 else output(0)


def gathered(model: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
    """y, the prediction and the weights in memory, from one pass that keeps their rows together."""
    from dask.base import compute
    from dask.delayed import delayed

    shared = _checked(model, X)
    dtype = model.classes_.dtype if hasattr(model, "classes_") else float
    call = Call("predict", {}, model._field_shape, dtype=dtype)
    task = delayed(partial(_on_partition, call, []), traverse=False)
    given = {"y": y, "sample_weight": sample_weight}
    lazy = {name: values for name, values in given.items() if is_collection(values)}
    parts = [(task(shared, own)[0], *rest) for own, *rest in partitions(X, **lazy)]
    predictions, *columns = zip(*compute(*parts), strict=True)
    for name, pieces in zip(lazy, columns, strict=True):
        is_masked = any(isinstance(piece, np.ma.MaskedArray) for piece in pieces)
        given[name] = (np.ma.concatenate if is_masked else np.concatenate)(pieces)
    return given["y"], np.concatenate(predictions), given["sample_weight"]


def _checked(model: Any, X: Any) -> Any:
    """The model as a task's argument, if it knows the columns of X."""
    check_is_fitted(model)
    features(header(X), model)
    return shipped(model)


def _on_partition(
    call: Call, names: list[str], model: Any, X: Any, *companions: Any
) -> tuple[Array, ...]:
    if not X.shape[0]:
        return (np.empty((0, *call.row_shape), call.dtype),) * call.n_results
    arguments = call.options | dict(zip(names, companions, strict=True))
    result = getattr(model, call.method)(X, **arguments)
    return tuple(result) if call.n_results > 1 else (result,)
