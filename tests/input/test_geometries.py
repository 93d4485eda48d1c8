"""GeoDataFrames in, and georeferenced maps out."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray
from geopandas import GeoDataFrame, GeoSeries, points_from_xy
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from shapely import Point, Polygon, box
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor, diagnostics, plotting
from sklearn_frk.metrics import crps_scorer

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")
UTM = "EPSG:32632"


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([8, 46], [10, 47.5], (120, 2)).T
    height = 300 * (lon - 8) ** 2 + 200 * np.sin(3 * lat) + rng.normal(0, 50, 120)
    frame = GeoDataFrame({"height": height}, geometry=points_from_xy(lon, lat), crs=4326)
    frame.index += 100
    return frame, np.sin(3 * lon) * np.cos(4 * lat) - height / 200 + rng.normal(0, 0.1, 120)


@pytest.fixture(scope="module")
def projected(survey):
    return FRKRegressor(n_knots=60).fit(survey[0].to_crs(UTM), survey[1])


def as_array(frame):
    return np.column_stack([frame.geometry.x, frame.geometry.y, frame.drop(columns="geometry")])


@pytest.mark.parametrize(
    ("crs", "metric"), [(4326, "great_circle"), (UTM, "euclidean"), (None, "euclidean")]
)
@pytest.mark.mostly_slow
def test_points_give_the_model_of_their_coordinates(survey, crs, metric):
    X, y = survey
    X = X.to_crs(crs) if crs else X.set_crs(None, allow_override=True)
    model = pickle.loads(pickle.dumps(FRKRegressor(n_knots=60).fit(X, y)))
    plain = FRKRegressor(n_knots=60, metric=metric).fit(as_array(X), y)
    assert (model.metric_, model.crs_, plain.crs_) == (metric, X.crs, None)
    assert model.feature_names_in_.tolist() == ["geometry.x", "geometry.y", "height"]
    assert_allclose(model.coef_, plain.coef_)
    assert_allclose(model.predict(X, True), plain.predict(as_array(X), True))
    assert_allclose(plain.predict(X.set_crs(None, allow_override=True)), model.predict(X))
    assert_allclose(
        diagnostics.semivariogram(model, X, y), diagnostics.semivariogram(plain, as_array(X), y)
    )
    assert_array_equal(diagnostics.find_outliers(model, 2), diagnostics.find_outliers(plain, 2))
    assert diagnostics.coverage_by_roughness(model, X, y).n_rows.sum() == len(
        diagnostics.local_scale(model, X)
    )


def test_geometries_are_transformed_to_the_models_crs(survey, projected):
    X, y = survey
    areas = X.to_crs(UTM).pipe(lambda frame: frame.set_geometry(frame.buffer(5000)))
    assert_allclose(
        projected.predict(areas.to_crs(4326), True), projected.predict(areas, True), atol=1e-6
    )
    in_degrees = FRKRegressor(n_knots=60).fit(X, y).predict(X)
    for crs, metric in [(UTM, "great_circle"), ("EPSG:4807", "auto")]:  # the second counts in grads
        model = FRKRegressor(n_knots=60, metric=metric).fit(X.to_crs(crs), y)
        assert_allclose(model.predict(X), in_degrees, atol=1e-4)


def test_the_other_columns_keep_their_names_and_indices(survey):
    X, y = survey
    X = X.assign(effort=2.0, day=pd.Timestamp("2020") + pd.to_timedelta(np.arange(120) % 4, "D"))
    counts = np.random.default_rng(0).poisson(np.exp(y - y.mean()))
    by_name, by_index = (
        GeneralizedFRKRegressor(n_knots=40, exposure=exposure, time=time).fit(X, counts).predict(X)
        for exposure, time in [("effort", "day"), (2, -1)]
    )
    assert_array_equal(by_name, by_index)
    deep = FRKRegressor(n_knots=40, coords=["geometry", "height"]).fit(survey[0], y)
    assert len(deep.fine_scale_axis_ranges_) == 3
    table = pd.DataFrame(as_array(survey[0]), columns=["east", "north", "height"]).iloc[:, ::-1]
    model = FRKRegressor(n_knots=40, coords=["east", "north"]).fit(table, y)
    frame = survey[0].set_crs(None, allow_override=True).assign(east=0.0)
    assert_array_equal(model.predict(frame), model.predict(table))


@pytest.mark.parametrize("estimator", [FRKRegressor, FRKClassifier, GeneralizedFRKRegressor])
@pytest.mark.mostly_slow
def test_in_pipelines_searches_and_cross_validation(survey, estimator):
    X, y = survey
    y = y if estimator is FRKRegressor else (y > np.median(y)).astype(int)
    scaler = make_column_transformer(
        (StandardScaler(), ["height"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scaler, estimator(n_knots=40)).set_output(transform="pandas")
    grid = {f"{estimator.__name__.lower()}__n_resolutions": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2), error_score="raise").fit(X, y)
    assert search.best_estimator_[-1].crs_ == X.crs
    assert search.score(X.to_crs(UTM), y) > 0.4
    scores = cross_validate(estimator(n_knots=40), X.geometry, y, cv=KFold(2), error_score="raise")
    assert scores["test_score"].min() > 0.3


def test_polygons_are_cross_validated_with_their_error_bars(survey):
    areas = survey[0].to_crs(UTM).buffer(3000)[:60]
    y = survey[1][:60]
    model = FRKRegressor(n_knots=40, noise_variance=0.1)
    scores = cross_validate(model, areas, y, cv=2, scoring=crps_scorer, error_score="raise")
    assert -scores["test_score"].mean() < 0.4 * y.std()
    with pytest.raises(ValueError, match="loo_predict"):
        diagnostics.find_outliers(model.fit(areas, y))
    with pytest.raises(ValueError, match="compares points"):
        diagnostics.semivariogram(model, areas, y)


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (None, r"missing geometry \(index 103, 107\). Drop"),
        (Polygon(), r"empty geometry \(index 103, 107\). Drop"),
        (Point(np.inf, 46), r"invalid geometry \(index 103, 107\)"),
        (Polygon([(8, 46), (9, 47), (9, 46), (8, 47)]), r"103, 107.*Self-intersection.*make_valid"),
        (Polygon([(0, 80), (120, 81), (-120, 82)]), r"round a pole.*index 103, 107"),
    ],
)
def test_bad_geometries_are_named(survey, geometry, message):
    X, y = survey
    model = FRKRegressor(n_knots=40).fit(X, y)
    bad = X.copy()
    bad.loc[[103, 107], "geometry"] = geometry
    with pytest.raises(ValueError, match=message):
        model.fit(bad, y)
    with pytest.raises(ValueError, match=message):
        model.predict(bad)


def test_other_mistakes_name_their_remedy(survey, projected):
    X, y = survey
    bare = X.set_crs(None, allow_override=True)
    for call, message in [
        (lambda: projected.predict(bare), "has no CRS.*UTM zone 32N.*set_crs"),
        (lambda: projected.predict_grid(bare.buffer(1)), "region has no CRS"),
        (lambda: FRKRegressor(n_knots=40).fit(bare, y).predict(X), "fitted without one"),
        (lambda: projected.predict(X.drop(columns="geometry")), "points_from_xy"),
        (lambda: projected.predict(X.set_geometry(X.translate(0, 100))), "120 row.*no place"),
        (lambda: projected.predict(X.assign(other=X.geometry)), "several geometry columns"),
        (lambda: projected.predict(X[:0]), "no rows"),
        (lambda: projected.predict_grid(X), "buffer"),
        (lambda: FRKRegressor(coords=["height"]).fit(X, y), "geometry gives the coordinates"),
        (lambda: FRKRegressor().fit(X.to_numpy(), y), "set_output"),
        (lambda: FRKRegressor().fit(dd.from_pandas(X, 2), y), "cannot hold geometries"),
        (lambda: projected.predict(dd.from_pandas(X, 2)), "cannot hold geometries"),
        (
            lambda: FRKRegressor().fit(GeoSeries([Point(1, 1).buffer(r) for r in (1, 2)]), [0, 1]),
            "one site",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_masked_grid_becomes_a_geotiff_that_gdal_places(survey, projected, tmp_path):
    region = GeoSeries([box(8.3, 46.2, 9.7, 47.2) - box(8.8, 46.5, 9.2, 46.9)], crs=4326)
    grid = projected.predict_grid(region, spacing=4000, covariates={"height": 100})
    x, y = np.meshgrid(grid["x"], grid["y"])
    inside = shapely.intersects_xy(region.segmentize(0.01).to_crs(UTM)[0], x, y)
    assert_array_equal(grid["mean"].notnull(), inside)
    grid["mean"].rio.to_raster(tmp_path / "mean.tif")
    places = GeoDataFrame(
        {"height": 100.0},
        range(inside.sum()),
        geometry=points_from_xy(x[inside], y[inside], crs=UTM),
    )
    with rasterio.open(tmp_path / "mean.tif") as file:
        assert file.crs.to_epsg() == 32632
        assert np.isnan(file.nodata)
        read = np.ravel(list(file.sample(zip(x[inside] + 1900, y[inside] - 1900, strict=True))))
    assert_allclose(read, projected.predict(places))


def test_a_region_across_the_date_line(survey):
    X, y = survey
    model = FRKRegressor(n_knots=40).fit(X.translate(171), y)
    region = box(179.5, 46, 180, 47) | box(-180, 46, -179.5, 46.5)
    grid = model.predict_grid(region, spacing=0.25)["mean"]
    assert_allclose(grid["lon"], [179.5, 179.75, 180, 180.25, 180.5])
    assert grid.notnull().sum("lat").values.tolist() == [5, 5, 5, 3, 3]


@pytest.mark.parametrize(("own", "other"), [(UTM, 4326), (4326, UTM)])
def test_a_covariate_raster_in_another_crs_is_reprojected(survey, own, other):
    X, y = survey
    model = FRKRegressor(n_knots=40).fit(X.to_crs(own), y)
    west, south, east, north = (
        GeoSeries([box(7.5, 45.5, 9.3, 48)], crs=4326).to_crs(other).total_bounds
    )
    axes = {"band": [1], "y": np.linspace(north, south, 150), "x": np.linspace(west, east, 120)}

    def height(x, y, crs):
        places = points_from_xy(*map(np.ravel, np.meshgrid(x, y)), crs=crs).to_crs(4326)
        return (100 * (places.x + places.y) - 5000).reshape(len(y), len(x))

    packed = (10 * height(axes["x"], axes["y"], other))[None].round().astype(np.int16)
    packed[0, 70:80, 60:70] = -999
    raster = xarray.DataArray(packed, axes, attrs={"_FillValue": -999, "scale_factor": 0.1})
    found = model.predict_grid(shape=(90, 80), covariates={"height": raster.rio.write_crs(other)})
    y_nodes, x_nodes = (found[name].values for name in found["mean"].dims)
    exact = model.predict_grid(shape=(90, 80), covariates={"height": height(x_nodes, y_nodes, own)})
    assert float(np.abs(found["mean"] - exact["mean"]).max()) < 0.01
    assert 0.6 < float(found["mean"].notnull().mean()) < 0.7


@pytest.mark.parametrize("layout", [None, "tight", "constrained", "compressed"])
@pytest.mark.parametrize("size", [(13, 7), (30, 12)])
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.mostly_slow
def test_maps_take_a_region_and_their_colour_bars_are_as_tall(projected, layout, size):
    figure, axes = pyplot.subplots(1, 3, figsize=size, dpi=50, layout=layout)
    options = {
        "region": GeoSeries([Polygon([(8, 46), (10, 46), (9, 47)])], crs=4326),
        "shape": (9, 9),
    }
    plotting.plot_prediction(projected, ax=axes[0], covariates={"height": 0}, **options)
    plotting.plot_std(projected, ax=axes[1], covariates={"height": 0}, **options)
    plotting.plot_local_scale(projected, ax=axes[2], **options)
    figure.canvas.draw()
    for ax in axes:
        frame = ax.get_window_extent()
        bar = ax.collections[-1].colorbar.ax.get_window_extent()
        assert_allclose(bar.intervaly, frame.intervaly, atol=0.5)
        assert 0 < bar.x0 - frame.x1 < 40
        assert 0.4 < ax.collections[-1].get_array().mask.mean() < 0.7
