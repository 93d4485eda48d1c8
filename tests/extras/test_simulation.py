import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist, pdist
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import Matern

from sklearn_frk.simulation import (
    bisquare_basis,
    draw_field,
    draw_sites,
    kl_divergence,
    matern_covariance,
    wishart_covariance,
)

KNOTS = np.linspace(0.5, 256.5, 5)[:, None]
SITES = np.array([[1.0], [30], [64.5], [100], [250]])


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_basis_is_the_bisquare_formula(dimension):
    rng = np.random.default_rng(dimension)
    knots = [rng.random((4, dimension)), rng.random((9, dimension))]
    sites = np.vstack([rng.random((200, dimension)), *knots])  # with distances of zero
    blocks = []
    for level, b in zip(knots, (1.2, 3), strict=True):
        distance = cdist(sites, level) / (b * pdist(level).min())
        blocks.append(np.where(distance < 1, (1 - distance**2) ** 2, 0))
    S = bisquare_basis(sites, knots, b=(1.2, 3))
    assert_allclose(S.toarray(), np.hstack(blocks), atol=1e-12)


def test_basis_is_zero_far_from_the_knots():
    assert_array_equal(bisquare_basis([[1000]], [KNOTS]).toarray(), np.zeros((1, 5)))


def test_replicates_have_the_moments_of_the_model():
    knots = [KNOTS[::2], KNOTS]
    K = block_diag(matern_covariance(knots[0], variance=2), np.eye(5))
    mean = 5 + 0.08 * SITES[:, 0]
    fine_scale = np.linspace(0.5, 2, 5)
    noise = np.linspace(3, 0, 5)
    field = draw_field(
        SITES,
        knots,
        K,
        b=1.2,
        mean=mean,
        fine_scale_variance=fine_scale,
        noise_variance=noise,
        n_replicates=100_000,
        random_state=0,
    )
    S = bisquare_basis(SITES, knots, b=1.2).toarray()
    assert_allclose(field.y.mean(axis=1), mean, atol=0.04)
    assert_allclose(np.cov(field.coefficients), K, atol=0.04)
    assert_allclose(np.cov(field.process), S @ K @ S.T + np.diag(fine_scale), atol=0.1)
    assert_allclose(np.cov(field.y), S @ K @ S.T + np.diag(fine_scale + noise), atol=0.1)


@pytest.mark.parametrize(("n_replicates", "shape"), [(None, (5,)), (1, (5, 1)), (3, (5, 3))])
def test_parts_add_up(n_replicates, shape):
    field = draw_field(
        SITES, [KNOTS], np.eye(5), mean=2, fine_scale_variance=1, n_replicates=n_replicates
    )
    assert {part.shape for part in field} == {shape}
    assert_allclose(field.basis, bisquare_basis(SITES, [KNOTS]) @ field.coefficients)
    assert_allclose(field.process, field.mean + field.basis + field.fine_scale)
    assert_allclose(field.y, field.process + field.noise)


def test_repeated_sites_share_the_process_but_not_the_noise():
    field = draw_field([[7], [9], [7]], [KNOTS], np.eye(5), fine_scale_variance=1, random_state=0)
    assert field.process[0] == field.process[2]
    assert field.fine_scale[0] != field.fine_scale[1]
    assert field.y[0] != field.y[2]


def test_K_may_be_singular():
    coefficients = draw_field(SITES, [KNOTS], np.ones((5, 5)), random_state=0).coefficients
    assert_allclose(coefficients, coefficients[0], atol=1e-6)
    assert coefficients[0] != 0


@pytest.mark.parametrize("seeded", [int, np.random.default_rng, np.random.RandomState])
@pytest.mark.parametrize(
    "draw",
    [
        draw_sites,
        wishart_covariance,
        lambda **seed: draw_field(SITES, [KNOTS], np.eye(5), **seed).y,
    ],
)
def test_seed_decides_the_draw(draw, seeded):
    assert_array_equal(draw(random_state=seeded(1)), draw(random_state=seeded(1)))
    assert not np.array_equal(draw(random_state=seeded(1)), draw(random_state=seeded(2)))


