"""The chain of fits behind cokriging, in which each variable has the earlier ones as covariates."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from .._data.rows import Rows, read, row_identities
from .._data.table_layout import Layout
from .._input.arguments import is_auto
from .._input.combinations import Feature, refuse_combinations
from .._input.features import column_names, features
from .._input.frames import column_of
from .._input.geometries import locate
from .._input.prediction_checks import screen_for_prediction, warn_of_unseen_levels
from .._kriging.cokriging_predictive import Link, added_columns, kriged
from .._utils.typing import Array
from .._utils.warning import warn
from ..exceptions import ExtrapolationWarning
from .regressor import FRKRegressor

FEWEST_READINGS = 10
_KNOWN_SHARE = 0.25  # of a variable's variance, below which its kriging variance means "known"
_N_COMPARED_ROWS = 500
_MOST_SPREAD_RATIO = 3
_MOST_ERROR_SHARE = 0.25  # of the standard deviation of y


@dataclass(frozen=True)
class Chain:
    """The fits so far, in order. A *step* is a position in that order.

    A fit reads the user's columns, and then two for each earlier variable: its kriging mean, and
    its residual, which is its reading less that mean where it was read, and 0 elsewhere.
    """

    labels: list[Any]  # of the variable at each step, fitted or not
    fits: list[FRKRegressor]
    readings: list[tuple[Array, Array]]  # for each fit, sorted hashes of X and the mean y at each

    @property
    def n_features(self) -> int:
        """The number of the user's columns."""
        return int(self.fits[0].n_features_in_)

    def extended(self, template: FRKRegressor, X: Any, y: Array, weight: Array) -> "Chain":
        """The chain with one more variable, which is fitted on the rows at which it was read."""
        if template.power is not None and not is_auto(template.power):
            raise ValueError(
                "Cokriging is linear in each variable, so it takes no power. Leave power out, and "
                "transform the columns of y yourself."
            )
        template = clone(template).set_params(power=None)
        if self.fits:
            numbers = _as_numbers(X, self.fits[0])
            fit = self._fit_on_earlier_variables(template, numbers, y, weight)
        else:
            fit = clone(template).fit(X, y, weight)
            numbers = _as_numbers(X, fit)
        is_used = weight > 0
        is_used[fit.outliers_] = False
        readings = _mean_readings(numbers[is_used], y[is_used], weight[is_used])
        return replace(self, fits=[*self.fits, fit], readings=[*self.readings, readings])

    def screened_numbers(self, X: Any) -> Array:
        """The user's X as a dense matrix, with the first fit's checks and warnings."""
        return _as_numbers(X, self.fits[0], is_screened=True)

    def links(self, X: Array) -> list[Link]:
        """Krige each variable in turn, at rows of the user's columns."""
        identities = row_identities(X)
        links = []
        for fit, (known, readings) in zip(self.fits, self.readings, strict=True):
            found = known.searchsorted(identities).clip(max=len(known) - 1)
            is_read = known[found] == identities
            mean = kriged(fit._posterior, X, fit._workers).mean[:, 0]
            residual = is_read * (readings[found] - mean)
            links.append(Link(fit._posterior, X, mean, residual, is_read))
            X = links[-1].next_X()
        return links

    def column_names(self, step: int) -> list[Any]:
        """The names of the columns that the fit at a step reads."""
        return [*column_names(self.fits[0]), *self._added_names(step)]

    def warn_of_extrapolation(self, links: list[Link]) -> None:
        """Screen the rows for each variable after the first."""
        for step, link in enumerate(links[1:], start=1):
            design = link.posterior.design
            assert design.covariates is not None
            # A residual is often 0 in all training rows, and so is a variable that was dropped.
            covariates = design.columns.covariates
            is_constant = design.covariates.lower == design.covariates.upper
            constant = covariates[is_constant[: len(covariates)]]
            X = link.X.copy()
            X[:, constant[constant >= self.n_features]] = 0
            rows = design.columns.with_learner_prediction(Rows.to_predict(X))
            subject = f"the data of column {self.labels[step]} of y"
            screen_for_prediction(rows, design, self.column_names(step), subject=subject)

    def _fit_on_earlier_variables(
        self, template: FRKRegressor, X: Array, y: Array, weight: Array
    ) -> FRKRegressor:
        """Fit the next variable, without any earlier one whose slope its rows cannot tell."""
        links = self.links(X)
        X = links[-1].next_X()
        for step, link in enumerate(links):
            if link.is_read.sum() < FEWEST_READINGS:  # too few to tell what a reading adds
                X[:, added_columns(self.n_features, step).residual] = 0
        fit = self._with_first_fits_roles(template)
        fit.fit(self._table(X), y, weight)
        for step in range(len(self.fits)):
            if self._is_slope_unknown(step, fit, X):
                warn(
                    f"Column {self.labels[len(self.fits)]} of y was read where column "
                    f"{self.labels[step]} is nearly unknown or constant, so their relation cannot "
                    "be learnt, and it is kriged without that one. To use it, read both in some "
                    "common region.",
                    ExtrapolationWarning,
                )
                X[:, list(added_columns(self.n_features, step))] = 0
                fit.fit(self._table(X), y, weight)
        return fit

    def _with_first_fits_roles(self, template: FRKRegressor) -> FRKRegressor:
        """A copy of the template that names the first fit's coordinates and effects by position."""
        first = self.fits[0]
        columns = first._posterior.design.columns
        positions = columns.as_arguments()
        if columns.learner and hasattr(first, "feature_names_in_"):
            del positions["effects"]  # the table keeps its names and its text
        fit: FRKRegressor = clone(template).set_params(metric=first.metric_, **positions)
        return fit

    def _is_slope_unknown(self, step: int, fit: FRKRegressor, X: Array) -> bool:
        """Whether using the slope on an earlier variable would do more harm than good.

        That is so if the earlier variable is poorly known at the fit's rows X, varies far less
        there than at its own rows, and the slope's error over that wider spread is large.
        """
        earlier = self.fits[step]
        column = added_columns(self.n_features, step).mean
        variance = kriged(earlier._posterior, X[:, :column], earlier._workers, True).variance
        is_known = variance < _KNOWN_SHARE * earlier._posterior.design.variance
        if is_known.sum() >= FEWEST_READINGS:
            return False
        elsewhere = self.links(_some_training_rows(earlier)[:, : self.n_features])[-1].next_X()
        spread_here, spread_elsewhere = _unexplained_spreads(X, elsewhere, self.n_features, column)
        posterior = fit._posterior
        _, errors = posterior.coefficients()
        _, errors_by_column = posterior.design.columns.by_column(errors)
        y = posterior.training_rows("Cokriging").rows.y
        return bool(
            spread_elsewhere > _MOST_SPREAD_RATIO * spread_here
            and errors_by_column[column] * spread_elsewhere > _MOST_ERROR_SHARE * y.std()
        )

    def _table(self, X: Array) -> Any:
        """The next fit's X: the numbers, or if a learner reads it, the user's names and types."""
        columns = self.fits[0]._posterior.design.columns
        layout = columns.layout
        if columns.learner is None or layout.names is None:
            return X
        added = self._added_names(len(self.fits))
        dtypes = [*layout.dtypes, *["float64"] * len(added)]
        if columns.time_kind is not None:
            dtypes[columns.coordinates[-1]] = "float64"
        return Layout([*layout.names, *added], dtypes, layout.labels + [None] * len(added)).table(X)

    def _added_names(self, step: int) -> list[str]:
        earlier = self.labels[:step]
        return [f"{kind} of {label}" for label in earlier for kind in ("kriging", "residual")]


