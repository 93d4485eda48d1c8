"""Means over polygons and lines, as readings and as targets."""

import numpy as np
import pytest
import shapely
from geopandas import GeoDataFrame, GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from shapely import LineString, MultiPolygon, Point, box

from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor
from sklearn_frk.metrics import coverage

from cases import finite_differences, first_of, wave_field
from dense import DenseKriging
from dense_areas import DenseAreas, stacked
from sizes import set_sizes

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal", "ignore:X does not have valid")
STATIONARY = {"local_variance": False, "n_knots": 60}
TARGETS = GeoSeries(
    [
        box(2, 2, 4.5, 3),
        Point(3, 3).buffer(1.6) - Point(3, 3).buffer(0.7),
        LineString([(1, 8), (4, 6), (8, 7)]),
        Point(6.1, 4.2),
        MultiPolygon([box(7, 1, 8, 2), box(1, 6, 1.5, 7)]),
    ]
)


def tiles(count, low=0, high=10):
    edges = np.linspace(low, high, count + 1)
    return shapely.box(edges[:-1], edges[:-1, None], edges[1:], edges[1:, None]).ravel()


def means(field, geometries, count=8):
    nodes, averaging = stacked(geometries, count)
    return averaging @ field(nodes)


def survey(seed=0, noise=0.1):
    """Tiles, overlapping and concentric shapes, a line, a sliver, and points; one at a centre."""
    rng = np.random.default_rng(seed)
    odd = [
        Point(3.75, 3.75).buffer(2) - Point(3.75, 3.75).buffer(1),
        Point(3.75, 3.75),
        MultiPolygon([box(0, 8, 1, 9), box(5, 5, 7, 6)]),
        LineString([(5, 1), (9, 3), (9, 5)]),
        shapely.Polygon([(6, 8), (6.1, 8.1), (6.1, 8.1001)]),
    ]
    shapes = GeoSeries([*tiles(4), *odd, *shapely.points(rng.uniform(0, 10, (12, 2)))])
    weight = rng.uniform(0.5, 2, len(shapes))
    y = means(wave_field(rng, 4, 1.5, n_waves=100), shapes)
    return shapes, y + rng.normal(0, noise / weight**0.5), weight


def own_nodes(model, X):
    nodes = model._at(X).wanted.nodes(model._posterior.design.columns)
    return nodes.rows.X, nodes.averaging.toarray()


def training_nodes(model):
    columns = model._posterior.design.columns
    rows = model._posterior.site_index.rows
    nodes, averaging = columns.quadrature.spread(rows.X, rows.shapes)
    return nodes, averaging.toarray()


def on_sphere(shapes):
    return shapes.affine_transform([2, 0, 0, 2, 170, 40]).set_crs(4326)


@pytest.mark.parametrize("setting", ["plane", "date line", "time"])
@pytest.mark.mostly_slow
@pytest.mark.usefixtures("flat_slopes")
def test_every_result_is_that_of_dense_kriging_on_the_same_nodes(setting, all_neighbours):
    shapes, y, weight = survey()
    X, new = (
        GeoDataFrame(
            {"t": np.arange(len(part)) % 3, "cover": np.sin(np.arange(len(part)))},
            geometry=on_sphere(part) if setting == "date line" else part,
        )
        for part in (shapes, TARGETS)
    )
    time = "t" if setting == "time" else None
    model = FRKRegressor(noise_variance=0.01, anisotropy=True, time=time, **STATIONARY)
    model.fit(X, y, weight)
    dense = DenseAreas(model, *training_nodes(model), y, weight)
    assert_allclose(model.log_likelihood_, dense.restricted_log_likelihood(), rtol=1e-7)

    mean, covariance = dense.predict(*own_nodes(model, new))
    assert_allclose(model.predict(new, True), [mean, covariance.diagonal() ** 0.5], atol=1e-6)
    assert_allclose(model.predict(new, return_cov=True)[1], covariance, atol=1e-6)
    assert_allclose(np.sum(model.predict_components(new), axis=0), mean, atol=1e-6)
    pooled = model.predict_blocks(new, np.zeros(5), return_std=True)
    assert_allclose(np.ravel(pooled), [mean.mean(), covariance.mean() ** 0.5], atol=1e-6)
    draws = model.sample_y(new, 4000)
    assert_allclose(draws.std(axis=1), covariance.diagonal() ** 0.5, rtol=0.05)

    mean, covariance = dense.predict(*training_nodes(model))
    assert_allclose(model.predict(X, True), [mean, covariance.diagonal() ** 0.5], atol=1e-6)
    assert_allclose(model.predict(X, return_cov=True)[1], covariance, atol=1e-6)
    inverse = (
        dense.inverse - dense.inverse @ dense.F @ dense.beta_covariance @ dense.F.T @ dense.inverse
    )
    left_out = [y - inverse @ y / inverse.diagonal(), inverse.diagonal() ** -0.5]
    assert_allclose(model.loo_predict(True, include_noise=True), left_out, atol=1e-6)


