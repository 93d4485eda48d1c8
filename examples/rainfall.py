"""
Rain, and the chance of it
==========================

Rain is skewed, and mostly zero. With ``family="box_cox"`` a power of it is kriged, and every answer
is an amount again. The chance of exceeding a limit is the share of the quantiles above it.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import GeneralizedFRKRegressor
from sklearn_frk.plotting import plot_prediction

rng = np.random.default_rng(0)
X = rng.uniform(0, 100, (800, 2))
wetness = np.cos(X @ rng.standard_t(3, (2, 300)) / 15 + rng.uniform(0, 7, 300)).sum(axis=1) / 12
rain = 6 * np.maximum(wetness + rng.normal(0, 0.2, len(X)), 0) ** 2

model = GeneralizedFRKRegressor(family="box_cox").fit(X, rain)
grid = model.predict_grid(spacing=1, quantiles=np.linspace(0.005, 0.995, 100), include_noise=True)
chance = (grid["quantiles"] > 0).mean("quantile")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_prediction(model, ax=left).set_title(f"Expected rain, from its power {model.power_:g}")
figure.colorbar(right.pcolormesh(grid["x"], grid["y"], chance, cmap="Blues", vmin=0, vmax=1))
right.set(title="The chance of any rain", aspect="equal")
plt.show()
