import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from sklearn_frk._linalg import DenseCholesky, SparseCholesky, dissect
from sklearn_frk._utils.workers import Workers, single_blas_thread

from sizes import set_sizes


@pytest.fixture(params=["line", "plane", "volume", "islands", "dense"])
def problem(request):
    """A matrix that links balls of two sizes where they overlap, its factor, and the balls."""
    rng = np.random.default_rng(0)
    dimension, radius = {"line": (1, 0.004), "volume": (3, 0.08)}.get(request.param, (2, 0.04))
    points = rng.random((700, dimension))
    if request.param == "islands":
        points[::2] += 5
    radii = np.where(np.arange(700) < 20, 4 * radius, radius)
    linked = cdist(points, points) < radii + radii[:, None]
    A = linked * rng.normal(size=linked.shape)
    A += A.T
    A += np.diag(np.abs(A).sum(axis=1) + 1)
    if request.param == "dense":
        return A, DenseCholesky(A), points, radii
    dissection = dissect(points, *np.nonzero(np.triu(linked, 1)), radii)
    assert len(dissection.parents) > 5
    return A, SparseCholesky(sparse.csr_array(A), dissection), points, radii


@pytest.mark.mostly_slow
def test_determinant_solve_and_colour(problem):
    A, factor, *_ = problem
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(A)[1], rel=1e-12)
    assert_allclose(factor.solve(np.eye(700)), np.linalg.inv(A), atol=1e-13)
    root = factor.colour(np.eye(700))
    assert_allclose(root @ root.T, np.linalg.inv(A), atol=1e-13)


def test_selected_inverse(problem):
    A, factor, *_ = problem
    assert_allclose(factor.inverse_at(*np.nonzero(A)), np.linalg.inv(A)[np.nonzero(A)], atol=1e-13)
    assert_allclose(factor.trace_terms(sparse.csr_array(A)), 1)


@pytest.mark.parametrize("n_rows", [1, 300])
def test_quadratic_forms(problem, n_rows):
    A, factor, points, radii = problem
    places = np.random.default_rng(1).uniform(-0.2, 1.2, (n_rows, points.shape[1]))
    rows = np.maximum(radii - cdist(places, points), 0)
    expected = np.diag(rows @ np.linalg.solve(A, rows.T))
    assert_allclose(factor.quadratic_forms(sparse.csr_array(rows)), expected, atol=1e-15)


@pytest.mark.parametrize("n_jobs", [2, 5])
@single_blas_thread()
def test_threads_change_no_bit(n_jobs, monkeypatch):
    set_sizes(monkeypatch, threaded_size=0)
    points = np.random.default_rng(0).random((2000, 2))
    A = np.maximum(1 - cdist(points, points) / 0.06, 0) ** 2 + np.eye(2000)
    dissection = dissect(points, *np.nonzero(np.triu(A, 1)))
    assert len(dissection.schedule(n_jobs).stages[0]) >= n_jobs
    one, many = (SparseCholesky(sparse.csr_array(A), dissection, Workers(k)) for k in (1, n_jobs))
    assert many.log_determinant == one.log_determinant
    assert_array_equal(many.solve(points), one.solve(points))
    assert_array_equal(many.inverse.data, one.inverse.data)


def test_an_entry_outside_the_pattern_is_refused():
    chain = np.arange(300)
    dissection = dissect(chain[:, None] * 1.0, chain[:-1], chain[1:])
    with pytest.raises(IndexError, match="outside the pattern"):
        dissection.locate(np.array([0]), np.array([299]))
