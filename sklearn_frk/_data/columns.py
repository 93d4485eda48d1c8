"""The role of each column of X."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from .._basis.bisquare import Reach
from .._geometry import Geometry
from .._geometry.quadrature import Quadrature
from .._utils.typing import Array, Sparse
from .keys import site_keys
from .learner import Learner
from .rows import Rows, chunks_of, read
from .supports import Nodes, Supports
from .table_layout import Layout


@runtime_checkable
class RowTerm(Protocol):
    """A term of Sη whose columns depend on a column of X, and so may differ within a site."""

    @property
    def column(self) -> int: ...

    @property
    def reach(self) -> Reach: ...

    def matrix(self, values: Array, nodes: Nodes) -> Sparse: ...

    def v_noise(self, values: Array) -> Array | float: ...


@dataclass(frozen=True)
class Columns:
    """The role of each column of X. Methods take dense rows, unless they say otherwise."""

    geometry: Geometry
    coordinates: Array  # column indices
    covariates: Array
    trend: str | None
    time_kind: str | None = None  # what the last coordinate held, if it is the time
    exposure: int | None = None
    crs: str | None = None  # of the coordinates, as WKT
    quadrature: Quadrature | None = None  # None if all training rows are points
    learner: Learner | None = None  # whose prediction is one more covariate, after the others
    effects: tuple[tuple[int, str], ...] = ()  # the columns that are not linear, with their kinds
    row_terms: tuple[RowTerm, ...] = ()  # of those effects, and then of ``shared``
    incomplete: tuple[int, ...] = ()  # columns with gaps, which only the learner reads
    is_textbook: bool = True  # whether slopes have flat priors, and go on beyond their range
    shared: tuple[int, ...] = ()  # covariates whose values mark sets of rows, each with an effect
    ties_are_replicates: bool = False  # or else identical rows are one reading, with their weight
    # The names and types that the columns had in the user's table.
    layout: Layout = field(default_factory=lambda: Layout(None, [], []))

    def __len__(self) -> int:
        roles = {*self.coordinates, *self.covariates, *self.may_be_missing}
        return len(roles) if self.exposure is None else len(roles) + 1

    @property
    def with_effects(self) -> list[int]:
        """The columns that have an effect other than a linear one."""
        return sorted({*dict(self.effects), *self.shared})

    @property
    def groups(self) -> list[int]:
        """The columns whose values are the levels of a group."""
        return [column for column, kind in self.effects if kind == "group"]

    @property
    def may_be_missing(self) -> list[int]:
        """The columns in which NaN is allowed."""
        return [
            column for column in (*self.groups, *self.incomplete) if column not in self.coordinates
        ]

    @property
    def n_covariates(self) -> int:
        """The number of covariates, of which any learner's prediction is one."""
        return len(self.covariates) if self.learner is None else len(self.covariates) + 1

    @property
    def slopes(self) -> Array:
        """The positions among the regressors of the trend's slopes along the coordinates."""
        return 1 + np.arange(len(self.coordinates) if self.trend == "linear" else 0)

    def as_arguments(self) -> dict[str, Any]:
        """The ``coords``, ``time`` and ``effects`` that give an unnamed X the same roles."""
        coords = self.coordinates.tolist()
        time = None if self.time_kind is None else coords.pop()
        return {"time": time, "coords": coords, "effects": dict(self.effects) or None}

    def with_learner_prediction(self, rows: Rows) -> Rows:
        """The rows, which need not be dense, with the prediction of any learner."""
        if self.learner is None:
            return rows
        learnt = np.empty(len(rows))
        for run in chunks_of(*rows.X.shape):
            X = read(rows.X, run)
            is_valid = np.isfinite(X)
            is_valid[:, self.may_be_missing] |= np.isnan(X[:, self.may_be_missing])
            X = np.where(is_valid, X, 0)  # screening refuses these rows afterwards
            learnt[run] = self.learner(X)
        return replace(rows, learnt=learnt)

    def in_space(self, X: Array) -> Array:
        """The coordinates in rows of X, without any time, or height on the sphere."""
        return X[:, self.coordinates[: self.geometry.space.dimension]]

    def points(self, rows: Rows) -> Array:
        """The embedded coordinates of the rows; for areas, those of their centres."""
        return self.geometry.embed(rows.X[:, self.coordinates])

    def supports(self, rows: Rows) -> Supports | None:
        """The point, line or polygon of each row, or None if all training rows are points."""
        if self.quadrature is None:
            return None
        shapes = np.zeros(len(rows), np.int64) if rows.shapes is None else rows.shapes
        return Supports(self.geometry, self.quadrature, shapes)

    def nodes(self, rows: Rows) -> Nodes:
        """The quadrature nodes and row-term columns from which S is evaluated at these rows."""
        return Nodes.of(self.points(rows), self.supports(rows), self.row_basis(rows))

    def row_basis(self, rows: Rows) -> Sparse | None:
        """The columns of S that belong to the row terms, if there are any."""
        if not self.row_terms:
            return None
        nodes = Nodes.of(self.points(rows), self.supports(rows))
        parts = [term.matrix(rows.X[:, term.column], nodes) for term in self.row_terms]
        return sparse.hstack(parts, "csr")

    def v_noise(self, rows: Rows) -> Array | float:
        """What the rows' levels multiply the variance of their noise by."""
        return math.prod(term.v_noise(rows.X[:, term.column]) for term in self.row_terms)

    def keys(self, rows: Rows) -> Array:
        """The key of each row's site. The last bits tell apart shapes that share a centre."""
        keys = site_keys(self.geometry, rows.X[:, self.coordinates])
        supports = self.supports(rows)
        if supports is not None:
            keys ^= supports.quadrature.tags[supports.shapes] >> np.uint64(48)
        return keys

    def exposures(self, rows: Rows) -> Array:
        """The exposure of each row, which need not be dense. It is 1 if no column holds it."""
        if self.exposure is None:
            return np.ones(len(rows))
        return read(rows.X[:, [self.exposure]], slice(None))[:, 0]

    def covariate_values(self, rows: Rows) -> Array:
        """A column for each covariate, and then one for any learner."""
        values = rows.X[:, self.covariates]
        return values if rows.learnt is None else np.column_stack([values, rows.learnt])

    def regressors(self, rows: Rows) -> Array:
        """The intercept, the trend and the covariates, in the user's units."""
        n_intercepts = 0 if self.trend is None else 1
        parts = [np.ones((len(rows), n_intercepts))]
        if self.trend == "linear":
            parts.append(self._mean_trend(rows))
        return np.hstack([*parts, self.covariate_values(rows)])

    def covariate_names(self, labels: Sequence[Any]) -> list[Any]:
        names = [labels[index] for index in self.covariates]
        return names if self.learner is None else [*names, "learner"]

    def regressor_names(self, labels: Sequence[str]) -> list[str]:
        names = [] if self.trend is None else ["intercept"]
        if self.trend == "linear":
            names += self.geometry.trend_names([labels[index] for index in self.coordinates])
        return names + self.covariate_names(labels)

    def by_column(self, values: Array) -> tuple[Array, Array]:
        """Rearrange values that have a row for each regressor, such as coefficients.

        Return the intercept's row, and a row for each column of X, which is zero if it has none.
        """
        columns = np.zeros((len(self), *values.shape[1:]))
        first = len(values) - self.n_covariates
        columns[self.covariates] = values[first : first + len(self.covariates)]
        if self.trend == "linear":
            columns[self.coordinates] = values[self.slopes]
        intercept = values[0] if self.trend else np.zeros(values.shape[1:])
        return intercept, columns

    def _mean_trend(self, rows: Rows) -> Array:
        """The trend's regressors, averaged over each row's support."""
        coordinates = rows.X[:, self.coordinates]
        supports = self.supports(rows)
        if supports is None:
            return self.geometry.trend(coordinates)
        nodes, averaging = supports.quadrature.spread(coordinates, supports.shapes)
        return np.asarray(averaging @ self.geometry.trend(nodes))
