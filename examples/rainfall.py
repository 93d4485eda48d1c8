"""
Rain, and the chance of it
==========================

Daily precipitation is skewed, and mostly zero. So the default kriges a power of it, and every
answer is an amount again. ``exceedance`` maps the chance of more than any limit.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_prediction

rng = np.random.default_rng(0)
X = rng.uniform(0, 100, (800, 2))
wetness = np.cos(X @ rng.standard_t(3, (2, 300)) / 15 + rng.uniform(0, 7, 300)).sum(axis=1) / 12
rain = 6 * np.maximum(wetness + rng.normal(0, 0.2, len(X)), 0) ** 2

model = FRKRegressor().fit(X, rain)
chance = model.predict_grid(exceedance=[0], include_noise=True)["exceedance"]

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_prediction(model, ax=left).set_title(f"Expected rain, from its power {model.power_:g}")
chance.plot(ax=right, cmap="Blues", vmin=0, vmax=1, cbar_kwargs={"label": "chance"})
right.set(title="The chance of any rain", xlabel="x", ylabel="y", aspect="equal")
plt.show()
