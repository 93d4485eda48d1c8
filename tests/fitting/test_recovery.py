"""Parameters that data were simulated from come back."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_frk import FRKRegressor, metrics, simulation
from sklearn_frk._fitting.paper import Outcome, golden_search

from cases import make_case, matern_field, square_knots

LINE_KNOTS = [np.linspace(0.5, 256.5, 9)[:, None]]


@pytest.mark.parametrize("b", [0.5, 0.8, 1.25, 2.5])
def test_b_on_a_line(form, b):
    sites = np.linspace(1, 256, 1500)[:, None]
    y = simulation.draw_field(
        sites, LINE_KNOTS, 9 * np.eye(9), b=b, noise_variance=0.01, random_state=1
    ).y
    model = FRKRegressor(covariance=form, knots=LINE_KNOTS, noise_variance=0.01).fit(sites, y)
    assert model.b_ == pytest.approx(b, rel=0.05)
    assert model.converged_


@pytest.mark.parametrize("peak", [-2.0, 0.1, 1.7])
def test_the_bracket_moves_to_a_peak_beyond_the_burn_in(peak):
    def trials(steps):
        return [Outcome(SimpleNamespace(value=-((step - peak) ** 2), step=step)) for step in steps]

    assert golden_search(trials, -3, 3).solved.step == pytest.approx(peak, abs=0.08)


def test_one_b_for_each_resolution(form):
    sites = np.random.default_rng(0).uniform(0, [10, 7], (3000, 2))
    knots = [square_knots(4, 3), square_knots(11, 8)]
    K = np.diag(np.repeat([25.0, 1.0], [12, 88]))
    y = simulation.draw_field(sites, knots, K, b=(0.9, 1.8), noise_variance=0.003, random_state=0).y
    model = FRKRegressor(covariance=form, knots=knots, b=(1.5, 1.5)).fit(sites, y)
    assert_allclose(model.b_, [0.9, 1.8], rtol=0.08)


def test_em_holds_b(form):
    X, y, _ = make_case()
    model = FRKRegressor(covariance=form, b_bounds="fixed", b=1.37, n_knots=60).fit(X, y)
    assert model.b_ == 1.37
    assert set(model.history_["b"]) == {1.37}
    assert len(model.history_) == model.n_iter_


@pytest.mark.parametrize(("ratio", "angle"), [(1, 0), (3, 30), (2, 110)])
@pytest.mark.parametrize("metric", ["euclidean", "great_circle"])
@pytest.mark.slow
def test_range_variance_and_anisotropy(metric, ratio, angle):
    rng = np.random.default_rng(2)
    flat = rng.uniform(-500, 500, (3000, 2))
    cos = np.cos(np.radians(angle))
    sin = np.sin(np.radians(angle))
    y = 2 * matern_field(flat @ [[cos, -sin], [sin, cos]] * [ratio**-0.5, ratio**0.5], 150, rng)
    y += rng.normal(0, 0.4, len(y))
    X = flat
    if metric == "great_circle":  # km about 40° N, where a degree east is shorter than one north
        lat = 40 + flat[:, 1] / 111.2
        X = np.column_stack([179 + flat[:, 0] / 111.2 / np.cos(np.radians(lat)), lat])
    model = FRKRegressor(
        1, n_knots=12_000, fine_scale="white", metric=metric, trend="constant"
    ).fit(X, y)
    assert model.range_[0] == pytest.approx(150, rel=0.3)
    assert model.variance_[0] == pytest.approx(4, rel=0.35)
    if ratio == 1:
        assert model.anisotropy_ratio_[0] < 1.1
    else:
        assert model.anisotropy_ratio_[0] == pytest.approx(ratio, rel=0.25)
        assert abs(model.anisotropy_direction_[0] @ [cos, sin]) > np.cos(np.radians(6))
        shown = float(model.summary().partition("azimuth ")[2].partition("°")[0])
        assert shown == pytest.approx((90 - angle) % 180, abs=6)


def test_anisotropy_in_a_volume_and_when_switched_off():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (1200, 3))
    y = np.sin(X * [1, 1, 5] @ rng.normal(0, 2, (3, 40)) + rng.uniform(0, 6, 40)).sum(
        axis=1
    ) + rng.normal(0, 0.5, 1200)
    model = FRKRegressor(1, n_knots=1500, fine_scale="white", coords=[0, 1, 2]).fit(X, y)
    assert model.anisotropy_ratio_[0] > 2.5
    assert abs(model.anisotropy_direction_[0, 2]) < 0.2
    assert model.set_params(anisotropy=False, n_knots=300).fit(X, y).anisotropy_ratio_[0] == 1


@pytest.mark.parametrize("weighted", [False, True])
def test_noise_variance_from_the_semivariogram(form, weighted):
    X, hidden, _ = make_case(n=4000, noise=0)
    rng = np.random.default_rng(5)
    weight = rng.uniform(0.2, 5, 4000) if weighted else np.ones(4000)
    model = FRKRegressor(covariance=form, b_bounds="fixed", n_knots=150)
    model.fit(X, hidden + rng.normal(0, 0.5 / np.sqrt(weight)), weight)
    assert model.noise_variance_ == pytest.approx(0.25, rel=0.12)


def test_noise_variance_never_exceeds_the_unexplained_variance(form):
    X = np.mgrid[:30, :30].reshape(2, -1).T
    y = (-1.0) ** X.sum(axis=1)  # neighbours differ more than strangers do
    model = FRKRegressor(covariance=form, n_knots=60, anisotropy=False).fit(X, y)
    assert model.noise_variance_ <= y.var() * 1.01


def test_repeated_sites_separate_the_two_variances(form):
    X, hidden, _ = make_case(n=500, noise=0.6)  # this noise becomes δ
    y = hidden.repeat(4) + np.random.default_rng(1).normal(0, 0.3, 2000)
    model = FRKRegressor(covariance=form, n_knots=80).fit(X.repeat(4, axis=0), y)
    assert model.noise_variance_ == pytest.approx(0.09, rel=0.12)
    assert model.fine_scale_variance_ == pytest.approx(0.36, rel=0.25)


@pytest.mark.filterwarnings("error:The columns of y")
@pytest.mark.slow
def test_a_free_K_approaches_the_truth_as_replicates_grow():
    sites = np.linspace(1, 256, 120)[:, None]
    knots = [np.linspace(0.5, 256.5, 5)[:, None]]
    K = simulation.wishart_covariance(random_state=0)

    def error(n_fields):
        y = simulation.draw_field(sites, knots, K, n_replicates=n_fields, random_state=0).y
        model = FRKRegressor(
            covariance="unstructured",
            b_bounds="fixed",
            knots=knots,
            trend=None,
            noise_variance=1,
            tol=0.1,
        )
        return np.linalg.norm(model.fit(sites, y).K_ - K) / np.linalg.norm(K)

    errors = [error(n_fields) for n_fields in (3, 50, 1000)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.1


@pytest.mark.slow
def test_small_samples_are_calibrated():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.random((350, 2))
        y = matern_field(X, 0.5, rng) + rng.normal(0, 0.3, 350)
        model = FRKRegressor().fit(X[:60], y[:60])
        covered.append(
            metrics.coverage(y[60:], *model.predict(X[60:], return_std=True, include_noise=True))
        )
    assert 0.92 < np.mean(covered) < 0.975
