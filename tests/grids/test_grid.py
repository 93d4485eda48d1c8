import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_frk import (
    CokrigingRegressor,
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    StackedFRKRegressor,
)

from cases import FORMS, make_case
from dense import distances

X, Y, _ = make_case()
REGION = (1, 9, 2, 5)


@pytest.fixture(scope="module", params=FORMS)
def model(request):
    frame = pd.DataFrame({"elev": X[:, 2], "east": X[:, 0], "north": X[:, 1]})
    return FRKRegressor(covariance=request.param, n_knots=60, coords=["east", "north"]).fit(
        frame, Y
    )


@pytest.mark.filterwarnings("ignore:Covariates lie far")
def test_values_sit_at_their_coordinates_and_survive_netcdf(model, tmp_path):
    elev = np.arange(20.0).reshape(4, 5)
    grid = model.predict_grid(REGION, shape=(4, 5), covariates={"elev": elev})
    assert grid["mean"].dims == ("y", "x")
    assert_array_equal(grid["x"], [1, 3, 5, 7, 9])
    assert_array_equal(grid["y"], [2, 3, 4, 5])
    node = grid.sel(x=7, y=3)
    expected = model.predict(
        pd.DataFrame({"elev": [8], "east": [7], "north": [3]}), return_std=True
    )
    assert_allclose([[node["mean"]], [node["std"]]], expected)
    grid.to_netcdf(tmp_path / "grid.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "grid.nc"), grid)
    xr.testing.assert_identical(
        model.predict_grid(REGION, spacing=(1, 2), covariates=elev[..., None]), grid
    )


@pytest.mark.parametrize("names", [("x", "y"), ("Easting", "Northing"), ("longitude", "latitude")])
def test_a_labelled_covariate_is_matched_by_label(model, names):
    x = np.array([0.0, 10])
    y = np.array([7.0, 0])
    plane = xr.DataArray(x[:, None] - 2 * y, coords=list(zip(names, (x, y), strict=True)))
    grid = model.predict_grid(REGION, spacing=1, covariates={"elev": plane})
    values = grid["x"].values - 2 * grid["y"].values[:, None]
    xr.testing.assert_allclose(grid, model.predict_grid(REGION, spacing=1, covariates=values))


@pytest.mark.filterwarnings("ignore:Covariates lie far")
def test_a_labelled_covariate_may_count_longitude_the_other_way():
    X, y, options = make_case("region")
    model = FRKRegressor(n_knots=60, **options).fit(X, y)
    lon = np.arange(300.0, 360)
    lat = np.array([0.0, 80])
    field = xr.DataArray(np.tile(lon - 360, (2, 1)), coords={"lat": lat, "lon": lon})
    grid = model.predict_grid((-20, -10, 40, 42), spacing=2, covariates=field)
    expected = model.predict_grid(
        (-20, -10, 40, 42), spacing=2, covariates=np.tile(grid["lon"], (2, 1))
    )
    xr.testing.assert_allclose(grid, expected)


def test_a_labelled_covariate_is_never_matched_by_position(model):
    field = xr.DataArray(np.zeros((4, 5)), dims=("row", "column"))
    with pytest.raises(ValueError, match=r"dimensions \('row', 'column'\).* \('y', 'x'\)"):
        model.predict_grid(REGION, shape=(4, 5), covariates={"elev": field})


@pytest.mark.parametrize(("last", "goes_round"), [(350, True), (340, False)])
def test_a_global_covariate_is_interpolated_across_its_seam(last, goes_round):
    X, y, options = make_case("region")
    model = FRKRegressor(n_knots=60, **options).fit(X, y)
    lon = np.arange(0.0, last + 1, 10)
    values = np.tile((lon + 180) % 360 - 180, (2, 1))
    field = xr.DataArray(values, coords={"latitude": [80.0, 0], "longitude": lon})
    grid = model.predict_grid((-6, 6, 40, 42), spacing=2, covariates=field)
    expected = np.where(goes_round | (grid["lon"] >= 0), grid["lon"], np.nan)
    xr.testing.assert_allclose(
        grid, model.predict_grid((-6, 6, 40, 42), spacing=2, covariates=np.tile(expected, (2, 1)))
    )


def test_masks(model):
    elev = np.zeros((9, 21))
    elev[3, 4] = np.nan
    grid = model.predict_grid(
        (-5, 15, 0, 8), spacing=1, covariates={"elev": elev}, max_distance=1.5
    )
    nodes = np.stack(np.meshgrid(grid["x"], grid["y"]), axis=-1).reshape(-1, 2)
    far = distances(nodes, X[:, :2], "euclidean").min(axis=1).reshape(9, 21) > 1.5
    assert_array_equal(grid["std"].isnull(), far | np.isnan(elev))


@pytest.mark.parametrize(
    ("geometry", "dims", "limits"),
    [
        ("line", ("x",), (0, 10)),
        ("volume", ("z", "y", "x"), (0, 10)),
        ("date line", ("lat", "lon"), (160, 200)),
        ("globe", ("lat", "lon"), (-180, 180)),
    ],
)
@pytest.mark.mostly_slow
def test_default_region(geometry, dims, limits):
    X, y, options = make_case(geometry)
    grid = FRKRegressor(n_knots=60, **options).fit(X[:, :-1], y - 2 * X[:, -1]).predict_grid()
    assert grid["mean"].dims == dims
    assert np.isfinite(grid["std"]).all()
    assert_allclose(grid[dims[-1]][[0, -1]] % 360, np.mod(limits, 360), atol=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": None}, r"needs covariates \['elev'\]"),
        ({"covariates": {"elev": np.zeros((5, 4))}, "shape": (4, 5)}, r"has shape \(5, 4\)"),
        ({"covariates": np.zeros(3)}, "covariates as an array must have shape"),
        ({"region": (9, 1, 2, 5)}, "region must give the least"),
        ({"spacing": 1, "shape": (2, 2)}, "not both"),
        ({"spacing": -1}, "spacing must be"),
        ({"shape": (2.5, 3)}, "shape must be"),
        ({"max_distance": 0}, "max_distance must be"),
    ],
)
def test_bad_arguments_are_named(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.predict_grid(**{"covariates": {"elev": 0}} | arguments)


def covariate_used(model, raster, *arguments, name=2, **options):
    """The values that predict_grid took from a raster, read back from the mean."""
    grid = model.predict_grid(*arguments, covariates={name: raster}, **options)
    base = model.predict_grid(*arguments, covariates={name: 0}, **options)
    return (grid["mean"] - base["mean"]) / model.coef_[2]


@pytest.fixture(scope="module")
def planar():
    return FRKRegressor(n_knots=60).fit(X, Y)


@pytest.fixture(scope="module")
def spherical():
    X, y, options = make_case("globe")
    return FRKRegressor(n_knots=60, **options).fit(X, y)


@pytest.mark.parametrize("columns", [("lat", "lon"), ("northing", "easting"), ("y", "x")])
@pytest.mark.parametrize("dims", [("lat", "lon"), ("y", "x")])
def test_a_raster_follows_the_names_of_the_columns(columns, dims):
    model = FRKRegressor(n_knots=60, coords=list(columns), metric="euclidean")
    model.fit(pd.DataFrame(X, columns=[*columns, "z"]), Y)
    labels = np.arange(11.0)
    northward = xr.DataArray(labels[:, None] / 5 + 0 * labels, [(name, labels) for name in dims])
    used = covariate_used(model, northward, REGION, name="z", spacing=1)
    assert_allclose(used, np.tile(used["x"] / 5, (4, 1)))  # x is the first column
    assert_allclose(covariate_used(model, used, REGION, name="z", spacing=1), used)


def test_a_raster_that_fits_only_transposed_is_refused(planar):
    raster = xr.DataArray(np.zeros((2, 2)), [("lat", [6, 10]), ("lon", [0, 3])])
    with pytest.raises(ValueError, match="only if its dimensions"):
        planar.predict_grid((7, 9, 1, 2), spacing=1, covariates=raster)


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "nodata", "valid_min"])
def test_no_data_in_a_packed_band_stay_blank(planar, key):
    stored = np.full((1, 4, 9), 50, dtype=np.int16)
    stored[0, 1, 2] = -9999
    labels = [("band", [1]), ("y", np.arange(2, 6)), ("x", np.arange(1, 10))]
    raster = xr.DataArray(
        stored,
        labels,
        attrs={key: 0 if key == "valid_min" else -9999, "scale_factor": 0.01, "add_offset": 1},
    )
    expected = np.where(stored[0] < 0, np.nan, 1.5)
    assert_allclose(covariate_used(planar, raster, REGION, spacing=1), expected)


