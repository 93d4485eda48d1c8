"""GeneralizedFRKRegressor: counts, proportions and amounts."""

from typing import Any

from numpy.typing import ArrayLike

from .._grids.predict import name_and_units
from .._input import dask
from .._input.arrays import one_column
from .._input.training import require_y
from .._model.variogram import Variogram
from .._observation.observation_models import BOX_COX
from .covariance import FittedCovariance
from .latent import LatentFRK
from .predictor import Regressor


class GeneralizedFRKRegressor(Regressor, LatentFRK):
    """Fixed rank kriging of counts, proportions and amounts.

    The mean of y is the exposure times the inverse link of a latent field
    ``x(s)'β + S(s; b)'η + δ(s)``, as in `FRKRegressor`. The link is the logit for "binomial", and
    otherwise the log. The field's posterior is replaced by the nearest normal distribution.

    With "box_cox", a power of y follows the model of `FRKRegressor` instead, with its local
    variance and its search for gross errors. The latent field is on that scale, and all else on
    the scale of y.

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
    n_resolutions, n_knots, knots, b, b_bounds, anisotropy
        The mesh and its covariance, as in `FRKRegressor`.
    covariance : {"auto", "matern"}, Variogram or FittedCovariance, default="auto"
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
    noise_variance_, local_variance_, outliers_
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

    def __init__(
        self,
        n_resolutions: int = 2,
        *,
        family: str = "poisson",
        power: float | str = "auto",
        exposure: int | str | None = None,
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
        super().__init__(
            n_resolutions,
            n_knots=n_knots,
            knots=knots,
            b=b,
            b_bounds=b_bounds,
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

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        left_censored: Any = None,
        right_censored: Any = None,
    ) -> "GeneralizedFRKRegressor":
        """Estimate the model.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (n, n_features)
            Coordinates, covariates and any exposure.
        y : array-like of shape (n,)
            Counts or amounts as they were read, not divided by the exposure.
        sample_weight : array-like of shape (n,), default=None
            How many readings each row counts for. Survey weights, which are not small whole
            numbers, are scaled to a mean of 1. For "box_cox" they are precisions instead.
        left_censored, right_censored : array-like of bools of shape (n,), default=None
            The rows whose reading is known only to lie below y, as a non-detect does, or above it.
            They serve "box_cox" only.

        Returns
        -------
        self : GeneralizedFRKRegressor
            The fitted model. If fitting fails, the model is left as it was.
        """
        require_y(self, y)
        readings = y if dask.is_collection(y) else one_column(y)
        fitted = self._fitted(X, readings, sample_weight, masks=(left_censored, right_censored))
        self._store(fitted | name_and_units(y))
        return self

    @property
    def _implied_parameters(self) -> dict[str, Any]:
        is_gaussian = isinstance(self.family, str) and self.family == BOX_COX
        as_for_readings = {"local_variance": "auto", "robust": "auto"} if is_gaussian else {}
        return super()._implied_parameters | as_for_readings

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
