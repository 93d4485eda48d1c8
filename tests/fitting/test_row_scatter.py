"""Rows that scatter unlike each other: by column of y, by level, by layer, and within a site."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, StackedFRKRegressor

from sizes import set_sizes

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")


def field(X):
    return np.sin(X[:, 0]) * np.cos(X[:, 1] / 2)


def coverage(model, X, y, level=0.95):
    ends = [(1 - level) / 2, (1 + level) / 2]
    low, high = model.predict_quantiles(X, ends, include_noise=True).T
    return np.mean((low <= y) & (y <= high))


def unlike_columns(n=700):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (n, 3))
    columns = [field(X + shift) + X[:, 2] / 5 + rng.normal(0, 0.2, n) for shift in range(3)]
    return X, np.column_stack(columns) * [1, 4, 0.01]


def test_each_column_of_y_has_errors_in_its_own_units():
    X, Y = unlike_columns()
    model = FRKRegressor().fit(X[:300], Y[:300])
    mean, std = model.predict(X[300:], return_std=True, include_noise=True)
    assert_allclose(np.sqrt(np.mean(((Y[300:] - mean) / std) ** 2, axis=0)), 1, atol=0.15)


def test_a_constant_column_leaves_the_errors_of_the_others_alone():
    X, Y = unlike_columns(300)
    _, expected = FRKRegressor().fit(X, Y).predict(X + 0.1, True, include_noise=True)
    model = FRKRegressor().fit(X, np.column_stack([Y, np.full(300, 7)]))
    _, std = model.predict(X + 0.1, True, include_noise=True)
    assert_allclose(std[:, :3].mean(axis=0), expected.mean(axis=0), rtol=0.05)
    assert std[:, 3].max() < 1e-4


def test_every_result_is_that_of_the_scaled_columns_times_their_scales(monkeypatch):
    X, Y = unlike_columns(200)
    options = {"n_knots": 60, "fine_scale": "white", "robust": False}
    model = FRKRegressor(**options).fit(X, Y)
    scales = model._posterior.field_scales
    set_sizes(monkeypatch, field_scale_error=1e9)
    plain = FRKRegressor(**options).fit(X, Y / scales)
    new = X[:9] + 0.1

    def results(own):
        yield from own.predict(new, return_std=True, include_noise=True)
        yield from own.loo_predict(return_std=True)
        yield from own.predict_blocks(new, np.arange(9) % 2, return_std=True)
        yield from own.predict_components(new)
        yield from own.predict_effect(new, 2, return_std=True)
        yield np.sqrt(np.abs(own.predict(new, return_cov=True)[1]))
        yield own.sample_y(new, 2, include_noise=True, random_state=0).swapaxes(1, 2)
        yield own.predict_quantiles(new, [0.1, 0.8]).swapaxes(1, 2)
        yield own.coef_.T
        yield own.intercept_

    for found, expected in zip(results(model), results(plain), strict=True):
        assert_allclose(found / scales, expected, rtol=1e-5, atol=1e-7)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_)


def test_the_papers_model_scales_no_column_but_says_that_they_differ():
    X, Y = unlike_columns(200)
    with pytest.warns(UserWarning, match="column 1 varies"):
        model = FRKRegressor(method="em", n_knots=15, tol=0.05).fit(X, Y)
    assert np.ptp(model.predict(X[:1], return_std=True)[1]) == 0


def two_kits(n=1400, rough=1.0):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (n, 2))
    std = np.where(np.arange(n) % 4 == 0, rough, 0.1)
    table = pd.DataFrame(X, columns=["x", "y"]).assign(
        kit=np.where(np.arange(n) % 4, "lab", "field")
    )
    return table, field(X) + rng.normal(0, std), std


def test_each_level_gets_its_own_noise_as_if_its_weight_had_been_given():
    X, y, std = two_kits()
    model = FRKRegressor().fit(X[:500], y[:500])
    for kit in ("lab", "field"):
        new = (X["kit"] == kit).to_numpy() & (np.arange(len(y)) >= 500)
        assert 0.85 < coverage(model, X[new], y[new], 0.9) < 0.95
    weighted = FRKRegressor().fit(X[:500], y[:500], std[:500] ** -2)
    truth = field(X[["x", "y"]].to_numpy())[500:]
    errors = [np.std(own.predict(X[500:]) - truth) for own in (model, weighted)]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("fine_scale", ["white", "matern"])
@pytest.mark.usefixtures("flat_slopes", "all_neighbours")
def test_with_noise_by_level_leave_one_out_and_reuse_agree_with_a_refit(fine_scale):
    X, y, _ = two_kits(160)
    model = FRKRegressor(fine_scale=fine_scale, n_knots=80, robust=False).fit(X, y)
    assert "times the noise variance" in model.summary()
    left_out = np.array(model.loo_predict(return_std=True, include_noise=True))
    for row in (0, 1):
        others = np.arange(160) != row
        refit = FRKRegressor(covariance=model.covariance_, robust=False).fit(X[others], y[others])
        expected = refit.predict(X[~others], return_std=True, include_noise=True)
        assert_allclose(left_out[:, row], np.ravel(expected), atol=1e-5)


def test_a_very_noisy_level_is_not_taken_for_gross_errors():
    X, y, std = two_kits(2400, rough=10)
    model = FRKRegressor().fit(X[:800], y[:800])
    new = (std > 1) & (np.arange(len(y)) >= 800)
    assert len(model.outliers_) == 0
    assert coverage(model, X[new], y[new]) > 0.92


def test_levels_of_like_noise_keep_one_variance():
    X, y, _ = two_kits(500, rough=0.1)
    assert "times the noise variance" not in FRKRegressor().fit(X, y).summary()


def test_a_stack_takes_weights_for_precisions():
    X, y, std = two_kits()
    stack = StackedFRKRegressor().fit(X[:400], y[:400], std[:400] ** -2)
    new = (std == 1) & (np.arange(len(y)) >= 400)
    assert 0.85 < coverage(stack, X[new], y[new], 0.9) < 0.96


def test_a_stacks_predictions_do_not_depend_on_the_unit_of_the_weights():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (400, 4))
    y = field(X) + 4 * ((X[:, 2] > 5) == (X[:, 3] > 5)) + rng.normal(0, 0.2, 400)
    plain = StackedFRKRegressor().fit(X[:300], y[:300])
    weighted = StackedFRKRegressor().fit(X[:300], y[:300], np.full(300, 16))
    assert plain.weights_[0] < 1
    assert_allclose(weighted.predict(X[300:]), plain.predict(X[300:]), atol=0.02)


def in_and_below_a_thermocline(metric, seed):
    """The coverage and the mean standard error at new casts, in a variable layer and a calm one."""
    rng = np.random.default_rng(seed)
    cast, step = np.indices((200, 10)).reshape(2, -1)
    X = np.column_stack([rng.uniform(0, 10, (200, 2))[cast], 10.0 * step])
    thermocline = rng.normal(30, 5, 200)[cast]
    y = field(X) / 3 + 3 * np.tanh((X[:, 2] - thermocline) / 12) + rng.normal(0, 0.05, len(X))
    model = FRKRegressor(coords=[0, 1, 2], metric=metric).fit(X[cast < 70], y[cast < 70])
    layers = (cast >= 70) & (abs(step - 3) <= 1), (cast >= 70) & (step > 6)
    return [
        [coverage(model, X[own], y[own]) for own in layers],
        [model.predict(X[own], return_std=True)[1].mean() for own in layers],
    ]


@pytest.mark.parametrize("metric", ["great_circle", "euclidean"])
@pytest.mark.mostly_slow
def test_a_variable_layer_gets_wider_intervals_between_casts(metric):
    held, widths = np.mean([in_and_below_a_thermocline(metric, seed) for seed in range(3)], axis=0)
    assert held.min() > 0.88
    assert widths[0] > 2 * widths[1]


@pytest.mark.parametrize("is_overdispersed", [True, False])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_repeated_counts_scatter_as_they_did(family, is_overdispersed):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(0, 10, (60, 2)).repeat(10, 0), rng.integers(20, 80, 600)])
    rate = np.broadcast_to(0.4 + field(X) / 5, (2, 600))
    if is_overdispersed:
        rate = rng.beta(4 * rate, 4 * (1 - rate))
    trials = X[:, 2].astype(int)
    y, new = rng.poisson(trials * rate) if family == "poisson" else rng.binomial(trials, rate)
    model = GeneralizedFRKRegressor(family=family, exposure=2).fit(X, y)
    assert 0.92 < coverage(model, X, new) < 0.99
    assert ("overdispersion" in model.summary()) == is_overdispersed
    mean, std = model.predict(X, return_std=True, include_noise=True)
    assert np.std((new - mean) / std) == pytest.approx(1, abs=0.12)


def test_replicates_that_were_rounded_alike_still_count():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (150, 2)).repeat(6, axis=0)
    y = np.round(7 + field(X) + rng.normal(0, 0.04, 900), 1)
    noise = np.var(y - 7 - field(X))
    assert FRKRegressor().fit(X, y).noise_variance_ == pytest.approx(noise, rel=0.25)


@pytest.mark.parametrize("decimals", [3, 1])
def test_copies_among_true_replicates_count_as_weight(decimals):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (100, 2)).repeat(2, axis=0)
    y = np.round(field(X) + rng.normal(0, 0.2, 200), decimals)
    copied = FRKRegressor().fit(X.repeat(2, axis=0), y.repeat(2))
    assert copied.noise_variance_ / 2 > 0.7 * 0.2**2
