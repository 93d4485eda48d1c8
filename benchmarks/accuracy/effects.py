"""Groups, smooth effects and varying slopes: their accuracy on simulations, and their cost."""

import time
import tracemalloc

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.common.fields import matern, square
from benchmarks.common.measure import load_compiled_code
from benchmarks.common.tables import add_tables_option, run_tables
from sklearn_frk import FRKRegressor

N_ROWS, N_NEW, N_SEEDS, NOISE = 600, 400, 60, 0.3


def matern_kernel(points, length):
    distances = np.sqrt(12) * cdist(points, points) / length
    return (1 + distances) * np.exp(-distances)


def simulated(kind, rng, size=1.0):
    """A column, its effect or slope at each row, its part of y, and that part's covariance."""
    places, a = square(rng, N_ROWS + N_NEW), rng.uniform(-2, 2, N_ROWS + N_NEW)
    if kind == "group":
        a = rng.choice(60, len(a), p=rng.dirichlet(np.full(60, 2)))
        part, covariance = rng.normal(size=60)[a], a[:, None] == a
    elif kind == "smooth":
        part, covariance = matern(rng, [4], 1.5)(a[:, None]), matern_kernel(a[:, None], 4)
    else:
        slope = 1 + size * matern(rng, [50, 50], 1.5)(places) / 2
        return places, a, slope, slope * a, size**2 * np.outer(a, a) * matern_kernel(places, 50) / 4
    part = size * part + (kind == "smooth") * a
    return places, a, part - part[:N_ROWS].mean(), part, size**2 * covariance


def accuracy_on(kind, seed, size=1.0):
    rng = np.random.default_rng(seed)
    places, a, effect, part, covariance = simulated(kind, rng, size)
    truth = matern(rng, [25, 25], 1.5)(places) + part
    X, y = np.column_stack([places, a]), truth[:N_ROWS] + rng.normal(0, NOISE, N_ROWS)
    regressors = np.column_stack([np.ones(len(X)), X[:, : 2 if kind == "group" else 3]])
    C = covariance + matern_kernel(places, 25) + 100 * regressors @ regressors.T
    best = C[N_ROWS:, :N_ROWS] @ np.linalg.solve(C[:N_ROWS, :N_ROWS] + NOISE**2 * np.eye(N_ROWS), y)
    if not size:  # the comparison is with a fit that lacks the effect
        plain = X[:, : regressors.shape[1] - 1]
        best = FRKRegressor().fit(plain[:N_ROWS], y).predict(plain[N_ROWS:])
    model = FRKRegressor(effects={2: kind}).fit(X[:N_ROWS], y)
    mean, std = model.predict(X[N_ROWS:], return_std=True)
    found, error = model.predict_effect(X[N_ROWS:], 2, return_std=True)
    return (
        np.mean((mean - truth[N_ROWS:]) ** 2),
        np.mean((best - truth[N_ROWS:]) ** 2),
        np.mean(np.abs(mean - truth[N_ROWS:]) < 1.96 * std),
        np.mean(np.abs(found - effect[N_ROWS:]) < 1.96 * error),
    )


def accuracy():
    for kind in ("group", "smooth", "varying"):
        needed, needless = (
            np.mean([accuracy_on(kind, seed, size) for seed in range(N_SEEDS)], axis=0)
            for size in (1, 0)
        )
        yield {
            "kind": kind,
            "RMSE over that of the true covariance": f"{np.sqrt(needed[0] / needed[1]):.3f}",
            "coverage of the process": f"{needed[2]:.3f}",
            "of the effect": f"{needed[3]:.3f}",
            "RMSE where needless, over that without": f"{np.sqrt(needless[0] / needless[1]):.3f}",
        }


def cost(count=100_000):
    """Each fit beside that of the same field with linear covariates."""
    load_compiled_code()
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 100, (count, 5)), columns=["x", "y", "a", "b", "c"])
    places, levels = X[["x", "y"]].to_numpy(), rng.normal(0, 0.3, 10_000)
    y = matern(rng, [10, 10], 1.0, 300)(places) + rng.normal(0, 0.3, count)
    farm, observer = (X["x"] // 1 * 100 + X["y"] // 1).astype(int), rng.integers(10_000, size=count)
    smooth = dict.fromkeys("abc", "smooth")
    cases = {
        "linear covariates": (X, 0, None),
        "10,000 local levels": (X.assign(g=farm), levels[farm], {"g": "group"}),
        "10,000 scattered levels": (X.assign(g=observer), levels[observer], {"g": "group"}),
        "three smooth effects": (X, np.sin(X[list(smooth)] / 20).sum(axis=1) / 3, smooth),
        "a varying slope": (X, X["a"] * np.sin(X["x"] / 20) / 100, {"a": "varying"}),
    }
    plain = None
    for name, (table, part, effects) in cases.items():
        tracemalloc.start()
        start = time.process_time()
        FRKRegressor(effects=effects).fit(table, y + part)
        own = time.process_time() - start, tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        plain = plain or own
        yield {
            "effects": name,
            "CPU s": f"{own[0]:.1f} ({own[0] / plain[0]:.1f})",
            "peak MiB": f"{own[1]:.0f} ({own[1] / plain[1]:.1f})",
        }


TABLES = {"accuracy": accuracy, "cost": cost}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("effects", TABLES, args.tables)
