"""
A forest as the mean
====================

Peat is deepest on gentle slopes at middling heights, which no straight line can say. A forest
learns that from the rasters, and kriging maps what it leaves.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from sklearn.ensemble import RandomForestRegressor

from sklearn_frk import FRKRegressor

relief = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::3, ::3].astype(float)
axes = {"y": np.arange(len(relief)), "x": np.arange(relief.shape[1])}
rasters = xr.Dataset(coords=axes).assign(height=(("y", "x"), relief))
rasters["slope"] = np.hypot(
    rasters["height"].differentiate("x"), rasters["height"].differentiate("y")
)
truth = 3 * np.exp(-(((rasters["height"] - 550) / 120) ** 2)) / (1 + (rasters["slope"] / 30) ** 2)
truth += 1 + np.sin(rasters["x"] / 20) * np.cos(rasters["y"] / 20) / 2

cores = rasters.assign(peat=truth).to_dataframe().reset_index().sample(600, random_state=0)
X = cores[["x", "y", "height", "slope"]]
y = cores["peat"] + np.random.default_rng(0).normal(0, 0.2, len(X))

figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
means = {"Linear covariates": None, "With a forest": RandomForestRegressor(min_samples_leaf=3)}
for ax, (title, mean) in zip(panels, means.items(), strict=True):
    model = FRKRegressor(mean=mean).fit(X, y)
    grid = model.predict_grid((0, axes["x"][-1], 0, axes["y"][-1]), 1, covariates=dict(rasters))
    error = float(np.sqrt(((grid["mean"] - truth) ** 2).mean()))
    image = ax.pcolormesh(grid["x"], grid["y"], grid["mean"], vmin=0.5, vmax=4, cmap="YlOrBr")
    ax.set(title=f"{title}: RMSE {error:.2f} m", aspect=1)
figure.colorbar(image, label="depth of peat (m)")
plt.show()
