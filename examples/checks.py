"""
Check a fit
===========

The model's semivariogram should pass through that of the data. Intervals from leaving each row
out should hold as many rows as they claim to. Rows that their neighbours contradict are found
first, because a few typing errors can spoil both.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor
from sklearn_frk.diagnostics import find_outliers
from sklearn_frk.plotting import plot_calibration, plot_prediction, plot_semivariogram

rng = np.random.default_rng(0)
X = rng.uniform(0, 20, (900, 2))
y = np.cos(X @ rng.standard_t(3, (2, 300)) + rng.uniform(0, 7, 300)).sum(axis=1) / 12
y += rng.normal(0, 0.3, len(y))
y[:3] += 10

suspects = find_outliers(FRKRegressor().fit(X, y))
X_kept, y_kept = np.delete(X, suspects, axis=0), np.delete(y, suspects)
model = FRKRegressor().fit(X_kept, y_kept)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
plot_prediction(model, ax=axes[0]).set_title("The map, and the outliers")
axes[0].plot(*X[suspects].T, "rx")
plot_semivariogram(model, X_kept, y_kept, max_distance=5, ax=axes[1]).set_title("Semivariogram")
plot_calibration(model, y_kept, ax=axes[2]).set_title("Calibration")
plt.show()
