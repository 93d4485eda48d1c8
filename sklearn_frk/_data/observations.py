"""The data as estimation sees them: a source of sites, and what one survey of it found."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._space.geometry import Geometry
from .._space.layout import Footprint
from .._typing import Array
from .._workers import Workers
from .design import Columns, Design, merge_triangles
from .keys import coarsened, lottery
from .sites import Contrasts, Sites, first_of_runs
from .sources import RowSource, SampledSites, SiteSource

FOOTPRINT_SITES = 150_000
PATCH_SITES = 20_000
_PATCH_RUN = 128
MAX_STRATA = 12


@dataclass(frozen=True)
class Census:
    """Totals over the sites."""

    n_sites: int
    contrasts: Contrasts
    log_v_fine: float  # summed
    log_v_noise: float
    ratios: Array  # the distinct values of v_ε / v_δ, up to one more than MAX_STRATA

    @classmethod
    def of(cls, sites: Sites, contrasts: Contrasts) -> "Census":
        """The totals of one chunk."""
        logs = float(np.log(sites.v_fine).sum()), -float(np.log(sites.weight).sum())
        return cls(len(sites), contrasts, *logs, _distinct(1 / (sites.weight * sites.v_fine)))

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.n_sites + other.n_sites,
            self.contrasts + other.contrasts,
            self.log_v_fine + other.log_v_fine,
            self.log_v_noise + other.log_v_noise,
            _distinct(np.append(self.ratios, other.ratios)),
        )

    @property
    def n_rows(self) -> int:
        """The number of distinct rows."""
        return self.n_sites + self.contrasts.count

    @property
    def usual_v(self) -> Array:
        """The geometric means of v_δ and v_ε."""
        return np.asarray(np.exp(np.array([self.log_v_fine, self.log_v_noise]) / self.n_sites))


@dataclass(frozen=True)
class Observations:
    """All the sites, and bounded selections of them that are held in this process."""

    design: Design
    source: SiteSource
    census: Census
    sample: Sites  # spread evenly over the data
    outposts: Array  # a point in each occupied cell of a coarse grid, for what the sample misses
    patches: Sites  # runs of neighbours, which keep the near pairs that a sample loses
    workers: Workers

    @property
    def geometry(self) -> Geometry:
        """The space of the sites."""
        return self.design.columns.geometry

    @property
    def n_fields(self) -> int:
        """The number of columns of y."""
        return int(self.design.least_squares.shape[1])

    @cached_property
    def footprint(self) -> Footprint:
        """Where the data are."""
        return Footprint(self.geometry, self.sample.points, self.outposts)

    def thinned(self, count: int) -> "Observations":
        """About ``count`` of the sites, or these very observations if they are not many more."""
        if self.census.n_sites <= 2 * count:
            return self
        sites = self.sample[lottery(self.geometry, self.sample.keys) < count / self.census.n_sites]
        if len(sites) < count / 4:  # the sites crowd into a few cells of the lottery
            return self
        # A trace of ridge keeps β defined should the sample miss a rare category.
        ridge = np.arange(sites.table.shape[1]) < self.design.rank
        contrasts = Contrasts(np.diag(1e-6 * ridge / self.census.usual_v[1]))
        source = SampledSites(sites, contrasts, self.workers)
        return replace(self, source=source, census=source.reduce(Census.of, operator.add))


def observe(
    rows: RowSource,
    space: type[Geometry],
    coordinates: Array,
    covariates: Array,
    trend: str | None,
    n_fields: int,
    workers: Workers,
) -> Observations:
    """Find the geometry and the design, merge repeated sites, and survey them."""

    def over_coordinates(
        function: Callable[[Array, Array], Array], combine: Callable[[Array, Array], Array]
    ) -> Array:
        return rows.reduce(lambda chunk: function(chunk.X[:, coordinates], chunk.weight), combine)

    geometry = space.enclosing(over_coordinates)
    _require_two_sites(geometry)
    columns = Columns(geometry, coordinates, covariates, trend)
    triangle = rows.reduce(columns.triangle, merge_triangles)
    design = Design.from_triangle(columns, triangle, n_fields)
    source = rows.sites(design)
    census = source.reduce(Census.of, operator.add)
    _require_enough_rows(census.n_rows, design)
    if census.n_rows <= design.rank:  # the mean interpolates, so residuals give no scale
        spread = np.sum((triangle[1:, -n_fields:] / triangle[0, 0]) ** 2) / n_fields
        design = replace(design, variance=max(float(spread), design.variance))
    select = partial(_select, geometry, census.n_sites)
    sample, outposts, patches = source.reduce(select, partial(_join_selections, geometry))
    if min(len(sample), len(patches)) < 2:
        raise ValueError(
            "Nearly all sites crowd into a millionth of their bounding box. Remove the rows "
            "whose coordinates are fill values or mistakes."
        )
    return Observations(design, source, census, sample, outposts.points, patches, workers)


def _require_two_sites(geometry: Geometry) -> None:
    extent = (geometry.upper - geometry.lower).max()
    if extent < 0:
        raise ValueError("Every sample_weight is zero. Give at least two sites a positive weight.")
    if extent <= 1e-13 * np.abs(geometry.region).max():
        raise ValueError(
            "All rows lie at one site (1 sample location), and kriging needs at least two. "
            "Check that coords names the columns that hold the coordinates."
        )


def _require_enough_rows(n_rows: int, design: Design) -> None:
    columns = design.columns
    needed = 2 + len(columns.coordinates) if columns.trend == "linear" else 3
    if n_rows < needed:
        raise ValueError(
            f"Too few rows: {n_rows} distinct samples leave nothing to estimate a covariance "
            f"from, and trend={columns.trend!r} needs at least {needed}. Add data."
        )


def _select(geometry: Geometry, n_sites: int, sites: Sites, _: Contrasts) -> tuple[Sites, ...]:
    if n_sites <= FOOTPRINT_SITES:
        sample, outposts = sites, sites[:0]
    else:
        sample = sites[np.flatnonzero(lottery(geometry, sites.keys) < FOOTPRINT_SITES / n_sites)]
        outposts = _outposts(geometry, sites)
    # Runs of the order are compact in space, and each is drawn, or not, as a whole.
    drawn = lottery(geometry, sites.keys[::_PATCH_RUN]) < PATCH_SITES / n_sites
    return sample, outposts, sites[np.flatnonzero(drawn.repeat(_PATCH_RUN)[: len(sites)])]


def _join_selections(
    geometry: Geometry, first: tuple[Sites, ...], second: tuple[Sites, ...]
) -> tuple[Sites, ...]:
    sample, outposts, patches = map(Sites.joined, zip(first, second, strict=True))
    return sample, _outposts(geometry, outposts), patches


def _outposts(geometry: Geometry, sites: Sites) -> Sites:
    places = replace(sites, table=sites.table[:, :0])
    return places[np.flatnonzero(first_of_runs(coarsened(geometry, sites.keys, 16)))]


def _distinct(ratios: Array) -> Array:
    ratios = np.unique(ratios)
    return np.asarray(
        ratios[np.append(True, ratios[1:] > ratios[:-1] * (1 + 1e-12))][: MAX_STRATA + 1]
    )
