"""
Height as an axis
=================

Cold air pools in some valleys and not in others, so no one lapse rate fits the whole map. The
default finds that stations are alike only if their heights are too.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data

from sklearn_frk import FRKRegressor

relief = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::3, ::3].astype(float)
height = xr.DataArray(relief, {"y": np.arange(len(relief)), "x": np.arange(relief.shape[1])})
pooling = 2 + 2 * np.sin(height["x"] / 15) * np.cos(height["y"] / 15)
truth = 12 - 0.0065 * height - pooling * np.exp(-(((height - 400) / 150) ** 2))

table = xr.Dataset({"height": height, "air": truth}).to_dataframe().reset_index()
stations = table.sample(500, random_state=0)
X = stations[["x", "y", "height"]]
y = stations["air"] + np.random.default_rng(0).normal(0, 0.1, 500)

figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
anisotropies = {"Flat": False, "The default": "auto"}
for ax, (title, anisotropy) in zip(panels, anisotropies.items(), strict=True):
    model = FRKRegressor(anisotropy=anisotropy).fit(X, y)
    errors = (model.predict(table[X.columns]) - table["air"]).to_numpy().reshape(relief.shape)
    image = ax.pcolormesh(errors, vmin=-2, vmax=2, cmap="RdBu_r")
    ax.set(title=f"{title}: RMSE {np.sqrt(np.mean(errors**2)):.2f} °C", aspect=1)
figure.colorbar(image, label="error (°C)")
print(model.summary().splitlines()[-1])
plt.show()
