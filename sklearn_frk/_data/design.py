"""The design matrix of the mean, and its map to and from the user's units."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from .._observation.observation_models import ObservationModel
from .._utils.typing import Array
from .columns import Columns
from .rows import Rows
from .slopes import Slopes, slopes_of

# A direction of the scaled design that is weaker than this is taken to be collinear.
_RANK_TOLERANCE = 1e-7
# The tolerance among the coordinates alone: a slope across a thinner transect would fit rounding.
_THINNEST = 1e-3
_CONSTANT = 1e-13  # a column whose spread is less than this share of its size is constant
_WIDTHS_BEYOND = 2  # a covariate so many widths outside its training range is extrapolated
_NUDGE = 1e-3  # of a width, which tells a value from the end of its range
_BROKEN_RELATION = 1e-3  # the least departure from a linear relation that counts, in widths


def triangle_of(columns: Columns, observation: ObservationModel, rows: Rows) -> Array:
    """R of the weighted QR decomposition of [1, regressors, y], with y on the scale of f."""
    y = observation.linearised(rows.y, columns.exposures(rows)[:, None])
    table = np.hstack([np.ones((len(rows), 1)), columns.regressors(rows), y])
    return merge_triangles(table * np.sqrt(rows.weight)[:, None])


def merge_triangles(*triangles: Array) -> Array:
    """R of the QR decomposition of several tables, or of their R factors, stacked."""
    stacked = np.concatenate(triangles)
    return np.asarray(np.linalg.qr(stacked, mode="r")) if len(stacked) else stacked


@dataclass(frozen=True)
class CovariateRange:
    """The range of each covariate over the training rows. ``+`` combines two chunks."""

    lower: Array
    upper: Array
    loadings: Array  # weighted sums of the regressors times themselves and the covariates

    def __add__(self, other: "CovariateRange") -> "CovariateRange":
        lower = np.minimum(self.lower, other.lower)
        upper = np.maximum(self.upper, other.upper)
        return CovariateRange(lower, upper, self.loadings + other.loadings)


@dataclass(frozen=True)
class Design:
    """Orthonormal regressors, and y less its least-squares fit.

    Working in these keeps offsets, units and collinearity out of all later algebra.
    """

    columns: Columns
    observation: ObservationModel  # which puts the y of rows on the scale of the linear predictor
    rotation: Array  # from the user's regressors to orthonormal ones
    least_squares: Array  # of y, on the orthonormal regressors
    log_volume: float  # log |X'WX| is this much greater in the user's units
    variance: float  # of the least-squares residuals
    covariates: CovariateRange | None = None
    # For each training shape, the link of its mean rate less its mean linear predictor.
    areal_offsets: Array | None = None
    regressor_means: Array = field(default_factory=lambda: np.zeros(0))  # weighted, in user's units
    slopes: Slopes | None = None  # that have a learnt prior; only a fit needs them
    unseen: Array | None = None  # combinations of coefficients that no training row shows; likewise

    @classmethod
    def from_triangle(
        cls, columns: Columns, observation: ObservationModel, triangle: Array, n_fields: int
    ) -> "Design":
        """Build the design from the R factor that ``triangle_of`` returns for all the rows."""
        # Weighted means of products of the table's columns are inner products of these columns,
        # and the first row holds the columns' means.
        triangle = triangle / triangle[0, 0]
        X = triangle[:, 1:-n_fields]
        y = triangle[:, -n_fields:]

        centring = np.eye(X.shape[1])
        if columns.trend is not None:
            centring[0, 1:] = -X[0, 1:]
        spread = np.linalg.norm(X @ centring, axis=0)
        varies = spread > _CONSTANT * np.linalg.norm(X, axis=0)
        scaling = centring[:, varies] / spread[varies]
        slopes = np.isin(np.flatnonzero(varies), columns.slopes)
        scaling[:, slopes] = scaling[:, slopes] @ _onto_thick_directions(X @ scaling[:, slopes])
        _, strength, directions = np.linalg.svd(X @ scaling, full_matrices=False)
        kept = strength > _RANK_TOLERANCE
        rotation = scaling @ directions[kept].T / strength[kept]
        unscaled = spread[varies, None] * directions[kept].T
        log_volume = 2 * float(np.log(strength[kept]).sum() + _log_volume(unscaled))

        least_squares = (X @ rotation).T @ y
        least_squares += (X @ rotation).T @ (y - X @ rotation @ least_squares)  # refine once
        residual = y - X @ rotation @ least_squares
        # The floors keep the variance positive where the mean fits y exactly.
        variance = max(np.sum(residual**2), 1e-24 * np.sum(y**2), 1e-80) / n_fields
        shrunk = None
        if not columns.is_textbook:
            loadings = (X @ rotation).T @ X @ centring
            about_mean = y if columns.trend is None else y[1:]
            std_of_y = float(np.sqrt(max(np.sum(about_mean**2) / n_fields, variance)))
            if not observation.is_normal:  # rare events hide the spread of f
                std_of_y = max(std_of_y, 1.0)
            # A family's trend has a prior of its own, since a link gives f a known scale.
            shrunk = slopes_of(columns, loadings, varies, std_of_y, observation.is_normal)
        unseen = None
        if shrunk is not None and kept.sum() < varies.sum():
            standardising = centring[:, varies] / spread[varies]
            unseen = standardising @ null_space(X @ standardising, _RANK_TOLERANCE / len(spread))
        return cls(
            columns,
            observation,
            rotation,
            least_squares,
            log_volume,
            float(variance),
            regressor_means=X[0],
            slopes=shrunk,
            unseen=unseen,
        )

    @property
    def rank(self) -> int:
        return int(self.rotation.shape[1])

    def regressors(self, rows: Rows) -> Array:
        """The orthonormal regressors of dense rows."""
        return np.asarray(self.columns.regressors(rows) @ self.rotation)

    def y(self, rows: Rows) -> Array:
        """The readings of dense rows, on the scale of the linear predictor."""
        return self.observation.linearised(rows.y, self.columns.exposures(rows)[:, None])

    def offset(self, rows: Rows) -> Array | float:
        """The entry of ``areal_offsets`` for each row, or 0 if there are no training areas."""
        if self.areal_offsets is None or rows.shapes is None:
            return 0.0
        return np.asarray(self.areal_offsets[rows.shapes])

    def table(self, rows: Rows) -> Array:
        """Z = [X, y − Xβ], with orthonormal regressors X and the least-squares β."""
        regressors = self.regressors(rows)
        return np.hstack([regressors, self.y(rows) - regressors @ self.least_squares])

    def values(self, table: Array) -> Array:
        """Recover y from a table Z = [X, y − Xβ], where β is the least-squares estimate."""
        regressors, residuals = np.hsplit(table, [self.rank])
        return np.asarray(residuals + regressors @ self.least_squares)

    def covariate_range(self, rows: Rows) -> CovariateRange:
        values = self.columns.covariate_values(rows)
        regressors = self.regressors(rows)
        lower = values.min(axis=0, initial=np.inf)
        upper = values.max(axis=0, initial=-np.inf)
        loadings = (regressors.T * rows.weight) @ np.hstack([regressors, values])
        return CovariateRange(lower, upper, loadings)

    def under_prior(self, stds: Array) -> "Design":
        """A copy that takes the likeliest of the coefficients which fit the training rows alike.

        ``stds`` has the prior deviation of each, or NaN. Only collinear regressors leave a choice.
        """
        if self.unseen is None:
            return self
        roots = np.nan_to_num(1 / stds)[:, None]
        moves = np.linalg.lstsq(roots * self.unseen, roots * self.rotation, rcond=None)[0]
        return replace(self, rotation=self.rotation - self.unseen @ moves)

    @cached_property
    def regressor_range(self) -> Array:
        """The least and the greatest value of each regressor, in the user's units."""
        bounds = np.full((2, len(self.rotation)), [[-np.inf], [np.inf]])
        slopes = self.columns.slopes
        geometry = self.columns.geometry
        bounds[:, slopes] = np.sort(geometry.trend(geometry.region.T), axis=0)[:, : len(slopes)]
        if self.covariates is not None:
            bounds[:, -self.columns.n_covariates :] = self.covariates.lower, self.covariates.upper
        return bounds

    def within_range(self, rows: Rows) -> Rows:
        """Dense rows, with each covariate clipped to its range over the training rows."""
        if self.covariates is None:
            return rows
        values = self.columns.covariate_values(rows)
        clipped = values.clip(self.covariates.lower, self.covariates.upper)
        # A row beyond the range does not belong to the set at its end.
        shared = np.flatnonzero(np.isin(self.columns.covariates, self.columns.shared))
        widths = (self.covariates.upper - self.covariates.lower)[shared]
        clipped[:, shared] += (values - clipped)[:, shared].clip(-_NUDGE * widths, _NUDGE * widths)
        X = rows.X.copy()
        X[:, self.columns.covariates] = clipped[:, : len(self.columns.covariates)]
        return replace(rows, X=X, learnt=None if rows.learnt is None else clipped[:, -1])

    @cached_property
    def to_covariates(self) -> Array:
        """The map from the orthonormal regressors back to the covariates."""
        assert self.covariates is not None
        squares, products = np.hsplit(self.covariates.loadings, [self.rank])
        return np.asarray(np.linalg.solve(squares, products))

    def count_unseen(self, rows: Rows) -> Array:
        """Count, for each covariate, the rows at which its effect would be extrapolated.

        Such a row lies beyond the training range by more than twice its width, or breaks a linear
        relation that held in every training row, as a new category does.
        """
        values = self.columns.covariate_values(rows)
        seen = self.covariates
        if seen is None:
            return np.zeros(values.shape[1], dtype=np.int64)
        width = seen.upper - seen.lower + 1e-6 * np.abs(seen.upper)
        unseen = np.abs(values - values.clip(seen.lower, seen.upper)) > _WIDTHS_BEYOND * width
        if 0 < self.rank < len(self.rotation):
            implied = self.regressors(rows) @ self.to_covariates
            unseen |= np.abs(values - implied) > _BROKEN_RELATION * width
        return np.asarray(unseen.sum(axis=0))


def _onto_thick_directions(coordinates: Array) -> Array:
    """The projection that removes directions in which standardised coordinates vary by < 0.001."""
    squares, directions = np.linalg.eigh(coordinates.T @ coordinates)
    thin = directions[:, squares < _THINNEST**2]
    return np.asarray(np.eye(len(squares)) - thin @ thin.T)


def _log_volume(vectors: Array) -> float:
    """½ log |V'V| for the columns V, computed stably when rows differ greatly in scale."""
    if not vectors.size:
        return 0.0
    largest_first = np.argsort(-np.abs(vectors).max(axis=1))
    return float(np.log(np.abs(merge_triangles(vectors[largest_first]).diagonal())).sum())
