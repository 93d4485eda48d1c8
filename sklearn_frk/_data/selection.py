"""Bounded selections of the sites, the same however the rows are ordered or partitioned."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._geometry import Geometry
from .._utils.typing import Array
from .keys import coarsened, site_hash, site_keys
from .sites import Contrasts, Sites, first_of_runs
from .sources import SiteSource

SAMPLE_SITES = 150_000
PATCH_SITES = 20_000
_SITES_PER_PATCH = 128
_CELL_BITS = 16  # a grid of 256 × 256 cells in the plane


def select(source: SiteSource, geometry: Geometry, n_sites: int) -> tuple[Sites, Array, Sites]:
    """The sample, a site of each cell, and the patches that ``Observations`` holds."""
    share = SAMPLE_SITES / n_sites
    sample, cell_sites = source.reduce(partial(_draw, geometry, share), partial(_join, geometry))
    if len(sample) < 2:
        raise ValueError(
            "Nearly all sites crowd into a millionth of their bounding box. Remove the rows whose "
            "coordinates are fill values or mistakes."
        )
    # Runs of keys are compact in space, and the sample shows how long a run must be.
    starts = sample.keys[:: max(1, round(_SITES_PER_PATCH * min(share, 1)))]
    period = max(1, min(round(n_sites / PATCH_SITES), len(starts) // 8))
    in_patches = partial(_in_patches, starts, period)
    patches = in_patches(sample, None) if share >= 1 else source.reduce(in_patches, union)
    is_whole = share >= 1 and sample.supports is None
    return sample, cell_sites.points[: 0 if is_whole else None], patches


def _draw(geometry: Geometry, share: float, sites: Sites, _: Contrasts) -> tuple[Sites, Sites]:
    sample = sites[np.flatnonzero(site_hash(geometry, sites.keys) <= share)]
    if sites.supports is not None:  # the knots must cover more than the centres
        points = sites.nodes.points
        keys, first = np.unique(site_keys(geometry, geometry.coordinates(points)), True)
        sites = Sites(keys, points[first], np.ones((len(keys), 0)), *np.ones((2, len(keys))))
    return sample, _one_per_cell(geometry, sites)


def _join(
    geometry: Geometry, first: tuple[Sites, Sites], second: tuple[Sites, Sites]
) -> tuple[Sites, Sites]:
    sample, cell_sites = map(union, first, second)
    return sample, _one_per_cell(geometry, cell_sites)


def _one_per_cell(geometry: Geometry, sites: Sites) -> Sites:
    cells = coarsened(geometry, sites.keys, _CELL_BITS)
    return replace(sites, table=sites.table[:, :0])[np.flatnonzero(first_of_runs(cells))]


def _in_patches(starts: Array, period: int, sites: Sites, _: Contrasts | None) -> Sites:
    return sites[np.flatnonzero(starts.searchsorted(sites.keys, side="right") % period == 0)]


def union(first: Sites, second: Sites) -> Sites:
    """Join two sets of sites in the order of their keys. A site that both hold is kept once."""
    both = first + second
    order = both.keys.argsort(kind="stable")
    return both[order[first_of_runs(both.keys[order])]]
