import pickle
from typing import ClassVar

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_frk import FRKRegressor
from sklearn_frk.metrics import (
    coverage,
    coverage_scorer,
    crps,
    crps_scorer,
    interval_score,
    interval_scorer,
    log_score,
    log_scorer,
)

from cases import make_case

pytestmark = pytest.mark.filterwarnings("error")

METRICS = [crps, interval_score, coverage, log_score]
SCORERS = {
    "crps": crps_scorer,
    "interval": interval_scorer,
    "log": log_scorer,
    "coverage": coverage_scorer,
}


class FirstColumn(RegressorMixin, BaseEstimator):
    """Predicts the first column of X, with a fixed spread for new observations."""

    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__predict: ClassVar = {"return_std": True, "include_noise": True}

    def __init__(self, spread=1.0):
        self.spread = spread

    def fit(self, X, y, sample_weight=None):
        self.n_features_in_ = X.shape[1]
        return self

    def predict(self, X, return_std=False, include_noise=False, v_noise=1):
        std = np.full(len(X), self.spread if include_noise else 0.0) * np.sqrt(v_noise)
        return (X[:, 0], std) if return_std else X[:, 0]


@pytest.fixture
def forecast():
    """Observations, with the means and deviations that they were drawn from."""
    rng = np.random.default_rng(0)
    mean = rng.normal(size=20_000)
    std = rng.uniform(0.5, 2, 20_000)
    return rng.normal(mean, std), mean, std


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(900, 2))
    return X, X[:, 0] + rng.normal(size=900)


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield request.param


@pytest.mark.parametrize(("y", "mean", "std"), [(0, 0, 1), (1.3, -0.4, 0.6), (-7, 2, 3)])
def test_crps_is_its_defining_integral(y, mean, std):
    below = quad(lambda t: norm.cdf(t, mean, std) ** 2, -np.inf, y)[0]
    above = quad(lambda t: norm.sf(t, mean, std) ** 2, y, np.inf)[0]
    assert crps([y], [mean], [std]) == pytest.approx(below + above)


def test_interval_scores_integrate_over_levels_to_the_crps():
    def weighted(level):
        return (1 - level) / 2 * interval_score([1.3], [-0.4], [2.0], level=level)

    assert quad(weighted, 0, 1)[0] == pytest.approx(crps([1.3], [-0.4], [2.0]))


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_interval_score_is_the_pinball_loss_of_both_ends(forecast, level):
    y, mean, std = forecast
    tail = (1 - level) / 2
    losses = [mean_pinball_loss(y, norm.ppf(q, mean, std), alpha=q) for q in (tail, 1 - tail)]
    assert interval_score(y, mean, std, level=level) == pytest.approx(sum(losses) / tail)


def test_log_score_is_minus_the_log_density(forecast):
    assert log_score(*forecast) == pytest.approx(-norm.logpdf(*forecast).mean())


def test_true_distribution_covers_at_the_nominal_level(forecast):
    assert coverage(*forecast) == pytest.approx(0.95, abs=0.005)
    assert coverage(*forecast, level=0.5) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("std", [0, 1e-300])
def test_point_forecasts(std):
    y = [1, 2, 3, 4]
    mean = [1, 2, 5, 2]
    assert crps(y, mean, std) == pytest.approx(1)
    assert interval_score(y, mean, std, level=0.9) == pytest.approx(20)
    assert coverage(y, mean, std) == 0.5


def test_log_score_of_point_forecasts_is_the_limit():
    assert log_score([1, 2], [1, 3], [0, 0]) == np.inf
    assert log_score([1, 2], [1, 3], [0, 1]) == -np.inf
    assert log_score([1, 2], [1, 3], [1, 0], sample_weight=[1, 0]) == log_score([1], [1], [1])


@pytest.mark.parametrize("metric", METRICS)
def test_integer_weights_repeat_rows(metric, forecast):
    weight = np.arange(len(forecast[0])) % 4
    repeated = [np.repeat(array, weight) for array in forecast]
    assert metric(*forecast, sample_weight=weight) == pytest.approx(metric(*repeated))


@pytest.mark.parametrize("metric", METRICS)
def test_outputs_count_equally(metric, forecast):
    y, mean, std = (array.reshape(-1, 2) for array in forecast)
    weight = np.linspace(1, 5, len(y))
    each = [metric(y[:, j], mean[:, j], std[:, j], sample_weight=weight) for j in range(2)]
    assert metric(y, mean, std, sample_weight=weight) == pytest.approx(np.mean(each))


