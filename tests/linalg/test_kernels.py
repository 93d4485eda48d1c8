"""Each compiled loop against its plain twin, and what a user is told about compiling."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from sklearn_frk._linalg import products, rows_from
from sklearn_frk._linalg.products import blocked_cross_products
from sklearn_frk._model.fine_scale.correlated_delta import MaternFineScale, Structure
from sklearn_frk._model.fine_scale.matern_correlation import SMOOTHNESSES, Averages, Correlation
from sklearn_frk._model.fine_scale.neighbour_search import NeighbourSearch
from sklearn_frk._model.fine_scale.ordering import Ordering

from dense import matern, vecchia


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_search_against_brute_force(dimension):
    rng = np.random.default_rng(0)
    points = rng.random((500, dimension))
    targets = rng.random((60, dimension))
    ranks = rng.permutation(500)
    before = rng.integers(0, 500, 60)
    spans = rng.uniform(0.02, 1, 500)
    found, distances = NeighbourSearch(points, ranks, spans).nearest(targets, 7, 0.2, before)
    counted = cdist(targets, points) * np.maximum(cdist(targets, points) / spans, 1) ** 2
    counted[ranks >= before[:, None]] = np.inf
    expected = np.sort(counted, axis=1)[:, :7]
    assert_allclose(distances, np.minimum(expected, 0.2))
    assert_array_equal(found, np.where(expected < 0.2, counted.argsort(axis=1)[:, :7], -1))


def test_ties_in_the_search_do_not_depend_on_the_other_targets():
    points = np.indices((12, 12)).reshape(2, -1).T.astype(float)
    search = NeighbourSearch(points)
    targets = points + 0.5
    alone = [search.nearest(target[None], 7, np.inf)[0][0] for target in targets]
    assert_array_equal(search.nearest(targets, 7, np.inf)[0], alone)


def test_the_order_runs_from_coarse_to_fine_whatever_the_density():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.random((200, 2)), rng.normal(0.5, 0.002, (3000, 2))])
    ordering = Ordering.of(points, 10, np.inf)
    assert cdist(points, points[ordering.order[:100]]).min(axis=1).max() < 0.15
    ranks = ordering.order.argsort()[ordering.neighbours]
    assert_array_equal((ranks[:, 1:] < ranks[:, :1]).sum(axis=1), np.minimum(ranks[:, 0], 10))


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
def test_conditionals_and_their_solves(smoothness):
    rng = np.random.default_rng(0)
    points = rng.random((150, 2))
    variance, noise = rng.uniform(0.1, 2, (2, 150))
    correlation = Correlation(0.3, smoothness, np.array([0.4, -0.2]), np.eye(2))
    lags = cdist(points, points, "mahalanobis", VI=np.linalg.inv(correlation.anisotropy))
    C = np.sqrt(np.outer(variance, variance)) * matern(lags / 0.3, smoothness)
    places = correlation.pack(points, variance, noise)
    ordering = Ordering.of(points, 8, 0.2)
    assert_allclose(correlation.covariances(places, places), C, atol=1e-10)

    rows, _ = correlation.conditionals(places, ordering.neighbours)
    A = vecchia(C + np.diag(noise), ordering.neighbours)
    right = rng.normal(size=(150, 3))
    assert_allclose(rows_from(ordering.neighbours, rows, 150).toarray(), A, atol=1e-9)
    assert_allclose(A @ ordering.solve(rows, right), right, atol=1e-8)
    assert_allclose(A.T @ ordering.solve(rows, right, transposed=True), right, atol=1e-8)


def test_sparse_products():
    rng = np.random.default_rng(0)
    S = sparse.csr_array(rng.normal(size=(90, 300)) * (rng.random((90, 300)) < 0.1))
    D = sparse.csr_array((rng.normal(size=S.nnz), S.indices, S.indptr), S.shape)
    s = S.toarray()
    d = D.toarray()
    middle = np.cov(rng.normal(size=(300, 20)))
    chosen = rng.integers(90, size=(90, 12))
    weights = rng.normal(size=(90, 12))
    W = rows_from(chosen, weights, 90).toarray()

    def dense(matrices):
        return [matrix.toarray() for matrix in matrices]

    assert_allclose(dense(products.combine_rows(chosen, weights, [S, D])), [W @ s, W @ d])
    w = rng.random(90)
    expected = [s.T * w @ s, d.T * w @ s, d.T * w @ d]
    assert_allclose(dense(products.cross_products([S, D], w)), expected)
    assert_allclose(dense(products.cross_products([S], w)), expected[:1])
    on_pattern = products.product_on_pattern(S, sparse.csr_array(middle))
    assert_allclose(on_pattern.toarray(), s @ middle * (s != 0))
    inner = products.chosen_inner_products(S, chosen, D)
    assert_allclose(inner, np.take_along_axis(s @ d.T, chosen, axis=1))
    forms = np.diag(s @ middle @ s.T)
    assert_allclose(products.quadratic_forms(S, sparse.csr_array(middle)), forms)
    assert_allclose(products.dense_quadratic_forms(S, middle), forms)


@pytest.mark.parametrize("n_parts", [1, 2])
def test_products_of_crowded_rows(n_parts):
    rng = np.random.default_rng(4)
    # A band that drifts over some of the columns, so that blocks meet different ones.
    is_near = np.abs(np.linspace(10, 35, 1000)[:, None] - np.arange(300)) < 4
    S = sparse.csr_array(rng.normal(size=is_near.shape) * is_near * (rng.random((1000, 300)) < 0.8))
    D = sparse.csr_array((rng.normal(size=S.nnz), S.indices, S.indptr), S.shape)
    s = S.toarray()
    d = D.toarray()
    Z = rng.normal(size=(1000, 3))
    w = rng.random(1000)

    squares, with_z = blocked_cross_products([S, D][:n_parts], Z, w)
    expected = [s.T * w @ s, d.T * w @ s, d.T * w @ d][: 2 * n_parts - 1]
    assert_allclose([square.toarray() for square in squares], expected, atol=1e-12)
    assert_allclose(with_z, [s.T * w @ Z, d.T * w @ Z][:n_parts], atol=1e-12)
    assert all(square.nnz == np.count_nonzero(expected[0]) for square in squares)
    assert blocked_cross_products([S[::50]], Z[::50], w[::50]) is None


def run_python(code, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_without_a_writable_cache_the_remedy_is_named_and_works(tmp_path):
    # A file in the place of each folder stops even the superuser.
    file = tmp_path / "__pycache__"
    file.touch()
    (tmp_path / "twice.py").write_text(
        "from sklearn_frk._utils.compiled import compiled\n"
        "@compiled\ndef twice(x):\n    return 2 * x\n"
        "print(twice(21))\n"
    )
    code = f"""
