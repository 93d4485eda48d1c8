"""Estimation and kriging against the paper's equations."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_frk import FRKRegressor

from cases import GEOMETRIES, make_case, square_knots
from dense import DenseKriging
from sizes import set_sizes

TOLERANCE = {"unstructured": 1e-8, "matern": 1e-7}
N_KNOTS = {"unstructured": 60, "matern": 450}  # enough for the sparse factor to have many fronts


def unequal(n, seed=1):
    return np.random.default_rng(seed).uniform(0.5, 2, (2, n))


def assert_agrees(model, X, y, new, weight=None, v_fine=None):
    tolerance = TOLERANCE[model.covariance]
    dense = DenseKriging(model, X, y, weight, v_fine)
    assert model.log_likelihood_ == pytest.approx(dense.restricted_log_likelihood(), rel=tolerance)
    assert_allclose(model.coef_[..., -1], dense.beta[-1], rtol=tolerance)

    places = np.vstack([new, X[:40]])
    v_places = np.append(np.full(len(new), 1.7), dense.v_fine[:40])
    expected_mean, expected_covariance = dense.predict(places, v_places)
    mean, std = model.predict(places, return_std=True, v_fine=v_places)
    assert_allclose(mean, expected_mean, atol=tolerance, rtol=0)
    assert_allclose(
        std.T, np.broadcast_to(np.sqrt(np.diag(expected_covariance)), std.T.shape), rtol=tolerance
    )
    assert_allclose(
        model.predict_components(places).mean,
        dense.regressors(places) @ dense.beta,
        atol=100 * tolerance,
    )
    return dense


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.mostly_slow
def test_every_geometry_with_unequal_variances(form, geometry):
    X, y, options = make_case(geometry, n=330)
    weight, v_fine = unequal(300)
    n_knots = {("matern", "line"): 220, ("matern", "volume"): 1500}.get(
        (form, geometry), N_KNOTS[form]
    )
    model = FRKRegressor(covariance=form, n_knots=n_knots, tol=0.02, fine_scale="white", **options)
    model.fit(X[:300], y[:300], weight, v_fine)
    # The reference knows nothing of the fading beyond the knots, so new sites stay near old ones.
    assert_agrees(model, X[:300], y[:300], 0.95 * X[:30] + 0.05 * X[300:], weight, v_fine)


@pytest.mark.parametrize("variances", ["equal", "proportional", "few ratios"])
@pytest.mark.parametrize("trend", ["linear", "constant", None])
@pytest.mark.mostly_slow
def test_statistics_that_are_free_of_the_nugget(form, variances, trend):
    X, y, _ = make_case(n=330)
    weight, v_fine = {
        "equal": (np.ones(300), np.ones(300)),
        "proportional": (unequal(300)[0], 3 / unequal(300)[0]),
        "few ratios": (1.0 + np.arange(300) % 3, np.ones(300)),
    }[variances]
    model = FRKRegressor(
        covariance=form, n_knots=N_KNOTS[form], trend=trend, tol=0.02, fine_scale="white"
    )
    model.fit(X[:300], y[:300], weight, v_fine)
    dense = assert_agrees(model, X[:300], y[:300], X[300:], weight, v_fine)
    expected = {
        "linear": dense.beta,
        "constant": [dense.beta[0], 0, 0, dense.beta[-1]],
        None: [0, 0, 0, dense.beta[-1]],
    }
    assert_allclose([model.intercept_, *model.coef_], expected[trend], rtol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_repeated_sites_with_their_own_covariates(form, weighted):
    X, y, _ = make_case(n=330)
    X[:60, :2] = X[60:90, :2].repeat(2, axis=0)
    weight = unequal(300)[0] if weighted else None
    model = FRKRegressor(covariance=form, n_knots=N_KNOTS[form], tol=0.02, fine_scale="white").fit(
        X[:300], y[:300], weight
    )
    assert_agrees(model, X[:300], y[:300], X[300:], weight)


def test_given_knots_each_resolution_with_its_own_b(form):
    X, y, _ = make_case(n=330)
    knots = [square_knots(4, 3), square_knots(19, 13) if form == "matern" else square_knots(8, 6)]
    model = FRKRegressor(covariance=form, knots=knots, b=(1.5, 1.3), fine_scale="white").fit(
        X[:300], y[:300]
    )
    assert model.b_.shape == (2,)
    assert_allclose(np.vstack(model.knots_), np.vstack(knots), atol=1e-12)
    assert_agrees(model, X[:300], y[:300], X[300:])


def test_several_fields(form, monkeypatch):
    set_sizes(monkeypatch, field_scale_error=1e9)
    X, y, _ = make_case(n=330)
    fields = np.column_stack([y, y[::-1], y + np.sin(X[:, 0])])[:300]
    model = FRKRegressor(covariance=form, n_knots=N_KNOTS[form], tol=0.02, fine_scale="white").fit(
        X[:300], fields
    )
    assert model.coef_.shape == (3, 3)
    assert_agrees(model, X[:300], fields, X[300:])


def test_many_chunks(form, monkeypatch):
    set_sizes(monkeypatch, site_chunk=70)
    X, y, _ = make_case(n=630)
    model = FRKRegressor(covariance=form, n_knots=250, tol=0.1, fine_scale="white").fit(
        X[:600], y[:600]
    )
    assert_agrees(model, X[:600], y[:600], X[600:])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("layout", [*GEOMETRIES, "equal", "repeated", "fields"])
def test_each_em_update(layout):
    X, y, options = make_case(layout if layout in GEOMETRIES else "plane", n=200)
    weight, v_fine = unequal(200) if layout != "equal" else (None, None)
    if layout == "repeated":
        X[:30, :2] = X[30:60, :2]
        v_fine[:30] = v_fine[30:60]
    if layout == "fields":
        y = np.column_stack([y, np.cos(X[:, 1]) + y[::-1] / 10])
    fits = [
        FRKRegressor(
            covariance="unstructured",
            b_bounds="fixed",
            n_knots=40,
            noise_variance=0.05,
            robust=False,
            tol=0,
            max_iter=steps,
            **options,
        ).fit(X, y, weight, v_fine)
        for steps in range(1, 5)
    ]
    for before, after in pairwise(fits):
        K, fine = DenseKriging(before, X, y, weight, v_fine).em_update()
        assert_allclose(after.K_, K, atol=1e-8 * np.abs(K).max())
        assert after.fine_scale_variance_ == pytest.approx(fine, rel=1e-8)
    assert_allclose(fits[-1].history_["log_likelihood"], [fit.log_likelihood_ for fit in fits])


def test_include_noise_adds_the_measurement_error(form):
    X, y, _ = make_case()
    model = FRKRegressor(covariance=form, n_knots=60, noise_variance=0.05, fine_scale="white").fit(
        X, y
    )
    _, hidden = model.predict(X[:3], return_std=True)
    _, observed = model.predict(X[:3], return_std=True, include_noise=True, v_noise=[1, 2, 4])
    assert_allclose(observed**2 - hidden**2, [0.05, 0.1, 0.2])


def test_a_mean_needs_no_variance_work(form, monkeypatch):
    X, y, _ = make_case()
    model = FRKRegressor(covariance=form, n_knots=60, fine_scale="white").fit(X, y)
    expected, _ = model.predict(X, return_std=True)
    monkeypatch.setattr(type(model._posterior), "factor", None)
    assert_allclose(model.predict(X), expected)
