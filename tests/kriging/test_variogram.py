"""A variogram that the user gives, against exact kriging."""

import pickle
import re

import dask.array as da
import numpy as np
import pytest
import shapely
from geopandas import GeoSeries
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.model_selection import GridSearchCV

from sklearn_frk import FRKRegressor, Variogram, diagnostics, plotting

from cases import make_case, wave_field
from dense import DenseKriging, distances, matern
from sizes import set_sizes

VARIOGRAMS = [
    Variogram(sill=2, range=3, smoothness=0.5, nugget=0),
    Variogram(sill=2, range=2, smoothness=0.5, nugget=0.5),
    Variogram(sill=1, range=(6, 1.5), smoothness=1.5, nugget=0.05),
    Variogram(sill=1, range=2, smoothness=2.5, nugget=0.01),
    Variogram(sill=1, range=5, smoothness=1.5, nugget=0.3),
]


def drawn(variogram, n, seed=0, n_new=200):
    rng = np.random.default_rng(seed)
    ranges = np.resize(variogram.range, 2)
    X, new = np.split(rng.uniform(0, 10, (n + n_new, 2)), [n])
    field = wave_field(rng, 1, variogram.smoothness, ranges, n_waves=500)
    return X, variogram.sill**0.5 * field(X) + rng.normal(0, variogram.nugget**0.5, n), new


def assert_near(found, mean, std):
    assert np.sqrt(np.mean(((found[0] - mean) / std) ** 2)) < 0.15
    assert np.sqrt(np.mean((found[1] / std - 1) ** 2)) < 0.03


