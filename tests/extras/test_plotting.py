"""What each plot draws: its data, its labels and its aspect."""

import importlib
import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from sklearn_frk import FRKRegressor, diagnostics, plotting

MAPS = {"mean": plotting.plot_prediction, "std": plotting.plot_std}
small_model = partial(FRKRegressor, n_knots=150, b_bounds="fixed")


def waves(lower, upper, n=300):
    """Sites in a box, and a noisy field with one wave along each of its sides."""
    rng = np.random.default_rng(0)
    unit = rng.uniform(size=(n, len(lower)))
    y = np.sin(2 * np.pi * unit).sum(axis=1) + rng.normal(0, 0.2, n)
    return lower + unit * np.subtract(upper, lower), y


def mesh_of(ax):
    """The x and y of the middles of a map's cells, and its values."""
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates())
    middles = (corners[:-1, :-1] + corners[1:, 1:]) / 2
    return middles[0, :, 0], middles[:, 0, 1], mesh.get_array().filled(np.nan)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module", params=["matern", "unstructured"])
def plane(request):
    X, y = waves([0, 100], [30, 110])
    return small_model(covariance=request.param).fit(X, y), X, y


@pytest.fixture(scope="module")
def line():
    return small_model(n_knots=40).fit(*waves([0], [10]))


@pytest.fixture(scope="module", params=[(155, 195), (-195, -155)])
def pacific(request):
    west, east = request.param
    X, y = waves([west, 50], [east, 70])
    return small_model(metric="great_circle").fit(X, y), X, y


@pytest.fixture(scope="module")
def two_fields():
    X, y = waves([0, 0], [2, 1])
    Y = np.column_stack([y, 5 - y + X[:, 0] ** 2])
    return small_model().fit(X, Y), Y


@pytest.mark.parametrize("variable", MAPS)
def test_map_shows_the_grid_that_was_asked_for(plane, variable):
    model, _, _ = plane
    request = {"region": (5, 25, 101, 109), "shape": (6, 11), "max_distance": 0.7}
    ax = MAPS[variable](model, **request)
    expected = model.predict_grid(**request)[variable]
    x, y, values = mesh_of(ax)
    assert 0 < np.isnan(values).sum() < values.size
    assert_allclose(values, expected)
    assert_allclose(x, expected["x"])
    assert_allclose(y, expected["y"])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) == ("x", "y", 1)
    assert ax.collections[0].colorbar.ax.get_ylabel() == expected.attrs["long_name"]


@pytest.mark.parametrize("coords", [["east", "north"], [2, 1]])
def test_maps_take_covariates_and_the_names_of_the_columns(coords):
    X, y = waves([0, 0, 0], [1, 10, 20])
    model = small_model(coords=coords).fit(pd.DataFrame(X, columns=["rain", "north", "east"]), y)
    request = {"shape": (4, 7), "covariates": {"rain": 0.5}}
    ax = plotting.plot_prediction(model, **request)
    assert_allclose(mesh_of(ax)[2], model.predict_grid(**request)["mean"])
    for drawn in (ax, plotting.plot_knots(model)):
        assert (drawn.get_xlabel(), drawn.get_ylabel()) == ("east", "north")


@pytest.mark.parametrize("layer", ["quantiles", "exceedance"])
def test_a_layer_that_would_not_be_drawn_is_refused(line, layer):
    with pytest.raises(ValueError, match=f"predict_grid.{layer}"):
        plotting.plot_prediction(line, **{layer: [0.5]})


@pytest.mark.parametrize("layer", MAPS)
def test_field_chooses_a_column_of_y(two_fields, layer):
    model, _ = two_fields
    expected = model.predict_grid(shape=(4, 7))[layer]
    for field in range(2):
        ax = MAPS[layer](model, field=field, shape=(4, 7))
        assert_allclose(mesh_of(ax)[2], expected.isel(field=field))
    with pytest.raises(ValueError, match="field must be an integer from 0 to 1"):
        plotting.plot_prediction(model, field=2)


def test_prediction_on_a_line_has_a_band(line):
    ax = plotting.plot_prediction(line, shape=9)
    grid = line.predict_grid(shape=9)
    assert_allclose(ax.lines[0].get_data(), [grid["x"], grid["mean"]])
    x, height = ax.collections[0].get_paths()[0].vertices.T
    band = [(height[x == node].min(), height[x == node].max()) for node in grid["x"].values]
    assert_allclose(np.transpose(band), norm.interval(0.95, grid["mean"], grid["std"]), atol=1e-6)
    assert legend_of(ax) == ["kriging mean", "95% interval"]


