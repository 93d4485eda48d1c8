"""The default K: independent Matérn fields, one for each resolution, with a sparse inverse."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._basis.bisquare import Basis
from .._basis.effects import Stations
from .._linalg import (
    Cholesky,
    Dissection,
    PatternError,
    block_diagonal,
    dissect,
    entries,
    factorise,
)
from .._utils.typing import Array, Matrix, Sharing, Variances
from .._utils.workers import SERIAL, Workers
from .autoregression import Autoregression
from .field import MaternField


class Sparsity:
    """The pattern of K⁻¹ + S'WS, analysed once for all nearby values of b.

    It holds any row of data that mixes the basis at places within ``margin`` of one point. The mean
    over an area may reach farther, and then the pattern grows to hold that too.
    """

    def __init__(self, rows: Array, columns: Array, margin: float = 0.0) -> None:
        self.margin = margin
        self._links = rows[rows < columns], columns[rows < columns]  # of K⁻¹
        self._latest: tuple[Array, Dissection] | None = None

    def factorise(self, matrix: Matrix, basis: Basis, workers: Workers) -> Cholesky:
        """Factor K⁻¹ + S'WS."""
        try:
            return factorise(matrix, partial(self.dissection, basis), workers)
        except PatternError:
            rows, columns, _ = entries(matrix)
            links = rows[rows > columns], columns[rows > columns]
            return factorise(matrix, partial(self.dissection, basis, links), workers)

    def dissection(self, basis: Basis, *further: tuple[Array, Array]) -> Dissection:
        """One that holds every pair of functions that overlap, as prediction anywhere needs."""
        b = np.ceil((basis.b - 0.001) * 10) / 10 + 0.001  # just above round values of b
        latest = self._latest  # read once: threads may be trying other values of b
        if further or latest is None or not np.array_equal(latest[0], b):
            found = Basis(basis.knots, b).overlaps(self.margin)
            first, second = map(np.concatenate, zip(found[:2], self._links, *further, strict=True))
            latest = self._latest = b, dissect(found.centres, first, second, found.chords)
        return latest[1]


@dataclass(frozen=True)
class Matern:
    """K⁻¹, and each resolution's parameters."""

    precision: Matrix
    log_determinant: float
    variances: Array
    ranges: Array
    anisotropies: Array  # H
    sills: Array  # of each field's part of Sη
    local_power: float = 1.0  # of the local variance in the finest field; format 2 estimated it
    # A row for each effect: its variance, and its range in spacings.
    effects: Array = field(default_factory=lambda: np.zeros((0, 2)))
    sparsity: Sparsity | None = None  # of a fit in progress; it is not saved

    @classmethod
    def of(
        cls, fields: Sequence[MaternField], effects: Sequence[Autoregression], sparsity: Sparsity
    ) -> "Matern":
        """Join the resolutions and the effects."""
        blocks: list[MaternField | Autoregression] = [*fields, *effects]
        return cls(
            block_diagonal([block.precision for block in blocks]),
            sum(block.log_determinant for block in blocks),
            np.array([level.variance for level in fields]),
            np.array([level.range for level in fields]),
            np.array([level.anisotropy for level in fields]),
            np.zeros(len(fields)),  # only the final estimate needs them
            effects=np.reshape([[effect.variance, effect.range] for effect in effects], (-1, 2)),
            sparsity=sparsity,
        )

    def factorise(
        self, matrix: Matrix, basis: Basis, margin: float = 0.0, workers: Workers = SERIAL
    ) -> Cholesky:
        """Factor K⁻¹ + S'WS, in a pattern for rows that mix places within ``margin``."""
        sparsity = self.sparsity
        if sparsity is None or sparsity.margin < margin:
            sparsity = Sparsity(*entries(self.precision)[:2], margin)
        return sparsity.factorise(matrix, basis, workers)

    def prior_factor(self, basis: Basis) -> Cholesky:
        """Factor K⁻¹, to multiply by K."""
        return self.factorise(self.precision, basis)

    def variance_beyond_knots(self, basis: Basis, points: Array, local: Array) -> Variances:
        """Each field's own variance takes over as its basis fades; the finest is a local one."""
        absence = basis.absence(points)
        absence[:, -1] *= local**self.local_power
        geometry = basis.knots.geometry
        parts = {Sharing(tuple(range(geometry.space.dimension))): absence @ self.sills}
        for effect, (variance, length) in zip(basis.knots.effects, self.effects, strict=True):
            shared = Sharing(effect.depends_on(geometry.dimension), isinstance(effect, Stations))
            parts[shared] = variance * effect.absence(points, length)
        return parts
