"""Sufficient statistics: all that estimation needs of the n sites.

With W the inverse covariance of δ + ε, and Z = [X, y], the likelihood needs only S'WS, S'WZ and
Z'WZ. They add over chunks, so threads and Dask share this code.
"""

import operator
from dataclasses import dataclass, replace

import numpy as np

from .._data.sites import Contrasts
from .moments import Moments


@dataclass(frozen=True)
class Statistics:
    """What the data say at one basis and one W.

    ``f = σδ² v_δ / D`` is the share of δ in the variance D of a site's δ + ε.
    """

    moments: Moments  # weighted by W
    log_determinant: float  # of W⁻¹
    # For a white δ only:
    fine_moments: Moments | float = 0.0  # weighted by fW; or f itself, where all rows have the same
    sum_f: float = 0.0
    sum_f_squared: float = 0.0

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*map(operator.add, vars(self).values(), vars(other).values()))

    def with_contrasts(self, contrasts: Contrasts, noise: float) -> "Statistics":
        """Add what repeated rows say to these statistics of the sites' means."""
        if noise == 0 and contrasts.count:
            raise ValueError(
                "noise_variance=0, or a nugget of 0, cannot explain repeated sites whose rows "
                "differ. Give a positive value, or leave it to be learnt from their spread."
            )
        if noise == 0 or not contrasts.products.any():
            return self
        added = contrasts.log_determinant + contrasts.count * np.log(noise)
        return replace(
            self,
            moments=replace(self.moments, zz=self.moments.zz + contrasts.products / noise),
            log_determinant=self.log_determinant + added,
        )
