"""
How large is the polluted area?
===============================

The kriging mean is smoother than the truth, so it misjudges how much ground lies above a limit.
Whole fields that are drawn given the data are as rough as the truth. Count in each of them, and
the answer comes with its uncertainty.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor

LIMIT = 1.0

rng = np.random.default_rng(0)
waves = rng.standard_t(3, (2, 200))
phases = rng.uniform(0, 7, 200)


def pollution(places):
    return np.cos(places @ waves + phases).sum(axis=1) / 10


X = rng.uniform(0, 10, (200, 2))
nodes = np.mgrid[0:10:70j, 0:10:70j].reshape(2, -1).T
y = pollution(X) + rng.normal(0, 0.1, len(X))
truth = pollution(nodes)

model = FRKRegressor().fit(X, y)
mean = model.predict(nodes)
fields = model.sample_y(nodes, n_samples=300)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for ax, title, values in zip(axes, ["The mean", "One field"], [mean, fields[:, 0]], strict=False):
    ax.imshow(values.reshape(70, 70), clim=(-3, 3))
    ax.contour(values.reshape(70, 70), [LIMIT], colors="white", linewidths=0.8)
    ax.set(title=title, xticks=[], yticks=[])
axes[2].hist(100 * np.mean(fields > LIMIT, axis=0), 20, label="the fields")
axes[2].axvline(100 * np.mean(mean > LIMIT), color="C1", label="the mean")
axes[2].axvline(100 * np.mean(truth > LIMIT), color="black", label="the truth")
axes[2].set(xlabel="area above the limit (%)", yticks=[])
axes[2].legend()
plt.show()
