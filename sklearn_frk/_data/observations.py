"""The training data merged into sites, with their totals and samples of bounded size.

The samples are the same however the rows are ordered or partitioned.
"""

import math
import operator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._basis.knot_layout import Footprint
from .._geometry import Geometry
from .._observation.observation_models import Generalized
from .._utils.cache import Cache
from .._utils.memory import fits_in_memory
from .._utils.typing import Array
from .._utils.workers import Workers
from .columns import Columns
from .design import Design, merge_triangles, triangle_of
from .keys import coarsened, site_hash, site_keys
from .rows import Rows
from .sites import Contrasts, Sites, first_of_runs
from .sources import LocalRows, RowSource, SampledSites, SiteSource, SitesWithRows, TrainingRows
from .surface import VarianceSurface

_MAX_STRATA = 12
_N_RUNS = 24  # the number of clusters that ``Observations.runs`` aims at
_CRESSIE_HAWKINS = 0.457  # (E √|z|)⁴ for a standard normal z
SAMPLE_SITES = 150_000
PATCH_SITES = 20_000
_SITES_PER_PATCH = 128
_CELL_BITS = 16  # a grid of 256 × 256 cells in the plane


@dataclass(frozen=True)
class Totals:
    """Counts and sums over the sites that do not depend on any parameter."""

    n_sites: int
    contrasts: Contrasts
    log_v_fine: float
    log_v_noise: float
    root_residual: float  # Σ √|r| over the least-squares residuals r
    ratios: Array  # the distinct values of v_ε / v_δ, cut short if there are many

    @classmethod
    def of(cls, n_fields: int, sites: Sites, contrasts: Contrasts) -> "Totals":
        log_v_fine = float(np.log(sites.v_fine).sum())
        log_v_noise = -float(np.log(sites.weight).sum())
        root_residual = float(np.sqrt(np.abs(sites.table[:, -n_fields:])).sum()) / n_fields
        ratios = _distinct(1 / (sites.weight * sites.v_fine))
        return cls(len(sites), contrasts, log_v_fine, log_v_noise, root_residual, ratios)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.n_sites + other.n_sites,
            self.contrasts + other.contrasts,
            self.log_v_fine + other.log_v_fine,
            self.log_v_noise + other.log_v_noise,
            self.root_residual + other.root_residual,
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

    @property
    def robust_variance(self) -> float:
        """Cressie and Hawkins's variance of the least-squares residuals, unweighted."""
        return (self.root_residual / self.n_sites) ** 4 / _CRESSIE_HAWKINS

    @property
    def is_stratified(self) -> bool:
        """Whether v_ε / v_δ takes so few values that each can have statistics of its own."""
        return len(self.ratios) <= _MAX_STRATA

    @property
    def separates_variances(self) -> bool:
        """Whether the likelihood can tell σδ² from σε²."""
        return len(self.ratios) > 1 or self.contrasts.count > 0


def _distinct(ratios: Array) -> Array:
    """The values that differ by more than rounding, up to one more than there may be strata."""
    ratios = np.unique(ratios)
    differs = np.append(True, ratios[1:] > ratios[:-1] * (1 + 1e-12))
    return np.asarray(ratios[differs][: _MAX_STRATA + 1])


