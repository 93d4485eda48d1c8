"""The cost of the paper's model on one core: a fold of its data, and an EM iteration against n."""

import itertools
import time
import warnings

import numpy as np

from benchmarks.common import data
from benchmarks.common.measure import measure
from benchmarks.common.report import Report
from sklearn_frk import FRKRegressor

PAPER = {
    "covariance": "unstructured",
    "n_knots": 369,
    "metric": "great_circle",
    "noise_variance": 2.059,
}


def fit_seconds(X, y, **options):
    """The median CPU time of three fits."""
    warnings.simplefilter("ignore", UserWarning)  # about the paper's noise variance, and max_iter
    seconds = []
    for _ in range(3):
        start = time.process_time()
        FRKRegressor(**PAPER, **options).fit(X, y)
        seconds.append(time.process_time() - start)
    return np.median(seconds)


def iteration_milliseconds(X, y):
    """From two fits that differ only in their number of iterations."""
    short = fit_seconds(X, y, method="em", tol=0, max_iter=10)
    long = fit_seconds(X, y, method="em", tol=0, max_iter=410)
    return 1000 * (long - short) / 400


def main(args):
    stations = data.LOADERS["us"]()
    train, _ = stations.splits[0]
    X = stations.X[train]
    y = stations.y[train]
    report = Report("paper_speed")
    rows = [{"resolutions": count} for count in (1, 2, 3, 4)]
    for row, method in itertools.product(rows, ("em", "aecm")):
        run = measure(fit_seconds, X, y, method=method, n_resolutions=row["resolutions"])
        row[method.upper()] = f"{run.result:.2f}"
    report.add(f"CPU seconds for one fit to {len(y):,} stations", rows)

    rng = np.random.default_rng(0)
    many_X = X.repeat(100, axis=0) + rng.normal(0, 0.02, (100 * len(X), 3))
    many_y = y.repeat(100) + rng.normal(0, 1, 100 * len(y))
    few_ms = measure(iteration_milliseconds, X, y).result
    many_ms = measure(iteration_milliseconds, many_X, many_y).result
    rows = [
        {"rows": f"{len(y):,}", "ms": f"{few_ms:.2f}"},
        {"rows": f"{len(many_y):,}", "ms": f"{many_ms:.2f}"},
    ]
    report.add("One EM iteration", rows, f"The ratio is {many_ms / few_ms:.2f}.")
