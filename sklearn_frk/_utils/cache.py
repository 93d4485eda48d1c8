"""A cache of derived values, which a frozen value can hand on to its copies."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")

_LOCK = threading.RLock()  # or each predicting thread would compute the same value


class Cache:
    """Named values, each computed on first use.

    As a dataclass's field with ``init=False``, it is empty again in a copy made by ``replace``.
    """

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}

    def get(self, name: str, compute: Callable[[], Value]) -> Value:
        """The value of this name, which is computed unless it is known."""
        if name not in self._values:
            with _LOCK:
                if name not in self._values:  # another thread may have computed it meanwhile
                    self._values[name] = compute()
        value: Value = self._values[name]
        return value

    def put(self, **values: Any) -> None:
        """Store values that have been computed elsewhere."""
        self._values.update(values)

    def fill_from(self, other: "Cache") -> None:
        """Store all the values that another cache holds."""
        self._values.update(other._values)
