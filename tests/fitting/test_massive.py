"""The paths that only large data take: burn-in on a sample, and inputs that are not copied."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_frk import FRKRegressor
from sklearn_frk._data.observations import Observations
from sklearn_frk._solver.statistics import moments_of

from cases import make_case
from sizes import set_sizes


@pytest.mark.mostly_slow
def test_a_burn_in_on_a_sample_ends_where_a_fit_without_one_does(form, monkeypatch):
    X, y, _ = make_case(n=60_000)
    X = np.column_stack([X, np.arange(len(X)) == 17])  # a category that the sample may miss
    model = FRKRegressor(covariance=form, n_knots=50, fine_scale="white")
    sampled = model.fit(X, y).predict(X[:500] + 0.01)
    likelihood = model.log_likelihood_
    monkeypatch.setattr(Observations, "thinned", lambda self, *_, **__: self)
    assert_allclose(sampled, model.fit(X, y).predict(X[:500] + 0.01), atol=0.02)
    assert likelihood == pytest.approx(model.log_likelihood_, abs=3)


def test_em_makes_one_pass_however_many_iterations(monkeypatch):
    X, y, _ = make_case()
    X[:5, :2] = X[5:10, :2]
    passes = []
    monkeypatch.setattr("sklearn_frk._model.fine_scale.delta.moments_of", counting(passes))
    model = FRKRegressor(
        covariance="unstructured", method="em", noise_variance=0.1, robust=False
    ).fit(X, y)
    assert model.n_iter_ > 5
    assert sum(passes) == 295


def counting(sizes):
    def wrapper(basis, with_slopes, sites, weights):
        sizes.append(len(sites))
        return moments_of(basis, with_slopes, sites, weights)

    return wrapper


@pytest.mark.slow
def test_a_float32_memory_map_is_not_copied(tmp_path, monkeypatch):
    set_sizes(monkeypatch, kept_bytes=0, row_chunk=4000, site_chunk=4000)
    set_sizes(monkeypatch, sampled_sites=2000, patch_sites=1000)
    rng = np.random.default_rng(0)
    np.save(tmp_path / "X.npy", rng.random((400_000, 30), dtype=np.float32))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    y = np.sin(5 * X[:, 0]) + X[:, 5] + rng.normal(0, 0.1, len(X)).astype(np.float32)
    tracemalloc.start()
    try:
        model = FRKRegressor(n_knots=60, b_bounds="fixed", fine_scale="white").fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes
    assert model.coef_[5] == pytest.approx(1, abs=0.01)


def test_the_knots_reach_a_site_that_the_sample_misses(monkeypatch):
    set_sizes(monkeypatch, sampled_sites=100)
    X, y, _ = make_case(n=5000)
    X[0, :2] = 30
    knots = FRKRegressor(n_knots=200, b_bounds="fixed").fit(X, y).knots_[-1]
    assert np.linalg.norm(knots - 30, axis=1).min() < 1
