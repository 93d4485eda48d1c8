"""Rasters as training data: their rows, and the filling of their holes."""

import dask
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_frk import FRKClassifier, FRKRegressor, StackedFRKRegressor, fill_gaps, raster_to_rows

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


def scene(n=30):
    """A smooth north-up scene in UTM, with a cloud."""
    coords = {"y": 5e6 - 100.0 * np.arange(n), "x": 5e5 + 100.0 * np.arange(n + 4)}
    row, column = np.indices((n, n + 4))
    values = 290 + 3 * np.sin(row / 5) * np.cos(column / 6)
    truth = xarray.DataArray(values, coords, name="lst", attrs={"units": "K"}).rio.write_crs(32632)
    noise = np.random.default_rng(0).normal(0, 0.05, values.shape)
    cloud = np.hypot(row - 12, column - 15) < 5
    return truth, truth.copy(data=np.where(cloud, np.nan, values + noise))


TRUTH, CLOUDY = scene()
HOLES = np.isnan(CLOUDY.values)


def test_rows_have_the_crs_the_name_the_units_and_the_errors():
    X, y, weight = raster_to_rows(CLOUDY, std=xarray.full_like(CLOUDY, 0.5))
    assert X.crs == 32632
    assert (y.name, y.attrs["units"]) == ("lst", "K")
    assert_array_equal(y, CLOUDY.values[~HOLES])
    assert_array_equal(weight, 4)
    at_points = {name: xarray.DataArray(getattr(X.geometry, name).values) for name in "xy"}
    assert_array_equal(CLOUDY.sel(at_points), y)
    assert FRKRegressor().fit(X, y, weight).predict_grid(like=CLOUDY)["mean"].attrs["units"] == "K"


def test_covariates_are_read_in_their_own_crs_and_their_gaps_give_no_row():
    height = (TRUTH.x - 5e5).broadcast_like(TRUTH).rio.write_crs(32632)
    elsewhere = height.where(TRUTH.x < 5.025e5).rio.reproject(4326, resampling=1, nodata=np.nan)
    cover = xarray.where(height > 1000, 2, 1).rio.write_crs(32632)
    covariates = {"height": elsewhere, "cover": (cover, {1: "wood", 2: "field"})}
    X, _, _ = raster_to_rows(CLOUDY, covariates=covariates)
    assert 500 < len(X) < 700
    assert_allclose(X["height"], X.geometry.x - 5e5, atol=60)
    assert_array_equal(X["cover"] == "field", X.geometry.x > 5.01e5)


def test_a_fine_and_a_coarse_sensor_are_fused():
    coarse = TRUTH.coarsen(x=3, y=3, boundary="trim").mean()
    parts = raster_to_rows(CLOUDY[::2, ::2], 0.05), raster_to_rows(coarse, 0.01, support="cell")
    assert_allclose(parts[1][0].area, 300**2)
    X, y, weight = map(pd.concat, zip(*parts, strict=True))
    fused, alone = (
        FRKRegressor(noise_variance=1).fit(*rows).predict_grid(like=TRUTH)["mean"] - TRUTH
        for rows in ((X, y, weight), parts[0])
    )
    assert fused.values[HOLES].std() < min(0.03, alone.values[HOLES].std())


def test_a_raster_in_chunks_gives_the_same_rows_on_dask():
    covariates = {"east": TRUTH.x.broadcast_like(TRUTH) ** 2}
    eager, y, _ = raster_to_rows(CLOUDY, 0.5, covariates)
    with dask.config.set(scheduler="threads"):
        rows = raster_to_rows(CLOUDY.chunk(y=12), 0.5, covariates)
        X, lazy_y, weight = dask.compute(*rows)
        assert FRKRegressor().fit(*rows).score(X, lazy_y) > 0.99
    assert_array_equal(X, np.column_stack([eager.get_coordinates(), eager["east"]]))
    assert_array_equal(lazy_y, y)
    assert_array_equal(weight, 4)
    with pytest.raises(ValueError, match=r"compute\(\)"):
        raster_to_rows(CLOUDY.chunk(), support="cell")


def assert_filled(grid, raster=CLOUDY):
    assert_allclose(grid["mean"].values[~HOLES], raster.values[~HOLES])
    errors = (grid["mean"].values - TRUTH.values)[HOLES]
    assert np.sqrt(np.mean(errors**2)) < 0.1
    assert np.mean(np.abs(errors) < 2 * grid["std"].values[HOLES]) > 0.9


