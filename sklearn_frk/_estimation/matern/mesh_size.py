"""The knots of the Matérn model, and the rule behind ``n_knots="auto"``."""

from dataclasses import replace

import numpy as np

from ..._basis.bisquare import COVERING_RADIUS, Basis, Knots
from ..._basis.effects import AxisEffect, effects_for
from ..._basis.layout import LayoutRule, given_knots, lay_knots
from ..._data.observations import Observations
from ..basis_support import check_support
from ..outcome import Settings
from ..semivariogram import ShortLags
from .parameters import SMALLEST_NORMALISED_B

_LAYOUT = LayoutRule(separation=8.0, widest_margin=3.0, is_mesh=True)
# By dimension: conditioning sets the first, and the other two cost about the same to factor.
_MOST_KNOTS = {1: 4_000, 2: 200_000, 3: 5_000}
# Spacing over the median distance to the nearest site, if scattered sites get two knots each.
_FINE_ENOUGH = 1.5
_MOST_COARSER_KNOTS = {1: 4_000, 2: 10_000, 3: 2_500}
_MOST_LATENT_KNOTS = {1: 4_000, 2: 40_000, 3: 3_000}  # each mode takes several factors
_LASTING_KNOTS = 1_200  # few enough that δ, which must carry long ranges too, can look far


def lay_out(observations: Observations, settings: Settings, lags: ShortLags) -> Knots:
    """The knots in space, with the effects that further axes call for."""
    knots = _requested(observations, settings) or _for_white_delta(observations, settings, lags)
    return _with_effects(knots, observations)


def lay_out_latent(observations: Observations, settings: Settings) -> Knots:
    """The same for a latent field. It has no δ, so its mesh must carry all the detail."""
    knots, footprint = _requested(observations, settings), observations.places
    if knots is None:
        n, dimension = observations.n_places, footprint.geometry.dimension
        count = min(20 * n, 128 * np.sqrt(n), _MOST_LATENT_KNOTS[dimension])
        count = max(count, 20 * settings.n_resolutions)
        knots = lay_knots(footprint, int(count), settings.n_resolutions, _LAYOUT)
    return _with_effects(knots, observations)


def _with_effects(knots: Knots, observations: Observations) -> Knots:
    geometry, sample = observations.geometry, observations.sample
    is_point = (
        np.ones(len(sample), bool) if sample.supports is None else sample.supports.shapes == 0
    )
    n_sites = observations.totals.n_sites
    effects = effects_for(geometry, sample.points, is_point, n_sites, len(knots))
    return replace(knots, geometry=geometry, effects=effects)


def _requested(observations: Observations, settings: Settings) -> Knots | None:
    """The user's knots, or as many as the user asks for."""
    footprint, n_resolutions = observations.places, settings.n_resolutions
    if settings.knots is not None:
        knots = given_knots(footprint, settings.knots)
        check_support(observations, Basis(knots, np.resize(settings.b, n_resolutions)), settings)
        return knots
    if settings.b.min() < SMALLEST_NORMALISED_B:
        raise ValueError(
            f"b={settings.b.min():g} would leave data uncovered between the knots of the mesh. "
            f"Use a b of at least {SMALLEST_NORMALISED_B} (1.5 is usual)."
        )
    if settings.n_knots is None:
        return None
    return lay_knots(footprint, settings.n_knots, n_resolutions, _LAYOUT)


def _for_white_delta(observations: Observations, settings: Settings, lags: ShortLags) -> Knots:
    """The finer, the less noise hides the detail."""
    footprint, n_resolutions = observations.places, settings.n_resolutions
    if observations.geometry.further:
        root = np.sqrt(observations.n_places)
        return _coarse(observations, settings, min(24 * root, max(6 * root, _LASTING_KNOTS)))

    n, dimension = observations.totals.n_sites, observations.geometry.dimension
    # A factor costs m^1.5 in the plane, so this bound keeps it cheaper than a pass as n grows.
    affordable = min(128 * np.sqrt(n), _MOST_KNOTS[dimension])
    worth = (1 + 3 * lags.spatial_share()) / 4
    fewest = max(min(5 * dimension * n, 1500), 20 * n_resolutions)
    most = _most_for_a_small_map(observations, settings)
    count = min(max(worth * min(2 * n, affordable), fewest), most)
    knots = lay_knots(footprint, int(count), n_resolutions, _LAYOUT)

    # Clustered sites are closer together than their number suggests.
    crowding = (knots.resolutions[-1].spacing / (_FINE_ENOUGH * footprint.nearest)) ** dimension
    wanted = min(
        count * crowding * worth, max(affordable * worth, min(16 * n, 8000, _MOST_KNOTS[dimension]))
    )
    if min(wanted, most) > 1.3 * count:
        return lay_knots(footprint, int(min(wanted, most)), n_resolutions, _LAYOUT)
    return knots


def _most_for_a_small_map(observations: Observations, settings: Settings) -> float:
    """So few sites say little about detail, and the smallest mesh can use dense matrices."""
    if observations.geometry.dimension != 2:
        return np.inf
    return max(observations.totals.n_sites**2 / 100, 90 * max(settings.n_resolutions, 2))


def lay_out_coarser(observations: Observations, settings: Settings, knots: Knots) -> Knots:
    """For a correlated δ: 24 √n knots, unless the knots are settled already."""
    if settings.knots is not None or settings.n_knots is not None or knots.effects:
        return knots
    count = 24 * np.sqrt(observations.totals.n_sites)
    return _coarse(
        observations, settings, min(count, _most_for_a_small_map(observations, settings))
    )


def _coarse(observations: Observations, settings: Settings, count: float) -> Knots:
    """So many knots, but no closer together than the data are to the map.

    A finer mesh could overshoot between survey lines, and δ would not see across them.
    """
    footprint, dimension = observations.places, observations.geometry.space.dimension
    n_resolutions, fewest = settings.n_resolutions, 20 * dimension * settings.n_resolutions
    count = min(count, _MOST_COARSER_KNOTS[dimension])
    for _ in range(4):  # knots that follow lines thin out more slowly than those that fill an area
        knots = lay_knots(footprint, int(max(count, fewest)), n_resolutions, _LAYOUT)
        ratio = knots.resolutions[-1].spacing / (2 * footprint.usual_distance + 1e-300)
        if ratio > 0.9 or count <= fewest:
            break
        count *= ratio**dimension
    return knots


def neighbour_radius(knots: Knots) -> float:
    """How far δ's neighbours may lie. M fills in with it, which only a small mesh can afford."""
    spacings = np.clip(80 / np.sqrt(len(knots)), 1.25, 3)
    if knots.effects:
        in_space = len(knots) - sum(
            len(part) for part in knots.effects if isinstance(part, AxisEffect)
        )
        spacings = max(160 / np.sqrt(in_space), 1.25)
    return float(spacings * knots.resolutions[-1].interior / COVERING_RADIUS)
