"""An effect along time or height that all places share, and its autoregressive prior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solveh_banded

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..._data.surface import VarianceSurface
from ..._linalg import Cholesky, assemble
from ..._parameters import Parameter, Scales, Values
from ..._utils.memory import require_memory
from ..._utils.typing import Array, Matrix, Sharing, Variances
from .term import RowsAt, Term

# Each knot of an axis is linked to every other column of S. These bound the number of such links.
_LINKS_PER_SITE = 64
_MOST_LINKS = 10_000_000
_MOST_HEIGHT_KNOTS = 512  # beside a time, these are all linked to each other as well
_LEAST_BUDGET = 4  # so many knots are always allowed

# The readings are thinned to one in each cell, and the cells widen until the knots are few enough.
_FIRST_CELLS_PER_STEP = 1e3  # in the usual step between readings; so narrow as to thin hardly any
_LATER_CELLS_PER_STEP = 8  # at most, once the first cells have given too many knots
_CELL_GROWTH = 1.13  # from one try to the next
_CELL_STRETCH = 1.0000371  # so that no round multiple of the usual step lies on a cell's edge

# Distances in spacings. Regular readings would meet round limits up to rounding error.
_READING_GAP = 1.51  # a wider interval between readings gets knots of its own
_KNOT_GAP = 2.6  # in a wider interval between knots, interpolation misses some variance
_MIDDLE_CLEARANCE = 0.51  # between the knot in the middle of a gap and the others in it
_AT_A_KNOT = 0.01
_SAME_KNOT = 1e-4  # closer knots are merged
# From the last reading to the knots in a gap or beyond an end: 1, 2, 3, 4, 7, 12, 20, ...
_STEPS_OUTWARDS = np.append([1, 2, 3], np.round(4 * 1.7 ** np.arange(60)))
_FEWEST_OUTER_KNOTS = 4  # beyond each end
_SPAN_OVER_MARGIN = 2.01  # any further outer knots lie within about half the readings' span

_FLOATS_PER_LINK = 12
_LEAST_SPREAD = 0.2  # of the variance of the places, that those of one time have
_NOTABLE_JUMPS = 0.1  # of the variance within a time

_SHORTEST_RANGE = 0.3  # in spacings
_LONGEST_RANGE = 5  # in spans of the knots
_STARTING_RANGES_PER_SPAN = 5
_STARTING_SHARE = 0.25  # of the variance of y
_MOST_DECAY = 300  # the greatest −log ρ between successive knots, which are then independent


@dataclass(frozen=True)
class AxisEffect(Term):
    """A piecewise linear function of one coordinate, with a variance and a range."""

    axis: int  # counted back from the last coordinate, which is −1
    knots: Array
    spacing: float  # the usual distance between knots amid the readings
    margin: float  # the spacings beyond the last knot over which the function tapers to zero
    is_read: Array | None = None  # whether each knot has training rows, if none lie between knots

    balls = None

    @classmethod
    def of(cls, observations: Observations, axis: int, n_columns: int) -> "AxisEffect":
        """The effect with as many knots as its links to ``n_columns`` other columns allow.

        It exceeds that budget where each time has an effect of its own, which merged knots miss.
        """
        n_sites = observations.totals.n_sites
        if axis < -1:  # a height, with a time after it
            most = min(2 * np.sqrt(n_sites), _MOST_HEIGHT_KNOTS)
        else:
            most_links = min(_LINKS_PER_SITE * n_sites, _MOST_LINKS)
            most = min(most_links / n_columns, n_sites / 2)
        distinct = np.unique(observations.sample.points[:, axis])
        if axis == -1 and len(distinct) > most and _changes_at_every_value(observations):
            require_memory(
                _FLOATS_PER_LINK * len(distinct) * n_columns,
                f"An effect that all places share at each of {len(distinct):,} times or heights",
                "Fit shorter periods separately, or use a smaller n_knots.",
            )
            most = np.inf
        effect = _along(axis, distinct, most)
        below, fraction, _ = effect._locate(observations.sample.points)
        if np.any(fraction * (1 - fraction) > _AT_A_KNOT):  # δ takes up what the knots miss
            return effect
        return replace(effect, is_read=np.isin(np.arange(len(effect)), below + np.rint(fraction)))

    def __len__(self) -> int:
        return len(self.knots)

    @property
    def name(self) -> str:
        return f"axis {self.axis}"

    def entries(self, points: Array) -> tuple[Array, Array]:
        below, fraction, taper = self._locate(points)
        return np.array([below, below + 1]), np.array([1 - fraction, fraction]) * taper

    def parameters(self, scales: Scales) -> list[Parameter]:
        variance = _STARTING_SHARE * scales.variance
        length = len(self) * self.spacing / _STARTING_RANGES_PER_SPAN
        shortest = _SHORTEST_RANGE * self.spacing
        longest = _LONGEST_RANGE * float(np.ptp(self.knots))
        return [
            Parameter.variance(self.name, variance, scales.variance, scales.term_floor),
            Parameter.near(f"{self.name}.range", length, (shortest, longest), spread=1.5),
        ]

    def block(self, values: Values, local_variance: VarianceSurface | None) -> "Autoregression":
        return Autoregression(np.diff(self.knots), self.name, values)

    def unrepresented(self, basis: Basis, values: Values, at: RowsAt) -> Variances:
        """The variance that interpolation misses, beyond the knots and in gaps between them."""
        below, fraction, taper = self._locate(at.points)
        variance = values[f"{self.name}.variance"]
        length = values[f"{self.name}.range"]
        steps = np.diff(self.knots)[below]
        is_in_gap = steps > _KNOT_GAP * self.spacing
        uncorrelated = np.where(is_in_gap, -np.expm1(-2 * steps / length), 0)  # 1 − ρ across it
        share = 1 - taper**2 + 2 * fraction * (1 - fraction) * uncorrelated
        if self.is_read is not None:
            error = _interpolation_error(fraction, 2 * steps / length)
            share = np.where(self.is_read[below] & self.is_read[below + 1], error, share)
        return {Sharing((basis.knots.geometry.dimension + self.axis,)): variance * share}

    def for_data(self, observations: Observations, n_columns: int) -> "AxisEffect":
        return AxisEffect.of(observations, self.axis, n_columns)

    def _locate(self, points: Array) -> tuple[Array, Array, Array]:
        """Each point's knot below, its fraction of the way to the next, and the taper there."""
        values = points[:, self.axis]
        position = np.interp(values, self.knots, np.arange(len(self)))
        below = np.minimum(position.astype(np.int32), len(self) - 2)
        beyond = np.abs(values - values.clip(self.knots[0], self.knots[-1])) / self.spacing
        return below, position - below, np.maximum(1 - beyond / self.margin, 0)


