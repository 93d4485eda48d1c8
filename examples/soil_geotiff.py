"""
From a soil table to a GeoTIFF
==============================

Cores have a soil class and a height, and both are known everywhere from rasters. The map of the
chance that lead exceeds a limit has the rasters' own cells, so it overlays them exactly.
"""

# %%
# These made-up files stand in for yours.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import rioxarray
import xarray as xr

from sklearn_frk import GeneralizedFRKRegressor

folder = Path(tempfile.mkdtemp())
rng = np.random.default_rng(0)
cells = xr.Dataset(coords={"y": 5_400_000 - 50.0 * np.arange(80), "x": 50.0 * np.arange(100) + 4e5})
cells["height"] = 200 + 40 * np.sin(cells["y"] / 700) * np.cos(cells["x"] / 900)
cells["soil"] = (2 + np.sin(cells["y"] / 500 + cells["x"] / 800).round()).astype("uint8")
cells["lead"] = np.exp(
    5.5 - cells["height"] / 100 + cells["soil"] / 3 + np.sin(cells["x"] / 600) / 2
)
cells["height"].rio.write_crs(32632).rio.to_raster(folder / "height.tif")
cells["soil"].rio.write_crs(32632).rio.to_raster(folder / "soil.tif")
table = cells.to_dataframe().reset_index().sample(300, random_state=0)
table["soil"] = table["soil"].map({1: "sand", 2: "loam", 3: "clay"})
table.assign(lead=table["lead"] * rng.lognormal(0, 0.25, 300)).to_csv(folder / "cores.csv")

# %%
# The job itself.

cores = pd.read_csv(folder / "cores.csv")
height = rioxarray.open_rasterio(folder / "height.tif")
soil = rioxarray.open_rasterio(folder / "soil.tif")

model = GeneralizedFRKRegressor(family="box_cox")
model.fit(cores[["x", "y", "height", "soil"]], cores["lead"])

layers = {"height": height, "soil": (soil, {1: "sand", 2: "loam", 3: "clay"})}
grid = model.predict_grid(like=height, covariates=layers, exceedance=[100])
grid["exceedance"].sel(limit=100).rio.to_raster(folder / "lead_over_100.tif")

rioxarray.open_rasterio(folder / "lead_over_100.tif").plot(cmap="Reds")
plt.title("The chance that lead exceeds 100 mg/kg")
plt.show()
