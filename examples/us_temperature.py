"""The analysis of Pazdernik and Maitra: US temperatures in April 1990, with a free K.

Cross-validation chooses among one to four resolutions of 369 knots, and the best model's
prediction is split into its parts. The first run downloads about 1.5 MB.

    python examples/us_temperature.py
"""

import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import CenteredNorm, Normalize
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from sklearn_frk import FRKRegressor
from sklearn_frk.datasets import fetch_us_temperature
from sklearn_frk.plotting import plot_knots

# The paper's measurement error variance, 2.059, exceeds its whole cross-validated error, and the
# estimator rightly warns that the data do not allow it. We keep the value to follow the paper,
# and silence that one warning: here, and through the environment in the search's workers.
NOISE_WARNING = "noise_variance=2.059 is far above"
warnings.filterwarnings("ignore", NOISE_WARNING, UserWarning)
os.environ["PYTHONWARNINGS"] = ",".join(
    filter(None, [os.environ.get("PYTHONWARNINGS"), f"ignore:{NOISE_WARNING}:UserWarning"])
)

# Longitude and latitude are the coordinates, so the third column, elevation, is a covariate.
april = fetch_us_temperature(1990, 4)
X = april.data
y = april.target
fold = np.random.default_rng(1990).permutation(len(y)) % 5  # the paper's are not published

search = GridSearchCV(
    FRKRegressor(
        covariance="unstructured", n_knots=369, metric="great_circle", noise_variance=2.059
    ),
    {"n_resolutions": [1, 2, 3, 4]},
    scoring="neg_mean_squared_error",
    cv=PredefinedSplit(fold),
    n_jobs=2,
).fit(X, y)
results = search.cv_results_
print("resolutions   MSPE (°C²)")
for count, score in zip(results["param_n_resolutions"], results["mean_test_score"], strict=True):
    print(f"{count:>11}   {-score:.3f}")

model = search.best_estimator_
print(f"\n{model.summary()}\n")

# A grid would need the elevation at every node, so the maps are drawn at the stations.
parts = model.predict_components(X)
temperature = {"cmap": "RdYlBu_r", "norm": Normalize(min(y.min(), parts.mean.min()), y.max())}
anomaly = {"cmap": "PuOr_r", "norm": CenteredNorm()}
maps = {
    "(a) Observations and knots": (y, temperature),
    "(b) Mean structure": (parts.mean, temperature),
    "(c) Spatial part": (parts.basis + parts.fine_scale, anomaly),
    "(d) Kriging estimate: (b) + (c)": (model.predict(X), temperature),
}

figure, axes = plt.subplots(2, 2, figsize=(13, 7), sharex=True, sharey=True, layout="compressed")
for ax, (title, (values, colours)) in zip(axes.flat, maps.items(), strict=True):
    stations = ax.scatter(X[:, 0], X[:, 1], c=values, s=9, linewidths=0, **colours)
    figure.colorbar(stations, ax=ax, label="°C")
    ax.set(title=title, xlabel="longitude (°E)", ylabel="latitude (°N)", facecolor="0.85")
axes[0, 0].set_prop_cycle(color=["black", "darkgreen", "purple", "0.35"])
plot_knots(model, ax=axes[0, 0]).legend(loc="lower left", fontsize="x-small")
for ax in axes.flat:
    # The coarsest knots lie far out to sea, and some are left outside the frame.
    ax.set(xlim=(-129, -63), ylim=(20, 53), aspect=axes[0, 0].get_aspect())
    ax.label_outer()

path = Path("output/us_temperature.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"Maps saved to {path}")
