"""Maps, plots and diagnostics of Pipelines and searches, and maps on a raster's own cells."""

import pickle
from functools import partial

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from sklearn_frk import (
    CokrigingRegressor,
    FRKRegressor,
    GeneralizedFRKRegressor,
    diagnostics,
    plotting,
    predict_grid,
)
from sklearn_frk._kriging import joint

QUICK = {"n_knots": 40, "b_bounds": "fixed", "fine_scale": "white"}
SOILS = {1: "clay", 2: "loam", 5: "sand"}
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform([0, 40, 500], [9, 50, 520], (150, 3)), columns=["elev", "y", "x"])
X["soil"] = RNG.choice(list(SOILS.values()), 150)
X["note"] = "unused"
Y = (np.sin(X["x"] / 4) + X["elev"] / 3 + (X["soil"] == "clay") + RNG.normal(3, 0.1, 150)).rename(
    "pH"
)
CELLS = {"y": np.arange(49.5, 40, -1), "x": np.arange(500.5, 520)}
ELEVATION = xr.DataArray(RNG.uniform(0, 9, (10, 20)), CELLS).rio.write_crs(32632)
CLASSES = ELEVATION.copy(data=RNG.choice(list(SOILS), (10, 20)))
LAYERS = {"elev": ELEVATION, "soil": (CLASSES, SOILS)}


def at_cells():
    cells = ELEVATION.to_dataframe("elev").reset_index()
    return cells.assign(soil=pd.Series(CLASSES.values.ravel()).map(SOILS), note="")[list(X)]


def scaled_and_encoded():
    steps = (OneHotEncoder(sparse_output=False), ["soil"]), (StandardScaler(), ["x", "y", "elev"])
    return make_pipeline(make_column_transformer(*steps), FRKRegressor(coords=[3, 4], **QUICK))


def with_a_group():
    steps = (StandardScaler(), ["elev"]), ("drop", ["note"])
    first = make_column_transformer(*steps, remainder="passthrough").set_output(transform="pandas")
    return make_pipeline(first, FRKRegressor(coords=["remainder__x", "remainder__y"], **QUICK))


@pytest.fixture(scope="module", params=[scaled_and_encoded, with_a_group])
def search(request):
    return GridSearchCV(make_pipeline(request.param()), {}, cv=2).fit(X, Y)


def test_a_pipelines_grid_is_its_last_steps_prediction_on_the_same_rows(search):
    pipeline = search.best_estimator_[0]
    grid = predict_grid(search, like=ELEVATION, covariates=LAYERS, quantiles=0.9, exceedance=[4, 5])
    rows = pipeline[0].transform(at_cells())
    bare = pipeline[-1]
    assert_allclose(
        [grid["mean"].values.ravel(), grid["std"].values.ravel()], bare.predict(rows, True)
    )
    assert_allclose(
        grid["exceedance"].values.reshape(2, -1).T, bare.predict_exceedance(rows, [4, 5])
    )
    assert_allclose(grid["quantiles"].values.reshape(-1, 1), bare.predict_quantiles(rows, 0.9))
    assert grid.rio.transform() == ELEVATION.rio.transform()
    assert grid.rio.crs == ELEVATION.rio.crs
    assert grid["exceedance"].attrs["long_name"].endswith("of pH")


def test_the_default_region_and_distances_are_in_the_inputs_units(search):
    layers = {"elev": 3, "soil": "clay"}
    grid = predict_grid(search, shape=(9, 9), covariates=layers, max_distance=0.5)
    assert_allclose(grid["x"][[0, -1]], [X["x"].min(), X["x"].max()])
    x, y = (xr.DataArray(X[name].to_numpy(), dims="site") for name in "xy")
    nearest = np.hypot(grid["x"] - x, grid["y"] - y).min("site")
    assert_array_equal(grid["mean"].notnull(), nearest.T <= 0.5)


