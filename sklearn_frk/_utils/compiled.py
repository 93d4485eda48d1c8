"""Loops that Numba compiles on first use, and that release the GIL."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls. It is cached as part of its callers."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile a function on its first call, and keep the machine code in Numba's cache."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError as error:  # Numba's message names neither the cause nor a remedy
        raise RuntimeError(
            "sklearn_frk needs a writable folder for its compiled loops, and Numba found none. "
            "Set the environment variable NUMBA_CACHE_DIR to one, such as /tmp/numba, before "
            "Python starts."
        ) from error


class _CompilingNotice(event.Listener):
    """Explains the wait, once, when one of the package's loops is not in the cache."""

    is_given = False

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__ or ""
        if self.is_given or not module.startswith("sklearn_frk."):
            return
        self.is_given = True
        # Not a warning, which a program may have turned into an error.
        logging.getLogger("sklearn_frk").warning(
            "sklearn_frk is compiling its numerical loops, which takes about 20 seconds in all. "
            "They are then kept for later runs."
        )

    def on_end(self, event: Any) -> None:
        """Numba requires this method, but the end needs no notice."""


event.register("numba:compile", _CompilingNotice())  # type: ignore[no-untyped-call]
