"""The Variogram of a model without knots, in the user's own units and angles."""

import operator
from functools import reduce

import numpy as np

from .._geometry import Extended, Geometry
from .._model.fine_scale.correlated_delta import MaternFineScale, Structure
from .._model.fine_scale.matern_correlation import Correlation, structure_name
from .._model.model import Model
from .._model.variogram import Variogram
from .._utils.typing import Array


def variogram_of(model: Model, given: Variogram) -> Variogram:
    """The model's Variogram. Any tuple of ranges in the ``given`` one is kept exactly."""
    delta = model.fine_scale
    correlation = model.errors.correlation
    assert isinstance(delta, MaternFineScale)
    assert correlation is not None
    geometry = model.domain.geometry
    tuples = {i: own.range for i, own in enumerate(given.structures) if type(own.range) is tuple}
    nugget = model.errors.noise if model.observation.is_normal else 0.0
    parts = []
    for index, structure in enumerate(delta.structures):
        sill = model[f"{structure_name(index)}.variance"]
        own_nugget = None if index else nugget
        if structure.shape == "white":
            parts.append(Variogram(sill, nugget=own_nugget, shape="white"))
            continue
        ranges, (azimuth, dip, plunge) = _axes(structure, correlation.structures[index], geometry)
        length = tuples.get(index, tuple(ranges) if np.ptp(ranges) else ranges[0])
        smoothness = structure.smoothness if structure.shape == "matern" else None
        tilt = (dip, plunge) if dip or plunge else ()
        parts.append(
            Variogram(sill, length, smoothness, own_nugget, azimuth, structure.shape, *tilt)
        )
    return reduce(operator.add, parts)


def _axes(
    structure: Structure, correlation: Correlation, geometry: Geometry
) -> tuple[Array, tuple[float, ...]]:
    """A structure's range along each of its own axes, and their three angles."""
    units = geometry.space.units
    dimension = len(units)
    H = correlation.anisotropy if correlation.stretch.any() else np.eye(dimension)
    squares = correlation.range**2 * H * np.outer(units, units)
    ranges = np.sqrt(squares.diagonal())
    angles: tuple[float, ...] = (structure.azimuth, structure.dip, structure.plunge)
    if correlation.stretch[: dimension * (dimension - 1) // 2].any():
        ranges, angles = _principal_axes(squares)
    scales = geometry.scales if isinstance(geometry, Extended) else np.zeros(0)
    further = correlation.range * np.exp(correlation.elongations) * scales
    return np.append(ranges, further), angles


def _principal_axes(squares: Array) -> tuple[Array, tuple[float, ...]]:
    """An ellipsoid's semi-axes, with the longest second and any shortest third, and its angles."""
    eigenvalues, directions = np.linalg.eigh(squares)
    if len(squares) == 2:
        return np.sqrt(eigenvalues), (np.degrees(np.arctan2(*directions[:, 1])) % 180, 0.0, 0.0)
    # Of an axis's two ends, take that to the east for the longest, and upwards for the shortest.
    longest = directions[:, 2] * np.copysign(1, directions[0, 2])
    shortest = directions[:, 0] * np.copysign(1, directions[2, 0])
    azimuth = np.degrees(np.arctan2(*longest[:2]))
    dip = np.degrees(np.arctan2(longest[2], np.hypot(*longest[:2])))
    across, _, upwards = shortest @ Structure(0.5, azimuth=azimuth, dip=dip).rotation(3)
    plunge = np.degrees(np.arctan2(across, upwards))
    return np.sqrt(eigenvalues[[1, 2, 0]]), (azimuth, dip, plunge)
