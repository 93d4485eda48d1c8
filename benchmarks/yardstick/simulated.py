"""Trials on made-up surveys, whose layouts and fields span what users bring."""

import numpy as np
import shapely
from geopandas import GeoSeries
from scipy.special import expit

from benchmarks.common.fields import matern, square
from benchmarks.common.scoring import Trial
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor

N_HELD_OUT = 2000


def read_field(rng, field, X, new, noise, transform=lambda y: y, **options):
    """A trial on noisy readings of a field, at the places X and at the held-out ones."""
    y = transform(field(X) + rng.normal(0, noise, len(X)))
    y_held_out = transform(field(new) + rng.normal(0, noise, len(new)))
    model = FRKRegressor(coords=list(range(X.shape[1])), **options)
    return Trial(model, X, y, new, y_held_out)


def scattered(rng, n, smoothness, noise, ranges=(30, 30), **options):
    field = matern(rng, ranges, smoothness)
    return read_field(rng, field, square(rng, n), square(rng, N_HELD_OUT), noise, **options)


def clustered(rng):
    towns = square(rng, 12)[rng.integers(12, size=900)] + rng.normal(0, 2, (900, 2))
    X = rng.permutation(np.vstack([towns, square(rng, 700)]))
    return read_field(rng, matern(rng, (20, 20), 1.0), X[:800], X[800:], 0.2)


def uneven(rng):
    """The detail and the noise are five times as large in some places as in others."""
    X = square(rng, 2000 + N_HELD_OUT)
    broad = matern(rng, (60, 60), 2.5)
    detail = matern(rng, (8, 8), 1.0)(X) + rng.normal(0, 0.3, len(X))
    y = broad(X) + detail * np.exp(0.8 * np.sin(X[:, 0] / 15) * np.cos(X[:, 1] / 20)) / 2
    return Trial(FRKRegressor(), X[:2000], y[:2000], X[2000:], y[2000:])


def lines(rng, smoothness):
    along = np.linspace(0, 100, 150)
    sways = 0.3 * np.sin(along * rng.uniform(0.03, 0.1, (12, 1)) + rng.uniform(0, 6, (12, 1)))
    X = np.column_stack([(np.linspace(0, 100, 12)[:, None] + sways).ravel(), np.tile(along, 12)])
    return read_field(rng, matern(rng, (12, 12), smoothness), X, square(rng, N_HELD_OUT), 0.02)


def profiles(rng, smoothness, n_profiles, dimension):
    """Casts across a section, or boreholes in a volume, each read at fifty depths."""

    def layout(count, n_depths):
        places = rng.uniform(0, 2000, (count, dimension - 1)).repeat(n_depths, axis=0)
        return np.column_stack([places, np.tile(np.linspace(0, 50, n_depths), count)])

    ranges = [500 * (dimension - 1)] * (dimension - 1) + [15]
    field = matern(rng, ranges, smoothness)
    return read_field(rng, field, layout(n_profiles, 50), layout(100, 15), 0.05)


def stations(rng):
    def layout(count):
        return np.column_stack([square(rng, count).repeat(40, axis=0), np.tile(range(40), count)])

    moving = matern(rng, (60, 60, 4), 1.5)
    lasting = matern(rng, (40, 40), 1.5)
    shared = matern(rng, (6,), 1.5)

    def field(X):
        return moving(X) + lasting(X[:, :2]) + shared(X[:, 2:])

    trial = read_field(rng, field, layout(40), layout(30), 0.2)
    return trial._replace(model=FRKRegressor(time=2))


def shower(rng):
    def field(X):
        return 30.0 * (np.hypot(*(X - [60, 35]).T) < 12)

    return read_field(rng, field, square(rng, 400), square(rng, N_HELD_OUT), 0)


def hot_spots(rng):
    """A low background with a few narrow peaks, as pollutants have."""
    centres = square(rng, 8)
    heights = rng.lognormal(2, 1, 8)

    def field(X):
        return np.exp(-np.sum((X[:, None] - centres) ** 2, axis=2) / 8) @ heights

    return read_field(rng, field, square(rng, 1000), square(rng, N_HELD_OUT), 0.1)


def districts(rng):
    """Means over a hundred cells of uneven size are taken down to points."""
    field = matern(rng, (25, 25), 1.0)
    nodes = square(rng, 10_000)
    frame = shapely.box(0, 0, 100, 100)
    cells = shapely.voronoi_polygons(shapely.multipoints(square(rng, 100)), extend_to=frame)
    cells = shapely.intersection(shapely.get_parts(cells), frame)
    values = field(nodes)
    y = np.array([values[shapely.contains_xy(cell, *nodes.T)].mean() for cell in cells])
    new = square(rng, 500)
    return Trial(FRKRegressor(), GeoSeries(cells), y, GeoSeries.from_xy(*new.T), field(new))


def counts_or_presence(rng, family):
    X = square(rng, 1500)
    latent = matern(rng, (30, 30), 1.0)(X)
    y = rng.poisson(np.exp(1 + latent)) if family == "poisson" else rng.binomial(1, expit(latent))
    return Trial(GeneralizedFRKRegressor(family=family), X[:750], y[:750], X[750:], y[750:])


def seeds(count, design, *arguments, **options):
    def trials():
        return (design(np.random.default_rng(seed), *arguments, **options) for seed in range(count))

    return trials


SIMULATED = {
    "few-sites": seeds(24, scattered, 80, 1.5, 0.3, (50, 50)),
    "rough": seeds(6, scattered, 1000, 0.5, 0.1),
    "smooth": seeds(6, scattered, 1000, 2.5, 0.02),
    "noisy": seeds(6, scattered, 3000, 1.5, 1.0),
    "anisotropic": seeds(6, scattered, 800, 1.5, 0.2, (60, 20)),
    "clustered": seeds(6, clustered),
    "uneven": seeds(6, uneven),
    "lines-rough": seeds(6, lines, 0.5),
    "lines-smooth": seeds(6, lines, 2.5),
    "section-rough": seeds(8, profiles, 0.5, 12, 2),
    "section-smooth": seeds(8, profiles, 1.5, 12, 2),
    "boreholes": seeds(4, profiles, 1.5, 25, 3),
    "stations": seeds(6, stations),
    "lognormal": seeds(8, scattered, 800, 1.0, 0.3, transform=lambda y: np.exp(1.5 * y)),
    "dry": seeds(8, scattered, 600, 1.5, 0.1, transform=lambda y: np.maximum(y - 0.5, 0) ** 1.5),
    "censored": seeds(
        8, scattered, 400, 2.5, 0.1, (40, 40), transform=lambda y: np.where(y < 0.5, 0.15, y)
    ),
    "shower": seeds(8, shower),
    "hot-spots": seeds(8, hot_spots),
    "districts": seeds(6, districts),
    "counts": seeds(6, counts_or_presence, "poisson"),
    "presence": seeds(6, counts_or_presence, "binomial"),
}
