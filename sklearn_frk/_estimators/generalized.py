"""GeneralizedFRKRegressor: counts, proportions and amounts."""

from typing import Any, ClassVar

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from .._grids.predict import name_of
from .._input import dask
from .._input.arrays import finite_numbers, one_column
from .._input.training import require_y
from .._model.observation.models import BOX_COX
from .._model.variogram import Variogram
from .base import mean_or_moments
from .covariance import FittedCovariance
from .latent import LatentFRK


class GeneralizedFRKRegressor(RegressorMixin, LatentFRK):
    """Fixed rank kriging of counts, proportions and amounts.

    The mean of y is the exposure times the inverse link of a latent field
    ``x(s)'β + S(s; b)'η + δ(s)``, as in `FRKRegressor`. The link is the logit for "binomial", and
    otherwise the log. The field's posterior is replaced by the nearest normal distribution.

    With "box_cox", a power of y follows the model of `FRKRegressor` instead, with its local
    variance. The latent field is on that scale, and all else on the scale of y.

    X may be a GeoDataFrame. A polygon or a line stands for the mean rate over it, times the row's
    exposure. "box_cox" is fitted on points only.

    Parameters
    ----------
    family : str, default="poisson"
        "poisson" is for counts, "negative_binomial" for counts that scatter more, and "binomial"
        for the number of successes in known trials. "gamma" is for positive amounts, and "tweedie"
        for amounts beside exact zeros. "box_cox" is for skewed readings, such as rain or a
        concentration, which may be zero.
    power : float or "auto", default="auto"
        For "box_cox", the power of y that is Gaussian, from 0 (the log) to 1. "auto" takes the one
        whose held-out predictions of y are best. For "tweedie", p.
    exposure : int or str, default=None
        The column of X that holds the effort, area or population, or the binomial trials. It is
        neither a coordinate nor a covariate. By default every row has an exposure of 1. "box_cox"
        takes none.
    n_resolutions, n_knots, knots, method, b, anisotropy
        The mesh and its covariance, as in `FRKRegressor`.
    covariance : "matern", Variogram or FittedCovariance, default="matern"
        Of the latent field, as in `FRKRegressor`. A ``covariance_`` must be of the same family,
        whose dispersion and power it carries. A nugget is for "box_cox" only, which with a
        `Variogram` also needs ``power``.
    fine_scale : {"auto", "matern", "white"}, default="auto"
        The kind of δ. "auto" is "matern", except on over 50,000 sites that show no
        detail finer than the knots. A white δ is an effect of each site, which only Poisson counts
        and binomial ones of several trials need; the other families then have none.
    metric, coords, time, trend
        The parts that the columns of X play, as in `FRKRegressor`.
    mean : scikit-learn regressor, default=None
        As in `FRKRegressor`. It learns the rate or the probability, whose link is the covariate.
    effects, tol, max_iter, n_jobs, verbose
        As in `FRKRegressor`.

    Attributes
    ----------
    dispersion_ : float
        φ in the variance of y about its mean μ: μ + φμ² for "negative_binomial", φμ² for "gamma",
        and φμ^p for "tweedie". It is 1 for the other families, and "box_cox" has none.
    power_ : float
        The power of "box_cox", or the p of "tweedie".
    noise_variance_, local_variance_
        "box_cox" only. As in `FRKRegressor`, on the transformed scale.
    coef_, intercept_, variance_, range_, axis_ranges_, anisotropy_ratio_, anisotropy_direction_
        As in `FRKRegressor`, on the scale of the link.
    fine_scale_, fine_scale_variance_, fine_scale_range_, time_range_, covariance_, variogram_
        Likewise, where they apply.
    b_, K_, knots_, course_variance_, course_range_, station_variance_
        As in `FRKRegressor`.
    log_likelihood_ : float
        A lower bound on it, with β and the field integrated out. For "box_cox", it is the
        restricted log-likelihood of the transformed readings.
    history_, n_iter_, converged_, metric_, crs_, n_features_in_, feature_names_in_
        As in `FRKRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_frk import GeneralizedFRKRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform([0, 0, 1], [10, 10, 5], (500, 3))  # the last column is the effort
    >>> counts = rng.poisson(X[:, 2] * np.exp(np.sin(X[:, 0])))
    >>> model = GeneralizedFRKRegressor(exposure=2).fit(X, counts)
    >>> mean, std = model.predict([[np.pi / 2, 5, 10]], return_std=True)
    >>> bool(abs(mean[0] - 10 * np.e) < 2 * std[0] < 15)
    True
    """

    __metadata_request__predict: ClassVar = {"return_std": True}

    def __init__(
        self,
        n_resolutions: int = 2,
        *,
        family: str = "poisson",
        power: float | str = "auto",
        exposure: int | str | None = None,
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
        super().__init__(
            n_resolutions,
            n_knots=n_knots,
            knots=knots,
            method=method,
            b=b,
            covariance=covariance,
            fine_scale=fine_scale,
            anisotropy=anisotropy,
            metric=metric,
            coords=coords,
            time=time,
            trend=trend,
            mean=mean,
            effects=effects,
            tol=tol,
            max_iter=max_iter,
            n_jobs=n_jobs,
            verbose=verbose,
        )
        self.family = family
        self.power = power
        self.exposure = exposure

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "GeneralizedFRKRegressor":
        """Estimate the model.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (n, n_features)
            Coordinates, covariates and any exposure.
        y : array-like of shape (n,)
            Counts or amounts as they were read, not divided by the exposure.
        sample_weight : array-like of shape (n,), default=None
            How many readings each row counts for.

        Returns
        -------
        self : GeneralizedFRKRegressor
            The fitted model. If fitting fails, the model is left as it was.
        """
        require_y(self, y)
        readings = y if dask.is_collection(y) else one_column(y)
        self._store(self._fitted(X, readings, sample_weight) | {"_y_name": name_of(y)})
        return self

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

    @property
    def _implied_parameters(self) -> dict[str, Any]:
        is_gaussian = isinstance(self.family, str) and self.family == BOX_COX
        as_for_readings = {"local_variance": "auto"} if is_gaussian else {}
        return super()._implied_parameters | as_for_readings

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
