"""Checks of single arguments: options, counts, numbers, and columns by name or by position."""

from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from .text import examples, spelling_key


class ConflictError(ValueError, RuntimeError):
    """Arguments exclude each other. GaussianProcessRegressor calls this a RuntimeError."""


def check_count(name: str, value: Any, least: int = 1, alternative: str = "") -> int:
    if not is_integer(value) or value < least:
        raise ValueError(
            f"{name} must be {alternative}an integer of at least {least}; got {value!r}."
        )
    return int(value)


def check_level(level: Any) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but is {level!r}.")
    return float(level)


def check_option(name: str, value: Any, options: tuple[Any, ...], others: str = "") -> None:
    """Refuse all but a few named choices. ``others`` says what else the caller has allowed."""
    if isinstance(value, str | bool | np.bool_ | None) and value in options:
        return
    near = get_close_matches(str(value).lower(), [o for o in options if isinstance(o, str)], 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{name} must be one of {listed}{others}; got {value!r}.{hint}")


def column_index(parameter: str, column: Any, names: list[Any]) -> int:
    """Return the index of the column that a parameter gives by name or by position."""
    if isinstance(column, str) and column in names:
        return names.index(column)
    if is_integer(column) and -len(names) <= column < len(names):
        return int(column) % len(names)
    if np.ndim(column):
        raise ValueError(
            f"{parameter} must name a column of X, and not hold its values. Put them in X, and "
            "give that column's name or index."
        )
    if isinstance(names[0], str):
        by_key = {spelling_key(name): name for name in names}
        near = get_close_matches(spelling_key(column), by_key, 1)
        known = f"the columns {examples(names, 8)}"
        known += f". The nearest is {by_key[near[0]]!r}" if near else ""
    else:
        known = (
            f"{len(names)} unnamed columns; give indices, or pass a data frame (in a Pipeline, "
            "with set_output(transform='pandas'))"
        )
    raise ValueError(f"{parameter} names the column {column!r}, but X has {known}.")


def column_indices(parameter: str, columns: Any, names: list[Any]) -> list[int]:
    """Return the indices of the one or more columns that a parameter gives."""
    given = np.ravel(np.array(columns, dtype=object))
    return [column_index(parameter, column, names) for column in given]


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_number(name: str, value: Any, alternative: str = "") -> float:
    """Return a finite number that is not negative. ``alternative`` is what else is allowed."""
    alternative = f"{alternative} or " if alternative else ""
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) < np.inf:
        raise ValueError(
            f"{name} must be {alternative}a finite number, zero or more; got {value!r}."
        )
    return float(value)
