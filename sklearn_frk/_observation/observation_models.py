"""The observation models: normal errors, a Box–Cox transform, and the families."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtri

from .._parameters import Parameter, Scales, Values
from .._utils.typing import Array
from .contamination import Contaminated
from .distributions import Distribution, Simulated, StudentT
from .families import FAMILIES, OVERDISPERSED, Family, Link, Log, LogDensity, normal_quadrature

BOX_COX = "box_cox"
_LEAST_POWER = 1e-3  # a smaller one is all but the log, and would lose digits
_LEAST_UNSHIFTED = 0.25  # a smaller power would put zeros far below all other readings
DISPERSION = "family.dispersion"
POWER_ODDS = "family.power odds"
_N_READINGS = 8192  # simulated at each row
_RULE_OVER_F = normal_quadrature(6, 25)
_RULE_OVER_Z = normal_quadrature(6, 49)
_N_BISECTIONS = 28
_STEPS_TO_MODE = 32 * 0.5 ** np.arange(40)  # of a bisection, on the scale of the link


# The held-out total over the readings': before the correction, after it, and its relative error.
# Last comes the time at which it is most clearly off, with that time's ratio and relative error.
HeldOutTotals: TypeAlias = tuple[float, float, float, tuple[str, float, float] | None]


class LinearPredictor(NamedTuple):
    """The normal posterior of f = x'β + S'η + δ at each of some rows."""

    mean: Array
    variance: Array
    noise: Array  # the variance of ε there, in a reading of weight 1

    def take(self, index: Array | slice) -> "LinearPredictor":
        return LinearPredictor(*(part[index] for part in self))


class Areas(NamedTuple):
    """What a new reading over each of some areas depends on."""

    means: Array  # a row of draws of each one's mean response
    exposure: Array
    noise: Array  # the mean variance of ε over it


class ObservationModel(ABC):
    """The distribution of a reading y, given the linear predictor f."""

    # Whether y, or a transform of it, is f plus a normal error ε. The likelihood is then exact.
    is_normal: ClassVar = True

    @property
    def is_explosive(self) -> bool:
        """Whether the mean response may grow faster than f, and without bound."""
        return False

    @abstractmethod
    def linearised(self, y: Array, exposure: Array) -> Array:
        """The readings on the scale of f. Both arguments have a row for each reading."""

    @abstractmethod
    def transferable(self) -> "ObservationModel":
        """A copy for other data, without the corrections fitted to these training rows."""


@dataclass(frozen=True)
class Gaussian(ObservationModel):
    """y = f + ε, where ε is normal and has the parameter ``"noise.variance"``."""

    degrees: float = np.inf  # of Student's t, if errors of prediction have heavier tails
    scales: Array | float = 1.0  # by which each column of y is divided

    def linearised(self, y: Array, exposure: Array) -> Array:
        return y / self.scales

    def transferable(self) -> "Gaussian":
        return Gaussian(self.degrees)


class NonlinearObservation(ObservationModel):
    """A model whose *mean response* E[y | f] is the exposure times an increasing function g(f)."""

    @property
    def max_std(self) -> float:
        """The cap on the standard deviation of f, when predictions are put on the scale of y."""
        return np.inf

    def shift(self, variance: Array) -> Array | float:
        """The bias correction to the mean of f, at this variance of f."""
        return 0.0

    def corrected_mean(self, f: LinearPredictor) -> Array:
        """The mean of g(f), after the shift and the cap on the variance of f."""
        variance = np.clip(f.variance, 0, self.max_std**2)
        shifted = LinearPredictor(f.mean + self.shift(variance), variance, f.noise)
        return self.moments(shifted, with_variance=False)[0]

    def with_variance(self, f: LinearPredictor, variance: Array) -> LinearPredictor:
        """A posterior of f that has another variance, but the same mean response."""
        changed = np.flatnonzero(variance != f.variance)
        if not len(changed):
            return f
        goal, _ = self.moments(f.take(changed), with_variance=False)
        moved = f._replace(variance=variance).take(changed)
        wider = np.maximum(variance, f.variance)[changed]
        step = 4 * np.sqrt(wider) + wider
        for _ in range(_N_BISECTIONS):
            is_low = self.moments(moved, with_variance=False)[0] <= goal
            moved = moved._replace(mean=moved.mean + np.where(is_low, step, -step))
            step = step / 2
        mean = f.mean.copy()
        mean[changed] = moved.mean
        return LinearPredictor(mean, variance, f.noise)

    def at_weights(self, f: LinearPredictor, weight: Array) -> LinearPredictor:
        """The posterior of f, with the noise variance of readings that have these weights."""
        return f

    @abstractmethod
    def response(self, values: Array, f: LinearPredictor) -> Array:
        """g(values), where each row of ``values`` is of the same row of f."""

    @abstractmethod
    def inverse_response(self, limits: Array, f: LinearPredictor) -> Array:
        """For each row and limit, the largest value of f at which g is at most that limit."""

    @abstractmethod
    def moments(self, f: LinearPredictor, with_variance: bool) -> tuple[Array, Array]:
        """The mean of g(f), and its variance if asked for."""

    @abstractmethod
    def readings(self, f: LinearPredictor, exposure: Array, parameters: Values) -> Distribution:
        """The distribution of a new reading at each of some points."""

    @abstractmethod
    def areal_readings(self, areas: Areas, parameters: Values) -> Distribution:
        """The distribution of a new reading over each area."""

    @abstractmethod
    def reading_variance(
        self,
        mean: Array,
        variance: Array,
        f: LinearPredictor | None,
        exposure: Array,
        parameters: Values,
    ) -> Array:
        """The variance of a new reading, given the mean and the variance of its mean response.

        f is None if some of the rows are areas.
        """

    @abstractmethod
    def draw_readings(
        self,
        values: Array,
        f: LinearPredictor,
        exposure: Array,
        parameters: Values,
        random: np.random.RandomState,
    ) -> Array:
        """A new reading for each draw of f at some points. ``exposure`` is a column."""

    @abstractmethod
    def draw_areal_readings(
        self, areas: Areas, parameters: Values, random: np.random.RandomState
    ) -> Array:
        """A new reading for each draw of some areas' mean response."""


