"""What must not matter does not. Hypothesis is seeded, so every run tries the same examples."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_frk import FRKRegressor

from cases import FORMS, GEOMETRIES, make_case
from sizes import set_sizes

pytestmark = pytest.mark.parametrize("form", [*FORMS, "correlated", "local"])
seeded = settings(max_examples=8, derandomize=True, deadline=None, database=None)
magnitudes = st.integers(-9, 9).map(lambda power: 10.0**power)


@cache
def case(geometry):
    if geometry == "grid":  # ties everywhere
        X, y, options = make_case("plane", n=240)
        X[:, :2] = np.rint(2 * X[:, :2]) / 2
        return X, y, options
    if geometry in ("global grid", "half globe"):  # symmetric, or exactly at a threshold
        X, y, options = make_case("globe", n=240)
        lon = np.arange(20) * 18 if geometry == "global grid" else np.linspace(0, 180, 20)
        X[:, :2] = np.column_stack([np.tile(lon, 12), np.linspace(-66, 66, 12).repeat(20)])
        return X, y / 10 + np.sin(np.radians(X[:, 0] + 2 * X[:, 1])), options
    return make_case(geometry, n=240)


def kind(form):
    if form == "local":
        return {"fine_scale": "white", "local_variance": True}
    if form == "correlated":
        return {"fine_scale": "matern"}
    return {"covariance": form, "fine_scale": "white"}


def kriged(form, X, y, options, rows=slice(200)):
    """Means and standard errors at observed and at new sites."""
    model = FRKRegressor(n_knots=40 if form == "unstructured" else 250, **kind(form), **options)
    return np.array(model.fit(X[rows], y[rows]).predict(X, return_std=True))


@cache
def baseline(form, geometry):
    return kriged(form, *case(geometry))


@seeded
@given(st.sampled_from([*GEOMETRIES, "grid"]), st.permutations(range(200)))
@pytest.mark.mostly_slow
def test_row_order(form, geometry, order):
    assert_allclose(kriged(form, *case(geometry), rows=order), baseline(form, geometry), atol=1e-7)


@seeded
@given(
    st.sampled_from(["line", "plane", "volume", "grid"]), st.floats(-6e6, 6e6), st.floats(-1e4, 1e4)
)
@pytest.mark.mostly_slow
def test_shift(form, geometry, offset, level):
    X, y, options = case(geometry)
    mean, std = kriged(form, 100 * X + offset, y + level, options)
    assert_allclose([mean - level, std], baseline(form, geometry), atol=1e-6)


@seeded
@given(st.sampled_from(["line", "plane", "volume", "grid"]), magnitudes, magnitudes, magnitudes)
@pytest.mark.mostly_slow
def test_scale(form, geometry, of_sites, of_covariate, of_y):
    X, y, options = case(geometry)
    scaled = np.column_stack([of_sites * X[:, :-1], of_covariate * X[:, -1]])
    assert_allclose(
        kriged(form, scaled, of_y * y, options) / of_y, baseline(form, geometry), atol=1e-6
    )


@pytest.mark.slow
@seeded
@given(st.sampled_from([*GEOMETRIES[3:], "global grid", "half globe"]), st.floats(-360, 360))
def test_rotation_of_the_globe(form, geometry, angle):
    X, y, options = case(geometry)
    turned = np.column_stack([(X[:, 0] + angle) % 360, X[:, 1:]])
    assert_allclose(kriged(form, turned, y, options), baseline(form, geometry), atol=1e-6)


@seeded
@given(st.sampled_from(["plane", "globe", "grid"]), st.integers(30, 90), st.sampled_from([None, 2]))
@pytest.mark.mostly_slow
def test_chunk_size_and_jobs(form, geometry, size, n_jobs):
    X, y, options = case(geometry)
    expected = baseline(form, geometry)
    with pytest.MonkeyPatch.context() as patch:
        set_sizes(patch, row_chunk=size, site_chunk=size, pointwise_chunk=size)
        assert_allclose(kriged(form, X, y, options | {"n_jobs": n_jobs}), expected, atol=1e-7)


@pytest.mark.mostly_slow
def test_fits_repeat_and_rows_are_predicted_independently(form):
    X, y, options = case("plane")
    assert_array_equal(kriged(form, X, y, options), baseline(form, "plane"))
    model = FRKRegressor(n_knots=300, **kind(form)).fit(X[:200], y[:200])
    alone = np.hstack([model.predict(X[[row]], return_std=True) for row in range(190, 210)])
    assert_allclose(alone, model.predict(X[190:210], return_std=True), rtol=1e-10)
