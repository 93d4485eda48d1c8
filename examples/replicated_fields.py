"""
The paper's model: learn a free K from many fields
==================================================

One field is one draw of the coefficients, from which a free K can learn one direction and little
else. The columns of a 2-D y share K, so many fields give many draws.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_frk import FRKRegressor
from sklearn_frk.simulation import draw_field, matern_covariance

knots = np.linspace(0, 256, 12)[:, None]
X = np.arange(1.0, 257)[:, None]
spread = np.linspace(0.4, 1.6, 12)  # the variance grows along the line
K = matern_covariance(knots) * np.outer(spread, spread)
Y = draw_field(X, [knots], K, n_replicates=300, random_state=0).y

model = FRKRegressor(knots=[knots], method="em", trend=None, tol=0.05)
matrices = {
    "The true K": K,
    "From one field": model.fit(X, Y[:, 0]).K_,
    "From 300 fields": model.fit(X, Y).K_,
}

figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="compressed")
for ax, (title, matrix) in zip(axes, matrices.items(), strict=True):
    image = ax.imshow(matrix, cmap="RdBu_r", clim=(-K.max(), K.max()))
    ax.set(title=title, xlabel="knot")
figure.colorbar(image, ax=axes, label="covariance")
plt.show()