@dataclass(frozen=True)
class BoxCox(NonlinearObservation):
    """z = f + ε, where z = y^power, or log y for a power of 0. A low power first adds ``offset``.

    y is censored at zero, so a zero stands for the whole lower tail of z. In training its z is
    lowered by ``gap``.
    """

    power: float
    offset: float = 0.0  # positive only if some training readings are zero
    largest: float = 1.0  # the largest training reading
    gap: float = 0.0
    v_noise: float = 1.0  # of a new reading: one over the mean weight of the distinct rows
    bias_correction: float = 0.0  # in the mean response, z is raised by this times Var z
    held_out: HeldOutTotals | None = None

    @property
    def is_explosive(self) -> bool:
        return self.power < 1

    def __call__(self, y: Array) -> Array:
        """The transform z of training readings."""
        return np.asarray(self._power_of(y + self._offset) - np.where(y == 0, self.gap, 0))

    def inverse(self, z: Array) -> Array:
        """The reading y at each z. Beyond the largest training reading, y is linear in z."""
        top, slope = self._top
        if self.power < _LEAST_POWER:
            y = np.exp(np.minimum(z, top))
        else:
            y = np.clip(z, 0, top) ** (1 / self.power)
        return np.asarray(np.maximum(y - self._offset, 0) + slope * np.maximum(z - top, 0))

    def largest_z(self, y: Array) -> Array:
        """The largest z whose reading is at most y."""
        with np.errstate(divide="ignore"):
            z = self._power_of(np.clip(y, 0, self.largest) + self._offset)
        _, slope = self._top
        return np.where(y < 0, -np.inf, z + np.maximum(y - self.largest, 0) / slope)

    def log_slope(self, y: Array) -> Array:
        """The logarithm of dz/dy, at positive readings."""
        factor = 1.0 if self.power < _LEAST_POWER else self.power
        exponent = -1.0 if self.power < _LEAST_POWER else self.power - 1
        return np.asarray(
            np.log(factor) + exponent * np.log(np.minimum(y, self.largest) + self._offset)
        )

    def linearised(self, y: Array, exposure: Array) -> Array:
        return self(y)

    def transferable(self) -> "BoxCox":
        return BoxCox(self.power)

    def at_weights(self, f: LinearPredictor, weight: Array) -> LinearPredictor:
        return f._replace(noise=f.noise / (weight * self.v_noise))

    def response(self, values: Array, f: LinearPredictor) -> Array:
        return self._mean_amount(values + self._lift(f)[:, None], self.v_noise * f.noise[:, None])

    def inverse_response(self, limits: Array, f: LinearPredictor) -> Array:
        """Bisect within eight standard deviations of the mean of f."""
        values = f.mean[:, None]
        step = 4 * np.sqrt(f.variance)[:, None] + 1e-9
        for _ in range(_N_BISECTIONS):
            values = values + np.where(self.response(values, f) <= limits, step, -step)
            step = step / 2
        return values

    def moments(self, f: LinearPredictor, with_variance: bool) -> tuple[Array, Array]:
        mean = self._mean_amount(f.mean + self._lift(f), self._variance_of_z(f))
        if not with_variance:
            return mean, np.zeros(len(mean))
        nodes, weights = _RULE_OVER_F
        values = self.response(f.mean[:, None] + np.outer(f.variance**0.5, nodes), f)
        return mean, (values - (values @ weights)[:, None]) ** 2 @ weights

    def readings(self, f: LinearPredictor, exposure: Array, parameters: Values) -> Distribution:
        return BoxCoxReadings(self, self.z_given(f))

    def z_given(self, f: LinearPredictor) -> StudentT:
        """The distribution of a new reading's transform."""
        return StudentT(f.mean, np.sqrt(self._variance_of_z(f)))

    def areal_readings(self, areas: Areas, parameters: Values) -> Distribution:
        repeated = areas._replace(means=np.tile(areas.means, _N_READINGS // areas.means.shape[1]))
        return Simulated(self.draw_areal_readings(repeated, parameters, np.random.RandomState(0)))

    def reading_variance(
        self,
        mean: Array,
        variance: Array,
        f: LinearPredictor | None,
        exposure: Array,
        parameters: Values,
    ) -> Array:
        """The mean squared error of ``mean``, with the same bias correction as that has."""
        assert f is not None
        centre = f.mean + self._lift(f)
        std = np.sqrt(self._variance_of_z(f))
        squares = np.zeros(len(mean))
        for node, weight in zip(*_RULE_OVER_Z, strict=True):
            squares += weight * (self._corrected_inverse(centre + node * std) - mean) ** 2
        return np.maximum(squares, variance)  # without noise, the two quadratures may disagree

    def draw_readings(
        self,
        values: Array,
        f: LinearPredictor,
        exposure: Array,
        parameters: Values,
        random: np.random.RandomState,
    ) -> Array:
        std = np.sqrt(self.v_noise * f.noise)[:, None]
        return self.inverse(values + std * random.standard_normal(values.shape))

    def draw_areal_readings(
        self, areas: Areas, parameters: Values, random: np.random.RandomState
    ) -> Array:
        """The transform of an area's mean gets one ε, and the result is scaled to that mean."""
        z = self.largest_z(areas.means)
        variance = self.v_noise * areas.noise[:, None]
        readings = self.inverse(z + np.sqrt(variance) * random.standard_normal(z.shape))
        return np.asarray(readings * areas.means / (self._mean_amount(z, variance) + 1e-300))

    def bias_correction_bounds(self, f: LinearPredictor) -> tuple[float, float]:
        """Its bounds, at which z is shifted by four typical standard deviations."""
        most = 4 / float(np.sqrt(np.mean(self._variance_of_z(f))))
        return -most, most

    def _variance_of_z(self, f: LinearPredictor) -> Array:
        return np.asarray(f.variance + self.v_noise * f.noise)

    def _lift(self, f: LinearPredictor) -> Array:
        """The bias correction to z in the mean response."""
        return np.asarray(self.bias_correction * self._variance_of_z(f))

    def _mean_amount(self, mean: Array, variance: Array) -> Array:
        """E y, where z is normal with this mean and variance."""
        std = np.sqrt(variance)
        rule = zip(*_RULE_OVER_Z, strict=True)
        return np.asarray(
            sum(weight * self._corrected_inverse(mean + node * std) for node, weight in rule)
        )

    def _corrected_inverse(self, z: Array) -> Array:
        """The reading at each z, as the mean response counts it."""
        return self.inverse(z)

    @property
    def _offset(self) -> float:
        """What is added to y before the transform. Only a low power needs anything."""
        return self.offset if self.power < _LEAST_UNSHIFTED else 0.0

    @property
    def _top(self) -> tuple[Array, Array]:
        """The value of z at the largest reading, and dy/dz there."""
        largest = np.asarray(self.largest + self._offset)
        top = self._power_of(largest)
        slope = largest if self.power < _LEAST_POWER else largest / top / self.power
        return top, slope

    def _power_of(self, y: Array) -> Array:
        return np.asarray(np.log(y) if self.power < _LEAST_POWER else y**self.power)


class BoxCoxReadings(Distribution):
    """The distribution of new readings y, from that of their transform z."""

    def __init__(self, transform: BoxCox, z: StudentT | Contaminated) -> None:
        self.transform = transform
        self.z = z

    def quantile(self, levels: Array) -> Array:
        return self.transform.inverse(self.z.quantile(levels))

    def cdf(self, limits: Array) -> Array:
        return self.z.cdf(self.transform.largest_z(limits))

    def exceedance(self, limits: Array) -> Array:
        return self.z.exceedance(self.transform.largest_z(limits))

    def log_density(self, y: Array) -> Array:
        z = self.transform.largest_z(y)
        log_slope = self.transform.log_slope(np.where(y > 0, y, 1))
        return np.where(y > 0, self.z.log_density(z) + log_slope, self.z.log_cdf(z))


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
    bias_correction: float = 0.0  # the mean of f is raised by this times Var f
    held_out: HeldOutTotals | None = None
    weight_unit: float = 1.0  # the weight of a training row that counts as one reading
    overdispersion: float = 0.0  # of Poisson or binomial rows, about the mean of their site

    is_normal: ClassVar = False

    @property
    def is_explosive(self) -> bool:
        return isinstance(self.link, Log)

    @property
    def link(self) -> Link:
        return FAMILIES[self.name].link

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return (DISPERSION, POWER_ODDS)[: FAMILIES[self.name].n_parameters]

    @property
    def may_be_overdispersed(self) -> bool:
        """Whether y is a count or a number of successes, with no dispersion of its own."""
        return not (self.parameter_names or self.is_binary)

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

    def family(self, parameters: Values) -> Family:
        """The family at these values of its parameters, in the units of y."""
        if self.overdispersion:
            return OVERDISPERSED[self.name](self.overdispersion)
        dispersion = parameters.get(DISPERSION, 1.0)
        if POWER_ODDS not in parameters:
            return FAMILIES[self.name](dispersion)
        power = 2 - 1 / (1 + parameters[POWER_ODDS])
        return FAMILIES[self.name](dispersion * self.mean_y ** (2 - power), power)

    def linearised(self, y: Array, exposure: Array) -> Array:
        return FAMILIES[self.name]().empirical_link(y, exposure, self.mean_y)

    def transferable(self) -> "Generalized":
        return replace(self, bias_correction=0.0, held_out=None)

    def shift(self, variance: Array) -> Array | float:
        return (
            self.bias_correction * np.minimum(variance, self.max_std**2)
            if self.bias_correction
            else 0.0
        )

    def bias_correction_bounds(self, f: LinearPredictor) -> tuple[float, float]:
        """Its bounds. At the lower one, the expected rate is the median rate."""
        return -0.5, 0.5

    def response(self, values: Array, f: LinearPredictor) -> Array:
        return self.link.inverse(values)

    def inverse_response(self, limits: Array, f: LinearPredictor) -> Array:
        with np.errstate(divide="ignore"):
            return np.where(limits < self.link.max_mean, self.link(np.maximum(limits, 0)), np.inf)

    def moments(self, f: LinearPredictor, with_variance: bool) -> tuple[Array, Array]:
        return self.link.moments(f.mean, f.variance)

    def readings(self, f: LinearPredictor, exposure: Array, parameters: Values) -> Distribution:
        z = ndtri((np.arange(_N_READINGS) + 0.5) / _N_READINGS)

        def rates(row: int) -> Array:
            return self.link.inverse(f.mean[row] + f.variance[row] ** 0.5 * z)

        return _FamilyReadings(self.family(parameters), exposure, rates, f.mean, f.variance)

    def areal_readings(self, areas: Areas, parameters: Values) -> Distribution:
        means, exposure, _ = areas

        def rates(row: int) -> Array:
            return np.resize(means[row] / exposure[row], _N_READINGS)

        links = self.link(np.maximum(means / exposure[:, None], 1e-300))
        return _FamilyReadings(
            self.family(parameters), exposure, rates, links.mean(1), links.var(1)
        )

    def reading_variance(
        self,
        mean: Array,
        variance: Array,
        f: LinearPredictor | None,
        exposure: Array,
        parameters: Values,
    ) -> Array:
        """Var μ + E Var(y | μ), by the law of total variance."""
        scatter = self.family(parameters).expected_variance(mean, variance, exposure)
        return np.asarray(variance + scatter)

    def draw_readings(
        self,
        values: Array,
        f: LinearPredictor,
        exposure: Array,
        parameters: Values,
        random: np.random.RandomState,
    ) -> Array:
        return self.family(parameters).draw(self.link.inverse(values), exposure, random)

    def draw_areal_readings(
        self, areas: Areas, parameters: Values, random: np.random.RandomState
    ) -> Array:
        exposure = areas.exposure[:, None]
        rates = np.minimum(areas.means / exposure, self.link.max_mean)
        return self.family(parameters).draw(rates, exposure, random).astype(float)


class _FamilyReadings(Distribution):
    """New readings, which are simulated from draws of each row's rate.

    The density instead takes the link of the rate to be normal, with this mean and variance.
    """

    _tail = 0.5 / _N_READINGS

    def __init__(
        self,
        family: Family,
        exposure: Array,
        rates: Callable[[int], Array],
        mean: Array,
        variance: Array,
    ) -> None:
        self._family = family
        self._exposure = exposure
        self._rates = rates
        self._mean = mean
        self._variance = np.maximum(variance, 1e-12)

    def quantile(self, levels: Array) -> Array:
        ranks = np.ceil(levels * _N_READINGS).astype(np.intp) - 1
        ranks = np.broadcast_to(ranks, (len(self._exposure), levels.shape[-1]))
        return np.array(
            [draws[own] for draws, own in zip(self._sorted_draws(), ranks, strict=True)]
        )

    def cdf(self, limits: Array) -> Array:
        limits = np.broadcast_to(limits, (len(self._exposure), limits.shape[-1]))
        pairs = zip(self._sorted_draws(), limits, strict=True)
        return np.array([draws.searchsorted(own, "right") / _N_READINGS for draws, own in pairs])

    def log_density(self, y: Array) -> Array:
        """The log of ∫ p(y | f) p(f) df, by the trapezoidal rule about the integrand's mode."""
        family = self._family
        is_impossible = self._family.is_outside(y, self._exposure)
        y = np.where(is_impossible, self._exposure, y)  # any possible reading will do there
        no_variance = np.zeros(len(y))

        def at(f: Array) -> LogDensity:
            return family.expected_log_density(y, self._exposure, f, no_variance)

        # The log of the integrand is concave, so the sign of its slope leads to the mode.
        mode = self._mean
        for step in _STEPS_TO_MODE:
            mode = mode + step * np.sign(at(mode).score - (mode - self._mean) / self._variance)
        width = (at(mode).weight + 1 / self._variance) ** -0.5
        prior = stats.norm(self._mean, np.sqrt(self._variance))
        terms = []
        nodes, spacing = np.linspace(-4.5, 4.5, 91, retstep=True)
        for node in nodes:  # they spread out, since one tail may be far wider than the peak
            f = mode + width * np.sinh(node)
            terms.append(at(f).value + prior.logpdf(f) + np.log(width * np.cosh(node) * spacing))
        density = logsumexp(terms, axis=0) + family.normaliser(y, self._exposure)
        return np.where(is_impossible, -np.inf, density)

    def _sorted_draws(self) -> Iterator[Array]:
        """The simulated readings of each row in turn, in rising order."""
        random = np.random.RandomState()
        for row, exposure in enumerate(self._exposure):
            random.seed(0)  # so that a row's draws do not depend on the other rows
            yield np.sort(self._family.draw(self._rates(row), exposure, random))
