"""Euclidean axes with scales of their own, and height on the sphere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from sklearn_frk import FRKRegressor, metrics

from cases import make_case, square_knots, wave_field
from dense import matern


def readings(rng, n_places, width, levels):
    """Places on a square, each read at every level."""
    places = rng.uniform(0, width, (n_places, 2))
    return np.column_stack([places.repeat(len(levels), axis=0), np.tile(levels, n_places)])


def survey(name, seed):
    """Training and test rows, their values, the ranges along the axes, and the noise."""
    rng = np.random.default_rng(seed)
    if name == "boreholes":
        X, new = (readings(rng, n, 2000, np.linspace(0, 50, k)) for n, k in ((40, 40), (50, 12)))
        ranges = np.array([1200, 1200, 10])
        noise = 0.1
    elif name == "daily":
        X, new = (readings(rng, n, 6e5, np.arange(30)) for n in (40, 20))
        ranges = np.array([4e5, 4e5, 4])
        noise = 0.2
    else:  # a vertical section, in km and metres
        X, new = rng.uniform(0, [40, 3000], (2, 700, 2))
        ranges = np.array([20, 300])
        noise = 0.1
    field = wave_field(rng, 1, 1.5, ranges, n_waves=600)
    y, truth = (field(rows) + rng.normal(0, noise, len(rows)) for rows in (X, new))
    return X, y, new, truth, ranges, noise


@pytest.mark.parametrize("name", ["boreholes", "daily", "section"])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_unlike_axes_come_near_kriging_with_the_true_covariance(name, seed):
    X, y, new, truth, ranges, noise = survey(name, seed)
    model = FRKRegressor(coords=list(range(len(ranges)))).fit(X, y)
    C = matern(cdist(np.vstack([new, X]) / ranges, X / ranges), 1.5)
    best = C[: len(new)] @ np.linalg.solve(C[len(new) :] + noise**2 * np.eye(len(X)), y)
    mean, std = model.predict(new, return_std=True, include_noise=True)
    assert np.linalg.norm(mean - truth) < 1.15 * np.linalg.norm(best - truth)
    assert 0.92 <= metrics.coverage(truth, mean, std) <= 0.975
    shape = model.fine_scale_axis_ranges_ / ranges
    assert shape.max() < 1.4 * shape.min()
    along = model.fine_scale_axis_ranges_  # the principal axes lie close to the coordinates'
    assert 1 <= model.fine_scale_anisotropy_ratio_ / (along.max() / along.min()) * (1 + 1e-9) < 1.3
    assert f"{model.fine_scale_axis_ranges_[-1]:.4g}" in model.summary()


@pytest.mark.parametrize("name", ["boreholes", "section", "height"])
@pytest.mark.slow
def test_the_unit_of_depth_changes_no_prediction(name):
    X, y, new, *_ = survey("daily" if name == "height" else name, 2)
    X, y, options = X[:600], y[:600], {"coords": list(range(X.shape[1]))}
    if name == "height":
        X = X / [1e5, 1e5, 1]
        new = new / [1e5, 1e5, 1]
        options["metric"] = "great_circle"
    results = []
    for unit in (1, 1e-6, 3280.84):
        units = np.append(np.ones(X.shape[1] - 1), unit)
        model = FRKRegressor(**options).fit(X * units, y)
        results.append([*model.predict(new * units, True), model.fine_scale_axis_ranges_ / units])
    for result in results[1:]:
        for found, expected in zip(result, results[0], strict=True):
            assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.mostly_slow
def test_ordinary_maps_keep_their_units(seed, monkeypatch):
    X, y, _ = make_case(n=500, seed=seed)
    X[:, 0] *= 1 + seed / 2
    model = FRKRegressor(n_knots=100).fit(X, y)
    monkeypatch.setattr("sklearn_frk._fitting.choices.axis_scales._has_two_units", lambda _: False)
    assert_array_equal(model.predict(X), FRKRegressor(n_knots=100).fit(X, y).predict(X))
    assert "along" not in model.summary()


@pytest.mark.slow
@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("dimension", [2, 3])
def test_intervals_hold_between_precise_profiles(dimension, smoothness):
    covered = []
    options = {"coords": list(range(dimension))}
    for seed in range(3):
        rng = np.random.default_rng(seed)
        places = (
            np.linspace(0, 2000, 15)[:, None] if dimension == 2 else square_knots(4, 4, 2e3, 2e3)
        )
        X = np.column_stack([places.repeat(80, 0), np.tile(np.linspace(0, 50, 80), len(places))])
        field = wave_field(rng, 1, smoothness, [400 * (dimension - 1)] * (dimension - 1) + [12])
        new = rng.uniform(0, X.max(axis=0), (1000, dimension))
        model = FRKRegressor(**options).fit(X, field(X) + rng.normal(0, 0.02, len(X)))
        covered.append(metrics.coverage(field(new), *model.predict(new, return_std=True)))
    assert np.mean(covered) > 0.88


def test_dipping_layers_keep_their_anisotropy():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, [2000, 50], (800, 2))
    field = wave_field(rng, 1, 1.5, [1500, 8])
    y = field(X - X[:, :1] * [0, 0.02]) + rng.normal(0, 0.05, 800)
    along, down = FRKRegressor().fit(X, y).fine_scale_anisotropy_direction_
    assert down / along == pytest.approx(0.02, rel=0.2)


def test_without_anisotropy_there_is_one_scale():
    X, y, *_ = survey("section", 0)
    model = FRKRegressor(anisotropy=False, n_knots=100).fit(X, y)
    assert_array_equal(model.axis_ranges_, model.range_[:, None].repeat(2, axis=1))


def test_grids_of_unlike_axes():
    X, y, *_ = survey("boreholes", 0)
    model = FRKRegressor(coords=[0, 1, 2], n_knots=200).fit(X[:400], y[:400])
    assert model.predict_grid(region=(0, 1000, 5, 5, 0, 50))["mean"].shape == (50, 1, 50)
    depths = np.arange(6.0).reshape(2, 3)
    grid = model.predict_grid((0, 1000, 0, 500), shape=(2, 3), covariates={2: depths})
    assert grid["mean"].dims == ("y", "x")
    assert_allclose(grid["mean"][1, 2], model.predict([[1000, 500, 5]]))
    x, north, _ = X[0]
    column = model.predict_grid((x, x, north, north, 50, 60), shape=(11, 1, 1), max_distance=4.5)
    assert int(column["mean"].count()) == 5  # in the user's units
