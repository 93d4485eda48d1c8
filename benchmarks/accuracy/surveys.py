"""Simulated surveys of counts, presence and amounts, whose truth is known.

They tell whether intervals hold the latent field and a region's total, whether a moving outbreak is
followed, and whether counts by district give a better map than the districts' own rates.
"""

from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.special import expit

from benchmarks.common.fields import survey_matern
from benchmarks.common.report import Report
from benchmarks.common.scoring import mean_scores, rms
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor

GRID = (np.indices((20, 20)).reshape(2, -1).T + 0.5) * 5  # over a square of side 100


class Design(NamedTuple):
    family: str
    n_sites: int
    level: float  # the mean of the latent field
    spread: float  # its standard deviation
    smoothness: float
    exposure: int = 1


DESIGNS = {
    "rich counts": Design("poisson", 500, 3, 1, 1.5),
    "rich counts, rough": Design("poisson", 500, 3, 1, 0.5),
    "sparse counts": Design("poisson", 300, -1.5, 1, 1.5),
    "nearly empty counts": Design("poisson", 150, -3.3, 1.2, 1.5),
    "scattered counts": Design("negative_binomial", 400, 1, 1, 1.5),
    "nearly empty scattered counts": Design("negative_binomial", 150, -3, 1.5, 1.5),
    "presence": Design("binomial", 800, 0, 1.5, 2.5),
    "presence, rough": Design("binomial", 1500, 0, 2, 0.5),
    "rare presence": Design("binomial", 500, -3.5, 1.2, 1.5),
    "prevalence, rough": Design("binomial", 200, -1, 1, 0.5, exposure=50),
    "catches": Design("tweedie", 400, 0.5, 1, 1.5),
    "catches, rough": Design("tweedie", 600, 0.5, 1.3, 0.5),
}


def rate_of(design, latent):
    return expit(latent) if design.family == "binomial" else np.exp(latent)


def readings(design, rate, rng):
    if design.family == "binomial":
        return rng.binomial(design.exposure, rate)
    if design.family == "tweedie":  # with p = 1.5 and φ = 2
        return rng.gamma(rng.poisson(rate**0.5), rate**0.5)
    if design.family == "negative_binomial":
        return rng.poisson(rate * rng.gamma(1, 1, len(rate)))
    return rng.poisson(rate)


def survey(design, seed, **options):
    """Score one survey. The regions are the square and its four quarters."""
    rng = np.random.default_rng([seed, design.n_sites])
    field = survey_matern(rng, [30, 30], design.smoothness)
    sites = rng.random((design.n_sites, 2))
    at_sites = design.level + design.spread * field(100 * sites)
    truth = design.level + design.spread * field(GRID)
    model = GeneralizedFRKRegressor(family=design.family, exposure=2, **options)
    X = np.insert(100 * sites, 2, design.exposure, axis=1)
    model.fit(X, readings(design, rate_of(design, at_sites), rng))

    places = np.insert(GRID, 2, 1, axis=1)
    mean, std = model.predict_latent(places, return_std=True)
    quarter = GRID[:, 0] // 50 + 2 * (GRID[:, 1] // 50)
    regions = np.vstack([np.ones(len(GRID)), np.arange(4)[:, None] == quarter])
    low, high = np.quantile(regions @ model.sample_y(places, 400), [0.025, 0.975], axis=1)
    totals = regions @ rate_of(design, truth)
    return {
        "latent RMSE": rms(mean - truth),
        "latent coverage": np.mean(np.abs(mean - truth) < 1.96 * std),
        "totals' coverage": np.mean((low < totals) & (totals < high)),
        "total over the truth": model.predict(places).sum() / totals[0],
    }


def outbreak(seed):
    """Count cases at 80 clinics for 20 weeks, while an outbreak crosses the square."""
    rng = np.random.default_rng(seed)
    lasting = survey_matern(rng, [50, 50], 1.5)
    clinics = rng.uniform(0, 100, (80, 2))

    def log_rate(X):
        centre = np.column_stack([15 + 3.5 * X[:, 2], 30 + 2 * X[:, 2]])
        nearness = np.exp(-np.sum((X[:, :2] - centre) ** 2, axis=1) / 2 / 14**2)
        return 0.5 * lasting(X[:, :2]) + 3 * nearness

    X = np.column_stack([np.tile(clinics, (20, 1)), np.arange(20).repeat(80)])
    y = rng.poisson(np.exp(log_rate(X)))
    places = np.column_stack([GRID, rng.integers(0, 20, 400)])
    counts = GeneralizedFRKRegressor(time=2).fit(X, y).predict_latent(places)
    logs = FRKRegressor(time=2).fit(X, np.log(y + 0.5)).predict(places)
    return {"ours": rms(counts - log_rate(places)), "plain": rms(logs - log_rate(places))}


def districts(seed):
    """Count cases in 80 districts, each of whose people are spread evenly."""
    import geopandas as gpd
    import shapely

    rng = np.random.default_rng(seed)
    field = survey_matern(rng, [40, 40], 1.5)
    square = shapely.box(0, 0, 100, 100)
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, 100, (80, 2))))
    shapes = shapely.intersection(shapely.get_parts(cells), square)
    points = (np.indices((80, 80)).reshape(2, -1).T + 0.5) * 1.25
    district = shapely.STRtree(shapes).nearest(shapely.points(points))
    log_rate = 0.7 * field(points) - 6
    people = rng.lognormal(10, 0.7, len(shapes))
    cases = rng.poisson(people * np.bincount(district, np.exp(log_rate)) / np.bincount(district))

    model = GeneralizedFRKRegressor(exposure="people")
    model.fit(gpd.GeoDataFrame({"people": people}, geometry=shapes), cases)
    places = gpd.GeoDataFrame({"people": np.ones(len(points))}, geometry=shapely.points(points))
    flat = np.log((cases + 0.5) / people)[district]
    return {"ours": rms(model.predict_latent(places) - log_rate), "plain": rms(flat - log_rate)}


def mean_cells(runs, n_jobs):
    means = mean_scores(Parallel(n_jobs)(runs))
    return {name: f"{mean:.3f}" for name, mean in means.items()}


def add_arguments(parser):
    parser.add_argument("--seeds", type=int, default=20, help="surveys of each design")
    parser.add_argument("--jobs", type=int, default=1)


def main(args):
    report = Report("surveys")
    seeds = range(args.seeds)
    n_jobs = args.jobs
    rows = [
        {"survey": f"{name} ({design.n_sites:,})"}
        | mean_cells((delayed(survey)(design, seed) for seed in seeds), n_jobs)
        for name, design in DESIGNS.items()
    ]
    report.add("95% intervals in simulated surveys", rows)
    rows = [
        {"data": run.__name__} | mean_cells((delayed(run)(seed) for seed in range(6)), n_jobs)
        for run in (outbreak, districts)
    ]
    note = "The plain maps are FRKRegressor on log(y + ½), and each district's own rate."
    report.add("RMSE of the log rate", rows, note)
