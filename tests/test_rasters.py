"""Covariate rasters in any CRS and from any reader, and the files that a grid becomes."""

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rasterio.merge
import rioxarray
import shapely
import xarray as xr
from geopandas import GeoDataFrame, points_from_xy
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

from sklearn_frk import FRKClassifier, FRKRegressor

pytestmark = pytest.mark.filterwarnings(
    "error:.*(covariates|all NaN)", "ignore:No spatial signal", "ignore:.*training data"
)
UTM, GRADS = 32632, 4807
ROTATED = pyproj.CRS.from_cf(
    {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 40,
        "grid_north_pole_longitude": -170,
    }
)
DAYS = pd.date_range("2022-05-01", periods=4)


def fitted(crs, west=8, estimator=FRKRegressor, **options):
    """A model of a square degree with the covariate "h"; on the sphere if it has no CRS."""
    rng = np.random.default_rng(0)
    lon, lat, h = rng.uniform([west, 46, 0], [west + 1, 47, 1000], (80, 3)).T
    y = np.sin(4 * lon) + h / 300 + rng.normal(0, 0.1, 80)
    if crs is None:
        X, options = pd.DataFrame({"lon": lon, "lat": lat, "h": h}), {"metric": "great_circle"}
    else:
        X = GeoDataFrame({"h": h}, geometry=points_from_xy(lon, lat), crs=4326).to_crs(crs)
    if "time" in options:
        X["day"] = DAYS[np.arange(80) % 4]
    y = y > 2 if estimator is FRKClassifier else y
    return estimator(n_knots=30, method="em", **options).fit(X, y)


@pytest.fixture(scope="module")
def model():
    return fitted(UTM)


@pytest.fixture(scope="module")
def timed():
    return fitted(UTM, time="day")


def ridges(x, y, crs):
    """Heights that rise and fall several times between the nodes of a coarse grid."""
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    return 500 + 300 * np.sin(np.radians(1800 * lon)) * np.cos(20 * lat)


def raster_in(crs, box=(7.8, 45.8, 9.2, 47.2), n=300):
    """The ridges, north up, so that y descends."""
    transformer = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    west, south, east, north = transformer.transform_bounds(*box)
    labels = {"y": np.linspace(north, south, n), "x": np.linspace(west, east, n)}
    heights = ridges(*np.meshgrid(labels["x"], labels["y"]), crs)
    return xr.DataArray(heights, labels, name="h").rio.write_crs(crs)


def used_and_true(model, raster, **options):
    """The heights that predict_grid took from a raster, and the ridges at its nodes."""
    given, zero = (
        model.predict_grid(shape=(6, 7), covariates={"h": h}, **options)["mean"]
        for h in (raster, 0)
    )
    nodes = np.meshgrid(given[given.dims[-1]], given[given.dims[-2]])
    return (given - zero).values / model.coef_[2], ridges(*nodes, model.crs_ or 4326)


def assert_read(model, raster):
    assert_allclose(*used_and_true(model, raster), atol=3)


@pytest.mark.parametrize("own", [None, 4326, UTM, ROTATED], ids=lambda crs: str(crs)[:7])
@pytest.mark.mostly_slow
def test_a_fine_raster_gives_its_value_at_each_node_in_any_crs(own):
    model = fitted(own)
    for crs in (4326, 4258, UTM, 3035, GRADS, ROTATED):
        assert_read(model, raster_in(crs))


def without(raster, *keys):
    mapping = {key: value for key, value in raster.spatial_ref.attrs.items() if key not in keys}
    return raster.assign_coords(spatial_ref=((), 0, mapping))


def bare(raster):
    return raster.drop_vars("spatial_ref").drop_encoding()


def in_km(raster):
    return raster.assign_coords({d: (d, raster[d].values / 1e3, {"units": "km"}) for d in "xy"})


