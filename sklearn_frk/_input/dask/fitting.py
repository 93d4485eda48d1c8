"""Sources of rows and sites whose passes run on Dask's workers."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from ..._data.design import Design
from ..._data.rows import Rows
from ..._data.sites import Contrasts, Sites
from ..._data.sources import Combine, Found, LocalRows, LocalSites, Result
from ..._data.surface import VarianceSurface
from ..._utils.typing import Array
from ..._utils.workers import SERIAL, fold, single_blas_thread
from ..features import TimeColumn, features
from ..rows import training_rows
from .partitions import partitions


class DaskRows:
    """Rows that stay on the workers. Each pass reads them again, unless they were persisted."""

    def __init__(
        self, X: Any, y: Any, sample_weight: Any, v_fine: Any, time: TimeColumn | None
    ) -> None:
        self._time, self._left_out = time, Found().fingerprints
        self._partitions = partitions(X, y=y, sample_weight=sample_weight, v_fine=v_fine)

    def over_partitions(
        self, function: Callable[[Rows], Result], combine: Combine[Result]
    ) -> Result:
        """Apply a function to each partition, and combine the results on the workers."""
        from dask.delayed import delayed

        # Wrapped, lest Dask look for collections inside the arguments.
        task = delayed(partial(_on_partition, function, self._time, self._left_out), traverse=False)
        join = delayed(partial(_join, combine), traverse=False)
        result: Result | None = fold((task(*part) for part in self._partitions), join).compute()
        if result is None:
            raise ValueError(
                "X has no rows with a positive sample_weight: all are zero, or it is empty."
            )
        return result

    def reduce(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        """Make one pass over the rows."""
        return self.over_partitions(partial(_reduce_rows, function, combine), combine)

    def sites(self, design: Design) -> "DaskSites":
        """Merge the rows into sites within each partition."""
        return DaskSites(self, design)

    def find(self, fingerprints: Array) -> Found:
        """Find the rows that have any of some fingerprints."""
        return self.over_partitions(partial(_find, fingerprints), Found.then)

    def without(self, found: Found) -> "DaskRows":
        """Leave out rows that were found. They are known by their values, wherever they lie."""
        fewer = copy(self)
        fewer._left_out = found.fingerprints
        return fewer


class DaskSites:
    """Sites merged on the workers."""

    site_index = None

    def __init__(
        self, rows: DaskRows, design: Design, surface: VarianceSurface | None = None
    ) -> None:
        self._rows, self._design, self._surface = rows, design, surface

    def scaled(self, surface: VarianceSurface) -> "DaskSites":
        """Give the same sites a local variance."""
        return DaskSites(self._rows, self._design, surface)

    def reduce(
        self, function: Callable[[Sites, Contrasts], Result], combine: Combine[Result]
    ) -> Result:
        """Make one pass over the sites."""
        return self._on_each_partition(methodcaller("reduce", function, combine), combine)

    def reduce_rows(self, function: Callable[[Rows], Result], combine: Combine[Result]) -> Result:
        """Make one pass over the rows, in the order of their sites within each partition."""
        return self._on_each_partition(methodcaller("reduce_rows", function, combine), combine)

    def _on_each_partition(
        self, function: Callable[[LocalSites], Result], combine: Combine[Result]
    ) -> Result:
        on_rows = partial(_on_sites, self._design, self._surface, function)
        return self._rows.over_partitions(on_rows, combine)


def _on_partition(
    function: Callable[[Rows], Result],
    time: TimeColumn | None,
    left_out: Array,
    X: Any,
    y: Any,
    sample_weight: Any,
    v_fine: Any,
) -> Result | None:
    if not X.shape[0]:
        return None
    with single_blas_thread():
        rows = training_rows(features(X, time=time), y, sample_weight, v_fine)
        if len(left_out):
            rows = replace(rows, weight=np.array(rows.weight))
            rows.weight[_find(left_out, rows).positions] = 0
        return function(rows)


def _find(fingerprints: Array, rows: Rows) -> Found:
    return LocalRows(rows, SERIAL).find(fingerprints)


def _join(combine: Combine[Result], first: Result | None, second: Result | None) -> Result | None:
    if first is None or second is None:
        return second if first is None else first
    return combine(first, second)


def _reduce_rows(
    function: Callable[[Rows], Result], combine: Combine[Result], rows: Rows
) -> Result:
    return LocalRows(rows, SERIAL).reduce(function, combine)


def _on_sites(
    design: Design,
    surface: VarianceSurface | None,
    function: Callable[[LocalSites], Any],
    rows: Rows,
) -> Any:
    if not rows.weight.any():
        return None
    sites = LocalRows(rows, SERIAL).sites(design)
    return function(sites if surface is None else sites.scaled(surface))
