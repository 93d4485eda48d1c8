"""Nested, spherical and tilted variograms, against GSTools, gstat and the dense equations."""

import os
import pickle
from dataclasses import replace
from pathlib import Path

import gstools
import numpy as np
import pandas as pd
import pytest
import shapely
from geopandas import GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from sklearn_frk import FRKRegressor, Variogram
from sklearn_frk.diagnostics import experimental_variogram, semivariogram
from sklearn_frk.plotting import plot_directional_variograms, plot_variogram_map

from sizes import set_sizes

pytestmark = pytest.mark.filterwarnings("ignore:The given variogram does not fit")
SHORT = Variogram(0.4, 15, nugget=0.1, shape="spherical")
NESTED = SHORT + Variogram(1, (40, 80), azimuth=30, shape="spherical")
TILTED = Variogram(1, (50, 100, 20), nugget=0.02, azimuth=40, shape="spherical", dip=-25, plunge=20)


def covariance(variogram, first, second):
    """Of readings, so with the nugget at a lag of zero."""
    lags = (first[:, None] - second).reshape(-1, first.shape[1])
    sill = variogram.nugget + sum(own.sill for own in variogram.structures)
    return sill - variogram.semivariance(lags).reshape(len(first), -1)


def drawn(variogram, X, seed=0):
    noise = np.random.default_rng(seed).normal(size=len(X))
    return 3 + np.linalg.cholesky(covariance(variogram, X, X)) @ noise


def scattered(n, dimension=2, seed=0):
    return np.random.default_rng(seed).uniform(0, 100, (n, dimension))


def boreholes(n_holes=60, seed=0):
    return np.array([(*top, -z) for top in scattered(n_holes, seed=seed) for z in range(0, 60, 4)])


def kriged(variogram, X, y, trend="constant"):
    return FRKRegressor(coords=range(X.shape[1]), covariance=variogram, trend=trend).fit(X, y)


def in_gstools():
    # Its angles are anticlockwise from east, and its first range lies along them.
    long = gstools.Spherical(2, var=1, len_scale=[80, 40], angles=np.radians(60))
    return gstools.Spherical(2, var=0.4, len_scale=15), long


def test_a_nested_spherical_model_is_that_of_gstools():
    X, new = np.split(scattered(340), [300])
    y = drawn(NESTED, X)
    isotropic = SHORT + Variogram(1, 60, shape="spherical")
    peer = gstools.Spherical(2, var=0.4, len_scale=15, nugget=0.1)
    peer += gstools.Spherical(2, var=1, len_scale=60)
    mean, variance = gstools.krige.Ordinary(peer, X.T, y, pseudo_inv=False)(new.T)
    found = kriged(isotropic, X, y).predict(new, True, include_noise=True)
    assert_allclose(found, [mean, np.sqrt(variance)], atol=1e-6)


def test_block_means_under_two_anisotropies_follow_from_the_covariances_of_gstools():
    X = scattered(300)
    y = drawn(NESTED, X)
    nodes = 40 + scattered(60, seed=1) / 5
    points = np.vstack([X, nodes])
    lags = (points[:, None] - points).reshape(-1, 2).T
    C = sum(own.cov_spatial(lags) for own in in_gstools()).reshape(360, 360)
    averaging = np.eye(3).repeat(20, axis=1) / 20
    system = np.block([[C[:300, :300] + 0.1 * np.eye(300), np.ones((300, 1))], [np.ones(300), 0]])
    right = np.vstack([C[:300, 300:] @ averaging.T, np.ones(3)])
    weights = np.linalg.solve(system, right)
    variance = np.diag(averaging @ C[300:, 300:] @ averaging.T - weights.T @ right)
    found = kriged(NESTED, X, y).predict_blocks(nodes, np.arange(3).repeat(20), return_std=True)
    assert_allclose(found, [y @ weights[:300], np.sqrt(variance)], atol=1e-6)


