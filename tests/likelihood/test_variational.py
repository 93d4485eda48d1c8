"""The variational approximation against its dense form, finite differences and simulated truths."""

import numpy as np
import pytest
import shapely
from geopandas import GeoDataFrame
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, log_expit

from sklearn_frk import FRKClassifier, GeneralizedFRKRegressor, Variogram
from sklearn_frk._observation.families import Logit, Tweedie, logistic_means

from cases import (
    FAMILIES,
    finite_differences,
    first_of,
    make_readings,
    moved,
    readings,
    square_knots,
    wave_field,
)
from dense_variational import DenseVariational, log_density
from sizes import set_sizes

VARIANTS = [(family, kind) for family in FAMILIES for kind in ("matern", "white")] + [
    ("poisson", "line"),
    ("binomial", "date line"),
    ("gamma", "own knots"),
    ("negative_binomial", "time"),
    ("poisson", "white time"),
    ("tweedie", "white streamed"),
    ("binomial", "streamed"),
    ("negative_binomial", "variogram"),
]


@pytest.fixture
def exact(all_neighbours, monkeypatch):
    """Without Vecchia's approximation or a tilt, and with q found to the last digits."""
    set_sizes(
        monkeypatch,
        final_tolerance=1e-16,
        variogram_fit_neighbours=200,
        variogram_kriging_neighbours=(200,),
    )
    monkeypatch.setattr("sklearn_frk._fitting.fit.correct_totals", lambda posterior, _: posterior)


def variant_of(family, variant, monkeypatch):
    """With weights, and repeated sites that differ in their covariate."""
    X, y, options = make_readings(family, variant if "line" in variant else "plane", n=70)
    X[50:, :-2] = X[:20, :-2]
    options["n_knots"] = 230 if variant == "white" else 60
    if "white" in variant:
        options["fine_scale"] = "white"
    if variant == "own knots":
        options["knots"] = [square_knots(7, 5)]
    if variant == "variogram":
        options |= {"covariance": Variogram(smoothness=1.5), "n_knots": "auto"}
    if "time" in variant:
        X = np.insert(X, 2, np.arange(70) // 14, axis=1)
        options["time"] = 2
        X[:, :2] = X[np.arange(70) % 14, :2]
    if "streamed" in variant:
        set_sizes(monkeypatch, kept_rows=0, row_chunk=30)
    model = GeneralizedFRKRegressor(tol=0.1, **options)
    return X, y, np.random.default_rng(0).uniform(0.5, 2, 70), model


@pytest.mark.usefixtures("exact")
@pytest.mark.parametrize(("family", "variant"), VARIANTS)
@pytest.mark.mostly_slow
def test_the_bound_and_the_posterior_agree_with_dense_algebra(family, variant, monkeypatch):
    set_sizes(monkeypatch, overdispersion_score=np.inf)
    X, y, weight, model = variant_of(family, variant, monkeypatch)
    dense = DenseVariational(model.fit(X, y, weight), X, y, weight)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood, abs=1e-6)
    new = np.vstack([X[:10], 0.97 * X[10:20] + 0.03 * X[20:30]])
    if variant == "date line":
        new[10:] = X[10:20] + 0.01
    expected, covariance = dense.predict(new)
    mean, std = model.predict_latent(new, return_std=True)
    assert_allclose(mean, expected, atol=1e-6, rtol=0)
    assert_allclose(std**2, np.diag(covariance), rtol=1e-6)
    left_out = dense.expected(dense.mean, *dense.left_out)
    assert_allclose(model.loo_predict(), left_out, rtol=1e-5)
    set_sizes(monkeypatch, high_leverage=0)
    assert_allclose(model.loo_predict(), left_out, rtol=1e-5)


@pytest.mark.usefixtures("exact")
@pytest.mark.parametrize(("family", "variant"), VARIANTS[:-1])
@pytest.mark.mostly_slow
@pytest.mark.usefixtures("converged_slopes")
def test_gradient_agrees_with_finite_differences(family, variant, monkeypatch):
    X, y, weight, model = variant_of(family, variant, monkeypatch)
    model.set_params(b=(1.37, 1.62)[: 2 - (variant == "own knots")])
    model, objective = first_of(model, X, y, weight)
    set_sizes(monkeypatch, search_tolerance=1e-16)
    model = moved(model, np.random.default_rng(1).normal(0, 0.05, len(model.free())))
    differences = finite_differences(lambda other: objective(other).value, model)
    assert_allclose(objective(model).derivatives[0], differences, rtol=1e-4, atol=1e-4)


