"""The checked settings of a fit."""

from dataclasses import dataclass, replace
from typing import Any

from .._data.table_layout import Layout
from .._model.model import Model, named_bandwidths
from .._model.terms.column_effects import RandomIntercept
from .._model.variogram import Variogram
from .._observation.observation_models import BOX_COX, POWER_ODDS, BoxCox
from .._utils.typing import Array


@dataclass(frozen=True)
class Settings:
    """The estimator's arguments that bear on a fit, already checked."""

    covariance: str | Variogram | Model
    n_resolutions: int
    n_knots: int | None  # None stands for "auto", here and for the next six
    knots: list[Array] | None
    anisotropy: bool | None
    noise_variance: float | None
    fine_scale: str | None
    local_variance: bool | None
    robust: bool | None
    b: Array  # one value for all resolutions, or one for each
    b_bounds: tuple[float, float] | None  # None leaves them to the fit
    estimate_b: bool
    family: str | None  # None for a Gaussian y
    power: float | None  # of the family; None stands for "auto"
    may_transform: bool  # whether a y without a family gets a Box–Cox transform if it needs one
    is_textbook: bool  # whether the model is the paper's or a Variogram, so nothing is done unasked
    reports_errors: bool  # whether gross errors that are not discounted draw a warning
    tol: float
    max_iter: int
    learner: Any  # the regressor in ``mean``, or None
    layout: Layout  # of the columns of X
    named_effects: tuple[int, ...] = ()  # the columns that the argument ``effects`` names
    noisy_groups: tuple[RandomIntercept, ...] = ()  # with their levels' noise, from an earlier fit

    def under(self, model: Model) -> "Settings":
        """The settings of a fit that keeps a model's covariance, and any power of y."""
        given = replace(self, covariance=model, may_transform=False)
        if isinstance(model.observation, BoxCox):
            return replace(given, family=BOX_COX, power=model.observation.power)
        return given

    @property
    def names(self) -> list[Any]:
        """The names of the columns of X, or else their indices."""
        return list(self.layout.names or range(len(self.layout.dtypes)))

    @property
    def has_white_delta(self) -> bool:
        """Whether δ is white, whatever the data."""
        is_papers = self.covariance == "unstructured" or self.knots is not None
        return self.fine_scale == "white" or (self.fine_scale is None and is_papers)

    @property
    def may_vary_noise(self) -> bool:
        """Whether the noise is estimated, and may differ between the levels of a group."""
        is_estimated = isinstance(self.covariance, str) and self.noise_variance is None
        return is_estimated and self.local_variance is not False

    @property
    def n_requested_knots(self) -> int:
        return self.n_knots or sum(map(len, self.knots or ()))

    @property
    def bandwidths(self) -> dict[str, float]:
        return named_bandwidths(self.b)

    @property
    def held(self) -> dict[str, float]:
        """The parameters that the user has fixed."""
        held = {} if self.estimate_b else self.bandwidths
        if self.noise_variance is not None:
            held["noise.variance"] = self.noise_variance
        if self.family == "tweedie" and self.power is not None:
            held[POWER_ODDS] = (self.power - 1) / (2 - self.power)
        return held