FORMS = {
    "CF parameters alone": lambda raster: without(raster, "crs_wkt", "spatial_ref"),
    "an attribute": lambda raster: bare(raster).assign_attrs(crs="EPSG:3035"),
    "a mapping that lost its name": lambda raster: raster.rename(spatial_ref="crs").drop_encoding(),
    "kilometres": in_km,
    "other names": lambda raster: raster.rename(x="Easting", y="Northing"),
    "CF names": lambda raster: raster.rio.write_coordinate_system().rename(x="i", y="j"),
    "transposed and mirrored": lambda raster: raster.T[::-1, ::-1],
    "a transform alone": lambda raster: raster.rio.write_transform().drop_vars(["x", "y"]),
    "on Dask": lambda raster: raster.chunk(100),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.mostly_slow
def test_each_way_to_place_a_raster(model, form):
    assert_read(model, FORMS[form](raster_in(3035)))


def test_a_rotated_geotiff(model, tmp_path):
    transform = Affine.translation(3.4e5, 5.2e6) * Affine.rotation(30) * Affine.scale(400, -400)
    heights = ridges(*(transform * np.meshgrid(*[np.arange(500) + 0.5] * 2)), UTM)
    layout = {"width": 500, "height": 500, "count": 1, "dtype": "float64", "crs": UTM}
    with rasterio.open(tmp_path / "h.tif", "w", transform=transform, **layout) as file:
        file.write(heights, 1)
    with rioxarray.open_rasterio(tmp_path / "h.tif") as raster:
        assert_read(model, raster)
        if "xc" in raster.coords:  # older releases of rioxarray give none
            assert_read(model, raster[:, 9:, 20:])


def test_a_raster_in_degrees_is_read_across_the_date_line():
    raster = raster_in(4326, (179.3, 45.8, 179.999, 47.2), 200).rename(x="lon", y="lat")
    east = raster_in(4326, (-179.999, 45.8, -179.3, 47.2), 200).rename(x="lon", y="lat")
    assert_read(fitted(3832, west=179.5), xr.concat([east, raster], "lon"))


def test_nothing_is_extrapolated_in_another_crs(model):
    raster = raster_in(4326, (8.25, 46.25, 8.75, 46.75), n=3)
    grid = model.predict_grid(shape=(30, 30), covariates={"h": raster})
    to_degrees = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(grid["x"], grid["y"]))
    assert_array_equal(grid["mean"].notnull(), np.maximum(abs(lon - 8.5), abs(lat - 46.5)) < 0.25)


def test_a_large_raster_is_read_in_small_windows(model, monkeypatch):
    monkeypatch.setattr("sklearn_frk._grids.grid_covariates._CELLS_AT_ONCE", 5000)
    raster, sizes = raster_in(3035), []
    isel = xr.DataArray.isel

    def noted(self, cells=None, **options):
        if cells and {"x", "y"} <= cells.keys():
            sizes.append(np.ptp(cells["x"]) * np.ptp(cells["y"]))
        return isel(self, cells, **options)

    monkeypatch.setattr(xr.DataArray, "isel", noted)
    assert_read(model, raster.copy(data=da.from_array(raster.values)))
    assert 0 < max(sizes) < 5000


def test_times_in_another_crs(timed):
    series = xr.DataArray([2.0, 0], {"time": DAYS[[2, 0]]})
    used, true = used_and_true(timed, raster_in(4326) * series, times=DAYS[:2])
    assert_allclose(used, [0 * true, true], atol=3)
    with pytest.warns(UserWarning, match="all NaN at 1 of its 2 times"):
        used_and_true(timed, raster_in(4326) * series, times=DAYS[2:])


def test_a_single_time_lasts(timed):
    raster = raster_in(UTM).expand_dims(time=DAYS[:1])
    used_and_true(timed, raster, times=DAYS[0])
    with pytest.warns(UserWarning, match="single time 2022-05-01"):
        used, true = used_and_true(timed, raster, times=DAYS[1:3])
    assert_allclose(used, [true, true], atol=3)


def test_a_crs_that_was_left_in_the_file_or_is_unreadable(model, tmp_path):
    raster_in(UTM).to_dataset().to_netcdf(tmp_path / "h.nc")
    with pytest.warns(UserWarning, match="does not hold it.*decode_coords"):
        assert_read(model, xr.load_dataset(tmp_path / "h.nc")["h"])
    with pytest.warns(UserWarning, match="cannot be read"):
        assert_read(model, bare(raster_in(UTM)).assign_attrs(crs="see the manual"))


@pytest.mark.parametrize("estimator", [FRKRegressor, FRKClassifier])
def test_a_blank_map_says_why(estimator):
    model = fitted(UTM, estimator=estimator)
    ring = shapely.Point(4.6e5, 5.15e6).buffer(1e4)
    for options, reason in [
        ({"covariates": {"h": bare(raster_in(4326))}}, r"covariates\['h'\].* its CRS"),
        ({"region": ring}, "inside region"),
        ({"max_distance": 0.01}, "max_distance"),
    ]:
        with pytest.warns(UserWarning, match=f"all NaN: .*{reason}"):
            grid = model.predict_grid(shape=(2, 2), **{"covariates": {"h": 0}} | options)
        assert grid["mean"].isnull().all()


def through_netcdf(raster, path, **options):
    raster.to_dataset().to_netcdf(path / "h.nc")
    return xr.load_dataset(path / "h.nc", decode_coords="all", **options)["h"]


