"""
Fill the clouds in a GeoTIFF
============================

``fill_gaps`` fits the clear pixels and kriges the holes. The result has the scene's own cells and
CRS, so it is written straight back.
"""

# %%
# This made-up scene stands in for yours.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import rioxarray
import xarray as xr
from scipy.ndimage import gaussian_filter

from sklearn_frk import fill_gaps

folder = Path(tempfile.mkdtemp())
rng = np.random.default_rng(0)
broad, fine, clouds = (gaussian_filter(rng.normal(size=(120, 150)), width) for width in (12, 3, 5))
kelvin = np.where(clouds > 0.04, -9999, 295 + 120 * broad + 8 * fine)
coords = {"y": 5_400_000 - 100.0 * np.arange(120), "x": 400_000 + 100.0 * np.arange(150)}
made_up = xr.DataArray(kelvin, coords, attrs={"units": "K"})
made_up.rio.write_crs(32632).rio.write_nodata(-9999).rio.to_raster(folder / "cloudy.tif")

# %%
# The job itself.

scene = rioxarray.open_rasterio(folder / "cloudy.tif", masked=True)
filled = fill_gaps(scene)
filled.rio.to_raster(folder / "filled.tif")

# %%
# The error is greatest in the middle of the largest clouds.

figure, axes = plt.subplots(1, 3, figsize=(11, 2.7), layout="compressed")
layers = {"The scene": scene[0], "Filled": filled["mean"], "Standard error": filled["std"]}
for ax, (title, layer) in zip(axes, layers.items(), strict=True):
    layer.plot(ax=ax, cmap="magma", add_labels=False, xticks=[], yticks=[])
    ax.set(title=title, aspect="equal")
plt.show()
