"""Designs whose extents or spacings say little of the field's scales."""

import contourpy
import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial.distance import cdist

from sklearn_frk import FRKRegressor
from sklearn_frk.exceptions import DataWarning
from sklearn_frk.metrics import coverage

from cases import wave_field

SEEDS = pytest.mark.parametrize("seed", range(3))
pytestmark = pytest.mark.mostly_slow


def rmse(model, X, truth):
    return np.sqrt(np.mean((model.predict(X) - truth) ** 2))


@SEEDS
def test_two_plots_are_mapped_as_well_far_apart_as_side_by_side(seed):
    rng = np.random.default_rng(seed)
    local = rng.uniform(0, 100, (700, 2))
    is_second = np.arange(700) % 2
    near = local + np.outer(is_second, [200, 0])
    far = local + np.outer(is_second, [1e5, 0])
    truth = wave_field(rng, 50, 1.5)(near)
    y = truth[:300] + rng.normal(0, 0.2, 300)
    errors = [rmse(FRKRegressor().fit(X[:300], y), X[300:], truth[300:]) for X in (near, far)]
    assert errors[1] < 1.15 * errors[0]


@SEEDS
def test_one_stray_easting_leaves_the_map_alone(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 2000, (600, 2)) + np.array([5e5, 5e6])
    truth = wave_field(rng, 900, 1.5)(X)
    y = truth[:200] + rng.normal(0, 0.2, 200)
    mistyped = X[:200].copy()
    mistyped[0, 0] *= 10
    errors = [rmse(FRKRegressor().fit(own, y), X[200:], truth[200:]) for own in (X[:200], mistyped)]
    assert errors[1] < 1.15 * errors[0]


@SEEDS
def test_boreholes_show_an_oblique_strike(seed):
    rng = np.random.default_rng(seed)
    collars = rng.uniform(0, 3000, (80, 2)).repeat(20, axis=0)
    X = np.column_stack([collars, np.tile(np.arange(20) * 25.0, 80)])
    strike, across = np.array([[1, 1, 0], [1, -1, 0]]) / np.sqrt(2)
    scaled = np.column_stack([X @ strike / 1000, X @ across / 150, X[:, 2] / 90])
    covariance = np.exp(-2 * cdist(scaled, scaled)) + 0.1 * np.eye(len(X))
    y = np.linalg.cholesky(covariance) @ rng.normal(size=len(X))
    model = FRKRegressor(coords=[0, 1, 2]).fit(X, y)
    assert abs(model.fine_scale_anisotropy_direction_ @ strike) > 0.95


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_noise_on_an_even_line_is_not_taken_for_detail(seed):
    X = np.linspace(0, 1, 200)[:, None]
    noise = np.random.default_rng(seed).normal(0, 0.1, 200)
    model = FRKRegressor().fit(X, np.sin(9 * X[:, 0]) + noise)
    assert model.noise_variance_ == pytest.approx(noise.var(), rel=0.25)
    assert rmse(model, X, np.sin(9 * X[:, 0])) < 0.04


@SEEDS
def test_intervals_hold_between_digitised_contours(seed):
    rng = np.random.default_rng(seed)
    ground = wave_field(rng, 1200, 2.5)
    axis = np.linspace(0, 1000, 126)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    tracer = contourpy.contour_generator(axis, axis, ground(nodes).reshape(126, 126))
    levels = np.arange(-4, 4, 0.4)
    rows = np.vstack([np.insert(line, 2, at, 1) for at in levels for line in tracer.lines(at)])
    X, y = np.hsplit(np.unique(rows.round(2), axis=0), [2])
    with pytest.warns(DataWarning, match="contour"):
        model = FRKRegressor().fit(X, y[:, 0])
    new = rng.uniform(0, 1000, (800, 2))
    triangles = LinearNDInterpolator(X, y[:, 0])(new)
    is_inside = np.isfinite(triangles)
    new = new[is_inside]
    assert coverage(ground(new), *model.predict(new, return_std=True)) > 0.8
    assert rmse(model, new, ground(new)) < 1.2 * np.std(triangles[is_inside] - ground(new))


def test_small_samples_get_only_slight_directions_by_chance():
    ratios = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.uniform(0, 100, (80, 2))
        y = wave_field(rng, 50, 1.5)(X) + rng.normal(0, 0.3, 80)
        ratios.append(FRKRegressor().fit(X, y).anisotropy_ratio_.max())
    assert np.median(ratios) < 1.6


def test_a_section_whose_axes_look_alike_is_mapped_as_in_other_units():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 100, (1500, 2))  # in km and in metres
    truth = wave_field(rng, 1, 1.5, [100, 2])(X)
    y = truth[:700] + rng.normal(0, 0.1, 700)
    in_units = (X, X * [1000, 1])
    errors = [rmse(FRKRegressor().fit(own[:700], y), own[700:], truth[700:]) for own in in_units]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
