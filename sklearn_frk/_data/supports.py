"""Supports: the point, line or polygon over which a row's value is a mean."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._basis.bisquare import Basis
from .._geometry import Geometry
from .._geometry.quadrature import Quadrature
from .._linalg.matrices import multiple
from .._linalg.products import mix_rows
from .._utils.typing import Array, Sparse
from .._utils.workers import slices

_ROWS_AT_ONCE = 4096  # the basis at all of a chunk's nodes would be large


@dataclass(frozen=True)
class Supports:
    """The supports of some rows or sites, as indices of the shapes of one quadrature."""

    geometry: Geometry
    quadrature: Quadrature
    shapes: Array

    def __getitem__(self, index: slice | Array) -> "Supports":
        return replace(self, shapes=self.shapes[index])

    def __add__(self, other: "Supports") -> "Supports":
        return replace(self, shapes=np.append(self.shapes, other.shapes))

    @property
    def radii(self) -> Array:
        """The greatest distance of each support from its centre."""
        return np.asarray(self.quadrature.radii[self.shapes])


class Nodes(NamedTuple):
    """The quadrature nodes and row-term columns from which S is evaluated."""

    points: Array
    averaging: Sparse | None  # over each support's points; None if each point is a support
    row_basis: Sparse | None = None  # the last columns of S, which the row terms have given

    @classmethod
    def of(
        cls, centres: Array, supports: Supports | None, row_basis: Sparse | None = None
    ) -> "Nodes":
        """Lay the nodes of supports whose centres are these points."""
        if supports is None:
            return cls(centres, None, row_basis)
        geometry = supports.geometry
        quadrature = supports.quadrature
        nodes, averaging = quadrature.spread(geometry.coordinates(centres), supports.shapes)
        return cls(geometry.embed(nodes), averaging, row_basis)

    def then(self, other: "Nodes") -> "Nodes":
        """These supports, followed by others."""
        averaging = None
        if self.averaging is not None or other.averaging is not None:
            averaging = sparse.block_diag([self._averaging, other._averaging], "csr")
        points = np.vstack([self.points, other.points])
        return Nodes(points, averaging, stacked(self.row_basis, other.row_basis))

    @property
    def _averaging(self) -> Sparse:
        return sparse.eye_array(len(self.points)) if self.averaging is None else self.averaging

    def matrices(self, basis: Basis, with_slopes: bool = False) -> list[Sparse]:
        """The mean of S over each support, and then that of ∂S/∂log b if asked for."""
        matrices = self._spatial_matrices(basis, with_slopes)
        if not basis.knots.row_widths:
            return matrices
        assert self.row_basis is not None
        own = self.row_basis, multiple(self.row_basis, 0.0)  # S and its slope share a pattern
        return [sparse.hstack(parts, "csr") for parts in zip(matrices, own, strict=False)]

    def _spatial_matrices(self, basis: Basis, with_slopes: bool) -> list[Sparse]:
        """As ``matrices``, without the columns of the row terms."""
        averaging = self.averaging
        if averaging is None:
            return basis.matrices(self.points, with_slopes)
        parts = []
        for run in slices(averaging.shape[0], _ROWS_AT_ONCE):
            own = slice(averaging.indptr[run.start], averaging.indptr[run.stop])
            at_nodes = basis.matrices(self.points[own], with_slopes)
            parts.append(mix_rows(averaging[run, own], at_nodes))
        return [sparse.vstack(part, "csr") for part in zip(*parts, strict=True)]


def joined(first: Supports | None, second: Supports | None) -> Supports | None:
    """Concatenate two sets of supports, or return None if either is None."""
    return None if first is None or second is None else first + second


def stacked(first: Sparse | None, second: Sparse | None) -> Sparse | None:
    """Stack two sparse matrices vertically, or return None if either is None."""
    return None if first is None or second is None else sparse.vstack([first, second], "csr")
