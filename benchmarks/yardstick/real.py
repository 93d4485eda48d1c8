"""Trials within the training rows of the real data, grouped as each one's test split is."""

import numpy as np
import pandas as pd
from geopandas import GeoSeries
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from benchmarks.common import data
from benchmarks.common.scoring import Trial
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor

N_FOLDS = 5
SPHERE = {"metric": "great_circle"}
BOOSTING, FOREST = HistGradientBoostingRegressor(), RandomForestRegressor(50, max_features=1 / 3)


def folds(model, X, y, groups=None, count=N_FOLDS):
    """So many folds. Beyond five, the groups are dealt again."""
    labels = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
    y = np.asarray(y, dtype=float)
    for index in range(count):
        dealt = np.random.default_rng(index // N_FOLDS).permutation(labels.max() + 1) % N_FOLDS
        out = dealt[labels] == index % N_FOLDS
        yield Trial(clone(model), X[~out], y[~out], X[out], y[out])


def training(name):
    """The rows that are marked for training, or else all but the first published fold."""
    table = data.require_local(name if name.endswith(".csv") else f"{name}.csv.gz")
    if "split" in table:
        return table[table["split"] == "train"]
    return table[table["fold"] != table["fold"].min()] if "fold" in table else table


def blocks(table, width):
    return (table["lon"] // width * 100_000 + table["lat"] // width).to_numpy()


def table_of(name, response, count=N_FOLDS, by=None, columns=None, transform=None, **options):
    """By default X is every column before the response. `by` is a column, or a function."""

    def trials():
        table = training(name)
        X = table[columns or table.columns[: table.columns.get_loc(response)]].astype(float)
        y = table[response] if transform is None else transform(table[response])
        groups = by(table) if callable(by) else by and table[by]
        kind = GeneralizedFRKRegressor if "family" in options else FRKRegressor
        return folds(kind(**options), X, y, groups, count)

    return trials


def loaded(load, count):
    def trials():
        dataset = load()
        train = dataset.splits[0][0]
        model = FRKRegressor(**dataset.options)
        return folds(model, dataset.X[train], dataset.y[train], count=count)

    return trials


def fish(name, family, effort, response):
    """The covariates are log depth, its square and the year."""

    def trials():
        table = training(name)
        depth, years = np.log(table["depth"]), pd.get_dummies(table["year"], drop_first=True)
        X = np.column_stack([table[["x", "y"]], depth, depth**2, years, table[effort]])
        model = GeneralizedFRKRegressor(family=family, exposure=-1)
        return folds(model, X.astype(float), table[response])

    return trials


def towns():
    table = training("boston_towns_to_tracts")
    return folds(FRKRegressor(), GeoSeries.from_wkt(table["wkt"]), table["log_value"])


def as_advised(name, response, count, by=None, **options):
    """A table with its text columns one-hot encoded."""

    def trials():
        table = training(name)
        X = pd.get_dummies(table.iloc[:, : table.columns.get_loc(response)]).astype(float)
        kind = GeneralizedFRKRegressor if "family" in options else FRKRegressor
        return folds(kind(**options), X, table[response], by and table.groupby(by).ngroup(), count)

    return trials


LON_LAT = ["lon", "lat"]
DAYS = {"columns": [*LON_LAT, "day"], "time": "day", **SPHERE}
REAL = {
    "us-april": loaded(data.us_temperature, 5),
    "us-january": loaded(data.LOADERS["us-january"], 5),
    "us-july": loaded(data.LOADERS["us-july"], 5),
    "meuse": table_of("meuse.csv", "zinc", 20, columns=["x", "y"], transform=np.log),
    "jura": table_of("jura_metals.csv", "Cd", 10, columns=["Xloc", "Yloc"], transform=np.log),
    "terrain-2k": loaded(data.LOADERS["terrain-2k"], 5),
    "terrain-10k": loaded(data.LOADERS["terrain-10k"], 3),
    "satellite": table_of("heaton_satellite", "temp", 2, lambda table: blocks(table, 0.15)),
    "simulated": table_of(
        "heaton_simulated", "temp", 2, lambda table: blocks(table, 0.15), trend="constant"
    ),
    "airs": table_of("airs_co2_2003_05", "co2", 1, columns=LON_LAT, trend="constant", **SPHERE),
    "rio-stretches": table_of(
        "rio_magnetic", "anomaly_nt", 2, lambda table: table.index // 30, LON_LAT, **SPHERE
    ),
    "rio-lines": table_of("rio_magnetic", "anomaly_nt", 2, "line", LON_LAT, **SPHERE),
    "gravity": table_of(
        "africa_gravity", "free_air_mgal", 5, lambda table: blocks(table, 0.25), **SPHERE
    ),
    "noaa": table_of("noaa_tmax", "tmax_f", 3, "station", **DAYS),
    "jason": table_of("jason3_wind", "windspeed", 2, lambda table: table["day"] * 288 // 1, **DAYS),
    "geochem": table_of("geochem_pb", "pb", 10, "site", **SPHERE),
    "carson": table_of("carson_clay", "CLYPPT", 5, "site"),
    "catalonia": table_of("catalonia", "prcp", 3, "staid", time="day", **SPHERE),
    "croatia": table_of("croatia", "TEMP", 5, "staid", time="day"),
    "lucas": table_of("lucas", "log_price", 3),
    "walker": table_of("walker_v", "V", 10),
    "sic97": table_of("sic97", "rainfall", 20),
    "aral": table_of("aral", "chl", 10, **SPHERE),
    "boston": towns,
    "clouds": table_of("modis_cloud", "cloud", 2, family="binomial"),
    "loaloa": table_of("loaloa", "infected", 10, family="binomial", exposure="examined", **SPHERE),
    "yelloweye": fish("yelloweye", "negative_binomial", "hook_count", "catch_count"),
    "dogfish": fish("dogfish", "tweedie", "area_swept", "catch_weight"),
    "pcod": table_of("pcod", "density", 5, family="tweedie", time="year"),
    "kola": as_advised("kola_u", "U_INAA", 10, family="box_cox"),
    "ames": as_advised("ames", "price", 2, LON_LAT, family="box_cox", mean=BOOSTING, **SPHERE),
    "cookfarm": as_advised(
        "cookfarm_ph", "ph", 5, ["x", "y"], coords=["x", "y", "depth"], mean=FOREST
    ),
    "moose": as_advised("moose", "count", 10, family="negative_binomial"),
}
