"""How many knots there are and where they lie, and checks that they cover the data and fit."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._basis.bisquare import COVERING_RADIUS, Basis, Knots
from ..._basis.knot_layout import LayoutRule, extended, given_knots, lay_knots
from ..._data.observations import Observations
from ..._data.rows import CHUNK_ROWS
from ..._geometry import Geometry
from ..._model.terms.mesh_field import MeshField
from ..._model.terms.term import Term
from ..._utils.memory import require_memory
from ..._utils.typing import Array
from ..._utils.warning import warn
from ...exceptions import ModelWarning
from ..settings import Settings
from .semivariogram import ShortLags

SMALLEST_NORMALISED_B = 0.9  # a normalised basis must reach the middle of each simplex
MESH_LAYOUT = LayoutRule(separation=8.0, widest_margin=3.0, is_mesh=True)
# For each kind of δ: c in c √n knots where near readings differ by noise alone, the same where they
# have no noise and δ is rough, and the most knots on a line, in the plane and in a volume.
# As n grows, a factorisation then costs less than a pass over the data.
_KNOTS = {
    "matern": (6, 8, (4_000, 4_500, 2_000)),
    "white": (10, 96, (4_000, 200_000, 5_000)),
    "none": (16, 16, (4_000, 40_000, 3_000)),
}
_FEW_KNOTS = 180  # fewer would save no time
_MOST_THINNINGS = 3
_WIDE_KNOTS = 500
_MOST_ABSENT = 0.25


def require_mesh_memory(n_knots: int, dimension: int) -> None:
    per_knot = 250 * n_knots ** (1 / 3) if dimension == 3 else 3_200  # the factor fills in
    require_memory(per_knot * n_knots, f"A mesh of {n_knots:,} knots", "Use a smaller n_knots.")


def lay_out(
    data: Observations,
    settings: Settings,
    lags: ShortLags,
    fine_scale: str,
    smoothness: float = 0.5,
) -> Knots:
    """Return the user's knots, or else a mesh whose size suits the kind of δ in ``fine_scale``."""
    if settings.knots is not None:
        knots = given_knots(data.spatial_footprint, settings.knots)
        check_support(data, Basis(knots, np.resize(settings.b, settings.n_resolutions)), settings)
        return knots
    if settings.b.min() < SMALLEST_NORMALISED_B:
        raise ValueError(
            f"b={settings.b.min():g} would leave data uncovered between the knots of the mesh. "
            f"Use a b of at least {SMALLEST_NORMALISED_B} (1.5 is usual)."
        )
    count = n_knots(data, settings, lags, fine_scale, smoothness)
    knots = lay_knots(data.spatial_footprint, count, settings.n_resolutions, MESH_LAYOUT)
    if fine_scale != "matern" or settings.n_knots is not None:
        return knots
    # δ's neighbours lie within a few spacings, which must span the gaps between survey lines.
    for _ in range(_MOST_THINNINGS):
        ratio = knots.resolutions[-1].spacing / (2 * data.spatial_footprint.usual_distance + 1e-300)
        if ratio > 0.9:
            break
        count = max(int(count * ratio**data.geometry.space.dimension), _fewest(data, settings))
        knots = lay_knots(data.spatial_footprint, count, settings.n_resolutions, MESH_LAYOUT)
    return knots


def n_knots(
    data: Observations,
    settings: Settings,
    lags: ShortLags,
    fine_scale: str,
    smoothness: float = 0.5,
) -> int:
    """Return the number of knots asked for, or by default a bounded multiple of √places."""
    if settings.n_knots is not None:
        return settings.n_knots
    n = data.n_places
    dimension = data.geometry.space.dimension
    noisy, exact, most = _KNOTS[fine_scale]
    for_smoothness = exact * (smoothness + 0.5)  # in a smooth δ, near sites screen the rest less
    per_root = noisy * (for_smoothness / noisy) ** lags.spatial_share()  # noise hides detail
    count = min(max(per_root * np.sqrt(n), _FEW_KNOTS), most[dimension - 1], 20 * n)
    if fine_scale == "white":
        count = min(count, max(2 * n, 1500))
    # Detail that is finer than the sites' spacing cannot be told from the nugget.
    if dimension == 1:
        count = min(count, n / 2)
    if dimension == 2 and fine_scale != "none":
        count = min(count, max(data.totals.n_sites**2 / 100, _FEW_KNOTS))
    return int(max(count, _fewest(data, settings)))


def _fewest(data: Observations, settings: Settings) -> int:
    return 20 * data.geometry.space.dimension * settings.n_resolutions


