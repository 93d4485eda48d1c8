"""Laplace's method against its dense form, finite differences and simulated truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

from sklearn_frk import FRKClassifier, GeneralizedFRKRegressor
from sklearn_frk._estimation.laplace.parameters import FamilyParameters
from sklearn_frk._estimation.matern.mesh_size import lay_out_latent
from sklearn_frk._estimation.matern.objective import Objective
from sklearn_frk._families.families import Tweedie
from sklearn_frk._families.links import Logit

from cases import FAMILIES, make_readings, observed, readings, square_knots, wave_field
from dense_laplace import DenseLaplace, log_density

VARIANTS = [(family, "plane") for family in FAMILIES] + [
    ("poisson", "line"),
    ("binomial", "date line"),
    ("gamma", "own knots"),
    ("negative_binomial", "time"),
    ("tweedie", "streamed"),
]


def variant_of(family, variant, monkeypatch):
    """With weights, and repeated sites that differ in their covariate."""
    X, y, options = make_readings(family, variant if "line" in variant else "plane", n=200)
    X[150:, :-2], options["n_knots"] = X[:50, :-2], 230 if variant == "plane" else 80
    if variant == "own knots":
        options["knots"] = [square_knots(7, 5)]
    if variant == "time":
        X, options["time"] = np.insert(X, 2, np.arange(200) // 40, axis=1), 2
        X[:, :2] = X[np.arange(200) % 40, :2]
    if variant == "streamed":
        monkeypatch.setattr("sklearn_frk._statistics.readings._KEPT_ROWS", 0)
        monkeypatch.setattr("sklearn_frk._data.sources.CHUNK_ROWS", 70)
    return X, y, np.random.default_rng(0).uniform(0.5, 2, 200), GeneralizedFRKRegressor(**options)


@pytest.mark.parametrize(("family", "variant"), VARIANTS)
def test_mode_likelihood_and_variance_agree_with_dense_algebra(family, variant, monkeypatch):
    X, y, weight, model = variant_of(family, variant, monkeypatch)
    dense = DenseLaplace(model.fit(X, y, weight), X, y, weight)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood, abs=1e-6)
    new = np.vstack([X[:10], 0.97 * X[10:20] + 0.03 * X[20:30]])
    if variant == "date line":
        new[10:] = X[10:20] + 0.01
    expected, covariance = dense.predict(new)
    mean, std = model.predict_latent(new, return_std=True)
    assert_allclose(mean, expected, atol=1e-6, rtol=0)
    assert_allclose(std**2, np.diag(covariance), rtol=1e-6)

    monkeypatch.setattr("sklearn_frk._estimation.laplace.estimate.correct_for_skewness", id)
    mode = model.fit(X, y, weight).predict_latent(new)
    assert_allclose(mode, dense.design(new) @ dense.mode, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("family", "variant"), VARIANTS)
def test_gradient_agrees_with_finite_differences(family, variant, monkeypatch):
    X, y, weight, model = variant_of(family, variant, monkeypatch)
    data, settings = observed(
        model.set_params(b=(1.37, 1.62)[: 2 - (variant == "own knots")]), X, y, weight
    )
    own = FamilyParameters(data, 1.0, tolerance=1e-16)
    objective = Objective(data, lay_out_latent(data, settings), settings, own)
    rng = np.random.default_rng(1)
    start = objective.space.start + rng.normal(0, 0.05, len(objective.space.start))
    gradient, _ = objective(start, data).derivatives
    changes = [
        objective(start + step, data).value - objective(start - step, data).value
        for step in 1e-5 * np.eye(len(start))
    ]
    assert_allclose(gradient, np.divide(changes, 2e-5), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("family", [*FAMILIES, "classes"])
@pytest.mark.slow
def test_intervals_hold_a_simulated_field_and_its_parameters_are_recovered(family):
    covered, fitted = [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.uniform([0, 0, -1, 1], [10, 10, 1, 6], (1500, 4))
        X[:, 3] = X[:, 3] // 1
        latent = wave_field(rng, 4, 1.0)(X[:, :2]) + 0.8 * X[:, 2]
        if family == "classes":
            X, y, model = X[:, :3], rng.logistic(latent) > 0, FRKClassifier()
        else:
            y = readings(family, latent, X[:, 3], rng)
            model = GeneralizedFRKRegressor(family=family, exposure=3)
        mean, std = model.fit(X[:1000], y[:1000]).predict_latent(X[1000:], return_std=True)
        covered.append(np.mean(np.abs(latent[1000:] - mean) < 1.96 * std))
        fitted.append([model.coef_[2], model.dispersion_, getattr(model, "power_", 1.4)])
    assert 0.90 < np.mean(covered) < 0.98
    dispersion = 1 if family in ("poisson", "binomial", "classes") else 0.5
    assert_allclose(np.mean(fitted, axis=0), [0.8, dispersion, 1.4], rtol=0.15)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.03, 0.5, 20])
def test_the_tweedie_series(power, dispersion):
    y, family = np.append(0, np.geomspace(1e-3, 30, 40)), Tweedie(dispersion, power)
    mean = y + 0.3
    found = family.terms(y, np.ones(41), np.log(mean)).value + family.normaliser(y, np.ones(41))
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
