"""The parameters of δ + ε behind one interface: for a white δ, a correlated one, and a held one."""

from typing import Protocol

import numpy as np
from scipy.special import expit

from ..._basis.bisquare import Basis
from ..._covariance import Covariance
from ..._covariance.anisotropy import stretches
from ..._data.observations import Observations
from ..._fine_scale.correlation import Correlation
from ..._statistics.correlated import CorrelatedSummariser, OrderedSites
from ..._statistics.sufficient import Nugget, Summariser, WhiteSummariser
from ..._utils.typing import Array
from ..likelihood import Solution
from ..outcome import NUGGET_FLOOR, Settings
from ..semivariogram import ShortLags
from .nugget_score import NuggetScore, correlated_score, white_score
from .parameters import ErrorParameters
from .penalties import STRETCH, Parameter

NOISE = 1  # where each kind keeps the parameter that tells ε from δ
RANGE = 2  # where a correlated δ keeps its log range
N_NEIGHBOURS = 10
_ELONGATION = Parameter(1.0, np.exp(-5), np.exp(5), max_step=1.0, spread=2.0)
_RESCALED = 0.4  # a change in an elongation that calls for new neighbours


class NuggetParameters(ErrorParameters, Protocol):
    """Those of a Gaussian model."""

    start: Array
    frees_noise: bool  # whether the likelihood tells ε from δ from the outset

    def at(self, vector: Array) -> Nugget:
        """The nugget at these parameters."""

    def inflated(self, vector: Array, fine: float, noise: float) -> Array:
        """The parameters at which σδ², and σε² if it is estimated, are so many times as large."""

    def solve(self, summariser: Summariser, covariance: Covariance, vector: Array) -> Solution:
        """The model at these parameters."""
        return Solution(summariser, covariance, self.at(vector))


def variance_floor(observations: Observations) -> float:
    """Below this, rounding errors would swamp the likelihood."""
    return max(NUGGET_FLOOR, 1e-13 * observations.totals.n_sites) * observations.design.variance


class WhiteParameters(NuggetParameters):
    """The log of the nugget at a usual site, and the logit of the share of σε² in it.

    If σε² is given, the first is that of the unknown part.
    """

    radius, frees_noise = 0.0, False

    def __init__(self, observations: Observations, settings: Settings, lags: ShortLags) -> None:
        self._known, self._usual_v = settings.noise_variance, observations.totals.usual_v
        self.floor, v_noise = variance_floor(observations), self._usual_v[1]
        self.near = max(lags.semivariance(lags.local_beta) * v_noise, self.floor)
        noise = lags.noise_variance(lags.local_beta) * v_noise
        size = max(noise, self.near / 4)
        share = np.clip(noise / size, 0.02, 0.9)
        if self._known is not None:
            size = max(size - self._known * v_noise, size / 10)
        most = 1e4 * observations.design.variance
        self.table = [
            Parameter(max(size, self.floor), self.floor, most, max_step=2.0, weight=1 / 3),
            Parameter(share / (1 - share), 1e-8, 1e6, max_step=1.5, spread=2.0),
        ]
        self.start = np.log([row.start for row in self.table])

    def at(self, vector: Array) -> Nugget:
        """σδ² and σε²."""
        size, (v_fine, v_noise) = np.exp(vector[0]), self._usual_v
        if self._known is not None:
            return Nugget(size / v_fine, self._known)
        return Nugget(size * expit(-vector[NOISE]) / v_fine, size * expit(vector[NOISE]) / v_noise)

    def jacobian(self, vector: Array) -> Array:
        """Of log σδ² and log σε²."""
        share = expit(vector[NOISE])
        return np.array([[1, -share], [1, 1 - share]] if self._known is None else [[1, 0], [0, 0]])

    def inflated(self, vector: Array, fine: float, noise: float) -> Array:
        """With larger variances."""
        share = expit(vector[NOISE]) * (self._known is None)
        return np.asarray(vector + np.log([fine + share * (noise - fine), noise / fine]))

    def summariser(self, data: Observations, basis: Basis, with_slopes: bool) -> Summariser:
        """The statistics of a basis."""
        return WhiteSummariser(data, basis, with_slopes)

    def score(self, solution: Solution, vector: Array) -> NuggetScore:
        """Its part in the derivatives."""
        return white_score(solution)


