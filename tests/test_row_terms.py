"""A term that reads a column of X, and so differs among the rows of a site."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_frk import FRKRegressor
from sklearn_frk._model.parameters import Parameter

from cases import finite_differences, first_of, make_case, moved
from dense import DenseKriging

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")
N_LEVELS = 7


class Grouped(FRKRegressor):
    """The last of four columns is the level of a random intercept."""

    _implied_parameters = property(lambda _: {"groups": [3]})


class DenseGrouped(DenseKriging):
    def basis(self, X):
        return np.hstack([super().basis(X), X[:, 3:] == np.arange(N_LEVELS)])

    def regressors(self, X):
        return super().regressors(X[:, :3])

    def new_stations(self, X):
        return self.K[-1, -1] * (X[:, 3:] == X[:, 3]) * (X[:, 3] >= N_LEVELS)


def grouped_case(n=120):
    """A third of the sites have three rows, whose levels mostly differ."""
    X, y, _ = make_case(n=n)
    rng = np.random.default_rng(1)
    rows = np.r_[np.arange(n), np.tile(np.arange(n // 3), 2)]
    levels = rng.integers(N_LEVELS, size=len(rows))
    y = y[rows] + rng.normal(size=N_LEVELS)[levels] + rng.normal(0, 0.2, len(rows))
    return np.c_[X[rows], levels], y, rng.uniform(0.5, 2, len(rows))


@pytest.fixture(params=[("white", 60), ("white", 260), ("matern", 60), ("matern", 260)])
def model(request, all_neighbours):
    fine_scale, n_knots = request.param  # the factor is dense up to an order of 200
    return Grouped(n_knots=n_knots, fine_scale=fine_scale, robust=False, local_variance=False)


def test_likelihood_and_predictions_agree_with_the_dense_equations(model):
    X, y, weight = grouped_case()
    dense = DenseGrouped(model.fit(X, y, weight), X, y, weight)
    assert 0.2 < dense.K[-1, -1] < 3
    assert model.log_likelihood_ == pytest.approx(dense.restricted_log_likelihood(), abs=1e-6)

    new = np.vstack([X[:6], X[:6] + np.array([0.2, 0.1, 0, 0])])  # observed sites, and new ones
    new[:, 3] = [0, 1, 2, 9, 9, 8, 3, 4, 5, 9, 8, 8]  # of which some levels are new
    mean, covariance = dense.predict(new)
    for fitted in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(fitted.predict(new, True), [mean, covariance.diagonal() ** 0.5], atol=1e-6)
    assert_allclose(model.predict(new, return_cov=True)[1], covariance, atol=1e-6)
    blocks = model.predict_blocks(new, np.zeros(12), return_std=True)
    assert_allclose(np.ravel(blocks), [mean.mean(), covariance.mean() ** 0.5], atol=1e-6)

    left_out = np.transpose(model.loo_predict(return_std=True))
    for row in (0, 50, 130):
        others = np.arange(len(y)) != row
        mean, variance = DenseGrouped(model, X[others], y[others], weight[others]).predict(X[[row]])
        assert_allclose(left_out[row], [mean[0], variance[0, 0] ** 0.5], atol=1e-6)


def test_the_gradient_agrees_with_finite_differences(model):
    start, objective = first_of(model, *grouped_case())
    start = moved(start, np.random.default_rng(0).uniform(-0.15, 0.15, len(start.free())))
    assert start.free("group 3.variance")
    differences = finite_differences(lambda other: objective(other).value, start)
    assert_allclose(objective(start).derivatives[0], differences, rtol=1e-5, atol=1e-5)


def test_gradients_follow_the_names_of_the_parameters_and_not_their_order():
    start, objective = first_of(Grouped(n_knots=60, fine_scale="matern"), *grouped_case())
    backwards = start.replace(parameters=start.parameters[::-1])
    gradient = objective(start).derivatives[0]
    assert_allclose(objective(backwards).derivatives[0], gradient[::-1], atol=1e-9)

    stray = start.replace(parameters=(*start.parameters, Parameter("stray.range", 1.0, 1.0)))
    with pytest.raises(KeyError, match="stray"):
        _ = objective(stray).derivatives
