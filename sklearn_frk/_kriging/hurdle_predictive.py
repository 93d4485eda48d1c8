"""The predictive distribution of a hurdle: a chance of presence times a positive amount."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from .._observation.distributions import Distribution, InParts, Simulated
from .._utils.typing import Array
from .._utils.workers import slices
from .distributions import predictive_at
from .nonlinear_predictive import SimulatedBlocks
from .predictive import Predictive

_NODES = np.linspace(-4, 4, 33)  # normal scores, between which the logs of quantiles are linear
# Two successive Fibonacci numbers give a lattice of pairs of levels.
_N_PAIRS = 2584
_STRIDE = 1597
_ROWS_AT_ONCE = 1024


class HurdlePredictive(SimulatedBlocks):
    """The product of two mean responses, whose posteriors are independent."""

    def __init__(self, presence: Predictive, amount: Predictive) -> None:
        super().__init__(amount.posterior, amount.wanted, amount.workers)
        self._presence = presence
        self._amount = amount

    def at_rows(self, index: Array) -> "HurdlePredictive":
        presence, amount = (
            predictive_at(part.posterior, part.wanted[index], part.workers)
            for part in (self._presence, self._amount)
        )
        return HurdlePredictive(presence, amount)

    def mean(self) -> Array:
        return np.asarray(self._presence.mean() * self._amount.mean())

    def moments(self) -> tuple[Array, Array]:
        (p, p_std) = self._presence.moments()
        (a, a_std) = self._amount.moments()
        return p * a, np.sqrt((p * a_std) ** 2 + (a * p_std) ** 2 + (p_std * a_std) ** 2)

    def samples(self, n_samples: int, randoms: Sequence[np.random.RandomState]) -> Iterator[Array]:
        parts = (part.samples(n_samples, randoms) for part in (self._presence, self._amount))
        for chances, amounts in zip(*parts, strict=True):
            yield np.multiply(chances, amounts, out=chances)

    def sample_readings(self, n_samples: int, random: np.random.RandomState) -> Array:
        presence = self._presence.sample_readings(n_samples, random)
        return np.asarray(presence * self._amount.sample_readings(n_samples, random))

    def reading_moments(self) -> tuple[Array, Array]:
        chance = self._presence.mean()
        amount, std = self._amount.reading_moments()
        return chance * amount, np.sqrt(chance * (std**2 + (1 - chance) * amount**2))

    def readings(self) -> Distribution:
        return _HurdleReadings(self._presence.mean(), self._amount.readings())

    @property
    def _marginals(self) -> Distribution:
        """The products of the two parts' quantiles, at pairs of levels that fill the square."""
        factors = self._presence, self._amount
        logs = [np.log(np.maximum(part.quantile(ndtr(_NODES)), 1e-300)) for part in factors]
        ranks = np.outer([1, _STRIDE], np.arange(_N_PAIRS)) % _N_PAIRS
        # For each factor, the matrix that interpolates from the nodes to the lattice.
        hats = [
            np.array([np.interp(scores, _NODES, unit) for unit in np.eye(len(_NODES))])
            for scores in ndtri((ranks + 0.5) / _N_PAIRS)
        ]

        def parts() -> Iterator[tuple[Array, Distribution]]:
            for run in slices(len(self), _ROWS_AT_ONCE):
                draws = np.exp(logs[0][run] @ hats[0] + logs[1][run] @ hats[1])
                yield np.arange(run.start, run.stop), Simulated(draws)

        return InParts(len(self), parts)


class _HurdleReadings(Distribution):
    """Zero, or with the chance of presence a reading of the amount."""

    def __init__(self, chance: Array, amounts: Distribution) -> None:
        self._chance = chance.clip(1e-300, 1 - 1e-16)[:, None]
        self._amounts = amounts
        self._tail = 1e-5

    def quantile(self, levels: Array) -> Array:
        within = 1 - (1 - levels) / self._chance
        return np.where(within > 0, self._amounts.quantile(within.clip(1e-12, 1 - 1e-12)), 0)

    def cdf(self, limits: Array) -> Array:
        of_amounts = np.where(limits > 0, self._amounts.cdf(limits), 0)
        return np.where(limits < 0, 0, 1 - self._chance * (1 - of_amounts))

    def log_density(self, y: Array) -> Array:
        chance = self._chance[:, 0]
        positive = self._amounts.log_density(np.where(y > 0, y, 1))
        return np.where(
            y > 0, np.log(chance) + positive, np.where(y == 0, np.log1p(-chance), -np.inf)
        )
