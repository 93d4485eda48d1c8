"""Trials within the training rows of the real data, grouped as each one's test split is."""

import numpy as np
import pandas as pd
from geopandas import GeoSeries
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from benchmarks.common import data
from benchmarks.common.data import SPHERE
from benchmarks.common.scoring import Trial
from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor

N_FOLDS = 5

BOOSTING = HistGradientBoostingRegressor()
FOREST = RandomForestRegressor(50, max_features=1 / 3)


def folds(model, X, y, groups=None, count=N_FOLDS):
    """A trial for each of `count` folds. After every five, the groups are shuffled anew."""
    labels = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
    y = np.asarray(y, dtype=float)
    for index in range(count):
        repeat, fold = divmod(index, N_FOLDS)
        fold_of_group = np.random.default_rng(repeat).permutation(labels.max() + 1) % N_FOLDS
        held_out = fold_of_group[labels] == fold
        yield Trial(clone(model), X[~held_out], y[~held_out], X[held_out], y[held_out])


def estimator(options):
    return GeneralizedFRKRegressor(**options) if "family" in options else FRKRegressor(**options)


def training_rows(name):
    """The rows that are marked for training, or else all but the first published fold."""
    table = data.require_local(name if name.endswith(".csv") else f"{name}.csv.gz")
    if "split" in table:
        return table[table["split"] == "train"]
    return table[table["fold"] != table["fold"].min()] if "fold" in table else table


def blocks(table, width):
    return (table["lon"] // width * 100_000 + table["lat"] // width).to_numpy()


def from_table(name, response, count=N_FOLDS, by=None, columns=None, transform=None, **options):
    """By default X is every column before the response. `by` is a column, or a function."""

    def trials():
        table = training_rows(name)
        X = data.columns_before(table, response) if columns is None else table[columns]
        y = table[response] if transform is None else transform(table[response])
        if by is None:
            groups = None
        elif callable(by):
            groups = by(table)
        else:
            groups = table[by]
        return folds(estimator(options), X.astype(float), y, groups, count)

    return trials


def from_dataset(load, count):
    def trials():
        dataset = load()
        train = dataset.splits[0][0]
        model = FRKRegressor(**dataset.options)
        return folds(model, dataset.X[train], dataset.y[train], count=count)

    return trials


def fish(name, family, effort, response):
    """The covariates are log depth, its square and the year."""

    def trials():
        table = training_rows(name)
        model = GeneralizedFRKRegressor(family=family, exposure=-1)
        return folds(model, data.trawl_columns(table, effort), table[response])

    return trials


def towns():
    table = training_rows("boston_towns_to_tracts")
    return folds(FRKRegressor(), GeoSeries.from_wkt(table["wkt"]), table["log_value"])


def from_mixed_table(name, response, count, by=None, **options):
    """A table with its text columns one-hot encoded."""

    def trials():
        table = training_rows(name)
        X = pd.get_dummies(data.columns_before(table, response)).astype(float)
        groups = None if by is None else table.groupby(by).ngroup()
        return folds(estimator(options), X, table[response], groups, count)

    return trials


LON_LAT = ["lon", "lat"]
DAYS = {"columns": [*LON_LAT, "day"], "time": "day", **SPHERE}
REAL = {
    "us-april": from_dataset(data.us_temperature, 5),
    "us-january": from_dataset(data.LOADERS["us-january"], 5),
    "us-july": from_dataset(data.LOADERS["us-july"], 5),
    "meuse": from_table("meuse.csv", "zinc", 20, columns=["x", "y"], transform=np.log),
    "jura": from_table("jura_metals.csv", "Cd", 10, columns=["Xloc", "Yloc"], transform=np.log),
    "terrain-2k": from_dataset(data.LOADERS["terrain-2k"], 5),
    "terrain-10k": from_dataset(data.LOADERS["terrain-10k"], 3),
    "satellite": from_table("heaton_satellite", "temp", 2, lambda table: blocks(table, 0.15)),
    "simulated": from_table(
        "heaton_simulated", "temp", 2, lambda table: blocks(table, 0.15), trend="constant"
    ),
    "airs": from_table("airs_co2_2003_05", "co2", 1, columns=LON_LAT, trend="constant", **SPHERE),
    "rio-stretches": from_table(
        "rio_magnetic", "anomaly_nt", 2, lambda table: table.index // 30, LON_LAT, **SPHERE
    ),
    "rio-lines": from_table("rio_magnetic", "anomaly_nt", 2, "line", LON_LAT, **SPHERE),
    "gravity": from_table(
        "africa_gravity", "free_air_mgal", 5, lambda table: blocks(table, 0.25), **SPHERE
    ),
    "noaa": from_table("noaa_tmax", "tmax_f", 3, "station", **DAYS),
    "jason": from_table(
        "jason3_wind", "windspeed", 2, lambda table: table["day"] * 288 // 1, **DAYS
    ),
    "geochem": from_table("geochem_pb", "pb", 10, "site", **SPHERE),
    "carson": from_table("carson_clay", "CLYPPT", 5, "site"),
    "catalonia": from_table("catalonia", "prcp", 3, "staid", time="day", **SPHERE),
    "croatia": from_table("croatia", "TEMP", 5, "staid", time="day"),
    "lucas": from_table("lucas", "log_price", 3),
    "walker": from_table("walker_v", "V", 10),
    "sic97": from_table("sic97", "rainfall", 20),
    "aral": from_table("aral", "chl", 10, **SPHERE),
    "boston": towns,
    "clouds": from_table("modis_cloud", "cloud", 2, family="binomial"),
    "loaloa": from_table(
        "loaloa", "infected", 10, family="binomial", exposure="examined", **SPHERE
    ),
    "yelloweye": fish("yelloweye", "negative_binomial", "hook_count", "catch_count"),
    "dogfish": fish("dogfish", "tweedie", "area_swept", "catch_weight"),
    "pcod": from_table("pcod", "density", 5, family="tweedie", time="year"),
    "kola": from_mixed_table("kola_u", "U_INAA", 10, family="box_cox"),
    "ames": from_mixed_table(
        "ames", "price", 2, LON_LAT, family="box_cox", mean=BOOSTING, **SPHERE
    ),
    "cookfarm": from_mixed_table(
        "cookfarm_ph", "ph", 5, ["x", "y"], coords=["x", "y", "depth"], mean=FOREST
    ),
    "moose": from_mixed_table("moose", "count", 10, family="negative_binomial"),
    "berne": from_mixed_table("berne_ph", "ph", 5, ["x", "y"], coords=["x", "y"]),
    "canopy": from_mixed_table("washington_canopy", "canopy_cover", 3, **SPHERE),
    "calcofi": from_mixed_table(
        "calcofi_oxygen", "o2sat", 5, LON_LAT, coords=[*LON_LAT, "depth_m"], **SPHERE
    ),
}
