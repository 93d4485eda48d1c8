"""
From boreholes to a grade–tonnage curve
=======================================

An ore body dips to the north-east. We look at its variograms along and across the dip, fit a nested
spherical model, krige a block model, and simulate. Kriged blocks are smoother than real ones, so
only the simulations say how much ore lies above a cut-off.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor, Variogram, plotting

rng = np.random.default_rng(0)
collars = rng.uniform(0, 200, (50, 2))
X = np.array([(east, north, -depth) for east, north in collars for depth in range(1, 60, 3)])
angles = {"shape": "spherical", "azimuth": 40, "dip": -20}
short = Variogram(sill=0.1, range=(30, 45, 12), nugget=0.02, **angles)
truth = short + Variogram(sill=0.2, range=(90, 160, 35), **angles)
between = truth.semivariance((X[:, None] - X).reshape(-1, 3)).reshape(len(X), -1)
grade = rng.multivariate_normal(np.full(len(X), 2.0), 0.32 - between, method="cholesky")

# The geologist gives the shapes and the angles. The sills, the ranges and the nugget are estimated.
nested = Variogram(**angles) + Variogram(**angles)
model = FRKRegressor(coords=[0, 1, 2], covariance=nested, trend="constant").fit(X, grade)
print(model.variogram_)

blocks = model.predict_grid((10, 190, 10, 190, -55, -5), spacing=(10, 20, 20), support="cell")
nodes = np.mgrid[2.5:200:5, 2.5:200:5, -57.5:0:5].reshape(3, -1).T
draws = model.sample_y(nodes, 20, random_state=0).reshape(10, 4, 10, 4, 6, 2, 20)
simulated = draws.mean(axis=(1, 3, 5)).reshape(-1, 20)

_, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
directions = [(40, -20), (130, 0), (0, -90)]
plotting.plot_directional_variograms(
    X, grade, directions, model.variogram_, coords=[0, 1, 2], tolerance=15, ax=left
)
blocks["mean"].sel(z=-25).plot(ax=middle)
middle.set(xlabel="east (m)", ylabel="north (m)", title="The blocks at a depth of 25 m")
cut_offs = np.linspace(1, 3, 41)
block_kilotonnes = 20 * 20 * 10 * 2.7 / 1000
right.plot(cut_offs, block_kilotonnes * (simulated[..., None] > cut_offs).sum(axis=0).T, "0.8")
kriged = block_kilotonnes * (blocks["mean"].values.reshape(-1, 1) > cut_offs).sum(axis=0)
right.plot(cut_offs, kriged, label="kriged blocks, among the simulated")
right.set(xlabel="cut-off grade (%)", ylabel="ore above it (kt)")
right.legend()
plt.show()
