"""Covariances, samples, block means, leave-one-out and components, against the dense reference."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_frk import FRKRegressor

from cases import FORMS, make_case, matern_field
from dense import DenseKriging
from sizes import set_sizes


class Fit(NamedTuple):
    model: FRKRegressor
    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    places: np.ndarray  # new, observed, and one new place twice
    mean: np.ndarray
    covariance: np.ndarray


@pytest.fixture(
    scope="module",
    params=[(form, geometry) for form in FORMS for geometry in ("plane", "globe")],
    ids=str,
)
def fit(request):
    form, geometry = request.param
    X, y, options = make_case(geometry, n=190)
    new = X[150:]
    X = X[:150]
    y = y[:150]
    X[:10, :2] = X[10:20, :2]
    weight = np.random.default_rng(0).uniform(0.5, 2, 150)
    model = FRKRegressor(
        covariance=form,
        n_knots=400 if form == "matern" else 30,
        noise_variance=0.05,
        fine_scale="white",
        robust=False,  # the rows that were moved are gross errors
        **options,
    )
    model.fit(X, y, weight)
    places = np.vstack([new, X[5:25], new[:1]])
    return Fit(model, X, y, weight, places, *DenseKriging(model, X, y, weight).predict(places))


@pytest.mark.mostly_slow
def test_covariance(fit):
    mean, covariance = fit.model.predict(fit.places, return_cov=True)
    assert_allclose(mean, fit.mean, atol=1e-8)
    assert_allclose(covariance, fit.covariance, atol=1e-8)
    _, noisy = fit.model.predict(fit.places, return_cov=True, include_noise=True)
    assert_allclose(noisy - covariance, 0.05 * np.eye(len(mean)), atol=1e-12)


@pytest.mark.mostly_slow
def test_samples_have_the_kriging_moments(fit):
    n_samples = 20_000
    draws = fit.model.sample_y(fit.places, n_samples)
    assert draws.shape == (len(fit.places), n_samples)
    std = np.sqrt(np.diag(fit.covariance))
    assert np.abs((draws.mean(axis=1) - fit.mean) / std).max() < 4.5 / np.sqrt(n_samples)
    error = (np.cov(draws) - fit.covariance) / np.outer(std, std)
    assert np.abs(error).max() < 4.5 * np.sqrt(2 / n_samples)
    assert_allclose(draws[0], draws[-1])


def test_samples_follow_the_seed(fit):
    first, again, other = (fit.model.sample_y(fit.places, random_state=seed) for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert np.all(first != other)


def test_block_means(fit, monkeypatch):
    set_sizes(monkeypatch, joint_chunk=25)
    rng = np.random.default_rng(0)
    groups = rng.choice(["south", "east", "north"], len(fit.places))
    weights = rng.random(len(fit.places))
    groups[-1] = groups[0]
    averaging = (groups == np.array([["east"], ["north"], ["south"]])) * weights
    averaging /= averaging.sum(axis=1, keepdims=True)
    mean, std = fit.model.predict_blocks(fit.places, groups, weights, return_std=True)
    assert_allclose(mean, averaging @ fit.mean, atol=1e-8)
    assert_allclose(std**2, np.diag(averaging @ fit.covariance @ averaging.T), rtol=1e-7)
    assert_allclose(fit.model.predict_blocks(fit.places, groups, weights), mean)


@pytest.mark.mostly_slow
def test_leave_one_out_equals_brute_force(fit):
    mean, std = fit.model.loo_predict(return_std=True)
    _, noisy = fit.model.loo_predict(return_std=True, include_noise=True)
    assert_allclose(noisy**2 - std**2, 0.05 / fit.weight)
    for row in range(0, 150, 7):  # the first three are at repeated sites
        rest = np.arange(150) != row
        expected, variance = DenseKriging(
            fit.model, fit.X[rest], fit.y[rest], fit.weight[rest]
        ).predict(fit.X[[row]])
        assert mean[row] == pytest.approx(expected[0], abs=1e-7)
        assert std[row] ** 2 == pytest.approx(variance[0, 0], rel=1e-7)


def test_leave_one_out_predicts_rows_of_weight_zero(form):
    X, y, _ = make_case()
    model = FRKRegressor(covariance=form, n_knots=40).fit(X, y, np.arange(300) >= 5)
    assert_allclose(
        np.array(model.loo_predict(return_std=True))[:, :5], model.predict(X[:5], return_std=True)
    )


@pytest.mark.parametrize("fine_scale", ["white", "matern"])
def test_leave_one_out_gives_no_number_for_a_row_that_cannot_be_left_out(fine_scale, flat_slopes):
    X, y, _ = make_case()
    model = FRKRegressor(n_knots=60, fine_scale=fine_scale).fit(
        np.column_stack([X, np.arange(300) == 7]), y
    )
    mean, std = model.loo_predict(return_std=True)
    assert np.flatnonzero(np.isnan(mean)).tolist() == [7]
    assert np.flatnonzero(np.isinf(std)).tolist() == [7]


def test_components(fit):
    dense = DenseKriging(fit.model, fit.X, fit.y, fit.weight)
    parts = fit.model.predict_components(fit.places)
    assert_allclose(sum(parts), fit.mean, atol=1e-8)
    eta = dense.K @ dense.S.T @ dense.inverse @ dense.residual
    assert_allclose(parts.basis, dense.basis(fit.places) @ eta, atol=1e-6)
    assert not parts.fine_scale[:40].any()
    assert parts.fine_scale[40:60].all()


def test_summary_shows_the_coefficients_with_their_errors(fit):
    dense = DenseKriging(fit.model, fit.X, fit.y, fit.weight)
    text = fit.model.summary()
    line = next(line for line in text.splitlines() if line.startswith("x2"))
    estimate, error = line.split()[1:3]
    assert float(estimate) == pytest.approx(dense.beta[-1], rel=1e-4)
    assert float(error) == pytest.approx(np.sqrt(dense.beta_covariance[-1, -1]), rel=5e-3)
    assert f"{fit.model.log_likelihood_:.2f}" in text
    assert ("range" in text.split()) == hasattr(fit.model, "range_")
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("n_fields", [1, 3])
def test_shapes_for_a_two_dimensional_y(form, n_fields, flat_slopes):
    X, y, _ = make_case()
    model = FRKRegressor(covariance=form, n_knots=40).fit(
        X, y[:, None] + np.arange(n_fields) * X[:, 2:]
    )
    assert_allclose(np.diff(model.coef_[:, 2]), np.ones(n_fields - 1))
    assert model.intercept_.shape == (n_fields,)
    assert np.shape(model.predict(X[:7], return_std=True)) == (2, 7, n_fields)
    assert model.predict(X[:7], return_cov=True)[1].shape == (7, 7, n_fields)
    assert model.sample_y(X[:7], 4).shape == (7, n_fields, 4)
    assert np.shape(model.predict_blocks(X[:7], np.arange(7) % 2, return_std=True)) == (
        2,
        2,
        n_fields,
    )
    assert np.shape(model.loo_predict(return_std=True)) == (2, 300, n_fields)
    assert np.shape(model.predict_components(X[:7])) == (3, 7, n_fields)
    assert model.predict_grid(shape=(3, 5), covariates={2: 0})["std"].shape == (3, 5, n_fields)


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("own_knots", [False, True])
def test_the_standard_error_rises_in_a_gap_and_stays_up_beyond_the_knots(own_knots):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, [10, 7], (900, 2))
    y = matern_field(X, 3, rng) + rng.normal(0, 0.1, 900)
    kept = np.hypot(X[:, 0] - 5, X[:, 1] - 3.5) > 2
    knots = [np.mgrid[0:10.5:0.7, 0:7.5:0.7].reshape(2, -1).T] if own_knots else None
    model = FRKRegressor(trend="constant", knots=knots).fit(X[kept], y[kept])
    _, (among, gap) = model.predict([[1.5, 3.5], [5, 3.5]], return_std=True)
    assert gap > 2 * among
    _, outward = model.predict(
        np.column_stack([np.linspace(10, 60, 500), np.full(500, 3.5)]), return_std=True
    )
    assert outward.min() > among
    if not own_knots:  # the plain bisquare itself weakens over the last spacing
        assert np.all(outward > 0.7 * np.maximum.accumulate(outward))
    assert outward[-1] > max(gap, 0.5 * y.std())
