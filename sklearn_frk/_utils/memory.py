"""Refusal of requests that would exhaust memory."""

import math
import os

BUDGET_VARIABLE = "SKLEARN_FRK_MEMORY_GIB"
_DEFAULT_GIB = "8"  # not the machine's memory, so that a script behaves alike everywhere
_FLOATS_PER_GIB = 2**30 // 8


class TooLargeError(ValueError, MemoryError):
    """A request was refused before anything was allocated for it."""


def budget_in_gib() -> float:
    """The memory that one request may take, as the environment sets it now."""
    text = os.environ.get(BUDGET_VARIABLE) or _DEFAULT_GIB
    try:
        budget = float(text)
    except ValueError:
        budget = math.nan
    if not budget > 0:
        raise ValueError(
            f"{BUDGET_VARIABLE} must be a positive number of GiB, such as 32; got {text!r}."
        )
    return budget


def fits_in_memory(n_floats: float) -> bool:
    """Whether so many double-precision numbers fit in the budget."""
    return n_floats <= budget_in_gib() * _FLOATS_PER_GIB


def require_memory(n_floats: float, request: str, alternative: str) -> None:
    """Raise unless ``n_floats`` double-precision numbers fit in the budget."""
    if not fits_in_memory(n_floats):
        raise TooLargeError(
            f"{request} would need about {n_floats / _FLOATS_PER_GIB:,.4g} GiB of memory, above "
            f"the limit of {budget_in_gib():g} GiB, which the environment variable "
            f"{BUDGET_VARIABLE} sets. {alternative}"
        )


def require_room_for_quantiles(n_predictions: int, n_levels: int) -> None:
    """Raise unless a table of quantiles, with the means and variances, fits in the budget."""
    require_memory(
        n_predictions * (n_levels + 2),
        f"{n_levels:,} quantiles of each of {n_predictions:,} predictions",
        "Ask for fewer quantiles, or predict the rows in batches.",
    )
