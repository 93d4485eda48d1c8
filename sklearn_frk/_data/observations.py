"""The training data as estimation sees them: merged sites, their totals, and samples of them."""

import operator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._basis.layout import Footprint
from .._geometry import Geometry
from .._model.observation.models import Generalized
from .._utils.typing import Array
from .._utils.workers import Workers
from .design import Design, merge_triangles, triangle_of
from .keys import site_hash
from .selection import select, union
from .sites import Contrasts, Sites
from .sources import RowSource, SampledSites, SiteSource
from .surface import VarianceSurface
from .training import TrainingRows

_MAX_STRATA = 12
_N_RUNS = 24


@dataclass(frozen=True)
class Totals:
    """Counts and sums that no parameter changes."""

    n_sites: int
    contrasts: Contrasts
    log_v_fine: float
    log_v_noise: float
    root_residual: float  # of the absolute least-squares residuals
    ratios: Array  # the distinct values of v_ε / v_δ, cut short if there are many

    @classmethod
    def of(cls, n_fields: int, sites: Sites, contrasts: Contrasts) -> "Totals":
        """The totals of one chunk."""
        return cls(
            len(sites),
            contrasts,
            float(np.log(sites.v_fine).sum()),
            -float(np.log(sites.weight).sum()),
            float(np.sqrt(np.abs(sites.table[:, -n_fields:])).sum()) / n_fields,
            _distinct(1 / (sites.weight * sites.v_fine)),
        )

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
        return (self.root_residual / self.n_sites) ** 4 / 0.457

    @property
    def is_stratified(self) -> bool:
        """Whether v_ε / v_δ takes so few values that each can have statistics of its own."""
        return len(self.ratios) <= _MAX_STRATA

    @property
    def separates_variances(self) -> bool:
        """Whether the likelihood can tell σδ² from σε²."""
        return len(self.ratios) > 1 or self.contrasts.count > 0


def _distinct(ratios: Array) -> Array:
    ratios = np.unique(ratios)
    differs = np.append(True, ratios[1:] > ratios[:-1] * (1 + 1e-12))
    return np.asarray(ratios[differs][: _MAX_STRATA + 1])


