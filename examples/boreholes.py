"""
A section through boreholes
===========================

Distance along the section is in kilometres, and depth is in metres. The model learns how far the
layers reach along each axis, so neither has to be stretched by hand.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_prediction, plot_std

rng = np.random.default_rng(0)
along, depth = np.meshgrid(rng.uniform(0, 10, 18), np.linspace(0, 200, 50))
X = pd.DataFrame({"km along": along.ravel(), "depth (m)": depth.ravel()})
waves = rng.normal(0, [[0.5], [0.04]], (2, 100))
y = np.cos(X.to_numpy() @ waves + rng.uniform(0, 7, 100)).sum(axis=1) / 7
y += rng.normal(0, 0.1, len(y))

model = FRKRegressor().fit(X, y)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.4), sharey=True, layout="constrained")
plot_prediction(model, ax=left).set_title("The section, and the samples")
left.plot(along, depth, "k.", markersize=1)
plot_std(model, ax=right).set_title("Its standard error")
left.invert_yaxis()
plt.show()
