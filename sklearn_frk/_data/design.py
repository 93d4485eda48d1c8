"""The design matrix of the mean, and its map to and from the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._geometry import Geometry
from .._geometry.quadrature import Quadrature
from .._model.observation.box_cox import BoxCox
from .._utils.typing import Array, Matrix
from .keys import site_keys
from .learner import Learner
from .response import Response
from .rows import Rows, chunks_of, read
from .supports import Supports

# A direction of the scaled design that is weaker than this is taken to be collinear.
_RANK_TOLERANCE = 1e-7
# The same among the coordinates alone: across so thin a transect, a slope would fit their rounding.
_THINNEST = 1e-3
_WIDTHS_BEYOND = 2


@dataclass(frozen=True)
class Columns:
    """The part that each column of X plays.

    If some training rows are areas, X may have one more column: each row's shape in the quadrature.
    """

    geometry: Geometry
    coordinates: Array  # column indices
    covariates: Array
    trend: str | None
    time_kind: str | None = None  # what the last coordinate held, if it is the time
    response: Response | None = None  # None if y is Gaussian
    crs: str | None = None  # of the coordinates, as WKT
    quadrature: Quadrature | None = None  # None if all training rows are points
    transform: BoxCox | None = None  # None unless it is a power of y that is Gaussian
    learner: Learner | None = None  # whose prediction is the last covariate, and follows X

    def __len__(self) -> int:
        return len(self.coordinates) + len(self.covariates) + (self.exposure is not None)

    def completed(self, X: Matrix) -> Matrix:
        """Give the user's X the column of any learner."""
        if self.learner is None:
            return X
        whole = np.empty((X.shape[0], X.shape[1] + 1))
        for run in chunks_of(*X.shape):
            whole[run, :-1] = rows = read(X, run)
            rows = np.where(np.isfinite(rows), rows, 0)  # those are refused by name afterwards
            whole[run, -1] = self.learner(rows, self.in_space(rows))
        return whole

    def as_arguments(self) -> dict[str, Any]:
        """Give the ``coords`` and ``time`` under which rows without names are read alike."""
        coords = self.coordinates.tolist()
        return {"time": None if self.time_kind is None else coords.pop(), "coords": coords}

    def in_space(self, X: Array) -> Array:
        """Give the coordinates of rows of X, without any time or height on the sphere."""
        return X[:, self.coordinates[: self.geometry.space.dimension]]

    def points(self, X: Array) -> Array:
        """Where rows of X lie; for areas, their centres."""
        return self.geometry.embed(X[:, self.coordinates])

    def supports(self, X: Array) -> Supports | None:
        """Give what each row of X is a mean over, or None if the model knows only points."""
        if self.quadrature is None:
            return None
        shapes = X[:, -1] if X.shape[1] > len(self) else np.zeros(len(X))
        return Supports(self.geometry, self.quadrature, shapes.astype(np.int64))

    def keys(self, X: Array) -> Array:
        """Give the key of each row's site. The last bits tell apart shapes that share a centre."""
        keys = site_keys(self.geometry, X[:, self.coordinates])
        if (supports := self.supports(X)) is not None:
            keys ^= supports.quadrature.tags[supports.shapes] >> np.uint64(48)
        return keys

    def y(self, rows: Rows) -> Array:
        """Give y on the scale at which the model is additive."""
        if self.response is not None:
            return self.response.empirical(rows)
        return rows.y if self.transform is None else self.transform(rows.y)

    @property
    def exposure(self) -> int | None:
        """The column that holds it, if one does."""
        return None if self.response is None else self.response.exposure

    @property
    def slopes(self) -> Array:
        """Which regressors are the trend's slopes along the coordinates."""
        return 1 + np.arange(len(self.coordinates) if self.trend == "linear" else 0)

    def regressors(self, X: Array) -> Array:
        """The intercept, the trend and the covariates, in the user's units."""
        parts = [np.ones((len(X), int(self.trend is not None)))]
        if self.trend == "linear":
            parts.append(self._mean_trend(X))
        return np.hstack([*parts, X[:, self.covariates]])

    def _mean_trend(self, X: Array) -> Array:
        if (supports := self.supports(X)) is None:
            return self.geometry.trend(X[:, self.coordinates])
        nodes, averaging = supports.quadrature.spread(X[:, self.coordinates], supports.shapes)
        return np.asarray(averaging @ self.geometry.trend(nodes))

    def names(self, labels: list[str]) -> list[str]:
        """What each regressor is called, given the labels of the columns of X."""
        terms = [] if self.trend is None else ["intercept"]
        if self.trend == "linear":
            terms += self.geometry.trend_names([labels[index] for index in self.coordinates])
        return terms + [[*labels, "learner"][index] for index in self.covariates]

    def by_column(self, values: Array) -> tuple[Array, Array]:
        """Split rows that belong to regressors into the intercept's, and one for each column."""
        columns = np.zeros((len(self), *values.shape[1:]))
        columns[self.covariates] = values[len(values) - len(self.covariates) :]
        if self.trend == "linear":
            columns[self.coordinates] = values[self.slopes]
        intercept = values[0] if self.trend else np.zeros(values.shape[1:])
        return intercept, columns if self.learner is None else columns[:-1]

    def triangle(self, rows: Rows) -> Array:
        """R of the weighted QR decomposition of [1, regressors, y]."""
        table = np.hstack([np.ones((len(rows), 1)), self.regressors(rows.X), self.y(rows)])
        return merge_triangles(table * np.sqrt(rows.weight)[:, None])


def merge_triangles(*triangles: Array) -> Array:
    """R for the rows of several tables together."""
    stacked = np.concatenate(triangles)
    return np.asarray(np.linalg.qr(stacked, mode="r")) if len(stacked) else stacked


