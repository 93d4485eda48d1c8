"""The covariates that δ could have as a further axis."""

import numpy as np
from scipy.spatial import KDTree

from ..._data.observations import Observations
from ..._model.fine_scale.correlation import Height
from ..settings import Settings
from .outliers import is_skewed

_MOST_SITES, _NEIGHBOURS = 2000, 8


def possible_heights(data: Observations, settings: Settings) -> list[Height]:
    """List those that have one value at each place, scaled to the distances between neighbours."""
    design, columns = data.design, data.design.columns
    is_plain = settings.anisotropy is False or settings.knots is not None
    if is_plain or columns.response or columns.quadrature or design.covariates is None:
        return []
    sites, to_covariates = data.runs(_MOST_SITES), design.to_covariates
    # The likelihood would use an axis to set spikes apart, and not to predict.
    if is_skewed(design.values(sites.table)):
        return []
    points, values = sites.points, sites.table[:, : design.rank] @ to_covariates
    distances, near = KDTree(points).query(points, range(2, 1 + min(1 + _NEIGHBOURS, len(sites))))
    steps = np.mean(np.abs(values[:, None] - values[near]), axis=(0, 1))

    products = data.totals.contrasts.products[: design.rank, : design.rank]
    at_sites = np.sum(to_covariates * (products @ to_covariates), axis=0) / sites.weight.mean()
    _, first, place = np.unique(data.geometry.places(points), True, True, axis=0)
    in_time = np.mean((values - values[first[place.ravel()]]) ** 2, axis=0)
    is_fixed = at_sites / data.totals.n_sites + in_time < (steps / 10) ** 2
    widths = design.covariates.upper - design.covariates.lower
    varies = (widths > 0) & (steps > 1e-6 * widths)
    varies[-1] &= columns.learner is None
    # The order of the sites would feel a change of sign, as from height to depth.
    signs = np.copysign(1, np.mean((values - values.mean(axis=0)) ** 3, axis=0))
    scales = signs * steps / distances.mean()
    return [Height(int(index), float(scales[index])) for index in np.flatnonzero(is_fixed & varies)]
