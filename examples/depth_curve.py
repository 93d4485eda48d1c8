"""
The effect of depth on a catch
==============================

Fish prefer a middling depth, and three vessels catch them unequally well. Each effect is shown on
its own, with nothing of the spatial field in its error.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_frk import GeneralizedFRKRegressor, plotting

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform(0, 100, (600, 2)), columns=["x", "y"])
X["depth"] = 30 + 2.5 * X["x"] + rng.gamma(2, 30, 600)
X["vessel"] = rng.choice(["Alma", "Birgit", "Clara"], 600)
skill = X["vessel"].map({"Alma": 0.3, "Birgit": 0.0, "Clara": -0.4})
shoals = np.sin(X["x"] / 12) * np.cos(X["y"] / 15)
catch = rng.poisson(np.exp(2 + shoals + skill - 3 * np.log(X["depth"] / 160) ** 2))

model = GeneralizedFRKRegressor(effects={"depth": "smooth"}).fit(X, catch)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
plotting.plot_effect(model, "depth", ax=left)
plotting.plot_effect(model, "vessel", ax=right)
plt.show()
