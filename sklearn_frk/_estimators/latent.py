"""What the estimators of counts, presence and amounts share: a latent field behind a link."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kriging.nonlinear_predictive import NonlinearPredictive
from .._model.variogram import Variogram
from .base import BaseFRK
from .covariance import FittedCovariance


class LatentFRK(BaseFRK):
    """An estimator whose mean response is the exposure times the inverse link of x'β + S'η + δ."""

    def __init__(
        self,
        n_resolutions: int = 2,
        *,
        n_knots: int | str = "auto",
        knots: list[ArrayLike] | None = None,
        b: float | tuple[float, ...] = 1.5,
        b_bounds: str | tuple[float, float] = "auto",
        covariance: str | Variogram | FittedCovariance = "auto",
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
        self.b = b
        self.b_bounds = b_bounds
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

    @property
    def _implied_parameters(self) -> dict[str, Any]:
        return {
            "method": "auto",
            "noise_variance": "auto",
            "robust": False,
            "local_variance": False,
        }
