"""
Where does a species live?
==========================

The species was looked for in 2,000 plots. It likes low ground, and has patches of its own beyond
that. The classifier maps the probability of finding it.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import log_loss

from sklearn_frk import FRKClassifier
from sklearn_frk.plotting import plot_prediction, plot_std


def elevation(x, y):
    return 600 + 400 * np.sin(x / 14) * np.cos(y / 11)


rng = np.random.default_rng(0)
x, y = rng.uniform(0, [100, 60], (3000, 2)).T
waves = rng.normal(0, 0.15, (2, 60))
phases = rng.uniform(0, 7, 60)
patches = np.cos(np.column_stack([x, y]) @ waves + phases).sum(axis=1) / 3
found = rng.logistic(patches - (elevation(x, y) - 500) / 150) > 0
X = np.column_stack([x, y, elevation(x, y)])

model = FRKClassifier().fit(X[:2000], found[:2000])
print(model.summary())
print(f"\nHeld-out log loss: {log_loss(found[2000:], model.predict_proba(X[2000:])):.3f}")

heights = elevation(*np.meshgrid(np.linspace(0, 100, 201), np.linspace(0, 60, 121)))
grid = {"region": (0, 100, 0, 60), "spacing": 0.5, "covariates": {2: heights}}
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.6), layout="constrained")
plot_prediction(model, ax=left, **grid).set_title("Probability of presence, and the finds")
left.plot(*X[:2000][found[:2000], :2].T, "w.", markersize=1.5)
plot_std(model, ax=right, **grid).set_title("Its standard error")
plt.show()