@pytest.mark.parametrize("metric", METRICS)
def test_single_column_is_not_broadcast_against_a_vector(metric):
    assert metric([[1], [5]], [2, 4], [1, 1]) == metric([1, 5], [2, 4], 1)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y_true": [1, np.nan]}, "y_true contains NaN"),
        ({"y_true": []}, "y_true must be a non-empty"),
        ({"mean": [1, np.inf]}, "mean contains infinity"),
        ({"mean": [1, 2, 3]}, "must have the same"),
        ({"mean": np.ones((2, 1, 1))}, "mean must be .* 1-D or 2-D"),
        ({"std": np.eye(2)}, "must have the same"),
        ({"std": [1, -1]}, "std must not be negative"),
        ({"sample_weight": [1]}, "sample_weight must have shape"),
        ({"sample_weight": [2, -1]}, "sample_weight must be non-negative"),
        ({"sample_weight": [0, 0]}, "not all zero"),
    ],
)
def test_bad_input_is_named(metric, change, message):
    with pytest.raises(ValueError, match=message):
        metric(**{"y_true": [1, 2], "mean": [1, 2], "std": [1, 1], **change})


@pytest.mark.parametrize("metric", [interval_score, coverage])
@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.95"])
def test_bad_level_is_named(metric, level):
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        metric([1], [1], [1], level=level)


@pytest.mark.parametrize("scorer", SCORERS.values(), ids=SCORERS)
def test_search_over_a_pipeline_finds_the_true_spread(data, routing, scorer):
    pipeline = make_pipeline(FunctionTransformer(), FirstColumn())
    search = GridSearchCV(pipeline, {"firstcolumn__spread": [0.5, 1, 2]}, scoring=scorer, cv=3)
    assert search.fit(*data).best_params_ == {"firstcolumn__spread": 1}


def test_scorers_are_minus_the_metrics_beside_a_built_in_one(data, routing):
    X, y = data
    scoring = {**SCORERS, "r2": "r2"}
    # With routing on, scikit-learn 1.6.0 fails on the default, params=None.
    scores = cross_validate(FirstColumn(2.0), X, y, scoring=scoring, cv=3, params={})
    for fold, (_, test) in enumerate(KFold(3).split(X)):
        forecast = y[test], X[test, 0], 2.0
        assert scores["test_crps"][fold] == -crps(*forecast)
        assert scores["test_interval"][fold] == -interval_score(*forecast)
        assert scores["test_log"][fold] == -log_score(*forecast)
        assert scores["test_coverage"][fold] == -abs(coverage(*forecast) - 0.95)


@pytest.mark.parametrize("scoring", [crps_scorer, SCORERS], ids=["one", "several"])
def test_weights_reach_the_scorers_as_they_reach_built_in_ones(data, routing, scoring):
    X, y = data
    weight = np.linspace(0.1, 5, len(y))
    # Older releases of scikit-learn weight no score unless routing is on.
    weighted = routing or hasattr(GridSearchCV, "_check_scorers_accept_sample_weight")
    expected = [
        -crps(y[test], X[test, 0], weight[test] ** -0.5, sample_weight=weight[test])
        if weighted
        else -crps(y[test], X[test, 0], 1)
        for _, test in KFold(3).split(X)
    ]
    search = GridSearchCV(FirstColumn(), {"spread": [1]}, scoring=scoring, refit=False, cv=3)
    results = search.fit(X, y, sample_weight=weight).cv_results_
    assert_allclose(
        results.get("mean_test_crps", results.get("mean_test_score")), np.mean(expected)
    )


def test_a_score_does_not_depend_on_the_units_of_the_weights(routing):
    X, y, _ = make_case()
    weight = np.linspace(0, 5, len(y))
    scores = []
    for scale in (1, 100):
        model = FRKRegressor(n_knots=60).fit(X[::2], y[::2], scale * weight[::2])
        scores.append(crps_scorer(make_pipeline(model), X, y, sample_weight=scale * weight))
    assert scores[0] == pytest.approx(scores[1], rel=1e-6)


@pytest.mark.parametrize("metric", METRICS)
def test_lazy_arrays_are_gathered(metric, forecast):
    # Masking hides the lengths, as reading from Parquet does.
    lazy = [dask.array.from_array(array, chunks=100) for array in forecast]
    assert metric(*(array[array == array] for array in lazy)) == metric(*forecast)


@pytest.mark.parametrize("scorer", SCORERS.values(), ids=SCORERS)
def test_scorer_pickles_by_its_public_name(scorer):
    pickled = pickle.dumps(scorer)
    assert pickle.loads(pickled) is scorer
    assert b"_Scorer" not in pickled