def test_the_default_neighbours_and_nodes_are_close_to_dense_area_to_area_kriging():
    shapes, y, weight = survey()
    model = FRKRegressor(local_variance=False).fit(shapes, y, weight)
    mean, covariance = DenseAreas(model, *stacked(shapes, 9), y, weight).predict(
        *stacked(TARGETS, 12)
    )
    found, std = model.predict(TARGETS, return_std=True)
    assert np.abs((found - mean) / std).max() < 0.15
    assert_allclose(std, covariance.diagonal() ** 0.5, rtol=0.05)


@pytest.mark.usefixtures("converged_slopes")
def test_the_gradient_of_the_likelihood_of_areas():
    model, objective = first_of(FRKRegressor(anisotropy=True, **STATIONARY), *survey())
    differences = finite_differences(lambda other: objective(other).value, model)
    assert_allclose(objective(model).derivatives[0], differences, atol=1e-4)


@pytest.mark.parametrize("summed", [True, False])
@pytest.mark.mostly_slow
def test_a_model_of_points_predicts_areas_as_dense_kriging_does(summed, monkeypatch):
    if not summed:
        set_sizes(monkeypatch, summed_targets=0, summed_points=0)
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (150, 2))
    y = wave_field(rng, 3, 1.5, n_waves=100)(X) + rng.normal(0, 0.1, 150)
    model = FRKRegressor(fine_scale="matern", **STATIONARY).fit(X, y)
    nodes, averaging = stacked(TARGETS, 18)
    mean, covariance = DenseKriging(model, X, y).predict(nodes)
    covariance = averaging @ covariance @ averaging.T
    found, std = model.predict(TARGETS, return_std=True)
    assert np.abs((found - averaging @ mean) / std).max() < 0.15
    assert_allclose(std, covariance.diagonal() ** 0.5, rtol=0.05)
    assert_allclose(
        model.predict(TARGETS, return_cov=True)[1], covariance, 0, 0.05 * std.max() ** 2
    )


@pytest.mark.usefixtures("flat_slopes")
def test_a_white_delta_averages_out_with_area(form):
    shapes, y, weight = survey()
    model = FRKRegressor(covariance=form, fine_scale="white", n_knots=20, local_variance=False)
    model.fit(shapes, y, weight)
    dense = DenseKriging(
        model, *(lambda X: (X, X[:, 0]))(shapely.get_coordinates(shapes.centroid)[17:])
    )
    nodes, averaging = training_nodes(model)
    grain = model._posterior.site_spacing / 4

    def shares(series):
        perimeter = series.length * np.where(series.area > 0, 1, 2)
        return (1 / (1 + (perimeter * grain + series.area) / (np.pi * grain**2))).to_numpy()

    S = averaging @ dense.basis(nodes)
    F = averaging @ dense.regressors(nodes)
    nugget = model.fine_scale_variance_ * shares(shapes) + model.noise_variance_ / weight
    inverse = np.linalg.inv(S @ dense.K @ S.T + np.diag(nugget))
    nodes, averaging = own_nodes(model, TARGETS)
    A = averaging @ dense.basis(nodes)
    G = averaging @ dense.regressors(nodes)
    C = A @ dense.K @ S.T
    of_beta = np.linalg.inv(F.T @ inverse @ F)
    U = G - C @ inverse @ F
    variance = np.diag(A @ dense.K @ A.T - C @ inverse @ C.T + U @ of_beta @ U.T)
    variance = variance + model.fine_scale_variance_ * shares(TARGETS)
    mean = (C + U @ of_beta @ F.T) @ inverse @ y
    assert_allclose(model.predict(TARGETS, True), [mean, variance**0.5], atol=1e-6)


