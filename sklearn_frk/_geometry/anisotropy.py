"""Geometric anisotropy: a positive definite H with |H| = 1, through its logarithm."""

import itertools
from functools import cache
from math import sqrt

import numpy as np

from .._utils.typing import Array


@cache
def stretches(dimension: int) -> Array:
    """Return an orthogonal basis of the symmetric matrices of trace zero, such as log H."""
    axes = np.eye(dimension)
    basis = [np.outer(u, v) + np.outer(v, u) for u, v in itertools.combinations(axes, 2)]
    for k in range(1, dimension):
        basis.append(np.diag(axes[:k].sum(axis=0) - k * axes[k]) * sqrt(2 / (k * (k + 1))))
    return np.reshape(basis, (len(basis), dimension, dimension))


def exponential(coordinates: Array, dimension: int) -> tuple[Array, Array]:
    """Return H = exp(Σₖ cₖBₖ) and each ∂H/∂cₖ, for coordinates c in the basis ``stretches``."""
    directions = stretches(dimension)[: len(coordinates)]
    if not coordinates.any():
        return np.eye(dimension), directions
    logs, axes = np.linalg.eigh(np.tensordot(coordinates, directions, 1))
    half_gap = np.abs(logs[:, None] - logs) / 2 + 1e-150  # so that sinh(x) / x is 1 at no gap
    divided_differences = np.exp((logs[:, None] + logs) / 2) * np.sinh(half_gap) / half_gap
    slopes = axes @ (axes.T @ directions @ axes * divided_differences) @ axes.T
    return axes * np.exp(logs) @ axes.T, slopes


def logarithm(H: Array) -> Array:
    """Return the coordinates of log H in the basis of ``stretches``."""
    eigenvalues, axes = np.linalg.eigh(H)
    return np.asarray(np.tensordot(stretches(len(H)), axes * np.log(eigenvalues) @ axes.T) / 2)


def ratio_and_direction(H: Array, units: Array) -> tuple[Array, Array]:
    """Return the longest range over the shortest, and the longest's direction, for a stack of H.

    Both are in the user's coordinates, in which one unit of distance along each axis is ``units``.
    """
    squares, axes = np.linalg.eigh(H * np.outer(units, units))
    # Rounding may swamp the least eigenvalue, so take the greatest of the inverse instead.
    inverse = np.linalg.eigvalsh(np.linalg.inv(H) / np.outer(units, units))
    longest = axes[:, :, -1]
    leading = np.take_along_axis(longest, np.abs(longest).argmax(axis=1)[:, None], axis=1)
    return np.sqrt(squares[:, -1] * inverse[:, -1]), longest * np.sign(leading)


def along_axes(H: Array) -> Array:
    """Return the range along each axis over the geometric mean range: diag(H⁻¹)^(−1/2)."""
    return np.asarray(np.linalg.inv(H).diagonal(axis1=-2, axis2=-1) ** -0.5)
