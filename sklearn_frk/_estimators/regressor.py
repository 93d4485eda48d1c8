"""FRKRegressor: parameters, validation and delegation."""

from functools import partial
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from .._input import dask
from .._input.arguments import ConflictError
from .._input.arrays import one_column, row_shape
from .._input.training import require_y
from .._kriging.pointwise import Components
from .._model.variogram import Variogram
from .._utils.workers import single_blas_thread
from .base import BaseFRK
from .covariance import FittedCovariance
from .predictor import Regressor, mean_and_any_std


class FRKRegressor(Regressor, BaseFRK):
    """Fixed rank kriging, at a cost linear in the number of rows.

    The model is ``y(s) = x(s)'β + S(s; b)'η + δ(s) + ε(s)``: a linear mean, bisquare basis
    functions with random coefficients ``η ~ N(0, K)``, fine-scale variation δ, and measurement
    error ε. Every column of X that is not a coordinate is a covariate of the mean, or
    a group if it holds text or categories.

    X may be a GeoDataFrame or a GeoSeries, here and in every method. A polygon or a line then
    stands for the mean of the process over it, and its covariates for their means.

    The predictive distribution is normal, on the scale of any ``power`` of y. Without a power, it
    may be Student's t with the same standard deviation, as ``robust`` describes.

    Parameters
    ----------
    n_resolutions : int, default=2
        The number of lattices of knots, from coarse to fine; at most 12.
    n_knots : int or "auto", default="auto"
        The total over all resolutions, met to within 10%. "auto" chooses from the training data.
    knots : list of arrays of shape (m_l, d), default=None
        Your own knots, one array for each resolution. They override the two parameters above.
        As in the paper's model, there is then no power, shrinkage, local variance or discounting
        unless you ask for it.
    method : {"auto", "reml", "aecm", "em"}, default="auto"
        "em" and "aecm" are the algorithms of Pazdernik and Maitra, on their model with an
        unstructured K. EM holds the bandwidth b, and AECM learns it. "reml" maximises the
        restricted likelihood of a Matérn covariance by Newton's method. "auto" is "aecm" for
        ``covariance="unstructured"``, and otherwise "reml".
    b : float or tuple of floats, default=1.5
        The radius of a basis function over the least distance between its resolution's knots:
        the fixed or the starting value. A tuple gives each resolution its own.
    b_bounds : "auto", "fixed" or pair of floats, default="auto"
        The least and the greatest b that may be learnt. "fixed" holds b at its given value.
    covariance : {"auto", "matern", "unstructured"}, Variogram or FittedCovariance, default="auto"
        "auto" is "unstructured" under "em" and "aecm", and otherwise "matern".
        "matern" makes each resolution's coefficients a Matérn field with a sparse precision.
        "unstructured" is the free K of Pazdernik and Maitra; its standard errors are too small
        unless y holds many fields. A `Variogram` is one stationary field without knots. With
        another fit's ``covariance_``, nothing is estimated but β, and the parameters that
        would have chosen the knots, b and the anisotropy have no effect.
    fine_scale : {"auto", "matern", "white"}, default="auto"
        "matern" makes δ a short-range Matérn field, which keeps the detail that is finer than the
        knots. "white" makes it independent from site to site, as in the paper. "auto" is "matern"
        where the knots would miss detail, and "white" for the paper's own model. A
        Matérn δ may also vary along one covariate, such as height, unless ``anisotropy=False``.
    local_variance : bool or "auto", default="auto"
        Whether the size of δ, ε and the finest resolution varies smoothly over space. "auto" lets
        it where held-out residuals bear that out, and is False for the paper's own model. Unless
        this is False, the variances also allow for having been estimated.
    robust : bool or "auto", default="auto"
        Whether rows that their neighbours contradict grossly are discounted, with a warning. The
        process is then as uncertain at their sites as they disagree. "auto" does so where they
        would spoil the map. In the paper's own model and with a `Variogram`, it only warns.
        Unless it is False or only warns, quantiles also follow heavy tails.
    anisotropy : bool or "auto", default="auto"
        Whether a Matérn field's range depends on direction. "auto" lets it, except on survey
        lines, in sections and in volumes that give too little evidence. Unless this is False,
        Euclidean axes may also differ in scale by any factor, which is learnt.
    metric : {"auto", "euclidean", "great_circle"}, default="auto"
        With "great_circle", coordinates are (longitude, latitude) in degrees and distances are
        in km. A third coordinate is then height or depth, in any unit. "auto" is "great_circle"
        for columns of degrees with names such as lon and lat, and for geometries with a geographic
        CRS. Otherwise it is "euclidean".
    coords : list of int or str, default=None
        The one to three columns that hold coordinates. By default the pair that a data frame's
        names point to, such as lon and lat or x and y, or else the first two beside ``time``. A
        geometry column gives two, and ``["geometry", "depth"]`` adds a third.
    time : int or str, default=None
        The column that holds the time, as numbers or datetimes. The model then has a lasting
        pattern, a temporal effect that all places share, variation in both, and station offsets.
    trend : {"linear", "constant", None}, default="linear"
        The mean's dependence on the coordinates. None leaves out the intercept too.
    mean : scikit-learn regressor, default=None
        For covariates that do not act linearly. Copies of it are fitted, each without one fold of
        the places. Their prediction at places that they have not seen is one more covariate.
        They read all of X; with ``time``, only the covariates. Their errors cannot be told
        from noise, so every standard error includes it, unless ``noise_variance`` is given.
    effects : dict, default=None
        The kind of effect of some columns, by name or position. "group" gives each level a random
        intercept, and is the default for a data frame's text and categories. "smooth" is a
        penalised spline. "varying" is a slope that varies over the map. Numbers are by default
        "linear". A column that is named here is kept from the regressor in ``mean``.
    noise_variance : float or "auto", default="auto"
        σε², the variance of the measurement error of a row of weight 1. "auto" estimates it from
        the semivariogram at the origin and from repeated sites.
    power : float, "auto" or None, default="auto"
        The power of y that follows the model, from 0 (the log) to 1; None is y itself. "auto" takes
        the best one for amounts: where no reading is negative, but normal errors would make many
        so. It takes none beside ``noise_variance``, a `Variogram`, censored rows, polygons or
        several fields, or in the paper's own model. Predictions stay in the units of y.
    tol : float, default=1e-3
        Fitting stops when the next iteration would gain less log-likelihood than this times the
        size of the problem: for "matern", the largest of twice the knots, a hundredth of the sites
        and 1,500; for "unstructured", a tenth of the sites. It is less for a `Variogram`.
    max_iter : int, default=500
        The most iterations.
    n_jobs : int, default=None
        Threads for chunks of rows, parts of the sparse factor and candidate bandwidths. -1 uses
        every core, and None follows ``joblib.parallel_config``. Results do not depend on it.
    verbose : bool, default=False
        Whether to show progress bars.

    Attributes
    ----------
    covariance_ : FittedCovariance
        All that was learnt apart from β, as one immutable value.
    power_ : float or None
        The power of y, or None. Under one, the coefficients, variances and likelihood are its own.
    outliers_ : ndarray of ints
        The positions of the training rows that were discounted, in rising order.
    variogram_ : Variogram
        After a fit with a `Variogram` only. It has every field filled in.
    b_ : float or ndarray of shape (n_resolutions,)
        The bandwidth; an array where ``b`` was a tuple. It is NaN after a fit with a `Variogram`.
    K_ : ndarray of shape (m, m)
        The covariance of η, in the order of ``knots_``. It is built on request.
    knots_ : list of ndarrays of shape (m_l, d)
        Each resolution's knots, in your coordinates.
    coef_ : ndarray of shape (n_features,) or (n_fields, n_features)
        The slope of the mean in each column of X.
    intercept_ : float or ndarray of shape (n_fields,)
        The mean's constant.
    noise_variance_, fine_scale_variance_ : float
        σε² and σδ², where the local variance is 1.
    local_variance_ : bool
        Whether the variances vary over space. ``diagnostics.local_scale`` says how.
    fine_scale_ : {"matern", "white"}
        The kind of δ that was fitted.
    fine_scale_range_, fine_scale_smoothness_ : float
        δ's range, in the sense of ``range_``, and its ν: 0.5, 1.5 or 2.5. Both are 0 if white.
    fine_scale_anisotropy_ratio_ : float
        δ's longest range over its shortest.
    fine_scale_anisotropy_direction_ : ndarray of shape (d,)
        A unit vector along its longest range.
    fine_scale_axis_ranges_ : ndarray of shape (n_coordinates,)
        δ's range along each coordinate in its own unit, with time last; km on the sphere.
    time_range_ : float
        With ``time`` only. δ's range in time, in the column's unit, or in days for datetimes.
    course_variance_, course_range_ : ndarray
        Of the axis effects that all places share: along a height on the sphere, and then in time.
    station_variance_ : float
        With ``time`` only. Of a station's lasting offset; 0 where no place was read repeatedly.
    variance_, range_ : ndarray of shape (n_resolutions,)
        "matern" only. Each field's variance, and the distance at which its correlation is
        about 0.13; under anisotropy, the geometric mean of that over the principal axes.
    axis_ranges_ : ndarray of shape (n_resolutions, d)
        "matern" only. Each field's range along each coordinate of space, in its own unit.
    anisotropy_ratio_ : ndarray of shape (n_resolutions,)
        "matern" only. The longest range over the shortest.
    anisotropy_direction_ : ndarray of shape (n_resolutions, d)
        "matern" only. A unit vector along the longest range; (east, north) on the sphere.
    log_likelihood_ : float
        The restricted log-likelihood, with its constant.
    history_ : structured ndarray of shape (``n_iter_``,)
        ``"log_likelihood"``, ``"fine_scale_variance"``, ``"b"`` and ``"stage"`` at each iteration.
        Log-likelihoods can be compared only within a stage.
    n_iter_ : int
        The number of iterations.
    converged_ : bool
        Whether ``tol`` was met.
    metric_ : {"euclidean", "great_circle"}
        The metric of the fit.
    crs_ : pyproj.CRS or None
        That of the coordinates, if X had geometries with one.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (``n_features_in_``,)
        Their names, if X was a data frame. A geometry column counts as two, which come first:
        "geometry.x" and "geometry.y".

    References
    ----------
    K. T. Pazdernik and R. Maitra, "Estimating Basis Functions in Massive Fields under the
    Spatial Mixed Effects Model".

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_frk import FRKRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (500, 2))
    >>> y = np.sin(X[:, 0]) * np.cos(X[:, 1]) + rng.normal(0, 0.1, 500)
    >>> mean, std = FRKRegressor().fit(X, y).predict([[np.pi / 2, np.pi]], return_std=True)
    >>> bool(abs(mean[0] + 1) < 2 * std[0] < 0.3)
    True
    """

    # With metadata routing on, a Pipeline passes these along without being told to.
    __metadata_request__predict: ClassVar = dict.fromkeys(
        ["return_std", "return_cov", "include_noise", "v_noise"], True
    )
    _takes_row_variances: ClassVar = True

    def __init__(
        self,
        n_resolutions: int = 2,
        *,
        n_knots: int | str = "auto",
        knots: list[ArrayLike] | None = None,
        method: str = "auto",
        b: float | tuple[float, ...] = 1.5,
        b_bounds: str | tuple[float, float] = "auto",
        covariance: str | Variogram | FittedCovariance = "auto",
        fine_scale: str = "auto",
        local_variance: bool | str = "auto",
        robust: bool | str = "auto",
        anisotropy: bool | str = "auto",
        metric: str = "auto",
        coords: list[int] | list[str] | None = None,
        time: int | str | None = None,
        trend: str | None = "linear",
        mean: Any = None,
        effects: dict[Any, str] | None = None,
        noise_variance: float | str = "auto",
        power: float | str | None = "auto",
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
        self.b_bounds = b_bounds
        self.covariance = covariance
        self.fine_scale = fine_scale
        self.local_variance = local_variance
        self.robust = robust
        self.anisotropy = anisotropy
        self.metric = metric
        self.coords = coords
        self.time = time
        self.trend = trend
        self.mean = mean
        self.effects = effects
        self.noise_variance = noise_variance
        self.power = power
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        v_fine: Any = None,
        *,
        left_censored: Any = None,
        right_censored: Any = None,
    ) -> "FRKRegressor":
        """Estimate the model.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (n, n_features)
            Coordinates and covariates. The model keeps a copy of this and of the other arguments,
            except for a read-only memory map, whose file must then stay as it is.
        y : array-like of shape (n,) or (n, n_fields)
            Several fields share K, b and the variances, and each has its own β and scale.
        sample_weight : array-like of shape (n,), default=None
            1 / v_ε: a row's measurement error has variance ``noise_variance / sample_weight``.
        v_fine : array-like of shape (n,), default=None
            v_δ: a site's fine-scale variance is ``fine_scale_variance_ * v_fine``.
        left_censored, right_censored : array-like of bools of shape (n,), default=None
            The rows whose reading is known only to lie below y, as a non-detect does, or above it.

        Returns
        -------
        self : FRKRegressor
            The fitted model. If fitting fails, the model is left as it was.
        """
        require_y(self, y)
        if self.mean is not None and row_shape(y) == (1,) and not dask.is_collection(y):
            y = one_column(y)
        self._store(self._fitted(X, y, sample_weight, v_fine, (left_censored, right_censored)))
        return self

    @single_blas_thread()
    def predict(  # type: ignore[override]  # return_cov comes third, as in scikit-learn
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
        v_fine: Any = None,
        v_noise: Any = None,
    ) -> Any:
        """Krige the hidden process y − ε.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (N, n_features)
            Where to predict. A Dask collection gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return the kriging standard error, which allows for the estimated β.
        return_cov : bool, default=False
            Whether to return the covariance of the errors instead.
        include_noise : bool, default=False
            Whether to add the variance of ε, for an interval that should hold a new observation.
        v_fine, v_noise : float or array-like of shape (N,), default=None
            v_δ and v_ε at X, by default 1; the local variance multiplies them. A correlated δ
            takes its default v_δ from the sites nearby, and an observed site keeps the v_δ that it
            was fitted with. v_ε matters only with ``include_noise``. Under a power of y, its
            default is that of a row of the mean training weight.

        Returns
        -------
        mean : ndarray of shape (N,) or (N, n_fields)
            The kriging mean.
        std : ndarray of shape (N,) or (N, n_fields)
            Only with ``return_std``.
        cov : ndarray of shape (N, N) or (N, N, n_fields)
            Only with ``return_cov``.
        """
        if return_std and return_cov:
            raise ConflictError("At most one of return_std and return_cov can be requested.")
        if return_cov:
            return self._at(X, v_fine, v_noise).covariance(include_noise)
        read = partial(mean_and_any_std, return_std=return_std, include_noise=include_noise)
        return self._predict(X, read, v_fine=v_fine, v_noise=v_noise)

    @single_blas_thread()
    def predict_components(self, X: Any) -> Components:
        """Split the prediction into its three parts.

        Parameters
        ----------
        X : array-like of shape (N, n_features)
            Where to predict.

        Returns
        -------
        components : named tuple of ndarrays of shape (N,) or (N, n_fields)
            ``mean`` is x'β, ``basis`` is S'η, and ``fine_scale`` is δ, which if white is zero
            except at observed sites. They sum to ``predict(X)``. Under a power of y, each is the
            change in the prediction when that part is added to those before it.
        """
        parts: Components = self._at(X).components()
        return parts

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.mean is None
        return tags
