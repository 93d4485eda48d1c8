"""The public predictions of a mean response that is not linear in the latent field."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_random_state

from .._input.arguments import check_count
from .._input.arrays import averaging_matrix, finite_numbers, one_column
from .._utils.typing import Array
from .._utils.workers import single_blas_thread
from .predictor import Predictor, mean_or_moments, summarise_blocks


class MeanResponse(Predictor):
    """Samples, blocks and left-out predictions of a mean response."""

    @single_blas_thread()
    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw whole fields of the mean response, given the data.

        Parameters
        ----------
        X : array-like of shape (N, n_features)
            Where to draw. No N × N matrix is formed.
        n_samples : int, default=1
            How many fields to draw.
        random_state : int, RandomState or None, default=0
            The seed.

        Returns
        -------
        samples : ndarray of shape (N, n_samples)
            Expected values at each row's exposure; for a classifier, probabilities of the second
            class. They carry the uncertainty of the latent field, and not the scatter of readings.
        """
        predictive, random = self._at(X), check_random_state(random_state)
        return np.asarray(predictive.sample(check_count("n_samples", n_samples), random))

    @single_blas_thread()
    def predict_blocks(
        self,
        X: Any,
        groups: Any,
        weights: Any = None,
        return_std: bool = False,
        *,
        quantiles: ArrayLike | None = None,
        total: bool = False,
    ) -> Any:
        """Average the mean response over each group of points, or add it up.

        Parameters
        ----------
        X : array-like of shape (N, n_features)
            Points that fill the blocks, each with its exposure.
        groups : array-like of shape (N,)
            Each point's block. Results come in the order of ``numpy.unique(groups)``.
        weights : array-like of shape (N,), default=None
            Each point's weight, which multiplies its exposure. For a prevalence, give every point
            an exposure of 1, and its population as its weight.
        return_std : bool, default=False
            Whether to return standard errors. They come from 1,000 simulated fields.
        quantiles : float or array-like of shape (n_quantiles,), default=None
            Probabilities whose quantiles are to be returned instead, from the same fields.
        total : bool, default=False
            Whether to give each block's weighted sum, such as its expected number of cases,
            rather than its weighted mean.

        Returns
        -------
        mean : ndarray of shape (n_blocks,)
            The blocks' means or totals.
        std : ndarray of shape (n_blocks,)
            Only with ``return_std``.
        values : ndarray of shape (n_blocks, n_quantiles)
            Only with ``quantiles``.
        """
        predictive = self._at(X)
        summing = averaging_matrix(groups, weights, len(predictive), total)
        return summarise_blocks(predictive, summing, return_std, quantiles)

    @single_blas_thread()
    def loo_predict(self, return_std: bool = False) -> Any:
        """Predict each training row's mean response from all the others, without fitting again.

        The covariance stays as fitted. Except for "box_cox" this is an approximation, in which the
        other rows keep the weights that the fit gave them.

        Parameters
        ----------
        return_std : bool, default=False
            Whether to return the standard errors, which leave out the scatter of a reading.

        Returns
        -------
        mean : ndarray of shape (n,)
            At each row's exposure; for a classifier, the probability of the second class.
        std : ndarray of shape (n,)
            Only with ``return_std``.
        """
        return mean_or_moments(return_std)(self._left_out())

    def _numeric_y(self, y: Any) -> Array:
        return finite_numbers("y", one_column(y))


class ExpectedAmounts(RegressorMixin, MeanResponse):
    """The predictions of a regressor of counts or amounts."""

    __metadata_request__predict: ClassVar = {"return_std": True}

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the expected response at each row's exposure, averaged over the latent field.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (N, n_features)
            Where to predict. A Dask collection gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return its standard error, which leaves out the scatter of a new reading.

        Returns
        -------
        mean : ndarray of shape (N,)
            The expected count or amount.
        std : ndarray of shape (N,)
            Only with ``return_std``.
        """
        return self._predict(X, mean_or_moments(return_std))

    def predict_quantiles(self, X: Any, quantiles: ArrayLike, include_noise: bool = False) -> Any:
        """Return quantiles of the mean response, or of a new reading.

        Parameters
        ----------
        X : array-like or Dask collection of shape (N, n_features)
            Where to predict.
        quantiles : float or array-like of shape (n_quantiles,)
            Probabilities, each strictly between 0 and 1.
        include_noise : bool, default=False
            Whether they are of a new reading. Except for "box_cox", those come from 8,192
            simulated readings at each row, so levels beyond 0.001 and 0.999 are rough.

        Returns
        -------
        values : ndarray of shape (N, n_quantiles)
            In the order of ``quantiles``.
        """
        return self._quantiles(X, quantiles, include_noise)

    def predict_exceedance(self, X: Any, limits: ArrayLike, include_noise: bool = False) -> Any:
        """Return the probability that the mean response, or a new reading, exceeds each limit.

        Parameters
        ----------
        X : array-like or Dask collection of shape (N, n_features)
            Where to predict.
        limits : float or array-like of shape (n_limits,)
            Values in the units of y, at each row's exposure.
        include_noise : bool, default=False
            Whether it is a new reading that is to exceed them. With a limit of 0, that is the
            chance of any catch or any rain.

        Returns
        -------
        probabilities : ndarray of shape (N, n_limits)
            P(value > limit), under the distribution of ``predict_quantiles``.
        """
        return self._exceedance(X, limits, include_noise)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the expected response.

        Parameters
        ----------
        X : array-like or Dask collection of shape (N, n_features)
            Where to predict.
        y : array-like of shape (N,)
            The true values.
        sample_weight : array-like of shape (N,), default=None
            Each row's weight in the score.

        Returns
        -------
        score : float
            R². To choose among models of skewed data, a deviance is the better guide.
        """
        y, prediction, weight = self._scoring_arrays(X, y, sample_weight)
        return float(r2_score(finite_numbers("y", y), prediction, sample_weight=weight))
