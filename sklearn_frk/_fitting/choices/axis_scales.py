"""The length along each axis that counts as a unit of distance, learnt before knots are laid.

Learning starts from the extents of the data, so the result does not depend on the axes' units.
"""

from dataclasses import replace

import numpy as np

from ..._data.keys import site_hash
from ..._data.observations import Observations, observe, union
from ..._data.sources import TrainingRows
from ..._geometry import Extended, Geometry, Plane, Sphere
from ..._geometry.plane import SAME_UNIT_RATIO
from ..._model.fine_scale.neighbour_search import NeighbourSearch
from ..._model.model import Model
from ..._model.variogram import Variogram
from ..._utils.typing import Array
from ..settings import Settings
from .pilot import Pilot
from .semivariogram import ShortLags

_MOST_ROUNDS, _SETTLED = 6, 0.3
_SCREENED_SITES, _SCREEN_SCORE = 600, 3.5


def observe_in_learnt_scales(training: TrainingRows, settings: Settings) -> Observations:
    """Merge the rows into sites, in a geometry whose axes have their learnt scales."""
    geometry, given = training.columns.geometry, settings.covariance
    space = geometry.space
    if isinstance(given, Model):
        return observe(training, given.domain.geometry.with_box_of(geometry))
    if isinstance(given, Variogram) and len(given._ranges) == geometry.dimension > 1:
        return observe(training, _by_extents(geometry, within_space=False))
    is_free = given == "matern"
    if isinstance(given, Variogram):
        is_free = given.range is given.azimuth is None
    is_allowed = is_free and settings.anisotropy is not False and settings.knots is None
    may_differ = is_allowed and isinstance(space, Plane) and space.dimension > 1
    extent = space.upper - space.lower
    if may_differ and space.dimension == 2 and extent.max() < SAME_UNIT_RATIO * extent.min():
        # Axes of similar extent nearly always share a unit, so try a quick test before any fit.
        observations = observe(training, geometry)
        may_differ = _has_two_units(observations)
        if not (may_differ or geometry.further):
            return observations
    if not (may_differ or geometry.further):
        return observe(training, geometry)

    start = _by_extents(geometry, may_differ)
    learnt = _learnt(observe(training, start), settings)
    # Similar scales revert to the user's units, except in a volume whose δ may be correlated.
    if (space.dimension == 2 or settings.fine_scale == "white") and learnt.space.has_alike_axes:
        learnt = replace(learnt, space=space) if isinstance(learnt, Extended) else space
    return observe(training, learnt)


def _by_extents(geometry: Geometry, within_space: bool) -> Geometry:
    """Scale the axes so that the data are as long along each axis."""
    space = geometry.space
    if within_space:
        assert isinstance(space, Plane)
        extent = space.upper - space.lower
        space = space.scaled(np.where(extent > 1e-13 * np.abs(space.upper), extent, extent.max()))
    if not isinstance(geometry, Extended):
        return space
    span = geometry.ends - geometry.starts
    return replace(geometry, space=space, scales=np.where(span > 0, span, 1) / _width(space))


def _width(space: Plane | Sphere) -> float:
    """About the longest chord between sites."""
    corners = space.region[:, :1] + np.ptp(space.region, axis=1)[:, None] * [0, 0.5, 1]
    return float(np.linalg.norm(np.ptp(space.embed(corners.T), axis=0)))


def _has_two_units(observations: Observations) -> bool:
    """Whether rescaling the second axis lowers nearest-neighbour errors by 3.5 standard errors."""
    geometry, patches, sample = observations.geometry, observations.patches, observations.sample
    spread = site_hash(geometry, sample.keys) < _SCREENED_SITES / observations.totals.n_sites
    sites = union(sample[spread], patches[:_SCREENED_SITES])
    if len(sites) < 30:
        return False
    points, y = sites.points.copy(), sites.table[:, -observations.n_fields :]
    extent = np.ptp(points[:, :2], axis=0)
    if not extent.all():
        return False
    # In a random order, the earlier sites lie at every distance.
    random = np.random.RandomState(0)
    ranks, jitter = random.permutation(len(sites)), random.uniform(-1e-7, 1e-7, points.shape)
    points += jitter * np.ptp(points, axis=0)

    def errors(stretch: float) -> Array:
        stretched = points * np.where(np.arange(points.shape[1]) == 1, stretch, 1)
        stretched[:, 2:] *= np.hypot(extent[0], stretch * extent[1]) / _width(geometry.space)
        found, _ = NeighbourSearch(stretched, ranks).nearest(stretched, 2, np.inf, ranks)
        return np.asarray(np.sqrt(np.abs(y - y[found].mean(axis=1))).mean(axis=1)[ranks > 1])

    plain, even = errors(1.0), extent[0] / extent[1]
    for stretch in even * 8.0 ** np.arange(-2, 3):
        if abs(np.log(stretch)) > np.log(SAME_UNIT_RATIO):
            gains = plain - errors(stretch)
            if gains.sum() > _SCREEN_SCORE * np.linalg.norm(gains):
                return True
    return False


def _learnt(observations: Observations, settings: Settings) -> Geometry:
    """Return the geometry after up to six pilot fits, each in the scales of the one before."""
    geometry, points = observations.geometry, observations.sample.points
    space = geometry.space
    n_fixed = geometry.places(points).shape[1] if space.has_one_unit else 1
    names = ["axis"] * (points.shape[1] - n_fixed)
    origin, settings = np.zeros(points.shape[1]), replace(settings, anisotropy=False)
    scales = np.ones(len(names))
    for _ in range(_MOST_ROUNDS):
        fixed, free = np.split(origin, [n_fixed])
        trial = observations.embedded_in(Extended(Plane(fixed, fixed), names, free, free, scales))
        pilot = Pilot(trial, settings, ShortLags(trial))
        best = max(map(pilot.fit, (0.5, 1.5)), key=lambda fit: fit.value)
        correlation = best.model.errors.correlation
        assert correlation is not None
        scales = scales * np.exp(correlation.elongations)
        if np.abs(correlation.elongations).max() < _SETTLED:
            break

    in_space, further = np.split(scales, [len(scales) - len(geometry.further)])
    if isinstance(space, Plane) and len(in_space):
        space = space.scaled(space.units * np.append(1, in_space))
        further = further / np.prod(in_space) ** (1 / space.dimension)
    if isinstance(geometry, Extended):
        return replace(geometry, space=space, scales=geometry.scales * further)
    return space
