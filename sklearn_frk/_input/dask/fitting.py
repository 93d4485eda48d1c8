"""Sources of rows and sites whose passes run on Dask's workers."""

import operator
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from ..._data.columns import Columns
from ..._data.design import Design
from ..._data.rows import Rows
from ..._data.site_index import SiteIndex
from ..._data.sites import Contrasts, Sites
from ..._data.sources import Combine, LocalRows, LocalSites, Result, RowMatches
from ..._data.surface import VarianceSurface
from ..._data.tiling import SiteCounts, Tiles, Tiling
from ..._utils.typing import Array, Matrix
from ..._utils.workers import SERIAL
from ..arrays import training_rows
from .partitions import partitions
from .shuffles import is_shuffled, plan_of
from .tiles import DaskTiles, combined, shuffled, stored, task


class DaskRows:
    """Rows that stay on the workers. Each pass reads them again, unless Dask shuffles them."""

    def __init__(
        self, X: Any, y: Any, sample_weight: Any, v_fine: Any, as_numbers: Callable[[Any], Matrix]
    ) -> None:
        self._as_numbers = as_numbers
        self._left_out = RowMatches().fingerprints
        parts = partitions(X, y=y, sample_weight=sample_weight, v_fine=v_fine)
        self._partitions: list[Any] = parts
        if is_shuffled(plan_of([part[0] for part in parts])):
            # Each pass would shuffle anew, and a sample that is drawn afterwards would differ.
            self._partitions = stored(parts)

    def over_partitions(
        self, function: Callable[[Rows], Result], combine: Combine[Result]
    ) -> Result:
        """Apply a function to each partition, and combine the results on the workers."""
        result: Result | None = combined(self._lazily(function), combine).compute()
        if result is None:
            raise ValueError(
                "X has no rows with a positive sample_weight: all are zero, or it is empty."
            )
        return result

    def reduce(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        return self.over_partitions(partial(_reduce_rows, function, combine), combine)

    def sites(self, design: Design) -> "DaskSites":
        """Shuffle the rows into tiles of space, so that all those of a site come together."""
        tiling = Tiling(self.reduce(partial(SiteCounts.of, design.columns), operator.add))
        outgoing = self._lazily(partial(_by_tile, design.columns, tiling))
        index_tile = task(partial(_indexed, design))
        indices = [index_tile(parts) for parts in shuffled(outgoing, tiling.n_tiles)]
        return DaskSites(DaskTiles[SiteIndex](tiling, indices), design)

    def find(self, fingerprints: Array) -> RowMatches:
        return self.over_partitions(partial(_find, fingerprints), RowMatches.then)

    def without(self, found: RowMatches) -> "DaskRows":
        """Leave out the matched rows, which are identified by fingerprint in any partition."""
        fewer = copy(self)
        fewer._left_out = found.fingerprints
        return fewer

    def _lazily(self, function: Callable[[Rows], Any]) -> list[Any]:
        """Return the delayed result of the function on each partition."""
        on_partition = task(partial(_on_partition, function, self._as_numbers, self._left_out))
        return [on_partition(part) for part in self._partitions]


class DaskSites:
    """Sites that are merged on the workers, from an index of each tile's rows."""

    site_index = None
    tiles: Tiles[SiteIndex]

    def __init__(
        self, tiles: Tiles[SiteIndex], design: Design, surface: VarianceSurface | None = None
    ) -> None:
        self.tiles = tiles
        self._design = design
        self._surface = surface

    def scaled(self, surface: VarianceSurface) -> "DaskSites":
        return DaskSites(self.tiles, self._design, surface)

    def reduce(
        self, function: Callable[[Sites, Contrasts], Result], combine: Combine[Result]
    ) -> Result:
        return self._on_each_tile(methodcaller("reduce", function, combine), combine)

    def reduce_rows(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        return self._on_each_tile(methodcaller("reduce_rows", function, combine), combine)

    def _on_each_tile(
        self, function: Callable[[LocalSites], Result], combine: Combine[Result]
    ) -> Result:
        return self.tiles.reduce(partial(_on_sites, self._design, self._surface, function), combine)


def _on_partition(
    function: Callable[[Rows], Result],
    as_numbers: Callable[[Any], Matrix],
    left_out: Array,
    partition: tuple[Any, ...],
) -> Result | None:
    """Return the function of a partition's training rows, or None if it has no rows."""
    X, y, sample_weight, v_fine = partition
    if not X.shape[0]:
        return None
    if np.shape(y)[:1] != X.shape[:1]:
        raise ValueError(
            "X and y have inconsistent numbers of samples in a partition. Take both from one "
            "frame, after any filtering."
        )
    rows = training_rows(as_numbers(X), y, sample_weight, v_fine)
    if len(left_out):
        rows = replace(rows, weight=np.array(rows.weight))
        rows.weight[_find(left_out, rows).positions] = 0
    return function(rows)


def _find(fingerprints: Array, rows: Rows) -> RowMatches:
    return LocalRows(rows, SERIAL).find(fingerprints)


def _reduce_rows(
    function: Callable[[Rows], Result], combine: Combine[Result], rows: Rows
) -> Result:
    return LocalRows(rows, SERIAL).reduce(function, combine)


def _by_tile(columns: Columns, tiling: Tiling, rows: Rows) -> dict[int, Rows]:
    """Return the rows with a positive weight, by the number of their tile."""
    rows = rows.take(np.flatnonzero(rows.weight))
    members = tiling.members(columns.points(rows))
    return {tile: rows.take(index) for tile, index in members.items()}


def _indexed(design: Design, parts: list[Rows]) -> SiteIndex:
    return SiteIndex.of(Rows.joined(parts), design, SERIAL)


def _on_sites(
    design: Design,
    surface: VarianceSurface | None,
    function: Callable[[LocalSites], Result],
    index: SiteIndex,
) -> Result:
    return function(LocalSites(index, design, SERIAL, surface))
