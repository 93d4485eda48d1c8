"""StackedFRKRegressor: forests that learn the shape of the predictive distribution."""

from dataclasses import replace
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._data.row_folds import RowFolds
from .._data.rows import CHUNK_ROWS, Rows, read, row_identities
from .._fitting.nearest_kriging import long_tail
from .._geometry.spatial_folds import distinct_rows
from .._grids.predict import name_and_units
from .._input.arrays import finite_numbers, multipliers, one_column
from .._input.training import require_y
from .._kriging.predictive import Predictive
from .._model.terms.column_effects import RandomIntercept
from .._stacking.blend import LEVELS, Blend, fitted_blend
from .._stacking.distribution import StackedReadings, features_of
from .._utils.typing import Array, Matrix
from .._utils.workers import single_blas_thread, slices
from .generalized import GeneralizedFRKRegressor
from .hurdle import HurdleRegressor
from .predictor import Predictor, mean_or_moments, require_in_memory
from .regressor import FRKRegressor

_MOST_ROWS, _FEWEST_ROWS = 15_000, 50
_TIED_SHARE = 0.01  # of the readings, at an end of their range that is then taken for a bound


class StackedFRKRegressor(RegressorMixin, Predictor):
    """Kriging whose predictive distribution is reshaped by forests, where that helps.

    Two quantile forests read the estimator's predictions at held-out places, and all of X. One
    learns y, and the other the level at which y falls among the estimator's quantiles. The three
    sets of quantiles are averaged, with the weights that are best at held-out places. Far from the
    data, or beyond a covariate's range, the estimator's own quantiles take over.

    Every prediction is of a new reading at a point. For blocks, samples and the hidden process, use
    ``estimator_``.

    Parameters
    ----------
    estimator : FRKRegressor, GeneralizedFRKRegressor or HurdleRegressor, default=None
        It says what the columns of X are. None is the default `FRKRegressor`.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy of ``estimator``.
    weights_ : ndarray of shape (3,)
        Those of the estimator, the forest of y, and the forest of levels. They sum to 1.
    n_features_in_, feature_names_in_
        As in `FRKRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_frk import StackedFRKRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (600, 3))
    >>> y = np.sin(X[:, 0]) + rng.normal(0, np.where(X[:, 2] > 5, 1, 0.1))
    >>> _, (calm, noisy) = StackedFRKRegressor().fit(X, y).predict([[5, 5, 2], [5, 5, 8]], True)
    >>> bool(noisy > 2 * calm)
    True
    """

    __metadata_request__predict: ClassVar = {"return_std": True, "include_noise": True}

    _describes_readings = True

    estimator_: Any
    weights_: Array
    _blend: Blend
    _folds: RowFolds | None
    _farthest: float  # from a held-out place to the nearest of the others, bar a few
    _centres: Array  # of the columns of X, which forests read in single precision

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator

    @single_blas_thread()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "StackedFRKRegressor":
        """Fit the estimator, and then the forests on at most 15,000 of the rows.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features)
            As the estimator takes it. Geometries must be points.
        y : array-like of shape (n,)
            The readings.
        sample_weight : array-like of shape (n,), default=None
            As the estimator takes it. It weights the forests' rows too.

        Returns
        -------
        self : StackedFRKRegressor
            The fitted model. If fitting fails, the model is left as it was.
        """
        require_y(self, y)
        require_in_memory("StackedFRKRegressor", X, y)
        estimator = FRKRegressor() if self.estimator is None else clone(self.estimator)
        if not isinstance(estimator, FRKRegressor | GeneralizedFRKRegressor | HurdleRegressor):
            raise TypeError(
                "estimator must be an FRKRegressor, a GeneralizedFRKRegressor, a HurdleRegressor "
                f"or None; got {estimator!r}. Stack one variable at a time."
            )
        values = finite_numbers("y", one_column(y))
        stack = StackedFRKRegressor()  # it holds the work until all has succeeded
        stack.estimator_ = estimator.fit(X, values, sample_weight)
        stack._fit_forests(values, multipliers("sample_weight", sample_weight, len(values)))
        noted = {name: value for name, value in vars(estimator).items() if name.endswith("_in_")}
        self._store(vars(stack) | noted | {"estimator": self.estimator} | name_and_units(y))
        return self

    def predict(self, X: Any, return_std: bool = False, include_noise: bool = True) -> Any:
        """Return the mean of a new reading.

        Parameters
        ----------
        X : array-like or data frame of shape (N, n_features)
            Where to predict.
        return_std : bool, default=False
            Whether to return its standard deviation.
        include_noise : bool, default=True
            It must be True.

        Returns
        -------
        mean : ndarray of shape (N,)
            The mean.
        std : ndarray of shape (N,)
            Only with ``return_std``.
        """
        _require_noise(include_noise or not return_std)
        return self._predict(X, mean_or_moments(return_std))

    def predict_quantiles(self, X: Any, quantiles: ArrayLike, include_noise: bool = True) -> Any:
        """Return quantiles of a new reading.

        Parameters
        ----------
        X : array-like or data frame of shape (N, n_features)
            Where to predict.
        quantiles : float or array-like of shape (n_quantiles,)
            Probabilities, each strictly between 0 and 1. Those beyond 0.001 and 0.999 are rough.
        include_noise : bool, default=True
            It must be True.

        Returns
        -------
        values : ndarray of shape (N, n_quantiles)
            In the order of ``quantiles``.
        """
        return self._quantiles(X, quantiles, _require_noise(include_noise))

    def predict_exceedance(self, X: Any, limits: ArrayLike, include_noise: bool = True) -> Any:
        """Return the probability that a new reading exceeds each limit.

        Parameters
        ----------
        X : array-like or data frame of shape (N, n_features)
            Where to predict.
        limits : float or array-like of shape (n_limits,)
            Values in the units of y.
        include_noise : bool, default=True
            It must be True.

        Returns
        -------
        probabilities : ndarray of shape (N, n_limits)
            P(reading > limit), under the distribution of ``predict_quantiles``.
        """
        return self._exceedance(X, limits, _require_noise(include_noise))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the mean. To judge the whole distribution, use `metrics.crps_scorer`.

        Parameters
        ----------
        X : array-like or data frame of shape (N, n_features)
            Where to predict.
        y : array-like of shape (N,)
            The true values.
        sample_weight : array-like of shape (N,), default=None
            Each row's weight in the score.

        Returns
        -------
        score : float
            R².
        """
        return float(super().score(X, y, sample_weight))

    def summary(self) -> str:
        """Describe the weights, and then the estimator's fit.

        Returns
        -------
        text : str
            The weights and the held-out CRPS, followed by the summary of ``estimator_``.
        """
        check_is_fitted(self)
        own, of_y, of_levels = self.weights_
        before, after = self._blend.crps
        scores = f"Held-out CRPS: {before:.4g} for the estimator, and {after:.4g} for the blend."
        return (
            f"Stacked with the weights {own:.1f} for the estimator, {of_y:.1f} for the forest of "
            f"y, and {of_levels:.1f} for the forest of levels.\n"
            f"{'The rows or the places are too few for forests.' if np.isnan(before) else scores}"
            f"\n\n{self.estimator_.summary()}"
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name in (
            "predict_blocks",
            "sample_y",
            "predict_latent",
            "predict_effect",
            "loo_predict",
            "_posterior",
        ):
            _refuse_other_than_readings(AttributeError)
        raise AttributeError(f"'{type(self).__name__}' object has no attribute {name!r}")

    def _fit_forests(self, y: Array, weight: Array) -> None:
        posterior = self._first_fit._posterior
        _require_points(posterior.design.columns.quadrature)
        index, is_used = posterior.training_rows("Stacking"), weight > 0
        is_used[getattr(self.estimator_, "outliers_", [])] = False
        chosen = _some_rows(index.rows, y, is_used)
        rows, y, weight = Rows.to_predict(index.take(chosen).X), y[chosen], weight[chosen]
        rows = posterior.design.columns.with_learnt(rows)
        family = getattr(self.estimator_, "family", None)
        is_count = family in ("poisson", "negative_binomial", "binomial")
        is_whole, bounds = is_count and not np.any(y % 1), (-np.inf, np.inf)
        if isinstance(self.estimator_, FRKRegressor) or not y.all():
            bounds = _bounds(y)
        if is_count or posterior.design.columns.exposure is not None:  # then y is no share
            bounds = bounds[0], np.inf
        self._blend = Blend(
            np.array([1.0, 0, 0]), [], [], np.zeros(0), np.zeros(0), bounds, is_whole
        )
        self._centres, self._folds, self._farthest = (
            np.nan_to_num(rows.X).mean(axis=0),
            None,
            np.inf,
        )
        if len(y) >= _FEWEST_ROWS and (found := self.estimator_._held_out(rows)) is not None:
            own, self._folds = found[0].readings().quantile(LEVELS), found[1]
            features = features_of(own, self._columns(rows.X))
            self._farthest = float(np.quantile(found[1].distances_to_others(rows.X)[:, 1], 0.99))
            lower, upper = (end.reduce(features) for end in (np.fmin, np.fmax))
            blank = replace(self._blend, lower=np.nan_to_num(lower), upper=np.nan_to_num(upper))
            places = distinct_rows(rows.X[:, found[1].columns])[1]
            data = own, features, y, weight, found[1].of_places(rows.X), places
            self._blend = fitted_blend(blank, *data, self._first_fit._workers)
        self.weights_ = self._blend.weights

    def _columns(self, X: Array) -> Array:
        """X for the forests: centred, and with the number of each level in place of its code."""
        columns = X - self._centres
        for term in self._first_fit._posterior.design.columns.row_terms:
            if isinstance(term, RandomIntercept):
                columns[:, term.column] = term.levels.searchsorted(X[:, term.column])
        return np.asarray(columns)

    @property
    def _first_fit(self) -> Any:
        return self.estimator_._first_fit

    @property
    def _surveyed(self) -> Any:
        return self.estimator_._surveyed

    def _at(self, X: Any) -> StackedReadings:
        check_is_fitted(self)
        return self._reshaped(self.estimator_._at(X))

    def _at_nodes(self, X: Matrix) -> StackedReadings:
        return self._reshaped(self.estimator_._at_nodes(X))

    def _left_out(self) -> NoReturn:
        raise ValueError("The forests have seen the training rows. Give held-out rows as X.")

    def _reshaped(self, kriging: Predictive) -> StackedReadings:
        _require_points(kriging.wanted.supports)
        X, columns = read(kriging.wanted.rows.X, slice(None)), kriging.posterior.design.columns
        is_novel = np.zeros(len(X))
        if self._folds is not None:
            is_novel = 2 * (self._folds.distances_to_others(X)[:, 0] / self._farthest - 1)
        for term in columns.row_terms:
            if isinstance(term, RandomIntercept):
                is_novel[~term.is_known(X[:, term.column])] = 1
        is_binomial = getattr(self.estimator_, "family", None) == "binomial"
        most = columns.exposures(kriging.wanted.rows) if is_binomial else np.inf
        return StackedReadings(kriging, self._blend, self._columns(X), is_novel, most)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = get_tags(
            self.estimator or FRKRegressor()
        ).target_tags.positive_only
        return tags


def _some_rows(rows: Rows, y: Array, is_used: Array) -> Array:
    """The positions of up to 15,000 rows, which depend on their values and not on their order."""
    runs = slices(len(y), CHUNK_ROWS)
    hashes = np.concatenate(
        [row_identities(np.column_stack([read(rows.X, run), y[run]])) for run in runs]
    )
    used = np.flatnonzero(is_used)
    return np.asarray(used[hashes[used].argsort(kind="stable")[:_MOST_ROWS]])


def _bounds(y: Array) -> tuple[float, float]:
    """The bounds of amounts and shares: 0 if y is skewed or often 0, and 1 or 100 if often that."""
    low, high = (np.sum(y == end) >= max(_TIED_SHARE * len(y), 3) for end in (0, y.max()))
    is_amount = y.min() >= 0 and (low or long_tail(y) > 0)
    return 0.0 if is_amount else -np.inf, float(y.max()) if high and y.max() in (1, 100) else np.inf


def _require_noise(include_noise: bool) -> bool:
    if not include_noise:
        _refuse_other_than_readings(ValueError)
    return True


def _require_points(areas: Any) -> None:
    if areas is not None:
        _refuse_other_than_readings(ValueError)


def _refuse_other_than_readings(kind: type[Exception]) -> NoReturn:
    raise kind(
        "A StackedFRKRegressor describes new readings at points. For the hidden process, polygons, "
        "blocks, samples, effects and left-out rows, use its estimator_."
    )
