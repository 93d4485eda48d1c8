"""The one place that tells the two forms of K apart."""

from typing import Protocol

from .._data.observations import Observations
from .matern import reml
from .outcome import Outcome, Settings
from .semivariogram import ShortLags
from .unstructured import aecm


class Method(Protocol):
    """A way to estimate one form of K."""

    def require_feasible(self, n_knots: int, dimension: int) -> None:
        """Refuse a number of knots that would exhaust memory."""

    def estimate(self, observations: Observations, settings: Settings, lags: ShortLags) -> Outcome:
        """Lay the knots and estimate the parameters."""


METHODS: dict[str, Method] = {"matern": reml, "unstructured": aecm}
