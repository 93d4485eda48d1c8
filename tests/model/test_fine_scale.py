"""The correlated δ: exact with every site as a neighbour, and close to that by default."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from sklearn_frk import FRKRegressor, diagnostics, metrics
from sklearn_frk._fitting.choices import starts

from cases import GEOMETRIES, make_case, square_knots, wave_field
from dense import DenseKriging, matern, unseen_over_seen
from sizes import set_sizes


@pytest.mark.usefixtures("all_neighbours")
@pytest.mark.filterwarnings("ignore:No spatial signal")
@pytest.mark.parametrize(
    "variant", [*GEOMETRIES, "known noise", "fields", "own knots", "sparse M", "local"]
)
@pytest.mark.mostly_slow
def test_with_every_site_as_a_neighbour_all_is_exact(variant, monkeypatch):
    set_sizes(monkeypatch, field_scale_error=1e9)
    X, y, options = make_case(variant if variant in GEOMETRIES else "plane", n=80)
    dimension = X.shape[1] - 1
    (weight, v_fine) = np.random.default_rng(1).uniform(0.5, 2, (2, 64))
    places = np.vstack([0.95 * X[20:36] + 0.05 * X[64:], X[:12]])
    X = X[:64]
    y = y[:64]
    X[:4, :dimension] = X[4:8, :dimension]
    v_fine[:4] = v_fine[4:8]
    places[16:] = X[:12]
    v_places = np.append(np.full(16, 1.7), v_fine[:12])
    y = np.column_stack([y, y + np.sin(3 * X[:, 0])]) if variant == "fields" else y
    options |= {"n_knots": 150, "anisotropy": True, "tol": 0.1, "robust": False} | {
        "known noise": {"noise_variance": 0.05},
        "own knots": {"knots": [square_knots(6, 5)]},
        "sparse M": {"n_knots": 400},
        "volume": {"n_knots": 700},
        "local": {"local_variance": True},
    }.get(variant, {})
    if variant == "local":
        y = y + np.random.default_rng(2).normal(0, 3 * (X[:, 0] > 5))
    model = FRKRegressor(fine_scale="matern", **options).fit(X, y, weight, v_fine)
    dense = DenseKriging(model, X, y, weight, v_fine)
    assert model.log_likelihood_ == pytest.approx(dense.restricted_log_likelihood(), rel=1e-7)

    def first_field(values):
        return values[..., 0] if variant == "fields" else values

    expected, covariance = dense.predict(places, v_places)
    mean, std = model.predict(places, return_std=True, v_fine=v_places)
    assert_allclose(mean, expected, atol=1e-7, rtol=0)
    assert_allclose(first_field(std) ** 2, np.diag(covariance), rtol=1e-7)
    _, joint = model.predict(places, return_cov=True, v_fine=v_places)
    assert_allclose(first_field(joint), covariance, atol=1e-7, rtol=0)

    groups = np.arange(28) % 3
    averaging = (groups == np.arange(3)[:, None]) / np.bincount(groups)[:, None]
    mean, std = model.predict_blocks(places, groups, return_std=True, v_fine=v_places)
    assert_allclose(mean, averaging @ expected, atol=1e-7, rtol=0)
    assert_allclose(first_field(std) ** 2, np.diag(averaging @ covariance @ averaging.T), rtol=1e-6)

    mean, std = model.loo_predict(return_std=True)
    for row in (0, 5, 30):  # the first two are at repeated sites
        rest = np.arange(64) != row
        others = DenseKriging(model, X[rest], y[rest], weight[rest], v_fine[rest])
        expected, variance = others.predict(X[[row]], v_fine[[row]])
        assert_allclose(mean[row], expected[0], atol=1e-6, rtol=0)
        variance *= unseen_over_seen(model, X[[row]])
        assert first_field(std)[row] ** 2 == pytest.approx(variance[0, 0], rel=1e-6)
    assert variant != "local" or np.ptp(diagnostics.local_scale(model, X)) > 0.5


def survey(n, smoothness=1.5, length=0.8, noise=0.05, seed=0, **options):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (n, 2))
    field = wave_field(rng, length, smoothness, **options)
    return X, field(X) + rng.normal(0, noise, n), field


@pytest.fixture(scope="module", params=[0.5, 2.5])
def fit(request):
    X, y, _ = survey(1500, request.param)
    model = FRKRegressor(tol=1e-4).fit(X, y)
    assert model.fine_scale_ == "matern"
    return model, X, y, np.vstack([4 + square_knots(20, 15, 1.5, 1), X[:20], [[4, 4]]])


@pytest.mark.mostly_slow
def test_thirty_neighbours_come_close_to_the_dense_model(fit):
    model, X, y, places = fit
    expected, covariance = DenseKriging(model, X, y).predict(places)
    mean, std = model.predict(places, return_std=True)
    assert np.sqrt(np.mean(((mean - expected) / std) ** 2)) < 0.1
    assert_allclose(std, np.sqrt(np.diag(covariance)), rtol=0.04)
    _, joint = model.predict(places, return_cov=True)
    assert_allclose(np.diag(joint), std**2, rtol=1e-7)
    assert np.abs((joint - covariance) / np.outer(std, std)).max() < 0.1
    assert np.linalg.eigvalsh(joint)[0] > -1e-9
    assert_allclose(sum(model.predict_components(places)), mean, atol=1e-9)


@pytest.mark.slow
def test_blocks_and_samples_follow_the_covariance(fit, monkeypatch):
    set_sizes(monkeypatch, block_points=100)
    model, _, _, places = fit
    mean, covariance = model.predict(places, return_cov=True)
    for groups in (np.zeros(321, int), np.arange(321) // 50, np.arange(321) % 7, np.arange(321)):
        averaging = (groups == np.unique(groups)[:, None]) / np.bincount(groups)[:, None]
        _, std = model.predict_blocks(places, groups, return_std=True)
        assert_allclose(std, np.sqrt(np.diag(averaging @ covariance @ averaging.T)), rtol=0.03)

    draws = model.sample_y(places, 20_000)
    std = np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 0.04
    assert np.abs((np.cov(draws) - covariance) / np.outer(std, std)).max() < 0.06
    steps = np.diff(np.eye(321)[:20], axis=0)  # fields are as rough as they should be
    assert_allclose((steps @ draws).var(axis=1), np.diag(steps @ covariance @ steps.T), rtol=0.06)
    assert_allclose(draws[0], draws[-1])


@pytest.mark.mostly_slow
def test_leave_one_out_comes_close_to_the_dense_model(fit):
    model, X, y, _ = fit
    dense = DenseKriging(model, X, y)
    weighted = dense.inverse @ dense.F
    P = dense.inverse - weighted @ dense.beta_covariance @ weighted.T
    mean, std = model.loo_predict(return_std=True, include_noise=True)
    assert np.sqrt(np.mean(((y - mean - P @ y / np.diag(P)) / std) ** 2)) < 0.1
    assert_allclose(std, np.diag(P) ** -0.5, rtol=0.08)


def test_the_fitted_semivariogram_follows_the_data(fit):
    lags = diagnostics.semivariogram(*fit[:3], n_bins=8, max_distance=1)
    assert lags.fitted[0] < lags.fitted[-1] / 2
    assert_allclose(lags.fitted, lags.empirical, rtol=0.25)


def test_maps_have_no_seams_and_rows_do_not_affect_each_other(fit):
    model = fit[0]
    transect = np.column_stack([np.linspace(8, 13, 50_001), np.full(50_001, 5.003)])
    for values in model.predict(transect, return_std=True):
        # Across a jump, the difference would not shrink with the step.
        assert np.abs(np.diff(values)).max() < 0.15 * np.abs(np.diff(values[::10])).max()
    alone = np.hstack([model.predict(transect[[row]], True) for row in range(0, 50_001, 5000)])
    assert_allclose(alone, model.predict(transect[::5000], return_std=True), rtol=1e-9)


@pytest.mark.parametrize(("smoothness", "ratio"), [(0.5, 1), (1.5, 1), (2.5, 1), (1.5, 2)])
@pytest.mark.slow
def test_smoothness_range_and_anisotropy_are_recovered(smoothness, ratio):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (3000, 2))
    stretched = X / [ratio**0.5, ratio**-0.5]
    root = np.linalg.cholesky(
        matern(cdist(stretched, stretched) / 0.5, smoothness) + 0.01 * np.eye(3000)
    )
    model = FRKRegressor().fit(X, root @ rng.normal(size=3000))
    assert model.fine_scale_smoothness_ == smoothness
    assert model.fine_scale_range_ == pytest.approx(0.5, rel=0.25)
    assert model.fine_scale_variance_ == pytest.approx(1, rel=0.3)
    assert model.fine_scale_anisotropy_ratio_ == pytest.approx(ratio, rel=0.15)
    if ratio > 1:
        assert model.fine_scale_anisotropy_direction_[0] > 0.99
    assert f"{model.fine_scale_range_:.4g}" in model.summary()
    assert model.b_ != 1.5


def assert_near_the_best(model, X, y, new, truth, length, smoothness, noise):
    C = matern(cdist(np.vstack([new, X]), X) / length, smoothness)
    best = C[: len(new)] @ np.linalg.solve(C[len(new) :] + noise**2 * np.eye(len(X)), y)
    mean, std = model.predict(new, return_std=True, include_noise=True)
    assert np.linalg.norm(mean - truth) < 1.15 * np.linalg.norm(best - truth)
    assert 0.88 <= metrics.coverage(truth, mean, std) < 0.99


@pytest.mark.parametrize(("seed", "per_line"), [(0, 150), (1, 150), (2, 150), (3, 400)])
@pytest.mark.slow
def test_survey_lines(seed, per_line):
    rng = np.random.default_rng(seed)
    along = np.linspace(0, 8, per_line)
    field = wave_field(rng, 1, 2.5)
    X = np.vstack([np.column_stack([x + 0.03 * np.sin(along + x), along]) for x in range(9)])
    y = field(X) + rng.normal(0, 0.005, len(X))
    new = rng.uniform(0, 8, (1000, 2))
    assert_near_the_best(FRKRegressor().fit(X, y), X, y, new, field(new), 1, 2.5, 0.005)


@pytest.mark.parametrize("fine_scale", ["auto", "matern", "white"])
@pytest.mark.parametrize("copies", [2, 20])
@pytest.mark.mostly_slow
def test_copies_at_slightly_different_places_count_once(fine_scale, copies):
    X, y, _ = survey(1300, length=4, noise=0.2)
    listed = X[:300].repeat(copies, axis=0) + np.random.default_rng(0).normal(
        0, 1e-5, (300 * copies, 2)
    )
    with pytest.warns(UserWarning, match=f"{300 * (copies - 1)} rows repeat the value"):
        model = FRKRegressor(fine_scale=fine_scale).fit(listed, y[:300].repeat(copies))
    assert_near_the_best(model, X[:300], y[:300], X[300:], y[300:], 4, 1.5, 0.2)
    assert np.isfinite(model.loo_predict(return_std=True)).all()


@pytest.mark.filterwarnings("error:.*rows repeat the value")
@pytest.mark.parametrize("layout", ["pairs", "grid"])
def test_honest_ties_are_no_copies(layout):
    X, y, field = survey(1000, length=4, noise=0.1)
    X[500:] = X[:500] + 1e-3
    X = X if layout == "pairs" else square_knots(40, 25, 10, 10)
    y = np.maximum(field(X) + y / 10, 0) if layout == "pairs" else np.round(3 * field(X))
    assert FRKRegressor(n_knots=200).fit(X, y).score(X, y) > 0.9


@pytest.mark.filterwarnings("error:.*rows repeat the value")
@pytest.mark.parametrize("scale", [3, 10, 30])
@pytest.mark.parametrize("layout", ["pairs", "clusters", "lines"])
@pytest.mark.mostly_slow
def test_values_rounded_to_whole_numbers_are_no_copies(layout, scale):
    (X, _, field) = survey(900, length=4)
    rng = np.random.default_rng(0)
    X = {
        "pairs": X[:450].repeat(2, axis=0) + rng.normal(0, 0.003, (900, 2)),
        "clusters": np.vstack([X[:500], X[:20].repeat(20, 0) + rng.normal(0, 0.005, (400, 2))]),
        "lines": np.vstack([X[:400], np.linspace([2, 3], [3, 4], 500)]),
    }[layout]
    y = np.round(scale * field(X))
    assert FRKRegressor(n_knots=100).fit(X, y).score(X, y) > 0.9


def test_copies_are_found_among_values_with_one_decimal():
    X, y, _ = survey(300, length=4, noise=0.2)
    X = X.repeat(2, axis=0) + np.random.default_rng(0).normal(0, 1e-5, (600, 2))
    with pytest.warns(UserWarning, match="rows repeat the value"):
        FRKRegressor(n_knots=100).fit(X, np.round(5 * y, 1).repeat(2))


@pytest.mark.slow
def test_fewer_knots_make_a_fit_only_gradually_worse():
    X, y, _ = survey(2500)
    scores = [
        FRKRegressor(n_knots=count).fit(X[:2000], y[:2000]).score(X[2000:], y[2000:])
        for count in ("auto", 300, 60, 10)
    ]
    assert min(scores) > scores[0] - 0.02 > 0.8


def test_auto_leaves_noisy_data_and_the_papers_model_white():
    X, y, _ = survey(1500, length=4, noise=1)
    expected = FRKRegressor(fine_scale="white").fit(X, y).predict(X + 0.01, True, False, True)
    assert_allclose(FRKRegressor().fit(X, y).predict(X + 0.01, True, False, True), expected)
    X, y, _ = survey(1000)
    for options in ({"knots": square_knots(8, 8, 10, 10)}, {"covariance": "unstructured"}):
        model = FRKRegressor(b_bounds="fixed", **options).fit(X, y)
        assert (model.fine_scale_, model.fine_scale_range_) == ("white", 0)
    with pytest.raises(ValueError, match=r"unstructured K.*fine_scale='matern'"):
        FRKRegressor(covariance="unstructured", fine_scale="matern").fit(X, y)


def test_the_noise_of_a_precise_survey_does_not_grow_with_its_size(monkeypatch):
    X, y, _ = survey(1000, 2.5, 4, noise=0.002)
    model = FRKRegressor(n_knots=100)
    expected = model.fit(X, y).noise_variance_
    floor = starts.variance_floor

    def as_if_massive(data, *others):
        return floor(replace(data, totals=replace(data.totals, n_sites=10**9)), *others)

    monkeypatch.setattr(starts, "variance_floor", as_if_massive)
    assert model.fit(X, y).noise_variance_ == expected < 2e-5


def test_the_unit_of_v_fine_does_not_move_a_prediction_that_is_given_none():
    X, y, _ = survey(700)
    v_fine = np.exp(X[:600, 0] / 10)
    plain, scaled = (
        FRKRegressor(fine_scale="matern").fit(X[:600], y[:600], v_fine=unit * v_fine)
        for unit in (1, 100)
    )
    expected = plain.predict(X[600:], return_std=True)
    assert_allclose(scaled.predict(X[600:], return_std=True), expected, atol=1e-6)
    assert_allclose(
        plain.predict(X[600:], True, v_fine=np.exp(X[600:, 0] / 10)), expected, atol=0.03
    )


def test_delta_learnt_on_a_sample_serves_all_the_sites(monkeypatch):
    X, y, field = survey(6000, n_waves=300)
    new = np.random.default_rng(1).uniform(0, 10, (2000, 2))
    joint = FRKRegressor(n_knots=300, anisotropy=False).fit(X, y)
    set_sizes(monkeypatch, estimation_sites=1500, patch_sites=1000, kept_sites=3000)
    sampled = FRKRegressor(n_knots=300, anisotropy=False, n_jobs=2).fit(X, y)
    assert 0 < joint.log_likelihood_ - sampled.log_likelihood_ < 30
    errors = [np.linalg.norm(model.predict(new) - field(new)) for model in (joint, sampled)]
    assert errors[1] < 1.01 * errors[0]
