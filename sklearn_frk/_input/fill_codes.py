"""The numbers that files use for "no data"."""

from typing import Any

import numpy as np

from .._utils.typing import Array

# Up to seven digits, beyond which single precision would round them to a power of ten.
_NINES = [(10**digits - 1) / 10**k for digits in range(2, 8) for k in range(min(digits - 1, 4))]
_BESIDE_NINES = [777, 888, 999.25, 6999, 7777, 8888, 9997, 9998, 88888, 99998, 9.99e8]
_INTEGER_ENDS = [255, 32766, 32767, 32768, 65534, 65535, 2**31, 2**32, 2**63]
_POWERS = [10.0**exponent for exponent in (10, 20, *range(30, 36))]
_FILL_CODES = np.sort([*_NINES, *_BESIDE_NINES, *_INTEGER_ENDS, *_POWERS])
_HUGE = 0.99e36  # the defaults of NetCDF and of single precision lie above
_ROUNDING = 7e-8  # of single precision
GREATEST_BYTE = 255
# How far outside the range of the other values a code must lie, in lengths of that range.
_MARGIN = 0.25
_MARGIN_IF_WEAK = 1.0


def is_fill_code(values: Array) -> Array:
    """Whether each value is a common code, of either sign."""
    sizes = np.abs(values)
    next_above = _FILL_CODES.searchsorted(sizes * (1 - _ROUNDING))
    nearest = _FILL_CODES.take(next_above, mode="clip")
    is_huge = (sizes > _HUGE) & np.isfinite(sizes)
    return np.asarray((np.abs(sizes - nearest) <= _ROUNDING * nearest) | is_huge)


def could_be_true(code: float) -> bool:
    """Whether readings take this value too, as percentages and saturated sensors do."""
    return 0 < code <= GREATEST_BYTE


def lies_apart(codes: Any, lower: float, upper: float, is_weak: Any) -> Any:
    """Whether codes lie far from the range of all the other values.

    A weak one, such as a small code or a single one, could more easily be a reading in a long tail.
    """
    is_far_below = (codes < 0) & (codes / 2 < lower)  # however far up the others go
    if lower >= upper:  # a mask may have just two values
        return is_far_below
    margin = np.where(is_weak, _MARGIN_IF_WEAK, _MARGIN) * (upper - lower)
    is_outside = (codes < lower - margin) | (codes > upper + margin)
    is_small_negative = (codes <= 0) & (codes >= -GREATEST_BYTE)
    return is_far_below | (is_outside & np.logical_not(is_small_negative))
