"""
One landscape from three kinds of data
======================================

The truth is the elevation model of the Jacksboro fault, Tennessee, that ships with matplotlib.
We rebuild it from scattered heights, then from the mean heights of coarse cells, and last from
answers of yes or no. ``make demo`` runs this script.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from geopandas import GeoSeries
from matplotlib.cbook import get_sample_data
from sklearn.metrics import root_mean_squared_error as rmse
from sklearn.model_selection import GridSearchCV

from sklearn_frk import FRKClassifier, FRKRegressor
from sklearn_frk.metrics import coverage, crps_scorer
from sklearn_frk.plotting import plot_prediction, plot_std

PIXEL = np.array([0.0744, 0.0927])  # km, east and north
CELL = 14  # pixels along a cell's side
HIGH = 600  # metres

elevation = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1][:336, :392].astype(float)
row, column = np.indices(elevation.shape).reshape(2, -1)
X = np.column_stack([column, row]) * PIXEL
y = elevation.ravel()

# %%
# The survey misses a disc, where the standard error should own up to it. Cross-validation
# chooses the number of resolutions.

rng = np.random.default_rng(0)
train = rng.choice(np.flatnonzero(np.linalg.norm(X - [9, 21], axis=1) > 2.5), 6_000, replace=False)
test = rng.choice(np.setdiff1d(np.arange(len(y)), train), 20_000, replace=False)

print("Kriging 6,000 heights.")
search = GridSearchCV(FRKRegressor(), {"n_resolutions": [1, 2, 3]}, scoring=crps_scorer, cv=3)
model = search.fit(X[train], y[train]).best_estimator_
mean, std = model.predict(X[test], return_std=True, include_noise=True)
error = rmse(y[test], mean)
covered = coverage(y[test], mean, std)
print(f"\n{model.summary()}\n")
print(f"Held-out RMSE: {error:.1f} m, where heights vary by {y[test].std():.0f} m (SD)")
print(f"Held-out coverage of 95% intervals: {covered:.1%}")

# %%
# A polygon stands for the mean over it, and a classifier maps a probability.

means = elevation.reshape(-1, CELL, elevation.shape[1] // CELL, CELL).mean(axis=(1, 3))
cell_row, cell_column = np.indices(means.shape).reshape(2, -1)
centres = (np.column_stack([cell_column, cell_row]) * CELL + (CELL - 1) / 2) * PIXEL
cells = GeoSeries.from_xy(*centres.T).buffer(CELL / 2, cap_style="square").scale(*PIXEL)
from_cells = FRKRegressor().fit(cells, means.ravel())
cell_error = rmse(y[test], from_cells.predict(GeoSeries.from_xy(*X[test].T)))
print(f"From the means of {len(cells)} cells alone: RMSE {cell_error:.1f} m")

classifier = FRKClassifier().fit(X[train[:2000]], y[train[:2000]] > HIGH)
accuracy = classifier.score(X[test], y[test] > HIGH)
print(f'From 2,000 answers to "is it above {HIGH} m?": right at {accuracy:.1%} of other places')

figure, axes = plt.subplots(2, 3, figsize=(12, 7.4), sharex=True, sharey=True, layout="compressed")
axes[0, 0].scatter(*X[train].T, c=y[train], s=5, linewidths=0)
axes[0, 0].set_title("6,000 surveyed heights")
plot_prediction(model, spacing=0.1, ax=axes[0, 1]).set_title(f"Their map: RMSE {error:.0f} m")
plot_std(model, spacing=0.1, ax=axes[0, 2]).set_title(f"95% intervals cover {covered:.1%}")
axes[0, 2].collections[0].set_clim(0, None)
axes[1, 0].pcolormesh(np.unique(centres[:, 0]), np.unique(centres[:, 1]), means)
axes[1, 0].set_title(f"The mean heights of {len(cells)} cells")
plot_prediction(from_cells, ax=axes[1, 1]).set_title(f"Their map: RMSE {cell_error:.0f} m")
plot_prediction(classifier, ax=axes[1, 2]).set_title(f"Above {HIGH} m? From 2,000 answers")
for ax in axes[:, :2].flat:
    ax.collections[0].set(cmap="gist_earth", clim=(y.min() - 200, y.max()))
for ax in axes.flat:
    ax.set(xlabel="km east", ylabel="km north", xlim=(0, 29), ylim=(0, 31), aspect=1)
    ax.label_outer()

path = Path("output/demo.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"Maps saved to {path}")