@dataclass(frozen=True)
class Observations:
    """All the sites, and bounded selections of them that are held in this process."""

    training: TrainingRows
    design: Design
    source: SiteSource
    totals: Totals
    sample: Sites  # spread evenly over the data
    cell_sites: Array  # a point in each occupied cell of a coarse grid, for what the sample misses
    patches: Sites  # runs of neighbours, which keep the near pairs that a sample loses
    surface: VarianceSurface | None = None  # the source has it; the selections do not
    beta_precision: Array | float = 0.0  # of a prior on β, in working units

    @property
    def workers(self) -> Workers:
        return self.training.workers

    @property
    def family(self) -> Generalized | None:
        """The observation model, unless y or a power of it has normal errors."""
        observation = self.training.observation
        return observation if isinstance(observation, Generalized) else None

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
        return Footprint(self.geometry, self.sample.points, self.cell_sites, self.area_spacing / 2)

    @property
    def area_spacing(self) -> float:
        """The usual distance between sites if some are areas, whose centres may coincide; or 0."""
        return 0.0 if self.sample.supports is None else self.sample.supports.quadrature.spacing

    @cached_property
    def spatial_footprint(self) -> Footprint:
        """Where the data are in space, whatever their times and heights."""
        if not self.geometry.further:
            return self.footprint
        sample, cell_sites = (
            np.unique(self.geometry.places(points), axis=0)
            for points in (self.sample.points, self.cell_sites)
        )
        if len(sample) < 2:  # the sample has missed all places but one
            sample = np.vstack([sample, cell_sites])
        return Footprint(self.geometry.space, sample, cell_sites, self.area_spacing / 2)

    @property
    def n_places(self) -> int:
        """About how many distinct places there are: those in the sample, and those it missed."""
        if not self.geometry.further:
            return self.totals.n_sites
        _, counts = np.unique(self.geometry.places(self.sample.points), axis=0, return_counts=True)
        missed = np.sum(counts == 1) * max(self.totals.n_sites / len(self.sample) - 1, 0)
        return len(counts) + int(missed)

    @property
    def is_tiled(self) -> bool:
        """Whether the sites are kept elsewhere, and are more than the sample has brought here."""
        return self.source.tiles is not None and len(self.sample) < self.totals.n_sites

    @property
    def n_copies(self) -> int:
        """How many rows were left out for repeating the reading of a site beside theirs."""
        index, tiles = self.source.site_index, self.source.tiles
        if tiles is not None:
            return int(tiles.reduce(operator.attrgetter("n_copies"), operator.add))
        return 0 if index is None else index.n_copies

    def embedded_in(self, geometry: Geometry) -> "Observations":
        """Read the selections' points as coordinates in a geometry, for a pilot fit only."""
        sample, patches = (
            replace(sites, points=geometry.embed(sites.points), supports=None)
            for sites in (self.sample, self.patches)
        )
        design = replace(self.design, columns=replace(self.design.columns, geometry=geometry))
        cell_sites = geometry.embed(self.cell_sites)
        return replace(self, design=design, sample=sample, patches=patches, cell_sites=cell_sites)

    def gathered(self) -> Sites:
        """Gather all the sites in this process."""
        sites: Sites = self.source.reduce(lambda sites, _: sites, operator.add)
        return sites if self.source.tiles is None else sites[sites.keys.argsort()]

    def scaled(self, surface: VarianceSurface) -> "Observations":
        """Give the sites a local variance."""
        return self._of(self.source.scaled(surface), surface)

    def thinned(self, count: int, with_patches: bool = False) -> "Observations":
        """Draw about ``count`` of the sites, or keep them all if they are not many more."""
        share = count / self.totals.n_sites
        sites = self.sample[site_hash(self.geometry, self.sample.keys) < share]
        is_poor = share >= 0.5 or len(sites) < count / 4  # they may crowd into a cell of the hash
        if is_poor and not (with_patches and self.is_tiled):  # tiles give δ no derivatives
            return self
        return self.among(union(sites, self.patches) if with_patches else sites)

    def runs(self, count: int) -> Sites:
        """Pick at most about so many sites, in runs of neighbours that are spread over the data."""
        run = np.arange(len(self.patches)) // (count // _N_RUNS)
        return self.patches[run % -(-len(self.patches) // count) == 0]

    def among(self, sites: Sites) -> "Observations":
        """Keep a selection of the sites, with its share of what the repeated rows say."""
        contrasts = self.totals.contrasts.in_part(len(sites) / self.totals.n_sites)
        # A trace of ridge keeps β defined should the selection miss a rare category.
        ridge = 1e-6 / self.design.variance * np.eye(self.design.rank)
        return replace(self.with_sites(sites, contrasts), beta_precision=ridge)

    def with_sites(self, sites: Sites, contrasts: Contrasts) -> "Observations":
        """Put sites that are held in this process in the place of the source."""
        return self._of(SampledSites(sites, contrasts, self.workers), None)

    def _of(self, source: SiteSource, surface: VarianceSurface | None) -> "Observations":
        totals = source.reduce(partial(Totals.of, self.n_fields), operator.add)
        observations = replace(self, source=source, totals=totals, surface=surface)
        vars(observations).update(
            footprint=self.footprint, spatial_footprint=self.spatial_footprint
        )
        return observations


def observe(training: TrainingRows, geometry: Geometry) -> Observations:
    """Find the design, merge the rows into sites in a geometry, and draw the samples of those."""
    rows, observation, n_fields = training.source, training.observation, training.n_fields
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
        variance = max(
            variance, np.sum((triangle[1:, -n_fields:] / triangle[0, 0]) ** 2) / n_fields
        )
    design = replace(design, variance=float(variance))
    return Observations(training, design, source, totals, *select(source, geometry, totals.n_sites))


def with_covariate_range(design: Design, rows: RowSource) -> Design:
    """The design, knowing what its covariates span."""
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
