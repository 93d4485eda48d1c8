"""
The paper's model: learn the bandwidth
======================================

The bandwidth b sets the width of every basis function. This field was drawn with narrow ones,
b = 0.5. EM holds b at the customary 1.5 and cannot follow the field. AECM learns b.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_bandwidth_profile, plot_prediction
from sklearn_frk.simulation import draw_field, matern_covariance

knots = np.linspace(0.5, 256.5, 5)[:, None]
line = np.arange(1.0, 257)[:, None]
field = draw_field(line, [knots], matern_covariance(knots), b=0.5, random_state=3)
X = line[::4]
y = field.y[::4]

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for ax, method in zip(axes, ["em", "aecm"], strict=False):
    model = FRKRegressor(knots=[knots], method=method, noise_variance=1)
    plot_prediction(model.fit(X, y), ax=ax).set_title(f"{method.upper()}: b = {model.b_:.2f}")
    ax.plot(line, field.process, "k--", linewidth=1)
    ax.plot(X, y, "k.", markersize=3)
plot_bandwidth_profile(model, X, y, np.linspace(0.5, 2, 16), ax=axes[2])
plt.show()
