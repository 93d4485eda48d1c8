"""
Intervals that follow a covariate
=================================

These readings are skewed, and scatter more on wet ground. Kriging gives them all about the same
symmetric interval. The forests of a stacked model learn both the skew and the spread.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor, StackedFRKRegressor

rng = np.random.default_rng(0)
X = rng.uniform(0, [10, 10, 1], (2000, 3))  # two coordinates, and the wetness
y = np.sin(X[:, 0]) * np.cos(X[:, 1] / 2) + rng.exponential(0.1 + X[:, 2] ** 2)
stacked = StackedFRKRegressor(FRKRegressor(robust=False)).fit(X[:1500], y[:1500])

new = X[1500:]
readings = y[1500:]
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
models = {"Kriging": stacked.estimator_, "Stacked": stacked}
for ax, (title, model) in zip(axes, models.items(), strict=True):
    low, median, high = model.predict_quantiles(new, [0.05, 0.5, 0.95], include_noise=True).T
    ax.vlines(new[:, 2], low - median, high - median, color="lightsteelblue")
    ax.plot(new[:, 2], readings - median, "k.", markersize=3)
    ax.set(title=f"{title}: 90% intervals", xlabel="wetness", ylabel="reading less its median")
plt.show()
