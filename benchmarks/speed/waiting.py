"""What a user waits for, each as a ratio of two times from the same run."""

import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np

from benchmarks.common.data import LOADERS, require_local
from benchmarks.common.fields import MILLION, scattered
from benchmarks.common.flops import dgemm_rate, factor_flops
from benchmarks.common.measure import THREAD_VARIABLES
from benchmarks.common.report import ROOT
from benchmarks.common.tables import add_tables_option, run_tables
from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor, Variogram
from sklearn_frk._linalg import SparseCholesky
from sklearn_frk._utils.workers import Workers, single_blas_thread

REPEATS = 3


def seconds(function, *args, **kwargs):
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def ratio(name, pair, repeats=REPEATS):
    """The medians of two times that are taken in turn, and of their ratio."""
    first, second = np.transpose([pair() for _ in range(repeats)])
    return {
        "what": name,
        "s": f"{np.median(first):.3g}",
        "over s": f"{np.median(second):.3g}",
        "ratio": f"{np.median(first / second):.2f}",
    }


def grid():
    data = LOADERS["satellite"]()
    train = data.splits[0][0]
    model = FRKRegressor()

    def pair():
        fit = seconds(model.fit, data.X[train], data.y[train])
        return seconds(model.predict_grid, shape=(1000, 1000)), fit

    yield ratio("a million nodes with errors, over the satellite fit", pair)


def totals():
    hauls = require_local("pcod.csv.gz")
    cells = require_local("pcod_grid.csv.gz")
    X = hauls.loc[:, :"depth_scaled2"]
    cells = cells.merge(hauls["year"].drop_duplicates(), how="cross")[list(X)]
    model = GeneralizedFRKRegressor(family="tweedie", time="year").fit(X, hauls["density"])
    yearly = partial(seconds, model.predict_blocks, cells, cells["year"], total=True)
    name = "the errors of cod's yearly totals, over the totals alone"
    yield ratio(name, lambda: (yearly(return_std=True), yearly()), repeats=1)


def variogram():
    X, y = scattered(12_000, noise=0.3)
    new, _ = scattered(12_000, seed=1)
    given = FRKRegressor(covariance=Variogram(1, 0.2, 2.5, 0.09)).fit(X, y)
    default = FRKRegressor(covariance="matern").fit(X, y)

    def seconds_per_place(model, places):
        return seconds(model.predict, places, return_std=True) / len(places)

    def pair():
        return seconds_per_place(given, new), seconds_per_place(default, new)

    yield ratio("a place with a Variogram on 12,000 noisy sites, over the default's", pair)


def binary():
    X, y = scattered(300_000)
    labels = np.random.default_rng(0).logistic(y) > 0

    def pair():
        return seconds(FRKClassifier().fit, X, labels), seconds(FRKRegressor().fit, X, y)

    yield ratio("300,000 binary rows, over as many Gaussian ones", pair, repeats=1)


def compiling():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    command = [sys.executable, "-c", re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]]

    def pair():
        with tempfile.TemporaryDirectory() as cache:
            limits = dict.fromkeys(THREAD_VARIABLES, "1")
            environment = os.environ | limits | {"NUMBA_CACHE_DIR": cache}
            run = partial(subprocess.run, command, env=environment, capture_output=True, check=True)
            first = seconds(run)
            second = seconds(run)
        return first, second

    yield ratio("the README's example, the first run over the second", pair, repeats=1)


def jobs():
    satellite = LOADERS["satellite"]()
    train = satellite.splits[0][0]
    sets = {
        "the satellite fit": (satellite.X[train], satellite.y[train]),
        "5,000 of its rows": (satellite.X[train][::21], satellite.y[train][::21]),
        "a million rows": scattered(MILLION),
    }
    A = np.random.default_rng(0).random((600, 600))

    @single_blas_thread()
    def products(n_jobs):
        list(Workers(n_jobs).map(lambda _: A @ A, range(200), ""))

    def fits(X, y):
        return [seconds(FRKRegressor(n_jobs=n_jobs).fit, X, y) for n_jobs in (1, 2)]

    for name, (X, y) in sets.items():
        yield ratio(f"{name}, one job over two", partial(fits, X, y))
    yield ratio("dense products, likewise", lambda: [seconds(products, n) for n in (1, 2)])


@single_blas_thread()
def factor():
    for n_knots in (10_000, 40_000, 100_000):
        model = FRKRegressor(n_knots=n_knots, b_bounds="fixed", tol=10, local_variance=False)
        posterior = model.fit(*scattered(5 * n_knots))._posterior
        dissection = posterior.factor._dissection
        least = min(
            seconds(SparseCholesky, posterior.precision, dissection) for _ in range(REPEATS)
        )
        yield {
            "knots": len(posterior.eta),
            "Gflop/s, with its assembly": round(factor_flops(dissection) / least / 1e9),
            "dgemm's": round(dgemm_rate()),
        }


TABLES = {
    "grid": grid,
    "totals": totals,
    "variogram": variogram,
    "binary": binary,
    "compiling": compiling,
    "jobs": jobs,
    "factor": factor,
}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("waiting", TABLES, args.tables)
