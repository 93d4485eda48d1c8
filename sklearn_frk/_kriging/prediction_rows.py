"""What is to be predicted: rows, of which some may stand for the mean over an area."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._data.columns import Columns
from .._data.rows import Rows
from .._data.supports import Supports
from .._geometry.outlines import Outlines
from .._geometry.quadrature import STEPS_PER_SPACING, for_predicting
from .._utils.memory import require_memory
from .._utils.typing import Array, Sparse
from .._utils.workers import batches

if TYPE_CHECKING:
    from .posterior import Posterior

_MOST_STEPS = 12  # quadrature nodes per knot spacing, however close together some sites are


class NodeRows(NamedTuple):
    """A row for each point, and one for each quadrature node of an area."""

    rows: Rows
    owners: Array | slice  # the point or area that each belongs to
    averaging: Sparse | None  # None if all are points

    def mean(self, values: Array) -> Array:
        """Values at the nodes, averaged for each point or area."""
        if self.averaging is None:
            return values
        means = self.averaging @ values.reshape(len(values), -1)
        return np.asarray(means.reshape(-1, *values.shape[1:]))

    def onto_nodes(self, combinations: Sparse) -> Sparse:
        """Linear combinations of the points and areas, as combinations of the nodes."""
        return combinations if self.averaging is None else (combinations @ self.averaging).tocsc()


@dataclass(frozen=True)
class PredictionRows:
    """The rows to predict. An area has its centre in X, and is kriged as a mean over nodes.

    An area that was observed is instead kriged whole, as a point is, so that it keeps its own δ.
    """

    rows: Rows
    supports: Supports | None = None  # None if every row is kriged whole

    @classmethod
    def of(cls, posterior: Posterior, rows: Rows, outlines: Outlines | None) -> PredictionRows:
        """The rows, with quadrature nodes in any areas that resolve the fitted map's detail."""
        if outlines is None:
            return cls(rows)
        columns, rows = posterior.design.columns, rows.take(slice(None))
        finest = posterior.knot_spacing * columns.geometry.space.units.min()
        detail = finest if posterior.fine_field is None else min(finest, posterior.site_spacing)
        step = max(detail / STEPS_PER_SPACING, finest / _MOST_STEPS)
        quadrature, shapes = for_predicting(outlines, step, posterior.site_spacing)
        if columns.quadrature is not None:
            known = columns.quadrature.find(quadrature.tags[shapes])
            keys = columns.keys(replace(rows, shapes=known))
            observed = known * posterior.training_rows("A fit to areas").holds(keys)
            rows, shapes = replace(rows, shapes=observed), np.where(observed, 0, shapes)
        return cls(rows, Supports(columns.geometry, quadrature, shapes) if shapes.any() else None)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Array) -> PredictionRows:
        supports = None if self.supports is None else self.supports[index]
        has_areas = supports is not None and supports.shapes.any()
        return PredictionRows(self.rows.take(index), supports if has_areas else None)

    @property
    def n_nodes(self) -> Array:
        """The number of nodes of each row."""
        if self.supports is None:
            return np.broadcast_to(1, len(self))
        return np.asarray(np.diff(self.supports.quadrature.pointers)[self.supports.shapes])

    @property
    def is_whole(self) -> Array:
        """Whether each row is kriged as one, and not node by node."""
        return np.ones(len(self), bool) if self.supports is None else self.supports.shapes == 0

    def area_batches(self, n_nodes: int) -> list[Array]:
        """The positions of the rows that are kriged node by node, in batches of ``n_nodes``."""
        return batches(np.flatnonzero(~self.is_whole), self.n_nodes, n_nodes)

    def nodes(self, columns: Columns) -> NodeRows:
        """A row for each node, which has the covariates of its area."""
        if self.supports is None:
            return NodeRows(self.rows, slice(None), None)
        require_memory(
            (8 + len(columns)) * self.n_nodes.sum(),
            f"Averaging over {len(self):,} polygons or lines",
            "Take fewer of them at a time.",
        )
        plane, owners = columns.coordinates[:2], np.arange(len(self)).repeat(self.n_nodes)
        quadrature, rows = self.supports.quadrature, self.rows.take(owners)
        rows.X[:, plane], averaging = quadrature.spread(self.rows.X[:, plane], self.supports.shapes)
        return NodeRows(rows, owners, averaging)
