"""Rows as a likelihood other than the normal one needs them: unmerged, with their rows of S."""

import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._basis.bisquare import Basis
from .._data.design import Design
from .._data.observations import Observations
from .._data.rows import Rows
from .._data.sites import Sites
from .._data.sources import Combine, Result, SitesWithRows
from .._data.supports import Nodes
from .._utils.typing import Array, Sparse
from .._utils.workers import fold

_KEPT_ROWS = 2**18  # up to so many are held in this process, with S, between passes


class Readings(NamedTuple):
    """A chunk of rows, not merged by site. Their f is ``baseline + regressors β + S η + δ``."""

    nodes: Nodes
    regressors: Array
    baseline: Array  # the prior's mean, with an area's offset
    empirical: Array  # the empirical link of y
    y: Array
    exposure: Array
    weight: Array
    sites: Array  # the number of each row's site, if the model has a δ

    @classmethod
    def of(cls, design: Design, keys: Array | None, rows: Rows) -> "Readings":
        """The rows in the design's working units. ``keys`` are those of all the sites."""
        columns, regressors = design.columns, design.regressors(rows)
        return cls(
            columns.nodes(rows),
            regressors,
            regressors @ design.least_squares[:, 0] + design.offset(rows),
            design.y(rows)[:, 0],
            rows.y[:, 0],
            columns.exposures(rows),
            rows.weight,
            np.zeros(0, int) if keys is None else keys.searchsorted(columns.keys(rows)),
        )


class ReadingSource:
    """Passes over the rows, in the order of their sites."""

    def __init__(self, observations: Observations, numbers_sites: bool) -> None:
        assert isinstance(observations.source, SitesWithRows)
        self.observations, self._source = observations, observations.source
        self._keys = self.sites.keys if numbers_sites else None
        self._with_basis: tuple[Basis, list[list[Sparse]]] | None = None

    @cached_property
    def sites(self) -> Sites:
        return self.observations.gathered()

    @cached_property
    def _kept(self) -> list[Readings] | None:
        if self._source.reduce_rows(len, operator.add) > _KEPT_ROWS:
            return None
        return list(self._streamed(_in_a_list, operator.add))

    def reduce(self, function: Callable[[Readings], Result], combine: Combine[Result]) -> Result:
        """Apply a function to each chunk, and combine the results."""
        if self._kept is None:
            return self._streamed(function, combine)
        return fold(self.observations.workers.map(function, self._kept, "pass"), combine)

    def reduce_with_basis(
        self,
        basis: Basis,
        function: Callable[[Readings, list[Sparse]], Result],
        combine: Combine[Result],
    ) -> Result:
        """As ``reduce``, but the function also gets S and ∂S/∂log b."""
        if self._kept is None:
            return self._streamed(partial(_with_basis, basis, function), combine)
        if self._with_basis is None or not self._with_basis[0].is_same(basis):
            matrices = partial(_with_basis, basis, lambda _, matrices: [matrices])
            self._with_basis = basis, self.reduce(matrices, operator.add)
        chunks = list(zip(self._kept, self._with_basis[1], strict=True))
        parts = self.observations.workers.map(lambda chunk: function(*chunk), chunks, "pass")
        return fold(parts, combine)

    def _streamed(self, function: Callable[[Readings], Result], combine: Combine[Result]) -> Result:
        on_rows = partial(_on_readings, self.observations.design, self._keys, function)
        return self._source.reduce_rows(on_rows, combine)


def _in_a_list(readings: Readings) -> list[Readings]:
    return [readings]


def _on_readings(
    design: Design, keys: Array | None, function: Callable[[Readings], Result], rows: Rows
) -> Result:
    return function(Readings.of(design, keys, rows))


def _with_basis(
    basis: Basis, function: Callable[[Readings, list[Sparse]], Result], readings: Readings
) -> Result:
    return function(readings, readings.nodes.matrices(basis, with_slopes=True))
