"""
Check a fit
===========

The model's semivariogram should pass through that of the data. Intervals from leaving each row
out should hold as many rows as they claim to.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_calibration, plot_prediction, plot_semivariogram

rng = np.random.default_rng(0)
X = rng.uniform(0, 20, (900, 2))
y = np.cos(X @ rng.standard_t(3, (2, 300)) + rng.uniform(0, 7, 300)).sum(axis=1) / 12
y += rng.normal(0, 0.3, len(y))
model = FRKRegressor().fit(X, y)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
plot_prediction(model, ax=axes[0]).set_title("The map")
plot_semivariogram(model, X, y, max_distance=5, ax=axes[1]).set_title("Semivariogram")
plot_calibration(model, y, ax=axes[2]).set_title("Calibration")
plt.show()
