"""
A cheap variable beside a costly one
====================================

Gold was assayed at 50 sites, and zinc at 700 others. The two go together, so the zinc gives the map
of gold its detail.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_frk import CokrigingRegressor, FRKRegressor

rng = np.random.default_rng(0)
waves = rng.normal(0, 1.1, (2, 60))
phases = rng.uniform(0, 7, 60)
sites = rng.uniform(0, 10, (750, 2))
ore = np.cos(sites @ waves + phases).sum(axis=1) / 5.5
metals = pd.DataFrame({"gold": ore + np.sin(sites[:, 0] / 2) / 2, "zinc": ore})
metals += rng.normal(0, 0.15, metals.shape)
metals.loc[50:, "gold"] = np.nan
metals.loc[:49, "zinc"] = np.nan

area = (0, 10, 0, 10)
maps = {
    "Gold alone": FRKRegressor().fit(sites[:50], metals["gold"][:50]).predict_grid(area),
    "Gold, with zinc": CokrigingRegressor().fit(sites, metals).predict_grid(area).sel(field="gold"),
}
figure, panels = plt.subplots(1, 2, figsize=(9.5, 4), layout="compressed")
for ax, (title, grid) in zip(panels, maps.items(), strict=True):
    image = ax.pcolormesh(grid["x"], grid["y"], grid["mean"], vmin=-2.5, vmax=2.5)
    ax.plot(*sites[:50].T, "w.", markersize=4)
    ax.set(title=f"{title}: standard error {float(grid['std'].mean()):.2f}", aspect=1)
figure.colorbar(image, label="log gold")
plt.show()