def test_holes_are_kriged_and_readings_are_kept():
    before = CLOUDY.copy(deep=True)
    grid = fill_gaps(CLOUDY)
    assert_filled(grid)
    assert_array_equal(grid["std"].values[~HOLES], 0)
    assert (grid.rio.crs, grid["mean"].attrs["units"]) == (CLOUDY.rio.crs, "K")
    xarray.testing.assert_identical(CLOUDY, before)
    xarray.testing.assert_allclose(fill_gaps(CLOUDY.T), grid.transpose())
    assert_array_equal(fill_gaps(CLOUDY, std=0.05)["std"].values[~HOLES], 0.05)


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}, {"chunks": 9}])
def test_a_packed_geotiff_as_rioxarray_opens_it(options, tmp_path):
    packed = CLOUDY.copy()
    packed.encoding = {
        "dtype": "int16",
        "scale_factor": 0.01,
        "add_offset": 290,
        "_FillValue": -1000,
    }
    packed.rio.to_raster(tmp_path / "cloudy.tif")
    grid = fill_gaps(rioxarray.open_rasterio(tmp_path / "cloudy.tif", **options))
    assert_filled(grid, CLOUDY.round(2))
    grid.rio.to_raster(tmp_path / "filled.tif")
    assert rioxarray.open_rasterio(tmp_path / "filled.tif").rio.bounds() == CLOUDY.rio.bounds()


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_global_netcdf_file_with_time_and_a_hole_across_the_date_line(calendar, tmp_path):
    times = xarray.date_range("2020-01-01", periods=4, calendar=calendar)
    coords = {"time": times, "lat": np.arange(-75, 80, 10.0), "lon": np.arange(-175, 180, 10.0)}
    day, lat, lon = np.meshgrid(
        np.arange(4), *map(np.radians, [*coords.values()][1:]), indexing="ij"
    )
    values = np.cos(lat) ** 3 * np.cos(3 * lon + day / 4)
    noisy = values + np.random.default_rng(0).normal(0, 0.01, values.shape)
    holes = ((np.abs(lon) > 2.8) & (np.abs(lat) < 0.5)) | (day == 2)
    xarray.DataArray(np.where(holes, np.nan, noisy), coords).to_netcdf(tmp_path / "gappy.nc")
    with xarray.open_dataset(tmp_path / "gappy.nc") as gappy:
        grid = fill_gaps(gappy)
    errors = np.abs(grid["mean"].values - values)
    assert np.sqrt(np.mean(errors[holes & (day != 2)] ** 2)) < 0.08
    assert np.mean(errors[2] < 2 * grid["std"][2]) > 0.9
    grid.to_netcdf(tmp_path / "filled.nc")


@pytest.mark.parametrize("kind", ["pipeline", "search", "stack"])
@pytest.mark.mostly_slow
def test_any_wrapper_is_told_of_the_time_and_the_weights(kind):
    estimator = {
        "pipeline": make_pipeline(FunctionTransformer(), FRKRegressor()),
        "search": GridSearchCV(FRKRegressor(), {"trend": ["constant"]}, cv=2),
        "stack": StackedFRKRegressor(),
    }[kind]
    days = xarray.concat([CLOUDY[::2, ::2], TRUTH[::2, ::2] + 1], pd.Index([1, 2], name="time"))
    grid = fill_gaps(days, estimator, std=None if kind == "stack" else 0.05)
    assert np.abs(grid["mean"][0] - TRUTH[::2, ::2]).max() < 0.3


def test_a_hole_without_a_covariate_stays_blank():
    east = TRUTH.x.broadcast_like(TRUTH).where(TRUTH.x < 5.015e5) ** 2
    grid = fill_gaps(CLOUDY, covariates={"east": east})
    assert_array_equal(grid["mean"].isnull(), HOLES & east.isnull())


def test_a_raster_without_a_hole_comes_back_as_it_is():
    assert_array_equal(fill_gaps(TRUTH)["mean"], TRUTH)


