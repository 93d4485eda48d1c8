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


def residual_sums(solved: GaussianSolved, bins: Bins) -> Array:
    """Sum the sites' weights and weighted absolute residuals, in shape (2, nodes, folds)."""
    solution = solved.solution
    fit = _Fit(
        solution.left,
        solution.smoothed @ solution.left,
        solution.beta.shape[1],
        solution.linked_inverse(),
    )
    solution.factor.forget_inverse()
    function = partial(_sums, fit, bins)
    sums: Array = solved.summariser.reduce_whitened(solved.nugget, function, operator.add)
    return sums


def _sums(fit: _Fit, bins: Bins, rows: Whitened) -> Array:
    of_beta, residuals = np.hsplit(rows.Z @ fit.on_z - rows.S @ fit.on_s, [-fit.n_fields])
    leverage = quadratic_forms(rows.S, fit.inverse)
    kept = np.maximum(1 - leverage - np.sum(of_beta**2, axis=1) / fit.n_fields, 1e-9)
    sizes = np.abs(residuals).mean(axis=1) / np.sqrt(kept)
    weight = np.where(kept < 1e-6, 1e-9, 1)  # the fit passes through such a site, whatever it reads

    node = bins.nodes.tree.query(bins.geometry.places(rows.sites.points))[1]
    cell = node * N_FOLDS + folds_of(bins.geometry, rows.sites.points, bins.block_bits)
    size = len(bins.nodes.points) * N_FOLDS
    sums = [np.bincount(cell, part, size) for part in (weight, weight * sizes)]
    return np.reshape(sums, (2, -1, N_FOLDS))
