"""
A lapse rate that varies over the map
=====================================

Temperature falls with height, and more steeply inland than near the coast in the west. A varying
slope maps that rate.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_frk import FRKRegressor, plotting

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform(0, [300, 200, 2.5], (700, 3)), columns=["x", "y", "height in km"])
lapse_rate = -5.5 - 1.5 * np.tanh((X["x"] - 120 - 30 * np.sin(X["y"] / 40)) / 50)
temperature = 18 - X["y"] / 60 + lapse_rate * X["height in km"] + rng.normal(0, 0.4, 700)

model = FRKRegressor(effects={"height in km": "varying"}).fit(X, temperature)

plotting.plot_effect(model, "height in km").set_title("Lapse rate, in °C per km")
plt.show()