def _interpolation_error(fraction: Array, decay: Array) -> Array:
    """The variance of a unit autoregression about its chord, in a step whose −log ρ is given."""
    rest = 1 - fraction
    to_ends = rest * np.expm1(-decay * fraction) + fraction * np.expm1(-decay * rest)
    return np.asarray(np.maximum(2 * fraction * rest * np.expm1(-decay) - 2 * to_ends, 0))


def _changes_at_every_value(observations: Observations) -> bool:
    """Whether distant sites share an effect that jumps from one value of the last axis to the next.

    The jumps between successive means must exceed what the scatter about those means explains.
    """
    sites = observations.sample
    _, which, counts = np.unique(sites.points[:, -1], return_inverse=True, return_counts=True)
    if not 2 < len(counts) <= len(sites) / 2:
        return False
    values = np.column_stack([sites.table[:, -1], observations.geometry.places(sites.points)])
    means = np.column_stack([np.bincount(which, column) / counts for column in values.T])
    within = np.sum((values - means[which]) ** 2, axis=0) / (len(sites) - len(counts))
    if within[1:].sum() < _LEAST_SPREAD * values[:, 1:].var(axis=0).sum():
        return False  # the sites of one time lie together, as on a swath, and δ serves them
    jumps = np.mean(np.diff(means[:, 0]) ** 2) / 2 - within[0] * np.mean(1 / counts)
    return bool(jumps > _NOTABLE_JUMPS * within[0])


def _along(axis: int, distinct: Array, most: float) -> AxisEffect:
    """The effect with a knot at each distinct value, thinned if they are more than ``most``.

    Further knots are added beyond both ends, at growing steps.
    """
    usual_step = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 1.0
    cell_width = usual_step / _FIRST_CELLS_PER_STEP
    while True:
        spacing = max(cell_width, usual_step)
        cells = (distinct - distinct[0]) / cell_width // _CELL_STRETCH
        _, firsts = np.unique(cells, return_index=True)
        knots = _with_knots_in_gaps(distinct, distinct[firsts], spacing)
        if len(knots) <= max(most, _LEAST_BUDGET):
            break
        cell_width = max(_CELL_GROWTH * cell_width, usual_step / _LATER_CELLS_PER_STEP)
    span = np.ptp(knots) / spacing
    n_outer = max(_STEPS_OUTWARDS.searchsorted(span / _SPAN_OVER_MARGIN), _FEWEST_OUTER_KNOTS)
    beyond = spacing * _STEPS_OUTWARDS[:n_outer]
    knots = np.concatenate([knots[0] - beyond[::-1], knots, knots[-1] + beyond])
    return AxisEffect(axis, knots, spacing, float(beyond[-1] / spacing))


