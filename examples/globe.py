"""
Fill the gaps between a satellite's tracks
==========================================

With ``metric="great_circle"`` the mesh wraps the globe, so the map has no seam at the date line
and no trouble at the poles. The standard error shows where the satellite has not been.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_prediction, plot_std

rng = np.random.default_rng(0)
angle = np.linspace(0, 2 * np.pi * 14, 6000)
tilt = np.radians(66)
lat = np.arcsin(np.sin(tilt) * np.sin(angle))
lon = np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle)) - angle / 14
points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
y = np.cos(points @ rng.normal(0, 3, (3, 80)) + rng.uniform(0, 7, 80)).sum(axis=1) / 6
y += rng.normal(0, 0.3, len(y))

model = FRKRegressor(metric="great_circle").fit(np.degrees(np.column_stack([lon, lat])), y)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 2.9), layout="compressed")
plot_prediction(model, region=(-180, 180, -90, 90), ax=left).set_title("The map")
plot_std(model, region=(-180, 180, -90, 90), ax=right).set_title("Its standard error")
plt.show()
