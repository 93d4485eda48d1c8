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
from .tiles import DaskTiles, combined, shuffled, task


class DaskRows:
    """Rows that stay on the workers. Each pass reads them again, unless they were persisted."""

    def __init__(
        self, X: Any, y: Any, sample_weight: Any, v_fine: Any, as_numbers: Callable[[Any], Matrix]
    ) -> None:
        self._as_numbers, self._left_out = as_numbers, RowMatches().fingerprints
        self._partitions = partitions(X, y=y, sample_weight=sample_weight, v_fine=v_fine)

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
        by_tile = shuffled(self._lazily(partial(_by_tile, design.columns, tiling)), tiling.n_tiles)
        indices = list(map(task(partial(_indexed, design)), by_tile))
        return DaskSites(DaskTiles[SiteIndex](tiling, indices), design)

    def find(self, fingerprints: Array) -> RowMatches:
        return self.over_partitions(partial(_find, fingerprints), RowMatches.then)

    def without(self, found: RowMatches) -> "DaskRows":
        """Leave out the matched rows, which are identified by fingerprint in any partition."""
        fewer = copy(self)
        fewer._left_out = found.fingerprints
        return fewer

    def _lazily(self, function: Callable[[Rows], Any]) -> list[Any]:
        on_partition = task(partial(_on_partition, function, self._as_numbers, self._left_out))
        return [on_partition(*part) for part in self._partitions]


class DaskSites:
    """Sites that are merged on the workers, from an index of each tile's rows."""

    site_index = None
    tiles: Tiles[SiteIndex]

    def __init__(
        self, tiles: Tiles[SiteIndex], design: Design, surface: VarianceSurface | None = None
    ) -> None:
        self.tiles, self._design, self._surface = tiles, design, surface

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
    X: Any,
    y: Any,
    sample_weight: Any,
    v_fine: Any,
) -> Result | None:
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