class CorrelatedParameters(NuggetParameters):
    """The logs of the variances of δ and ε at a usual site, δ's log range, and its shape.

    The shape is the elongation along each further axis, and then the anisotropy.
    """

    def __init__(
        self, observations: Observations, settings: Settings, start: Nugget, radius: float
    ) -> None:
        assert start.correlation is not None
        self._known, self._usual_v = settings.noise_variance, observations.totals.usual_v
        self.radius, self.frees_noise = radius, self._known is None
        self.floor, most = variance_floor(observations), 1e4 * observations.design.variance
        self._ordered: dict[int, OrderedSites] = {}  # of the sample, and of all the sites
        self._searched = start.correlation  # in whose scales the neighbours are chosen
        dimension = start.correlation.axes.shape[1]
        self._n_further = len(start.correlation.elongations)
        # A range far beyond the neighbours' radius could not be borne out. But along further axes
        # no mesh takes over from δ.
        self._longest = 2 * (
            max(radius, observations.footprint.diameter) if self._n_further else radius
        )
        self._n_stretches = len(stretches(dimension)) * (settings.anisotropy is not False)

        self.start = self.adopt(start)
        fine, noise, length = np.exp(self.start[:3])
        self.near, shortest = fine / 2, min(length, observations.footprint.nearest)
        self.table = [
            Parameter(fine, self.floor, most, max_step=2.0, weight=1.0),
            Parameter(noise, self.floor, most, max_step=2.0, weight=1 / 3),
            Parameter(length, shortest, self._longest, max_step=1.0, spread=1.2),
            *[_ELONGATION] * self._n_further,
            *[STRETCH] * self._n_stretches,
        ]

    def adopt(self, guess: Nugget) -> Array:
        """Take a guess's smoothness, and give the parameters that agree with it at short lags."""
        assert guess.correlation is not None
        self._correlation = correlation = guess.correlation
        shrinking = min(self._longest / 2 / correlation.range, 1)
        fine = guess.fine * shrinking ** min(2 * correlation.smoothness, 3)
        variances = np.maximum(self._usual_v * (fine, guess.noise), self.floor)
        stretch = np.resize(correlation.stretch, self._n_stretches)
        sizes = np.log([*variances, shrinking * correlation.range])
        return np.concatenate([sizes, correlation.elongations, stretch])

    def follow(self, nugget: Nugget) -> bool:
        """Choose neighbours in this δ's scales from now on, if they differ much. Say if so."""
        assert nugget.correlation is not None
        change = nugget.correlation.elongations - self._searched.elongations
        if np.abs(change).max(initial=0) < _RESCALED:
            return False
        self._searched, self._ordered = nugget.correlation, {}
        return True

    def ordered(self, data: Observations) -> OrderedSites:
        """The sites with their neighbours, which are found once for each set of data."""
        ordered = self._ordered.get(data.totals.n_sites)
        if ordered is None:
            ordered = OrderedSites(data, N_NEIGHBOURS, self.radius, self._searched)
        elif ordered.observations is not data:
            ordered = ordered.scaled(data)
        self._ordered[data.totals.n_sites] = ordered
        return ordered

    def at(self, vector: Array) -> Nugget:
        """σδ², σε² and δ's correlation."""
        fine, noise = np.exp(vector[:2]) / self._usual_v
        smoothness, axes = self._correlation.smoothness, self._correlation.axes
        elongations, stretch = np.split(vector[RANGE + 1 :], [self._n_further])
        length = float(np.exp(vector[RANGE]))
        correlation = Correlation(length, smoothness, stretch, axes, elongations)
        return Nugget(fine, noise if self._known is None else self._known, correlation)

    def jacobian(self, vector: Array) -> Array:
        """Of log σδ², log σε², the log range and the shape."""
        return np.diag([float(i != NOISE or self.frees_noise) for i in range(len(vector))])

    def inflated(self, vector: Array, fine: float, noise: float) -> Array:
        """With larger variances."""
        return np.append(vector[:RANGE] + np.log([fine, noise]), vector[RANGE:])

    def summariser(self, data: Observations, basis: Basis, with_slopes: bool) -> Summariser:
        """The statistics of a basis."""
        return CorrelatedSummariser(self.ordered(data), basis, with_slopes)

    def score(self, solution: Solution, vector: Array) -> NuggetScore:
        """Its part in the derivatives."""
        assert isinstance(solution.summariser, CorrelatedSummariser)
        return correlated_score(solution, solution.summariser)


class HeldParameters(NuggetParameters):
    """A nugget that stays as it is, so that one pass serves every K."""

    def __init__(self, free: NuggetParameters, nugget: Nugget) -> None:
        self.table, self.floor, self.near = free.table, free.floor, free.near
        self.start, self.frees_noise = free.start, False
        self.radius, self._free, self._nugget = free.radius, free, nugget

    def at(self, vector: Array) -> Nugget:
        """The one nugget."""
        return self._nugget

    def jacobian(self, vector: Array) -> Array:
        """Of no parameter."""
        return np.zeros((0, len(vector)))

    def inflated(self, vector: Array, fine: float, noise: float) -> Array:
        """As they were."""
        return vector

    def summariser(self, data: Observations, basis: Basis, with_slopes: bool) -> Summariser:
        """The statistics of a basis."""
        return self._free.summariser(data, basis, with_slopes)

    def score(self, solution: Solution, vector: Array) -> NuggetScore:
        """Nothing."""
        return NuggetScore(np.zeros(0), 0.0)
