"""The methods that every estimator inherits, which all describe one distribution."""

from functools import cache

import numpy as np
import pytest
from geopandas import GeoSeries
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    TunedThresholdClassifierCV,
)
from sklearn.multiclass import OneVsRestClassifier

from sklearn_frk import (
    CokrigingRegressor,
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    StackedFRKRegressor,
    diagnostics,
    metrics,
    predict_grid,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these small surveys
N_ROWS = 250
QUICK = {"n_knots": 40, "anisotropy": False}
X = np.random.default_rng(0).uniform(0, 10, (N_ROWS, 2))
FIELD = np.sin(X[:, 0]) * np.cos(X[:, 1] / 2)
LEVELS = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
FAMILIES = ["poisson", "negative_binomial", "binomial", "gamma", "tweedie", "box_cox"]
REGRESSORS = ["normal", "heavy tails", "two fields", *FAMILIES, "hurdle", "cokriging"]


@cache
def survey(kind):
    """A fitted model, with its X and y."""
    rng = np.random.default_rng(1)
    noisy = FIELD[:, None] + rng.normal(0, 0.3, (N_ROWS, 3))
    rate = np.exp(1 + FIELD)
    is_present = rng.logistic(2 * FIELD) > 0
    related = noisy.cumsum(axis=1)  # so that they share their noise too
    related[100:, 1] = np.nan
    related[60:, 2] = np.nan
    y = {
        "normal": noisy[:, 0],
        "heavy tails": FIELD + 0.2 * rng.standard_t(3, N_ROWS),
        "two fields": noisy[:, :2],
        "poisson": rng.poisson(5 * rate),
        "negative_binomial": rng.poisson(rng.gamma(3, rate)),
        "binomial": rng.binomial(8, rate / (3 + rate)),
        "gamma": rng.gamma(3, rate),
        "tweedie": rng.gamma(2 * rng.poisson(rate / 2), 1),
        "box_cox": (3 + noisy[:, 0]) ** 2,
        "hurdle": is_present * rng.gamma(3, rate),
        "cokriging": related,
        "classifier": is_present,
    }[kind]
    if kind in FAMILIES:
        model = GeneralizedFRKRegressor(family=kind, **QUICK)
    elif kind == "hurdle":
        model = HurdleRegressor(GeneralizedFRKRegressor(family="gamma", **QUICK))
    elif kind == "cokriging":
        model = CokrigingRegressor(FRKRegressor(**QUICK))
    else:
        model = FRKClassifier(**QUICK) if kind == "classifier" else FRKRegressor(**QUICK)
    rows = X
    if kind in ("poisson", "binomial"):
        rows = np.column_stack([X, np.full(N_ROWS, 8)])
        model.set_params(exposure=2)
    return model.fit(rows, y), rows, y


def some_places(rows):
    """Three training rows, and three new places."""
    places = rows[[0, 80, 200, 1, 2, 3]]
    places[3:, :2] += 0.2
    return places


def assert_draws_follow(draws, quantiles):
    """Each level lies between P(draw < quantile) and P(draw ≤ quantile), to five errors."""
    slack = 5 * np.sqrt(LEVELS * (1 - LEVELS) * (1 / draws.shape[-1] + 1 / 8192))
    below = np.mean(draws[..., None, :] < quantiles[..., None], axis=-1)
    up_to = np.mean(draws[..., None, :] <= quantiles[..., None], axis=-1)
    assert np.all(below < LEVELS + slack)
    assert np.all(up_to > LEVELS - slack)


@pytest.mark.parametrize("include_noise", [False, True])
@pytest.mark.parametrize("kind", [*REGRESSORS, "classifier"])
def test_draws_follow_the_quantiles(kind, include_noise):
    model, rows, _ = survey(kind)
    places = some_places(rows)
    assert_draws_follow(
        model.sample_y(places, 20_000, include_noise=include_noise),
        model.predict_quantiles(places, LEVELS, include_noise=include_noise),
    )


@pytest.mark.parametrize("kind", REGRESSORS)
def test_noise_keeps_the_mean_and_gives_the_spread_of_drawn_readings(kind):
    model, rows, _ = survey(kind)
    places = some_places(rows)
    mean, std = model.predict(places, return_std=True)
    same, wider = model.predict(places, return_std=True, include_noise=True)
    assert_allclose(same, mean)
    assert np.all(wider > std)
    draws = model.sample_y(places, 50_000, include_noise=True)
    if len(getattr(model, "outliers_", ())):  # the standard error is that of a sound reading
        assert np.all(draws.std(axis=-1) > wider)
    else:
        assert_allclose(draws.std(axis=-1), wider, rtol=0.05)


def test_drawn_readings_have_their_rows_own_noise():
    model, rows, _ = survey("heavy tails")
    options = {"include_noise": True, "v_noise": [0, 1, 9]}
    assert_draws_follow(
        model.sample_y(rows[:3], 20_000, **options),
        model.predict_quantiles(rows[:3], LEVELS, **options),
    )


@pytest.mark.parametrize("family", ["poisson", "box_cox"])
def test_readings_over_areas_are_drawn(family):
    points = GeoSeries.from_xy(*X.T)
    areas = points[:3].buffer(0.7)
    model = GeneralizedFRKRegressor(family=family, **QUICK).fit(points, survey(family)[2])
    draws = model.sample_y(areas, 10_000, include_noise=True)
    assert_draws_follow(draws, model.predict_quantiles(areas, LEVELS, include_noise=True))
    mean, std = model.predict(areas, return_std=True, include_noise=True)
    assert_allclose(draws.mean(axis=1), mean, rtol=0.02)
    assert_allclose(draws.std(axis=1), std, rtol=0.05)


@pytest.mark.parametrize("kind", ["normal", *FAMILIES, "hurdle", "classifier"])
def test_left_out_errors_with_noise_have_unit_variance(kind):
    model, _, y = survey(kind)
    mean, std = model.loo_predict(return_std=True, include_noise=True)
    assert np.std((y - mean) / std) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", ["two fields", "poisson", "hurdle", "cokriging", "classifier"])
def test_a_total_is_the_mean_times_the_weights(kind):
    model, rows, _ = survey(kind)
    blocks = rows[:20], np.arange(20) % 2, np.full(20, 3.0)
    means = model.predict_blocks(*blocks, return_std=True)
    totals = model.predict_blocks(*blocks, return_std=True, total=True)
    assert_allclose(totals, 30 * np.array(means))


@pytest.mark.parametrize("kind", ["gamma", "hurdle", "cokriging"])
def test_only_the_plain_regressor_takes_variances_for_rows(kind):
    model, rows, _ = survey(kind)
    with pytest.raises(TypeError, match="only FRKRegressor"):
        model.predict_quantiles(rows, 0.5, v_noise=2)


def test_a_default_hurdle_can_be_searched():
    _, rows, y = survey("hurdle")
    search = GridSearchCV(HurdleRegressor(), {"amount__n_knots": [20]}, cv=2, error_score="raise")
    best = search.fit(rows, y).best_estimator_
    assert best.amount_.n_knots == best.presence_.n_knots == 20


def test_setting_a_parameter_of_a_default_part_makes_that_part():
    hurdle = clone(HurdleRegressor().set_params(presence__n_knots=9, amount__time=2))
    assert (hurdle.amount.family, hurdle.amount.n_knots) == ("gamma", "auto")
    assert (hurdle.presence.time, hurdle.presence.n_knots) == (2, 9)
    for model in (CokrigingRegressor(), StackedFRKRegressor()):
        assert model.set_params(estimator__n_knots=9).estimator.n_knots == 9
        assert model.set_params(estimator=None).estimator is None
        with pytest.raises(ValueError, match="Invalid parameter"):
            model.set_params(other__n_knots=9)


@pytest.mark.parametrize("wrapper", [TunedThresholdClassifierCV, FixedThresholdClassifier])
def test_a_threshold_changes_neither_maps_nor_scores(wrapper):
    plain, rows, y = survey("classifier")
    model = wrapper(clone(plain)).fit(rows, y)
    assert metrics.log_scorer(model, rows, y) == pytest.approx(metrics.log_scorer(plain, rows, y))
    assert_allclose(
        predict_grid(model, shape=(2, 2))["mean"], plain.predict_grid(shape=(2, 2))["mean"]
    )


def test_wrappers_that_hide_the_distribution_are_refused_by_name():
    transformed = TransformedTargetRegressor(FRKRegressor(**QUICK)).fit(X, survey("normal")[2])
    with pytest.raises(TypeError, match="TransformedTargetRegressor"):
        metrics.crps_scorer(transformed, X, FIELD)
    with pytest.raises(TypeError, match="TransformedTargetRegressor"):
        diagnostics.quantile_residuals(transformed, FIELD, X=X)
    classes = np.digitize(survey("normal")[2], [-0.3, 0.3])
    several = OneVsRestClassifier(FRKClassifier(**QUICK)).fit(X, classes)
    with pytest.raises(TypeError, match=r"OneVsRestClassifier.*neg_log_loss"):
        metrics.log_scorer(several, X, classes)