def neighbour_radius(terms: Sequence[Term], geometry: Geometry) -> float:
    """The greatest distance to a neighbour of δ. It shrinks on large meshes, to keep M sparse."""
    levels = [level for term in terms for level in term.resolutions]
    root = np.sqrt(sum(len(level.points) for level in levels))
    # Further axes have no mesh, so δ needs a larger radius there.
    spacings = 160 / root if geometry.further else min(80 / root, 3)
    return float(max(spacings, 1.25) * levels[-1].interior / COVERING_RADIUS)


def sites_beyond(basis: Basis, data: Observations) -> Array:
    """Return the places at which the basis lacks over 25% of the finest field's variance."""
    points = data.spatial_footprint.points
    finest = len(basis.knots.resolutions) - 1
    if finest < 0:  # a Variogram has no knots, and holds everywhere
        return points[:0]
    return np.asarray(points[basis.lost_share(finest, points) > _MOST_ABSENT])


def extended_over(field: MeshField, data: Observations) -> MeshField:
    """Return a field whose lattice covers the data too. Its parameters hold wherever it is laid."""
    resolution = extended(field.resolution, data.spatial_footprint, MESH_LAYOUT)
    require_mesh_memory(len(resolution.points), field.space.dimension)
    return replace(field, resolution=resolution)


def check_support(observations: Observations, basis: Basis, settings: Settings) -> None:
    """Refuse a b, or knots, that leave sites outside every basis function.

    A few such sites among the user's own knots may be meant, and draw only a warning.
    """
    points = observations.geometry.places(observations.sample.points)
    points = points[:: 1 + len(points) // 10_000]
    uncovered = np.ones(len(points), dtype=bool)
    for level, chord in zip(basis.knots.resolutions, basis.chords, strict=True):
        uncovered &= level.tree.query(points)[0] > chord * (1 + 1e-9)
    if not uncovered.any():
        return
    message = (
        f"With b={', '.join(f'{b:g}' for b in settings.b)}, {uncovered.mean():.1%} of the sites "
        "lie outside every basis function, whose radius is b times the least distance between "
        "knots. Raise b (1.5 is usual), or use knots that are evenly spaced and span the data."
    )
    if settings.knots is None or uncovered.mean() > 0.5:
        raise ValueError(message)
    warn(message, ModelWarning)


def require_basis_memory(observations: Observations, basis: Basis) -> None:
    """Refuse a basis whose rows, overlaps or products with the data would not fit in memory."""
    order = len(basis.knots)
    n_rows = min(observations.totals.n_sites, CHUNK_ROWS)
    if not basis.knots.resolutions:
        return
    require_memory(
        8 * n_rows * basis.functions_per_point + 6 * order * basis.count_within(2.0),
        f"A basis of {order:,} knots with b={basis.b.max():g}",
        "Use a smaller b (1.5 is usual) or n_knots.",
    )
    require_memory(
        order * (130 * observations.n_fields + 10 * observations.design.rank),
        f"A fit of {order:,} knots to {observations.sample.table.shape[1]:,} columns",
        "Use a smaller n_knots, fewer covariates, or fit the columns of y in batches.",
    )
    if observations.sample.supports is not None:
        _check_wide_areas(observations, basis)


def _check_wide_areas(observations: Observations, basis: Basis) -> None:
    """Check the memory for areas that meet over 500 knots, each of which makes a dense block."""
    sites = observations.gathered()
    index = observations.source.site_index
    assert sites.supports is not None
    assert index is not None
    sites = sites[np.flatnonzero(sites.supports.radii > 2 * basis.radii.min())]
    counts = np.diff(sites.nodes.matrices(basis)[0].indptr) if len(sites) else np.zeros(0)
    is_wide = counts > _WIDE_KNOTS
    if not is_wide.any():
        return
    rows = np.sort(index.order[index.keys.searchsorted(sites.keys[is_wide])])
    problem = (
        f"{len(rows)} row(s) of X (at positions {rows[:5].tolist()}) each span up to "
        f"{counts.max():,} of the {len(basis.knots):,} knots"
    )
    remedy = "Drop those rows, since so wide a mean says little of the map, or use fewer n_knots."
    n_links = min(np.sum(counts[is_wide].astype(float) ** 2), len(basis.knots) ** 2)
    require_memory(30 * n_links, f"A fit in which {problem}", remedy)
    logging.getLogger("sklearn_frk").info("%s, which makes the fit slow. %s", problem, remedy)
