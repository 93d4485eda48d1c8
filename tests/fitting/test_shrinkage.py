"""The learnt prior of the slopes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.linear_model import LinearRegression

from sklearn_frk import FRKClassifier, FRKRegressor

from cases import make_case, wave_field
from dense import DenseKriging


def rmse(model, X, truth):
    return np.sqrt(np.mean((model.predict(X) - truth) ** 2))


def with_weak_covariates(seed, n=250, count=120):
    """Training rows and test rows, of whose covariates the first is strong and few others act."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 10, (n + 500, 2))
    covariates = rng.normal(size=(n + 500, count))
    truth = wave_field(rng, 5, 1.5)(places) + 3 * covariates[:, 0] + covariates[:, 1:4].sum(1) / 20
    X = np.hstack([places, covariates])
    return X[:n], truth[:n] + rng.normal(0, 0.5, n), X[n:], truth[n:]


@pytest.mark.usefixtures("converged_slopes")
def test_the_variances_maximise_the_dense_penalised_likelihood():
    X, y, *_ = with_weak_covariates(0, n=120, count=4)
    model = FRKRegressor(n_knots=40, fine_scale="white").fit(X, y)
    dense = DenseKriging(model, X, y)
    scales = X.std(axis=0)
    scales[:2] = np.sqrt(np.mean(scales[:2] ** 2))

    def stds(logs):
        """The scales of the trend and of the covariates come first, and then the weights."""
        relative = np.exp([logs[0], logs[0], *(logs[1] + logs[2:] / 2)])
        return y.std() * relative / scales

    def loss(logs):
        covariance = dense.Sigma + X * stds(logs) ** 2 @ X.T
        inverse = np.linalg.inv(covariance)
        residuals = y - np.sum(inverse @ y) / inverse.sum()
        deviance = np.linalg.slogdet(covariance)[1] + np.log(inverse.sum())
        deviance += residuals @ inverse @ residuals
        of_scales = np.sum(logs[:2] - np.exp(logs[:2])) / 2
        return deviance / 2 - of_scales + np.sum(logs[2:] + np.exp(-logs[2:]))

    best = minimize(loss, np.zeros(6), method="Powell", tol=1e-10)
    assert_allclose(model._posterior.slope_stds[1:], stds(best.x), rtol=1e-3)
    assert_allclose(model.coef_, dense.beta[1:], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Covariates lie far outside")  # beyond the rows' span
@pytest.mark.parametrize("count", [120, 400])
def test_weak_covariates_cost_little_and_a_strong_one_keeps_its_slope(count):
    X, y, new, truth = with_weak_covariates(1, count=count)
    model = FRKRegressor().fit(X, y)
    assert model.coef_[2] == pytest.approx(3, rel=0.04)
    assert rmse(model, new, truth) < 1.2 * rmse(FRKRegressor().fit(X[:, :3], y), new[:, :3], truth)


def test_a_classifier_is_not_spoilt_by_weak_covariates():
    X, y, new, truth = with_weak_covariates(2, count=60)
    few = FRKClassifier().fit(X[:, :3], y > 0).score(new[:, :3], truth > 0)
    assert FRKClassifier().fit(X, y > 0).score(new, truth > 0) > few - 0.02


def test_on_ample_data_the_slopes_hardly_move(request):
    X, y, _ = make_case(n=2000)
    shrunk = FRKRegressor(n_knots=100).fit(X, y).coef_[2]
    request.getfixturevalue("flat_slopes")
    assert shrunk == pytest.approx(FRKRegressor(n_knots=100).fit(X, y).coef_[2], rel=0.002)


def test_collinear_and_constant_covariates_change_little():
    X, y, _ = make_case()
    expected = FRKRegressor(n_knots=60).fit(X, y).predict(X, True)
    constant = np.column_stack([X, 0 * y, 0 * y + 0.1])
    assert_allclose(FRKRegressor(n_knots=60).fit(constant, y).predict(constant, True), expected)
    doubled = np.column_stack([X, 3 * X[:, 2] - 1])
    found = FRKRegressor(n_knots=60).fit(doubled, y).predict(doubled, True)
    assert_allclose(found, expected, atol=0.01)


def test_a_learners_slope_is_drawn_towards_one():
    X, y, _ = make_case(n=80)
    model = FRKRegressor(n_knots=40, fine_scale="white", mean=LinearRegression()).fit(X, y)
    learnt = model._posterior.site_index.rows.learnt
    with_prediction = np.column_stack([X, learnt])
    dense = DenseKriging(model, with_prediction, y)
    assert dense.prior_mean[-1] == 1
    assert_allclose(model.predict(X), dense.predict(with_prediction)[0], atol=1e-7)


@pytest.mark.parametrize("direction", [[1, 1], [1, 0]])
def test_a_transect_gives_no_steep_slope_across_itself(direction):
    rng = np.random.default_rng(0)
    across = np.array([-direction[1], direction[0]])
    X = np.outer(rng.uniform(0, 10, 200), direction) + np.outer(rng.normal(0, 0.02, 200), across)
    field = wave_field(rng, 4, 1.5)
    y = field(X) + rng.normal(0, 0.3, 200)
    new = X + np.outer(rng.uniform(-1, 1, 200), across)
    errors = [
        rmse(FRKRegressor(trend=trend).fit(X, y), new, field(new))
        for trend in ("linear", "constant")
    ]
    assert errors[0] < 1.15 * errors[1]


@pytest.mark.slow
def test_groups_that_go_with_time_leave_the_trend_alone():
    slopes = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        places = rng.uniform(0, 10, (600, 2))
        year = np.arange(600) % 6
        vessel = year + rng.integers(3, size=600)
        y = wave_field(rng, 5, 1.5)(places) + 0.15 * vessel + rng.normal(0, 1.5, 600)
        model = FRKRegressor(time=2, effects={3: "group"})
        slopes.append(model.fit(np.column_stack([places, year, vessel]), y).coef_[2])
    assert abs(np.mean(slopes)) < 0.05
