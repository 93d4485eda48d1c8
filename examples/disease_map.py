"""
Prevalence from village surveys
===============================

In each village some people were examined, and some of those were infected. A binomial model maps
the prevalence, and the chance that it exceeds 20%. Counts and amounts need only another family.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_frk import GeneralizedFRKRegressor
from sklearn_frk.plotting import plot_prediction

THRESHOLD = 0.2

rng = np.random.default_rng(1)
places = rng.uniform([8, 3], [15, 7], (250, 2))
waves = rng.normal(0, 1.3, (2, 60))
phases = rng.uniform(0, 7, 60)
prevalence = expit(np.cos(places @ waves + phases).sum(axis=1) / 5 - 2)
villages = pd.DataFrame(places, columns=["lon", "lat"]).assign(examined=rng.integers(20, 200, 250))
infected = rng.binomial(villages["examined"], prevalence)

model = GeneralizedFRKRegressor(family="binomial", exposure="examined", metric="great_circle")
print(model.fit(villages, infected).summary())

# At an exposure of 1, the expected number of cases is the prevalence.
lon, lat = np.meshgrid(np.linspace(8, 15, 141), np.linspace(3, 7, 81))
nodes = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "examined": 1})
exceeds = model.predict_exceedance(nodes, THRESHOLD).reshape(lon.shape)

sides = np.where(nodes["lon"] < 11.5, "west", "east")
rates, errors = model.predict_blocks(nodes, sides, return_std=True)
print()
for side, rate, error in zip(np.unique(sides), rates, errors, strict=True):
    print(f"Prevalence in the {side}: {rate:.1%} ± {error:.1%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.6), layout="compressed")
plot_prediction(model, ax=left).set_title("Prevalence, and the villages")
left.plot(*places.T, "w.", markersize=2)
figure.colorbar(right.pcolormesh(lon, lat, exceeds, cmap="RdYlBu_r", vmin=0, vmax=1))
right.set(title=f"Chance that it exceeds {THRESHOLD:.0%}", xlabel="lon", ylabel="lat", aspect=1)
plt.show()
