"""The names of a table's columns say which are the coordinates, and whether they are degrees."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, HurdleRegressor, Variogram
from sklearn_frk.model_selection import SpatialKFold

RANDOM = np.random.default_rng(0)
EAST = RANDOM.uniform(5, 15, 150)
NORTH = RANDOM.uniform(55, 60, 150)
HEIGHT = RANDOM.uniform(0, 900, 150)
Y = np.sin(EAST) + np.cos(NORTH) - HEIGHT / 500 + RANDOM.normal(0, 0.1, 150)
ARRAY = np.column_stack([EAST, NORTH, HEIGHT])
QUICK = {"n_knots": 40, "fine_scale": "white", "anisotropy": False}


def shuffled(east, north):
    return pd.DataFrame({"height": HEIGHT, north: NORTH, east: EAST})


def predictions(X, **parameters):
    return np.asarray(FRKRegressor(**QUICK, **parameters).fit(X, Y).predict(X))


@pytest.fixture(scope="module")
def expected():
    return {metric: predictions(ARRAY, metric=metric) for metric in ("euclidean", "great_circle")}


@pytest.mark.parametrize(
    ("east", "north", "metric"),
    [
        ("lon", "lat", "great_circle"),
        ("Lon_dd", "Lat_dd", "great_circle"),
        ("LONG_WGS84", "LAT_WGS84", "great_circle"),
        (" Longitude (°E)", "Latitude (°N) ", "great_circle"),
        ("decimalLongitude", "decimalLatitude", "great_circle"),
        ("haul_lng", "haul_lat", "great_circle"),
        ("Longitude (°W)", "Latitude (°N)", "great_circle"),
        ("XLONG", "XLAT", "great_circle"),
        ("INTPTLON", "INTPTLAT", "great_circle"),
        ("LONDD83", "LATDD83", "great_circle"),
        ("lon_km", "lat_km", "euclidean"),
        ("Y (Easting)", "X (Northing)", "euclidean"),
        ("X_m", "Y_m", "euclidean"),
        ("POINT_X", "POINT_Y", "euclidean"),
        ("E", "N", "euclidean"),
        ("Easting", "northing", "euclidean"),
        ("UTMX", "UTMY", "euclidean"),
        ("x coord", "y coord", "euclidean"),
    ],
)
def test_a_named_pair_is_taken_wherever_it_stands(expected, east, north, metric):
    X = shuffled(east, north)
    model = FRKRegressor(**QUICK).fit(X, Y)
    assert model.metric_ == metric
    assert_allclose(model.predict(X), expected[metric], atol=1e-6)
    assert f"({east}, {north})" in model.summary()


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda X: dd.from_pandas(X, 2)])
def test_every_library_has_its_names_read(convert):
    unnamed = predictions(convert(shuffled("a", "b")), coords=["a", "b"], metric="great_circle")
    assert_allclose(predictions(convert(shuffled("lon", "lat"))), unnamed)


@pytest.mark.parametrize("coords", [None, ["lon", "lat"], ["lat", "lon"]])
@pytest.mark.parametrize("metric", ["auto", "great_circle"])
def test_the_map_lies_where_the_data_do(coords, metric):
    X = shuffled("lon", "lat").drop(columns="height")
    grid = FRKRegressor(coords=coords, metric=metric, **QUICK).fit(X, Y).predict_grid(spacing=1)
    assert 4 <= grid["lon"].min() < grid["lon"].max() <= 16
    assert 54 <= grid["lat"].min() < grid["lat"].max() <= 61


def test_degrees_around_the_pole_have_no_seam():
    X = pd.DataFrame({"lon": (EAST - 10) * 36, "lat": NORTH + 25})
    model = FRKRegressor(**QUICK).fit(X, Y + HEIGHT / 500)
    west, east = model.predict(pd.DataFrame({"lon": [-180, 180], "lat": 82}))
    assert west == pytest.approx(east)


def test_explicit_arguments_and_arrays_are_taken_as_given(expected):
    X = shuffled("lon", "lat")
    assert_allclose(predictions(X, metric="euclidean"), expected["euclidean"], atol=1e-6)
    assert_allclose(predictions(ARRAY), expected["euclidean"])
    X = shuffled("a", "b").assign(x=HEIGHT, y=1.0).drop(columns="height")
    assert_allclose(predictions(X, coords=["a", "b"]), expected["euclidean"], atol=1e-6)


def test_projected_coordinates_that_kept_their_names_stay_planar():
    X = pd.DataFrame({"lon": 5e5 + 1e3 * EAST, "lat": 6e6 + 1e3 * NORTH})
    assert FRKRegressor(**QUICK).fit(X, Y).metric_ == "euclidean"


def test_one_impossible_latitude_is_refused():
    X = shuffled("lon", "lat")
    X.loc[0, "lat"] = 575
    with pytest.raises(ValueError, match="latitude reaches ±575"):
        FRKRegressor().fit(X, Y)


@pytest.mark.parametrize(
    "others", [("sin_lon", "sin_lat"), ("wind_x", "wind_y"), ("N", "P"), ("long_term", "flat")]
)
def test_covariates_with_similar_names_are_no_rivals(others):
    X = shuffled("lon", "lat").assign(**dict.fromkeys(others, HEIGHT))
    assert "(lon, lat)" in FRKRegressor(**QUICK).fit(X, Y).summary()


@pytest.mark.parametrize(
    "names",
    [
        ["lon", "lat", "x", "y"],
        ["start_lon", "start_lat", "end_lon", "end_lat"],
        ["id", "depth", "plot_x", "plot_y"],
        ["haul_lon", "haul_lat", "centroid_lon", "centroid_lat"],
        ["plot_x", "plot_y", "curv_long", "curv_lat"],
        ["lon_deg", "lat_deg", "lon_min", "lat_min"],
    ],
)
def test_rival_pairs_are_refused(names):
    X = pd.DataFrame(np.tile(ARRAY[:, :2], 2), columns=names)
    with pytest.raises(ValueError, match=rf"{names[0]}.*coords=") as error:
        FRKRegressor().fit(X, Y)
    assert names[2] in str(error.value)


def test_a_given_range_beside_degrees_needs_its_metric():
    X = shuffled("lon", "lat")
    with pytest.raises(ValueError, match="in km or in degrees"):
        FRKRegressor(covariance=Variogram(range=2)).fit(X, Y)
    assert FRKRegressor(covariance=Variogram(sill=1)).fit(X, Y).metric_ == "great_circle"


def test_a_reused_covariance_keeps_its_metric_and_its_axes():
    X = shuffled("lon", "lat")
    first = FRKRegressor(coords=["lat", "lon"], metric="euclidean", **QUICK).fit(X, Y)
    second = FRKRegressor(covariance=first.covariance_).fit(X, Y)
    assert_allclose(second.predict(X), first.predict(X), atol=1e-6)


def test_names_are_read_behind_a_pipelines_prefixes():
    step = ColumnTransformer([("scale", StandardScaler(), ["height"])], remainder="passthrough")
    pipeline = make_pipeline(step.set_output(transform="pandas"), FRKRegressor(**QUICK))
    X = shuffled("lon", "lat")
    scaled = X.assign(height=(HEIGHT - HEIGHT.mean()) / HEIGHT.std())
    assert_allclose(pipeline.fit(X, Y).predict(X), predictions(scaled), atol=1e-6)
    assert pipeline[-1].metric_ == "great_circle"


def test_both_parts_of_a_hurdle_take_the_named_pair():
    X = shuffled("lon", "lat").assign(effort=2.0)[["effort", "lat", "height", "lon"]]
    amount = GeneralizedFRKRegressor(family="gamma", exposure="effort", n_knots=30)
    model = HurdleRegressor(amount=amount).fit(X, np.exp(Y) * (Y > -1))
    assert model.summary().count("(lon, lat), as longitude") == 2


def test_folds_take_the_named_pair():
    by_name = SpatialKFold().split(shuffled("lon", "lat"))
    by_position = SpatialKFold(metric="great_circle").split(ARRAY)
    for (_, got), (_, wanted) in zip(by_name, by_position, strict=True):
        assert got.tolist() == wanted.tolist()