@dataclass(frozen=True)
class Observations:
    """A source of all the sites, and samples of them that are held in this process."""

    training: TrainingRows
    design: Design
    source: SiteSource
    totals: Totals
    sample: Sites  # spread evenly over the data
    cell_sites: Array  # a point in each occupied cell of a coarse grid, for what the sample misses
    patches: Sites  # clusters of neighbouring sites, for estimates at short lags
    surface: VarianceSurface | None = None  # applied to the source, but not to the samples
    beta_precision: Array | float = 0.0  # of a prior on β, in working units
    _cache: Cache = field(default_factory=Cache, init=False, repr=False, compare=False)

    @property
    def workers(self) -> Workers:
        return self.training.workers

    @property
    def family(self) -> Generalized | None:
        """The observation model if it has a link; None if y or a power of y has normal errors."""
        observation = self.training.observation
        return observation if isinstance(observation, Generalized) else None

    @property
    def is_censored(self) -> bool:
        index = self.source.site_index
        return index is not None and index.rows.censoring is not None

    @property
    def geometry(self) -> Geometry:
        return self.design.columns.geometry

    @property
    def n_fields(self) -> int:
        return int(self.design.least_squares.shape[1])

    @property
    def footprint(self) -> Footprint:
        """Points that cover the sites, with their typical distances."""
        return self._cache.get("footprint", self._find_footprint)

    def _find_footprint(self) -> Footprint:
        return Footprint(self.geometry, self.sample.points, self.cell_sites, self.area_spacing / 2)

    @property
    def area_spacing(self) -> float:
        """The usual distance between sites if some are areas, whose centres may coincide; or 0."""
        return 0.0 if self.sample.supports is None else self.sample.supports.quadrature.spacing

    @property
    def spatial_footprint(self) -> Footprint:
        """The footprint of the places, which ignores time and any height on the sphere."""
        return self._cache.get("spatial_footprint", self._find_spatial_footprint)

    def share_footprints(self, other: "Observations") -> None:
        """Reuse the footprints of observations whose samples lie at the same points."""
        self._cache.put(footprint=other.footprint, spatial_footprint=other.spatial_footprint)

    def _find_spatial_footprint(self) -> Footprint:
        if not self.geometry.further:
            return self.footprint
        sample = np.unique(self.geometry.places(self.sample.points), axis=0)
        cell_sites = np.unique(self.geometry.places(self.cell_sites), axis=0)
        if len(sample) < 2:  # the sample has missed all places but one
            sample = np.vstack([sample, cell_sites])
        return Footprint(self.geometry.space, sample, cell_sites, self.area_spacing / 2)

    @property
    def n_places(self) -> int:
        """Estimate the number of distinct places: those in the sample, plus those it missed."""
        if not self.geometry.further:
            return self.totals.n_sites
        _, counts = np.unique(self.geometry.places(self.sample.points), axis=0, return_counts=True)
        missed = np.sum(counts == 1) * max(self.totals.n_sites / len(self.sample) - 1, 0)
        return len(counts) + int(missed)

    @property
    def is_tiled(self) -> bool:
        """Whether the sites are kept in tiles on Dask, and the sample holds only some of them."""
        return self.source.tiles is not None and len(self.sample) < self.totals.n_sites

    @property
    def n_copies(self) -> int:
        """The number of rows left out as copies of a neighbouring site's reading."""
        index = self.source.site_index
        tiles = self.source.tiles
        if tiles is not None:
            return int(tiles.reduce(operator.attrgetter("n_copies"), operator.add))
        return 0 if index is None else index.n_copies

    def embedded_in(self, geometry: Geometry) -> "Observations":
        """Re-embed the samples' points in another geometry. Only a pilot fit may use this."""
        sample = replace(self.sample, points=geometry.embed(self.sample.points), supports=None)
        patches = replace(self.patches, points=geometry.embed(self.patches.points), supports=None)
        design = replace(self.design, columns=replace(self.design.columns, geometry=geometry))
        cell_sites = geometry.embed(self.cell_sites)
        return replace(self, design=design, sample=sample, patches=patches, cell_sites=cell_sites)

    def gathered(self) -> Sites:
        """All the sites in this process, in the order of their keys."""
        sites: Sites = self.source.reduce(lambda sites, _: sites, operator.add)
        return sites if self.source.tiles is None else sites[sites.keys.argsort()]

    def scaled(self, surface: VarianceSurface) -> "Observations":
        """A copy whose source has its variances multiplied by a local variance."""
        return self._with_source(self.source.scaled(surface), surface)

    def thinned(self, count: int, with_patches: bool = False) -> "Observations":
        """Keep about ``count`` sites, or return ``self`` if that is at least half of them."""
        share = count / self.totals.n_sites
        sites = self.sample[site_hash(self.geometry, self.sample.keys) < share]
        is_poor = share >= 0.5 or len(sites) < count / 4  # sites may crowd into one hash cell
        needs_sample = with_patches and self.is_tiled  # tiles give δ no derivatives
        if is_poor and not needs_sample:
            return self
        sites = union(sites, self.runs(count)) if with_patches else sites
        return self._with_rows_at(sites) if self.family else self.among(sites)

    def _with_rows_at(self, sites: Sites) -> "Observations":
        """Keep the unmerged rows of these sites, which a family needs; or all, if they are many."""
        assert isinstance(self.source, SitesWithRows)
        n_rows = self.source.reduce_rows(len, operator.add) * len(sites) / self.totals.n_sites
        if not fits_in_memory(4 * n_rows * (len(self.design.columns) + 10)):
            return self
        at_sites = partial(_rows_at, self.design.columns, sites.keys)
        rows = Rows.joined(self.source.reduce_rows(at_sites, operator.add))
        return self._with_source(LocalRows(rows, self.workers).sites(self.design), None)

    def runs(self, count: int) -> Sites:
        """Return up to about ``count`` sites, in clusters of neighbours spread over the data."""
        run = np.arange(len(self.patches)) // (count // _N_RUNS)
        period = math.ceil(len(self.patches) / count)
        return self.patches[run % period == 0]

    def among(self, sites: Sites) -> "Observations":
        """Keep only these sites, with a proportional share of the within-site contrasts."""
        contrasts = self.totals.contrasts.in_part(len(sites) / self.totals.n_sites)
        # A trace of ridge keeps β defined should the selection miss a rare category.
        ridge = 1e-6 / self.design.variance * np.eye(self.design.rank)
        return replace(self.with_sites(sites, contrasts), beta_precision=ridge)

    def with_sites(self, sites: Sites, contrasts: Contrasts) -> "Observations":
        """Replace the source by sites that are held in this process."""
        return self._with_source(SampledSites(sites, contrasts, self.workers), None)

    def _with_source(self, source: SiteSource, surface: VarianceSurface | None) -> "Observations":
        totals = source.reduce(partial(Totals.of, self.n_fields), operator.add)
        other = replace(self, source=source, totals=totals, surface=surface)
        other.share_footprints(self)
        return other


