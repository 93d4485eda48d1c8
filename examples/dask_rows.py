"""
A million rows on Dask
======================

The rows are shuffled into tiles of space, and the fit adds up a small summary of each. The same
lines work on a cluster, for data that no one machine could hold.
"""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_prediction

rng = da.random.default_rng(0)
X = rng.uniform(-1, 1, (1_000_000, 2), chunks=(250_000, 2))
y = np.sin(12 * (X**2).sum(axis=1)) + rng.normal(0, 3, len(X), chunks=250_000)

model = FRKRegressor(n_knots=2000).fit(X, y)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="compressed")
left.scatter(*X[:20_000].compute().T, c=y[:20_000].compute(), s=3, linewidths=0)
left.set(title="A fiftieth of the noisy readings", aspect=1, xlim=(-1, 1), ylim=(-1, 1))
plot_prediction(model, ax=right).set_title("The map from all of them")
plt.show()