@dataclass(frozen=True)
class CovariateRange:
    """What the covariates of the training rows span. Those of chunks add."""

    lower: Array
    upper: Array
    loadings: (
        Array  # weighted sums of the orthonormal regressors times themselves and the covariates
    )

    def __add__(self, other: "CovariateRange") -> "CovariateRange":
        ends = np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        return CovariateRange(*ends, self.loadings + other.loadings)


@dataclass(frozen=True)
class Design:
    """Orthonormal regressors, and y less its least-squares fit.

    Working in these keeps offsets, units and collinearity out of all later algebra.
    """

    columns: Columns
    rotation: Array  # from the user's regressors to orthonormal ones
    least_squares: Array  # of y, on the orthonormal regressors
    log_volume: float  # log |X'WX| is this much greater in the user's units
    variance: float  # the scale of what the covariance has to explain
    covariates: CovariateRange | None = None

    @classmethod
    def from_triangle(cls, columns: Columns, triangle: Array, n_fields: int) -> "Design":
        """Build from ``Columns.triangle`` of all the rows."""
        # Weighted means of products of the table's columns are inner products of these columns,
        # and the first row holds the columns' means.
        triangle = triangle / triangle[0, 0]
        X, y = triangle[:, 1:-n_fields], triangle[:, -n_fields:]

        centring = np.eye(X.shape[1])
        if columns.trend is not None:
            centring[0, 1:] = -X[0, 1:]
        spread = np.linalg.norm(X @ centring, axis=0)
        varies = spread > 1e-13 * np.linalg.norm(X, axis=0)
        scaling = centring[:, varies] / spread[varies]
        slopes = np.isin(np.flatnonzero(varies), columns.slopes)
        scaling[:, slopes] = scaling[:, slopes] @ _onto_thick_directions(X @ scaling[:, slopes])
        _, strength, directions = np.linalg.svd(X @ scaling, full_matrices=False)
        kept = strength > _RANK_TOLERANCE
        rotation = scaling @ directions[kept].T / strength[kept]
        unscaled = spread[varies, None] * directions[kept].T
        log_volume = np.log(strength[kept]).sum() + _log_volume(unscaled)

        least_squares = (X @ rotation).T @ y
        least_squares += (X @ rotation).T @ (y - X @ rotation @ least_squares)  # refine once
        residual = y - X @ rotation @ least_squares
        variance = max(np.sum(residual**2), 1e-24 * np.sum(y**2), 1e-80) / n_fields
        return cls(columns, rotation, least_squares, 2 * float(log_volume), float(variance))

    @property
    def rank(self) -> int:
        """The number of free coefficients in the mean."""
        return int(self.rotation.shape[1])

    def regressors(self, X: Array) -> Array:
        """The orthonormal regressors at rows of X."""
        return np.asarray(self.columns.regressors(X) @ self.rotation)

    def table(self, rows: Rows) -> Array:
        """Z = [X, y] in working units."""
        regressors = self.regressors(rows.X)
        return np.hstack([regressors, self.columns.y(rows) - regressors @ self.least_squares])

    def values(self, table: Array) -> Array:
        """Give y from a table in working units, which holds what least squares leaves of it."""
        regressors, residuals = np.hsplit(table, [self.rank])
        return np.asarray(residuals + regressors @ self.least_squares)

    def covariate_range(self, rows: Rows) -> CovariateRange:
        """Find what the covariates of one chunk span."""
        values, regressors = rows.X[:, self.columns.covariates], self.regressors(rows.X)
        return CovariateRange(
            values.min(axis=0, initial=np.inf),
            values.max(axis=0, initial=-np.inf),
            (regressors.T * rows.weight) @ np.hstack([regressors, values]),
        )

    @cached_property
    def to_covariates(self) -> Array:
        """The map from the orthonormal regressors back to the covariates."""
        assert self.covariates is not None
        return np.asarray(np.linalg.solve(*np.hsplit(self.covariates.loadings, [self.rank])))

    def with_response(self, **changes: Any) -> "Design":
        """Replace some of what is known of a family."""
        assert self.columns.response is not None
        response = replace(self.columns.response, **changes)
        return replace(self, columns=replace(self.columns, response=response))

    def count_unseen(self, X: Array) -> Array:
        """For each covariate, the rows where the training data say nothing of its effect.

        These lie beyond the training range by more than twice its width, or break a linear
        relation that held in every training row, as a new category does.
        """
        values, seen = X[:, self.columns.covariates], self.covariates
        if seen is None:
            return np.zeros(values.shape[1], dtype=np.int64)
        width = seen.upper - seen.lower + 1e-6 * np.abs(seen.upper)
        unseen = np.abs(values - values.clip(seen.lower, seen.upper)) > _WIDTHS_BEYOND * width
        if 0 < self.rank < len(self.rotation):
            unseen |= np.abs(values - self.regressors(X) @ self.to_covariates) > 1e-3 * width
        return np.asarray(unseen.sum(axis=0))


def _onto_thick_directions(coordinates: Array) -> Array:
    """The projection that flattens standardised coordinates where they all but lie in a line."""
    squares, directions = np.linalg.eigh(coordinates.T @ coordinates)
    thin = directions[:, squares < _THINNEST**2]
    return np.asarray(np.eye(len(squares)) - thin @ thin.T)


def _log_volume(vectors: Array) -> float:
    """The log volume of the box that the columns span. Rows may differ in scale by many orders."""
    if not vectors.size:
        return 0.0
    largest_first = np.argsort(-np.abs(vectors).max(axis=1))
    return float(np.log(np.abs(merge_triangles(vectors[largest_first]).diagonal())).sum())
