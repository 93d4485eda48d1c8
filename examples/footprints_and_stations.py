"""
Fuse coarse footprints with a few stations
==========================================

A satellite sees everywhere, but only as noisy means over wide footprints. Stations are sharp, but
few. Points and polygons go into one frame, each with its own weight, and together they give a
better map than either does alone.
"""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import root_mean_squared_error as rmse

from sklearn_frk import FRKRegressor

rng = np.random.default_rng(0)
waves = rng.standard_t(4, (2, 200)) / 1.5
phases = rng.uniform(0, 7, 200)


def mean_over_square(centres, side):
    damping = np.sinc(side * waves / (2 * np.pi)).prod(axis=0)
    return np.cos(centres @ waves + phases) @ damping / 10


centres = np.mgrid[1.25:20:2.5, 1.25:20:2.5].reshape(2, -1).T
sites = rng.uniform(0, 20, (80, 2))
squares = gpd.GeoSeries.from_xy(*centres.T).buffer(1.25, cap_style="square")
footprints = gpd.GeoDataFrame(
    {"value": mean_over_square(centres, 2.5), "sd": 0.15}, geometry=squares
)
points = gpd.GeoSeries.from_xy(*sites.T)
stations = gpd.GeoDataFrame({"value": mean_over_square(sites, 0), "sd": 0.05}, geometry=points)
for table in (footprints, stations):
    table["value"] += rng.normal(0, table["sd"])

east, north = np.meshgrid(np.linspace(0, 20, 100), np.linspace(0, 20, 100))
nodes = np.column_stack([east.ravel(), north.ravel()])
truth = mean_over_square(nodes, 0)
maps = {"The truth": truth}
sources = {"Footprints": [footprints], "Stations": [stations], "Both": [footprints, stations]}
for name, tables in sources.items():
    data = pd.concat(tables)
    model = FRKRegressor(noise_variance=1).fit(
        data.geometry, data["value"], sample_weight=data["sd"] ** -2
    )
    mean = model.predict(gpd.GeoSeries.from_xy(*nodes.T))
    maps[f"{name}: RMSE {rmse(truth, mean):.2f}"] = mean

figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="compressed")
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    ax.imshow(values.reshape(100, 100), origin="lower", extent=(0, 20, 0, 20), clim=(-2.5, 2.5))
    ax.set_title(title)
    ax.set_axis_off()
for ax in axes[[1, 3]]:
    squares.boundary.plot(color="white", linewidth=0.4, ax=ax)
for ax in axes[2:]:
    ax.plot(*sites.T, "w.", markersize=3)
plt.show()
