"""Rebuild a landscape from scattered heights, and say how sure each point of the map is.

The truth is the elevation model of the Jacksboro fault, Tennessee, that ships with matplotlib.
We survey a few of its pixels, leave one area out altogether, and krige the rest.

    python examples/demo.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from PIL import Image
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV

from sklearn_frk import FRKRegressor
from sklearn_frk.metrics import coverage
from sklearn_frk.plotting import plot_prediction, plot_std

N_SURVEYED, N_HELD_OUT = 6_000, 20_000

# Every pixel's place, in km east and north of the south-west corner, and its height in metres.
with get_sample_data("jacksboro_fault_dem.npz") as terrain:
    elevation = terrain["elevation"][::-1].astype(float)
    pixel_height = 111.2 * terrain["dy"]  # a degree of latitude is 111.2 km
    pixel_width = 111.2 * terrain["dx"] * np.cos(np.radians(terrain["ymin"]))
row, column = np.indices(elevation.shape).reshape(2, -1)
X, y = np.column_stack([column * pixel_width, row * pixel_height]), elevation.ravel()

# The survey misses a disc, where the standard error should own up to it.
rng = np.random.default_rng(0)
pixels = np.arange(len(y))
reachable = np.linalg.norm(X - [9, 21], axis=1) > 2.5
train = rng.choice(pixels[reachable], N_SURVEYED, replace=False)
test = rng.choice(np.setdiff1d(pixels, train), N_HELD_OUT, replace=False)

# The model is a scikit-learn regressor, so cross-validation can choose its resolution.
search = GridSearchCV(
    FRKRegressor(),
    {"n_knots": [100, 500, 2_000]},
    scoring="neg_root_mean_squared_error",
    cv=3,
).fit(X[train], y[train])
results = search.cv_results_
for n_knots, score in zip(results["param_n_knots"], results["mean_test_score"], strict=True):
    print(f"{n_knots:>6,} knots: cross-validated RMSE {-score:.1f} m")

# A search passes on only means, so standard errors come from its best model. An interval that
# should hold a new measurement must include the measurement error.
model = search.best_estimator_
mean, std = model.predict(X[test], return_std=True, include_noise=True)
error, covered = root_mean_squared_error(y[test], mean), coverage(y[test], mean, std)
print(f"\n{model.summary()}\n")
print(f"Held-out RMSE: {error:.1f} m, where heights vary by {y[test].std():.0f} m (SD)")
print(f"Held-out coverage of 95% intervals: {covered:.1%}")

figure, (survey_ax, mean_ax, std_ax) = plt.subplots(
    1, 3, figsize=(12, 4.1), sharex=True, sharey=True, layout="compressed"
)
heights = {"cmap": "gist_earth", "clim": (y.min() - 250, y.max())}  # begin above the sea's blues
survey_ax.scatter(*X[train].T, c=y[train], s=5, linewidths=0).set(**heights)
survey_ax.set(title=f"{N_SURVEYED:,} surveyed heights", aspect="equal")

plot_prediction(model, spacing=0.1, ax=mean_ax)
mean_ax.set_title(f"Prediction: held-out RMSE {error:.0f} m")
mean_ax.collections[0].set(**heights)
mean_ax.collections[0].colorbar.set_label("elevation (m)")
mean_ax.collections[0].colorbar.ax.set_ylim(y.min(), y.max())

plot_std(model, spacing=0.1, ax=std_ax)
std_ax.set_title(f"95% intervals cover {covered:.1%}")
std_ax.collections[0].colorbar.set_label("kriging standard error (m)")

for ax in (survey_ax, mean_ax, std_ax):
    ax.set(xlabel="km east", ylabel="km north", xlim=(0, X[:, 0].max()), ylim=(0, X[:, 1].max()))
    ax.label_outer()

path = Path("output/demo.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=120)
# 256 colours make a small file.
Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3).save(path)
print(f"Maps saved to {path}")
