"""
Daily stations, and a forecast
==============================

A network with gaps reads a lasting pattern, passing weather, and each station's own offset. One
model maps any day, fills the gaps, and forecasts a few days past the last reading.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_frk import FRKRegressor
from sklearn_frk.metrics import coverage
from sklearn_frk.plotting import plot_prediction

N_STATIONS = 120
N_DAYS = 60
N_FORECAST = 5

rng = np.random.default_rng(0)
station, day = np.indices((N_STATIONS, N_DAYS)).reshape(2, -1)
lon, lat = rng.uniform([0, 44], [16, 54], (N_STATIONS, 2))[station].T
waves = rng.standard_t(3, (3, 300)) * [[0.15], [0.2], [0.3]]
weather = np.cos(np.column_stack([lon, lat, day]) @ waves + rng.uniform(0, 7, 300)).sum(axis=1) / 4
y = 45 - 0.6 * lat + np.sin(lon / 2) + weather + rng.normal(0, 0.5, N_STATIONS)[station]
y += rng.normal(0, 0.4, len(y))
X = pd.DataFrame({"lon": lon, "lat": lat, "date": np.datetime64("2024-06-01") + day})

# A tenth of the readings are lost, and the last days are still to come.
is_past = day < N_DAYS - N_FORECAST
is_read = is_past & (rng.random(len(y)) > 0.1)
model = FRKRegressor(metric="great_circle", time="date").fit(X[is_read], y[is_read])
print(model.summary())
mean, std = model.predict(X, return_std=True, include_noise=True)
lost = is_past & ~is_read
print(f"\n95% intervals hold {coverage(y[lost], mean[lost], std[lost]):.1%} of the lost readings.")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
plot_prediction(model, times="2024-07-15", ax=left)
left.plot(lon[day == 0], lat[day == 0], "w.", markersize=3)
own = (station == 0) & (day >= 30)
dates = X["date"][own]
width = 1.96 * std[own]
right.fill_between(dates, mean[own] - width, mean[own] + width, alpha=0.3, label="95% interval")
right.plot(dates, mean[own])
right.plot(X["date"][own & is_read], y[own & is_read], "k.", label="read")
right.plot(X["date"][own & ~is_read], y[own & ~is_read], "rx", label="lost, or still to come")
right.set(title="One station", ylabel="temperature (°C)")
right.tick_params("x", rotation=30)
right.legend()
plt.show()
