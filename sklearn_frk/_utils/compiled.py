"""Loops that Numba compiles on first use, and that release the GIL."""

# Numba's own annotations do not cover its cache.
# mypy: disable-error-code="attr-defined, no-untyped-call"

import logging
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
_LONGEST_WAIT = 60  # seconds, for a process that may have been stopped while it compiled
_stuck_folders: set[str] = set()  # whose lock has been waited for in vain


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls. It is cached as part of its callers."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile a function, and cache the result beside the source or else in the user's cache."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    if numba.config.DISABLE_JIT:
        return function
    with suppress(RuntimeError):  # no cache is writable, so each process compiles for itself
        disk_cache = dispatcher._cache = _TolerantCache(function)  # as cache=True would set it
        dispatcher.compile = _one_process_at_a_time(disk_cache.cache_path)(dispatcher.compile)
    return cast(Function, dispatcher)


def cache_folder(loop: Any) -> str | None:
    """The folder in which a compiled loop is kept, or None if no folder can be written to."""
    return str(loop._cache.cache_path) if isinstance(loop._cache, _TolerantCache) else None


@contextmanager
def _one_process_at_a_time(folder: str) -> Iterator[None]:
    """Wait for any process that is compiling, since it leaves its result in the cache."""
    with global_compiler_lock, ExitStack() as stack:
        patience = 0 if folder in _stuck_folders else _LONGEST_WAIT
        try:
            stack.enter_context(FileLock(Path(folder, "compiling.lock"), patience))
        except (OSError, NotImplementedError):  # a timeout, or a disk without locks
            _stuck_folders.add(folder)
        yield


@cache
def _log_compiling_once() -> None:
    # Not a warning, which a program may have turned into an error.
    logging.getLogger("sklearn_frk").warning(
        "sklearn_frk is compiling its numerical loops, which takes about 20 seconds in all. "
        "They are then kept for later runs."
    )


@cache
def _generator_checksum() -> int:
    """A checksum of the files that shape every loop's code. Numba watches only the loop's own."""
    files = Path(__file__), Path(__file__).parents[1] / "_linalg" / "lapack.py"
    return zlib.crc32(b"".join(file.read_bytes() for file in files if file.exists()))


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


class _TolerantCache(caching.FunctionCache):
    """A cache that compiles again after a full disk or a damaged file, where Numba's raises."""

    _impl_class = _CheckedFiles

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _generator_checksum()

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            result = super().load_overload(signature, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            result = None
            self._forget()
        if result is None:
            _log_compiling_once()
        return result

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:
            self._forget()  # the index may by now point to the code of an older source

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()
