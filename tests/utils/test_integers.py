"""NumPy 1 on Windows, whose default integer has 32 bits, emulated inside the package."""

import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from sklearn_frk import FRKRegressor
from sklearn_frk._basis import mesh
from sklearn_frk._data import keys
from sklearn_frk._geometry import lattice

from cases import make_case


class NarrowNumPy:
    """NumPy, but its constructors give int32 unless the type is named or the values need more."""

    def __getattr__(self, name):
        function = getattr(np, name)
        if name not in ("arange", "array", "cumsum", "empty", "full", "ones", "prod", "zeros"):
            return function

        def narrow(*arguments, **options):
            result = function(*arguments, **options)
            is_wide = any(
                value is np.int64 or getattr(value, "dtype", None) == np.int64
                for value in (*arguments, *options.values())
            )
            if is_wide or result.dtype != np.int64 or np.abs(result).max(initial=0) >= 2**31:
                return result
            return result.astype(np.int32)

        return narrow


@contextmanager
def on_windows():
    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            if name.startswith("sklearn_frk.") and hasattr(module, "np"):
                patch.setattr(module, "np", NarrowNumPy())
        patch.setattr(keys, "_spread_bits", keys._spread_bits.__wrapped__)  # past its cache
        yield


def assert_same_on_windows(function):
    expected = function()
    with on_windows():
        assert_array_equal(function(), expected)


@pytest.mark.parametrize("geometry", ["line", "plane", "volume", "globe"])
@pytest.mark.mostly_slow
def test_site_keys_and_predictions(geometry):
    X, y, options = make_case(geometry)

    def fitted():
        return FRKRegressor(n_knots=250, b_bounds="fixed", tol=0.1, **options).fit(X, y)

    space = fitted()._posterior.design.columns.geometry
    assert_same_on_windows(lambda: keys.site_keys(space, X[:, :-1]))
    expected = fitted().predict(X, return_std=True)
    with on_windows():
        assert_allclose(fitted().predict(X, return_std=True), expected, rtol=0, atol=1e-10)


def test_the_links_of_a_mesh_of_50_000_knots():
    X, y, options = make_case("line")
    knots = np.linspace(0, 10, 50_000)[:, None]
    basis = FRKRegressor(n_knots=20, **options).fit(X, y)._posterior.basis
    level = replace(basis.knots.resolutions[0], points=knots, spacing=10 / 49_999)

    def links():
        built = mesh.Mesh(basis.knots.geometry, level, is_lattice=True)
        return built.rows, built.columns

    assert_same_on_windows(links)


def test_the_faces_of_a_volume_of_65_536_knots():
    apart = np.array([[0, 1, 2, 3], [0, 1, 4, 5]], dtype=np.int64)  # they share no face
    with on_windows():
        assert len(mesh._boundary_facets(apart, 2**16)) == 8


def test_the_indices_of_a_fine_lattice_can_be_multiplied():
    """A geodesic grid of 100 m multiplies them by its own size, which Windows holds as int32."""
    near = KDTree([[60_000.0, 0.0]])
    with on_windows():
        index = lattice._indices_near(near, 0.1, lambda index: index, 2, 1.0, 70_000)
    assert_array_equal(index @ np.array([70_000, 1], dtype=np.int32), [4_200_000_000])
