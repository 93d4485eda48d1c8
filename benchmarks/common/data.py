"""The benchmarks' data sets, each with its splits into training and test rows.

Files are read from the folder that SKLEARN_FRK_DATA names. Without it they are downloaded
from a pinned commit of their upstream into scikit-learn's cache, with the same result.
"""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import fetch_file, get_data_home
from sklearn.model_selection import PredefinedSplit, RepeatedKFold

from sklearn_frk.datasets import fetch_us_temperature

GITHUB = "https://raw.githubusercontent.com"
HEATON_URL = f"{GITHUB}/finnlindgren/heatoncomparison/32a64d27fad5b3acf95c73b8ca9d9cc035219769/Data"
AIRS_URL = f"{GITHUB}/andrewzm/FRK/04832c754b92caaa961c7cb67c42f57670ac7ba1/data"
SHA256 = {
    "AllSatelliteTemps.RData": "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
    "AllSimulatedTemps.RData": "990d79a0b2fff68dc303c624f4eb220839eccb3091e3b4d25bc2783134c8fc92",
    "AIRS_05_2003.rda": "4b3ecfeb40ab2db942a17d6da7f328656ca2ba74248f242c7513ee608dcf05aa",
}

SPHERE = {"metric": "great_circle"}  # the options for longitudes and latitudes


class DataUnavailableError(Exception):
    """A data set has no pinned upstream, and SKLEARN_FRK_DATA is not set."""


@dataclass(frozen=True)
class Dataset:
    title: str
    X: np.ndarray  # two coordinates, then any covariates
    y: np.ndarray
    splits: list[tuple[np.ndarray, np.ndarray]]  # (train, test) rows; valid as `cv=`
    metric: str = "euclidean"
    trend: str = "linear"
    has_time: bool = False  # in the third column
    is_dense: bool = False  # and precise, so that plain interpolation is a peer
    advice: str = ""  # for untidy data, what the guide says to use: a family, or "learner"

    @property
    def options(self):
        """What FRKRegressor must be told."""
        return {"metric": self.metric, "trend": self.trend, "time": 2 if self.has_time else None}


def us_temperature(month=4, name="April"):
    """April is the paper's data. Its folds are not published, so ours are a seeded draw."""
    X, y = _us_temperature(month)
    splits = _five_folds(len(y), seed=1990)
    return Dataset(f"US temperature, {name} 1990", X, y, splits, metric="great_circle")


def satellite():
    """MODIS land temperature of Heaton et al. (2019), tested under a real cloud mask."""
    X, y, splits = _heaton("heaton_satellite.csv.gz", "AllSatelliteTemps.RData")
    return Dataset("Heaton et al., satellite", X, y, splits, is_dense=True)


def simulated():
    """The satellite data's simulated twin, with an exponential covariance."""
    X, y, splits = _heaton("heaton_simulated.csv.gz", "AllSimulatedTemps.RData")
    return Dataset("Heaton et al., simulated", X, y, splits, trend="constant")


def airs():
    """Global CO2 from the AIRS instrument, 1 to 3 May 2003."""
    table = _read_local("airs_co2_2003_05.csv.gz")
    if table is None:
        table = _read_upstream(AIRS_URL, "AIRS_05_2003.rda").rename(columns={"co2avgret": "co2"})
        table = table[table["day"] <= 3]
    X = table[["lon", "lat"]].to_numpy()
    y = table["co2"].to_numpy()
    splits = _five_folds(len(y), seed=3)[:1]
    return Dataset("AIRS CO2", X, y, splits, metric="great_circle", trend="constant")


def meuse():
    """Log zinc in 155 soil samples: so few that the folds are drawn five times over."""
    table = require_local("meuse.csv")
    X = table[["x", "y"]].to_numpy(float)
    y = np.log(table["zinc"].to_numpy())
    splits = list(RepeatedKFold(n_splits=5, n_repeats=5, random_state=0).split(X))
    return Dataset("Meuse, log zinc", X, y, splits)


def terrain(n_train, n_test=10_000):
    """Random pixels of the elevation model that matplotlib ships: smooth, almost noiseless."""
    from matplotlib.cbook import get_sample_data

    elevation = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    # Test pixels come first, so that they are the same for every training size.
    pixels = np.random.default_rng(0).permutation(elevation.size)[: n_test + n_train]
    row, column = np.unravel_index(pixels, elevation.shape)
    X = np.column_stack([column, row]).astype(float)
    y = elevation[row, column].astype(float)
    test, train = np.split(np.arange(len(y)), [n_test])
    return Dataset(f"Terrain, {n_train:,} pixels", X, y, [(train, test)], is_dense=True)


def satellite_pixels():
    """All the observed pixels of that image, of which 10,000 random ones are held out."""
    data = satellite()
    test, train = np.split(np.random.default_rng(0).permutation(len(data.y)), [10_000])
    return Dataset("Satellite, random pixels", data.X, data.y, [(train, test)], is_dense=True)


def rio(column, held_out):
    """An airborne magnetic survey: close readings along flight lines."""
    table = require_local("rio_magnetic.csv.gz")
    X = table[["lon", "lat"]].to_numpy()
    y = table["anomaly_nt"].to_numpy()
    return Dataset(f"Rio, {held_out}", X, y, named_split(table[column]), metric="great_circle")


