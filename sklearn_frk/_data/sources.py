"""Who maps a function over the chunks of the data and combines the results."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import numpy as np

from .._utils.typing import Array
from .._utils.workers import Workers, fold, slices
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
        """Make one pass over the sites."""

    def scaled(self, surface: VarianceSurface) -> "SiteSource":
        """Give the same sites a local variance."""


@runtime_checkable
class SitesWithRows(Protocol):
    """A source that can also give the rows behind its sites, as a sample cannot."""

    def reduce_rows(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        """Make one pass over the rows, in the order of their sites."""


class RowSource(Protocol):
    """Chunks of rows of positive weight."""

    def reduce(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        """Make one pass over the rows."""

    def sites(self, design: Design) -> SiteSource:
        """Merge the rows into sites."""

    def find(self, fingerprints: Array) -> "Found":
        """Find the rows that have any of some fingerprints."""

    def without(self, found: "Found") -> "RowSource":
        """Leave out rows that were found."""


class Found(NamedTuple):
    """Some of the rows. What is found in successive runs of rows adds up."""

    n_searched: int = 0
    positions: Array = np.zeros(0, np.int64)
    fingerprints: Array = np.zeros(0, np.uint64)

    @classmethod
    def among(cls, fingerprints: Array, rows: Rows) -> "Found":
        """Search dense rows."""
        own = rows.fingerprints()
        positions = np.flatnonzero(np.isin(own, fingerprints) & (rows.weight > 0))
        return cls(len(rows), positions, own[positions])

    def then(self, later: "Found") -> "Found":
        """Join what was found in the next run."""
        return Found(
            self.n_searched + later.n_searched,
            np.append(self.positions, self.n_searched + later.positions),
            np.append(self.fingerprints, later.fingerprints),
        )


class LocalRows:
    """Rows in memory or memory-mapped, mapped by threads."""

    def __init__(self, rows: Rows, workers: Workers) -> None:
        self._rows, self._workers = rows, workers
        self._left_out = Found().positions

    def reduce(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        """Make one pass over the rows."""
        runs = slices(len(self._rows), CHUNK_ROWS)
        read = partial(self._rows.weighted, left_out=self._left_out)
        parts = self._workers.map(lambda run: function(read(run)), runs, "reading")
        return fold(parts, combine)

    def sites(self, design: Design) -> "LocalSites":
        """Merge the rows into sites."""
        index = SiteIndex.of(self._rows, design, self._workers).without(self._left_out)
        return LocalSites(index, design, self._workers)

    def find(self, fingerprints: Array) -> Found:
        """Find the rows that have any of some fingerprints."""
        runs = slices(len(self._rows), CHUNK_ROWS)
        return fold((Found.among(fingerprints, self._rows.take(run)) for run in runs), Found.then)

    def without(self, found: Found) -> "LocalRows":
        """Leave out rows that were found."""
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
        self.site_index, self._design, self._workers = site_index, design, workers
        self._surface = surface
        self._kept: dict[int, tuple[Sites, Contrasts]] = {}
        self._chunks = site_index.chunks()

    def reduce(
        self, function: Callable[[Sites, Contrasts], Result], combine: Combine[Result]
    ) -> Result:
        """Make one pass over the sites."""
        parts = self._workers.map(lambda run: function(*self._merged(run)), self._chunks, "pass")
        return fold(parts, combine)

    def reduce_rows(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        """Make one pass over the rows, in the order of their sites."""
        index = self.site_index
        count = len(index.order)
        runs = slices(count, -(-count // -(-count // CHUNK_ROWS)))  # even, so that none is small
        parts = self._workers.map(lambda run: function(index.take(index.order[run])), runs, "pass")
        return fold(parts, combine)

    def scaled(self, surface: VarianceSurface) -> "LocalSites":
        """Give the same sites a local variance."""
        self._kept.clear()  # the new ones take their place
        return LocalSites(self.site_index, self._design, self._workers, surface)

    def _merged(self, run: slice) -> tuple[Sites, Contrasts]:
        merged = self._kept.get(run.start)
        merged = merged or self.site_index.merged(self._design, run, self._surface)
        size = sum(part.nbytes for part in merged[0].arrays)
        if size * len(self._chunks) <= _KEPT_BYTES:
            self._kept[run.start] = merged
        return merged


class SampledSites:
    """A few sites gathered in this process, on which an estimate can burn in."""

    site_index = tiles = None

    def __init__(self, sites: Sites, contrasts: Contrasts, workers: Workers) -> None:
        self._sites, self._contrasts, self._workers = sites, contrasts, workers

    def reduce(
        self, function: Callable[[Sites, Contrasts], Result], combine: Combine[Result]
    ) -> Result:
        """Make one pass over the sites."""
        runs = slices(len(self._sites), max(len(self._sites) // 4 + 1, _FEWEST_IN_A_RUN))

        def apply(run: slice) -> Result:
            return function(
                self._sites[run], self._contrasts.in_part(0) if run.start else self._contrasts
            )

        return fold(self._workers.map(apply, runs, "pass"), combine)

    def scaled(self, surface: VarianceSurface) -> "SampledSites":
        """Give the sites a local variance."""
        sites, contrasts = self._sites.scaled(surface), self._contrasts
        # Which sites the contrasts came from is not known, so they take the usual scale.
        log_scale = np.mean(np.log(self._sites.weight / sites.weight))
        log_determinant = contrasts.log_determinant + contrasts.count * log_scale
        contrasts = replace(contrasts.times(np.exp(-log_scale)), log_determinant=log_determinant)
        return SampledSites(sites, contrasts, self._workers)
