"""Loops that Numba compiles on first use, and that release the GIL."""

# Numba's own annotations do not cover its cache.
# mypy: disable-error-code="attr-defined, no-untyped-call"

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls. It is kept as a part of its callers."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile a function. The result is kept beside the source, or else in the user's cache."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # neither can be written to, so each process compiles for itself
        dispatcher._cache = _DispensableCache(function)  # where cache=True puts Numba's own
    return cast(Function, dispatcher)


class _CheckedFiles(caching.CompileResultCacheImpl):
    """Machine code is saved with a checksum, since loading damaged code would crash Python."""

    def get_filename_base(self, fullname: str, abiflags: str) -> Any:
        return super().get_filename_base(f"checked.{fullname}", abiflags)

    def reduce(self, result: Any) -> tuple[int, bytes]:
        code = serialize.dumps(super().reduce(result))
        return zlib.crc32(code), code

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, code = payload
        if zlib.crc32(code) != checksum:
            return None
        return super().rebuild(target_context, pickle.loads(code))


class _DispensableCache(caching.FunctionCache):
    """A full disk or a damaged file costs a compilation, where Numba's cache would raise."""

    _impl_class = _CheckedFiles

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            return self._forget()

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:
            self._forget()  # the index may by now point to the code of an older source

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()
