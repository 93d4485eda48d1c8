"""The arguments of ``fit``, or one partition of them, lined up as rows."""

from typing import Any

from .._data.rows import Rows
from .._utils.typing import Matrix
from .arrays import numbers, per_row


def training_rows(X: Matrix, y: Any, sample_weight: Any, v_fine: Any) -> Rows:
    """Line the other arguments up with X; a ``Screening`` checks their values."""
    y, count = numbers("y", y), X.shape[0]
    if y.shape[:1] != (count,):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {count} and {len(y) if y.ndim else 1}."
        )
    weight = per_row("sample_weight", sample_weight, count)
    v_fine = per_row("v_fine", v_fine, count)
    return Rows(X, y[:, None] if y.ndim == 1 else y, weight, v_fine)
