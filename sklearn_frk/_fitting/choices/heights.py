"""The covariates that could serve as a further axis of δ, as elevation does among mountains."""

import numpy as np
from scipy.spatial import KDTree

from ..._data.design import Design
from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._model.fine_scale.matern_correlation import Height
from ..._utils.typing import Array
from ..nearest_kriging import long_tail
from ..settings import Settings

_N_SITES = 2000
_N_NEIGHBOURS = 8
_MOST_CANDIDATES = 5  # each costs the pilot an evaluation
_MOST_VARIATION_AT_A_PLACE = 0.1  # of a covariate's mean difference between neighbours
_LEAST_DIFFERENCE = 1e-6  # between neighbours, as a share of the covariate's range


def possible_heights(data: Observations, settings: Settings) -> list[Height]:
    """List the most promising covariates that vary between places, but have one value at each.

    Each is scaled so that neighbours are about as far apart along it as they are in space.
    """
    design = data.design
    if design.covariates is None or not _allows_height(data, settings):
        return []
    sites = data.runs(_N_SITES)
    # The likelihood would use an axis to set the spikes of a skewed y apart.
    if _has_skewed_residuals(design, sites):
        return []

    covariates = sites.table[:, : design.rank] @ design.to_covariates
    residuals = sites.table[:, design.rank :]
    differences, distance, promise = _between_neighbours(sites.points, covariates, residuals)
    ranges = design.covariates.upper - design.covariates.lower
    varies = (ranges > 0) & (differences > _LEAST_DIFFERENCE * ranges)
    most_variance = (_MOST_VARIATION_AT_A_PLACE * differences) ** 2
    is_fixed = _variance_within_places(data, sites, covariates) < most_variance
    is_possible = varies & is_fixed & _is_plain_covariate(design, len(ranges))

    # Fix the sign by the skewness, so that height and depth give the same order of the sites.
    third_moments = np.mean((covariates - covariates.mean(axis=0)) ** 3, axis=0)
    scales = np.copysign(differences, third_moments) / distance
    possible = np.flatnonzero(is_possible)
    best = np.sort(possible[np.argsort(-promise[possible])[:_MOST_CANDIDATES]])
    return [Height(int(index), float(scales[index])) for index in best]


def _allows_height(data: Observations, settings: Settings) -> bool:
    """Whether the settings leave the geometry open, and the readings are normal ones at points."""
    if settings.anisotropy is False or settings.knots is not None:
        return False
    return not (data.family or data.is_censored or data.design.columns.quadrature)


def _has_skewed_residuals(design: Design, sites: Sites) -> bool:
    """Whether y has a long tail, towards which its residuals have a skewness of over 1."""
    residuals = sites.table[:, design.rank :]
    residuals = residuals - residuals.mean()
    side = long_tail(design.values(sites.table))
    return bool(side * np.mean(residuals**3) > residuals.std() ** 3)


def _between_neighbours(
    points: Array, covariates: Array, residuals: Array
) -> tuple[Array, float, Array]:
    """Each covariate's mean absolute difference between near sites, and their mean distance.

    Last comes how well each one's differences go with those of the residuals.
    """
    n_neighbours = min(_N_NEIGHBOURS, len(points) - 1)
    ranks = range(2, 2 + n_neighbours)  # the nearest of all is the site itself
    distances, near = KDTree(points).query(points, ranks)
    differences = np.abs(covariates[:, None] - covariates[near]).reshape(near.size, -1)
    of_residuals = np.abs(residuals[:, None] - residuals[near]).mean(axis=2).ravel()
    promise = (
        (of_residuals - of_residuals.mean()) @ differences / (differences.std(axis=0) + 1e-300)
    )
    return differences.mean(axis=0), float(distances.mean()), promise


def _variance_within_places(data: Observations, sites: Sites, covariates: Array) -> Array:
    """Each covariate's mean square among the rows of a site, plus that over time at a place."""
    rank = data.design.rank
    to_covariates = data.design.to_covariates
    products = data.totals.contrasts.products[:rank, :rank]
    squares = np.sum(to_covariates * (products @ to_covariates), axis=0)
    within_sites = squares / sites.weight.mean() / data.totals.n_sites

    places = data.geometry.places(sites.points)
    _, first, place = np.unique(places, return_index=True, return_inverse=True, axis=0)
    over_time = np.mean((covariates - covariates[first[place.ravel()]]) ** 2, axis=0)
    return np.asarray(within_sites + over_time)


def _is_plain_covariate(design: Design, n_covariates: int) -> Array:
    """Whether each covariate neither has an effect of its own, nor is a learner's prediction."""
    columns = design.columns
    is_plain = np.ones(n_covariates, bool)
    with_effects = [column for column, _ in columns.effects]
    is_plain[: len(columns.covariates)] = ~np.isin(columns.covariates, with_effects)
    if columns.learner is not None:
        is_plain[-1] = False
    return is_plain
