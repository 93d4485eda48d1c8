"""Parallel work on chunks: a thread pool, a limit of one thread for BLAS, and progress bars."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count
from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    ThreadingBackend,
    get_active_backend,
)
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from .typing import Array

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """The user's ``n_jobs`` and ``verbose``."""

    n_jobs: int | None = None
    verbose: bool = False
    fewest_shown: int = 1  # a shorter run of items gets no bar

    @property
    def count(self) -> int:
        """The number of threads."""
        n_jobs = self.n_jobs or _configured_jobs()
        if n_jobs > 0:
            return n_jobs
        return max(int(cpu_count()) + 1 + n_jobs, 1)  # −1 means every core, as in joblib

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> Iterable[Result]:
        """Apply ``function`` to each item, lazily and in order."""
        results: Iterable[Result] = map(function, items)
        if len(items) > 1 and self.count > 1:
            # scikit-learn's configuration and MKL's limit are per thread, so each worker sets them.
            in_worker = config_context(**get_config())(single_blas_thread()(function))
            results = _on_threads(in_worker, items, self.count)
        return self.progress(results, label, total=len(items))

    def together(self, *tasks: Callable[[], Result]) -> list[Result]:
        """Run independent tasks in parallel, without a progress bar, and return their results."""
        return list(Workers(self.count).map(lambda task: task(), tasks, ""))

    def progress(
        self, items: Iterable[Item], label: str, total: int | None = None
    ) -> Iterable[Item]:
        """Show a bar while the items are consumed, if asked to; inner bars vanish when done."""
        is_short = total is not None and total < self.fewest_shown
        if is_short or not self.verbose:
            return items
        bar: Iterable[Item] = tqdm(items, desc=label, total=total or float("inf"), leave=None)
        return bar


SERIAL = Workers(n_jobs=1)


def fold(parts: Iterable[Result], combine: Callable[[Result, Result], Result]) -> Result:
    """Combine parts in a balanced tree, so that a growing sum is not rewritten for each part."""
    stack: list[Result] = []

    def combine_last_two() -> None:
        second = stack.pop()
        first = stack.pop()
        stack.append(combine(first, second))

    for count, part in enumerate(parts, start=1):
        stack.append(part)
        while count % 2 == 0:  # the last two then hold equally many parts
            combine_last_two()
            count //= 2
    while len(stack) > 1:
        combine_last_two()
    return stack[0]


def slices(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into runs of at most ``size``."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def paired_slices(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into nearly equal runs of at most ``size``.

    If one is not enough, an even number is aimed at, which keeps two threads busy.
    """
    count = 1 if length <= size else 2 * math.ceil(length / (2 * size))
    return slices(length, max(math.ceil(length / count), 1))


def batches(items: Array, sizes: Array, size: int) -> list[Array]:
    """Cut indices into runs whose ``sizes`` add up to about ``size``."""
    if len(items) == 0:
        return []
    batch_numbers = np.cumsum(sizes[items]) // size
    starts = np.flatnonzero(np.diff(batch_numbers)) + 1
    return np.split(items, starts)


def _on_threads(
    function: Callable[[Item], Result], items: Sequence[Item], count: int
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, from a pool of ``count`` threads.

    The pool keeps only a little ahead of the caller, since results may be large. joblib's own pool
    polls for results, which is too slow for the short stages of a sparse factorisation.
    """
    running: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(count) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _configured_jobs() -> int:
    """Return the ``n_jobs`` of ``joblib.parallel_config``, or 1 in its workers or on a cluster."""
    backend, n_jobs = get_active_backend()
    # The jobs of a cluster's backend count its cores, and it asks for them all in every worker.
    is_local = isinstance(backend, LokyBackend | MultiprocessingBackend | ThreadingBackend)
    return int(n_jobs or 1) if is_local else 1


@cache
def _blas_libraries() -> list[Any]:
    """Return a controller for each BLAS that is loaded. Finding them takes milliseconds."""
    blas = ThreadpoolController().select(user_api="blas")
    return [blas.select(filepath=library["filepath"]) for library in blas.info()]


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread: the blocks are small, and its threads would compete with ours.

    A library that already has one thread is left alone. That limit may be another thread's, and
    restoring it after that thread has lifted it would make it permanent.
    """
    with ExitStack() as restore:
        for library in _blas_libraries():
            as_found = library.limit(limits=None, user_api="blas")
            if as_found.get_original_num_threads()["blas"] != 1:
                restore.enter_context(as_found)
                library.limit(limits=1)
        yield