def gravity():
    """Ground stations along the roads of southern Africa, tested on whole blocks."""
    table = require_local("africa_gravity.csv.gz")
    X = table[["lon", "lat", "elev"]].to_numpy()
    y = table["free_air_mgal"].to_numpy()
    return Dataset("African gravity", X, y, named_split(table["split"]), metric="great_circle")


def over_time(title, name, response):
    """Places and days. The file's split holds out whole stations, or stretches of a track."""
    table = require_local(name)
    X = table[["lon", "lat", "day"]].to_numpy(float)
    y = table[response].to_numpy()
    return Dataset(title, X, y, named_split(table["split"]), "great_circle", has_time=True)


def untidy(name, response, advice, metric="euclidean", has_time=False):
    """Skewed, zero-heavy or rich in covariates. X is every column before the response."""
    table = require_local(f"{name}.csv.gz")
    X = pd.get_dummies(columns_before(table, response)).to_numpy(float)
    is_folded = "fold" in table
    splits = PredefinedSplit(table["fold"]).split() if is_folded else named_split(table["split"])
    y = table[response].to_numpy(float)
    return Dataset(name, X, y, list(splits), metric, has_time=has_time, advice=advice)


UNTIDY = {
    "lead": partial(untidy, "geochem_pb", "pb", "box_cox", "great_circle"),
    "catalonia": partial(untidy, "catalonia", "prcp", "box_cox", "great_circle", has_time=True),
    "swiss": partial(untidy, "sic97", "rainfall", "box_cox"),
    "walker": partial(untidy, "walker_v", "V", "box_cox"),
    "aral": partial(untidy, "aral", "chl", "box_cox", "great_circle"),
    "carson": partial(untidy, "carson_clay", "CLYPPT", "learner"),
    "croatia": partial(untidy, "croatia", "TEMP", "learner", has_time=True),
    "lucas": partial(untidy, "lucas", "log_price", "learner"),
    "berne": partial(untidy, "berne_ph", "ph", "learner"),
    "cod": partial(untidy, "pcod", "density", "tweedie", has_time=True),
}
LOADERS = {
    "us": us_temperature,
    "us-january": partial(us_temperature, 1, "January"),
    "us-july": partial(us_temperature, 7, "July"),
    "satellite": satellite,
    "simulated": simulated,
    "airs": airs,
    "meuse": meuse,
    "terrain-2k": partial(terrain, 2_000),
    "terrain-10k": partial(terrain, 10_000),
    "terrain": partial(terrain, 128_632),
    "satellite-pixels": satellite_pixels,
    "rio-ties": partial(rio, "split_ties", "tie lines"),
    "rio-stretches": partial(rio, "split", "stretches"),
    "gravity": gravity,
    "noaa": partial(over_time, "NOAA daily maxima", "noaa_tmax.csv.gz", "tmax_f"),
    "jason": partial(over_time, "Jason-3 wind", "jason3_wind.csv.gz", "windspeed"),
    **UNTIDY,
}


def _us_temperature(month):
    table = _read_local("us_temperature_1990_monthly.csv.gz")
    if table is None:
        return fetch_us_temperature(1990, month, return_X_y=True)
    table = table[table["month"] == month]
    return table[["lon", "lat", "elev"]].to_numpy(float), table["tmean"].to_numpy()


def _heaton(local_name, upstream_name):
    table = _read_local(local_name)
    if table is None:
        raw = _read_upstream(HEATON_URL, upstream_name)
        # Rounded as the local files are, so that both routes give the same figures.
        table = pd.DataFrame(
            {
                "lon": raw["Lon"].round(6),
                "lat": raw["Lat"].round(6),
                "temp": raw["TrueTemp"].round(4),
                "split": np.where(raw["MaskTemp"].isna(), "test", "train"),
            }
        )
    table = table.dropna(subset="temp")
    return table[["lon", "lat"]].to_numpy(), table["temp"].to_numpy(), named_split(table["split"])


def named_split(labels):
    return [(np.flatnonzero(labels == "train"), np.flatnonzero(labels == "test"))]


def columns_before(table, response):
    """The tables list their coordinates and covariates first, and then the response."""
    return table.iloc[:, : table.columns.get_loc(response)]


def held_out_masks(table):
    """A mask for each published fold, or else the one mask of the test rows."""
    if "fold" in table:
        return [table["fold"] == fold for fold in np.unique(table["fold"])]
    return [table["split"] == "test"]


def trawl_columns(table, effort):
    """X for a fish survey: the place, log depth and its square, the year, and the effort."""
    log_depth = np.log(table["depth"])
    years = pd.get_dummies(table["year"], drop_first=True)
    columns = [table[["x", "y"]], log_depth, log_depth**2, years, table[effort]]
    return np.column_stack(columns).astype(float)


def _five_folds(n_rows, seed):
    return list(PredefinedSplit(np.random.default_rng(seed).permutation(n_rows) % 5).split())


def _read_local(name):
    folder = os.environ.get("SKLEARN_FRK_DATA")
    return pd.read_csv(Path(folder) / name) if folder else None


def require_local(name):
    table = _read_local(name)
    if table is None:
        raise DataUnavailableError(f"it needs {name} in the folder that SKLEARN_FRK_DATA names")
    return table


def _read_upstream(url, name):
    """Return the one data frame in an R data file."""
    import rdata

    folder = Path(get_data_home()) / "sklearn_frk_benchmarks"
    folder.mkdir(exist_ok=True)
    (table,) = rdata.read_rda(fetch_file(f"{url}/{name}", folder, name, SHA256[name])).values()
    return table
