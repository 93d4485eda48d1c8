"""Life among scikit-learn's own tools."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_frk import (
    CokrigingRegressor,
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    StackedFRKRegressor,
    metrics,
)

from cases import make_case


@pytest.mark.filterwarnings("ignore::UserWarning")  # their data are not spatial
@parametrize_with_checks([FRKRegressor()])
def test_estimator_checks(estimator, check):
    check(estimator)


UNFIT_FOR_A_HURDLE = {
    "check_sample_weights_pandas_series": "its y has no zeros",
    "check_sample_weights_not_an_array": "its y has no zeros",
    "check_sample_weights_shape": "its y is positive at only two places",
    "check_sample_weights_not_overwritten": "its y is positive at only two places",
    "check_fit2d_1sample": "its y has no positive value",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([HurdleRegressor()], expected_failed_checks=lambda _: UNFIT_FOR_A_HURDLE)
def test_estimator_checks_of_a_hurdle(estimator, check, monkeypatch):
    # scikit-learn makes y positive throughout, and a hurdle needs some zeros.
    helper = "sklearn.utils.estimator_checks._enforce_estimator_tags_y"
    monkeypatch.setattr(helper, lambda _, y: y - np.nan_to_num(y.min(), posinf=0))
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [FRKRegressor(covariance="unstructured", method=method) for method in ("aecm", "em")]
    + [FRKRegressor(b_bounds="fixed"), FRKRegressor(fine_scale="matern"), FRKRegressor(robust=True)]
    + [FRKClassifier(), GeneralizedFRKRegressor(), GeneralizedFRKRegressor(family="box_cox")]
    + [FRKRegressor(mean=DecisionTreeRegressor(max_depth=2)), CokrigingRegressor()]
    + [StackedFRKRegressor()]
)
def test_estimator_checks_beyond_the_default(estimator, check, monkeypatch):
    if is_classifier(estimator) and "sample_weight_equivalence" in check.func.__name__:
        # scikit-learn 1.6 merges three classes into two by the first row's, after shuffling one of
        # the two data sets that it compares. Later releases merge by the least label, as here.
        helper = "sklearn.utils.estimator_checks._enforce_estimator_tags_y"
        monkeypatch.setattr(helper, lambda _, y: np.minimum(y, y.min() + 1))
    check(estimator)


def test_no_allowance_is_claimed():
    assert is_regressor(FRKRegressor())
    assert not get_tags(FRKRegressor()).regressor_tags.poor_score


@pytest.mark.parametrize(
    "kind", [GeneralizedFRKRegressor, HurdleRegressor, CokrigingRegressor, StackedFRKRegressor]
)
def test_each_regressor_is_known_as_one(kind):
    assert is_regressor(kind())


@pytest.fixture
def model(form):
    return FRKRegressor(covariance=form, n_knots=60)


@pytest.mark.parametrize("routing", [False, True])
def test_a_pipeline_passes_return_std(model, routing):
    X, y, _ = make_case()
    with sklearn.config_context(enable_metadata_routing=routing):
        scaling = ColumnTransformer(
            [("where", "passthrough", [0, 1]), ("what", StandardScaler(), [2])]
        )
        result = (
            make_pipeline(scaling, model)
            .fit(X, y)
            .predict(X[:9], return_std=True, include_noise=True)
        )
    assert_allclose(
        result, model.fit(X, y).predict(X[:9], return_std=True, include_noise=True), rtol=1e-6
    )


def test_splines_and_categories_dense_or_sparse(model):
    X, y, _ = make_case()
    soil = np.arange(300) % 4
    frame = pd.DataFrame(X, columns=["x", "y", "z"]).assign(soil=np.array(list("abcd"))[soil])
    y = y + soil + np.sin(X[:, 2])
    predictions = []
    for threshold in (0, 1):
        columns = ColumnTransformer(
            [
                ("where", "passthrough", ["x", "y"]),
                ("z", SplineTransformer(), ["z"]),
                ("soil", OneHotEncoder(), ["soil"]),
            ],
            sparse_threshold=threshold,
        )
        assert sparse.issparse(columns.fit_transform(frame)) == threshold
        predictions.append(
            make_pipeline(columns, model).fit(frame, y).predict(frame, return_std=True)
        )
        assert_allclose(np.diff(model.coef_[-4:]), 1, atol=0.25)
    assert_allclose(*predictions, rtol=1e-7)


@pytest.mark.slow
def test_a_parallel_search_chooses_on_uncertainty(model):
    X, y, _ = make_case()
    search = GridSearchCV(
        make_pipeline(model),
        {"frkregressor__n_knots": [8, 80]},
        scoring=metrics.crps_scorer,
        cv=3,
        n_jobs=2,
    )
    assert search.fit(X, y).best_params_ == {"frkregressor__n_knots": 80}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.mostly_slow
def test_weights_are_sliced_by_fold(model, routing):
    X, y, _ = make_case()
    weight, v_fine = np.random.default_rng(0).uniform(0.5, 2, (2, 300))
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            model.set_fit_request(sample_weight=True, v_fine=True).set_score_request(
                sample_weight=False
            )
        result = cross_validate(
            model,
            X,
            y,
            cv=KFold(2),
            n_jobs=2,
            return_estimator=True,
            params={"sample_weight": weight, "v_fine": v_fine},
        )
    expected = model.fit(X[150:], y[150:], weight[150:], v_fine[150:])
    assert result["estimator"][0].log_likelihood_ == pytest.approx(expected.log_likelihood_)


def test_integer_weights_equal_repeated_rows(model):
    X, y, _ = make_case()
    counts = np.arange(300) % 4
    X[0, :2] = 1000  # of weight zero, so it must not draw the knots away
    weighted = model.fit(X, y, counts).predict(X[1:], return_std=True)
    repeated = model.fit(X.repeat(counts, axis=0), y.repeat(counts)).predict(X[1:], return_std=True)
    assert_allclose(weighted, repeated, rtol=1e-7)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_with_coords_by_name(model, library):
    X, y, _ = make_case()
    expected = model.fit(X, y).predict(X)
    slopes = model.coef_
    frame = library.DataFrame({"height": X[:, 2], "north": X[:, 1], "east": X[:, 0]})
    model.set_params(coords=["east", "north"]).fit(frame, library.Series(y))
    assert_allclose(model.predict(frame), expected)
    assert_allclose(model.coef_, slopes[::-1])
    assert "height" in model.summary()
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[["east", "north", "height"]])


def test_blas_runs_on_one_thread_and_is_restored(model, monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    monkeypatch.setattr(
        "sklearn_frk._fitting.fit.warn_of_fit", lambda *_: seen.append(blas_threads())
    )
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        model.fit(*make_case()[:2])
        assert seen == [{1}]
        assert blas_threads() == before


@pytest.mark.parametrize("verbose", [False, True])
def test_only_verbose_prints(model, verbose, capsys):
    X, y, _ = make_case()
    model.set_params(verbose=verbose).fit(X, y)
    fitting = capsys.readouterr()
    model.predict(X)
    predicting = capsys.readouterr()
    assert not fitting.out + predicting.out
    assert bool(fitting.err) == bool(predicting.err) == verbose


def test_a_refit_forgets_the_other_form():
    X, y, _ = make_case()
    model = FRKRegressor(n_knots=60).fit(pd.DataFrame(X, columns=list("abc")), y)
    model.set_params(covariance="unstructured").fit(X, y)
    assert not {"range_", "feature_names_in_"} & set(vars(model))
