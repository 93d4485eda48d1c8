import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_frk import FRKRegressor
from sklearn_frk.diagnostics import bandwidth_profile, morans_i, semivariogram

from cases import make_case
from dense import DenseKriging, distances


@pytest.mark.parametrize("geometry", ["plane", "globe"])
def test_morans_i_against_dense_weights_and_permutations(geometry):
    X, _, options = make_case(geometry, n=200)
    rng = np.random.default_rng(3)
    z = rng.normal(size=200) + 0.2 * np.sin(X[:, 1] / X[:, 1].std())
    ranks = distances(X[:, :2], X[:, :2], options["metric"]).argsort(axis=1).argsort(axis=1)
    W = ((ranks >= 1) & (ranks <= 6)) / 6
    centred = z - z.mean()
    shuffled = rng.permuted(np.tile(centred, (20_000, 1)), axis=1)
    null = np.sum(shuffled @ W * shuffled, axis=1) / (centred @ centred)

    result = morans_i(X[:, :2], z, 6, options["metric"])
    assert result.statistic == pytest.approx(centred @ W @ centred / (centred @ centred))
    assert result.expected == pytest.approx(null.mean(), abs=1e-3)
    assert result.pvalue == pytest.approx(np.mean(null >= result.statistic), abs=0.025)


def test_morans_i_finds_a_signal_and_refuses_a_constant():
    X, y, _ = make_case()
    assert morans_i(X[:, :2], y - 2 * X[:, 2]).pvalue < 1e-9
    with pytest.raises(ValueError, match="not all equal"):
        morans_i(X[:, :2], 0 * y)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "unstructured"},
        {"fine_scale": "white"},
        {"fine_scale": "white", "local_variance": True},
        {"fine_scale": "matern", "local_variance": True},
    ],
)
def test_semivariogram_against_dense(options):
    X, y, _ = make_case()
    y += np.random.default_rng(1).normal(0, X[:, 0] / 10)
    model = FRKRegressor(n_knots=60, **options).fit(X, y)
    dense = DenseKriging(model, X, y)
    C = dense.Sigma - dense.F @ dense.beta_covariance @ dense.F.T
    lag = distances(X[:, :2], X[:, :2], "euclidean")
    i, j = np.nonzero(np.triu((lag >= 1) & (lag < 2)))
    result = semivariogram(model, X, y, n_bins=3, max_distance=3)
    assert result.n_pairs[1] == len(i)
    rel = 1e-6 if model.fine_scale_ == "white" else 2e-3  # β's errors come from ten neighbours
    assert result.fitted[1] == pytest.approx(np.mean(C[i, i] + C[j, j] - 2 * C[i, j]) / 2, rel)
    residual = y - model.intercept_ - X @ model.coef_
    assert result.empirical[1] == pytest.approx(np.mean((residual[i] - residual[j]) ** 2) / 2)


def test_bandwidth_profile_refits_on_the_same_knots(form):
    X, y, _ = make_case()
    model = FRKRegressor(covariance=form, n_knots=60)
    expected = [
        FRKRegressor(covariance=form, n_knots=60, b_bounds="fixed", b=b).fit(X, y).log_likelihood_
        for b in (1.2, 2)
    ]
    assert_allclose(bandwidth_profile(model, X, y, [1.2, 2]), expected)
    assert model.b_bounds == "auto"
