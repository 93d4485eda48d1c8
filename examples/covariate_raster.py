"""
Sharpen a map with a covariate raster
=====================================

Air cools with height. A few stations fix that slope and the weather's broad pattern, and an
elevation model then carries the slope into every valley.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cbook import get_sample_data

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_prediction

relief = get_sample_data("topobathy.npz")
height = xr.DataArray(relief["topo"], {"lat": relief["latitude"], "lon": relief["longitude"] - 360})
height = height.where(height > 0)  # the sea stays blank

rng = np.random.default_rng(0)
land = height.to_dataframe("height").dropna().reset_index()
X = land.sample(120, random_state=0)[["lon", "lat", "height"]]
y = pd.Series(14 - 0.0065 * X["height"] + 2 * np.sin(2 * X["lon"]) + rng.normal(0, 0.3, len(X)))

plain = FRKRegressor(metric="great_circle").fit(X[["lon", "lat"]], y)
model = FRKRegressor(metric="great_circle").fit(X, y)
print(f"The air cools by {-1000 * model.coef_[2]:.1f} °C a kilometre.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="compressed")
plot_prediction(plain, ax=left).set_title("From the stations alone")
plot_prediction(model, covariates={"height": height}, ax=right).set_title("With the height")
for ax in (left, right):
    ax.collections[0].set(cmap="RdYlBu_r", clim=(0, 16))
    ax.locator_params(nbins=5)
    ax.plot(X["lon"], X["lat"], "k.", markersize=3)
plt.show()
