"""The surface of local variance: exact given the surface, recovered, and absent if not due."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from sklearn_frk import FRKRegressor, diagnostics, metrics, plotting
from sklearn_frk.diagnostics import coverage_by_roughness, find_outliers, local_scale

from cases import GEOMETRIES, make_case, square_knots, wave_field
from dense import DenseKriging, distances, unseen_over_seen
from sizes import set_sizes

KINDS = {"white": (3, 1.5, 0.7), "matern": (0.7, 0.5, 0.1)}  # range, smoothness and noise


def true_scale(X):
    return np.exp(0.8 * np.sin(X[:, 0] / 1.5) * np.cos(X[:, 1] / 2))


def uneven(kind, n=3000, scale=true_scale, seed=0):
    """Training and held-out rows of a field whose detail and noise both follow a scale."""
    rng = np.random.default_rng(seed)
    (length, smoothness, noise) = KINDS[kind]
    X = rng.uniform(0, 10, (n + 4000, 2))
    y = wave_field(rng, length, smoothness, n_waves=500)(X) + rng.normal(0, noise, len(X))
    y = y * scale(X) + np.sin(X[:, 0] / 3)
    return X[:n], y[:n], X[n:], y[n:]


def log_score(model, X, y):
    return metrics.log_score(y, *model.predict(X, return_std=True, include_noise=True))


@pytest.fixture(scope="module", params=KINDS)
def fit(request):
    data = uneven(request.param)
    model = FRKRegressor().fit(*data[:2])
    assert (model.fine_scale_, model.local_variance_) == (request.param, True)
    return model, FRKRegressor(local_variance=False, robust=False).fit(*data[:2]), *data


@pytest.mark.parametrize("variant", [*GEOMETRIES, "known noise", "fields", "own knots", "equal"])
@pytest.mark.mostly_slow
def test_given_the_surface_all_agrees_with_the_dense_model(variant, monkeypatch):
    set_sizes(monkeypatch, field_scale_error=1e9)
    X, y, options = make_case(variant if variant in GEOMETRIES else "plane", n=330)
    rng = np.random.default_rng(1)
    dimension = X.shape[1] - 1
    weight, v_fine = rng.uniform(0.5, 2, (2, 300)) if variant != "equal" else np.ones((2, 300))
    X[:10, :dimension] = X[10:20, :dimension]
    v_fine[:10] = v_fine[10:20]
    y += rng.normal(0, 1.5 * (X[:, dimension - 1] > np.median(X[:, dimension - 1])))
    places = np.vstack([0.98 * X[30:60] + 0.02 * X[300:], X[:30]])
    X = X[:300]
    y = y[:300]
    y = np.column_stack([y, np.sin(X[:, 0]) - y]) if variant == "fields" else y
    options |= {"n_knots": 250, "tol": 0.05, "fine_scale": "white"} | {
        "known noise": {"noise_variance": 0.05},
        "own knots": {"knots": [square_knots(4, 3), square_knots(9, 7)]},
        "volume": {"n_knots": 1000},
    }.get(variant, {})
    model = FRKRegressor(local_variance=True, **options).fit(X, y, weight, v_fine)
    scale = local_scale(model, places)
    dense = DenseKriging(model, X, y, weight, v_fine)
    assert scale.max() > 1.5 * scale.min()
    assert model.log_likelihood_ == pytest.approx(dense.restricted_log_likelihood(), rel=1e-7)

    def first(values):
        return values[..., 0] if variant == "fields" else values

    at = {"v_fine": np.append(np.full(30, 1.7), v_fine[:30])}
    expected, covariance = dense.predict(places, **at)
    noise = np.full(60, 3 * 0.05) if variant == "known noise" else 3 * dense.noise * scale**2
    assert_allclose(model.predict(places), expected, atol=1e-7, rtol=0)
    _, std = model.predict(places, return_std=True, include_noise=True, v_noise=3, **at)
    assert_allclose(first(std) ** 2, np.diag(covariance) + noise, rtol=1e-7)
    _, joint = model.predict(places, return_cov=True, include_noise=True, v_noise=3, **at)
    assert_allclose(first(joint), covariance + np.diag(noise), atol=1e-7, rtol=0)
    _, std = model.predict_blocks(places, np.zeros(60), return_std=True, **at)
    assert first(std)[0] ** 2 == pytest.approx(covariance.mean(), rel=1e-6)
    draws = model.sample_y(places, 4000, **at).reshape(60, -1, 4000)[:, 0]
    assert_allclose(draws.var(axis=1), np.diag(covariance), rtol=0.1)

    mean, std = model.loo_predict(return_std=True)
    for row in (0, 100):
        rest = np.arange(300) != row
        others = DenseKriging(model, X[rest], y[rest], weight[rest], v_fine[rest])
        expected, variance = others.predict(X[[row]], v_fine[[row]])
        assert_allclose(mean[row], expected[0], atol=1e-6, rtol=0)
        variance *= unseen_over_seen(model, X[[row]])
        assert first(std)[row] ** 2 == pytest.approx(variance[0, 0], rel=1e-6)
    assert variant != "known noise" or model.noise_variance_ == 0.05


@pytest.mark.mostly_slow
def test_a_simulated_surface_is_recovered_and_ends_at_one(fit):
    model, stationary, _, _, new, _ = fit
    error = np.log(local_scale(model, new) / true_scale(new))
    assert error.std() < 0.3 * np.log(true_scale(new)).std()
    assert np.mean(local_scale(model, new) ** 2) == pytest.approx(1, abs=0.05)
    assert_array_equal(local_scale(model, [[40, 5], [5, -30]]), 1)
    assert_array_equal(local_scale(stationary, new), 1)
    assert "local scale" in model.summary()
    assert "local scale" not in stationary.summary()

    finest = model.knots_[-1]
    spread = np.diag(model.K_)[-len(finest) :]
    assert np.corrcoef(np.log(spread), np.log(true_scale(finest)))[0, 1] > 0.7


@pytest.mark.mostly_slow
def test_intervals_are_right_in_every_fifth(fit):
    model, stationary, _, _, *held_out = fit
    before = coverage_by_roughness(stationary, *held_out).coverage
    assert before[0] > 0.99
    assert before[-1] < 0.85
    for data in (held_out, ()):
        assert_allclose(coverage_by_roughness(model, *data).coverage, 0.95, atol=0.03)
    assert log_score(model, *held_out) < log_score(stationary, *held_out) - 0.1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow
def test_a_row_does_not_widen_its_own_leave_one_out_interval(kind):
    X, y, _, _ = uneven(kind, n=600, scale=lambda X: true_scale(X) ** 2)
    row = true_scale(X).argmin()
    fits = []
    for offset in (0, 3):
        model = FRKRegressor(fine_scale=kind).fit(X, y + offset * (np.arange(600) == row))
        _, std = model.loo_predict(return_std=True, include_noise=True)
        fits.append(np.log([std[row], local_scale(model, X[[row]])[0]]))
    own_interval, surface = fits[1] - fits[0]
    assert surface > 0.15
    assert own_interval < surface / 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [200, 1500])
@pytest.mark.slow
def test_auto_leaves_stationary_data_alone(kind, n):
    changes = []
    for seed in range(3):
        X, y, *held_out = uneven(kind, n, scale=lambda X: 1, seed=seed)
        model, plain = (FRKRegressor(local_variance=v).fit(X, y) for v in ("auto", False))
        assert not model.local_variance_
        changes.append(log_score(model, *held_out) - log_score(plain, *held_out))
    assert abs(np.mean(changes)) < 0.005


def test_variances_allow_for_having_been_estimated():
    X, y, _ = make_case(n=80)
    options = {"fine_scale": "white", "anisotropy": False, "tol": 1e-6}
    (mean, std), (same, narrower) = (
        FRKRegressor(local_variance=v, **options).fit(X, y).predict(X + 0.1, return_std=True)
        for v in ("auto", False)
    )
    assert_allclose(mean, same, atol=1e-3)
    assert_allclose((std / narrower) ** 2, 1 + 2 * 6 / 80, rtol=5e-3)  # b, σ², and two fields' two


@pytest.mark.parametrize("kind", KINDS)
def test_a_region_of_exact_zeros_keeps_some_variance(kind):
    X, y, new, truth = uneven(kind, n=5000)
    y = y * (X[:, 0] > 6)
    truth = truth * (new[:, 0] > 6)
    model = FRKRegressor(n_knots=300, fine_scale=kind).fit(X, y)
    mean, std = model.predict(new, return_std=True, include_noise=True)
    dry = new[:, 0] < 5
    wet = new[:, 0] > 7  # the surface blurs the edge
    assert 1e-4 < std[dry].min() / std.max() < std[dry].max() / std.max() < 0.1
    assert metrics.coverage(truth[wet], mean[wet], std[wet]) > 0.92


UNTIDY = {
    "shower": lambda X, latent: 30.0 * (np.hypot(*(X - [6, 3.5]).T) < 1.2),
    "non-detects": lambda X, latent: np.where(latent < 0.5, 0.15, latent),
    "spikes": lambda X, latent: np.exp(2 * latent),
}


@pytest.mark.parametrize("kind", UNTIDY)
@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:.*tie at the lowest", "ignore:y is never negative")
@pytest.mark.filterwarnings("ignore:.*left out as copies")
def test_the_local_variance_does_not_spoil_the_mean(kind):
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.uniform(0, 10, (2400, 2))
        y = UNTIDY[kind](X, wave_field(rng, 3, 1.5, n_waves=300)(X) + rng.normal(0, 0.1, 2400))
        local, stationary = (
            FRKRegressor(local_variance=v).fit(X[:400], y[:400]).predict(X[400:]) - y[400:]
            for v in (True, False)
        )
        ratios.append(np.linalg.norm(local) / np.linalg.norm(stationary))
    assert max(ratios) < 1.1


def test_the_papers_model_has_none():
    X, y, _, _ = uneven("white", n=800)
    for options in ({"knots": square_knots(8, 8, 10, 10)}, {"covariance": "unstructured"}):
        model, plain = (
            FRKRegressor(b_bounds="fixed", local_variance=v, **options).fit(X, y)
            for v in ("auto", False)
        )
        assert_array_equal(model.predict(X, True), plain.predict(X, True))
    with pytest.raises(ValueError, match=r"unstructured K.*local_variance=True"):
        FRKRegressor(covariance="unstructured", local_variance=True).fit(X, y)
    with pytest.raises(ValueError, match="local_variance must be one of"):
        FRKRegressor(local_variance="yes").fit(X, y)


def test_weights_that_already_explain_the_variance_leave_nothing_to_learn():
    X, _, _, _ = uneven("white")
    y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, true_scale(X))
    model = FRKRegressor(n_knots=200)
    assert model.fit(X, y).local_variance_
    assert not model.fit(X, y, sample_weight=true_scale(X) ** -2).local_variance_


def test_repeated_rows_can_show_that_the_noise_is_even():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (800, 2))
    field = true_scale(X) ** 1.5 * rng.normal(size=800) + np.sin(X[:, 0])
    X = X.repeat(3, axis=0)
    y = field.repeat(3) + rng.normal(0, 0.2, 2400)
    model = FRKRegressor(n_knots=200).fit(X, y)
    hidden, observed = (model.predict(X, True, include_noise=v)[1] for v in (False, True))
    assert model.local_variance_
    assert_allclose(observed**2 - hidden**2, 0.04, rtol=0.1)


@pytest.mark.parametrize("burn_in", [25_000, 600])
def test_dask_adds_up_to_the_same_surface(scheduler, burn_in, monkeypatch):
    set_sizes(monkeypatch, estimation_sites=burn_in)
    X, y, new, _ = uneven("white")
    model = FRKRegressor(n_knots=100, fine_scale="white")
    expected = model.fit(X, y).predict(new, return_std=True, include_noise=True)
    model.fit(da.from_array(X, (1100, 2)), da.from_array(y, 1100))
    assert model.local_variance_
    assert_allclose(model.predict(new, return_std=True, include_noise=True), expected, atol=1e-7)


def test_a_correlated_delta_from_a_sample_gets_the_surface_of_all_sites(monkeypatch):
    set_sizes(monkeypatch, estimation_sites=1000, patch_sites=600)
    X, y, *held_out = uneven("matern", n=4000)
    model = FRKRegressor(n_knots=200).fit(X, y)
    assert np.log(local_scale(model, X) / true_scale(X)).std() < 0.12
    assert_allclose(coverage_by_roughness(model, *held_out).coverage, 0.95, atol=0.03)


def test_a_mild_surface_that_a_sample_cannot_prove_is_judged_on_all_sites(monkeypatch):
    set_sizes(monkeypatch, estimation_sites=600, patch_sites=300)
    for seed in range(3):
        X, y, *_ = uneven("matern", n=8000, scale=lambda X: true_scale(X) ** 0.4, seed=seed)
        assert FRKRegressor(n_knots=200).fit(X, y).local_variance_


def test_roughness_against_its_definition():
    X, y, _ = make_case(n=120)
    model = FRKRegressor(n_knots=60).fit(X, y)
    order = distances(X[:, :2], X[:, :2], "euclidean")
    order = order.argsort(axis=1)
    steps = (X[:, None] - X[order[:, 1:5]]).reshape(-1, 3), (y[:, None] - y[order[:, 1:5]]).ravel()
    sizes = np.abs(steps[1] - steps[0] @ np.linalg.lstsq(*steps, rcond=None)[0]).reshape(120, 4)
    local = np.array(
        [sizes[near][order[near, 1:5] != row].mean() for row, near in enumerate(order[:, 1:40])]
    )
    mean, std = model.loo_predict(return_std=True, include_noise=True)
    groups = local.argsort().reshape(3, 40)
    result = coverage_by_roughness(model, level=0.5, n_groups=3)
    assert_allclose(result.roughness, local[groups].mean(axis=1))
    assert_allclose(result.coverage, (np.abs(y - mean) < 0.67449 * std)[groups].mean(axis=1))
    with pytest.raises(ValueError, match="Give both X and y"):
        coverage_by_roughness(model, X)


@pytest.mark.mostly_slow
def test_the_plots_show_the_diagnostics(fit):
    model = fit[0]
    ax = plotting.plot_local_scale(model, region=(0, 10, 0, 7), shape=(4, 5))
    assert_allclose(ax.collections[0].get_array().ravel(), local_scale(model, square_knots(5, 4)))
    groups = coverage_by_roughness(model, *fit[4:])
    line = plotting.plot_coverage_by_roughness(model, *fit[4:]).lines[0]
    assert_allclose(line.get_xydata().T, groups[:2])


def test_the_semivariogram_compares_like_with_like_where_roughness_varies(fit):
    lags = diagnostics.semivariogram(fit[0], *fit[2:4], n_bins=4, max_distance=1)
    assert_allclose(lags.fitted, lags.empirical, rtol=0.2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sizes", [np.full(10, 9), np.geomspace(9, 3000, 10)])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*gross errors")
def test_ten_gross_outliers_in_a_thousand_rows_are_found(kind, sizes):
    """An error of nine standard errors is missed about once in twenty, where the map is calm."""
    X, clean, _, _ = uneven(kind, n=1000)
    X[1] = X[0] + 0.01  # two of them are neighbours
    frame = pd.DataFrame({"y": X[:, 1], "x": X[:, 0]})
    is_found = []
    model = FRKRegressor(coords=["x", "y"]).fit(frame, clean)
    _, std = model.loo_predict(return_std=True, include_noise=True)
    sizes = sizes * np.append([2, 2], np.ones(8))
    for first in range(50, 54):
        y = clean.copy()
        rows = np.array([0, 1, *range(first, 850, 100)])
        y[rows] += sizes * std[rows] * np.resize([1, 1, -1], 10)
        found = find_outliers(model.fit(frame, y))
        is_found.append(np.isin(rows, found))
        assert len(found) <= 11  # a thousand rows leave the local variance somewhat unsure
    assert np.all(is_found, axis=0)[sizes > 9].all()
    assert np.mean(is_found) >= 0.9


@pytest.mark.mostly_slow
def test_clean_data_have_no_outliers(fit):
    assert not len(find_outliers(fit[0]))
    with pytest.raises(ValueError, match="threshold must be"):
        find_outliers(fit[0], 0)


def test_quantiles():
    X, y, _ = make_case()
    model = FRKRegressor(n_knots=60).fit(X, y)
    for include_noise in (False, True):
        mean, std = model.predict(X[:5], return_std=True, include_noise=include_noise)
        found = model.predict_quantiles(X[:5], [0.9, 0.025], include_noise)
        assert_allclose(found.T, norm.ppf([[0.9], [0.025]], mean, std))
    assert_allclose(model.predict_quantiles(da.from_array(X[:5]), 0.5).compute(), mean[:, None])
    assert model.fit(X, np.column_stack([y, -y])).predict_quantiles(X, [0.1] * 3).shape == (
        300,
        2,
        3,
    )
    for bad in ([2.5, 97.5], 0, [], [[0.5]], np.nan):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            model.predict_quantiles(X, bad)
