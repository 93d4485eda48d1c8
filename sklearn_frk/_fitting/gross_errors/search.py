"""The search of a chunk of rows for readings that are over six standard errors out, and alone.

A reading is taken to be either a draw from the field, or a mistake that is independent of it. A
suspect is cleared if enough others deviate likewise: its neighbours, or the rows that are like it
in a covariate. The rows of a station are also judged by other stations alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from ..._geometry.spatial_folds import distinct_rows
from ..._utils.typing import Array
from ..nearest_kriging import NearestKriging, long_tail, usual_size
from .between_stations import BetweenStations

GROSS = 6.0  # standard errors, which normal data do not reach in a hundred million rows
_MOST_ROUNDS, _MOST_SUSPECTS = 4, 0.3
_MANY_AT_THE_FLOOR = 0.1
_MOST_ISOLATION_POWER = 1.5
_N_AROUND, _N_CONSULTED = 24, 10
_NEARLY_ALL = 0.9
# A neighbour supports a suspect if it errs the same way by these standard errors and this share.
_SUPPORT_SIZE, _SUPPORT_SHARE = 2.5, 0.1
_SUPPORT_SHORTFALL = 0.25  # of the suspect's error, by which a like reading may be less extreme
_CHANCE_GROUPS = 0.05  # the expected number of mistakes that are supported by chance
# "auto" acts if gross errors add this share to the mean squared z-score, or one has this z-score.
_SPOILING_SHARE, _SPOILING_SIZE = 0.1, 4 * GROSS
# The numbers of rows below and above a suspect, in the order of a covariate, that are consulted.
_WINDOWS = [(below, size - below) for size in (2, 4, 10) for below in (0, size // 2, size)]


class Deviations(NamedTuple):
    """Some rows' errors and their sizes in standard errors, with a column for each field."""

    rows: Array
    errors: Array
    sizes: Array

    def where(self, chosen: Array) -> "Deviations":
        return Deviations(*(part[chosen] for part in self))

    def joined(self, other: "Deviations") -> "Deviations":
        """The rows of both in rising order. Where both have a row, this one's entry is kept."""
        both = Deviations(*map(np.concatenate, zip(self, other, strict=True)))
        return both.where(np.unique(both.rows, return_index=True)[1])