def test_joint_errors_are_those_of_the_dense_equations():
    X = scattered(600)
    new = np.vstack([X[:2], 40 + scattered(28, seed=1) / 5])
    model = kriged(NESTED, X, drawn(NESTED, X), trend=None)
    field = replace(NESTED, nugget=0)
    between = covariance(field, X, new)
    expected = covariance(field, new, new)
    expected -= between.T @ np.linalg.solve(covariance(NESTED, X, X), between)
    assert_allclose(model.predict(new, return_cov=True)[1], expected, atol=1e-8)
    assert_allclose(np.cov(model.sample_y(new, 20_000, random_state=0)), expected, atol=0.02)
    boxes = GeoSeries(shapely.box(40, 40, [45, 50, 60], 50))
    between_boxes = model.predict(boxes, return_cov=True)[1]
    assert_allclose(between_boxes.diagonal(), model.predict(boxes, True)[1] ** 2)


@pytest.mark.parametrize("is_nested", [False, True])
def test_draws_of_a_nearly_noiseless_gaussian_field_have_its_standard_errors(is_nested):
    X, new = np.split(scattered(600), [200])
    variogram = Variogram(1, 30, nugget=1e-6, shape="gaussian")
    if is_nested:
        variogram += Variogram(1e-5, 30, smoothness=2.5)
    model = kriged(variogram, X, drawn(variogram, X))
    draws = model.sample_y(new, 2000, random_state=0)
    assert_allclose(draws.std(axis=1), model.predict(new, True)[1], rtol=0.08)