def test_plots_and_diagnostics_take_a_search(search):
    first, bare = search.best_estimator_[0]
    for X_or_none, rows in (None, None), (X, first.transform(X)):
        own = diagnostics.quantile_residuals(bare, Y, X=rows)
        assert_array_equal(diagnostics.quantile_residuals(search, Y, X=X_or_none), own)
    assert_array_equal(diagnostics.find_outliers(search), diagnostics.find_outliers(bare))
    assert diagnostics.local_scale(search, X).shape == (150,)
    for ax in (
        plotting.plot_prediction(search, covariates=LAYERS, shape=(5, 5)),
        plotting.plot_std(search, covariates=LAYERS, like=ELEVATION),
        plotting.plot_local_scale(search, shape=(5, 5)),
        plotting.plot_knots(search),
    ):
        assert ax.get_xlabel() == "x"
        assert np.mean(ax.get_xlim()) == pytest.approx(510, abs=5)
    for ax in (
        plotting.plot_semivariogram(search, X, Y),
        plotting.plot_calibration(search, Y),
        plotting.plot_coverage_by_roughness(search),
        plotting.plot_history(search),
        plotting.plot_covariance(search),
    ):
        assert ax.has_data()


@pytest.mark.parametrize("step", [PCA(), FunctionTransformer(np.log)])
def test_coordinates_may_be_turned_or_bent(step):
    sites = X[["x", "y"]].to_numpy()
    pipeline = make_pipeline(step, FRKRegressor(trend="constant", **QUICK)).fit(
        sites, np.sin(X["x"] / 4) + Y / 20
    )
    grid = predict_grid(pipeline, (505, 515, 42, 48), shape=(2, 2))
    assert_allclose(grid["mean"][0], pipeline.predict([[505, 42], [515, 42]]))
    if not isinstance(step, PCA):
        with pytest.raises(ValueError, match="Give region or like"):
            predict_grid(pipeline)


@pytest.mark.parametrize("to_days", [False, True])
def test_a_pipeline_may_pass_on_dates_or_convert_them(to_days):
    days = pd.date_range("2020-06-01", periods=5)
    table = X[["x", "y"]].assign(date=np.resize(days, 150))
    step = FunctionTransformer(lambda t: t.assign(date=t["date"].dt.dayofyear) if to_days else t)
    y = np.sin(X["x"] / 4) + np.resize(np.arange(5), 150) + Y / 20
    pipeline = make_pipeline(step, FRKRegressor(time="date", **QUICK)).fit(table, y)
    grid = predict_grid(pipeline, (505, 505, 42, 42), shape=(1, 1), times=days[1:3])
    expected = pipeline.predict(pd.DataFrame({"x": 505, "y": 42, "date": days[1:3]}))
    assert_allclose(grid["mean"].values.ravel(), expected)
    assert_array_equal(grid["time"], days[1:3])


def test_a_pipeline_of_geometries_is_mapped_on_a_raster_in_another_crs():
    points = geopandas.GeoSeries.from_xy(X["x"] * 1000, X["y"] * 1000, crs=32632)
    table = geopandas.GeoDataFrame(X[["elev"]], geometry=points)
    scale = make_column_transformer((StandardScaler(), ["elev"]), ("passthrough", ["geometry"]))
    pipeline = make_pipeline(scale.set_output(transform="pandas"), FRKRegressor(**QUICK)).fit(
        table, Y
    )
    cells = {"latitude": [0.42, 0.41, 0.40], "longitude": [9.05, 9.1]}
    raster = xr.DataArray(np.arange(6).reshape(3, 2) + 0.5, cells).rio.write_crs(4326)
    grid = predict_grid(pipeline, like=raster, covariates={"elev": raster})
    xr.align(grid, raster, join="exact")
    assert grid.rio.crs == raster.rio.crs
    x, y = Transformer.from_crs(4326, 32632, always_xy=True).transform([9.1], [0.42])
    row = geopandas.GeoDataFrame({"elev": [1.5]}, geometry=shapely.points(x, y), crs=32632)
    assert_allclose(grid["mean"][0, 1], pipeline.predict(row))


@pytest.fixture(scope="module")
def bare():
    return FRKRegressor(**QUICK).fit(X[["x", "y", "elev", "soil"]], Y)


