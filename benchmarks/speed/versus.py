"""CPU and peak memory over those of an earlier commit, which is taken from git.

Each call runs in a fresh process on one thread, and the two sides of a ratio run in turn.
"""

import sys
import time
import warnings
from unittest.mock import patch

import numpy as np
from scipy.stats import gmean

from benchmarks.common.data import LOADERS, require_local
from benchmarks.common.fields import scattered
from benchmarks.common.measure import checked_out, load_compiled_code, measure
from benchmarks.common.report import Report
from benchmarks.yardstick.sets import SETS
from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor


def cpu_seconds(function, *args, **kwargs):
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        function(*args, **kwargs)
    return time.process_time() - start


def yardstick():
    """The CPU of the first trial of each set."""

    def fit_and_predict(model, X, y, new, _):
        model.fit(X, y).predict(new, return_std=True)

    return [cpu_seconds(fit_and_predict, *next(iter(trials()))) for trials in SETS.values()]


def binary_rows():
    X, y = scattered(300_000)
    return [cpu_seconds(FRKClassifier().fit, X, np.random.default_rng(0).logistic(y) > 0)]


def million_nodes():
    data = LOADERS["satellite"]()
    train = data.splits[0][0]
    model = FRKRegressor().fit(data.X[train], data.y[train])
    return [cpu_seconds(model.predict_grid, shape=(1000, 1000))]


def yearly_totals():
    hauls = require_local("pcod.csv.gz")
    X = hauls.loc[:, :"depth_scaled2"]
    cells = require_local("pcod_grid.csv.gz").merge(hauls["year"].drop_duplicates(), how="cross")
    cells = cells[list(X)]
    model = GeneralizedFRKRegressor(family="tweedie", time="year").fit(X, hauls["density"])
    return [cpu_seconds(model.predict_blocks, cells, cells["year"], total=True, return_std=True)]


TASKS = {
    "the yardstick's first trials, in the geometric mean": yardstick,
    "300,000 binary rows": binary_rows,
    "a million-node map with errors": million_nodes,
    "the errors of cod's yearly totals": yearly_totals,
}


def warm_up():
    """Compile what the tasks need, which includes the loops of the families."""
    load_compiled_code()
    X, y = scattered(400)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = GeneralizedFRKRegressor(family="tweedie").fit(X, np.maximum(y, 0))
    model.predict_blocks(X / 2, np.arange(400) % 2, return_std=True)


def against_commit(commit):
    with checked_out(commit) as folder:
        earlier_path = patch.object(sys, "path", [folder, *sys.path])  # which a new process takes
        with earlier_path:
            measure(warm_up)  # or compiling would count towards its peak memory
        for name, task in TASKS.items():
            now = measure(task, warm_up=warm_up)
            with earlier_path:
                before = measure(task, warm_up=warm_up)
            yield {
                "task": name,
                f"CPU s: now, at {commit}": f"{gmean(now.result):.3g}, {gmean(before.result):.3g}",
                "CPU ratio": f"{gmean(now.result) / gmean(before.result):.2f}",
                "peak MB": f"{now.peak_mb:.0f}, {before.peak_mb:.0f}",
            }


def add_arguments(parser):
    parser.add_argument("--commit", default="dea36c4", help="by default that of release 0.4")


def main(args):
    Report("versus").add(f"Against {args.commit}", list(against_commit(args.commit)))
