"""The one rule behind ``n_knots="auto"``: so many knots for each root of the number of places."""

from collections.abc import Sequence

import numpy as np

from ..._basis.bisquare import COVERING_RADIUS, Basis, Knots
from ..._basis.layout import LayoutRule, given_knots, lay_knots
from ..._data.observations import Observations
from ..._model.terms.term import Term
from ..._utils.memory import require_memory
from ..settings import Settings
from .basis_support import check_support
from .semivariogram import ShortLags

SMALLEST_NORMALISED_B = 0.9  # a normalised basis must reach the middle of each simplex
_LAYOUT = LayoutRule(separation=8.0, widest_margin=3.0, is_mesh=True)
# By the kind of δ, which decides how much detail the mesh must carry: the knots for each root, and
# the most on a line, in the plane and in a volume. A factor then costs less than a pass as n grows.
_KNOTS = {
    "matern": (24, (4_000, 10_000, 2_500)),
    "white": (128, (4_000, 200_000, 5_000)),
    "none": (128, (4_000, 40_000, 3_000)),
}


def require_mesh_memory(n_knots: int, dimension: int) -> None:
    """Refuse a mesh that would not fit in memory, before it is laid."""
    per_knot = 250 * n_knots ** (1 / 3) if dimension == 3 else 3_200  # the factor fills in
    require_memory(per_knot * n_knots, f"A mesh of {n_knots:,} knots", "Use a smaller n_knots.")


def lay_out(data: Observations, settings: Settings, lags: ShortLags, fine_scale: str) -> Knots:
    """Give the user's knots, or lay a mesh for a kind of δ."""
    if settings.knots is not None:
        knots = given_knots(data.places, settings.knots)
        check_support(data, Basis(knots, np.resize(settings.b, settings.n_resolutions)), settings)
        return knots
    if settings.b.min() < SMALLEST_NORMALISED_B:
        raise ValueError(
            f"b={settings.b.min():g} would leave data uncovered between the knots of the mesh. "
            f"Use a b of at least {SMALLEST_NORMALISED_B} (1.5 is usual)."
        )
    count = n_knots(data, settings, lags, fine_scale)
    knots = lay_knots(data.places, count, settings.n_resolutions, _LAYOUT)
    # δ must see from one survey line to the next, and its neighbours lie within a few spacings.
    for _ in range(3 if fine_scale == "matern" and settings.n_knots is None else 0):
        ratio = knots.resolutions[-1].spacing / (2 * data.places.usual_distance + 1e-300)
        if ratio > 0.9:
            break
        count = max(int(count * ratio**data.geometry.space.dimension), _fewest(data, settings))
        knots = lay_knots(data.places, count, settings.n_resolutions, _LAYOUT)
    return knots


def n_knots(data: Observations, settings: Settings, lags: ShortLags, fine_scale: str) -> int:
    """Give the number that the user asked for, or the one that the rule gives."""
    if settings.n_knots is not None:
        return settings.n_knots
    n, dimension, (per_root, most) = (
        data.n_places,
        data.geometry.space.dimension,
        _KNOTS[fine_scale],
    )
    count = min(per_root * np.sqrt(n), most[dimension - 1], 20 * n)
    if fine_scale == "white":  # noise hides detail
        count = min(count * (1 + 3 * lags.spatial_share()) / 4, max(2 * n, 1500))
    if fine_scale != "none" and dimension == 2:  # few sites cannot tell detail from the nugget
        count = min(count, max(data.totals.n_sites**2 / 100, 180))
    return int(max(count, _fewest(data, settings)))


def _fewest(data: Observations, settings: Settings) -> int:
    return 20 * data.geometry.space.dimension * settings.n_resolutions


def neighbour_radius(terms: Sequence[Term]) -> float:
    """Say how far δ's neighbours may lie. They fill M in, which only a small mesh can afford."""
    levels = [level for term in terms for level in term.resolutions]
    root = np.sqrt(sum(len(level.points) for level in levels))
    # Along further axes no mesh takes over from δ, so it must look farther.
    spacings = 160 / root if len(levels) < len(terms) else min(80 / root, 3)
    return float(max(spacings, 1.25) * levels[-1].interior / COVERING_RADIUS)