def test_std_on_a_line_is_a_curve_above_zero(line):
    ax = plotting.plot_std(line, shape=9)
    assert_allclose(ax.lines[0].get_ydata(), line.predict_grid(shape=9)["std"])
    assert (ax.get_ylabel(), ax.get_ylim()[0]) == ("kriging standard error", 0)


def test_knots_on_a_line_lie_in_rows_within_the_frame(line):
    ax = plotting.plot_knots(line)
    coarse, fine = (dots.get_offsets() for dots in ax.collections)
    assert_allclose(np.r_[coarse[:, 0], fine[:, 0]], np.vstack(line.knots_)[:, 0])
    assert coarse[:, 1].max() < fine[:, 1].min()
    assert ax.get_xlim()[0] < coarse[:, 0].min() < coarse[:, 0].max() < ax.get_xlim()[1]


def test_knots_leave_the_scale_of_a_curve_alone(line):
    ax = plotting.plot_prediction(line)
    before = ax.get_ylim(), ax.get_ylabel()
    plotting.plot_knots(line, ax=ax)
    assert (ax.get_ylim(), ax.get_ylabel()) == before


def test_three_dimensions_are_refused_before_a_figure_opens():
    model = small_model(coords=[0, 1, 2], n_resolutions=1).fit(*waves([0, 0, 0], [1, 1, 1]))
    for plot in (*MAPS.values(), plotting.plot_knots):
        with pytest.raises(ValueError, match=r"has three\. Draw a slice"):
            plot(model)
    assert not plt.get_fignums()


def test_knots_are_drawn_by_resolution(plane):
    model, _, _ = plane
    ax = plotting.plot_knots(model)
    for dots, label, knots in zip(ax.collections, legend_of(ax), model.knots_, strict=True):
        assert_array_equal(dots.get_offsets(), knots)
        assert label.endswith(f": {len(knots)} knots")
    assert ax.get_aspect() == 1


def test_regional_map_is_stretched_for_its_latitude(pacific):
    model, X, _ = pacific
    ax = plotting.plot_std(model, shape=(5, 8))
    middle = (X[:, 1].min() + X[:, 1].max()) / 2
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(middle)))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("longitude (°E)", "latitude (°N)")


def test_map_and_knots_cross_the_date_line_in_one_piece(pacific):
    model, X, _ = pacific
    lon, _, _ = mesh_of(plotting.plot_prediction(model, shape=(5, 8)))
    assert_allclose(lon[[0, -1]], [np.min(X[:, 0] % 360), np.max(X[:, 0] % 360)])
    for dots, knots in zip(plotting.plot_knots(model).collections, model.knots_, strict=True):
        assert_allclose(dots.get_offsets()[:, 0], knots[:, 0] % 360)


def test_knots_follow_the_longitudes_of_the_map_under_them(pacific):
    model, _, _ = pacific
    ax = plotting.plot_prediction(model, region=(-190, -170, 55, 65), shape=(3, 3))
    assert_allclose(mesh_of(ax)[0], [-190, -180, -170])
    finest = plotting.plot_knots(model, ax=ax).collections[-1]
    assert_allclose(finest.get_offsets()[:, 0], model.knots_[-1][:, 0] % 360 - 360)


def test_global_map_is_centred_on_greenwich():
    model = small_model(metric="great_circle").fit(*waves([0, -85], [360, 85]))
    ax = plotting.plot_prediction(model, shape=(5, 40))
    lon, _, values = mesh_of(ax)
    grid = model.predict_grid(shape=(5, 40))["mean"]
    assert np.all(np.diff(lon) > 0)
    assert_allclose(lon[[0, -1]], [-180, 180], atol=360 / 39)
    assert_allclose(values, grid)
    assert ax.get_aspect() == pytest.approx(1, abs=0.01)


def test_covariance_is_centred_on_zero_and_divided_by_resolution(plane):
    model, _, _ = plane
    ax = plotting.plot_covariance(model)
    (image,) = ax.images
    (across, down) = ax.lines
    assert_allclose(image.get_array(), model.K_)
    assert_allclose(image.get_clim(), np.abs(model.K_).max() * np.array([-1, 1]))
    assert across.get_ydata()[0] == down.get_xdata()[0] == len(model.knots_[0]) - 0.5
    assert image.colorbar.ax.get_ylabel() == "covariance of η"


