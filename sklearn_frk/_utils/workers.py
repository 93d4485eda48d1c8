"""Who runs the chunks: joblib threads, BLAS held to one thread, and progress bars."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """The user's ``n_jobs`` and ``verbose``."""

    n_jobs: int | None = None
    verbose: bool = False
    fewest_shown: int = 1  # a shorter run of items gets no bar

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> Iterable[Result]:
        """Apply ``function`` to each item, lazily and in order."""
        results: Iterable[Result] = map(function, items)
        if len(items) > 1 and self.n_jobs is not None and effective_n_jobs(self.n_jobs) > 1:
            # Threads share the data, and NumPy and SciPy release the GIL where it counts.
            parallel = Parallel(self.n_jobs, backend="threading", return_as="generator")
            results = parallel(delayed(function)(item) for item in items)
        return self.progress(results, label, total=len(items))

    def progress(
        self, items: Iterable[Item], label: str, total: int | None = None
    ) -> Iterable[Item]:
        """Show a bar while the items are consumed, if asked to; inner bars vanish when done."""
        if not self.verbose or (total is not None and total < self.fewest_shown):
            return items
        bar: Iterable[Item] = tqdm(items, desc=label, total=total or float("inf"), leave=None)
        return bar


SERIAL = Workers()


def fold(parts: Iterable[Result], combine: Callable[[Result, Result], Result]) -> Result:
    """Combine parts in a balanced tree, so that a growing sum is not rewritten for each part."""
    stack: list[Result] = []
    for count, part in enumerate(parts, start=1):
        stack.append(part)
        while count % 2 == 0:
            stack[-2:] = [combine(*stack[-2:])]
            count //= 2
    while len(stack) > 1:
        stack[-2:] = [combine(*stack[-2:])]
    return stack[0]


def slices(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into runs of at most ``size``."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


_lock = threading.Lock()
_holders: list[Any] = []


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: the blocks are small, and threads would fight the workers.

    The setting is global, so only the last of several concurrent holders restores it.
    """
    with _lock:
        _holders.append(
            _holders[0] if _holders else _thread_pools().limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()
