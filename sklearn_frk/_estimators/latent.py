"""What the estimators of counts, presence and amounts share: a latent field behind a link."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_random_state

from .._input.arguments import check_count
from .._input.arrays import averaging_matrix, finite_numbers, one_column
from .._kriging.predictive import NonlinearPredictive
from .._model.variogram import Variogram
from .._utils.typing import Array
from .._utils.workers import single_blas_thread
from .base import BaseFRK, mean_or_moments, summarise_blocks
from .covariance import FittedCovariance


class LatentFRK(BaseFRK):
    """The *mean response* is a row's exposure times the inverse link of x'β + S'η + δ."""

    def __init__(
        self,
        n_resolutions: int = 2,
        *,
        n_knots: int | str = "auto",
        knots: list[ArrayLike] | None = None,
        method: str = "aecm",
        b: float | tuple[float, ...] = 1.5,
        covariance: str | Variogram | FittedCovariance = "matern",
        fine_scale: str = "auto",
        anisotropy: bool | str = "auto",
        metric: str = "auto",
        coords: list[int] | list[str] | None = None,
        time: int | str | None = None,
        trend: str | None = "linear",
        mean: Any = None,
        effects: dict[Any, str] | None = None,
        tol: float = 1e-3,
        max_iter: int = 500,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_resolutions = n_resolutions
        self.n_knots = n_knots
        self.knots = knots
        self.method = method
        self.b = b
        self.covariance = covariance
        self.fine_scale = fine_scale
        self.anisotropy = anisotropy
        self.metric = metric
        self.coords = coords
        self.time = time
        self.trend = trend
        self.mean = mean
        self.effects = effects
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    def predict_latent(self, X: Any, return_std: bool = False) -> Any:
        """Krige the latent field x'β + S'η + δ, on the scale of the link and at an exposure of 1.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (N, n_features)
            Where to predict. A Dask collection gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return the standard error.

        Returns
        -------
        mean : ndarray of shape (N,)
            The log of the rate, or the log odds. For "box_cox", it is the power or the log of y.
        std : ndarray of shape (N,)
            Only with ``return_std``.
        """

        def read(predictive: NonlinearPredictive) -> Any:
            f = predictive.linear_predictor(return_std)
            return (f.mean, np.sqrt(f.variance)) if return_std else f.mean

        return self._predict(X, read)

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

    @property
    def _implied_parameters(self) -> dict[str, Any]:
        return {"noise_variance": "auto", "robust": False, "local_variance": False}

    def _numeric_y(self, y: Any) -> Array:
        return finite_numbers("y", one_column(y))
