"""The yardstick by which a default is judged: many data sets, and none of their test rows."""

from typing import Any, NamedTuple


class Trial(NamedTuple):
    """The rows that one model is fitted to, and those that it is scored on."""

    model: Any
    X: Any
    y: Any
    X_held_out: Any
    y_held_out: Any