@pytest.mark.parametrize(("centre", "west"), [(180, -180), (0, 0)])
def test_nothing_is_invented_outside_a_regional_raster(spherical, centre, west):
    lon = np.sort((centre + np.arange(-10.0, 11, 5) - west) % 360 + west)
    raster = xr.DataArray(np.ones((2, 5)), [("lat", [0, 10]), ("lon", lon)])
    used = covariate_used(spherical, raster, (centre - 30, centre + 30, 0, 10), spacing=2)
    inside = np.abs(used["lon"].values - centre) <= 10
    assert_allclose(used, np.tile(np.where(inside, 1, np.nan), (6, 1)))


def test_single_precision_labels_lose_no_edge(spherical):
    lat, lon = (np.linspace(*ends, 9, dtype=np.float32) for ends in ((40.7, 41.1), (100.3, 100.7)))
    raster = xr.DataArray(np.ones((9, 9)), [("lat", lat), ("lon", lon)])
    assert_allclose(covariate_used(spherical, raster, (100.3, 100.7, 40.7, 41.1), shape=(5, 5)), 1)


@pytest.mark.parametrize("metric", ["euclidean", "great_circle"])
@pytest.mark.parametrize("n_fields", [None, 2])
@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_gdal_places_the_netcdf(metric, n_fields, tmp_path):
    y = Y - 2 * X[:, 2] if n_fields is None else np.column_stack([Y, -Y])
    model = FRKRegressor(n_knots=60, metric=metric).fit(X[:, :2], y)
    grid = model.predict_grid(REGION, spacing=1)
    grid.transpose("field", ..., missing_dims="ignore").to_netcdf(tmp_path / "map.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'map.nc'}:mean") as raster:
        assert raster.count == (n_fields or 1)
        assert_allclose(raster.bounds, (0.5, 1.5, 9.5, 5.5))
        assert (raster.crs and raster.crs.to_epsg()) == (4326 if metric != "euclidean" else None)
        assert_allclose(next(raster.sample([(7, 3)])), np.ravel(model.predict([[7, 3]])))
    band = rioxarray.open_rasterio(tmp_path / "map.nc", variable="mean")
    assert band.rio.bounds() == grid.rio.bounds()