def test_a_class_raster_gives_the_value_of_the_cell_under_any_legend(bare):
    region = (500.1, 519.9, 40.1, 49.9)
    flags = {"flag_values": [1, 2, 5], "flag_meanings": "clay loam sand"}
    as_text = CLASSES.copy(data=np.vectorize(SOILS.get)(CLASSES))
    for soil in (CLASSES, SOILS), CLASSES.assign_attrs(flags), as_text:
        grid = bare.predict_grid(region, shape=(6, 6), covariates={"elev": 3, "soil": soil})
        cells = as_text.sel(x=grid["x"], y=grid["y"], method="nearest").assign_coords(
            grid[["x", "y"]].coords
        )
        rows = cells.to_dataframe("soil").reset_index().assign(elev=3)[["x", "y", "elev", "soil"]]
        assert_allclose(grid["mean"].values.ravel(), bare.predict(rows))
    with pytest.raises(ValueError, match="Pair the raster"):
        bare.predict_grid(like=CLASSES, covariates={"elev": 3, "soil": CLASSES})


def test_the_flags_of_a_geotiff_are_its_legend(bare, tmp_path):
    flags = {"flag_values": np.uint8([*SOILS]), "flag_meanings": " ".join(SOILS.values())}
    CLASSES.astype("u1").assign_attrs(flags).rio.to_raster(tmp_path / "soil.tif")
    with rioxarray.open_rasterio(tmp_path / "soil.tif") as soil:
        grid = bare.predict_grid(like=ELEVATION, covariates=LAYERS | {"soil": soil})
    assert_allclose(
        grid["mean"].values.ravel(), bare.predict(at_cells()[["x", "y", "elev", "soil"]])
    )


def with_one_covariate(kind, values):
    """A model that is fitted to the column "c", bare or behind a step."""
    scale = make_column_transformer(("passthrough", ["x", "y"]), (StandardScaler(), ["c"]))
    bend = FunctionTransformer(lambda rows: rows.assign(c=np.cbrt(rows["c"])))
    forest = RandomForestRegressor(5, random_state=0)
    model = {
        "linear": FRKRegressor(**QUICK),
        "forest": FRKRegressor(mean=forest, **QUICK),
        "scaled": make_pipeline(scale, FRKRegressor(**QUICK)),
        "bent": make_pipeline(bend, FRKRegressor(**QUICK)),
    }[kind]
    return model.fit(X[["x", "y"]].assign(c=values), Y + values / values.std())


def assert_read_as(model, raster, sample):
    """The map from a raster is the prediction at the values that sample takes from it."""
    grid = predict_grid(model, (500.7, 519.2, 40.7, 49.2), shape=(7, 9), covariates={"c": raster})
    values = sample(x=grid["x"].values, y=grid["y"].values)
    rows = pd.DataFrame({"x": np.tile(grid["x"], 7), "y": np.repeat(grid["y"].values, 9)})
    rows = rows.assign(c=values.values.ravel()).dropna()
    assert_array_equal(grid["mean"].notnull(), values.notnull())
    assert_allclose(grid["mean"].values.ravel()[rows.index], model.predict(rows))


@pytest.mark.parametrize("kind", ["linear", "forest", "scaled", "bent"])
def test_a_raster_of_codes_gives_each_node_its_cells_value(kind):
    model = with_one_covariate(kind, np.resize([1, 2, 5], 150))
    assert_read_as(model, CLASSES, partial(CLASSES.sel, method="nearest"))
    masked = CLASSES.where(CLASSES["x"] < 512)
    assert_read_as(model, masked.fillna(-9999), partial(masked.sel, method="nearest"))


def test_rows_of_no_weight_do_not_decide_whether_a_raster_holds_codes():
    is_weighted = np.arange(150) >= 30
    values = np.where(is_weighted, np.resize([1, 2, 5], 150), X["elev"])
    model = FRKRegressor(**QUICK)
    model.fit(X[["x", "y"]].assign(c=values), Y + values, sample_weight=is_weighted.astype(float))
    by_cell = partial(CLASSES.sel, method="nearest")
    assert_read_as(model, CLASSES, by_cell)
    assert_read_as(pickle.loads(pickle.dumps(model)), CLASSES, by_cell)


@pytest.mark.parametrize("kind", ["linear", "scaled"])
def test_whole_numbers_of_an_amount_are_interpolated(kind):
    rounded = ELEVATION.round()
    assert_read_as(with_one_covariate(kind, X["elev"]), rounded, rounded.interp)


