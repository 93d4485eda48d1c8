"""The levels of groups, as numbers that every partition and every call agree on.

A number stands for itself, a missing level is NaN, and any other label becomes a hash of its text.
"""

import hashlib
from collections.abc import Iterable
from numbers import Integral, Number, Real
from typing import Any

import numpy as np

from .._utils.typing import Array

_EXACT = 2**53


def level_codes(labels: Any) -> Array:
    """The code of each label, in the shape of the labels."""
    if hasattr(labels, "factorize"):  # pandas is far quicker
        which, distinct = labels.factorize()
        of_distinct = level_codes(np.asarray(distinct, dtype=object))
        return np.asarray(np.append(of_distinct, np.nan)[which])
    if np.ma.isMaskedArray(labels):
        return np.where(np.ma.getmaskarray(labels), np.nan, level_codes(labels.data))
    if are_plain_numbers(values := np.asarray(labels)):
        return values.astype(float)
    if values.dtype.kind == "M":  # as datetimes, whose text is that of pandas
        values = values.astype("datetime64[us]")
    flat = values.ravel().tolist()
    codes = {label: _code(label) for label in set(flat)}
    return np.fromiter(map(codes.__getitem__, flat), float, len(flat)).reshape(values.shape)


def are_plain_numbers(values: Array) -> bool:
    """Whether values are numbers that floats hold exactly."""
    is_long = values.dtype.kind in "iu" and np.abs(values).max(initial=0) > _EXACT
    return values.dtype.kind in "biuf" and not is_long


def distinct_labels(labels: Iterable[Any]) -> list[Any]:
    """The labels that are not missing, in order, as plain numbers or text."""
    plain = {plain_label(label) for label in set(labels) if not is_missing(label)}
    return sorted(plain, key=lambda label: (isinstance(label, str), label))


def plain_label(label: Any) -> Any:
    """A label as a Python number or as text, with the same code."""
    return np.asarray(label).item() if _is_number(label) else str(label)


def _is_number(label: Any) -> bool:
    return isinstance(label, Real | np.bool_)


def _code(label: Any) -> float:
    if is_missing(label):
        return np.nan
    if _is_number(label) and not (isinstance(label, Integral) and abs(int(label)) > _EXACT):
        return float(label)
    digest = hashlib.blake2b(str(label).encode(errors="replace"), digest_size=8).digest()
    return float(2**52 + (int.from_bytes(digest, "little") >> 12))


def is_missing(item: Any) -> bool:
    """Whether an item is None, NaN, NaT or the NA of pandas."""
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, Number | np.generic) and bool(item != item)
