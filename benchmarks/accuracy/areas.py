"""Change of support: fits to polygons beside fits to their centroids, on one thread.

CPU is for fitting and for predicting with standard errors. Intervals are at 95%.
"""

import time
from functools import partial

import gpboost
import numpy as np
import shapely
from geopandas import GeoSeries

from benchmarks.common.data import require_local
from benchmarks.common.measure import best_setting, load_compiled_code, measure
from benchmarks.common.methods import gpboost_covariances
from benchmarks.common.report import Report
from benchmarks.common.scoring import rms
from sklearn_frk import FRKRegressor
from sklearn_frk.metrics import coverage, crps

BLOCK = 5  # pixels along a footprint's side


def boston():
    table = require_local("boston_towns_to_tracts.csv.gz")
    shapes = GeoSeries.from_wkt(table["wkt"])
    is_town = table["split"] == "train"
    y = table["log_value"].to_numpy()
    return shapes[is_town], y[is_town], shapes[~is_town], y[~is_town]


def satellite():
    """The blocks that have no missing pixel, in units of pixels."""
    table = require_local("heaton_satellite.csv.gz")
    table["x"] = table["lon"].rank(method="dense") - 1
    table["y"] = table["lat"].rank(method="dense") - 1
    blocks = table.groupby([table["x"] // BLOCK, table["y"] // BLOCK])
    table = table[blocks["temp"].transform("count") == BLOCK**2]
    means = blocks[["x", "y", "temp"]].mean()[blocks["temp"].count() == BLOCK**2]
    footprints = GeoSeries.from_xy(means["x"], means["y"]).buffer(BLOCK / 2, cap_style="square")
    pixels = GeoSeries.from_xy(table["x"], table["y"])
    return footprints, means["temp"].to_numpy(), pixels, table["temp"].to_numpy()


def swaths(count=100_000, n_waves=200):
    """Quadrilaterals, no two alike, with the exact means of a rough field plus noise."""
    rng = np.random.default_rng(0)
    side = round(count**0.5) + 1
    centres = np.column_stack(np.divmod(np.arange(count), side)) + rng.normal(0, 0.1, (count, 2))
    angle = 0.3 + centres[:, 0] / side / 2
    along = np.column_stack([np.cos(angle), np.sin(angle)]) * rng.uniform(0.5, 0.7, (count, 1))
    across = np.column_stack([-np.sin(angle), np.cos(angle)]) * rng.uniform(0.4, 0.5, (count, 1))
    corners = [centres + a * along + b * across for a, b in [(-1, -1), (1, -1), (1, 1), (-1, 1)]]
    waves = rng.normal(size=(n_waves, 2)) * np.geomspace(0.01, 3, n_waves)[:, None]
    sizes = np.geomspace(0.25, 0.03, n_waves)
    phases = rng.uniform(0, 2 * np.pi, n_waves)
    places = rng.uniform(1, side - 3, (20_000, 2))
    y = rng.normal(0, 0.1, count)
    truth = 0
    for wave, size, phase in zip(waves, sizes, phases, strict=True):
        damping = np.sinc(along @ wave / np.pi) * np.sinc(across @ wave / np.pi)
        y += size * damping * np.cos(centres @ wave + phase)
        truth += size * np.cos(places @ wave + phase)
    footprints = GeoSeries(shapely.polygons(np.stack(corners, axis=1)))
    return footprints, y, GeoSeries.from_xy(*places.T), truth + rng.normal(0, 0.1, len(places))


def predict_frk(train, y, test):
    start = time.process_time()
    model = FRKRegressor().fit(train, y)
    seconds = time.process_time() - start
    mean, std = model.predict(test, return_std=True, include_noise=True)
    return mean, std, seconds


def predict_gpboost(train, y, test, **covariance):
    start = time.process_time()
    sites = shapely.get_coordinates(train)
    targets = shapely.get_coordinates(test)

    def linear_trend(places):
        standardised = (places - sites.mean(axis=0)) / sites.std(axis=0)
        return np.column_stack([np.ones(len(places)), standardised])

    model = gpboost.GPModel(gp_coords=sites, gp_approx="vecchia", **covariance)
    model.fit(y=y, X=linear_trend(sites))
    seconds = time.process_time() - start
    prediction = model.predict(
        gp_coords_pred=targets, X_pred=linear_trend(targets), predict_var=True
    )
    return prediction["mu"], np.sqrt(prediction["var"]), seconds


def gpboost_error(centres, truth, **covariance):
    return np.mean((predict_gpboost(*centres, **covariance)[0] - truth) ** 2)


def warm_up():
    load_compiled_code()
    footprints, y, places, _ = swaths(150, n_waves=20)
    FRKRegressor(noise_variance=0.01, tol=1).fit(footprints, y).predict(places[:9], return_std=True)


def compare(train, y, test, truth):
    centres = train.centroid, y, test.centroid
    runs = {
        "FRKRegressor, polygons": measure(predict_frk, train, y, test, warm_up=warm_up),
        "FRKRegressor, centroids": measure(predict_frk, *centres, warm_up=warm_up),
    }
    if len(train) < 10_000:
        covariances = gpboost_covariances()
        best = best_setting(partial(gpboost_error, centres, truth), covariances)
        runs[f"GPBoost, centroids, {best}"] = measure(
            predict_gpboost, *centres, **covariances[best]
        )
    for method, run in runs.items():
        mean, std, fit_seconds = run.result
        yield {
            "method": method,
            "RMSE": f"{rms(mean - truth):.3f}",
            "CRPS": f"{crps(truth, mean, std):.3f}",
            "coverage": f"{coverage(truth, mean, std):.3f}",
            "fit, CPU s": f"{fit_seconds:.1f}",
            "CPU s": f"{run.cpu_seconds:.1f}",
            "peak MB": f"{run.peak_mb:.0f}",
        }


DATA = {"boston": boston, "satellite": satellite, "swaths": swaths}


def add_arguments(parser):
    parser.add_argument("--data", nargs="+", choices=DATA, default=list(DATA))


def main(args):
    report = Report("areas")
    for name in args.data:
        train, y, test, truth = DATA[name]()
        note = f"{len(train):,} training polygons, and {len(test):,} targets."
        report.add(name, list(compare(train, y, test, truth)), note)
