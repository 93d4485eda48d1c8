"""Refusal of requests that would exhaust memory."""

# A fixed budget, so that a script behaves alike on every machine.
MEMORY_BUDGET = 8 * 2**30


class TooLargeError(ValueError, MemoryError):
    """A request was refused before anything was allocated for it."""


def fits_in_memory(n_floats: float) -> bool:
    """Whether so many double-precision numbers fit in the budget."""
    return 8 * n_floats <= MEMORY_BUDGET


def require_memory(n_floats: float, request: str, alternative: str) -> None:
    """Raise unless ``n_floats`` double-precision numbers fit in the budget."""
    if not fits_in_memory(n_floats):
        raise TooLargeError(
            f"{request} would need about {8 * n_floats / 2**30:,.1f} GiB of memory, above the "
            f"limit of {MEMORY_BUDGET // 2**30} GiB. {alternative}"
        )


def require_room_for_quantiles(n_predictions: int, n_levels: int) -> None:
    """Raise unless a table of quantiles, with the means and variances, fits in the budget."""
    require_memory(
        n_predictions * (n_levels + 2),
        f"{n_levels:,} quantiles of each of {n_predictions:,} predictions",
        "Ask for fewer quantiles, or predict the rows in batches.",
    )
