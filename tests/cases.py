"""Synthetic data sets that the tests share."""

from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import k1
from sklearn.base import clone

FORMS = ["matern", "unstructured"]
BOXES = {"line": [10], "plane": [10, 7], "volume": [10, 7, 5]}
REGIONS = {  # west, east, south and north
    "region": (-20, 25, 30, 55),
    "date line": (160, 200, -30, -5),
    "pole": (-180, 180, 72, 90),
    "globe": (-180, 180, -90, 90),
}
GEOMETRIES = [*BOXES, *REGIONS]


class Case(NamedTuple):
    X: np.ndarray  # coordinates, then one covariate
    y: np.ndarray
    options: dict


def sites(geometry, n, rng):
    if geometry in BOXES:
        sides = BOXES[geometry]
        return rng.uniform(0, sides, (n, len(sides)))
    west, east, south, north = REGIONS[geometry]
    height = rng.uniform(*np.sin(np.radians([south, north])), n)
    return np.column_stack([rng.uniform(west, east, n), np.degrees(np.arcsin(height))])


def unit_vectors(lon_lat):
    lon, lat = np.radians(lon_lat.T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def make_case(geometry="plane", n=300, seed=0, noise=0.3):
    """A few waves, a covariate of slope 2, and noise."""
    rng = np.random.default_rng(seed)
    coordinates = sites(geometry, n, rng)
    is_flat = geometry in BOXES
    points = coordinates if is_flat else unit_vectors(coordinates)
    points = (points - points.mean(axis=0)) / points.std(axis=0).max()
    waves = np.sin(points @ rng.normal(0, 1.6, (points.shape[1], 6)) + rng.uniform(0, 6, 6))
    covariate = rng.normal(size=n)
    y = 3 + 0.7 * waves.sum(axis=1) + 2 * covariate + rng.normal(0, noise, n)
    options = {
        "metric": "euclidean" if is_flat else "great_circle",
        "coords": list(range(coordinates.shape[1])),
    }
    return Case(np.column_stack([coordinates, covariate]), y, options)


class _Started(Exception):
    """Ends a fit once it has chosen the model to start from."""


def first_of(model, X, y, weight=None):
    """The model that a fit would start from, and the objective that it would climb."""

    def stop(start, objective):
        raise _Started(start, objective)

    with patch("sklearn_frk._fitting.fit.on_a_sample", stop), pytest.raises(_Started) as caught:
        clone(model).fit(X, y, weight)
    return caught.value.args


def moved(model, steps):
    """With the logs of its free parameters moved by some steps."""
    steps = np.broadcast_to(steps, len(model.free()))
    values = {p.name: p.value * np.exp(step) for p, step in zip(model.free(), steps, strict=True)}
    unbounded = [replace(p, lowest=0, highest=np.inf) for p in model.parameters]
    return model.replace(parameters=tuple(unbounded)).at(values)


def finite_differences(function, model):
    """In the log of each free parameter."""
    steps = 1e-5 * np.eye(len(model.free()))
    return np.array([function(moved(model, h)) - function(moved(model, -h)) for h in steps]) / 2e-5


def square_knots(nx, ny, width=10, height=7):
    return np.stack(
        np.meshgrid(np.linspace(0, width, nx), np.linspace(0, height, ny)), axis=-1
    ).reshape(-1, 2)


def matern_field(coordinates, reach, rng):
    """An exact draw, of unit variance and smoothness 1."""
    lags = np.linspace(1e-9, 30, 30_000)
    correlation = np.interp(
        np.sqrt(8) / reach * cdist(coordinates, coordinates), lags, lags * k1(lags)
    )
    np.fill_diagonal(correlation, 1 + 1e-4)
    return np.linalg.cholesky(correlation) @ rng.normal(size=len(coordinates))


def wave_field(rng, length, smoothness, stretch=(1, 1), n_waves=1500):
    """A Matérn field of unit variance and range ``length``, as a function of the coordinates."""
    scales = np.sqrt(8 * smoothness / rng.chisquare(2 * smoothness, (n_waves, 1))) / length
    waves = scales * rng.normal(size=(n_waves, len(stretch))) / stretch
    phases = 2 * np.pi * rng.random(n_waves)
    return lambda X: np.sqrt(2 / n_waves) * np.cos(X @ waves.T + phases).sum(axis=1)


FAMILIES = ["poisson", "negative_binomial", "binomial", "gamma", "tweedie"]


def readings(family, latent, exposure, rng, dispersion=0.5, power=1.4):
    """A draw of y at each value of the latent field."""
    mean = exposure * np.exp(latent)
    if family == "binomial":
        return rng.binomial(exposure.astype(int), 1 / (1 + np.exp(-latent)))
    if family == "tweedie":
        counts = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
        scale = dispersion * (power - 1) * mean ** (power - 1)
        return rng.gamma(counts * (2 - power) / (power - 1), scale)
    if family != "poisson":
        mean = rng.gamma(1 / dispersion, dispersion * mean)
    return mean if family == "gamma" else rng.poisson(mean)


def make_readings(family, geometry="plane", n=300, seed=0):
    """Like ``make_case``, with an exposure as the last column."""
    X, latent, options = make_case(geometry, n, seed, noise=0)
    rng = np.random.default_rng(seed)
    exposure = rng.integers(1, 6, n).astype(float)
    y = readings(family, (latent - 3 - 1.5 * X[:, -1]) * 0.8, exposure, rng)
    return Case(np.column_stack([X, exposure]), y, options | {"family": family, "exposure": -1})
