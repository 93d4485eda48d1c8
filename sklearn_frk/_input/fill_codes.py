"""The numbers that files use for "no data"."""

import numpy as np

from .._utils.typing import Array

_NINES = [99, 99.9, 99.99, 999, 999.25, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9]
_MORE_NINES = [999999, 999999.9, 9999999, 99999999]
_INTEGER_ENDS = [255, 8888, 32767, 32768, 65535, 2**31, 2**32]
_HUGE = [1e20, 1e30, 1e35, 1e36, 9.96921e36, 1e37, 1e38, 1.70141e38, 3.4e38, 3.402823e38]
_FILL_CODES = np.array([*_NINES, *_MORE_NINES, *_INTEGER_ENDS, *_HUGE, 1.797693e308])
GREATEST_BYTE = 255


def is_fill_code(values: Array) -> Array:
    """Whether each value is a common code, of either sign, in single or in double precision."""
    sizes = np.abs(values)
    found = np.zeros(sizes.shape, dtype=bool)
    for code in _FILL_CODES:
        found |= np.abs(sizes - code) <= 2e-7 * code
    return found


def could_be_true(code: float) -> bool:
    """Whether readings take this value too, as percentages and saturated sensors do."""
    return 0 < code <= GREATEST_BYTE


def lies_apart(code: float, count: int, lower: float, upper: float) -> bool:
    """Whether a code that occurs so often lies far from the range of all the other values."""
    if lower >= upper:  # a mask may have just two values
        return code < 0 and not lower < 0
    # A small code, or a single one, could more easily be a reading in a long tail.
    widths = 0.25 if count > 1 and abs(code) > GREATEST_BYTE else 1.0
    return bool(max(lower - code, code - upper) > widths * (upper - lower))
