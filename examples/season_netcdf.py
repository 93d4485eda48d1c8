"""
From stations and a daily raster to a NetCDF file
=================================================

A satellite sees the surface temperature every day, and stations read that of the air. A Pipeline
scales the covariate, and the season's maps are made on the satellite's cells.
"""

# %%
# These made-up files stand in for yours.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_frk import FRKRegressor, predict_grid

folder = Path(tempfile.mkdtemp())
rng = np.random.default_rng(0)
days = pd.date_range("2024-06-01", "2024-08-31")
cells = xr.Dataset(
    coords={"time": days, "lat": np.arange(48, 44, -0.2), "lon": np.arange(5, 11, 0.2)}
)
weather = xr.DataArray(rng.normal(0, 1, len(days)).cumsum() / 2, {"time": days})
cells["surface"] = 26 + weather + 3 * np.sin(2 * cells["lat"]) * np.cos(cells["lon"] + weather / 3)
cells.to_netcdf(folder / "satellite.nc")
places = xr.Dataset(
    {"lon": ("id", rng.uniform(5, 10.8, 25)), "lat": ("id", rng.uniform(44.2, 48, 25))}
)
table = cells.sel(places, method="nearest").to_dataframe().reset_index()
air = 0.6 * table["surface"] + np.sin(table["lon"]) + rng.normal(4, 0.3, len(table))
table.assign(air=air).to_csv(folder / "stations.csv")

# %%
# The job itself.

stations = pd.read_csv(folder / "stations.csv", parse_dates=["time"])
surface = xr.load_dataset(folder / "satellite.nc")["surface"]

scale = make_column_transformer(
    (StandardScaler(), ["surface"]), remainder="passthrough", verbose_feature_names_out=False
).set_output(transform="pandas")
kriging = FRKRegressor(coords=["lon", "lat"], time="time", metric="great_circle")
model = make_pipeline(scale, kriging).fit(
    stations[["lon", "lat", "time", "surface"]], stations["air"]
)

season = predict_grid(model, like=surface, times=surface["time"], covariates={"surface": surface})
season.to_netcdf(folder / "summer.nc")

season["mean"].isel(time=[0, 45, 91]).plot(col="time")
plt.show()