@pytest.mark.parametrize("fine_scale", ["white", "matern"])
def test_a_shrinking_polygon_tends_to_its_point(fine_scale, monkeypatch):
    set_sizes(monkeypatch, kriging_neighbours={0.5: 32, 1.5: 32, 2.5: 32})  # as areas have
    rng = np.random.default_rng(1)
    points = GeoSeries(shapely.points(rng.uniform(0, 10, (80, 2))))
    y = means(wave_field(rng, 4, 0.5, n_waves=100), points) + rng.normal(0, 0.2, 80)
    options = {"fine_scale": fine_scale, "noise_variance": 0.02, **STATIONARY}
    model = FRKRegressor(**options).fit(points, y)
    new = GeoSeries([Point(4, 5), Point(7, 2)])
    limit = np.array(model.predict(new, True))
    gaps = [np.abs(model.predict(new.buffer(r), True) - limit).max() for r in (0.3, 0.03, 0.001)]
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 3e-3
    assert_allclose(
        model.predict(points.buffer(1e-6), True), model.predict(points, True), atol=1e-5
    )
    assert_allclose(
        FRKRegressor(**options).fit(points.buffer(1e-3), y).predict(new, True), limit, atol=0.01
    )


@pytest.mark.parametrize("options", [{}, {"fine_scale": "white"}, {"covariance": "unstructured"}])
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_without_noise_the_training_areas_get_their_values_back(options):
    shapes, y, _ = survey(noise=0)
    model = FRKRegressor(noise_variance=0, **options).fit(shapes, y)
    mean, std = model.predict(shapes, return_std=True)
    assert_allclose(mean, y, atol=1e-6)
    assert std.max() < 1e-4


def test_without_noise_the_parts_of_an_area_average_to_its_value(all_neighbours):
    shapes, y, _ = survey(noise=0)
    quarters = FRKRegressor(noise_variance=0).fit(shapes, y).predict(GeoSeries(tiles(8)))
    assert_allclose(quarters.reshape(4, 2, 4, 2).mean(axis=(1, 3)).ravel(), y[:16], atol=0.02)


def test_neither_the_order_of_rows_nor_the_other_targets_matter():
    shapes, y, weight = survey()
    order = np.random.default_rng(0).permutation(len(y))
    options = {"noise_variance": 0.01, **STATIONARY}
    model = FRKRegressor(**options).fit(shapes, y, weight)
    together = model.predict(TARGETS, return_std=True)
    alone = np.hstack([model.predict(TARGETS[i : i + 1], return_std=True) for i in range(5)])
    assert_allclose(alone, together, atol=1e-9)
    # A row that is given twice has twice the weight, and one of weight zero has none.
    twice = np.append(order, [0, 0])
    weights = np.append(np.where(order == 0, 0.5, 1) * weight[order], [weight[0] / 2, 0])
    other = FRKRegressor(n_jobs=2, **options).fit(shapes[twice], y[twice], weights)
    assert_allclose(other.predict(TARGETS, return_std=True), together, atol=1e-6)


@pytest.mark.slow
def test_footprints_and_points_together_beat_either_and_are_calibrated():
    errors = []
    covered = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        field = wave_field(rng, 3, 1.5, n_waves=200)
        places = rng.uniform(0, 10, (1000, 2))
        shapes = GeoSeries([*tiles(6), *shapely.points(rng.uniform(0, 10, (50, 2)))])
        weight = np.where(shapes.area > 0, 4.0, 1.0)
        y = means(field, shapes) + rng.normal(0, 0.2 / weight**0.5)
        for rows in (slice(36), slice(36, None), slice(None)):
            model = FRKRegressor().fit(shapes[rows], y[rows], weight[rows])
            mean, std = model.predict(GeoSeries(shapely.points(places)), return_std=True)
            errors.append(np.mean((mean - field(places)) ** 2))
        covered.append(coverage(field(places), mean, std))
    errors = np.reshape(errors, (3, 3))
    assert (errors[:, 2] < 0.9 * errors[:, :2].min(axis=1)).all()
    assert 0.91 < np.mean(covered) < 0.99