@dataclass(frozen=True)
class ErrorSearch:
    """Distinct rows in the order of their sites, with what is needed to judge them."""

    all_rows: NearestKriging
    groupings: list[BetweenStations]  # of the rows into stations, from fine to coarse
    has_time: bool
    covariates: Array
    table: Array  # the regressors, and then y less any multiple of them
    y: Array

    def gross_errors(self, is_forced: bool) -> Deviations:
        """The gross errors. Unless forced, spare long tails and errors that do no harm."""
        is_spared = np.zeros(len(self.y), bool)
        return self._search(is_spared if is_forced else self._is_in_long_tail(), is_forced)

    def _is_in_long_tail(self) -> Array:
        """Whether each row of a skewed y is no outlier, in the log of its distance from the end."""
        is_ordinary = np.ones(len(self.y), bool)
        for network, far_out in self._networks:  # a faulty station makes no tail
            is_ordinary &= ~network.has_most_among(far_out)
        if not (sign := long_tail(self.y[is_ordinary])):
            return np.zeros(len(self.y), bool)
        low, median = np.quantile(sign * self.y, [0.05, 0.5])
        amounts, floor = sign * self.y - low + (median - low) / 4, (median - low) / 4
        middle, high = np.quantile(amounts[sign * self.y > low], [0.5, 0.95], method="lower")
        is_plausible = np.all((amounts >= 0) & (amounts <= high * (high / middle) ** 2), axis=1)
        # Among many zeros or non-detects, any positive amount would be an outlier on the log scale.
        if np.mean(sign * self.y <= low) < _MANY_AT_THE_FLOOR:
            logs = np.arcsinh(amounts / (floor + high / 100))
            table = np.hstack([self.table[:, : -logs.shape[1]], logs])
            on_log_scale = replace(self, table=table, y=logs)
            is_plausible[on_log_scale._search(~is_plausible, False).rows] = False
        return np.asarray(is_plausible)

    def _search(self, is_spared: Array, is_forced: bool) -> Deviations:
        """Repeat the search without the errors that have been found, since they mask others."""
        gross = Deviations(np.zeros(0, int), self.y[:0], self.y[:0])
        for _ in range(0 if is_spared.all() else _MOST_ROUNDS):
            earlier = gross.rows
            deviant, alone = _Round(self.all_rows, gross.rows, self.table, self.y).deviations()
            for network, far_out in self._networks:
                more = self._of_stations(network, np.union1d(gross.rows, far_out))
                deviant, alone = more[0].joined(deviant), alone.joined(more[1])
            alone = alone.where(~is_spared[alone.rows])
            gross = alone.where(~self._is_supported(alone, deviant))
            worst = gross.sizes.max(axis=1)
            is_harmful = np.sum(worst**2) > _SPOILING_SHARE * self.y.size
            if not (is_forced or is_harmful or np.any(worst > _SPOILING_SIZE)):
                gross = gross.where(worst < 0)
            if not len(gross.rows) or np.array_equal(gross.rows, earlier):
                break
        return gross

    def _of_stations(self, network: BetweenStations, distrusted: Array) -> tuple[Deviations, ...]:
        """Rows that are three standard errors from other stations, and those that are gross errors.

        A station is faulty if most of its rows are gross errors, and nearly all deviate. Without
        time nothing less counts, since one borehole may well strike a layer that the others miss.
        """
        deviant, alone = _Round(network, distrusted, self.table, self.y).deviations()
        is_faulty = network.has_most_among(alone.rows)
        is_faulty &= network.has_most_among(alone.joined(deviant).rows, _NEARLY_ALL)
        alone = alone.where(is_faulty[alone.rows] | self.has_time)
        return deviant, alone.joined(deviant.where(is_faulty[deviant.rows]))

    @cached_property
    def _networks(self) -> list[tuple[BetweenStations, Array]]:
        """The groupings that can be judged, each with its rows that are plainly out.

        In a small network, those would spoil the trend and the scale of the errors.
        """
        return [(each, each.far_out(self.y, GROSS)) for each in self.groupings if each.is_network]

    def _is_supported(self, suspects: Deviations, deviant: Deviations) -> Array:
        """Whether the rows next to each suspect in some covariate deviate likewise too often.

        The rows of a station that share a value count once, and never support their own station.
        """
        is_supported = np.zeros(len(suspects.rows), bool)
        if not len(is_supported):
            return is_supported
        stations = (self._networks[-1][0] if self._networks else self.groupings[0]).stations
        field = suspects.sizes.argmax(axis=1)[:, None]
        error = np.take_along_axis(suspects.errors, field, axis=1)
        n_suspects = len(np.unique(stations[suspects.rows]))
        n_tests = n_suspects * self.covariates.shape[1] * len(_WINDOWS)
        offsets = np.arange(-_N_CONSULTED, _N_CONSULTED + 1)
        for values in self.covariates.T:
            pairs, rank = distinct_rows(np.column_stack([values, stations]))
            errors = np.zeros((len(pairs), self.y.shape[1]))
            errors[rank[deviant.rows]] = deviant.errors
            near = rank[suspects.rows, None] + offsets
            is_inside, near = (near >= 0) & (near < len(pairs)), near.clip(0, len(pairs) - 1)
            is_other = is_inside & (pairs[near, 1] != stations[suspects.rows, None])
            supports = is_other & (errors[near, field] / error > _SUPPORT_SHORTFALL)
            is_alike = is_other & (pairs[near, 0] == values[suspects.rows, None])
            # All the stations of a rare class may agree, and yet be too few for the test below.
            is_supported |= is_alike.any(axis=1) & np.all(supports | ~is_alike, axis=1)
            rate = max(int(errors.any(axis=1).sum()) - 1, 1) / len(pairs)
            for below, above in _WINDOWS:
                count = supports[:, (offsets >= -below) & (offsets <= above)].sum(axis=1)
                chance = bdtrc(count - 1, below + above, rate)
                is_supported |= (count > 1) & (chance * n_tests < _CHANCE_GROUPS)
        return is_supported


