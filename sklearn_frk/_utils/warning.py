"""Warnings that point at the user's own line, however deep they are raised."""

import contextlib
import inspect
import warnings
from pathlib import Path

_INTERNAL_PATHS = (str(Path(__file__).parents[1]), contextlib.__file__)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, from the first frame outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL_PATHS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