@pytest.mark.parametrize("kind", ["linear", "scaled", "bent"])
@pytest.mark.filterwarnings("ignore::sklearn_frk.exceptions.DataWarning")
def test_a_class_may_have_the_code_99(kind):
    classes = CLASSES.where(CLASSES < 5, 99)
    model = with_one_covariate(kind, np.resize([1, 2, 99], 150))
    assert_read_as(model, classes, partial(classes.sel, method="nearest"))


def test_a_coarser_raster_serves_to_its_edges_and_polygons_still_mask(bare):
    layers = LAYERS | {"elev": ELEVATION.coarsen(x=5, y=5).mean()}
    assert bare.predict_grid(like=ELEVATION, covariates=layers)["mean"].notnull().all()
    masked = bare.predict_grid(shapely.box(500, 40, 510, 50), like=ELEVATION, covariates=layers)
    assert_array_equal(masked["mean"].notnull().all("y"), CELLS["x"] < 510)
    with pytest.raises(ValueError, match="like gives the cells"):
        bare.predict_grid(spacing=1, like=ELEVATION, covariates=layers)


def test_a_model_without_a_crs_refuses_rasters_that_disagree(bare):
    with pytest.raises(ValueError, match=r"different CRSs.*33N"):
        bare.predict_grid(covariates=LAYERS | {"elev": ELEVATION.rio.write_crs(32633)})
    with pytest.raises(ValueError, match="different CRSs"):
        bare.predict_grid(like=ELEVATION.rio.write_crs(32633), covariates=LAYERS)
    in_km = {name: (name, cells / 1000, {"units": "km"}) for name, cells in CELLS.items()}
    with pytest.raises(ValueError, match="in km"):
        bare.predict_grid(covariates=LAYERS | {"elev": ELEVATION.assign_coords(in_km)})


class AddSquare(TransformerMixin, BaseEstimator):
    """A step that records nothing of its input."""

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        if isinstance(X, np.ndarray):
            return np.column_stack([X, X[:, 2] ** 2])
        return X.assign(square=X["elev"] ** 2)


@pytest.mark.parametrize(("form", "name"), [(pd.DataFrame, "elev"), (np.asarray, 2)])
def test_a_first_step_need_not_record_its_columns(form, name):
    columns = ["x", "y", "elev"]
    pipeline = make_pipeline(AddSquare(), FRKRegressor(**QUICK)).fit(form(X[columns]), Y)
    grid = predict_grid(pipeline, like=ELEVATION, covariates={name: ELEVATION})
    assert_allclose(grid["mean"].values.ravel(), pipeline.predict(form(at_cells()[columns])))


def test_a_long_hole_in_time_is_not_bridged_and_noon_is_warned_of():
    days = pd.date_range("2020-06-01", periods=30)
    table = X[["x", "y", "elev"]].assign(date=np.resize(days, 150))
    model = FRKRegressor(time="date", **QUICK).fit(table, Y)
    series = xr.DataArray(np.linspace(1, 8, 30), {"time": days})
    holed = {"elev": series.drop_isel(time=[3, *range(10, 20)])}
    with pytest.warns(UserWarning, match="all NaN at 1 of its 3 times"):
        grid = model.predict_grid(shape=(2, 2), times=days[[3, 15, 20]], covariates=holed)
    assert grid["mean"].notnull().all(["x", "y"]).values.tolist() == [True, False, True]
    at_noon = {"elev": series.assign_coords(time=days + pd.Timedelta(hours=12))}
    with pytest.warns(UserWarning, match="mean of two days"):
        model.predict_grid(shape=(2, 2), times=days[5], covariates=at_noon)


def test_plain_degrees_accept_geometries_with_a_crs():
    model = FRKRegressor(metric="great_circle", **QUICK).fit(X[["x", "y"]] - [500, 0], Y)
    points = geopandas.GeoSeries.from_xy([5, 9], [44, 47], crs=4326)
    expected = model.predict(pd.DataFrame({"x": [5, 9], "y": [44, 47]}))
    assert_allclose(model.predict(points.to_crs(3857)), expected)
    grid = model.predict_grid(points.to_crs(3857).buffer(2e5), shape=(9, 9))
    assert 0.1 < grid["mean"].notnull().mean() < 0.7