@pytest.mark.parametrize("function", [fill_gaps, raster_to_rows])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"raster": TRUTH * np.nan}, "no cell with a reading"),
        ({"raster": xarray.concat([TRUTH, TRUTH], "band")}, r"isel\(band=0\)"),
        ({"raster": xarray.DataArray(TRUTH.values)}, "assign_coords"),
        ({"raster": TRUTH.values}, "DataArray"),
        ({"raster": CLOUDY, "std": CLOUDY[1:]}, "own cells"),
        ({"raster": CLOUDY, "std": 0}, "zero or negative"),
        ({"raster": CLOUDY, "covariates": {"x": TRUTH}}, "Rename"),
    ],
)
def test_mistakes_are_named(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(**arguments)


def test_a_foreign_estimator_is_refused():
    with pytest.raises(TypeError, match="sklearn_frk"):
        fill_gaps(CLOUDY, Ridge())


def test_a_gis_places_the_netcdf_file_of_a_filled_raster(tmp_path):
    fill_gaps(CLOUDY).to_netcdf(tmp_path / "filled.nc")
    with rioxarray.open_rasterio(f"netcdf:{tmp_path}/filled.nc:mean") as opened:
        assert_allclose(opened.rio.bounds(), CLOUDY.rio.bounds())
        assert_allclose(opened.values[0][~HOLES], CLOUDY.values[~HOLES])


@pytest.mark.parametrize("half_width", [15, 120])
def test_cells_keep_their_width_across_the_seam_of_sorted_longitudes(half_width):
    lon = np.sort(np.arange(0.5 - half_width, half_width) % 360)
    raster = xarray.DataArray(np.ones((2, len(lon))), {"lat": [1.0, 0.0], "lon": lon})
    west, _, east, _ = raster_to_rows(raster, support="cell")[0].bounds.T.values
    assert_allclose(west, np.tile(lon - 0.5, 2))
    assert_allclose(east - west, 1)


@pytest.mark.parametrize("chunks", [None, 10])
def test_plain_arrays_lie_as_the_raster_does(chunks):
    raster = TRUTH[:, :30].T
    given = raster if chunks is None else raster.chunk(chunks)
    X, y, weight = dask.compute(*raster_to_rows(given, raster.values, {"own": raster.values}))
    assert_allclose(X["own"], y)
    assert_allclose(weight, y**-2)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-01", periods=3, freq="9h"),
        pd.date_range("2020-01-01", periods=3, freq="9h", tz="Asia/Tokyo"),
        xarray.date_range("2020-02-27", periods=3, calendar="noleap", use_cftime=True),
    ],
)
def test_a_covariate_at_the_rasters_own_times_is_read_at_them(times):
    cube = (TRUTH + xarray.DataArray([0, 1, 2], dims="valid_time")).assign_coords(valid_time=times)
    X, y, _ = raster_to_rows(cube, covariates={"own": cube})
    assert len(X) == cube.size
    assert_allclose(X["own"], y)
    assert getattr(X["time"].dtype, "tz", None) == getattr(times, "tz", None)


def test_errors_may_be_labelled_in_another_precision():
    raster = TRUTH.assign_coords(x=TRUTH.x + 0.1)
    _, y, weight = raster_to_rows(raster.assign_coords(x=raster.x.astype("float32")), raster)
    assert_allclose(weight, y**-2)


def test_a_classifier_gives_probabilities_in_every_cell():
    classes = xarray.where(CLOUDY > 290, 20.0, 10.0).where(CLOUDY.notnull())
    filled = fill_gaps(classes, FRKClassifier())["mean"]
    assert_array_equal(filled.values[~HOLES], classes.values[~HOLES] == 20)
    assert np.mean((filled > 0.5).values[HOLES] == (TRUTH > 290).values[HOLES]) > 0.8


def test_a_curved_grid_without_a_crs_is_refused():
    row, column = np.indices((4, 5))
    coords = {"y": range(4), "x": range(5)}
    coords |= {"lon": (("y", "x"), column + row / 3), "lat": (("y", "x"), row - column / 3)}
    with pytest.raises(ValueError, match="2-D coordinates"):
        raster_to_rows(xarray.DataArray(np.ones((4, 5)), coords, ("y", "x")))


def test_a_stack_cannot_give_the_error_of_the_true_value():
    with pytest.raises(ValueError, match="Leave out std"):
        fill_gaps(scene()[1], StackedFRKRegressor(), std=0.05)
