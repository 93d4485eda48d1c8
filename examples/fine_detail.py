"""
Keep detail that is finer than the knots
========================================

A mesh cannot follow anything finer than its spacing. With a white fine scale, as in the paper,
the rest counts as noise. The default notices that these heights are precise, and kriges the rest
from the nearest sites. Both models have the same 300 knots.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from sklearn.metrics import root_mean_squared_error as rmse

from sklearn_frk import FRKRegressor

truth = get_sample_data("jacksboro_fault_dem.npz")["elevation"][100:260, 60:220].astype(float)
X = np.indices(truth.shape).reshape(2, -1).T
y = truth.ravel()
is_read = np.random.default_rng(0).random(len(y)) < 0.15

maps = {"The terrain": y}
for fine_scale in ("white", "auto"):
    model = FRKRegressor(n_knots=300, fine_scale=fine_scale).fit(X[is_read], y[is_read])
    mean = model.predict(X)
    maps[f'fine_scale="{fine_scale}": RMSE {rmse(y[~is_read], mean[~is_read]):.0f} m'] = mean

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="compressed")
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    ax.imshow(values.reshape(truth.shape), cmap="gist_earth", clim=(y.min() - 200, y.max()))
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