import os, sys, sklearn_frk
os.environ.update(HOME={str(file)!r}, XDG_CACHE_HOME={str(file)!r})
sys.path.append({str(tmp_path)!r})
import twice
"""
    assert "NUMBA_CACHE_DIR" in run_python(code, NUMBA_CACHE_DIR=file).stderr.splitlines()[-1]
    assert run_python(code, NUMBA_CACHE_DIR=tmp_path / "numba").stdout == "42\n"


@pytest.mark.slow
def test_only_the_first_process_compiles_and_says_so(tmp_path):
    code = """
import numpy as np
from scipy import sparse
from sklearn_frk._linalg.products import dense_quadratic_forms
print(dense_quadratic_forms(sparse.csr_array([[3.0]]), np.eye(1)))
"""
    first = run_python(code, NUMBA_CACHE_DIR=tmp_path)
    second = run_python(code, NUMBA_CACHE_DIR=tmp_path)
    assert first.stdout == second.stdout == "[9.]\n"
    assert first.stderr.count("is compiling") == 1
    assert "is compiling" not in second.stderr


@pytest.mark.slow
def test_turning_compiling_off_is_named_as_the_cause():
    code = "from sklearn_frk._linalg.lapack import call; call('dpotrf')"
    assert "NUMBA_DISABLE_JIT turns compiling off" in run_python(code, NUMBA_DISABLE_JIT=1).stderr


@pytest.mark.parametrize("count", [20, 100], ids=["batched", "by LAPACK"])
def test_kriging_weights_against_a_dense_solve(count):
    rng = np.random.default_rng(0)
    points = rng.random((count + 1, 2))
    variance, noise, fading = rng.random((3, count + 1))
    correlation = Correlation(0.3, 1.5, np.zeros(0), np.eye(2))
    packed = correlation.pack(points, variance)
    noise[-1] = np.inf  # the last site is left out
    near = np.arange(1, count + 1, dtype=np.int32)[None], noise[None, 1:], fading[None, 1:]
    (weights,), (error,) = correlation.kriging_weights(packed, packed[:1, None], *near)

    R = matern(cdist(points, points) / 0.3, 1.5)
    C = np.sqrt(np.outer(variance, variance)) * R
    used = slice(1, -1)
    system = C[used, used] + np.diag(noise[used])
    added = (fading * (variance * (1 - R[0]) + noise))[used]
    expected = np.linalg.solve(system + np.diag(added), C[0, used])
    assert_allclose(weights, [*expected, 0], atol=1e-8)
    assert_allclose(error, C[0, 0] - 2 * expected @ C[0, used] + expected @ system @ expected)


@pytest.mark.parametrize("are_sums", [False, True])
def test_the_slopes_of_nested_conditionals_are_their_finite_differences(are_sums):
    points = np.random.default_rng(0).random((60, 2))
    neighbours = Ordering.of(points, 8, np.inf).neighbours
    shapes = [(0.5, "spherical", 30), (1.5, "matern"), (2.5, "gaussian"), (0.5, "white")]
    plain = MaternFineScale.like(Correlation(1.0, 0.5, np.zeros(0), np.eye(2)), np.inf)
    delta = replace(plain, structures=tuple(Structure(*own) for own in shapes))
    values = {"noise.variance": 0.1}
    for k, term in enumerate(["delta", "delta.2", "delta.3", "delta.4"], 1):
        own = {"variance": 1 / k, "range": 0.7 / k, "stretch 0": 1.2, "stretch 1": 0.9}
        values |= {f"{term}.{name}": value for name, value in own.items()}

    def conditionals(values):
        correlation = delta.correlation(values)
        sill = values["delta.variance"] / correlation.share
        packed = correlation.pack(points, sill, values["noise.variance"])
        sums = Averages(correlation, correlation.pack(points, 1.0), sparse.eye_array(60).tocsr())
        return (sums if are_sums else correlation).conditionals(packed, neighbours, True)

    names = "delta.variance", "noise.variance", *delta.correlation(values).parameter_names
    for name, slope in zip(names, conditionals(values)[1], strict=True):
        low, high = (conditionals(values | {name: values[name] * np.exp(s)}) for s in (-1e-6, 1e-6))
        assert_allclose(slope, (high[0] - low[0]) / 2e-6, atol=1e-6, err_msg=name)