def observe(training: TrainingRows, geometry: Geometry) -> Observations:
    """Find the design, merge the rows into sites in a geometry, and draw the samples of those."""
    rows = training.source
    observation = training.observation
    n_fields = training.n_fields
    columns = replace(training.columns, geometry=geometry)
    triangle = rows.reduce(partial(triangle_of, columns, observation), merge_triangles)
    design = Design.from_triangle(columns, observation, triangle, n_fields)
    design = with_covariate_range(design, rows)
    source = rows.sites(design)
    totals = source.reduce(partial(Totals.of, n_fields), operator.add)
    _require_enough_rows(totals.n_rows, design)
    # A few enormous weights would leave the weighted residuals with next to no variance.
    variance = max(design.variance, totals.robust_variance / 4)
    if totals.n_rows <= design.rank:  # the mean interpolates, so residuals give no scale
        variance_of_y = np.sum((triangle[1:, -n_fields:] / triangle[0, 0]) ** 2) / n_fields
        variance = max(variance, variance_of_y)
    design = replace(design, variance=float(variance))
    samples = _samples(source, geometry, totals.n_sites)
    return Observations(training, design, source, totals, *samples)


def of_sites(training: TrainingRows, design: Design, source: SiteSource) -> Observations:
    """The totals and the samples of rows that are already merged under a design."""
    totals = source.reduce(partial(Totals.of, training.n_fields), operator.add)
    samples = _samples(source, design.columns.geometry, totals.n_sites)
    return Observations(training, design, source, totals, *samples)


def with_covariate_range(design: Design, rows: RowSource) -> Design:
    """The design, with the range of its covariates over these rows."""
    if not design.columns.n_covariates:
        return design
    return replace(design, covariates=rows.reduce(design.covariate_range, operator.add))


def _require_enough_rows(n_rows: int, design: Design) -> None:
    columns = design.columns
    needed = 2 + len(columns.coordinates) if columns.trend == "linear" else 3
    if n_rows < needed:
        raise ValueError(
            f"Too few rows: {n_rows} distinct samples leave nothing to estimate a covariance "
            f"from, and trend={columns.trend!r} needs at least {needed}. Add data."
        )


def _samples(source: SiteSource, geometry: Geometry, n_sites: int) -> tuple[Sites, Array, Sites]:
    """Return the ``sample``, ``cell_sites`` and ``patches`` of ``Observations``."""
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
    if is_whole:  # the sample misses nothing
        cell_sites = cell_sites[:0]
    return sample, cell_sites.points, patches


def _draw(geometry: Geometry, share: float, sites: Sites, _: Contrasts) -> tuple[Sites, Sites]:
    """A share of a chunk's sites, chosen by their hashes, and one site in each coarse cell."""
    sample = sites[np.flatnonzero(site_hash(geometry, sites.keys) <= share)]
    if sites.supports is not None:  # the knots must cover more than the centres
        points = sites.nodes.points
        keys = site_keys(geometry, geometry.coordinates(points))
        keys, first = np.unique(keys, return_index=True)
        ones = np.ones(len(keys))
        sites = Sites(keys, points[first], np.empty((len(keys), 0)), weight=ones, v_fine=ones)
    return sample, _one_per_cell(geometry, sites)


def _join(
    geometry: Geometry, first: tuple[Sites, Sites], second: tuple[Sites, Sites]
) -> tuple[Sites, Sites]:
    """Combine what ``_draw`` has returned for two chunks."""
    sample, cell_sites = map(union, first, second)
    return sample, _one_per_cell(geometry, cell_sites)


def _one_per_cell(geometry: Geometry, sites: Sites) -> Sites:
    """The first site in each cell of a coarse grid, without its table."""
    cells = coarsened(geometry, sites.keys, _CELL_BITS)
    return replace(sites, table=sites.table[:, :0])[np.flatnonzero(first_of_runs(cells))]


def _rows_at(columns: Columns, keys: Array, rows: Rows) -> list[Rows]:
    return [rows.take(np.flatnonzero(np.isin(columns.keys(rows), keys)))]


def _in_patches(starts: Array, period: int, sites: Sites, _: Contrasts | None) -> Sites:
    """The sites in one of every ``period`` runs of keys, which begin at ``starts``."""
    run = starts.searchsorted(sites.keys, side="right")
    return sites[np.flatnonzero(run % period == 0)]


def union(first: Sites, second: Sites) -> Sites:
    """Join two sets of sites in the order of their keys. A site that both hold is kept once."""
    both = first + second
    order = both.keys.argsort(kind="stable")
    return both[order[first_of_runs(both.keys[order])]]