def test_semivariogram_shows_both_curves_in_km(pacific):
    ax = plotting.plot_semivariogram(*pacific, n_bins=6, max_distance=500)
    expected = diagnostics.semivariogram(*pacific, n_bins=6, max_distance=500)
    for curve, name in zip(ax.lines, ["empirical", "fitted"], strict=True):
        assert_allclose(curve.get_data(), [expected.distance, getattr(expected, name)])
    assert legend_of(ax) == ["empirical", "fitted"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("distance (km)", "semivariance")


def test_history_has_a_point_for_each_iteration(plane):
    model, _, _ = plane
    lines = plotting.plot_history(model).lines
    iteration, log_likelihood = np.hstack([line.get_data() for line in lines])
    assert_array_equal(iteration, range(1, model.n_iter_ + 1))
    assert_array_equal(log_likelihood, model.history_["log_likelihood"])


def test_bandwidth_profile_is_sorted_and_marks_the_fitted_b(pacific):
    model, X, y = pacific
    weights = np.linspace(1, 3, len(y))
    ax = plotting.plot_bandwidth_profile(model, X, y, [1.8, 1.2], sample_weight=weights)
    expected = diagnostics.bandwidth_profile(model, X, y, [1.2, 1.8], sample_weight=weights)
    profile, mark = ax.lines
    assert_allclose(profile.get_data(), [[1.2, 1.8], expected])
    assert mark.get_xdata()[0] == model.b_
    assert len(plotting.plot_bandwidth_profile(clone(model), X, y, [1.5]).lines) == 1


def test_calibration_pools_the_leave_one_out_residuals_of_all_fields(two_fields):
    model, Y = two_fields
    nominal, observed = plotting.plot_calibration(model, Y).lines[0].get_data()
    mean, std = model.loo_predict(return_std=True, include_noise=True)
    least_level = 2 * norm.cdf(np.abs(Y - mean) / std) - 1
    assert_allclose(observed, [np.mean(least_level <= level) for level in nominal])
    with pytest.raises(ValueError, match="y must be the training y"):
        plotting.plot_calibration(model, Y[:, 0])


def call(name, model, X, y, **options):
    if name == "plot_effect" and hasattr(model, "coef_"):
        model = clone(model).set_params(effects={0: "smooth"}).fit(X, y)
    arguments = {
        "plot_effect": (0,),
        "plot_bandwidth_profile": (X, y, [1.5]),
        "plot_calibration": (y,),
        "plot_semivariogram": (X, y),
    }
    return getattr(plotting, name)(model, *arguments.get(name, ()), **options)


OF_MODELS = sorted(set(plotting.__all__) - {"plot_directional_variograms", "plot_variogram_map"})


@pytest.mark.parametrize("plane", ["matern"], indirect=True)
@pytest.mark.parametrize("name", OF_MODELS)
def test_every_plot_draws_on_the_given_axes_and_labels_them(plane, name):
    figure, (ax, other) = plt.subplots(2)
    assert call(name, *plane, ax=ax) is ax
    figure.canvas.draw()
    assert ax.has_data()
    assert all([ax.get_xlabel(), ax.get_ylabel()])
    assert not other.has_data()
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize("name", sorted(set(OF_MODELS) - {"plot_bandwidth_profile"}))
def test_an_unfitted_model_is_refused(name):
    with pytest.raises(NotFittedError):
        call(name, FRKRegressor(), *waves([0, 0], [1, 1]))


def test_missing_matplotlib_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "sklearn_frk.plotting")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("sklearn_frk.plotting")


@pytest.mark.parametrize("names", [["US$_per_$"], ["$ a_ $", "$^$"]])
@pytest.mark.parametrize("plot", [*MAPS.values(), plotting.plot_local_scale, plotting.plot_knots])
def test_dollars_in_a_name_start_no_formula(plot, names):
    X, y = waves([0] * len(names), [1] * len(names), 60)
    ax = plot(small_model(n_knots=20).fit(pd.DataFrame(X, columns=names), y))
    ax.figure.canvas.draw()
    assert ax.get_xlabel().replace(r"\$", "$") == names[0]
