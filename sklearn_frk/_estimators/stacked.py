"""StackedFRKRegressor: forests that learn the shape of the predictive distribution."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from sklearn.base import clone
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._data.columns import Columns
from .._data.row_folds import RowFolds
from .._data.rows import CHUNK_ROWS, Rows, read, row_identities
from .._fitting.nearest_kriging import long_tail
from .._geometry.spatial_folds import distinct_rows
from .._input.arrays import finite_numbers, multipliers, one_column
from .._input.combinations import Feature
from .._input.training import require_y
from .._kriging.distributions import at_weights
from .._kriging.predictive import Predictive
from .._model.terms.column_effects import RandomIntercept
from .._stacking.blend import LEVELS, Blend, HeldOut, fitted_blend, spread_ratios
from .._stacking.distribution import StackedReadings, features_of
from .._utils.typing import Array, Matrix
from .._utils.workers import single_blas_thread, slices
from .composition import Composition, input_attributes
from .generalized import GeneralizedFRKRegressor
from .hurdle import HurdleRegressor
from .predictor import Regressor
from .regressor import FRKRegressor

_MOST_ROWS = 15_000
_FEWEST_ROWS = 50
_TIED_SHARE = 0.01  # of the readings, at an end of their range that is then taken for a bound
_FEWEST_TIED = 3
_COUNTS = "poisson", "negative_binomial", "binomial"


class StackedFRKRegressor(Regressor, Composition):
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

    _feature = Feature.STACK
    _describes_readings = True

    estimator_: Any
    weights_: Array
    _blend: Blend
    _folds: RowFolds | None
    _farthest: float  # the 99th percentile of the held-out places' distances to the other folds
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
            As the estimator takes it. A family's weights also weight the forests' rows.

        Returns
        -------
        self : StackedFRKRegressor
            The fitted model. If fitting fails, the model is left as it was.
        """
        require_y(self, y)
        self._refuse_dask(X, y)
        estimator = clone(self._template)
        if not isinstance(estimator, FRKRegressor | GeneralizedFRKRegressor | HurdleRegressor):
            raise TypeError(
                "estimator must be an FRKRegressor, a GeneralizedFRKRegressor, a HurdleRegressor "
                f"or None; got {estimator!r}. Stack one variable at a time."
            )
        values = finite_numbers("y", one_column(y))
        estimator.fit(X, values, sample_weight)
        self._refuse_shapes(estimator._reference_fit._posterior.design.columns.quadrature)
        weight = multipliers("sample_weight", sample_weight, len(values))
        forests = _fitted_forests(estimator, values, weight)
        self._store({"estimator_": estimator} | forests | input_attributes(estimator, y))
        return self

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
        if np.isnan(before):
            scores = "The rows or the places are too few for forests."
        else:
            scores = (
                f"Held-out CRPS: {before:.4g} for the estimator, and {after:.4g} for the blend."
            )
        return (
            f"Stacked with the weights {own:.1f} for the estimator, {of_y:.1f} for the forest of "
            f"y, and {of_levels:.1f} for the forest of levels.\n{scores}"
            f"\n\n{self.estimator_.summary()}"
        )

    def _default_part(self, name: str) -> FRKRegressor:
        return FRKRegressor()

    @property
    def _template(self) -> Any:
        return self._default_part("estimator") if self.estimator is None else self.estimator

    def _includes_noise(self, include_noise: bool | None) -> bool:
        if include_noise is not None and not include_noise:
            raise ValueError(
                "A StackedFRKRegressor describes only new readings. For the hidden process, use "
                "its estimator_."
            )
        return True

    @property
    def _reference_fit(self) -> Any:
        return self.estimator_._reference_fit

    @property
    def _posterior_of_all_sites(self) -> Any:
        return self.estimator_._posterior_of_all_sites

    def _at(self, X: Any) -> StackedReadings:
        check_is_fitted(self)
        return self._reshaped(self.estimator_._at(X))

    def _at_nodes(self, X: Matrix) -> StackedReadings:
        return self._reshaped(self.estimator_._at_nodes(X))

    def _left_out(self) -> NoReturn:
        raise ValueError("The forests have seen the training rows. Give held-out rows as X.")

    def _reshaped(self, kriging: Predictive) -> StackedReadings:
        """The estimator's distribution of new readings, as the forests reshape it."""
        self._refuse_shapes(kriging.wanted.supports)
        X = read(kriging.wanted.rows.X, slice(None))
        columns = kriging.posterior.design.columns
        novelty = np.zeros(len(X))
        if self._folds is not None:  # it rises from 0 to 1 between 1 and 1.5 times the farthest
            novelty = 2 * (self._folds.distances_to_others(X)[:, 0] / self._farthest - 1)
        for term in columns.row_terms:
            if isinstance(term, RandomIntercept):
                novelty[~term.is_known(X[:, term.column])] = 1
        is_binomial = getattr(self.estimator_, "family", None) == "binomial"
        most = columns.exposures(kriging.wanted.rows) if is_binomial else np.inf
        forest_X = _for_forests(X, self._centres, columns)
        return StackedReadings(kriging, self._blend, forest_X, novelty, most)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = get_tags(self._template).target_tags.positive_only
        return tags


