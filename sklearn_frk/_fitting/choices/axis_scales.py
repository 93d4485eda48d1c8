"""The length along each axis that counts as a unit of distance, learnt before knots are laid.

Learning starts from the extents of the data, so the result does not depend on the axes' units. It
rests on *pilot fits*, which are quick fits of δ + ε alone.
"""

from collections.abc import Sequence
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

_MOST_ROUNDS = 6
_LEAST_LOG_CHANGE = 0.3  # of any scale, for which another round is run
_SMOOTHNESSES = (0.5, 1.5)
_FEWEST_TESTED_SITES = 30
_TESTED_SITES = 600
_TESTED_STRETCHES = 8.0 ** np.arange(-2, 3)  # multiples of that which makes the data square
_SIGNIFICANT = 3.5  # standard errors


def observe_in_learnt_scales(training: TrainingRows, settings: Settings) -> Observations:
    """Merge the rows into sites, in a geometry whose axes have their learnt scales.

    The scales of time and other further axes are learnt unless the covariance gives them. Those in
    space are learnt only if the coordinates may be in different units.
    """
    geometry = training.columns.geometry
    given = settings.covariance
    if isinstance(given, Model):
        return observe(training, given.domain.geometry.with_box_of(geometry))
    if isinstance(given, Variogram) and _has_range_for_each_axis(given, geometry):
        return observe(training, _by_extents(geometry, within_space=False))

    learns_space = _may_rescale_space(geometry.space, settings, bool(training.columns.effects))
    as_given = None
    if learns_space and geometry.space.dimension == 2:
        as_given = observe(training, geometry)
        # Axes of like length nearly always share a unit, so a quick test comes before any fit.
        learns_space = not _has_like_lengths(as_given) or _has_two_units(as_given)
    if learns_space or geometry.further:
        start = observe(training, _by_extents(geometry, within_space=learns_space))
        learnt = _learn_scales(start, settings)
        return observe(training, _in_given_units_if_alike(learnt, geometry.space, settings))
    return observe(training, geometry) if as_given is None else as_given


def _has_range_for_each_axis(variogram: Variogram, geometry: Geometry) -> bool:
    counts = {len(own._ranges) for own in variogram.structures if own.shape != "white"}
    return geometry.dimension > 1 and counts == {geometry.dimension}


def _may_rescale_space(space: Plane | Sphere, settings: Settings, has_effects: bool) -> bool:
    """Whether space is flat with several axes, and no setting is in the units of those."""
    if not isinstance(space, Plane) or space.dimension == 1:
        return False
    if settings.anisotropy is False or settings.knots is not None:
        return False
    given = settings.covariance
    if isinstance(given, Variogram):
        # With effects, the offset of a hole would pass for a long range down it.
        has_angle = any(own._has_angle for own in given.structures)
        return not (given._has_length or has_angle or has_effects)
    return given == "matern"


def _has_like_lengths(data: Observations) -> bool:
    """Whether the data are about as long along both axes, with or without their widest gaps."""
    places = data.spatial_footprint.points
    space = data.geometry.space
    occupied = np.array([_occupied_length(values) for values in places.T])
    return any(
        lengths.max() < SAME_UNIT_RATIO * lengths.min()
        for lengths in (space.upper - space.lower, occupied)
    )


def _occupied_length(values: Array) -> float:
    """The range of some values, less each gap that is wider than all narrower ones together.

    So distant plots, or a stray site, do not count for the empty space between them.
    """
    gaps = np.sort(np.diff(np.unique(values)))
    totals = np.cumsum(gaps)
    is_narrow = gaps <= totals - gaps
    return float(totals[is_narrow].max(initial=0))


def _in_given_units_if_alike(
    learnt: Geometry, given: Plane | Sphere, settings: Settings
) -> Geometry:
    """The learnt geometry, but with the user's units in space if its scales there are similar.

    A volume whose δ may be correlated keeps the learnt scales.
    """
    may_revert = given.dimension == 2 or settings.fine_scale == "white"
    if not (may_revert and learnt.space.has_alike_axes):
        return learnt
    return replace(learnt, space=given) if isinstance(learnt, Extended) else given


def _by_extents(geometry: Geometry, within_space: bool) -> Geometry:
    """Scale the axes so that the data are as long along each axis."""
    space = geometry.space
    if within_space:
        assert isinstance(space, Plane)
        extent = space.upper - space.lower
        varies = extent > 1e-13 * np.abs(space.upper)  # by more than rounding errors
        space = space.scaled(np.where(varies, extent, extent.max()))
    if not isinstance(geometry, Extended):
        return space
    span = geometry.ends - geometry.starts
    return replace(geometry, space=space, scales=np.where(span > 0, span, 1) / _width(space))