class _Round:
    """One round of the search, in which the known gross errors are not used as neighbours."""

    def __init__(self, all_rows: NearestKriging, gross: Array, table: Array, y: Array) -> None:
        kriging = all_rows.without(gross)
        self._all_rows, self._gross = all_rows, gross
        self._values = kriging.residuals(table, table.shape[1] - y.shape[1])
        self._kriging = kriging.fitted(self._values)
        errors, std = self._kriging.errors(self._values, kriging.probes())
        # Rounded readings can tie by the dozen, and then differ by a whole step.
        steps = np.diff(np.unique(y))
        self._least_std = max(steps.min() / 2, 1e-13 * np.abs(y).max()) if len(steps) else np.inf
        self._scale = usual_size(errors / std)
        self._usual_error = max(usual_size(errors), self._least_std)
        # In a very smooth field, errors grow faster with a row's isolation than the variogram says.
        self._median_std, high = np.quantile(std, [0.5, 0.9])
        is_isolated = std[:, 0] >= np.quantile(std, 0.8)
        excess = usual_size((errors / std)[is_isolated]) / (self._scale + 1e-300)
        power = np.log(max(excess, 1)) / np.log(high / self._median_std + 0.1)
        self._isolation_power = min(power, _MOST_ISOLATION_POWER)

    def deviations(self) -> tuple[Deviations, Deviations]:
        """The rows that are over three standard errors out, and those over six that are alone."""
        steps = self._all_rows.rough_errors(self._values)  # if small, they spare us the kriging
        rows = np.flatnonzero(np.abs(steps).max(axis=1) > GROSS / 2 * self._usual_error)
        errors, z = self._standardised(self._kriging, rows)
        sizes = np.abs(z).max(axis=1)
        worst = np.argsort(-sizes)[: int(_MOST_SUSPECTS * len(steps))]
        suspects = np.union1d(rows[worst[sizes[worst] > GROSS]], self._gross)
        deviant = Deviations(rows, errors, np.abs(z)).where(sizes > GROSS / 2)
        judged = Deviations(suspects, *self._errors_and_sizes(suspects))
        return deviant, judged.where(judged.sizes.max(axis=1) > GROSS)

    def _errors_and_sizes(self, suspects: Array) -> tuple[Array, Array]:
        """Return the suspects' errors and local |z|, which is 0 if neighbours support them."""
        around = self._all_rows.nearest(suspects, _N_AROUND)
        rows, where = np.unique(np.column_stack([suspects, around]), return_inverse=True)
        where = where.reshape(len(suspects), 1 + around.shape[1])
        errors, z = self._standardised(self._kriging.without(suspects), rows)
        errors, z = errors[where], z[where]
        local_scale = np.median(np.abs(z[:, 1:]), axis=1, keepdims=True) / ndtri(0.75)
        z /= np.maximum(local_scale, 1)
        error, size, sign = errors[:, :1], np.abs(z[:, :1]), np.sign(z[:, :1])
        # A supporter has an error of the same sign or, as on top of a cliff, a similar value.
        errs_alike = sign * z[:, 1:] > np.maximum(_SUPPORT_SIZE, _SUPPORT_SHARE * size)
        shortfalls = self._values[suspects, None] - self._values[around]
        reads_alike = sign * shortfalls < _SUPPORT_SHORTFALL * np.abs(error)
        n_supporters = np.sum((errs_alike | reads_alike)[:, :_N_CONSULTED], axis=1)
        sizes, is_alone = size[:, 0], n_supporters < self._n_needed()
        limits = np.abs(errors[:, 0]) / self._std_from_slope(suspects)
        return errors[:, 0], np.minimum(sizes, limits) * is_alone

    def _n_needed(self) -> int:
        """The supporters that clear a suspect: two, or more if mistakes would cluster by chance."""
        counts, rate = np.arange(2, _N_CONSULTED + 1), len(self._gross) / len(self._values) / 2
        by_chance = len(self._gross) * bdtrc(counts - 1, _N_CONSULTED, rate)
        return int(counts[np.argmax(by_chance < _CHANCE_GROUPS)])

    def _standardised(self, kriging: NearestKriging, rows: Array) -> tuple[Array, Array]:
        errors, std = kriging.errors(self._values, rows)
        std = std * np.maximum(std / self._median_std, 1) ** self._isolation_power
        return errors, errors / np.maximum(self._scale * std, self._least_std)

    def _std_from_slope(self, rows: Array) -> Array:
        """A lower bound on the standard error of rows that extrapolate their neighbours' slope."""
        near, points = self._kriging.nearest(rows), self._kriging.points
        centre = np.median(points[near], axis=1, keepdims=True)
        offset, radius = (
            np.median(np.linalg.norm(part - centre, axis=2), axis=1, keepdims=True)
            for part in (points[rows, None], points[near])
        )
        values = self._values[near]
        spread = np.median(np.abs(values - np.median(values, axis=1, keepdims=True)), axis=1)
        width = 2 * radius + self._kriging.unit / 50
        return np.asarray(spread * offset / width + self._least_std)