def _as_numbers(X: Any, first: FRKRegressor, is_screened: bool = False) -> Array:
    """The user's X as the dense matrix that the first fit reads."""
    located = locate(X, first)
    refuse_combinations({Feature.COKRIGING: True, Feature.SHAPES: located.outlines is not None})
    numbers = np.asarray(read(features(located.X, first), slice(None)))
    if is_screened:
        first._rows(numbers)
        columns = first._posterior.design.columns
        warn_of_unseen_levels(numbers, columns, column_names(first), partial(column_of, located.X))
    return numbers


def _mean_readings(X: Array, y: Array, weight: Array) -> tuple[Array, Array]:
    """The sorted hashes of the distinct rows of X, and the weighted mean of y at each."""
    hashes, which = np.unique(row_identities(X), return_inverse=True)
    return hashes, np.bincount(which, weight * y) / np.bincount(which, weight)


def _some_training_rows(fit: FRKRegressor) -> Array:
    """X in up to 500 of a fit's training rows, spread over its sites."""
    index = fit._posterior.training_rows("Cokriging")
    stride = 1 + len(index.order) // _N_COMPARED_ROWS
    return np.asarray(index.take(index.order[::stride]).X)


def _unexplained_spreads(
    here: Array, elsewhere: Array, n_features: int, column: int
) -> list[float]:
    """A column's RMS residual in each of two tables, from its regression in the first one.

    The regressors are the user's columns.
    """
    here = np.nan_to_num(here)
    regression = make_pipeline(StandardScaler(), LinearRegression())
    regression.fit(here[:, :n_features], here[:, column])
    spreads = []
    for X in (here, np.nan_to_num(elsewhere)):
        residuals = X[:, column] - regression.predict(X[:, :n_features])
        spreads.append(float(np.sqrt(np.mean(residuals**2))))
    return spreads
