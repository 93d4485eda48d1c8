"""FRKRegressor beside other packages at their best settings, on the same splits and one thread.

A peer's setting is the one with the least error on the test rows of a trial. CPU is for one fit at
that setting and for predicting with standard errors, summed over the splits. Scores are of held-out
observations, and intervals are at 95%. The fifths are those of `coverage_by_roughness`.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.common import muygpys
from benchmarks.common.data import LOADERS, DataUnavailableError
from benchmarks.common.measure import best_setting, measure
from benchmarks.common.methods import (
    METHOD_NAMES,
    Method,
    design_matrix,
    methods_for,
    predict_every_split,
    unit_vectors,
)
from benchmarks.common.report import Report
from benchmarks.common.scoring import is_covered, quantile_crps, rms
from sklearn_frk.diagnostics._residuals import roughness
from sklearn_frk.metrics import coverage, crps

TILES = 12  # along each side
TIE = 0.01  # tiles cannot tell squared errors this close apart, so the simpler setting runs
# GPBoost's trials take over an hour, so their outcome is kept. `--retune` repeats them.
GPBOOST_SETTINGS = {
    "matern, ν = 0.5": ["simulated", "airs", "rio-ties", "rio-stretches"],
    "matern, ν = 1.5": ["meuse", "gravity"],
    "matern_ard, ν = 0.5": ["us", "us-january", "satellite", "noaa"],
    "matern_ard, ν = 1.5": ["us-july", "satellite-pixels", "terrain-2k", "terrain-10k", "terrain"],
    "matern_space_time, ν = 0.5": ["jason"],
}
# Heaton et al. (2019) on the satellite data, as reprinted in the FRK v2 paper of
# Sainsbury-Dale, Zammit-Mangion and Cressie.
HEATON_SATELLITE = {
    "FRK": {"RMSE": 2.44, "CRPS": 1.44, "coverage": 0.79},
    "LatticeKrig": {"RMSE": 1.68, "CRPS": 0.87, "coverage": 0.96},
    "NNGP": {"RMSE": 1.64, "CRPS": 0.85, "coverage": 0.95},
    "SPDE": {"RMSE": 1.53, "CRPS": 0.83, "coverage": 0.97},
}


def needs_tiles(data, n_rows):
    return len(data.splits[0][0]) > n_rows and not data.advice


def trial_of(data, n_rows):
    """The first splits, or random tiles of a large one, which keep its density and its gaps."""
    train, test = data.splits[0]
    if not needs_tiles(data, n_rows):
        return replace(data, splits=data.splits[: max(n_rows // len(train), 1)])
    sites = data.X[:, :2]
    column, row = (TILES * (sites - sites.min(0)) / np.ptp(sites, axis=0) / 1.001).astype(int).T
    tile_rank = np.random.default_rng(0).permutation(TILES**2)[TILES * row + column]
    last = np.sort(tile_rank[train])[n_rows]
    return replace(data, splits=[(train[tile_rank[train] <= last], test[tile_rank[test] <= last])])


def held_out(data):
    return np.concatenate([data.y[test] for _, test in data.splits])


def squared_error(predict, data, **setting):
    return np.mean((held_out(data) - predict_every_split(predict, data, **setting)[0]) ** 2)


def fifths(data):
    """The positions of each fifth among the held-out rows, from the smoothest to the roughest."""
    sites = unit_vectors(data.X[:, :2]) if data.metric == "great_circle" else data.X[:, :2]
    if data.has_time:  # a day counts as a degree, so that neighbours are near in both
        sites = np.column_stack([sites, np.radians(data.X[:, 2])])
    table = np.column_stack([design_matrix(data), data.y])
    local = [
        roughness(sites[train], table[train], table.shape[1] - 1, sites[test])
        for train, test in data.splits
    ]
    return np.array_split(np.concatenate(local).argsort(), 5)


def methods_to_run(name, data, is_retuned):
    methods = methods_for(data)
    if not (data.has_time or data.advice):
        methods["muygpys"] = Method("MuyGPyS", muygpys.predict_muygpys, muygpys.SETTINGS)
    for setting, names in GPBOOST_SETTINGS.items():
        if name in names and not is_retuned:
            peer = methods["gpboost"]
            methods["gpboost"] = replace(peer, settings={setting: peer.settings[setting]})
    return methods


def evaluate(method, data, groups, trial_rows):
    print(f"{data.title}: {method.label}", file=sys.stderr)
    if method.predict is muygpys.predict_muygpys:  # which is quick enough to try on all the rows
        trial_rows = len(data.y) * len(data.splits)
    trial = partial(squared_error, method.predict, trial_of(data, trial_rows))
    name = best_setting(trial, method.settings, TIE if needs_tiles(data, trial_rows) else 0)
    run = measure(
        predict_every_split, method.predict, data, warm_up=method.warm_up, **method.settings[name]
    )
    y = held_out(data)
    mean = run.result[0]
    std = run.result[1]
    quantiles = run.result[2:].T
    row = {"method": method.label, "setting": name, "RMSE": f"{rms(y - mean):#.4g}"}
    if quantiles.size:
        row["CRPS"] = f"{np.mean(quantile_crps(y, quantiles)):#.4g}"
        row["95%"] = f"{np.mean(is_covered(y, quantiles)):.3f}"
    elif not np.isnan(std).all():
        row["CRPS"] = f"{crps(y, mean, std):#.4g}"
        row["50%"] = f"{coverage(y, mean, std, level=0.5):.3f}"
        row["95%"] = f"{coverage(y, mean, std):.3f}"
        for heading, rows in [("smoothest fifth", groups[0]), ("roughest fifth", groups[-1])]:
            row[heading] = f"{coverage(y[rows], mean[rows], std[rows]):.3f}"
    return row | {"CPU s": f"{run.cpu_seconds:.2f}", "peak MB": f"{run.peak_mb:.0f}"}


def add_arguments(parser):
    parser.add_argument("--data", nargs="+", choices=LOADERS, default=list(LOADERS))
    parser.add_argument("--methods", nargs="+", choices=METHOD_NAMES, default=METHOD_NAMES)
    parser.add_argument(
        "--trial-rows",
        type=int,
        default=10_000,
        help="about how many training rows a peer's settings are tried on",
    )
    parser.add_argument(
        "--retune",
        action="store_true",
        help="try GPBoost's settings again; tiles choose badly for satellite and simulated",
    )


def main(args):
    report = Report("peers")
    for name in args.data:
        try:
            data = LOADERS[name]()
        except DataUnavailableError as reason:
            print(f"Skipping {name}: {reason}.", file=sys.stderr)
            continue
        methods = methods_to_run(name, data, args.retune)
        chosen = [method for key, method in methods.items() if key in args.methods]
        groups = fifths(data)
        train, test = data.splits[0]
        rows = [evaluate(method, data, groups, args.trial_rows) for method in chosen]
        note = f"{len(data.splits)} × ({len(train):,} training rows, {len(test):,} test rows)."
        report.add(data.title, rows, note)
        if name == "satellite":
            report.add(
                "The same split, as published by Heaton et al. (2019)",
                [{"method": method, **scores} for method, scores in HEATON_SATELLITE.items()],
                "Their figures, from other machines, as reprinted by Sainsbury-Dale, "
                "Zammit-Mangion and Cressie. Their test was blind, and ours was not.",
            )
