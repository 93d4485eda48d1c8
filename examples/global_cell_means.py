"""
A day of soundings as a global file of cell means
=================================================

A Level 3 product gives the mean over each cell of a grid, with its error. The soundings here are
made up in the manner of the AIRS instrument's CO2, each with an error of its own.
"""

# %%
# This made-up table stands in for yours.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_frk import FRKRegressor

folder = Path(tempfile.mkdtemp())
rng = np.random.default_rng(0)
angle = rng.uniform(0, 2 * np.pi * 14, 12_000)
lat = np.arcsin(0.95 * np.sin(angle))
lon = np.arctan2(-0.3 * np.sin(angle), np.cos(angle)) - angle / 14 + rng.uniform(0, 0.15, 12_000)
points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
waves = np.cos(points @ rng.normal(0, 4, (3, 80)) + rng.uniform(0, 7, 80)).sum(axis=1) / 4
table = pd.DataFrame({"lon": np.degrees(lon) % 360 - 180, "lat": np.degrees(lat)})
table["co2_std"] = rng.uniform(0.5, 2, 12_000)
table["co2"] = 375 + waves + rng.normal(0, table["co2_std"])
table.to_csv(folder / "soundings.csv", index=False)

# %%
# The job itself. The region holds the centres of the outermost cells.

day = pd.read_csv(folder / "soundings.csv")
co2 = day["co2"]
co2.attrs["units"] = "ppm"
model = FRKRegressor().fit(day[["lon", "lat"]], co2, day["co2_std"] ** -2)
level_3 = model.predict_grid((-179, 179, -89, 89), spacing=2, support="cell")
level_3.to_netcdf(folder / "co2.nc")

# %%
# The errors show the gaps between the orbits.

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 2.9), layout="compressed")
level_3["mean"].plot(ax=left, add_labels=False)
level_3["std"].plot(ax=right, add_labels=False, cmap="magma")
left.set(title="The mean of each cell", aspect="equal")
right.set(title="Its standard error", aspect="equal")
plt.show()
