"""What is to be predicted: rows of X, of which some may stand for the mean over an area."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data.rows import read
from .._data.supports import Supports
from .._geometry.outlines import Outlines
from .._geometry.quadrature import STEPS_PER_SPACING, for_predicting
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import batches
from .posterior import Posterior

_MOST_STEPS = 12  # in a spacing of the knots, however close together some sites are


class Spread(NamedTuple):
    """Places as their nodes."""

    X: Matrix
    owners: Array | slice  # the place of each node
    averaging: Sparse | None  # None if each place is one node

    def mean(self, values: Array) -> Array:
        """Average a row for each node into one for each place."""
        if self.averaging is None:
            return values
        means = self.averaging @ values.reshape(len(values), -1)
        return np.asarray(means.reshape(-1, *values.shape[1:]))

    def onto_nodes(self, combinations: Sparse) -> Sparse:
        """Spread a column for each place into one for each node."""
        return combinations if self.averaging is None else (combinations @ self.averaging).tocsc()


@dataclass(frozen=True)
class Places:
    """An area has its centre in X, and is kriged as the mean of the map over its nodes.

    But one that was observed is kriged whole, as a point is, so that it keeps its own δ.
    """

    X: Matrix
    supports: Supports | None = None  # None if every row is kriged whole

    @classmethod
    def of(cls, posterior: Posterior, X: Matrix, outlines: Outlines | None) -> "Places":
        """Give areas nodes that lie as close together as the fitted map has detail."""
        if outlines is None:
            return cls(X)
        columns, X = posterior.design.columns, read(X, slice(None))
        finest = posterior.knot_spacing * columns.geometry.space.units.min()
        detail = finest if posterior.fine_field is None else min(finest, posterior.site_spacing)
        step = max(detail / STEPS_PER_SPACING, finest / _MOST_STEPS)
        quadrature, shapes = for_predicting(outlines, step, posterior.site_spacing)
        if columns.quadrature is not None:
            X = np.column_stack([X, columns.quadrature.find(quadrature.tags[shapes])])
            X[:, -1] *= posterior.training_rows("A fit to areas").holds(columns.keys(X))
            shapes[X[:, -1] > 0] = 0
        return cls(X, Supports(columns.geometry, quadrature, shapes) if shapes.any() else None)

    def __len__(self) -> int:
        return int(self.X.shape[0])

    def __getitem__(self, index: Array) -> "Places":
        supports = None if self.supports is None else self.supports[index]
        return Places(self.X[index], supports if supports and supports.shapes.any() else None)

    @property
    def n_nodes(self) -> Array:
        """The number of nodes of each place."""
        if self.supports is None:
            return np.broadcast_to(1, len(self))
        return np.asarray(np.diff(self.supports.quadrature.pointers)[self.supports.shapes])

    @property
    def is_whole(self) -> Array:
        """Whether each place is kriged as one."""
        return np.ones(len(self), bool) if self.supports is None else self.supports.shapes == 0

    def batches(self, n_nodes: int) -> list[Array]:
        """The other rows, about so many nodes at a time."""
        return batches(np.flatnonzero(~self.is_whole), self.n_nodes, n_nodes)

    def spread(self, posterior: Posterior) -> Spread:
        """A node has the covariates of its area."""
        if self.supports is None:
            return Spread(self.X, slice(None), None)
        require_memory(
            (8 + self.X.shape[1]) * self.n_nodes.sum(),
            f"Averaging over {len(self):,} polygons or lines",
            "Take fewer of them at a time.",
        )
        plane = posterior.design.columns.coordinates[:2]
        nodes, averaging = self.supports.quadrature.spread(self.X[:, plane], self.supports.shapes)
        owners = np.arange(len(self)).repeat(self.n_nodes)
        X = self.X[owners]
        X[:, plane] = nodes
        return Spread(X, owners, averaging)
