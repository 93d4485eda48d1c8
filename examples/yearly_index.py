"""
A yearly index of biomass
=========================

A trawl survey catches nothing in many hauls. A hurdle model maps each year's density, and
``predict_blocks`` adds it up over the survey's cells, with an interval.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_frk import GeneralizedFRKRegressor, HurdleRegressor

rng = np.random.default_rng(0)
years = np.arange(2015, 2021)


def chance_and_amount(rows):
    chance = expit(2 * np.sin(rows["x"] / 15) * np.cos(rows["y"] / 20))
    return chance, np.exp(2 + np.sin(rows["year"] / 1.5) / 2 + np.cos(rows["y"] / 15) / 2)


hauls = pd.DataFrame(rng.uniform(0, 100, (900, 2)), columns=["x", "y"])
hauls["year"] = rng.choice(years, 900)
chance, amount = chance_and_amount(hauls)
density = rng.binomial(1, chance) * rng.gamma(1.5, amount / 1.5)  # in kg per km²

model = HurdleRegressor(GeneralizedFRKRegressor(family="gamma", time="year")).fit(hauls, density)

centres = np.arange(2.5, 100, 5)
combinations = pd.MultiIndex.from_product([centres, centres, years], names=["x", "y", "year"])
cells = combinations.to_frame(index=False)
area = np.full(len(cells), 25 / 1000)  # km², over the kg in a tonne
total, ends = model.predict_blocks(cells, cells["year"], area, quantiles=[0.025, 0.975], total=True)
cell_chance, cell_amount = chance_and_amount(cells)
truth = (area * cell_chance * cell_amount).groupby(cells["year"]).sum()

plt.errorbar(
    years, total, np.abs(ends.T - total), fmt="o", capsize=3, label="estimate, 95% interval"
)
plt.plot(years, truth, "k_", markersize=16, label="truth")
plt.ylabel("biomass (t)")
plt.legend()
plt.show()
