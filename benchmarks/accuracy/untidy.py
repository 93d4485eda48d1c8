"""The defaults on data with gross errors or heavy tails."""

import time

import numpy as np

from benchmarks.common import data
from benchmarks.common.scoring import rms
from benchmarks.common.tables import add_tables_option, run_tables
from sklearn_frk import FRKRegressor


def mistyped(y, share, seed=0):
    """The readings with a share of them wrong by 2 to 6 standard deviations, and those rows."""
    rng = np.random.default_rng(seed)
    wrong = rng.choice(len(y), round(share * len(y)), replace=False)
    y = y.copy()
    y[wrong] += y.std() * rng.uniform(2, 6, len(wrong)) * rng.choice([-1, 1], len(wrong))
    return y, wrong


def gross_errors():
    for name in ("us", "gravity", "terrain-10k", "terrain", "noaa"):
        dataset = data.LOADERS[name]()
        train, test = dataset.splits[0]
        for share in (0, 0.002, 0.02):
            y, wrong = mistyped(dataset.y[train], share)
            row = {"data": dataset.title, "wrong rows": len(wrong)}
            for robust in (False, "auto"):
                start = time.process_time()
                model = FRKRegressor(robust=robust, **dataset.options).fit(dataset.X[train], y)
                errors = model.predict(dataset.X[test]) - dataset.y[test]
                row[f"RMSE, {robust}"] = f"{rms(errors):#.4g}"
                row[f"CPU s, {robust}"] = f"{time.process_time() - start:.1f}"
            found = np.isin(model.outliers_, wrong)
            yield row | {"found": found.sum(), "others discounted": (~found).sum()}


def tails():
    """The share of the held-out rows that intervals from predict_quantiles hold."""
    levels = np.array([0.5, 0.95, 0.999])
    for name in ("rio-ties", "rio-stretches", "gravity", "satellite-pixels"):
        dataset = data.LOADERS[name]()
        train, test = dataset.splits[0]
        for robust in (False, "auto"):
            model = FRKRegressor(robust=robust, **dataset.options)
            model.fit(dataset.X[train], dataset.y[train])
            truth = dataset.y[test, None]
            ends = np.append(1 - levels, 1 + levels) / 2
            quantiles = model.predict_quantiles(dataset.X[test], ends, include_noise=True)
            low, high = np.hsplit(quantiles, 2)
            shares = np.mean((low <= truth) & (truth <= high), axis=0)
            row = {"data": dataset.title, "robust": robust}
            for level, share in zip(levels, shares, strict=True):
                row[f"{100 * level:g}%"] = f"{share:.3f}"
            yield row


TABLES = {"errors": gross_errors, "tails": tails}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("untidy", TABLES, args.tables)
