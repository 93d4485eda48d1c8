"""Gross errors: rows over six standard errors from their neighbours' prediction, and isolated.

A reading is taken to be either a draw from the field, or a mistake that is independent of it. A
suspect is kept as part of a real extreme if enough of its ten nearest neighbours deviate likewise.
"""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import bdtrc, ndtri

from ..._data.design import Design
from ..._data.observations import Observations
from ..._data.rows import Rows
from ..._data.sources import RowMatches, SitesWithRows
from ..._model.observation.models import BoxCox
from ..._utils.typing import Array
from ..._utils.warning import warn
from ..settings import Settings
from .axis_scales import observe_in_learnt_scales
from .nearest import FEWEST_ROWS, NearestKriging, is_skewed, usual_size

GROSS = 6.0  # standard errors, which normal data do not reach in a hundred million rows
_MOST_SEARCHES, _MOST_ROUNDS, _MOST_SUSPECTS = 3, 4, 0.3
_MANY_AT_THE_FLOOR = 0.1
_MOST_ISOLATION_POWER = 1.5
_N_AROUND, _N_CONSULTED = 24, 10
# A neighbour supports a suspect if it errs the same way by these standard errors and this share.
_SUPPORT_SIZE, _SUPPORT_SHARE = 2.5, 0.1
_SUPPORT_SHORTFALL = 0.25  # of the suspect's error, by which a like reading may be less extreme
_CHANCE_GROUPS = 0.05  # the expected number of mistakes that are supported by chance
# "auto" acts if gross errors add this share to the mean squared z-score, or one has this z-score.
_SPOILING_SHARE, _SPOILING_SIZE = 0.1, 4 * GROSS


class Outlier(NamedTuple):
    """One row, with the column of y in which it is the farthest out."""

    size: float  # in standard errors
    fingerprint: int
    value: float
    expected: float


def without_gross_errors(data: Observations, settings: Settings) -> Observations:
    """Return the data without gross errors, with the design and the axes' scales learnt anew."""
    training = data.training
    if settings.robust and training.columns.quadrature is not None:
        raise ValueError(
            "robust=True needs rows that are points. For polygons or lines, use robust='auto', and "
            "compare y with loo_predict(return_std=True, include_noise=True)."
        )
    are_kept = isinstance(training.observation, BoxCox)  # its estimator has no argument `robust`
    if training.columns.quadrature is not None or (settings.robust is False and not are_kept):
        return data
    outliers: list[Outlier] = []
    for _ in range(1 if are_kept else _MOST_SEARCHES):
        assert isinstance(data.source, SitesWithRows)
        search = partial(_in_chunk, data.design, bool(settings.robust))
        if not (more := data.source.reduce_rows(search, operator.add)):
            break
        outliers += more
        found = training.source.find(np.array([row.fingerprint for row in outliers], np.uint64))
        if not are_kept:
            data = observe_in_learnt_scales(training.without(found), settings)
    if outliers:
        _warn_of_outliers(max(outliers), found, are_kept)
    return data


def _warn_of_outliers(worst: Outlier, found: RowMatches, are_kept: bool) -> None:
    position = found.positions[np.argmax(found.fingerprints == np.uint64(worst.fingerprint))]
    fate = (
        f"They are kept. If they are mistakes, drop the rows at {found.positions[:20].tolist()}."
        if are_kept
        else "They are discounted, and outliers_ lists them. To keep them, fit with robust=False."
    )
    warn(
        f"{len(found.positions):,} row(s) look like gross errors. The worst, at position "
        f"{position}, reads {worst.value:.6g} where its neighbours suggest {worst.expected:.4g}. "
        + fate
    )


