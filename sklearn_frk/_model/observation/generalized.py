"""Counts, presence and amounts: a family of distributions about the inverse link of f."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtri

from ..._utils.typing import Array
from ..parameters import Parameter, Scales
from .base import LinearPredictor, NonlinearObservation
from .distributions import Distribution
from .families import FAMILIES, Family, Link, LogDensity

DISPERSION, POWER_ODDS = "family.dispersion", "family.power odds"
_N_READINGS = 8192  # simulated at each row


@dataclass(frozen=True)
class Generalized(NonlinearObservation):
    """y follows a family, whose mean is the exposure times the inverse link of f.

    A family may have a dispersion, and Tweedie's has a power p too. The parameters are the
    dispersion for y in units of ``mean_y``, and the odds (p − 1) / (2 − p).
    """

    name: str  # of the family
    mean_y: float = 1.0  # of the training rows; or 1 if all are zero
    is_all_zero: bool = False
    is_binary: bool = False  # whether each row is a single trial
    deflation: float = 0.0  # a bias correction: the mean of f is lowered by this times Var f

    is_normal: ClassVar = False

    @property
    def link(self) -> Link:
        return FAMILIES[self.name].link

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return (DISPERSION, POWER_ODDS)[: FAMILIES[self.name].n_parameters]

    @property
    def max_std(self) -> float:
        return self.link.max_std

    def parameters(self, scales: Scales) -> list[Parameter]:
        """The family's parameters, at the values from which estimation starts."""
        start = float(np.clip(scales.variance / 4, 1e-4, 1))
        own = [
            Parameter.near(DISPERSION, start, (1e-6, 1e4), spread=3.0, max_step=1.5),
            Parameter.near(POWER_ODDS, 1.0, (np.exp(-3), np.exp(3)), spread=1.5),
        ][: len(self.parameter_names)]
        # Zeros alone cannot tell a large dispersion from a small mean.
        return [Parameter(p.name, p.value) for p in own] if self.is_all_zero else own

    def family(self, parameters: Mapping[str, float]) -> Family:
        dispersion = parameters.get(DISPERSION, 1.0)
        if POWER_ODDS not in parameters:
            return FAMILIES[self.name](dispersion)
        power = 2 - 1 / (1 + parameters[POWER_ODDS])
        return FAMILIES[self.name](dispersion * self.mean_y ** (2 - power), power)

    def linearised(self, y: Array, exposure: Array) -> Array:
        return FAMILIES[self.name]().empirical_link(y, exposure, self.mean_y)

    def transferable(self) -> "Generalized":
        return replace(self, deflation=0.0)

    def shift(self, variance: Array) -> Array | float:
        return -self.deflation * np.minimum(variance, self.max_std**2) if self.deflation else 0.0

    def response(self, values: Array, noise: Array) -> Array:
        return self.link.inverse(values)

    def inverse_response(self, limits: Array, f: LinearPredictor) -> Array:
        with np.errstate(divide="ignore"):
            return np.where(limits < self.link.max_mean, self.link(np.maximum(limits, 0)), np.inf)

    def moments(self, f: LinearPredictor, with_variance: bool) -> tuple[Array, Array]:
        return self.link.moments(f.mean, f.variance)

    def readings(
        self, f: LinearPredictor, exposure: Array, parameters: Mapping[str, float]
    ) -> Distribution:
        z = ndtri((np.arange(_N_READINGS) + 0.5) / _N_READINGS)

        def rates(row: int) -> Array:
            return self.link.inverse(f.mean[row] + f.variance[row] ** 0.5 * z)

        return _Readings(self.family(parameters), exposure, rates, f.mean, f.variance)

    def areal_readings(
        self, means: Array, exposure: Array, parameters: Mapping[str, float]
    ) -> Distribution:
        def rates(row: int) -> Array:
            return np.resize(means[row] / exposure[row], _N_READINGS)

        links = self.link(np.maximum(means / exposure[:, None], 1e-300))
        return _Readings(self.family(parameters), exposure, rates, links.mean(1), links.var(1))


class _Readings(Distribution):
    """New readings, which are simulated from draws of each row's rate.

    The density instead takes the link of the rate to be normal, with this mean and variance.
    """

    def __init__(
        self,
        family: Family,
        exposure: Array,
        rates: Callable[[int], Array],
        mean: Array,
        variance: Array,
    ) -> None:
        self._family, self._exposure, self._rates = family, exposure, rates
        self._mean, self._variance = mean, np.maximum(variance, 1e-12)

    def quantile(self, levels: Array) -> Array:
        ranks = np.ceil(levels * _N_READINGS).astype(np.intp) - 1
        return np.array([draws[ranks] for draws in self._sorted_draws()])

    def cdf(self, limits: Array) -> Array:
        limits = np.broadcast_to(limits, (len(self._exposure), limits.shape[-1]))
        pairs = zip(self._sorted_draws(), limits, strict=True)
        return np.array([draws.searchsorted(own, "right") / _N_READINGS for draws, own in pairs])

    def log_density(self, y: Array) -> Array:
        """The log of ∫ p(y | f) p(f) df, by the trapezoidal rule about the integrand's mode."""
        family, is_impossible = self._family, self._family.is_outside(y, self._exposure)
        y, no_variance = np.where(is_impossible, self._exposure, y), np.zeros(len(y))

        def at(f: Array) -> LogDensity:
            return family.expected_log_density(y, self._exposure, f, no_variance)

        # The log of the integrand is concave, so the sign of its slope leads to the mode.
        mode = self._mean
        for step in 32 * 0.5 ** np.arange(40):
            mode = mode + step * np.sign(at(mode).score - (mode - self._mean) / self._variance)
        width = (at(mode).weight + 1 / self._variance) ** -0.5
        prior, terms = stats.norm(self._mean, np.sqrt(self._variance)), []
        nodes, spacing = np.linspace(-4.5, 4.5, 91, retstep=True)
        for node in nodes:  # they spread out, since one tail may be far wider than the peak
            f = mode + width * np.sinh(node)
            terms.append(at(f).value + prior.logpdf(f) + np.log(width * np.cosh(node) * spacing))
        density = logsumexp(terms, axis=0) + family.normaliser(y, self._exposure)
        return np.where(is_impossible, -np.inf, density)

    @property
    def _tail(self) -> float:
        return 0.5 / _N_READINGS

    def _sorted_draws(self) -> Iterator[Array]:
        random = np.random.RandomState()
        for row, exposure in enumerate(self._exposure):
            random.seed(0)  # so that a row's draws do not depend on the other rows
            yield np.sort(self._family.draw(self._rates(row), exposure, random))