def through_gdal(raster, path, suffix, **options):
    if suffix == "tif":
        raster.rio.to_raster(path / "h.tif")
    else:
        raster.rio.write_coordinate_system().to_dataset().to_netcdf(path / "h.nc")
    with rioxarray.open_rasterio(path / f"h.{suffix}", **options) as opened:
        return opened.load()


READERS = {
    "in memory": lambda raster, path: raster,
    "xarray": through_netcdf,
    "xarray, raw": lambda *both: through_netcdf(*both, mask_and_scale=False),
    "GeoTIFF": lambda *both: through_gdal(*both, "tif"),
    "GeoTIFF, masked": lambda *both: through_gdal(*both, "tif", masked=True),
    "GeoTIFF, unpacked": lambda *both: through_gdal(*both, "tif", mask_and_scale=True),
    "NetCDF by GDAL": lambda *both: through_gdal(*both, "nc", mask_and_scale=True),
}
LIMITS = {
    "range": {"valid_range": np.int16([-3000, 5000])},
    "ends": {"valid_min": np.int16(-3000), "valid_max": np.int16(5000)},
}


def packed(**limits):
    """A raster whose west is at the upper limit, 600, and whose east is just over it."""
    raster = raster_in(UTM, n=20)
    stored = np.where(raster["x"] < 4.62e5, 5000, 5001) + np.zeros((20, 1), int)
    packing = {"_FillValue": np.int16(-32768), "scale_factor": 0.1, "add_offset": 100.0}
    return raster.copy(data=stored.astype(np.int16)).assign_attrs(packing | limits)


def assert_blank_in_the_east(model, raster):
    used, _ = used_and_true(model, raster)
    assert_allclose(used[:, :3], 600)
    assert np.isnan(used[:, 4:]).all()


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("reader", READERS)
def test_the_valid_range_holds_whoever_read_the_file(model, reader, limits, tmp_path):
    assert_blank_in_the_east(model, READERS[reader](packed(**LIMITS[limits]), tmp_path))


@pytest.mark.parametrize("reader", ["xarray", "GeoTIFF"])
def test_the_valid_range_of_floats(model, reader, tmp_path):
    raster = (packed() / 10 + 100).astype("f4")
    raster.attrs = {"valid_range": [0, 600.0]}
    assert_blank_in_the_east(model, READERS[reader](raster, tmp_path))


def test_limits_of_the_unpacked_type_are_in_unpacked_units(model, tmp_path):
    raster = through_netcdf(packed(valid_range=np.float32([0, 600])), tmp_path)
    assert_blank_in_the_east(model, raster)


def test_a_range_that_arithmetic_has_outdated_blanks_nothing(model, tmp_path):
    raster = through_netcdf(packed(**LIMITS["range"]), tmp_path)
    with xr.set_options(keep_attrs=True), pytest.warns(UserWarning, match="They are used"):
        used, _ = used_and_true(model, (10 * raster).drop_encoding())
    assert_allclose(used, 6000, atol=1.1)


@pytest.mark.parametrize(
    ("crs", "metric", "name", "units"),
    [
        (UTM, "auto", "projection_x_coordinate", "metre"),
        (2263, "auto", "projection_x_coordinate", "0.304800609601219 metre"),
        (4326, "auto", "longitude", "degrees_east"),
        (4326, "euclidean", "longitude", "degrees_east"),
        (ROTATED, "auto", "grid_longitude", "degrees"),
    ],
    ids=lambda value: str(value)[:9],
)
@pytest.mark.mostly_slow
def test_axes_follow_the_cf_conventions(crs, metric, name, units, tmp_path):
    model = fitted(crs, metric=metric, time="day")
    model.predict_grid(shape=(2, 3), covariates={"h": 0}).to_netcdf(tmp_path / "map.nc")
    file = xr.load_dataset(tmp_path / "map.nc", decode_cf=False)
    time, y, x = (file[dimension] for dimension in file["mean"].dims)
    assert (x.standard_name, x.units[:10], x.axis) == (name, units[:10], "X")
    assert y.standard_name == name.replace("_x_", "_y_").replace("longitude", "latitude")
    assert time.standard_name == "time"
    assert not any("_FillValue" in axis.attrs for axis in (time, y, x))
    assert all(variable.dtype != np.int64 for variable in file.variables.values())


@pytest.mark.parametrize("crs", [UTM, 4326])
def test_the_documented_geotiff_is_north_up(crs, tmp_path):
    grid = fitted(crs).predict_grid(shape=(4, 5), covariates={"h": 0})
    grid["mean"].sortby(grid.rio.y_dim, ascending=False).rio.to_raster(tmp_path / "mean.tif")
    merged, transform = rasterio.merge.merge([tmp_path / "mean.tif"] * 2)
    assert transform.e < 0
    assert_allclose(merged[0], grid["mean"][::-1])
