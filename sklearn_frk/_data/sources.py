"""Sources of training rows and of sites, which map a function over chunks and combine results."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import numpy as np

from .._geometry import Extended, Geometry, Plane, Space
from .._geometry.plane import Reducer
from .._geometry.quadrature import Quadrature
from .._observation.observation_models import ObservationModel
from .._utils.typing import Array
from .._utils.workers import Workers, fold, paired_slices, slices
from .columns import Columns
from .design import Design
from .rows import CHUNK_ROWS, Rows
from .site_index import SiteIndex
from .sites import Contrasts, Sites
from .surface import VarianceSurface
from .tiling import Tiles

Result = TypeVar("Result")
Combine: TypeAlias = Callable[[Result, Result], Result]
# Merged sites that take no more memory than this are kept between passes.
_KEPT_BYTES = 2**27
_FEWEST_IN_A_RUN = 4096


class SiteSource(Protocol):
    """Chunks of merged sites."""

    @property
    def site_index(self) -> SiteIndex | None:
        """The rows, if they are in this process."""

    @property
    def tiles(self) -> Tiles[SiteIndex] | None:
        """The rows, if they are kept tile by tile elsewhere."""

    def reduce(
        self, function: Callable[[Sites, Contrasts], Result], combine: Combine[Result]
    ) -> Result:
        """Apply a function to each chunk of sites, and combine the results."""

    def scaled(self, surface: VarianceSurface) -> "SiteSource":
        """Return the same sites with their variances multiplied by the surface."""


@runtime_checkable
class SitesWithRows(Protocol):
    """A source of sites that also holds their unmerged rows. A sample does not."""

    def reduce_rows(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        """Make one pass over the rows, in the order of their sites."""


class RowSource(Protocol):
    """Chunks of rows of positive weight."""

    def reduce(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        """Apply a function to each chunk of rows, and combine the results."""

    def sites(self, design: Design) -> SiteSource:
        """Return the rows merged into sites, under this design."""

    def find(self, fingerprints: Array) -> "RowMatches":
        """Return the positions and fingerprints of the rows that have any of these fingerprints."""

    def without(self, found: "RowMatches") -> "RowSource":
        """Return the source without the matched rows."""


class RowMatches(NamedTuple):
    """The positions and fingerprints of the rows that a search has matched."""

    n_searched: int = 0
    positions: Array = np.zeros(0, np.int64)
    fingerprints: Array = np.zeros(0, np.uint64)

    @classmethod
    def among(cls, fingerprints: Array, rows: Rows) -> "RowMatches":
        """Match the dense rows of positive weight that have any of these fingerprints."""
        own = rows.fingerprints()
        positions = np.flatnonzero(np.isin(own, fingerprints) & (rows.weight > 0))
        return cls(len(rows), positions, own[positions])

    def then(self, later: "RowMatches") -> "RowMatches":
        """Append the matches in the next run of rows."""
        positions = np.append(self.positions, self.n_searched + later.positions)
        fingerprints = np.append(self.fingerprints, later.fingerprints)
        return RowMatches(self.n_searched + later.n_searched, positions, fingerprints)


class LocalRows:
    """Rows in memory or memory-mapped, mapped by threads."""

    def __init__(self, rows: Rows, workers: Workers) -> None:
        self._rows = rows
        self._workers = workers
        self._left_out = RowMatches().positions

    def reduce(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        runs = slices(len(self._rows), CHUNK_ROWS)
        read = partial(self._rows.weighted, left_out=self._left_out)
        parts = self._workers.map(lambda run: function(read(run)), runs, "reading")
        return fold(parts, combine)

    def sites(self, design: Design) -> "LocalSites":
        index = SiteIndex.of(self._rows, design, self._workers).without(self._left_out)
        return LocalSites(index, design, self._workers)

    def find(self, fingerprints: Array) -> RowMatches:
        runs = slices(len(self._rows), CHUNK_ROWS)
        matches = (RowMatches.among(fingerprints, self._rows.take(run)) for run in runs)
        return fold(matches, RowMatches.then)

    def without(self, found: RowMatches) -> "LocalRows":
        fewer = LocalRows(self._rows, self._workers)
        fewer._left_out = found.positions
        return fewer


class LocalSites:
    """Sites merged from an index of the rows, mapped by threads."""

    tiles = None

    def __init__(
        self,
        site_index: SiteIndex,
        design: Design,
        workers: Workers,
        surface: VarianceSurface | None = None,
    ) -> None:
        self.site_index = site_index
        self._design = design
        self._workers = workers
        self._surface = surface
        self._kept: dict[int, tuple[Sites, Contrasts]] = {}
        self._chunks = site_index.chunks()

    def reduce(
        self, function: Callable[[Sites, Contrasts], Result], combine: Combine[Result]
    ) -> Result:
        parts = self._workers.map(lambda run: function(*self._merged(run)), self._chunks, "pass")
        return fold(parts, combine)

    def reduce_rows(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        index = self.site_index
        count = len(index.order)
        runs = paired_slices(count, CHUNK_ROWS)
        parts = self._workers.map(lambda run: function(index.take(index.order[run])), runs, "pass")
        return fold(parts, combine)

    def scaled(self, surface: VarianceSurface) -> "LocalSites":
        self._kept.clear()  # frees memory for the scaled sites
        return LocalSites(self.site_index, self._design, self._workers, surface)

    def _merged(self, run: slice) -> tuple[Sites, Contrasts]:
        merged = self._kept.get(run.start)
        if merged is None:
            merged = self.site_index.merged(self._design, run, self._surface)
        sites, _ = merged
        size = sum(part.nbytes for part in sites.arrays)
        if size * len(self._chunks) <= _KEPT_BYTES:
            self._kept[run.start] = merged
        return merged


class SampledSites:
    """A sample of the sites, held in this process, for pilot fits and first estimates."""

    site_index = None
    tiles = None

    def __init__(self, sites: Sites, contrasts: Contrasts, workers: Workers) -> None:
        self._sites = sites
        self._contrasts = contrasts
        self._workers = workers

    def reduce(
        self, function: Callable[[Sites, Contrasts], Result], combine: Combine[Result]
    ) -> Result:
        runs = slices(len(self._sites), max(len(self._sites) // 4 + 1, _FEWEST_IN_A_RUN))

        def apply(run: slice) -> Result:
            # The first run carries all the contrasts.
            contrasts = self._contrasts if run.start == 0 else self._contrasts.in_part(0)
            return function(self._sites[run], contrasts)

        return fold(self._workers.map(apply, runs, "pass"), combine)

    def scaled(self, surface: VarianceSurface) -> "SampledSites":
        sites = self._sites.scaled(surface)
        contrasts = self._contrasts
        # Which sites the contrasts came from is not known, so they take the usual scale.
        log_scale = np.mean(np.log(self._sites.weight / sites.weight))
        log_determinant = contrasts.log_determinant + contrasts.count * log_scale
        contrasts = replace(contrasts.times(np.exp(-log_scale)), log_determinant=log_determinant)
        return SampledSites(sites, contrasts, self._workers)


@dataclass(frozen=True)
class TrainingRows:
    """Rows whose values have passed every check, and how they are to be read."""

    source: RowSource
    columns: Columns  # with a geometry in the user's units
    observation: ObservationModel
    n_fields: int  # the columns of y
    workers: Workers
    outliers: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # their positions in X

    def without(self, outliers: RowMatches) -> "TrainingRows":
        """Return a copy whose ``outliers`` are these rows alone, with a new bounding box."""
        source = self.source.without(outliers)
        columns = self.columns
        space = type(columns.geometry.space)
        further = list(columns.geometry.further)
        geometry = enclose(source, space, columns.coordinates, further, columns.quadrature)
        columns = replace(columns, geometry=geometry, row_terms=())
        return replace(self, source=source, columns=columns, outliers=outliers.positions)


def enclose(
    rows: RowSource,
    space: type[Space],
    coordinates: Array,
    further: list[str],
    quadrature: Quadrature | None = None,
) -> Geometry:
    """The geometry of the rows in the user's units. The last coordinates are the further axes."""

    def over(columns: Array) -> Reducer:
        return lambda function, combine: rows.reduce(
            lambda chunk: function(chunk.X[:, columns], chunk.weight, chunk.y[:, 0]), combine
        )

    spatial, others = np.split(coordinates, [len(coordinates) - len(further)])
    geometry = space.enclosing(over(spatial))
    _require_two_sites(geometry)
    if quadrature is not None:
        geometry = space.enclosing(
            lambda function, combine: rows.reduce(
                lambda chunk: function(*_with_corners(quadrature, spatial, chunk)), combine
            )
        )
    if not further:
        return geometry
    box = Plane.enclosing(over(others))
    return Extended(geometry, further, box.lower, box.upper, box.units)


def _with_corners(quadrature: Quadrature, spatial: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """Coordinates, weights and values at each row's centre and two corners of its bounding box."""
    coordinates = rows.X[:, None, spatial].repeat(3, axis=1)
    coordinates[:, 1:, :2] += quadrature.corners[rows.shapes]
    return coordinates.reshape(-1, len(spatial)), rows.weight.repeat(3), rows.y[:, 0].repeat(3)


def _require_two_sites(geometry: Geometry) -> None:
    extent = (geometry.upper - geometry.lower).max()
    if extent < 0:
        raise ValueError("Every sample_weight is zero. Give at least two sites a positive weight.")
    if extent <= 1e-13 * np.abs(geometry.region).max():
        raise ValueError(
            "All rows lie at one site (1 sample location), and kriging needs at least two. "
            "Check that coords names the columns that hold the coordinates."
        )