@pytest.mark.parametrize("include_noise", [False, True])
@pytest.mark.parametrize("kind", ["one field", "two fields", "box_cox", "poisson"])
def test_quantiles_on_a_grid_are_those_at_its_nodes(kind, include_noise):
    X = np.random.default_rng(0).uniform(0, 10, (80, 2))
    y = np.random.default_rng(1).poisson(np.exp(2 + np.sin(X[:, 0] / 2)))
    model = FRKRegressor() if "field" in kind else GeneralizedFRKRegressor(family=kind)
    model.set_params(n_knots=40).fit(X, np.column_stack([y, -y]) if kind == "two fields" else y)
    options = {"quantiles": [0.9, 0.1], "include_noise": include_noise}
    grid = model.predict_grid((-9, 9, 1, 9), shape=(3, 4), max_distance=4, **options)
    nodes = np.dstack(np.meshgrid(grid["x"], grid["y"]))[:, 2:].reshape(-1, 2)
    assert grid["quantiles"].dims == ("quantile", *grid["mean"].dims)
    assert grid["quantile"].values.tolist() == [0.9, 0.1]
    assert grid["quantiles"].isel(x=0).isnull().all()
    expected = np.moveaxis(model.predict_quantiles(nodes, **options), -1, 0)
    assert_allclose(grid["quantiles"].values[:, :, 2:].reshape(expected.shape), expected)
    with pytest.raises(ValueError, match="Give quantiles"):
        model.predict_grid(include_noise=True)


def test_a_path_is_no_covariate():
    X = np.random.default_rng(0).uniform(0, 10, (80, 3))
    model = FRKRegressor(n_knots=40).fit(X, np.sin(X[:, 0]))
    with pytest.raises(ValueError, match=r"is a path\. Open it first"):
        model.predict_grid(covariates={2: "height.tif"})


@pytest.mark.parametrize("code", [-9999, -32768, 255, np.finfo("f4").min, 9.96921e36])
def test_an_untagged_fill_code_is_a_gap(planar, code):
    values = np.full((4, 9), 0.5, dtype="f4")
    values[1, 2] = code
    raster = xr.DataArray(values, [("y", np.arange(2, 6)), ("x", np.arange(1, 10))])
    for layer in (raster, values):
        used = covariate_used(planar, layer, REGION, spacing=1)
        assert_allclose(used, np.where(values == 0.5, 0.5, np.nan))
    between = covariate_used(planar, raster, (2.5, 4.5, 3, 3), spacing=1)
    assert_allclose(between, [[np.nan, np.nan, 0.5]])


def test_values_that_resemble_fill_codes_are_kept_among_their_like():
    heights = np.column_stack([X[:, :2], np.linspace(0, 1200, len(X))])
    model = FRKRegressor(n_knots=60).fit(heights, Y + heights[:, 2] / 100)
    values = np.array([[99, 255, 999]])
    assert_allclose(covariate_used(model, values, REGION, shape=(1, 3)), values)


@pytest.mark.parametrize(
    "estimator",
    [
        FRKRegressor(n_knots=30),
        GeneralizedFRKRegressor(family="poisson", n_knots=30),
        HurdleRegressor(),
        StackedFRKRegressor(FRKRegressor(n_knots=30)),
        CokrigingRegressor(FRKRegressor(n_knots=30)),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:y is never negative")
def test_maps_carry_the_units_of_y(estimator):
    rain = np.random.default_rng(0).poisson(np.exp(1 + np.sin(X[:, 0] / 2)))
    estimator.fit(X[:, :2], xr.DataArray(rain, attrs={"units": "mm"}))
    grid = estimator.predict_grid(shape=(2, 2), quantiles=[0.5], exceedance=[2])
    assert {grid[name].units for name in ("mean", "std", "quantiles", "limit")} == {"mm"}
    assert grid["exceedance"].units == "1"


def test_a_probability_and_a_refit_to_plain_numbers_have_no_units():
    readings = xr.DataArray(Y - 2 * X[:, 2], attrs={"units": "K"})
    refitted = FRKRegressor(n_knots=30).fit(X[:, :2], readings).fit(X[:, :2], readings.values)
    is_warm = readings.copy(data=readings.values > np.median(readings))
    for model in (refitted, FRKClassifier(n_knots=30).fit(X[:, :2], is_warm)):
        assert "units" not in model.predict_grid(shape=(2, 2))["mean"].attrs