@pytest.mark.parametrize("n", [150, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("variogram", VARIOGRAMS, ids=str)
def test_simple_kriging_is_that_of_a_gaussian_process(variogram, n):
    X, y, new = drawn(variogram, n)
    kernel = variogram.sill * Matern(np.divide(variogram.range, 2), nu=variogram.smoothness)
    exact = GaussianProcessRegressor(kernel, alpha=variogram.nugget + 1e-12, optimizer=None)
    model = FRKRegressor(covariance=variogram, trend=None).fit(X, y)
    assert_near(model.predict(new, True), *exact.fit(X, y).predict(new, True))
    assert model.variogram_ == Variogram(**vars(variogram) | {"azimuth": 0})


@pytest.mark.parametrize("n", [150, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_ordinary_and_universal_kriging_are_pykriges(trend, n, monkeypatch):
    import pykrige

    # Its cross-validation, which plays no part in kriging, would cost n⁴.
    monkeypatch.setattr("pykrige.uk._find_statistics", lambda *_: np.ones((3, n)))
    X, y, new = drawn(VARIOGRAMS[1], n)
    y += 5 + 0.3 * X[:, 0]
    # PyKrige's exponential range is where the correlation is exp(−3), and ours where it is exp(−2).
    given = {"variogram_parameters": {"psill": 2, "range": 3, "nugget": 0.5}}
    given |= {"drift_terms": ["regional_linear"]} if trend == "linear" else {}
    kind = pykrige.UniversalKriging if trend == "linear" else pykrige.OrdinaryKriging
    mean, variance = kind(*X.T, y, variogram_model="exponential", **given).execute("points", *new.T)
    model = FRKRegressor(covariance=VARIOGRAMS[1], trend=trend).fit(X, y)
    assert_near(model.predict(new, True, include_noise=True), mean, np.sqrt(variance))


def exact(C, y, nugget):
    """Simple kriging, from the covariances of the sites and then the targets, at a sill of 1."""
    with_sites = C[len(y) :, : len(y)]
    weights = np.linalg.solve(C[: len(y), : len(y)] + nugget * np.eye(len(y)), with_sites.T).T
    return weights @ y, np.sqrt(1 - np.sum(weights * with_sites, axis=1))


@pytest.mark.parametrize("space", ["line", "turned", "volume", "time", "sphere", "unlike units"])
def test_ranges_are_along_the_axes_and_in_their_units(space):
    rng = np.random.default_rng(0)
    ranges = {"line": [3], "turned": [1, 6], "sphere": [400, 400], "unlike units": [4e4, 2]}
    ranges = np.array(ranges.get(space, [5, 3, 40]), dtype=float)
    X = rng.uniform(
        0, [10, 10] if space in ("turned", "sphere") else 2 * ranges, (300, len(ranges))
    )
    across, along = np.array([[0.75**0.5, -0.5], [0.5, 0.75**0.5]])  # 30° east of north
    scaled = (np.column_stack([X @ across, X @ along]) if space == "turned" else X) / ranges
    lags = distances(X, X, "great_circle") / 400 if space == "sphere" else cdist(scaled, scaled)
    C = matern(lags, 1.5)
    y = np.linalg.cholesky(C[:250, :250] + 0.05 * np.eye(250)) @ rng.normal(size=250)
    options = {"time": {"time": 2}, "sphere": {"metric": "great_circle"}}
    options = options.get(space, {"coords": list(range(len(ranges)))})
    variogram = Variogram(1, ranges, 1.5, 0.05, 30 if space == "turned" else 0)
    model = FRKRegressor(covariance=variogram, trend=None, **options).fit(X[:250], y)
    assert_near(model.predict(X[250:], True), *exact(C, y, 0.05))
    assert model.variogram_ == variogram
    if space == "turned":
        assert_allclose(model.fine_scale_anisotropy_direction_, along)
    else:
        assert_allclose(model.fine_scale_axis_ranges_, ranges)


def test_all_else_agrees_with_the_dense_model():
    X, y, _ = make_case(n=45)
    weight = 1 + np.arange(25) % 3
    new = X[25:]
    X[0, :2] = X[1, :2]
    model = FRKRegressor(covariance=Variogram(1.5, 4, 1.5, 0.1)).fit(X[:25], y[:25], weight)
    dense = DenseKriging(model, X[:25], y[:25], weight)
    assert model.log_likelihood_ == pytest.approx(dense.restricted_log_likelihood())
    mean, covariance = dense.predict(new)
    assert_allclose(model.predict(new), mean, atol=1e-3)
    assert_allclose(model.predict(new, return_cov=True)[1], covariance, atol=1e-3)
    block = model.predict_blocks(new, np.zeros(20), return_std=True)
    assert_allclose(np.ravel(block), [mean.mean(), covariance.mean() ** 0.5], atol=1e-3)
    assert_allclose(model.sample_y(new, 5000).var(axis=1), covariance.diagonal(), rtol=0.1)
    others = DenseKriging(model, X[:24], y[:24], weight[:24]).predict(X[24:25])
    assert model.loo_predict()[24] == pytest.approx(others[0][0], abs=1e-3)
    assert not model.predict_components(new).basis.any()


@pytest.mark.parametrize(
    "given", [{}, {"smoothness": 1.5}, {"nugget": 0.05, "sill": 1}, {"range": 2}]
)
@pytest.mark.mostly_slow
def test_what_is_left_out_is_estimated(given):
    rng = np.random.default_rng(0)
    X, new = np.split(rng.uniform(0, 20, (1400, 2)), [1200])
    y = np.linalg.cholesky(matern(cdist(X, X) / 2, 1.5) + 0.05 * np.eye(1200)) @ rng.normal(
        size=1200
    )
    model = FRKRegressor(covariance=Variogram(**given), trend="constant").fit(X, y)
    found = model.variogram_
    assert {name: getattr(found, name) for name in given} == given
    assert (found.smoothness, found.azimuth) == (1.5, 0)
    assert_allclose([found.sill, found.range, found.nugget], [1, 2, 0.05], rtol=0.25)
    for name in ("sill", "range", "nugget"):
        assert any(
            line.split() == [name, f"{getattr(found, name):.4g}"]
            for line in model.summary().split("\n")
        )
    again = FRKRegressor(covariance=found, trend="constant").fit(X, y)
    assert_near(again.predict(new, True), *model.predict(new, True))


@pytest.mark.parametrize("azimuth", [None, 30])
def test_an_anisotropy_is_reported_as_it_would_be_given(azimuth):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (1000, 2))
    turning = np.array([[0.75**0.5, 0.5], [-0.5, 0.75**0.5]])
    y = wave_field(rng, 1, 1.5, (1, 3))(X @ turning) + rng.normal(0, 0.1, 1000)
    model = FRKRegressor(covariance=Variogram(azimuth=azimuth)).fit(X, y)
    assert_allclose(model.variogram_.range, (1, 3), rtol=0.2)
    assert model.variogram_.azimuth == pytest.approx(30, abs=0 if azimuth else 3)
    again = FRKRegressor(covariance=model.variogram_).fit(X, y)
    assert_near(again.predict(X + 0.1, True), *model.predict(X + 0.1, True))


def test_the_summary_says_how_many_sites_a_place_is_kriged_from(monkeypatch):
    set_sizes(monkeypatch, variogram_kriging_neighbours=(32, 64), variogram_exact_sites=100)
    variogram = Variogram(1, 20, 1.5, 4)
    model = FRKRegressor(covariance=variogram).fit(*drawn(variogram, 500)[:2])
    assert re.search(r"kriged from +64\n", model.summary())


@pytest.mark.filterwarnings("ignore:The given")
@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_polygons_grids_plots_searches_and_pickles():
    X, y, new = drawn(VARIOGRAMS[1], 150)
    grid = {"covariance": [Variogram(2, length, 0.5, 0.5) for length in (0.01, 2)]}
    model = GridSearchCV(FRKRegressor(), grid, cv=3).fit(X, y).best_estimator_
    assert model.variogram_.range == 2
    loaded = pickle.loads(pickle.dumps(model))
    assert (loaded.variogram_, loaded.summary()) == (model.variogram_, model.summary())
    assert_allclose(loaded.predict(new, True), model.predict(new, True), rtol=0)

    nodes = model.predict_grid((2.05, 3.95, 2.05, 3.95), 0.1)["mean"]
    area = model.predict(GeoSeries([shapely.box(2, 2, 4, 4)]))
    assert area[0] == pytest.approx(float(nodes.mean()), abs=0.02)
    tiles = GeoSeries.from_xy(*X[:40].T).buffer(0.3, cap_style="square")
    exactly = clone(model).set_params(covariance=VARIOGRAMS[0]).fit(tiles, y[:40])
    assert_allclose(exactly.predict(tiles), y[:40], atol=1e-4)

    lags = diagnostics.semivariogram(clone(model).set_params(trend=None).fit(X, y), X, y)
    assert_allclose(lags.fitted, 2.5 - 2 * np.exp(-lags.distance), atol=0.02)
    assert plotting.plot_prediction(model, shape=(4, 5)).get_xlabel() == "x"
    with pytest.raises(ValueError, match="has no knots"):
        plotting.plot_knots(model)


@pytest.mark.parametrize(
    ("name", "value"),
    [("sill", value) for value in (0, -1, np.nan, "1", True, (1, 2))]
    + [("range", value) for value in (0, np.inf, (1, -1), (), "far", [[1, 2]])]
    + [("smoothness", 1), ("smoothness", np.inf), ("nugget", -1e-9), ("azimuth", np.nan)],
)
def test_an_invalid_value_is_named(name, value):
    with pytest.raises(ValueError, match=f"The {name} of a Variogram must be"):
        Variogram(**{name: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_variance": 0.1}, "Give only one of them"),
        ({"n_knots": 50}, "Leave n_knots out"),
        ({"fine_scale": "white"}, "Leave fine_scale out"),
        ({"local_variance": True}, "Leave local_variance out"),
        ({"covariance": Variogram(range=(1, 2, 3))}, "range of the Variogram has 3 values"),
        ({"covariance": Variogram(azimuth=10), "coords": [0]}, "needs two coordinates"),
        ({"covariance": {"sill": 1}}, "a Variogram, or another fit's covariance_"),
    ],
)
def test_arguments_that_contradict_it_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        FRKRegressor(**{"covariance": VARIOGRAMS[1]} | options).fit(*make_case(n=50)[:2])


@pytest.mark.filterwarnings("ignore:The given")
def test_on_dask():
    X, y, _ = make_case(n=50)
    model = FRKRegressor(covariance=VARIOGRAMS[1])
    expected = model.fit(X, y).predict(X + 0.1, return_std=True)
    assert_allclose(model.fit(da.from_array(X), y).predict(X + 0.1, return_std=True), expected)
