"""What every estimator of the package has, whatever its likelihood."""

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._kriging.grid import Grid
from .._kriging.posterior import Posterior
from .._utils.typing import Array, Matrix
from .._utils.workers import Workers, single_blas_thread
from . import persistence
from .features import column_names, features
from .screening import screen_places
from .summary import summary
from .times import grid_axis


class BaseFRK(BaseEstimator):
    """An estimator whose fit is one posterior, which it reports, checks input against and saves."""

    n_jobs: int | None
    verbose: bool
    _posterior: Posterior

    def summary(self) -> str:
        """Describe the fit, in your units.

        Returns
        -------
        text : str
            Coefficients with standard errors, variances, b, ranges, anisotropy, likelihood and
            convergence. An azimuth is in degrees clockwise from north, or from the y axis.
        """
        check_is_fitted(self)
        return summary(self, self._posterior, column_names(self))

    @property
    def K_(self) -> Array:
        """The covariance of η as a dense matrix, built on request."""
        check_is_fitted(self)
        with single_blas_thread():
            return self._posterior.dense_K()

    @property
    def _workers(self) -> Workers:
        return Workers(self.n_jobs, bool(self.verbose))

    def _places(self, X: Any) -> Matrix:
        check_is_fitted(self)
        X = features(X, self)
        screen_places(X, self._posterior.design, column_names(self))
        return X

    def _grid(self, region: Any, spacing: Any, shape: Any, times: Any, covariates: Any) -> Grid:
        check_is_fitted(self)
        names = column_names(self)
        time = grid_axis(times, self._posterior.design.columns, names)
        return Grid.of(self._posterior, names, region, spacing, shape, time, covariates)

    def _store(self, fitted: dict[str, Any]) -> None:
        """Replace all that an earlier fit left, at once."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(fitted)

    def __dir__(self) -> list[str]:
        # Whatever lists attributes, as a notebook does, also reads them, and K_ is costly.
        return [name for name in object.__dir__(self) if name != "K_" and hasattr(self, name)]

    def __getstate__(self) -> dict[str, Any]:
        return persistence.save(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(persistence.restore(state))
