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

from sizes import set_sizes

pytestmark = pytest.mark.filterwarnings(
    "error:.*(covariates|all NaN)", "ignore:No spatial signal", "ignore:.*training data"
)
UTM = 32632
GRADS = 4807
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
        X = pd.DataFrame({"lon": lon, "lat": lat, "h": h})
        options = {"metric": "great_circle"}
    else:
        X = GeoDataFrame({"h": h}, geometry=points_from_xy(lon, lat), crs=4326).to_crs(crs)
    if "time" in options:
        X["day"] = DAYS[np.arange(80) % 4]
    y = y > 2 if estimator is FRKClassifier else y
    return estimator(n_knots=30, b_bounds="fixed", **options).fit(X, y)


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
    set_sizes(monkeypatch, raster_chunk=5000)
    raster = raster_in(3035)
    sizes = []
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


@pytest.mark.parametrize("dimension", ["time", "valid_time"])
def test_a_single_time_lasts_only_once_it_is_squeezed(timed, dimension):
    raster = raster_in(UTM).expand_dims({dimension: DAYS[:1]})
    used, true = used_and_true(timed, raster, times=DAYS[0])
    assert_allclose(used, [true], atol=3)
    with pytest.raises(ValueError, match="single time 2022-05-01"):
        used_and_true(timed, raster, times=DAYS[1:3])
    used, true = used_and_true(timed, raster.squeeze(), times=DAYS[1:3])
    assert_allclose(used, [true, true], atol=3)


def test_a_model_without_a_zone_refuses_times_with_one(timed):
    with pytest.raises(ValueError, match="with a time zone"):
        used_and_true(timed, 0, times="2022-05-02 12:00+02:00")
    series = xr.DataArray([0.5, 1, 2, 3], {"time": DAYS.tz_localize("Europe/Zurich")})
    if getattr(series["time"].dtype, "tz", None):  # older releases of xarray hold no zone
        with pytest.raises(ValueError, match="have a time zone"):
            used_and_true(timed, series, times=DAYS[1])


def test_a_crs_that_was_left_in_the_file_or_is_unreadable_is_refused(model, tmp_path):
    raster = raster_in(UTM, n=9)
    raster.to_dataset().to_netcdf(tmp_path / "h.nc")
    unknown = raster.assign_coords(spatial_ref=((), 0, {"grid_mapping_name": "my own"}))
    for faulty, cause in [
        (xr.load_dataset(tmp_path / "h.nc")["h"], "does not hold it.*decode_coords"),
        (bare(raster).assign_attrs(crs="see the manual"), "cannot be read"),
        (unknown, "cannot be read"),
    ]:
        with pytest.raises(ValueError, match=f"covariates.*{cause}"):
            model.predict_grid(shape=(2, 2), covariates={"h": faulty})
        with pytest.raises(ValueError, match=f"like.*{cause}"):
            model.predict_grid(like=faulty, covariates={"h": 0})


def mean_like(model, like, region=None):
    return model.predict_grid(region, like=like, covariates={"h": 0})["mean"]


def test_like_may_be_a_dataset_whose_mapping_is_a_variable(model, tmp_path):
    raster = raster_in(3035, n=5)
    raster.to_dataset().to_netcdf(tmp_path / "h.nc")
    mean = mean_like(model, xr.load_dataset(tmp_path / "h.nc"))
    assert_allclose(mean, mean_like(model, raster))
    assert mean.rio.crs == raster.rio.crs


def test_a_dataset_in_two_crss_is_refused(model):
    raster = bare(raster_in(UTM, n=5))
    layers = {"a": raster.assign_attrs(crs=UTM), "b": raster.assign_attrs(crs=32633)}
    with pytest.raises(ValueError, match="more than one CRS"):
        mean_like(model, xr.Dataset(layers))


@pytest.mark.parametrize(
    ("crs", "form"), [(UTM, xr.DataArray.copy), (UTM, bare), (3035, xr.DataArray.copy)]
)
def test_like_may_be_in_kilometres(model, crs, form):
    metres = raster_in(crs, n=5)
    kilometres = form(in_km(metres))
    mean = model.predict_grid(like=kilometres, covariates={"h": kilometres})["mean"]
    assert_allclose(mean, model.predict_grid(like=metres, covariates={"h": metres})["mean"])
    assert mean.notnull().all()
    assert_array_equal(mean["x"], kilometres["x"])
    assert mean["x"].units == "km"


def test_like_gives_its_datum_and_no_dangling_bounds():
    like = raster_in(4258, n=5)
    like["x"].attrs["bounds"] = "x_bounds"
    mean = mean_like(fitted(None), like)
    assert mean.rio.crs.to_epsg() == 4258
    assert "bounds" not in mean["x"].attrs
    assert like["x"].bounds == "x_bounds"


@pytest.mark.parametrize("turns", [0, 1, -1])
def test_a_region_masks_longitudes_of_any_turn(model, turns):
    like = raster_in(4326, n=8)
    region = GeoDataFrame(geometry=[shapely.box(8.1, 46.1, 8.7, 46.9)], crs=4326)
    mean = mean_like(model, like.assign_coords(x=like["x"] + 360 * turns), region)
    expected = (abs(like["y"] - 46.5) < 0.4) & (abs(like["x"] - 8.4) < 0.3)
    assert_array_equal(mean.notnull(), expected)


def test_columns_with_the_northing_first_read_a_raster_with_a_crs():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 10, (80, 3)), columns=["north", "east", "h"])
    model = FRKRegressor(coords=["north", "east"], n_knots=30).fit(X, X["h"] + np.sin(X["east"]))
    eastward = xr.DataArray([[0.0, 10]] * 2, {"y": [0, 10], "x": [0, 10]}).rio.write_crs(UTM)
    grid = model.predict_grid((2, 2, 7, 7), 1, covariates={"h": eastward})
    expected = model.predict(pd.DataFrame({"north": [2], "east": [7], "h": [7]}))
    assert_allclose(grid["mean"].item(), expected)
    assert_allclose(
        mean_like(model, grid), model.predict_grid((2, 2, 7, 7), 1, None, {"h": 0})["mean"].T
    )
    on_its_cells = model.predict_grid(like=grid, covariates={"h": 0})
    assert on_its_cells["x"].values.tolist() == [2]
    assert on_its_cells["y"].values.tolist() == [7]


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


def test_a_range_that_arithmetic_has_outdated_is_refused(model, tmp_path):
    raster = through_netcdf(packed(**LIMITS["range"]), tmp_path)
    with xr.set_options(keep_attrs=True):
        computed = (10 * raster).drop_encoding()
    with pytest.raises(ValueError, match="outside its valid range"):
        used_and_true(model, computed)
    del computed.attrs["valid_range"]
    assert_allclose(used_and_true(model, computed)[0], 6000, atol=1.1)


@pytest.mark.parametrize("reader", ["in memory", "xarray", "GeoTIFF, unpacked"])
def test_a_packed_fill_code_needs_no_tag(model, reader, tmp_path):
    raster = packed()
    raster.values[raster.values > 5000] = 32767
    assert_blank_in_the_east(model, READERS[reader](raster, tmp_path))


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
