"""What a fit costs when it is given another fit's covariance, over what that first fit cost."""

import time

import numpy as np

from benchmarks.common.data import LOADERS
from benchmarks.common.measure import load_compiled_code
from benchmarks.common.report import Report
from sklearn_frk import FRKRegressor


def timed_fit(X, y, **options):
    start = time.process_time()
    model = FRKRegressor(**options).fit(X, y)
    return model, time.process_time() - start


def main(args):
    load_compiled_code()
    rows = []
    for name in ("meuse", "us", "terrain-10k", "airs", "noaa", "satellite"):
        data = LOADERS[name]()
        train, test = data.splits[0]
        X = data.X[train]
        y = data.y[train]
        new = data.X[test]
        first, cost = timed_fit(X, y, **data.options)
        again, reused = timed_fit(X, y, covariance=first.covariance_, **data.options)
        change = np.abs(again.predict(new) - first.predict(new)).max()
        rows.append(
            {"data": data.title, "CPU ratio": f"{reused / cost:.2f}", "change": f"{change:.0e}"}
        )
    Report("reuse").add("Fitting again with covariance_", rows)
