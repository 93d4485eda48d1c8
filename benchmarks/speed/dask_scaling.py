"""Default fits on a local Dask cluster of two single-threaded workers of 2 GB each."""

import logging
import math
import pickle
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

from benchmarks.common.data import LOADERS
from benchmarks.common.fields import MILLION, surface
from benchmarks.common.measure import load_compiled_code
from benchmarks.common.report import Report
from benchmarks.common.scoring import rms
from sklearn_frk import FRKRegressor

ROWS_PER_FILE = MILLION // 2
MOST_CYCLES = 2000  # far finer than any mesh
NOISE = 2e-4  # so that this detail can be read


def detailed_field(n, seed):
    rng = np.random.default_rng([seed, 1])
    X = rng.random((n, 2))
    value = surface(X, MOST_CYCLES) + rng.normal(0, NOISE, n)
    return pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "value": value})


def write_file(path, n, seed):
    detailed_field(n, seed).to_parquet(path)


def from_parquet(client, folder, n, first_seed):
    """Each file has rows from all over the square."""
    folder.mkdir()
    seeds = range(first_seed, first_seed + math.ceil(n / ROWS_PER_FILE))
    paths = [folder / f"{seed:07}.parquet" for seed in seeds]
    client.gather(client.map(write_file, paths, [n // len(seeds)] * len(seeds), seeds))
    frame = dd.read_parquet(folder)
    return frame[["x", "y"]], frame["value"]


@contextmanager
def watched_memory(client):
    """Give the most resident memory so far of each worker and then of this process, in MB."""
    workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
    peaks = np.zeros(len(workers) + 1)
    done = threading.Event()

    def watch():
        while not done.wait(0.1):
            sizes = [process.memory_info().rss / 1e6 for process in [*workers, psutil.Process()]]
            np.maximum(peaks, sizes, out=peaks)

    threading.Thread(target=watch, daemon=True).start()
    yield peaks
    done.set()
    assert all(worker.is_running() for worker in workers), "A worker was restarted."


def scores(model, X, y):
    mean, std = dask.compute(*model.predict(X, return_std=True, include_noise=True))
    errors = np.asarray(y) - mean
    return f"{rms(errors):.4g}, {np.mean(np.abs(errors) < 1.96 * std):.3f}"


def at_scale(client, n):
    """Fit n rows, and predict a tenth as many new ones."""
    with tempfile.TemporaryDirectory() as name:
        training = from_parquet(client, Path(name) / "training", n, 0)
        X, y = from_parquet(client, Path(name) / "new", n // 10, MILLION)
        with watched_memory(client) as peaks:
            start = time.perf_counter()
            model = FRKRegressor().fit(*training)
            fitted = time.perf_counter()
            accuracy = scores(model, X, y)
            predicted = time.perf_counter()
    return {
        "rows": f"{n:,}",
        "δ": model.fine_scale_,
        "local variance": model.local_variance_,
        "fit, s": round(fitted - start),
        "µs a row": f"{(fitted - start) / n * 1e6:.1f}",
        "predict, s": round(predicted - fitted),
        "worker peak MB": round(peaks[:-1].max()),
        "client peak MB": round(peaks[-1]),
        "RMSE, coverage": accuracy,
    }


def terrain():
    """The client's sample holds all of so few sites, unless it is made smaller."""
    data = LOADERS["terrain"]()
    train, test = data.splits[0]
    train = np.random.default_rng(0).permutation(train)
    X = data.X[train]
    y = data.y[train]
    new = (data.X[test], data.y[test])
    lazy = da.from_array(X, chunks=(len(X) // 8 + 1, -1))
    models = {"in memory": FRKRegressor().fit(X, y), "on Dask": FRKRegressor().fit(lazy, y)}
    with (
        patch("sklearn_frk._data.observations.SAMPLE_SITES", len(X) // 3),
        patch("sklearn_frk._data.tiling.TILE_ROWS", len(X) // 8),
    ):
        models["on Dask, in nine tiles"] = FRKRegressor().fit(lazy, y)
    return [
        {
            "fit": name,
            "RMSE, coverage": scores(model, *new),
            "once saved": scores(pickle.loads(pickle.dumps(model)), *new),
        }
        for name, model in models.items()
    ]


def add_arguments(parser):
    parser.add_argument("--millions", type=float, nargs="*", default=[5, 50], help="of rows")
    parser.add_argument("--trim", action="store_true", help="keep Dask's trimming of memory")


def main(args):
    report = Report("dask_scaling")
    if not args.trim:  # trimming has each temporary array paged in afresh
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="2GB",
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        client.run(load_compiled_code)
        report.add("The terrain, shuffled over eight partitions", terrain())
        for millions in args.millions:
            report.add(
                "A detailed field, from Parquet", [at_scale(client, int(millions * MILLION))]
            )