def test_plain_noise_in_the_means_of_areas_is_found():
    rng = np.random.default_rng(0)
    shapes = GeoSeries(tiles(16))
    y = means(wave_field(rng, 6, 2.5, n_waves=50), shapes, 2) + rng.normal(0, 0.4, 256)
    assert 0.12 < FRKRegressor(local_variance=False).fit(shapes, y).noise_variance_ < 0.2


def test_a_polygon_over_the_whole_mesh_is_still_right():
    shapes, y, _ = survey()
    shapes = GeoSeries([*shapes, box(0, 0, 10, 10)])
    y = np.append(y, y[:16].mean() + 0.01)
    model = FRKRegressor(
        n_knots=900, fine_scale="white", noise_variance=0, b_bounds="fixed", tol=0.1
    )
    model.fit(shapes, y)
    assert_allclose(model.predict(shapes), y, atol=1e-6)
    _, std = model.predict(TARGETS, return_std=True)
    assert_allclose(std**2, model.predict(TARGETS, return_cov=True)[1].diagonal())


def test_an_area_beyond_the_knots_is_as_uncertain_as_its_points():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (100, 2))
    model = FRKRegressor(fine_scale="white", trend="constant").fit(X, np.sin(X).sum(axis=1))
    with pytest.warns(UserWarning, match="far outside"):
        _, std = model.predict(GeoSeries([Point(91, 91), box(90, 90, 92, 92)]), return_std=True)
    assert 0.9 * std[0] < std[1] <= std[0]


@pytest.mark.parametrize("estimator", [FRKClassifier, GeneralizedFRKRegressor])
@pytest.mark.mostly_slow
def test_a_latent_model_averages_its_mean_response_over_an_area(estimator):
    rng = np.random.default_rng(0)
    points = GeoSeries(shapely.points(X := rng.uniform(0, 10, (300, 2))))
    latent = 1.5 * np.sin(X[:, 0]) * np.cos(X[:, 1] / 2)
    is_binary = estimator is FRKClassifier
    y = rng.logistic(2 * latent) > 0 if is_binary else rng.poisson(np.exp(latent))
    model = estimator(n_knots=180).fit(points, y)
    nodes, averaging = stacked(TARGETS, 14)
    nodes = GeoSeries(shapely.points(nodes))
    draws = averaging @ model.sample_y(nodes, 4000, random_state=1)
    mean = model.predict_proba(TARGETS)[:, 1] if is_binary else model.predict(TARGETS)
    assert_allclose(mean, draws.mean(axis=1), rtol=0.02)
    assert_allclose(
        model.predict_blocks(TARGETS, range(5), None, True), [mean, draws.std(axis=1)], 0.08
    )
    assert_allclose(
        model.predict_quantiles(TARGETS, [0.2, 0.8]), np.quantile(draws, [0.2, 0.8], 1).T, 0.05
    )
    assert_allclose(
        model.predict_latent(TARGETS), averaging @ model.predict_latent(nodes), atol=0.01
    )
    assert_allclose(model.sample_y(TARGETS, 2000).mean(axis=1), mean, rtol=0.03)
    if is_binary:
        assert_array_equal(model.predict(TARGETS), mean > 0.5)
    else:
        assert_allclose(model.predict(TARGETS, True)[1], draws.std(axis=1), rtol=0.08)
        readings = np.quantile(rng.poisson(draws), 0.9, axis=1)
        assert_allclose(model.predict_quantiles(TARGETS, 0.9, True)[:, 0], readings, atol=1)
    with pytest.raises(ValueError, match=r"polygons or lines.*centroids"):
        GeneralizedFRKRegressor(family="box_cox").fit(points.buffer(0.1), y)
