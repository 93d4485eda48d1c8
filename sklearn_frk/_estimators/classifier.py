"""FRKClassifier: presence and absence, under any two labels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from .._grids.predict import name_of
from .._input.arrays import refuse
from .._input.response import checked_labels, encoded
from .._input.training import require_y
from .._kriging.nonlinear_predictive import NonlinearPredictive
from .._utils.typing import Array
from .latent import LatentFRK


class FRKClassifier(ClassifierMixin, LatentFRK):
    """Fixed rank kriging of the probability of one of two classes.

    The log odds of the second class are a latent field ``x(s)'β + S(s; b)'η + δ(s)``, as in
    `FRKRegressor`. Its posterior is replaced by the nearest normal distribution. For more classes,
    wrap this estimator in ``sklearn.multiclass.OneVsRestClassifier``.

    X may be a GeoDataFrame, in which a polygon or a line stands for the mean probability over it.

    Parameters
    ----------
    n_resolutions, n_knots, knots, b, b_bounds, anisotropy
        The mesh and its covariance, as in `FRKRegressor`.
    covariance, fine_scale
        As in `GeneralizedFRKRegressor`.
    metric, coords, time, trend
        The parts that the columns of X play, as in `FRKRegressor`.
    mean : scikit-learn regressor, default=None
        As in `FRKRegressor`. It learns the rate or the probability, whose link is the covariate.
    effects, tol, max_iter, n_jobs, verbose
        As in `FRKRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels, in sorted order.
    coef_, intercept_, variance_, range_, axis_ranges_, anisotropy_ratio_, anisotropy_direction_
        As in `FRKRegressor`, on the scale of the link.
    fine_scale_, fine_scale_variance_, fine_scale_range_, time_range_, covariance_, variogram_
        Likewise, where they apply.
    b_, K_, knots_, course_variance_, course_range_, station_variance_
        As in `FRKRegressor`.
    log_likelihood_ : float
        A lower bound on it, with β and the field integrated out.
    history_, n_iter_, converged_, metric_, crs_, n_features_in_, feature_names_in_
        As in `FRKRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_frk import FRKClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (500, 2))
    >>> y = np.where(rng.logistic(3 * np.sin(X[:, 0])) > 0, "present", "absent")
    >>> FRKClassifier().fit(X, y).predict([[1.5, 5], [4.7, 5]]).tolist()
    ['present', 'absent']
    """

    classes_: Array

    score = LatentFRK.score  # scikit-learn's own, in the mixin, would come first

    @property
    def _implied_parameters(self) -> dict[str, Any]:
        return super()._implied_parameters | {"family": "binomial", "exposure": None}

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "FRKClassifier":
        """Estimate the model.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (n, n_features)
            Coordinates and covariates.
        y : array-like of shape (n,)
            Two different labels of any type.
        sample_weight : array-like of shape (n,), default=None
            How many readings each row counts for. Survey weights, which are not small whole
            numbers, are scaled to a mean of 1.

        Returns
        -------
        self : FRKClassifier
            The fitted model. If fitting fails, the model is left as it was.
        """
        require_y(self, y)
        classes, is_second = encoded(y)
        own = {"classes_": classes, "_y_name": name_of(y)}
        self._store(self._fitted(X, is_second, sample_weight) | own)
        return self

    def decision_function(self, X: Any) -> Any:
        """Return the log odds of the second class, by the probabilities of ``predict_proba``.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (N, n_features)
            Where to predict. A Dask collection gives a lazy Dask array.

        Returns
        -------
        log_odds : ndarray of shape (N,)
            Nearer to zero than ``predict_latent``, the more so the larger its standard error.
        """
        return self._predict(X, NonlinearPredictive.log_odds)

    def predict_proba(self, X: Any) -> Any:
        """Return each class's probability, averaged over the uncertainty of the latent field.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (N, n_features)
            Where to predict. A Dask collection gives a lazy Dask array.

        Returns
        -------
        probabilities : ndarray of shape (N, 2)
            In the order of ``classes_``.
        """
        return expit(self.decision_function(X)[:, None] * np.array([-1, 1]))

    def predict(self, X: Any) -> Any:
        """Return the likelier class.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (N, n_features)
            Where to predict. A Dask collection gives a lazy Dask array.

        Returns
        -------
        labels : ndarray of shape (N,)
            From ``classes_``.
        """
        check_is_fitted(self)
        return self._predict(X, self._point_prediction)

    def _score_of(self, y: Any, prediction: Array, weight: Array) -> float:
        return float(accuracy_score(checked_labels(y), prediction, sample_weight=weight))

    def _numeric_y(self, y: Any) -> Array:
        labels = checked_labels(y)
        refuse(int(np.sum(~np.isin(labels, self.classes_))), "y", f"not among {self.classes_}")
        return np.asarray(labels == self.classes_[1], float)

    @property
    def _point_prediction(self) -> Callable[[Any], Array]:
        classes = self.classes_

        def likelier_class(at: NonlinearPredictive) -> Array:
            # At a point the mean of f has the sign of the log odds, and needs no variance.
            if at.wanted.supports is None:
                is_second = at.linear_predictor(with_variance=False).mean > 0
            else:
                is_second = at.log_odds() > 0
            return np.asarray(classes[np.where(is_second, 1, 0)])

        return likelier_class

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
