"""Lazy prediction on a Dask collection."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._utils.typing import Array
from ..features import features
from .partitions import header, is_collection, known_lengths, partitions
from .shipping import shipped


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
    from dask.array.core import concatenate, from_delayed
    from dask.delayed import delayed

    shared = shipped(model)
    task = delayed(partial(_predict_partition, field_shape, return_std, include_noise))
    results = [task(shared, *part) for part in partitions(X, v_fine=v_fine, v_noise=v_noise)]
    shapes = [(length, *field_shape) for length in known_lengths(X) or [np.nan] * len(results)]

    def output(index: int) -> Any:
        parts = zip(results, shapes, strict=True)
        return concatenate([from_delayed(result[index], shape, float) for result, shape in parts])

    return (output(0), output(1)) if return_std else output(0)


def gathered(model: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
    """y, the prediction and the weights in memory, from one pass that keeps their rows together."""
    from dask.base import compute
    from dask.delayed import delayed

    check_is_fitted(model)
    features(header(X), model)
    shared = shipped(model)
    task = delayed(partial(_predict_partition, model._field_shape, False, False))
    given = {"y": y, "sample_weight": sample_weight}
    lazy = {name: values for name, values in given.items() if is_collection(values)}
    parts = [(task(shared, own, None, None)[0], *rest) for own, *rest in partitions(X, **lazy)]
    predictions, *columns = zip(*compute(*parts), strict=True)
    for name, pieces in zip(lazy, columns, strict=True):
        is_masked = any(isinstance(piece, np.ma.MaskedArray) for piece in pieces)
        given[name] = (np.ma.concatenate if is_masked else np.concatenate)(pieces)
    return given["y"], np.concatenate(predictions), given["sample_weight"]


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
