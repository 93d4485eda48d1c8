"""Whether the basis that the user asked for covers the data, and fits in memory."""

import numpy as np

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..._data.rows import CHUNK_ROWS
from ..._utils.memory import require_memory
from ..._utils.warning import warn
from ..settings import Settings

_WIDE_KNOTS = 500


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
    warn(message)


def require_basis_memory(observations: Observations, basis: Basis) -> None:
    """Refuse a basis whose rows, overlaps or products with the data would not fit in memory."""
    order, n_rows = len(basis.knots), min(observations.totals.n_sites, CHUNK_ROWS)
    if not order:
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
    """The mean over an area links every two knots that it meets."""
    sites, index = observations.gathered(), observations.source.site_index
    assert sites.supports is not None
    assert index is not None
    sites = sites[np.flatnonzero(sites.supports.radii > 2 * basis.radii.min())]
    counts = np.diff(sites.nodes.matrices(basis)[0].indptr) if len(sites) else np.zeros(0)
    if not (is_wide := counts > _WIDE_KNOTS).any():
        return
    rows = np.sort(index.order[index.keys.searchsorted(sites.keys[is_wide])])
    problem = (
        f"{len(rows)} row(s) of X (at positions {rows[:5].tolist()}) each span up to "
        f"{counts.max():,} of the {len(basis.knots):,} knots"
    )
    remedy = "Drop those rows, since so wide a mean says little of the map, or use fewer n_knots."
    n_links = min(np.sum(counts[is_wide].astype(float) ** 2), len(basis.knots) ** 2)
    require_memory(30 * n_links, f"A fit in which {problem}", remedy)
    warn(f"{problem}, which makes the factor dense there and the fit slow. {remedy}")
