"""
Standard errors that follow the roughness
=========================================

These readings scatter more towards the east. One variance for the whole map makes intervals too
wide in the west and too narrow in the east. The default learns a local scale, and holds about 95%
of the readings everywhere.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_coverage_by_roughness, plot_local_scale

rng = np.random.default_rng(0)
X = rng.uniform(0, 10, (6000, 2))
y = np.sin(X[:, 1]) + rng.normal(0, 0.1 + X[:, 0] / 10)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for local_variance in (False, "auto"):
    model = FRKRegressor(local_variance=local_variance).fit(X[:3000], y[:3000])
    plot_coverage_by_roughness(model, X[3000:], y[3000:], ax=right)
right.legend(right.containers, ["local_variance=False", "the default"])
right.set_title("95% intervals, on held-out readings")
plot_local_scale(model, ax=left).set_title("The learnt scale")
plt.show()
