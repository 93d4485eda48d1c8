"""The errors of the hidden process: beyond the knots, and where δ cannot be told from noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.common.fields import matern
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor

pytestmark = pytest.mark.filterwarnings("ignore:.*points lie far outside")


@pytest.fixture(scope="module", params=["white", "matern"])
def model(request):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (1500, 2))
    y = matern(rng, (4, 4), 1.5, n_waves=300)(X) + rng.normal(0, 0.3, 1500)
    return FRKRegressor(trend="constant", fine_scale=request.param).fit(X, y)


def test_the_end_of_the_knots_leaves_no_mark(model):
    line = np.column_stack([np.arange(10, 40, 0.25), np.full(120, 5)])
    _, std = model.predict(line, return_std=True)
    rises = np.diff(std)
    assert np.all(std > 0.88 * np.maximum.accumulate(std))
    assert rises[2:].max() < 2 * rises[:2].mean()


@pytest.mark.parametrize("seed", range(3))
def test_the_shores_of_a_bay_meet_in_no_cliff(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (8000, 2))
    X = X[X.min(axis=1) < 1]  # the shape of an L
    y = np.sin((X[:, 0] - X[:, 1]) / 3) + rng.normal(0, 0.1, len(X))
    model = FRKRegressor(1, fine_scale="white", trend="constant").fit(X, y)
    across = np.outer(np.linspace(-2, 2, 401), [1, -1])
    steps = [np.diff(model.predict(middle + across)) for middle in range(1, 10)]
    steepest_true_step = 0.02 / 3
    assert np.abs(steps).max() < 3 * steepest_true_step


def test_a_small_block_beyond_the_knots_is_as_uncertain_as_its_points(model):
    square = np.indices((10, 10)).reshape(2, -1).T / 9
    for corner in ([13.5, 4.5], [19, 19]):
        block = corner + square
        _, std = model.predict_blocks(block, np.zeros(100), return_std=True)
        assert 0.85 < std[0] / model.predict(block, return_std=True)[1].mean() < 1


def test_beyond_the_knots_draws_covariances_and_errors_agree(model):
    line = np.column_stack([np.linspace(11, 19, 3000), np.full(3000, 5)])
    _, std = model.predict(line, return_std=True)
    _, covariance = model.predict(line[::300], return_cov=True)
    assert_allclose(covariance.diagonal(), std[::300] ** 2)
    draws = model.sample_y(line[::300], 20_000, random_state=0)
    assert_allclose(np.cov(draws), covariance, atol=0.05 * covariance.max())


def test_intervals_hold_a_rough_field_under_noise():
    held = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.uniform(0, 10, (1600, 2))
        truth = matern(rng, (1.5, 1.5), 0.5, n_waves=1000)(X)
        y = truth + rng.normal(0, 0.7, 1600)
        mean, std = FRKRegressor().fit(X[:600], y[:600]).predict(X[600:], return_std=True)
        held.append(np.mean(np.abs(truth[600:] - mean) < 1.96 * std))
    assert np.mean(held) > 0.9


def interactions():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (1000, 5))
    truth = np.sin(X[:, 0]) + np.abs(X[:, 2] - 5) * (X[:, 3] > 4) + np.sin(X[:, 4]) * X[:, 2] / 4
    return X, truth, truth + rng.normal(0, 0.3, 1000)


@pytest.mark.parametrize("power", [None, 0.5])
def test_intervals_hold_what_a_learner_misses(power):
    X, truth, y = interactions()
    learner = HistGradientBoostingRegressor(max_iter=40)
    model = FRKRegressor(mean=learner, power=power).fit(X[:500], 10 + y[:500])
    mean, std = model.predict(X[500:], return_std=True)
    errors = 10 + truth[500:] - mean
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.92
    assert std.mean() < 1.5 * errors.std()
    _, of_readings = model.predict(X[500:], return_std=True, include_noise=True)
    assert np.all(of_readings >= std)
    assert np.std((10 + y[500:] - mean) / of_readings) == pytest.approx(1, abs=0.12)
    _, left_out = model.loo_predict(return_std=True)
    assert left_out.mean() == pytest.approx(std.mean(), rel=0.05)


def test_a_given_noise_variance_is_not_counted_as_the_learners_miss():
    X, _, y = interactions()
    learner = HistGradientBoostingRegressor(max_iter=40)
    model = FRKRegressor(mean=learner, noise_variance=0.09, power=None).fit(X[:500], y[:500])
    _, of_process = model.predict(X[500:], return_std=True)
    _, of_readings = model.predict(X[500:], return_std=True, include_noise=True)
    assert_allclose(of_readings**2 - of_process**2, 0.09)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.mostly_slow
def test_tweedie_has_its_converged_errors_at_the_default_tol(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (600, 2))
    root = np.exp(0.75 * np.sin(X[:, 0]) * np.cos(X[:, 1] / 2))
    y = rng.gamma(2 * rng.poisson(root), root / 2)
    default, settled = (
        GeneralizedFRKRegressor(family="tweedie", tol=tol)
        .fit(X, y)
        .predict(X + 0.1, True)[1]
        .mean()
        for tol in (1e-3, 1e-5)
    )
    assert default == pytest.approx(settled, rel=0.08)