def test_wide_cells_are_the_means_of_points_that_fill_them():
    X = scattered(700)
    model = kriged(NESTED, X, drawn(NESTED, X))
    cells = model.predict_grid((25, 75, 25, 75), 50, support="cell")
    nodes = np.mgrid[0.5:100, 0.5:100].reshape(2, -1).T
    quarters = (nodes // 50) @ [1, 2]
    mean, std = model.predict_blocks(nodes, quarters, return_std=True)
    assert_allclose(cells["mean"].values.ravel(), mean, atol=0.1 * std.min())
    assert_allclose(cells["std"].values.ravel(), std, rtol=0.05)


def test_a_tilted_model_in_a_volume_is_that_of_gstools():
    X, new = np.split(scattered(340, 3), [300])
    y = drawn(TILTED, X)
    # GSTools turns about x, then y, then z, and has its first range along x.
    frame = Rotation.from_euler("ZYX", [90 - 40, 25, 20], degrees=True)
    angles = frame.as_euler("zyx")
    peer = gstools.Spherical(3, var=1, len_scale=[100, 50, 20], nugget=0.02, angles=angles)
    assert_allclose(peer.main_axes()[0], frame.apply([1, 0, 0]))
    mean, variance = gstools.krige.Ordinary(peer, X.T, y, pseudo_inv=False)(new.T)
    found = kriged(TILTED, X, y).predict(new, True, include_noise=True)
    assert_allclose(found, [mean, np.sqrt(variance)], atol=1e-6)


@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_the_three_angles_are_those_of_gstat():
    # krige(v ~ 1, ..., vgm(1, "Sph", 100, 0.1, anis = c(40, 340, 25, 0.6, 0.3))) in gstat 2.1
    X = np.array([[0, 0, 0], [30, 10, -12], [10, 40, 6], [50, 45, -20], [20, 20, -3]])
    variogram = Variogram(1, (60, 100, 30), None, 0.1, 40, "spherical", dip=340, plunge=25)
    found = kriged(variogram, X, [1, 3, 2, 5, 4]).predict([[25, 30, -8]], True, include_noise=True)
    assert_allclose(np.ravel(found), [3.6815780965, np.sqrt(0.44927276254)], atol=1e-6)


@pytest.mark.skipif("SKLEARN_FRK_DATA" not in os.environ, reason="needs the real data")
def test_the_results_of_gstat_on_the_meuse():
    # All are from gstat 2.1, by the translations in the docs.
    meuse = pd.read_csv(Path(os.environ["SKLEARN_FRK_DATA"]) / "meuse.csv")
    X = meuse[["x", "y"]].to_numpy(float)
    y = np.log(meuse["zinc"])
    new = np.array([[179500.0, 330500], [180500, 332000], [181100, 333300]])
    nested = Variogram(0.15, 200, 0.5, 0.05) + Variogram(
        0.45, (550, 1100), None, None, 40, "spherical"
    )
    model = kriged(nested, X, y)
    mean, std = model.predict(new, True, include_noise=True)
    assert_allclose(mean, [5.2214678832, 5.1102864845, 5.8382873529], atol=1e-6)
    assert_allclose(std**2, [0.29603678260, 0.23847633481, 0.21371267649], atol=1e-6)

    nodes = (new[:, None] + np.mgrid[-30:31:20, -30:31:20].reshape(2, -1).T).reshape(-1, 2)
    mean, std = model.predict_blocks(nodes, np.arange(3).repeat(16), return_std=True)
    assert_allclose(mean, [5.2228431881, 5.1198527588, 5.8400381705], atol=1e-6)
    assert_allclose(std**2, [0.162831893134, 0.112774863376, 0.086429671063], atol=1e-6)

    gaussian = Variogram(0.6, 400 * np.sqrt(2), nugget=0.1, shape="gaussian")
    mean, std = kriged(gaussian, X, y, "linear").predict(new, True, include_noise=True)
    assert_allclose(mean, [5.0641694069, 5.0066613544, 5.8609748755], atol=1e-6)
    assert_allclose(std**2, [0.13850443355, 0.13776172144, 0.11979384974], atol=1e-6)

    _, empirical, n_pairs = (own[[0, 1, 7, 14]] for own in experimental_variogram(X, y))
    assert_array_equal(n_pairs, [57, 299, 564, 415])
    assert_allclose(empirical, [0.12344793491, 0.21621848530, 0.61867685869, 0.57482273407])
    found = experimental_variogram(X, y, azimuth=45, max_distance=1000, n_bins=4)
    assert_allclose(found.distance, [178.73908291, 382.99470133, 629.69521013, 879.91592240])
    assert_allclose(found.empirical, [0.14213729524, 0.25850127886, 0.34009408045, 0.44077845397])


@pytest.mark.parametrize("direction", [None, (0.6, 0.8, 0), (0, 0, -1)])
def test_the_experimental_variogram_is_that_of_gstools(direction):
    X = scattered(400, 3)
    y = drawn(TILTED, X)
    _, expected, counts = gstools.vario_estimate(
        X.T, y, np.linspace(0, 60, 6), direction=direction, return_counts=True
    )
    angles = {}
    if direction:
        east, north, up = direction
        angles = {"azimuth": np.degrees(np.arctan2(east, north)), "dip": 90 * up}
    found = experimental_variogram(X, y, [0, 1, 2], max_distance=60, n_bins=5, **angles)
    assert_allclose(found.empirical, expected)
    assert_array_equal(found.n_pairs, counts)


def test_on_the_sphere_lags_are_in_km_and_cross_the_date_line():
    X = pd.DataFrame({"lon": [179.5, -179.5, 179.5], "lat": [60, 60, 62]})
    east = experimental_variogram(X, [0, 2, 10], azimuth=90, max_distance=300)
    north = experimental_variogram(X, [0, 2, 10], azimuth=0, tolerance=5, max_distance=300)
    assert_allclose(np.ravel([east, north]), [55.6, 2, 1, 222.4, 50, 1], rtol=1e-3)


def test_thinning_spares_the_short_lags_and_ignores_the_order_of_rows(monkeypatch):
    X = boreholes()
    y = drawn(TILTED, X)
    whole = experimental_variogram(X, y, [0, 1, 2])
    set_sizes(monkeypatch, variogram_pairs=20_000)
    thinned = experimental_variogram(X, y, [0, 1, 2])
    assert_array_equal(thinned.n_pairs[:3], whole.n_pairs[:3])
    assert thinned.n_pairs[-1] < whole.n_pairs[-1] / 5
    assert_allclose(thinned.empirical, whole.empirical, rtol=0.15)
    assert_allclose(experimental_variogram(X[::-1], y[::-1], [0, 1, 2]), thinned)


def test_a_fits_semivariogram_has_every_short_lag_of_many_rows():
    X = boreholes(200)
    y = drawn(TILTED, X)
    found = semivariogram(kriged(TILTED, X, y), X, y, 3, 6)
    expected = experimental_variogram(X, y, [0, 1, 2], max_distance=6, n_bins=3)
    assert_array_equal(found.n_pairs, expected.n_pairs)
    assert_allclose(found.empirical, expected.empirical)
    assert_allclose(found.fitted[1:], found.empirical[1:], rtol=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_the_angles_are_estimated_from_boreholes(seed):
    X = boreholes(seed=seed)
    found = kriged(Variogram(shape="spherical"), X, drawn(TILTED, X, seed)).variogram_
    assert_allclose([found.azimuth, found.dip, found.plunge], [40, -25, 20], atol=15)
    assert_allclose(np.log(found.range), np.log(TILTED.range), atol=0.5)


@pytest.mark.parametrize("held", ["first", "second", "neither"])
def test_what_is_left_out_of_a_nested_model_is_at_the_peak_of_the_likelihood(held):
    X = scattered(500)
    truth = Variogram(1, 8, nugget=0.05, shape="gaussian") + Variogram(2, 50, shape="spherical")
    y = drawn(truth, X)
    first = Variogram(1 if held == "first" else None, nugget=0.05, shape="gaussian")
    second = Variogram(2 if held == "second" else None, shape="spherical")
    model = kriged(first + second, X, y)
    short, long = model.variogram_.structures
    assert_allclose(np.log([short.sill, short.range]), np.log([1, 8]), atol=0.35)
    assert {"first": short.sill == 1, "second": long.sill == 2, "neither": True}[held]
    assert model.log_likelihood_ > kriged(truth, X, y).log_likelihood_ - 1
    assert_allclose(kriged(model.variogram_, X, y).predict(X + 1), model.predict(X + 1))


def test_the_order_of_the_structures_does_not_matter():
    X = scattered(500)
    y = drawn(Variogram(1, 70, nugget=0.02, shape="spherical") + Variogram(0.5, 8, 2.5), X)
    parts = Variogram(shape="spherical"), Variogram(smoothness=2.5)
    one = kriged(parts[0] + parts[1], X, y)
    other = kriged(parts[1] + parts[0], X, y)
    assert one.log_likelihood_ == pytest.approx(other.log_likelihood_, abs=1)
    assert one.variogram_.range > 4 * other.variogram_.range


def test_a_thin_seam_is_found_along_a_given_azimuth():
    X = boreholes(40) * [1, 1, 0.1]
    truth = Variogram(1, (50, 150, 1), nugget=0.05, azimuth=30, shape="spherical")
    found = kriged(Variogram(azimuth=30, shape="spherical"), X, drawn(truth, X)).variogram_
    assert_allclose(np.log(found.range), np.log(truth.range), atol=0.4)


def test_the_offsets_of_holes_do_not_pass_for_directions():
    places = boreholes(40)
    hole = np.arange(40).repeat(15)
    y = drawn(Variogram(0.3, 50, nugget=0.05, shape="spherical"), places)
    y += np.random.default_rng(1).normal(size=40)[hole]
    X = np.column_stack([places, hole])
    model = FRKRegressor(coords=[0, 1, 2], effects={3: "group"}, trend="constant")
    model.set_params(covariance=Variogram(shape="spherical")).fit(X, y)
    assert_allclose(np.log(model.variogram_.range), np.log(50), atol=0.5)
    expected = model.predict(X[:5])
    model.set_params(covariance=model.covariance_).fit(X, y)
    assert_allclose(model.predict(X[:5]), expected)


def test_leaving_one_out_is_exact():
    X = scattered(400)
    crossed = Variogram(0.5, (3, 100), 0.5, 0.01) + Variogram(0.5, (100, 3), 0.5)
    y = drawn(crossed, X)
    precision = np.linalg.inv(covariance(crossed, X, X))
    expected = y - precision @ y / precision.diagonal(), precision.diagonal() ** -0.5
    found = kriged(crossed, X, y, trend=None).loo_predict(True, include_noise=True)
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_a_white_structure_averages_out_over_cells():
    X = np.mgrid[5:100:10, 5:100:10].reshape(2, -1).T
    y = drawn(SHORT, X)
    white = replace(SHORT, nugget=0) + Variogram(0.1, shape="white")
    found, expected = (
        kriged(own, X, y).predict_grid((5, 95, 5, 95), 10, support="cell") for own in (white, SHORT)
    )
    assert_allclose(found.to_array(), expected.to_array())


def test_an_experimental_variogram_reads_only_its_coordinates_and_misses_no_depth():
    X = pd.DataFrame(boreholes(10), columns=["x", "y", "z"])
    y = np.sin(X["z"])
    with pytest.raises(ValueError, match="depth"):
        experimental_variogram(X, y)
    cluttered = X.assign(gold=np.nan, date=pd.Timestamp("2020"))
    expected = experimental_variogram(X, y, [0, 1, 2])
    assert_allclose(experimental_variogram(cluttered, y, ["x", "y", "z"]), expected)


def test_a_white_structure_honours_the_readings_and_is_a_nugget_elsewhere():
    X, new = np.split(scattered(220), [200])
    y = drawn(SHORT, X)
    white = Variogram(0.1, shape="white") + Variogram(0.4, 15, nugget=0, shape="spherical")
    model = pickle.loads(pickle.dumps(kriged(white, X, y)))
    assert_allclose(model.predict(X, True), [y, np.zeros(200)], atol=1e-5)
    assert_allclose(model.sample_y(X[:30], 3), y[:30, None].repeat(3, axis=1), atol=1e-5)
    expected = kriged(SHORT, X, y).predict(new, True, include_noise=True)
    assert_allclose(model.predict(new, True), expected)
    assert_allclose(model.sample_y(new, 4000, random_state=0).std(axis=1), expected[1], rtol=0.06)


@pytest.mark.parametrize("variogram", [NESTED, Variogram(1, 30, 2.5, 1)], ids=["nested", "noisy"])
def test_many_sites_are_kriged_nearly_as_in_one_solve(variogram, monkeypatch):
    X, new = np.split(scattered(1800), [1500])
    y = drawn(variogram, X)
    mean, std = kriged(variogram, X, y).predict(new, True)
    set_sizes(monkeypatch, variogram_exact_sites=100)
    model = kriged(variogram, X, y)
    found = model.predict(new, True)
    assert np.sqrt(np.mean(((found[0] - mean) / std) ** 2)) < 0.15
    assert np.sqrt(np.mean((found[1] / std - 1) ** 2)) < 0.03
    assert_allclose(model.predict(new[:3]), found[0][:3])


def test_groups_have_offsets_beside_a_variogram():
    places = scattered(400)
    offsets = np.array([-2.0, 0, 1, 3])
    X = pd.DataFrame(places, columns=["x", "y"]).assign(rock=list("abcd") * 100)
    y = drawn(NESTED, places) + np.tile(offsets, 100)
    model = FRKRegressor(covariance=NESTED, trend="constant").fit(X, y)
    found = model.predict(X[:4].assign(x=50, y=50))
    assert_allclose(found - found[1], offsets, atol=0.3)
    assert model.variogram_.structures[1] == NESTED.structures[1]
    assert "rock" in model.summary()


@pytest.mark.parametrize(
    ("variogram", "arguments", "message"),
    [
        (Variogram(shape="white"), {}, "white structure alone"),
        (Variogram(nugget=0, shape="gaussian"), {}, "without a nugget"),
        (Variogram(dip=10), {}, "three coordinates"),
        (Variogram(shape="spherical"), {"coords": [0, 1, 2], "time": 3}, "three dimensions"),
        (SHORT, {"effects": {2: "varying"}}, "varying slopes"),
    ],
)
def test_impossible_models_are_refused(variogram, arguments, message):
    X = scattered(100, 4)
    with pytest.raises(ValueError, match=message):
        FRKRegressor(covariance=variogram, **arguments).fit(X, np.sin(X[:, 0] / 9))


def test_the_pictures_show_the_longest_range():
    X = scattered(1500)
    variogram = Variogram(1, (10, 40), nugget=0, azimuth=90, shape="spherical")
    y = drawn(variogram, X)
    ax = plot_directional_variograms(X, y, [0, 90], variogram, tolerance=10, max_distance=20)
    for dots, curve in zip(ax.lines[::2], ax.lines[1::2], strict=True):
        assert_allclose(dots.get_ydata(), np.interp(dots.get_xdata(), *curve.get_data()), atol=0.25)
    cells = plot_variogram_map(X, y, max_distance=20).collections[0].get_array().reshape(21, 21)
    assert cells[10, 14] < 0.6 * cells[14, 10]
