"""Laplace's method against its dense form, finite differences and simulated truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit
from sklearn_frk._model.likelihoods.mode import _for_mode

from sklearn_frk import FRKClassifier, GeneralizedFRKRegressor
from sklearn_frk._families.families import Tweedie
from sklearn_frk._families.links import Logit
from sklearn_frk._kriging.pointwise import krige
from sklearn_frk._model.fine_scale.white import WhiteFineScale
from sklearn_frk._utils.workers import SERIAL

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
from dense_laplace import DenseLaplace, log_density

VARIANTS = [(family, "plane") for family in FAMILIES] + [
    ("poisson", "line"),
    ("binomial", "date line"),
    ("gamma", "own knots"),
    ("negative_binomial", "time"),
    ("tweedie", "streamed"),
]


def at_the_mode(family, field, variance, readings, S):
    return _for_mode(family, field, readings, S)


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
        monkeypatch.setattr("sklearn_frk._model.likelihoods.readings._KEPT_ROWS", 0)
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
    if family in ("poisson", "binomial"):
        assert_allclose(mean, expected, atol=1e-6, rtol=0)
    elif family == "gamma":  # its posterior is skewed upwards, and a log link needs no more of that
        assert_allclose(mean, dense.design(new) @ dense.mode, atol=1e-6, rtol=0)
    else:  # these are skewed both ways, and follow only the rows that pull them down
        A, at_rows = dense.design(X), model.predict_latent(X)
        information = weight * dense.information(A @ dense.mode)
        assert information @ at_rows < min(
            information @ A @ dense.mode, information @ A @ dense.centre
        )
    assert_allclose(std**2, np.diag(covariance), rtol=1e-6)

    monkeypatch.setattr("sklearn_frk._model.likelihoods.mode._for_mean", at_the_mode)
    mode = model.fit(X, y, weight).predict_latent(new)
    assert_allclose(mode, dense.design(new) @ dense.mode, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("family", "variant"), VARIANTS)
def test_gradient_agrees_with_finite_differences(family, variant, monkeypatch):
    X, y, weight, model = variant_of(family, variant, monkeypatch)
    model.set_params(b=(1.37, 1.62)[: 2 - (variant == "own knots")])
    assert_gradient_is_exact(*first_of(model, X, y, weight), monkeypatch)


def assert_gradient_is_exact(model, objective, monkeypatch):
    monkeypatch.setattr("sklearn_frk._model.likelihoods.mode.SEARCH_TOLERANCE", 1e-16)
    model = moved(model, np.random.default_rng(1).normal(0, 0.05, len(model.free())))
    differences = finite_differences(lambda other: objective(other).value, model)
    assert_allclose(objective(model).derivatives[0], differences, rtol=1e-4, atol=1e-4)


class WithCorrelatedDelta(GeneralizedFRKRegressor):
    @property
    def _implied_parameters(self):
        return super()._implied_parameters | {"fine_scale": "matern"}


def rough_readings(family):
    """With repeated sites that differ in their covariate, and an exposure last."""
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.uniform(0, 10, (110, 2)), rng.normal(size=110), rng.integers(3, 9, 110)]
    )
    X[90:, :2] = X[:20, :2]
    latent = wave_field(rng, 2, 0.5, n_waves=300)(X[:, :2]) + 0.4 * X[:, 2]
    model = WithCorrelatedDelta(family=family, exposure=3, n_knots=60, anisotropy=True)
    return model, X, readings(family, latent, X[:, 3], rng)


@pytest.mark.usefixtures("all_neighbours")
def test_counts_with_a_correlated_delta_agree_with_dense_algebra():
    model, X, y = rough_readings("poisson")
    dense = DenseLaplace(model.fit(X, y), X, y, np.ones(len(y)))
    assert model._posterior.model["delta.variance"] > 0.1
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood, abs=1e-6)
    new = np.vstack([X[:10], 0.97 * X[10:20] + 0.03 * X[20:30]])
    expected, covariance = dense.predict(new)
    mean, variance = krige(model._posterior, new, np.ones(20), True, SERIAL)
    assert_allclose(mean[:, 0], expected, atol=1e-6, rtol=0)
    assert_allclose(variance, np.diag(covariance), rtol=1e-6)


@pytest.mark.usefixtures("all_neighbours")
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("is_white", [False, True])
def test_the_gradient_with_a_delta(family, is_white, monkeypatch):
    model, objective = first_of(*rough_readings(family))
    if is_white:
        model = model.without("delta.range", "delta.stretch*").but(fine_scale=WhiteFineScale())
    assert_gradient_is_exact(model, objective, monkeypatch)


@pytest.mark.parametrize("family", [*FAMILIES, "classes"])
@pytest.mark.slow
def test_intervals_hold_a_simulated_field_and_its_parameters_are_recovered(family):
    covered, fitted, powers = [], [], []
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
        fitted.append([model.coef_[2], model.dispersion_])
        powers += [model.power_] if family == "tweedie" else []
    assert 0.90 < np.mean(covered) < 0.98
    dispersion = 1 if family in ("poisson", "binomial", "classes") else 0.5
    assert_allclose(np.mean(fitted, axis=0), [0.8, dispersion], rtol=0.15)
    assert_allclose(powers, [1.4] * 4 * (family == "tweedie"), atol=0.05)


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
