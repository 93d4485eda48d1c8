"""What the estimators of counts, presence and amounts share: a latent field behind a link."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted, check_random_state

from .._input import dask
from .._input.arguments import check_count
from .._input.arrays import averaging_matrix, finite_numbers, one_column, probabilities
from .._kriging.amounts import MeanAmount
from .._kriging.leave_one_out import leave_one_out
from .._kriging.places import Places
from .._kriging.responses import LinkedResponse, MeanResponse, latent_moments
from .._model.variogram import Variogram
from .._utils.typing import Array
from .._utils.workers import single_blas_thread
from .base import BaseFRK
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
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    @single_blas_thread()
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
        if dask.is_collection(X):
            call = dask.Call("predict_latent", {"return_std": return_std}, (), 1 + bool(return_std))
            return dask.predict_lazily(self, call, X)
        mean, variance = self._latent(self._places(X), return_std)
        return (mean, np.sqrt(variance)) if return_std else mean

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
        response, random = self._response(self._places(X)), check_random_state(random_state)
        return response.draw(check_count("n_samples", n_samples), random)

    @single_blas_thread()
    def predict_blocks(
        self,
        X: Any,
        groups: Any,
        weights: Any = None,
        return_std: bool = False,
        *,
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
        total : bool, default=False
            Whether to give each block's weighted sum, such as its expected number of cases,
            rather than its weighted mean.

        Returns
        -------
        mean : ndarray of shape (n_blocks,)
            The blocks' means or totals.
        std : ndarray of shape (n_blocks,)
            Only with ``return_std``.
        """
        places = self._places(X)
        summing = averaging_matrix(groups, weights, len(places), total)
        response = self._response(places)
        mean = summing @ response.moments(with_variance=False)[0]
        return (mean, response.block_errors(summing)) if return_std else mean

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
        mean, variance = self._left_out().moments(return_std)
        return (mean, np.sqrt(variance)) if return_std else mean

    @property
    def _implied_parameters(self) -> dict[str, Any]:
        return {"noise_variance": "auto", "robust": False, "local_variance": False}

    def _latent(self, places: Places, with_variance: bool) -> tuple[Array, Array]:
        return latent_moments(self._posterior, places, with_variance, self._workers)

    def _response(self, places: Places, kriged: tuple[Array, Array] | None = None) -> MeanResponse:
        kind = LinkedResponse if self._posterior.design.columns.response else MeanAmount
        return kind(self._posterior, places, self._workers, kriged)

    def _left_out(self) -> MeanResponse:
        check_is_fitted(self)
        kriged = leave_one_out(self._posterior, False, self._workers)
        return self._response(Places(self._posterior.training_rows("loo_predict").rows.X), kriged)

    def _readings(self, y: Any) -> Array:
        """Give y as the numbers that the family reads."""
        return finite_numbers("y", one_column(y))

    def _moments(self, places: Places) -> tuple[Array, Array]:
        mean, variance = self._response(places).moments()
        return mean[:, None], variance

    @single_blas_thread()
    def _quantiles(self, X: Any, quantiles: ArrayLike, **options: bool) -> Any:
        levels = probabilities("quantiles", quantiles)
        if dask.is_collection(X):
            call = dask.Call("predict_quantiles", {"quantiles": levels, **options}, levels.shape)
            return dask.predict_lazily(self, call, X)
        is_noisy = options.get("include_noise", False)
        return self._quantiles_at(self._places(X), levels, is_noisy)[:, 0]

    def _quantiles_at(self, places: Places, levels: Array, include_noise: bool) -> Array:
        response = self._response(places)
        quantiles = response.quantiles_of_readings if include_noise else response.quantiles
        return quantiles(levels)[:, None]