@pytest.mark.usefixtures("exact")
@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.mostly_slow
def test_counts_over_polygons_beside_points_agree_with_dense_algebra(family):
    rng = np.random.default_rng(0)
    corners = np.indices((4, 4)).reshape(2, -1) * 2.5
    shapes = [*shapely.box(*corners, *corners + 2.5), *shapely.points(rng.uniform(0, 10, (20, 2)))]
    table = GeoDataFrame({"people": rng.integers(20, 90, 36)}, geometry=shapes)
    latent = np.sin(table.centroid.x / 2) * np.cos(table.centroid.y / 3) - 1
    y = readings(family, latent.to_numpy(), table["people"].to_numpy(), rng)
    model = GeneralizedFRKRegressor(family=family, exposure="people", n_knots=60).fit(table, y)

    columns = model._posterior.design.columns
    rows = model._posterior.site_index.rows
    nodes, averaging = columns.quadrature.spread(rows.X, rows.shapes)
    offsets = model._posterior.design.offset(rows)
    assert np.all(offsets[:16] > 0)
    assert not offsets[16:].any()
    dense = DenseVariational(model, nodes, y, np.ones(36), averaging.toarray(), offsets)
    new = rng.uniform(0, 10, (15, 3))
    mean, std = model.predict_latent(
        GeoDataFrame({"people": new[:, 2]}, geometry=shapely.points(new[:, :2])), return_std=True
    )
    expected, covariance = dense.predict(new)
    # Distant areas are correlated through fewer nodes.
    assert_allclose(mean, expected, atol=5e-3)
    assert_allclose(std**2, np.diag(covariance), rtol=1e-2)


@pytest.mark.parametrize("std", [0, 0.3, 2, 8])
def test_the_averaged_logistic_terms(std):
    mean = np.array([-15.0, -1, 0, 4])
    z = np.linspace(-14, 14, 4001)
    x = mean[:, None] + std * z
    density = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    terms = [log_expit(x), log_expit(-x), expit(x), expit(-x), expit(x) * expit(-x)]
    assert_allclose(logistic_means(mean, np.full(4, std**2)), terms @ density, rtol=1e-5)


@pytest.mark.parametrize("family", [*FAMILIES, "classes"])
@pytest.mark.slow
def test_intervals_hold_a_simulated_field_and_its_parameters_are_recovered(family):
    covered = []
    fitted = []
    powers = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.uniform([0, 0, -1, 1], [10, 10, 1, 6], (1500, 4))
        X[:, 3] = X[:, 3] // 1
        latent = wave_field(rng, 4, 1.0)(X[:, :2]) + 0.8 * X[:, 2]
        if family == "classes":
            X = X[:, :3]
            y = rng.logistic(latent) > 0
            model = FRKClassifier()
        else:
            y = readings(family, latent, X[:, 3], rng)
            model = GeneralizedFRKRegressor(family=family, exposure=3)
        mean, std = model.fit(X[:1000], y[:1000]).predict_latent(X[1000:], return_std=True)
        covered.append(np.mean(np.abs(latent[1000:] - mean) < 1.96 * std))
        fitted.append([model.coef_[2], model.dispersion_])
        powers += [model.power_] if family == "tweedie" else []
    assert 0.90 < np.mean(covered) < 0.98
    dispersion = 1 if family in ("poisson", "binomial", "classes") else 0.5
    assert_allclose(np.mean(fitted, axis=0), [0.8, dispersion], rtol=0.15)
    assert_allclose(powers, [1.4] * 8 * (family == "tweedie"), atol=0.05)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.03, 0.5, 20])
def test_the_tweedie_series(power, dispersion):
    y = np.append(0, np.geomspace(1e-3, 30, 40))
    family = Tweedie(dispersion, power)
    mean = y + 0.3
    found = family.expected_log_density(
        y, np.ones(41), np.log(mean), 0 * y
    ).value + family.normaliser(y, np.ones(41))
    assert_allclose(found, log_density("tweedie", y, mean, 1, dispersion, power), atol=1e-6)


@pytest.mark.parametrize("std", [1e-4, 0.5, 1.49, 1.51, 4, 30])
@pytest.mark.parametrize("mean", [-12, -1, 0, 3])
def test_the_moments_of_a_probability(mean, std):
    def expected(function):
        def integrand(z):
            return function(expit(mean + std * z)) * stats.norm.pdf(z)

        return integrate.quad(integrand, -9, 9, points=[np.clip(-mean / std, -8, 8)], epsabs=0)[0]

    (chance,), (variance,) = Logit().moments(np.array([mean], float), np.array([std**2], float))
    assert chance == pytest.approx(expected(lambda p: p), rel=1e-7)
    assert variance == pytest.approx(expected(lambda p: (p - chance) ** 2), rel=1e-4)