def _fitted_forests(estimator: Any, y: Array, weight: Array) -> dict[str, Any]:
    """The stack's attributes, from the fitted estimator's predictions at held-out places."""
    posterior = estimator._reference_fit._posterior
    columns = posterior.design.columns
    index = posterior.training_rows("Stacking")
    chosen = _some_rows(index.rows, y, weight > 0)
    rows = columns.with_learner_prediction(Rows.to_predict(index.take(chosen).X))
    y = y[chosen]
    weight = weight[chosen]
    centres = np.nan_to_num(rows.X).mean(axis=0)

    blend = _without_forests(estimator, y)
    folds = None
    farthest = np.inf
    found = estimator._held_out(rows) if len(y) >= _FEWEST_ROWS else None
    if found is not None:
        predictive, folds = found
        if _has_precisions(estimator) and np.any(weight != 1):
            # The forests describe a reading of the mean variance, and each row then counts as one.
            usual_weight = float(1 / np.mean(1 / weight))
            blend = replace(blend, usual_weight=usual_weight)
            own = at_weights(predictive, usual_weight).readings().quantile(LEVELS)
            ratios = spread_ratios(at_weights(predictive, weight).readings().quantile(LEVELS), own)
            weight = np.ones(len(y))
        else:
            own = predictive.readings().quantile(LEVELS)
            ratios = np.ones(len(y))
        held_out = HeldOut(
            own=own,
            features=features_of(own, _for_forests(rows.X, centres, columns)),
            y=y,
            weight=weight,
            folds=folds.of_places(rows.X),
            places=distinct_rows(rows.X[:, folds.columns])[1],
            ratios=ratios,
        )
        blend = fitted_blend(blend, held_out, estimator._reference_fit._workers)
        farthest = float(np.quantile(folds.distances_to_others(rows.X)[:, 1], 0.99))
    return {
        "weights_": blend.weights,
        "_blend": blend,
        "_centres": centres,
        "_folds": folds,
        "_farthest": farthest,
    }


def _has_precisions(estimator: Any) -> bool:
    """Whether the estimator's weights say how precise rows are, and not how many they stand for."""
    if isinstance(estimator, HurdleRegressor):
        return False
    return bool(estimator._posterior.model.observation.is_normal)


def _without_forests(estimator: Any, y: Array) -> Blend:
    """The blend that gives the estimator all the weight, within the bounds of y."""
    is_count = getattr(estimator, "family", None) in _COUNTS
    low = -np.inf
    high = np.inf
    if isinstance(estimator, FRKRegressor) or not y.all():
        low, high = _bounds(y)
    if is_count or estimator._reference_fit._posterior.design.columns.exposure is not None:
        high = np.inf  # y is then no share
    return Blend(
        weights=np.array([1.0, 0, 0]),
        of_y=[],
        of_levels=[],
        lower=np.zeros(0),
        upper=np.zeros(0),
        bounds=(low, high),
        is_whole=is_count and not np.any(y % 1),
    )


def _for_forests(X: Array, centres: Array, columns: Columns) -> Array:
    """X as the forests read it: centred, and with the number of each level in place of its code."""
    centred = X - centres
    for term in columns.row_terms:
        if isinstance(term, RandomIntercept) and term.column in columns.groups:
            centred[:, term.column] = term.levels.searchsorted(X[:, term.column])
    return np.asarray(centred)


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
    often = max(_TIED_SHARE * len(y), _FEWEST_TIED)
    is_amount = y.min() >= 0 and (np.sum(y == 0) >= often or long_tail(y) > 0)
    is_share = y.max() in (1, 100) and np.sum(y == y.max()) >= often
    low = 0.0 if is_amount else -np.inf
    high = float(y.max()) if is_share else np.inf
    return low, high
