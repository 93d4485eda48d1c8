"""The test of each row against the value that is kriged from its neighbours."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from ..._utils.typing import Array
from ..nearest_kriging import NearestKriging, robust_std

GROSS = 6.0  # standard errors, which normal data do not reach in a hundred million rows
CHANCE_SUPPORTS = 0.05  # the expected number of mistakes that are supported by chance
_MOST_SUSPECTS = 0.3  # a share of the rows
_MOST_ISOLATION_POWER = 1.5
_N_AROUND = 24  # neighbours, whose errors give the local scale
_N_CONSULTED = 10  # the nearest of those, which may support a row
# A neighbour supports a row if it errs the same way by these standard errors, and by this share.
_SUPPORT_SIZE = 2.5
_SUPPORT_SHARE = 0.1
_SUPPORT_SHORTFALL = 0.25  # of the row's error, by which a like reading may be less extreme


class Deviations(NamedTuple):
    """Some rows' errors and their sizes in standard errors, with a column for each field."""

    rows: Array
    errors: Array
    sizes: Array

    @classmethod
    def empty(cls, n_fields: int) -> "Deviations":
        return cls(np.zeros(0, int), np.zeros((0, n_fields)), np.zeros((0, n_fields)))

    def where(self, chosen: Array) -> "Deviations":
        return Deviations(self.rows[chosen], self.errors[chosen], self.sizes[chosen])

    def joined(self, other: "Deviations") -> "Deviations":
        """The rows of both in rising order. Where both have a row, this one's entry is kept."""
        both = Deviations(*map(np.concatenate, zip(self, other, strict=True)))
        _, first = np.unique(both.rows, return_index=True)
        return both.where(first)


class NeighbourTest:
    """Standardised kriging errors of the rows, with the distrusted ones as nobody's neighbours."""

    def __init__(self, all_rows: NearestKriging, distrusted: Array, table: Array, y: Array) -> None:
        trusted = all_rows.without(distrusted)
        self._all_rows = all_rows
        self._distrusted = distrusted
        self._residuals = trusted.residuals(table, table.shape[1] - y.shape[1])
        self._kriging = trusted.fitted(self._residuals)
        errors, std = self._kriging.errors(self._residuals, trusted.probes())
        self._least_std = _rounding_error(y)
        self._scale = robust_std(errors / std)
        self._usual_error = max(robust_std(errors), self._least_std)
        self._median_std, high_std = np.quantile(std, [0.5, 0.9])
        # In a very smooth field, errors grow faster with a row's isolation than the variogram says.
        is_isolated = std[:, 0] >= np.quantile(std, 0.8)
        excess = robust_std((errors / std)[is_isolated]) / (self._scale + 1e-300)
        power = np.log(max(excess, 1)) / np.log(high_std / self._median_std + 0.1)
        self._isolation_power = min(power, _MOST_ISOLATION_POWER)

    def run(self) -> tuple[Deviations, Deviations]:
        """The rows over three standard errors out, and those over six that have no support."""
        # Only rows with a large rough error are worth kriging.
        rough = np.abs(self._all_rows.rough_errors(self._residuals)).max(axis=1)
        rows = np.flatnonzero(rough > GROSS / 2 * self._usual_error)
        errors, z = self._standardised(self._kriging, rows)
        sizes = np.abs(z).max(axis=1)
        deviant = Deviations(rows, errors, np.abs(z)).where(sizes > GROSS / 2)

        worst = np.argsort(-sizes)[: int(_MOST_SUSPECTS * len(rough))]
        worst = worst[sizes[worst] > GROSS]
        retested = self._retested(np.union1d(rows[worst], self._distrusted))
        return deviant, retested.where(retested.sizes.max(axis=1) > GROSS)

    def _retested(self, candidates: Array) -> Deviations:
        """Krige the candidates without each other. Sizes are local, and 0 for supported rows."""
        around = self._all_rows.nearest(candidates, _N_AROUND)
        members = np.column_stack([candidates, around])
        rows, where = np.unique(members, return_inverse=True)
        where = where.reshape(members.shape)
        errors, z = self._standardised(self._kriging.without(candidates), rows)
        # The axes below are the candidates, their neighbours, and the fields.
        own_error = errors[where[:, :1]]
        own_z, neighbour_z = np.split(z[where], [1], axis=1)
        local_scale = np.median(np.abs(neighbour_z), axis=1, keepdims=True) / ndtri(0.75)
        local_scale = np.maximum(local_scale, 1)
        size = np.abs(own_z / local_scale)
        sign = np.sign(own_z)

        least_z = np.maximum(_SUPPORT_SIZE, _SUPPORT_SHARE * size)
        errs_alike = sign * neighbour_z / local_scale > least_z
        # Beside a discontinuity, the neighbours on a row's own side read alike without erring.
        shortfalls = self._residuals[candidates, None] - self._residuals[around]
        reads_alike = sign * shortfalls < _SUPPORT_SHORTFALL * np.abs(own_error)
        n_supporters = np.sum((errs_alike | reads_alike)[:, :_N_CONSULTED], axis=1)
        is_supported = n_supporters >= self._n_supporters_needed()

        largest_size = np.abs(own_error[:, 0]) / self._std_from_slope(candidates)
        sizes = np.where(is_supported, 0.0, np.minimum(size[:, 0], largest_size))
        return Deviations(candidates, own_error[:, 0], sizes)

    def _n_supporters_needed(self) -> int:
        """Two, or more if the mistakes are so many that they would cluster by chance."""
        counts = np.arange(2, _N_CONSULTED + 1)
        n_mistakes = len(self._distrusted)
        rate = n_mistakes / len(self._residuals) / 2  # of mistakes with a given sign
        by_chance = n_mistakes * bdtrc(counts - 1, _N_CONSULTED, rate)
        return int(counts[np.argmax(by_chance < CHANCE_SUPPORTS)])

    def _standardised(self, kriging: NearestKriging, rows: Array) -> tuple[Array, Array]:
        """Some rows' kriging errors, and their z-scores."""
        errors, std = kriging.errors(self._residuals, rows)
        std = std * np.maximum(std / self._median_std, 1) ** self._isolation_power
        return errors, errors / np.maximum(self._scale * std, self._least_std)

    def _std_from_slope(self, rows: Array) -> Array:
        """A lower bound on the standard error of rows that extrapolate their neighbours' slope."""
        points = self._kriging.points
        near = self._kriging.nearest(rows)
        centre = np.median(points[near], axis=1, keepdims=True)
        offset = np.linalg.norm(points[rows, None] - centre, axis=2)
        radius = np.median(np.linalg.norm(points[near] - centre, axis=2), axis=1, keepdims=True)
        values = self._residuals[near]
        spread = np.median(np.abs(values - np.median(values, axis=1, keepdims=True)), axis=1)
        width = 2 * radius + self._kriging.unit / 50  # never zero, even if the neighbours coincide
        return np.asarray(spread * offset / width + self._least_std)


def _rounding_error(y: Array) -> float:
    """Half the least step between readings, which may tie by the dozen and then differ by one."""
    steps = np.diff(np.unique(y))
    if not len(steps):
        return np.inf
    return float(max(steps.min() / 2, 1e-13 * np.abs(y).max()))
