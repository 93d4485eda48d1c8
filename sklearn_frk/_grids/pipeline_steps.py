"""What a Pipeline's fitted steps record of its input columns: names, drops and categories."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer

from .._input.features import column_names
from .._utils.unwrapping import Unwrapped


def records_its_columns(step: Any) -> bool:
    return hasattr(step, "n_features_in_")


def input_names(unwrapped: Unwrapped, covariates: Any, n_coordinates: int) -> list[Any]:
    """Return the names of the first step's columns, or their positions if they have none.

    If that step does not record them, they are guessed from a later step's and the covariates'.
    """
    steps = [*unwrapped.transformers, unwrapped.estimator._reference_fit]
    recorder = next(filter(records_its_columns, steps))
    names = column_names(recorder)
    if recorder is steps[0]:
        return names
    given = list(covariates) if isinstance(covariates, Mapping) else []
    if isinstance(names[0], str):
        return names + [name for name in given if name not in names]
    return list(range(n_coordinates + len(given)))


def dropped_columns(step: Any) -> set[Any]:
    """Return the columns that a ColumnTransformer gives to none of its transformers."""
    dropped = set()
    used = set()
    for part, names in _parts(step):
        if isinstance(part, str) and part == "drop":
            dropped.update(names)
        else:
            used.update(names)
    return dropped - used


def encoded_categories(transformers: list[Any], names: list[Any]) -> dict[Any, list[Any]]:
    """Return the categories of each input that reaches an encoder as it is, or imputed."""
    found: dict[Any, list[Any]] = {}
    is_unchanged = True
    for step in transformers:
        if not (is_unchanged or hasattr(step, "feature_names_in_")):
            break
        for part, chosen in _parts(step):
            part_names = [names[name] if isinstance(name, int) else name for name in chosen]
            part_steps = [inner for _, inner in part.steps] if hasattr(part, "steps") else [part]
            found |= encoded_categories(part_steps, part_names)
        if is_unchanged and len(getattr(step, "categories_", ())) == len(names):
            for name, categories in zip(names, step.categories_, strict=True):
                found[name] = categories.tolist()
        is_unchanged = is_unchanged and isinstance(step, SimpleImputer)
    return {name: categories for name, categories in found.items() if name in names}


def _parts(step: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Yield a ColumnTransformer's parts with their columns, except those of a slice of names."""
    if not isinstance(step, ColumnTransformer):
        return
    names = np.array(column_names(step), dtype=object)
    for _, part, chosen in step.transformers_:
        if isinstance(chosen, slice):
            if all(isinstance(end, int | None) for end in (chosen.start, chosen.stop)):
                yield part, names[chosen].tolist()
        elif np.asarray(chosen).dtype.kind in "OU":
            yield part, np.ravel(chosen).tolist()
        else:
            yield part, np.ravel(names[chosen]).tolist()
