"""Every public prediction of every estimator describes one and the same distribution."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
from geopandas import GeoDataFrame, GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import expit
from sklearn.base import clone, is_classifier

from sklearn_frk import (
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    diagnostics,
    metrics,
    plotting,
)
from sklearn_frk._observation.distributions import StudentT

from cases import FAMILIES, readings, wave_field

pytestmark = pytest.mark.filterwarnings("ignore:.*gross errors")
KINDS = ["normal", "heavy tails", "box_cox", "log", *FAMILIES, "classes"]
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
N_TRAIN = 600
N_DRAWS = 4000


@cache
def fitted(kind):
    """A model, with its training rows and then as many held-out ones."""
    rng = np.random.default_rng(4)
    X = np.c_[rng.uniform(0, 10, (2 * N_TRAIN, 2)), rng.normal(size=2 * N_TRAIN)]
    f = wave_field(rng, 4, 1.5, n_waves=200)(X[:, :2]) + 0.3 * X[:, 2]
    noise = rng.normal(size=len(X))
    options = {"n_knots": 120, "fine_scale": "matern"}
    if kind in FAMILIES:
        X = np.c_[X, rng.integers(2, 7, len(X))]
        y = readings(kind, f, X[:, 3], rng)
        model = GeneralizedFRKRegressor(family=kind, exposure=3, **options)
    else:
        y, model = {
            "normal": (f + 0.3 * noise, FRKRegressor),
            "heavy tails": (f + 0.3 * rng.standard_t(3, len(X)), FRKRegressor),
            "box_cox": (np.maximum(1 + f + 0.3 * noise, 0) ** 2, GeneralizedFRKRegressor),
            "log": (np.exp(f + 0.3 * noise), GeneralizedFRKRegressor),
            "classes": (np.where(rng.logistic(2 * f) > 0, "wet", "dry"), FRKClassifier),
        }[kind]
        if kind in ("box_cox", "log"):
            options |= {"family": "box_cox", "power": 0.5 * (kind == "box_cox")}
        model = model(**options)
    return model.fit(X[:N_TRAIN], y[:N_TRAIN]), X, y


def mean_and_std(model, X):
    if not is_classifier(model):
        return model.predict(X, return_std=True)
    z = stats.norm.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000)
    mean, std = model.predict_latent(X, return_std=True)
    return model.predict_proba(X)[:, 1], expit(mean + std * z).std(axis=0)


def exceedance_at_own(model, X, limits, **options):
    return np.array(
        [model.predict_exceedance(X[[i]], own, **options)[0] for i, own in enumerate(limits)]
    )


def assert_share(shares, levels, count):
    """Within four and a half binomial standard errors."""
    assert np.all(np.abs(shares - levels) < 4.5 * np.sqrt(levels * (1 - levels) / count))


@pytest.mark.parametrize("kind", KINDS)
def test_every_public_method_describes_one_distribution(kind):
    model, all_X, y = fitted(kind)
    assert ("degrees of freedom" in model.summary()) == (kind == "heavy tails")
    X = all_X[N_TRAIN : N_TRAIN + 6]
    (mean, std) = mean_and_std(model, X)
    quantiles = model.predict_quantiles(X, LEVELS)
    assert np.all(np.diff(quantiles) > 0)
    assert_allclose(exceedance_at_own(model, X, quantiles), np.tile(1 - LEVELS, (6, 1)), atol=1e-6)

    draws = model.sample_y(X, N_DRAWS)
    assert_share(np.mean(draws[:, None] <= quantiles[..., None], axis=2), LEVELS, N_DRAWS)
    assert np.all(np.abs(draws.mean(axis=1) - mean) < 4.5 * std / N_DRAWS**0.5)
    assert_allclose(draws.std(axis=1), std, rtol=0.2 if kind == "heavy tails" else 0.1)

    groups = np.arange(6) // 3
    means, of_blocks = model.predict_blocks(X, groups, quantiles=LEVELS)
    assert_allclose(means, mean.reshape(2, 3).mean(axis=1))
    assert_allclose(model.predict_blocks(X, groups), means)
    block_draws = draws.reshape(2, 3, -1).mean(axis=1)
    count = N_DRAWS if isinstance(model, FRKRegressor) else 800  # of two simulations together
    assert_share(np.mean(block_draws[:, None] <= of_blocks[..., None], axis=2), LEVELS, count)
    errors = model.predict_blocks(X, groups, return_std=True)[1]
    assert_allclose(block_draws.std(axis=1), errors, rtol=0.2)

    layers = dict(enumerate(X[0, 2:], 2))
    grid = model.predict_grid((1, 2, 1, 2), shape=(2, 2), covariates=layers, quantiles=LEVELS)
    node = np.r_[1, 1, X[0, 2:]][None]
    assert_allclose(grid["mean"][0, 0], mean_and_std(model, node)[0][0])
    assert_allclose(grid["quantiles"][:, 0, 0], model.predict_quantiles(node, LEVELS)[0])
    lazy = model.predict_exceedance(da.from_array(X, chunks=(4, -1)), quantiles[0])
    assert lazy.shape == (6, 5)
    assert_allclose(lazy.compute(), model.predict_exceedance(X, quantiles[0]))

    truth = y[:N_TRAIN] == "wet" if is_classifier(model) else y[:N_TRAIN]
    assert np.corrcoef(model.loo_predict(), truth)[0, 1] > 0.5
    assert model.score(all_X[N_TRAIN:], y[N_TRAIN:]) > 0.25
    if isinstance(model, FRKRegressor):
        assert_allclose(sum(model.predict_components(X)), mean)
        assert_allclose(model.predict(X, return_cov=True)[1].diagonal(), std**2)
    else:
        assert_array_equal(np.sign(model.predict_latent(X, return_std=True)[1]), 1)

    if not is_classifier(model):  # new readings, of which counts and zeros tie
        quantiles = model.predict_quantiles(X, LEVELS, include_noise=True)
        above, not_below = (
            exceedance_at_own(model, X, limits, include_noise=True)
            for limits in (quantiles + 1e-9, quantiles - 1e-9)  # either side of any jump
        )
        assert np.all((above < 1 - LEVELS + 1e-6) & (not_below > 1 - LEVELS - 1e-6))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow
def test_scorers_and_diagnostics_pass_a_true_model(kind):
    model, X, y = fitted(kind)
    train = (X[:N_TRAIN], y[:N_TRAIN])
    test = (X[N_TRAIN:], y[N_TRAIN:])
    shuffled = np.c_[np.roll(test[0][:, :2], 1, axis=0), test[0][:, 2:]], test[1]
    scorers = [metrics.crps_scorer, metrics.log_scorer]
    if not is_classifier(model):
        scorers += [metrics.interval_scorer, metrics.coverage_scorer]
        assert metrics.coverage_scorer(model, *test) > -0.03
    for scorer in scorers:
        assert (score := scorer(model, *test)) > scorer(model, *shuffled)
    assert scorer(model, da.from_array(test[0], chunks=(400, -1)), test[1]) == pytest.approx(score)

    residuals = diagnostics.quantile_residuals(model, test[1], X=test[0])
    assert stats.kstest(residuals, "norm").statistic < 0.08
    assert_allclose(diagnostics.coverage_by_roughness(model, y=train[1]).coverage, 0.95, atol=0.06)
    kept = np.delete(np.arange(N_TRAIN), getattr(model, "outliers_", []))
    lags = diagnostics.semivariogram(model, X[kept], y[kept], max_distance=1.5, n_bins=3)
    assert_allclose(lags.empirical, lags.fitted, rtol=0.35)
    nominal, observed = plotting.plot_calibration(model, train[1]).lines[0].get_data()
    assert_allclose(observed, nominal, atol=0.07)


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binomial", "gamma"])
def test_a_familys_log_score_is_the_integral_over_the_field(kind):
    model, X, y = fitted(kind)
    row = X[-1:]
    phi = model.dispersion_
    (mean,), (std,), size = *model.predict_latent(row, return_std=True), row[0, 3]
    f = np.linspace(-30, 30, 600_001) * std + mean
    given_f = {
        "poisson": lambda y: stats.poisson.logpmf(y, size * np.exp(f)),
        "negative_binomial": lambda y: stats.nbinom.logpmf(
            y, 1 / phi, 1 / (1 + phi * size * np.exp(f))
        ),
        "binomial": lambda y: stats.binom.logpmf(y, size, expit(f)),
        "gamma": lambda y: stats.gamma.logpdf(y, 1 / phi, scale=phi * size * np.exp(f)),
    }[kind]
    for reading in (y[-1], size if kind == "binomial" else 300):
        density = integrate.trapezoid(np.exp(given_f(reading)) * stats.norm.pdf(f, mean, std), f)
        assert metrics.log_scorer(model, row, [reading]) == pytest.approx(np.log(density), abs=1e-6)
    assert metrics.log_scorer(model, row, [-1]) == -np.inf


@pytest.mark.parametrize("kind", ["box_cox", "log", "heavy tails"])
def test_a_density_is_the_slope_of_the_distribution_function(kind):
    model, X, y = fitted(kind)
    row = X[[y.argmax()]]
    for reading in np.array([0.5, 1.05]) * y[:N_TRAIN].max():  # the transform is linear beyond it
        below, above = model.predict_exceedance(row, reading + np.array([-1e-5, 1e-5]), True)[0]
        density = np.exp(metrics.log_scorer(model, row, [reading]))
        assert density == pytest.approx((below - above) / 2e-5, rel=1e-4)


def test_a_zero_has_the_probability_of_all_that_is_below_it():
    model, X, y = fitted("box_cox")
    row = X[[y.argmin()]]
    chance = 1 - model.predict_exceedance(row, 0, include_noise=True)[0, 0]
    assert 0.05 < chance == pytest.approx(np.exp(metrics.log_scorer(model, row, [0])))


@pytest.mark.parametrize("y", [0.5, 1.3, -9.0])
def test_the_crps_of_students_t_is_its_integral(y):
    law = stats.t(4.5, 0.5, 2 / stats.t.std(4.5))
    expected = integrate.quad(lambda x: law.cdf(x) ** 2, -np.inf, y)[0]
    expected += integrate.quad(lambda x: law.sf(x) ** 2, y, np.inf)[0]
    assert StudentT(np.array([0.5]), np.array([2.0]), 4.5).crps(np.array([y])) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("kind", ["heavy tails", "gamma", "box_cox"])
@pytest.mark.mostly_slow
def test_polygons_beside_points_agree_too(kind):
    model, X, _ = fitted(kind)
    shapes = GeoSeries.from_xy(*X[-3:, :2].T)
    shapes[1] = shapes[1].buffer(0.6)
    table = GeoDataFrame(X[-3:, 2:], geometry=shapes)
    quantiles = model.predict_quantiles(table, LEVELS)
    for row, own in enumerate(quantiles):
        assert_allclose(model.predict_exceedance(table, own)[row], 1 - LEVELS, atol=2e-3)
    draws = model.sample_y(table, 1000, random_state=99)
    assert_share(np.mean(draws[:, None] <= quantiles[..., None], axis=2), LEVELS, 500)


def test_each_field_has_its_exceedance_and_block_quantiles():
    _, X, y = fitted("normal")
    model = FRKRegressor(n_knots=60).fit(X[:200], np.c_[y, y + 5][:200])
    chances = model.predict_exceedance(X[-4:], [0, 5])
    assert chances.shape == (4, 2, 2)
    assert_allclose(chances[:, 0, 0], chances[:, 1, 1])
    _, quantiles = model.predict_blocks(X[-4:], np.arange(4), quantiles=LEVELS)
    assert_allclose(quantiles, model.predict_quantiles(X[-4:], LEVELS))


def test_bad_requests_are_refused():
    model, X, _ = fitted("normal")
    for limits in ([], [[1, 2]], np.nan, "high"):
        with pytest.raises(ValueError, match="limits must"):
            model.predict_exceedance(X[:2], limits)
    with pytest.raises(ValueError, match="return_std and quantiles"):
        model.predict_blocks(X[:2], [0, 0], return_std=True, quantiles=0.5)


@pytest.mark.parametrize("kind", ["box_cox", "tweedie"])
def test_a_fitted_covariance_remembers_its_power(kind):
    model, X, y = fitted(kind)
    again = clone(model).set_params(covariance=model.covariance_, power="auto")
    assert again.fit(X[:N_TRAIN], y[:N_TRAIN]).power_ == model.power_
    assert_allclose(again.predict(X[-9:]), model.predict(X[-9:]), rtol=1e-3)
    again.set_params(power=model.power_).fit(X[:99], y[:99])
    with pytest.raises(ValueError, match="Leave power out"):
        again.set_params(power=model.power_ + 0.1).fit(X[:99], y[:99])


def test_each_scorer_has_its_own_docstring():
    assert len({getattr(metrics, n).__doc__ for n in metrics.__all__ if n.endswith("scorer")}) == 4
