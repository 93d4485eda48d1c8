"""Time and memory of a call, taken in a fresh process so that no run colours the next."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import psutil

from benchmarks.common.report import ROOT
from sklearn_frk import FRKRegressor

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Measurement(NamedTuple):
    result: Any
    cpu_seconds: float  # summed over threads; processes that the call starts are not counted
    wall_seconds: float
    peak_mb: float  # resident memory of the whole process, in units of 10⁶ bytes
    start_mb: float  # the same just before the call: interpreter, imports and arguments


def measure(function, *args, n_threads=1, warm_up=None, **kwargs):
    """Run `function(*args, **kwargs)` with BLAS and OpenMP held to `n_threads`.

    The function, its arguments and its result must pickle. Starting the process and
    importing the function's module are not timed, and nor is a call of `warm_up`.
    """
    with _processes(1, n_threads) as child:
        return child.submit(_measure_here, function, args, kwargs, warm_up).result()


def best_setting(loss, settings, margin=0.0):
    """The name of the first setting whose `loss(**setting)` is within a share of the least.

    The trials are not timed, so they run side by side.
    """
    if len(settings) == 1:
        return next(iter(settings))
    with _processes(min(len(settings), psutil.cpu_count()), n_threads=1) as children:
        trials = {name: children.submit(loss, **setting) for name, setting in settings.items()}
    losses = {name: trial.result() for name, trial in trials.items() if not trial.exception()}
    for name, trial in trials.items():
        print(f"  {name}: {trial.exception() or losses[name]}", file=sys.stderr)
    least = np.nanmin(list(losses.values()))
    return next(name for name in losses if losses[name] <= (1 + margin) * least)


@contextmanager
def _processes(count, n_threads):
    # Numerical libraries read these as they load, so the children must be born with them.
    limits = dict.fromkeys(THREAD_VARIABLES, str(n_threads))
    spawn = multiprocessing.get_context("spawn")
    with patch.dict(os.environ, limits), ProcessPoolExecutor(count, mp_context=spawn) as pool:
        yield pool


@contextmanager
def checked_out(commit):
    """A temporary folder with the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "package.tar")
        subprocess.run(
            ["git", "archive", "-o", archive, commit, "sklearn_frk"], cwd=ROOT, check=True
        )
        shutil.unpack_archive(archive, folder)
        yield folder


def load_compiled_code():
    """Small fits that compile the package's loops, or load them, as a process's first fit does."""
    X = np.random.default_rng(0).random((400, 2))
    for fine_scale in ("white", "matern"):
        model = FRKRegressor(n_knots=300, fine_scale=fine_scale, tol=0.1)
        model.fit(X, np.sin(9 * X).sum(axis=1)).predict(X / 2, return_std=True)


def _measure_here(function, args, kwargs, warm_up):
    if warm_up is not None:
        warm_up()
    start_bytes = psutil.Process().memory_info().rss
    cpu_start = time.process_time()
    wall_start = time.perf_counter()
    result = function(*args, **kwargs)
    cpu = time.process_time() - cpu_start
    wall = time.perf_counter() - wall_start
    return Measurement(result, cpu, wall, _peak_bytes() / 1e6, start_bytes / 1e6)


def _peak_bytes():
    if sys.platform == "linux":
        # Not getrusage, which on Linux inherits the parent's peak.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS
