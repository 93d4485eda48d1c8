"""Groups, smooth effects and varying slopes: their accuracy on simulations, and their cost."""

import time
import tracemalloc

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.common.fields import matern, square
from benchmarks.common.scoring import mean_scores
from benchmarks.common.tables import add_tables_option, run_tables
from sklearn_frk import FRKRegressor

N_ROWS = 600
N_NEW = 400
N_SEEDS = 60
NOISE = 0.3


def matern_kernel(points, length):
    distances = np.sqrt(12) * cdist(points, points) / length
    return (1 + distances) * np.exp(-distances)


def simulated(kind, rng, size=1.0):
    """A column, its effect or slope at each row, its part of y, and that part's covariance."""
    places = square(rng, N_ROWS + N_NEW)
    column = rng.uniform(-2, 2, N_ROWS + N_NEW)
    if kind == "varying":
        slope = 1 + size * matern(rng, [50, 50], 1.5)(places) / 2
        covariance = size**2 * np.outer(column, column) * matern_kernel(places, 50) / 4
        return places, column, slope, slope * column, covariance
    if kind == "group":
        column = rng.choice(60, len(column), p=rng.dirichlet(np.full(60, 2)))
        part = size * rng.normal(size=60)[column]
        correlation = column[:, None] == column
    else:
        part = size * matern(rng, [4], 1.5)(column[:, None]) + column
        correlation = matern_kernel(column[:, None], 4)
    return places, column, part - part[:N_ROWS].mean(), part, size**2 * correlation


def accuracy_on(kind, seed, size=1.0):
    rng = np.random.default_rng(seed)
    places, column, effect, part, covariance = simulated(kind, rng, size)
    truth = matern(rng, [25, 25], 1.5)(places) + part
    X = np.column_stack([places, column])
    y = truth[:N_ROWS] + rng.normal(0, NOISE, N_ROWS)
    regressors = np.column_stack([np.ones(len(X)), X[:, : 2 if kind == "group" else 3]])
    if size > 0:  # the reference is kriging with the true covariance
        C = covariance + matern_kernel(places, 25) + 100 * regressors @ regressors.T
        of_readings = C[:N_ROWS, :N_ROWS] + NOISE**2 * np.eye(N_ROWS)
        reference = C[N_ROWS:, :N_ROWS] @ np.linalg.solve(of_readings, y)
    else:  # it is a fit that lacks the effect
        plain = regressors[:, 1:]
        reference = FRKRegressor().fit(plain[:N_ROWS], y).predict(plain[N_ROWS:])
    model = FRKRegressor(effects={2: kind}).fit(X[:N_ROWS], y)
    mean, std = model.predict(X[N_ROWS:], return_std=True)
    estimate, effect_std = model.predict_effect(X[N_ROWS:], 2, return_std=True)
    return {
        "MSE": np.mean((mean - truth[N_ROWS:]) ** 2),
        "reference MSE": np.mean((reference - truth[N_ROWS:]) ** 2),
        "process covered": np.mean(np.abs(mean - truth[N_ROWS:]) < 1.96 * std),
        "effect covered": np.mean(np.abs(estimate - effect[N_ROWS:]) < 1.96 * effect_std),
    }


def rmse_ratio(scores):
    return f"{np.sqrt(scores['MSE'] / scores['reference MSE']):.3f}"


def accuracy():
    for kind in ("group", "smooth", "varying"):
        needed = mean_scores([accuracy_on(kind, seed, size=1) for seed in range(N_SEEDS)])
        needless = mean_scores([accuracy_on(kind, seed, size=0) for seed in range(N_SEEDS)])
        yield {
            "kind": kind,
            "RMSE over that of the true covariance": rmse_ratio(needed),
            "coverage of the process": f"{needed['process covered']:.3f}",
            "of the effect": f"{needed['effect covered']:.3f}",
            "RMSE where needless, over that without": rmse_ratio(needless),
        }


def cost(count=100_000):
    """Each fit beside that of the same field with linear covariates."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 100, (count, 5)), columns=["x", "y", "a", "b", "c"])
    places = X[["x", "y"]].to_numpy()
    levels = rng.normal(0, 0.3, 10_000)
    y = matern(rng, [10, 10], 1.0, 300)(places) + rng.normal(0, 0.3, count)
    farm = (X["x"] // 1 * 100 + X["y"] // 1).astype(int)
    observer = rng.integers(10_000, size=count)
    smooth = dict.fromkeys("abc", "smooth")
    cases = {
        "linear covariates": (X, 0, None),
        "10,000 local levels": (X.assign(g=farm), levels[farm], {"g": "group"}),
        "10,000 scattered levels": (X.assign(g=observer), levels[observer], {"g": "group"}),
        "three smooth effects": (X, np.sin(X[list(smooth)] / 20).sum(axis=1) / 3, smooth),
        "a varying slope": (X, X["a"] * np.sin(X["x"] / 20) / 100, {"a": "varying"}),
    }
    seconds = {}
    peak_mib = {}
    for name, (table, part, effects) in cases.items():
        tracemalloc.start()
        start = time.process_time()
        FRKRegressor(effects=effects).fit(table, y + part)
        seconds[name] = time.process_time() - start
        peak_mib[name] = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        time_ratio = seconds[name] / seconds["linear covariates"]
        memory_ratio = peak_mib[name] / peak_mib["linear covariates"]
        yield {
            "effects": name,
            "CPU s": f"{seconds[name]:.1f} ({time_ratio:.1f})",
            "peak MiB": f"{peak_mib[name]:.0f} ({memory_ratio:.1f})",
        }


TABLES = {"accuracy": accuracy, "cost": cost}


def add_arguments(parser):
    add_tables_option(parser, TABLES)


def main(args):
    run_tables("effects", TABLES, args.tables)
