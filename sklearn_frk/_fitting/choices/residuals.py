"""A fit's standardised residuals, summed by node and by fold, so that chunks and partitions add."""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._basis.bisquare import Resolution
from ..._data.surface import N_FOLDS, folds_of
from ..._geometry import Geometry
from ..._linalg.products import quadratic_forms
from ..._model.fine_scale.fine_scale import Whitened
from ..._model.likelihoods.gaussian import GaussianSolved
from ..._utils.typing import Array, Sparse


class Bins(NamedTuple):
    """A site belongs to its nearest node, and to the fold of its block."""

    geometry: Geometry
    nodes: Resolution
    block_bits: int


class _Fit(NamedTuple):
    """As much of a solution as a worker needs."""

    on_z: Array  # gives the directions of β's uncertainty, and then the residuals
    on_s: Array
    n_fields: int
    inverse: Sparse
    usual_distance: float


def residual_sums(solved: GaussianSolved, bins: Bins | None) -> Array:
    """Sum the sites' weights, absolute residuals and their squares, in shape (3, nodes, folds)."""
    solution = solved.solution
    footprint = solution.observations.footprint
    fit = _Fit(
        solution.left,
        solution.smoothed @ solution.left,
        solution.beta.shape[1],
        solution.linked_inverse(),
        max(footprint.usual_distance, footprint.nearest),
    )
    solution.factor.forget_inverse()
    function = partial(_sums, fit, bins)
    sums: Array = solved.summariser.reduce_whitened(solved.nugget, function, operator.add)
    return sums


def _sums(fit: _Fit, bins: Bins | None, rows: Whitened) -> Array:
    of_beta, residuals = np.hsplit(rows.Z @ fit.on_z - rows.S @ fit.on_s, [-fit.n_fields])
    leverage = quadratic_forms(rows.S, fit.inverse)
    kept = np.maximum(1 - leverage - np.sum(of_beta**2, axis=1) / fit.n_fields, 1e-9)
    sizes = np.abs(residuals) / np.sqrt(kept)[:, None]
    # Roughness differs from scale to scale, and a map needs that at its own distance from the data.
    weight = np.maximum(rows.lags / fit.usual_distance, 1) ** -3
    weight[kept < 1e-6] = 1e-9  # the fit passes through such a site, whatever it reads

    cell, size = np.zeros(len(kept), np.int64), N_FOLDS
    if bins is not None:
        node = bins.nodes.tree.query(bins.geometry.places(rows.sites.points))[1]
        cell = node * N_FOLDS + folds_of(bins.geometry, rows.sites.points, bins.block_bits)
        size *= len(bins.nodes.points)
    sums = [np.bincount(cell, weight * np.mean(sizes**power, axis=1), size) for power in range(3)]
    return np.reshape(sums, (3, -1, N_FOLDS))
