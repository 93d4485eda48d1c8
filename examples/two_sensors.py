"""
Fuse a fine sensor with a coarse one
====================================

An optical sensor has small pixels, but sees only between the clouds. A microwave sensor sees
through them, but each of its pixels is the mean over a wide cell. Their rows are simply joined.
"""

# %%
# These made-up rasters stand in for yours.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from sklearn_frk import FRKRegressor, raster_to_rows

rng = np.random.default_rng(0)
sea, clouds = (gaussian_filter(rng.normal(size=(48, 64)), width) for width in (3, 6))
coords = {"lat": 30 + np.arange(48) / 10, "lon": -60 + np.arange(64) / 10}
truth = xr.DataArray(20 + 10 * sea, coords, name="sst", attrs={"units": "degC"})
optical = (truth + rng.normal(0, 0.2, truth.shape)).where(clouds < 0)
microwave = truth.coarsen(lat=4, lon=4).mean() + rng.normal(0, 0.1, (12, 16))

# %%
# The job itself.

fine = raster_to_rows(optical, std=0.2)
coarse = raster_to_rows(microwave, std=0.1, support="cell")
X, y, weight = map(pd.concat, zip(fine, coarse, strict=True))
fused = FRKRegressor(noise_variance=1).fit(X, y, weight).predict_grid(like=optical)

# %%
# The fused map has detail under the clouds too.

figure, axes = plt.subplots(1, 4, figsize=(12, 2.3), layout="compressed")
layers = {"Optical": optical, "Microwave": microwave, "Fused": fused["mean"], "The truth": truth}
for ax, (title, layer) in zip(axes, layers.items(), strict=True):
    layer.plot(ax=ax, vmin=17, vmax=23, add_labels=False, add_colorbar=False, xticks=[], yticks=[])
    ax.set(title=title, aspect="equal")
plt.show()