@pytest.mark.parametrize("smoothness", [0.5, 1, 2.5])
def test_matern_agrees_with_scikit_learn(smoothness):
    kernel = Matern(length_scale=96 * np.sqrt(2 * smoothness), nu=smoothness)
    assert_allclose(matern_covariance(KNOTS, smoothness=smoothness), 9 * kernel(KNOTS))


def test_wishart_has_the_stated_mean_and_ten_degrees_of_freedom():
    rng = np.random.default_rng(0)
    draws = np.array([wishart_covariance(random_state=rng) for _ in range(5000)])
    std = np.sqrt([2, 8, 18, 32, 50])
    standardised = draws / np.outer(std, std)
    assert_allclose(standardised.mean(axis=0), np.eye(5), atol=0.03)
    assert_allclose(standardised.var(axis=0), (1 + np.eye(5)) / 10, rtol=0.1)


def test_positive_wishart_is_always_a_covariance():
    # At this size the absolute value of about one draw in 150 is indefinite.
    draws = np.array([wishart_covariance(8, positive=True, random_state=s) for s in range(1000)])
    assert (draws > 0).all()
    assert (np.linalg.eigvalsh(draws) > 0).all()


@pytest.mark.parametrize(
    ("design", "runs"),
    [("random", [(1, 256)]), ("clustered", [(1, 32), (65, 96), (129, 160), (193, 224)])],
)
def test_designs_sample_distinct_sites_from_their_runs(design, runs):
    samples = np.array([draw_sites(design, random_state=seed) for seed in range(60)])
    assert samples.shape == (60, 64, 1)
    assert (np.diff(samples, axis=1) > 0).all()
    assert set(samples.flat) == {site for first, last in runs for site in range(first, last + 1)}


def test_kl_divergence_is_the_expected_log_ratio():
    p = [1, 0, -1], wishart_covariance(3, random_state=0)
    q = [0, 2, 1], 2 * wishart_covariance(3, random_state=1)
    draws = multivariate_normal.rvs(*p, size=200_000, random_state=0)
    log_ratio = multivariate_normal.logpdf(draws, *p) - multivariate_normal.logpdf(draws, *q)
    assert kl_divergence(*p, *q) == pytest.approx(log_ratio.mean(), rel=0.01)
    assert kl_divergence(*p, *p) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sites": [1, 2, 3]}, "sites must have a row per point"),
        ({"sites": [[np.nan]]}, "sites must not contain NaN"),
        ({"sites": [[1, 2]]}, "knots have 1 columns, but sites have 2"),
        ({"knots": KNOTS}, "knots must be a list"),
        ({"knots": [[[1]]]}, "two or more knots"),
        ({"knots": [[[1], [1]]]}, "none of them repeated"),
        ({"K": np.eye(4)}, r"K must have shape \(5, 5\)"),
        ({"K": np.tri(5)}, "K must be symmetric"),
        ({"K": -np.eye(5)}, "K must be positive semi-definite"),
        ({"b": 0}, "b must be positive"),
        ({"b": (1, 2)}, "b must be a number or have shape"),
        ({"mean": SITES}, "mean must be a number or have shape"),
        ({"noise_variance": -1}, "noise_variance must not be negative"),
        ({"fine_scale_variance": -1}, "fine_scale_variance must not be negative"),
        ({"n_replicates": 0}, "n_replicates"),
    ],
)
def test_bad_model_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        draw_field(**{"sites": SITES, "knots": [KNOTS], "K": np.eye(5), **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: draw_sites("cluster"), "design must be"),
        (lambda: draw_sites("clustered", n_sites=129), "n_sites == 129, must be <= 128"),
        (lambda: matern_covariance(KNOTS, scale=0), "scale must be positive"),
        (lambda: wishart_covariance(0), "n_knots"),
        (lambda: kl_divergence(0, np.eye(2), 0, np.eye(3)), "cov_q must have shape"),
        (lambda: kl_divergence(0, np.ones((2, 2)), 0, np.eye(2)), "cov_p must be positive def"),
    ],
)
def test_other_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
