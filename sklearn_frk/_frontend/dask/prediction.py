"""Lazy prediction on a Dask collection."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from ..._utils.typing import Array
from .partitions import lengths_of, partitions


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

    # A copy, lest a later fit change the result; and one task, so that each worker gets it once.
    shared = delayed(copy(model), traverse=False)
    task = delayed(partial(_predict_partition, field_shape, return_std, include_noise))
    results = [task(shared, *part) for part in partitions(X, v_fine=v_fine, v_noise=v_noise)]
    shapes = [(length, *field_shape) for length in lengths_of(X)]

    def output(index: int) -> Any:
        parts = zip(results, shapes, strict=True)
        return concatenate([from_delayed(result[index], shape, float) for result, shape in parts])

    return (output(0), output(1)) if return_std else output(0)


def gathered(*values: Any) -> tuple[Any, ...]:
    """The values, with those that are lazy computed together."""
    from dask.base import compute

    return tuple(compute(*values, traverse=False))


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
