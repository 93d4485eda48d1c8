"""The search of a chunk of rows for gross errors: readings far from what their neighbours predict.

A reading is taken to be either a draw from the field, or a mistake that is independent of it. So
mistakes seldom agree, and a row that deviates is cleared if enough others deviate likewise.

- A *deviant* row is over three standard errors from its kriged value. It can support others.
- A *suspect* is over six standard errors out, and its neighbours do not support it.
- A *gross error* is a suspect that the rows most like it in a covariate do not support either.

The rows of a station are also judged by other stations alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.typing import Array
from ..nearest_kriging import NearestKriging, long_tail
from .between_stations import BetweenStations
from .covariate_support import is_supported_in_covariates
from .neighbour_test import GROSS, Deviations, NeighbourTest

_MOST_ROUNDS = 4
_MANY_AT_THE_FLOOR = 0.1  # a share of the rows
_NEARLY_ALL = 0.9  # of a station's rows
# "auto" acts if gross errors add this share to the mean squared z-score, or one has this z-score.
_HARMFUL_SHARE = 0.1
_HARMFUL_SIZE = 4 * GROSS


class _Network(NamedTuple):
    """A grouping of the rows into enough stations for these to judge each other."""

    kriging: BetweenStations
    # Rows far from the median of nearby stations, which would spoil the trend and the error scale.
    distrusted: Array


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
        if is_forced:
            return self._search(np.zeros(len(self.y), bool), spares_harmless=False)
        return self._search(self._is_explained_by_skew(), spares_harmless=True)

    def _search(self, is_spared: Array, spares_harmless: bool) -> Deviations:
        """Repeat the search without the errors that have been found, since they mask others."""
        none = Deviations.empty(self.y.shape[1])
        if is_spared.all():
            return none
        known = none
        for _ in range(_MOST_ROUNDS):
            found = self._search_once(known.rows, is_spared)
            if spares_harmless and not self._are_harmful(found):
                return none
            if not len(found.rows) or np.array_equal(found.rows, known.rows):
                return found
            known = found
        return known

    def _search_once(self, known: Array, is_spared: Array) -> Deviations:
        """The gross errors, when those that are already known serve as nobody's neighbours."""
        deviant, suspects = NeighbourTest(self.all_rows, known, self.table, self.y).run()
        for network in self._networks:
            more_deviant, more_suspects = self._test_between_stations(network, known)
            deviant = more_deviant.joined(deviant)
            suspects = suspects.joined(more_suspects)
        suspects = suspects.where(~is_spared[suspects.rows])
        grouping = self._networks[-1].kriging if self._networks else self.groupings[0]
        is_supported = is_supported_in_covariates(
            suspects, deviant, self.covariates, grouping.stations
        )
        return suspects.where(~is_supported)

    def _are_harmful(self, errors: Deviations) -> bool:
        sizes = errors.sizes.max(axis=1)
        inflates_variance = np.sum(sizes**2) > _HARMFUL_SHARE * self.y.size
        return bool(inflates_variance or np.any(sizes > _HARMFUL_SIZE))

    def _test_between_stations(
        self, network: _Network, known: Array
    ) -> tuple[Deviations, Deviations]:
        """The deviant rows and the suspects, when each row is kriged from other stations.

        A station is faulty if most of its rows are suspects and nearly all deviate. Then all its
        deviant rows are suspects.
        """
        kriging = network.kriging
        distrusted = np.union1d(known, network.distrusted)
        deviant, suspects = NeighbourTest(kriging, distrusted, self.table, self.y).run()
        is_faulty = kriging.station_is_mostly_in(suspects.rows)
        is_faulty &= kriging.station_is_mostly_in(suspects.joined(deviant).rows, _NEARLY_ALL)
        if not self.has_time:
            # Along a depth, a real feature may be narrower than the gaps between stations.
            suspects = suspects.where(is_faulty[suspects.rows])
        return deviant, suspects.joined(deviant.where(is_faulty[deviant.rows]))

    def _is_explained_by_skew(self) -> Array:
        """Whether each row is ordinary once a skewed y is on a log scale. Without skew, none is."""
        side = self._side_of_long_tail()
        if not side:
            return np.zeros(len(self.y), bool)
        y = side * self.y  # whose long tail is the upper one
        low, median = np.quantile(y, [0.05, 0.5])
        # Amounts are measured from just below the bulk of y, so that its origin does not matter.
        margin = (median - low) / 4
        amounts = y - low + margin
        middle, high = np.quantile(amounts[y > low], [0.5, 0.95], method="lower")
        # On the log scale, this is three times as far from the median as the 95% point is.
        highest = high * (high / middle) ** 2
        is_plausible = np.all((amounts >= 0) & (amounts <= highest), axis=1)
        # Among many zeros or non-detects, any positive amount would be an outlier on the log scale.
        if np.mean(y <= low) < _MANY_AT_THE_FLOOR:
            logs = np.arcsinh(amounts / (margin + high / 100))  # defined for negative amounts too
            errors = self._with_y(logs)._search(~is_plausible, spares_harmless=True)
            is_plausible[errors.rows] = False
        return np.asarray(is_plausible)

    def _side_of_long_tail(self) -> int:
        """The ``long_tail`` of y, without faulty stations, whose rows could pass for one."""
        is_sound = np.ones(len(self.y), bool)
        for network in self._networks:
            is_sound &= ~network.kriging.station_is_mostly_in(network.distrusted)
        return long_tail(self.y[is_sound])

    def _with_y(self, y: Array) -> "ErrorSearch":
        regressors = self.table[:, : -y.shape[1]]
        return replace(self, table=np.hstack([regressors, y]), y=y)

    @cached_property
    def _networks(self) -> list[_Network]:
        return [
            _Network(grouping, grouping.far_from_median(self.y, GROSS))
            for grouping in self.groupings
            if grouping.is_network
        ]