@pytest.mark.parametrize(
    "model", [GeneralizedFRKRegressor(family="gamma", **QUICK), FRKRegressor(**QUICK)]
)
def test_all_the_layers_come_from_one_kriging(model, monkeypatch):
    model.fit(X[["x", "y"]], Y)
    calls = []
    marginals = joint.marginals
    monkeypatch.setattr(joint, "marginals", lambda *given: calls.append(1) or marginals(*given))
    grid = model.predict_grid(shape=(3, 3), quantiles=[0.5], exceedance=[5], include_noise=True)
    assert len(calls) == 1
    assert_array_equal(grid["exceedance"][0] > 0.5, grid["quantiles"][0] > 5)


def test_cokriging_maps_exceedance():
    both = np.column_stack([Y, 2 * Y + np.sin(X["y"])])
    model = make_pipeline(StandardScaler(), CokrigingRegressor(FRKRegressor(**QUICK)))
    grid = predict_grid(model.fit(X[["x", "y"]], both), shape=(3, 3), exceedance=[5])
    assert_array_equal(grid["exceedance"][0] > 0.5, grid["mean"] > 5)


def test_like_follows_the_names_of_coordinates_in_either_order():
    model = FRKRegressor(**QUICK).fit(X[["y", "x", "elev"]], Y)
    grid = model.predict_grid(like=ELEVATION, covariates={"elev": ELEVATION})
    assert_allclose(grid["mean"].values.ravel(), model.predict(at_cells()[["y", "x", "elev"]]))


@pytest.mark.parametrize(
    "dtype", ["datetime64[us, Asia/Tokyo]", "timestamp[us, tz=Asia/Tokyo][pyarrow]"]
)
def test_a_step_gets_the_times_in_their_own_zone(dtype):
    hours = pd.date_range("2020-06-01", periods=6, freq="4h", tz="Asia/Tokyo")
    table = X[["x", "y"]].assign(t=hours[np.arange(150) % 6]).astype({"t": dtype})
    step = FunctionTransformer(lambda rows: rows.assign(sun=np.cos(rows["t"].dt.hour * np.pi / 12)))
    pipeline = make_pipeline(step, FRKRegressor(time="t", **QUICK))
    pipeline.fit(table, Y + 3 * step.transform(table)["sun"])
    grid = predict_grid(pipeline, (505, 505, 42, 42), shape=(1, 1), times=hours[3])
    assert_allclose(
        grid["mean"].item(), pipeline.predict(pd.DataFrame({"x": 505, "y": 42, "t": hours[3:4]}))
    )


@pytest.mark.filterwarnings("ignore:Covariates lie far")
def test_only_columns_that_reach_an_encoder_as_they_are_count_as_classes():
    binned = make_pipeline(
        FunctionTransformer(lambda rows: rows // 3), OneHotEncoder(sparse_output=False)
    )
    steps = (
        ("passthrough", ["x", "y"]),
        (binned, ["elev"]),
        (OneHotEncoder(handle_unknown="ignore"), ["soil"]),
    )
    pipeline = make_pipeline(make_column_transformer(*steps), FRKRegressor(**QUICK)).fit(X, Y)
    ramp = xr.DataArray([[0.5, 8.5]] * 2, {"y": [40, 50], "x": [500, 520]})
    grid = predict_grid(pipeline, (510, 510, 45, 45), 1, covariates={"elev": ramp, "soil": "clay"})
    assert_allclose(
        grid["mean"].item(), pipeline.predict(X[:1].assign(x=510, y=45, elev=4.5, soil="clay"))
    )
    for soil in (CLASSES, "Clay"):
        with pytest.raises(ValueError, match=r"Pair the raster|none of the Pipeline's categories"):
            predict_grid(pipeline, like=CLASSES, covariates={"elev": 3, "soil": soil})
    with_peat = (CLASSES, SOILS | {5: "peat"})
    grid = predict_grid(pipeline, like=CLASSES, covariates={"elev": 3, "soil": with_peat})
    assert_array_equal(grid["mean"].isnull(), CLASSES == 5)