def _width(space: Plane | Sphere) -> float:
    """About the longest chord between sites."""
    # The middle counts too, since on a sphere the corners may meet.
    corners = space.region[:, :1] + np.ptp(space.region, axis=1)[:, None] * [0, 0.5, 1]
    return float(np.linalg.norm(np.ptp(space.embed(corners.T), axis=0)))


def _has_two_units(data: Observations) -> bool:
    """Whether stretching the second axis significantly lowers nearest-neighbour errors."""
    is_drawn = site_hash(data.geometry, data.sample.keys) < _TESTED_SITES / data.totals.n_sites
    sites = union(data.sample[is_drawn], data.patches[:_TESTED_SITES])
    if len(sites) < _FEWEST_TESTED_SITES:
        return False
    first_extent, second_extent = np.ptp(sites.points[:, :2], axis=0)
    if first_extent == 0 or second_extent == 0:
        return False
    y = sites.table[:, -data.n_fields :]
    # In a random order, the earlier sites lie at every distance. The jitter breaks ties.
    random = np.random.RandomState(0)
    ranks = random.permutation(len(sites))
    jitter = random.uniform(-1e-7, 1e-7, sites.points.shape)
    points = sites.points + jitter * np.ptp(sites.points, axis=0)

    def errors(stretch: float) -> Array:
        """√|error| of predicting each site by the mean of the two nearest earlier ones."""
        stretched = points.copy()
        stretched[:, 1] *= stretch
        # Any further axes stay as long as space is wide.
        width = np.hypot(first_extent, stretch * second_extent)
        stretched[:, 2:] *= width / _width(data.geometry.space)
        nearest, _ = NeighbourSearch(stretched, ranks).nearest(stretched, 2, np.inf, ranks)
        roots = np.sqrt(np.abs(y - y[nearest].mean(axis=1)))
        return np.asarray(roots.mean(axis=1)[ranks >= 2])

    unstretched = errors(1.0)
    for stretch in first_extent / second_extent * _TESTED_STRETCHES:
        if abs(np.log(stretch)) > np.log(SAME_UNIT_RATIO):
            gains = unstretched - errors(stretch)
            if gains.sum() > _SIGNIFICANT * np.linalg.norm(gains):
                return True
    return False


def _learn_scales(data: Observations, settings: Settings) -> Geometry:
    """Return the data's geometry with the scales under which a pilot δ is isotropic."""
    geometry = data.geometry
    space = geometry.space
    # Scales are relative to the whole of space if it has one unit, and otherwise to its first axis.
    n_fixed = geometry.places(data.sample.points).shape[1] if space.has_one_unit else 1
    ranges = _relative_ranges(data, n_fixed, replace(settings, anisotropy=False))

    in_space, further = np.split(ranges, [len(ranges) - len(geometry.further)])
    if isinstance(space, Plane) and len(in_space):
        space = space.scaled(space.units * np.append(1, in_space))
        # A scaled plane keeps its volume, which changes the unit that the further axes refer to.
        further = further / np.prod(in_space) ** (1 / space.dimension)
    if isinstance(geometry, Extended):
        return replace(geometry, space=space, scales=geometry.scales * further)
    return space


def _relative_ranges(data: Observations, n_fixed: int, settings: Settings) -> Array:
    """The range of δ along each axis after the first ``n_fixed``, over its range along those.

    Each pilot fit is made in the scales of the one before, since they decide the neighbours.
    """
    ranges = np.ones(data.sample.points.shape[1] - n_fixed)
    smoothnesses: Sequence[float] = _SMOOTHNESSES
    for _ in range(_MOST_ROUNDS):
        rescaled = data.embedded_in(_with_free_axes(n_fixed, ranges))
        pilot = Pilot(rescaled, settings, ShortLags(rescaled))
        best = max(map(pilot.fit, smoothnesses), key=lambda fit: fit.value)
        correlation = best.model.errors.correlation
        assert correlation is not None
        smoothnesses = [best.smoothness]
        ranges = ranges * np.exp(correlation.elongations)
        if np.abs(correlation.elongations).max() < _LEAST_LOG_CHANGE:
            break
    return ranges


def _with_free_axes(n_fixed: int, scales: Array) -> Extended:
    """A geometry that keeps the first axes of points, and divides the others by these scales.

    Those count as further axes, since a pilot fit gives each of these a range of its own. The
    bounding box is left empty.
    """
    corner = np.zeros(n_fixed)
    origin = np.zeros(len(scales))
    return Extended(Plane(corner, corner), ["axis"] * len(scales), origin, origin, scales)
