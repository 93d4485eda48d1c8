"""
A contaminated site with non-detects
====================================

Most samples are below the laboratory's limit. Half the limit as a substitute makes the clean ground
look certain and even. Marked as censored, those rows say only what is known.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import GeneralizedFRKRegressor

rng = np.random.default_rng(0)
X = rng.uniform(0, 200, (200, 2))
plume = 4 * np.exp(-((X[:, 0] - 80) ** 2) / 4000 - (X[:, 1] - 40 - X[:, 0] * 0.7) ** 2 / 1200)
cadmium = np.exp(plume - 1.5 + np.sin(X[:, 1] / 25) / 2 + rng.normal(0, 0.3, 200))
is_below = cadmium < 0.5

censored = GeneralizedFRKRegressor(family="box_cox", power=0)
censored.fit(X, np.maximum(cadmium, 0.5), left_censored=is_below)
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it suggests the mask
    halved = GeneralizedFRKRegressor(family="box_cox", power=0)
    halved.fit(X, np.where(is_below, 0.25, cadmium))

figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
models = {"Half the limit": halved, "Censored": censored}
for ax, (title, model) in zip(panels, models.items(), strict=True):
    chance = model.predict_grid(spacing=3, exceedance=[0.5])["exceedance"][0]
    image = ax.pcolormesh(chance["x"], chance["y"], chance, vmin=0, vmax=1, cmap="Reds")
    ax.scatter(*X.T, s=8, c=np.where(is_below, "white", "black"), edgecolors="black", lw=0.4)
    ax.set(title=title, aspect=1)
figure.colorbar(image, label="chance of over 0.5 mg/kg")
plt.show()
