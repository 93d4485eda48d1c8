"""CPU and peak memory over those of MuyGPyS, and over those of an earlier commit.

Each call runs in a fresh process on one thread, and the two sides of a ratio run in turn. MuyGPyS
has the smoothness that predicts the test rows best. The earlier commit is taken from git.
"""

import sys
import time
import warnings
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy.stats import gmean

from benchmarks.common import muygpys
from benchmarks.common.data import LOADERS, require_local
from benchmarks.common.fields import scattered
from benchmarks.common.measure import best_setting, checked_out, load_compiled_code, measure
from benchmarks.common.methods import predict_frk
from benchmarks.common.scoring import rms
from benchmarks.common.tables import add_tables_option, run_tables
from benchmarks.yardstick.sets import SETS
from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor

PEER_SETS = "us", "airs", "rio-stretches", "satellite", "terrain"
TIE = 0.01  # of settings whose errors are this close, the first runs


def error_of_muygpys(data, **setting):
    train, test = data.splits[0]
    return rms(data.y[test] - muygpys.predict_muygpys(data, train, test, **setting)[0])


def against_muygpys():
    ratios = []
    for name in PEER_SETS:
        data = LOADERS[name]()
        data = replace(data, splits=data.splits[:1])
        train, test = data.splits[0]
        best = best_setting(partial(error_of_muygpys, data), muygpys.SETTINGS, TIE)
        ours = measure(predict_frk, data, train, test, warm_up=load_compiled_code)
        theirs = measure(muygpys.predict_muygpys, data, train, test, **muygpys.SETTINGS[best])
        errors = [rms(data.y[test] - run.result[0]) for run in (ours, theirs)]
        ratios.append(ours.cpu_seconds / theirs.cpu_seconds)
        yield {
            "data": data.title,
            "its setting": best,
            "RMSE: ours, its": f"{errors[0]:#.4g}, {errors[1]:#.4g}",
            "CPU s: ours, its": f"{ours.cpu_seconds:.2f}, {theirs.cpu_seconds:.2f}",
            "CPU ratio": f"{ratios[-1]:.2f}",
        }
    yield {"data": "geometric mean", "CPU ratio": f"{gmean(ratios):.2f}"}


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
    add_tables_option(parser, ["muygpys", "commit"])
    parser.add_argument("--commit", default="dea36c4", help="by default that of release 0.4")


def main(args):
    tables = {"muygpys": against_muygpys, "commit": partial(against_commit, args.commit)}
    run_tables("versus", tables, args.tables)
