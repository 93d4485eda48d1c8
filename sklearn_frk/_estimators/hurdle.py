"""HurdleRegressor: one model for presence, and one for the positive amount."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._data.row_folds import RowFolds
from .._data.rows import Rows
from .._input import dask
from .._input.arguments import column_index
from .._input.arrays import finite_numbers, multipliers, one_column, refuse
from .._input.combinations import Feature
from .._input.features import column_names, features
from .._input.frames import column_of, names_of, with_column
from .._input.geometries import locate
from .._input.prediction_checks import warn_of_unseen_levels
from .._input.training import require_y
from .._kriging.hurdle_predictive import HurdlePredictive
from .._observation.observation_models import BOX_COX
from .._utils.typing import Array, Matrix
from .classifier import FRKClassifier
from .composition import Composition, input_attributes
from .generalized import GeneralizedFRKRegressor
from .predictor import FieldPredictor, LeaveOneOutPredictor, Regressor


class HurdleRegressor(Regressor, FieldPredictor, LeaveOneOutPredictor, Composition):
    """Kriging of amounts that are often exactly zero, as catches and rainfall are.

    One model gives the chance that a reading is positive, and another its size if it is. The mean
    response is their product. Each has its own field, so the places where there is something
    need not be those where there is much.

    Parameters
    ----------
    amount : GeneralizedFRKRegressor, default=None
        The model of the positive readings, whose family is "gamma" or "box_cox". It says what the
        columns of X are. None is a gamma model with the default arguments.
    presence : FRKClassifier, default=None
        The model of whether a reading is positive. None has the arguments of ``amount``, apart from
        a given covariance. An exposure multiplies the amount, and has no effect on presence.

    Attributes
    ----------
    amount_ : GeneralizedFRKRegressor
        The fitted model of the amounts. The rows of zeros have a weight of 0 in it.
    presence_ : FRKClassifier
        The fitted model of presence. It takes X with any exposure set to 1.
    n_features_in_, feature_names_in_
        As in `FRKRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_frk import HurdleRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (400, 2))
    >>> catch = (rng.logistic(X[:, 0] - 5) > 0) * rng.gamma(4, (1 + X[:, 1]) / 4)
    >>> west, east = HurdleRegressor().fit(X, catch).predict([[0.5, 5], [9.5, 5]])
    >>> bool(west < 0.5 and 5 < east < 7)
    True
    """

    _feature = Feature.HURDLE

    amount_: GeneralizedFRKRegressor
    presence_: FRKClassifier
    _total: tuple[float, Array]  # the readings' weighted sum, and their weights

    def __init__(
        self, amount: GeneralizedFRKRegressor | None = None, presence: FRKClassifier | None = None
    ) -> None:
        self.amount = amount
        self.presence = presence

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HurdleRegressor":
        """Fit both parts.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features)
            Coordinates, covariates and any exposure. Geometries must be points.
        y : array-like of shape (n,)
            Amounts, of which some are zero and some positive.
        sample_weight : array-like of shape (n,), default=None
            How many readings each row counts for. Survey weights, which are not small whole
            numbers, are scaled to a mean of 1.

        Returns
        -------
        self : HurdleRegressor
            The fitted model. If fitting fails, the model is left as it was.
        """
        require_y(self, y)
        self._refuse_dask(X, y)
        amount = self._amount_template()
        values = finite_numbers("y", one_column(y))
        weight = multipliers("sample_weight", sample_weight, len(values))
        refuse(np.count_nonzero(values < 0), "y", "negative, which an amount cannot be")
        _require_both_kinds(values[weight > 0])
        is_positive = values > 0
        amount.fit(X, np.where(is_positive, values, 1), weight * is_positive)
        self._refuse_shapes(amount._posterior.design.columns.quadrature)
        presence = self._presence_template(amount).fit(_unexposed(X, amount), is_positive, weight)
        _require_same_places(presence, amount)
        fitted = {"amount_": amount, "presence_": presence}
        total = float(weight @ values), weight.copy()
        self._store(fitted | input_attributes(amount, y) | {"_total": total})
        return self

    def summary(self) -> str:
        """Describe both fits, and compare their left-out total with that of the readings.

        Returns
        -------
        text : str
            The summaries of ``presence_`` and of ``amount_``.
        """
        check_is_fitted(self)
        title = "Hurdle, compact."
        if self._total is not None:
            total, weight = self._total
            ratio = weight @ self.loo_predict() / total
            title = f"Hurdle: the held-out total over the readings' is {ratio:.2f}."
        return (
            f"{title}\n\n"
            f"PRESENCE\n\n{self.presence_.summary()}\n\n"
            f"POSITIVE AMOUNTS\n\n{self.amount_.summary()}"
        )

    def compact(self) -> "HurdleRegressor":
        """Return a copy that holds no reading and no site, as `FRKRegressor.compact` does.

        Returns
        -------
        model : HurdleRegressor
            A fitted hurdle, both of whose parts are compact.
        """
        check_is_fitted(self)
        other: HurdleRegressor = clone(self)
        parts = {"amount_": self.amount_.compact(), "presence_": self.presence_.compact()}
        other._store(vars(self) | parts | {"_total": None})
        return other

    def _default_part(self, name: str) -> Any:
        if name == "amount":
            return GeneralizedFRKRegressor(family="gamma")
        amount = self._amount_template()
        shared = FRKClassifier().get_params().keys() - {"covariance"}
        return FRKClassifier(**{parameter: getattr(amount, parameter) for parameter in shared})

    def _amount_template(self) -> GeneralizedFRKRegressor:
        given = self._default_part("amount") if self.amount is None else self.amount
        if getattr(given, "family", None) not in ("gamma", BOX_COX):
            raise ValueError(
                "amount must be None, or a GeneralizedFRKRegressor with family='gamma' or "
                f"'box_cox'; got {self.amount!r}."
            )
        amount: GeneralizedFRKRegressor = clone(given)
        return amount

    def _presence_template(self, amount: GeneralizedFRKRegressor) -> FRKClassifier:
        if self.presence is not None and not isinstance(self.presence, FRKClassifier):
            raise TypeError(f"presence must be an FRKClassifier or None; got {self.presence!r}.")
        given = self._default_part("presence") if self.presence is None else self.presence
        presence: FRKClassifier = clone(given)
        columns = amount._posterior.design.columns
        coords = columns.as_arguments()["coords"]
        if (
            presence.coords is None
            and columns.exposure is not None
            and columns.exposure < max(coords)
        ):
            presence.set_params(coords=coords)  # by default the exposure would be one of them
        return presence

    @property
    def _reference_fit(self) -> GeneralizedFRKRegressor:
        return self.amount_

    @property
    def _posterior_of_all_sites(self) -> Any:
        return self.presence_._posterior

    def _at(self, X: Any) -> HurdlePredictive:
        check_is_fitted(self)
        located = locate(X.compute() if dask.is_collection(X) else X, self.amount_)
        self._refuse_shapes(located.outlines)
        numbers = features(located.X, self.amount_)
        columns = self._posterior_of_all_sites.design.columns
        predictive = self._at_numbers(numbers, may_be_unexposed=False)
        labels = partial(column_of, located.X)
        warn_of_unseen_levels(numbers, columns, column_names(self.amount_), labels)
        return predictive

    def _at_nodes(self, X: Matrix) -> HurdlePredictive:
        return self._at_numbers(X, may_be_unexposed=True)

    def _at_numbers(self, X: Matrix, may_be_unexposed: bool) -> HurdlePredictive:
        # The amounts' model has not seen the zeros, so only the other can warn of extrapolation.
        amount = self.amount_._at_rows(self.amount_._rows(X, may_be_unexposed, warns=False))
        return HurdlePredictive(self.presence_._at_rows(self._presence_rows(X, warns=True)), amount)

    def _presence_rows(self, X: Matrix, warns: bool = False) -> Rows:
        """Rows for the classifier, from numbers that the amounts' model has screened."""
        exposure = self.amount_._posterior.design.columns.exposure
        if exposure is not None:
            X = with_column(X, exposure, np.ones(X.shape[0]))
        return self.presence_._rows(X, warns=warns)

    def _left_out(self) -> HurdlePredictive:
        check_is_fitted(self)
        return HurdlePredictive(self.presence_._left_out(), self.amount_._left_out())

    def _held_out(self, rows: Rows) -> tuple[HurdlePredictive, RowFolds] | None:
        presence = self.presence_._held_out(self._presence_rows(rows.X))
        amount = self.amount_._held_out(rows)
        if presence is None or amount is None:
            return None
        of_presence, folds = presence
        of_amount, _ = amount
        return HurdlePredictive(of_presence, of_amount), folds

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def _unexposed(X: Any, amount: GeneralizedFRKRegressor) -> Any:
    """X with an exposure of 1 throughout, which as a covariate has no effect."""
    if amount.exposure is None:
        return X
    position = column_index("exposure", amount.exposure, names_of(X))
    return with_column(X, position, np.ones(X.shape[0] if hasattr(X, "shape") else len(X)))


def _require_same_places(presence: FRKClassifier, amount: GeneralizedFRKRegressor) -> None:
    def places(fit: FRKClassifier | GeneralizedFRKRegressor) -> tuple[list[int], str]:
        return fit._posterior.design.columns.coordinates.tolist(), fit.metric_

    if places(presence) != places(amount):
        raise ValueError(
            "presence and amount read the places differently. Give both the same coords, time and "
            "metric."
        )


def _require_both_kinds(values: Array) -> None:
    if not len(values):
        raise ValueError("No row has a weight above zero, so there is nothing to fit.")
    if not values.any():
        raise ValueError(
            "y has no positive value of positive weight, so there is no amount to fit."
        )
    if values.all():
        raise ValueError(
            "y has no zeros, so there is no hurdle to fit. Use GeneralizedFRKRegressor, with "
            "family='gamma' or 'box_cox'."
        )
