"""
A few mistyped readings
=======================

Six of these 1,500 precise heights are wrong. Taken as readings, they raise false ridges, and pass
for noise that blurs the whole map. The default finds them, warns, and maps the rest.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_prediction

rng = np.random.default_rng(0)
X = rng.uniform(0, 10, (1500, 2))
y = np.cos(X @ rng.standard_t(5, (2, 300)) + rng.uniform(0, 7, 300)).sum(axis=1) / 12
y += rng.normal(0, 0.02, len(y))
y[:6] += [6, -6, 8, -8, 5, 10]

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, robust, title in zip(axes, (False, "auto"), ("robust=False", "The default"), strict=True):
    model = FRKRegressor(robust=robust).fit(X, y)
    plot_prediction(model, ax=ax).set_title(title)
    ax.plot(*X[model.outliers_].T, "rx")
plt.show()