def _with_knots_in_gaps(distinct: Array, knots: Array, spacing: float) -> Array:
    """The knots, with more at the ends of each gap in the values and at growing steps into it."""
    gaps = np.flatnonzero(np.diff(distinct) > _READING_GAP * spacing)
    starts = distinct[gaps, None]
    ends = distinct[gaps + 1, None]
    steps = spacing * _STEPS_OUTWARDS
    fits = steps < (ends - starts) / 2 - _MIDDLE_CLEARANCE * spacing
    inside = [(starts + steps)[fits], (ends - steps)[fits], (starts + ends) / 2]
    knots = np.unique(np.concatenate([knots, distinct[-1:], starts, ends, *inside], axis=None))
    return np.asarray(knots[np.append(True, np.diff(knots) > _SAME_KNOT * spacing)])


class Autoregression:
    """The block of K of an Ornstein–Uhlenbeck process, at a term's variance and any range.

    As for a Matérn field, the correlation at the range is about 0.13. Without a range, the
    coefficients are independent.
    """

    def __init__(self, steps: Array, term: str, values: Values) -> None:
        has_range = f"{term}.range" in values
        self.names: tuple[str, ...] = (f"{term}.variance",)
        if has_range:
            self.names += (f"{term}.range",)
        logs = np.log([values[name] for name in self.names])
        count = len(steps) + 1
        self.variance = float(np.exp(logs[0]))
        self.range = float(np.exp(logs[1])) if has_range else 0.0
        decay = np.full(len(steps), _MOST_DECAY)  # −log ρ over each step
        if has_range:
            decay = np.minimum(2 * steps / self.range, decay)
        rho = np.exp(-decay)
        innovation = -np.expm1(-2 * decay)  # 1 − ρ²
        self._bands = self._in_bands(rho**2 / innovation, -rho / innovation)
        self._bands[0] += 1 / self.variance
        self.log_determinant = float(count * logs[0] + np.log(innovation).sum())

        # The derivatives of the bands of K⁻¹, and of log |K|, in each parameter.
        self._slopes = [-self._bands]
        determinant_slopes = [count]
        if has_range:
            change = rho * decay / innovation**2
            self._slopes.append(self._in_bands(2 * rho * change, -(1 + rho**2) * change))
            determinant_slopes.append(-2 * np.sum(rho**2 * decay / innovation))
        self._determinant_slopes = np.array(determinant_slopes)

        diagonal = np.arange(count)
        later = diagonal[1:] if has_range else diagonal[:0]  # those linked to the one before
        rows = np.concatenate([diagonal, later, later - 1])
        columns = np.concatenate([diagonal, later - 1, later])
        self.links = (rows, columns)
        self.precision = self._matrix(self._bands)

    def score(self, posterior: Cholesky, offset: int, left: Array, right: Array) -> Array:
        rows, columns = self.links
        moment = posterior.inverse_at(rows + offset, columns + offset)
        moment = moment + np.einsum("ij,ij->i", left[rows], right[columns])
        traces = [self._on_links(slope) @ moment for slope in self._slopes]
        return np.asarray(-(self._determinant_slopes + traces) / 2)

    def responses(self, mean: Array) -> Array:
        changes = (self._matrix(slope) @ mean for slope in self._slopes)
        return -np.stack([solveh_banded(self._bands, part, lower=True) for part in changes], axis=1)

    def _in_bands(self, at_ends: Array, between: Array) -> Array:
        """The bands of a tridiagonal matrix, to which each step adds a symmetric 2 × 2 block."""
        diagonal = np.append(at_ends, 0) + np.append(0, at_ends)
        return np.asarray(np.array([diagonal, np.append(between, 0)]) / self.variance)

    def _on_links(self, bands: Array) -> Array:
        """The entries, at ``links``, of the symmetric matrix that has these lower bands."""
        rows, columns = self.links
        return np.asarray(bands[np.abs(rows - columns), np.minimum(rows, columns)])

    def _matrix(self, bands: Array) -> Matrix:
        return assemble(*self.links, self._on_links(bands), bands.shape[1])