def _in_chunk(design: Design, is_forced: bool, rows: Rows) -> list[Outlier]:
    """Find the gross errors in a chunk. Unless forced, spare long tails and harmless errors."""
    # Identical rows are one row with their weights summed, and so cannot support each other.
    fingerprints, first, which = np.unique(rows.fingerprints(), True, True)
    if len(first) < FEWEST_ROWS + design.rank:
        return []
    order = design.columns.keys(rows)[first].argsort(kind="stable")
    fingerprints, weight = fingerprints[order], np.bincount(which, rows.weight)[order]
    rows = rows.take(first[order])
    all_rows = NearestKriging.of(design.columns.points(rows), weight, rows.v_fine)
    table, y, is_spared = design.table(rows), design.y(rows), np.zeros(len(rows), bool)
    if not is_forced and is_skewed(y):
        is_spared = _is_in_long_tail(all_rows, table[:, : design.rank], y)
    gross, errors, sizes = _gross(all_rows, table, y, is_spared, is_forced)
    worst = np.arange(len(gross)), sizes.argmax(axis=1)
    expected = (y[gross] - errors)[worst]
    if isinstance(design.observation, BoxCox):
        expected = design.observation.inverse(expected)
    columns = sizes[worst], fingerprints[gross], rows.y[gross][worst], expected
    return list(map(Outlier, *(column.tolist() for column in columns)))


def _is_in_long_tail(all_rows: NearestKriging, regressors: Array, y: Array) -> Array:
    """Whether each row of a skewed y is no outlier on the log scale."""
    middle, high = np.quantile(y[y > 0], [0.5, 0.95], method="lower") if np.any(y > 0) else (1, 1)
    is_plausible = np.all((y >= 0) & (y <= high * (high / middle) ** 2), axis=1)
    # Among many zeros or non-detects, any positive amount would be an outlier on the log scale.
    if np.mean(y <= (low := np.quantile(y, 0.05))) < _MANY_AT_THE_FLOOR:
        logs = np.arcsinh(y / (low + high / 100))
        gross, *_ = _gross(all_rows, np.hstack([regressors, logs]), logs, ~is_plausible, False)
        is_plausible[gross] = False
    return np.asarray(is_plausible)


def _gross(
    all_rows: NearestKriging, table: Array, y: Array, is_spared: Array, is_forced: bool
) -> tuple[Array, Array, Array]:
    """The positions of the gross errors, and their errors and sizes in each column of y."""
    gross, errors, sizes = np.zeros(0, int), y[:0], y[:0]
    # The largest errors mask others, so repeat the search without them.
    for _ in range(0 if is_spared.all() else _MOST_ROUNDS):
        search, earlier = _SearchRound(all_rows, gross, table, y), gross
        suspects = search.suspects()
        errors, sizes = search.errors_and_sizes(suspects)
        worst = sizes.max(axis=1) * ~is_spared[suspects]
        harm = np.sum(worst[worst > GROSS] ** 2) / y.size
        must_act = is_forced or harm > _SPOILING_SHARE or np.any(worst > _SPOILING_SIZE)
        is_gross = (worst > GROSS) & must_act
        gross, errors, sizes = suspects[is_gross], errors[is_gross], sizes[is_gross]
        if not len(gross) or np.array_equal(gross, earlier):
            break
    return gross, errors, sizes


class _SearchRound:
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

    def suspects(self) -> Array:
        """Return the known gross errors, and the rows whose z-score exceeds ``GROSS``."""
        # Successive rows are mostly neighbours, and one that is like them needs no kriging.
        steps = self._values - median_filter(self._values, (5, 1), mode="mirror")
        rows = np.flatnonzero(np.abs(steps).max(axis=1) > GROSS / 2 * self._usual_error)
        sizes = np.abs(self._standardised(self._kriging, rows)[1]).max(axis=1)
        worst = np.argsort(-sizes)[: int(_MOST_SUSPECTS * len(steps))]
        return np.union1d(rows[worst[sizes[worst] > GROSS]], self._gross)

    def errors_and_sizes(self, suspects: Array) -> tuple[Array, Array]:
        """Return the suspects' errors and local |z|, which is 0 if neighbours support them."""
        around = self._all_rows.nearest(suspects, _N_AROUND)
        rows, where = np.unique(np.column_stack([suspects, around]), return_inverse=True)
        where = where.reshape(len(suspects), 1 + _N_AROUND)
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
