"""An effect along time or height that all places share, and its autoregressive prior."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solveh_banded

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..._data.surface import VarianceSurface
from ..._linalg import Cholesky, assemble
from ..._parameters import Parameter, Scales, Values
from ..._utils.typing import Array, Matrix, Sharing, Variances
from .term import RowsAt, Term

# Each knot of an axis is linked to every other column of S. These bound the number of such links.
_LINKS_PER_SITE, _MOST_LINKS = 64, 10_000_000
_MOST_HEIGHT_KNOTS = 512  # beside a time, these are all linked to each other as well
_GAP_WIDTH = 2.6  # in spacings; a wider interval between knots is a gap in the readings
# The distances, in spacings, from the last reading to the knots in a gap or beyond an end.
_STEPS_OUTWARDS = np.append([1, 2, 3], np.round(4 * 1.7 ** np.arange(60)))


@dataclass(frozen=True)
class AxisEffect(Term):
    """A piecewise linear function of one coordinate, with a variance and a range."""

    axis: int  # counted back from the last coordinate, which is −1
    knots: Array
    spacing: float  # the usual distance between knots amid the readings
    margin: float  # the spacings beyond the last knot over which the function tapers to zero

    balls = None

    @classmethod
    def of(cls, observations: Observations, axis: int, n_columns: int) -> "AxisEffect":
        """The effect with as many knots as its links to ``n_columns`` other columns allow."""
        n_sites = observations.totals.n_sites
        most = min(min(_LINKS_PER_SITE * n_sites, _MOST_LINKS) / n_columns, n_sites / 2)
        if axis < -1:
            most = min(2 * np.sqrt(n_sites), _MOST_HEIGHT_KNOTS)
        return _along(axis, np.unique(observations.sample.points[:, axis]), most)

    def __len__(self) -> int:
        return len(self.knots)

    @property
    def name(self) -> str:
        return f"axis {self.axis}"

    def entries(self, points: Array) -> tuple[Array, Array]:
        below, onwards, kept = self._locate(points)
        return np.array([below, below + 1]), np.array([1 - onwards, onwards]) * kept

    def parameters(self, scales: Scales) -> list[Parameter]:
        bounds = 0.3 * self.spacing, 5 * float(np.ptp(self.knots))
        return [
            Parameter.variance(self.name, scales.variance / 4, scales.variance, scales.floor / 10),
            Parameter.near(f"{self.name}.range", len(self) * self.spacing / 5, bounds, spread=1.5),
        ]

    def block(self, values: Values, local_variance: VarianceSurface | None) -> "Autoregression":
        return Autoregression(np.diff(self.knots), self.name, values)

    def unrepresented(self, basis: Basis, values: Values, at: RowsAt) -> Variances:
        """The variance that interpolation misses, beyond the knots and in gaps between them."""
        below, onwards, kept = self._locate(at.points)
        variance, length = values[f"{self.name}.variance"], values[f"{self.name}.range"]
        steps = np.diff(self.knots)[below]
        unshared = -np.expm1(-2 * steps / length) * (steps > _GAP_WIDTH * self.spacing)
        share = 1 - kept**2 + 2 * onwards * (1 - onwards) * unshared
        return {Sharing((basis.knots.geometry.dimension + self.axis,)): variance * share}

    def for_data(self, observations: Observations, n_columns: int) -> "AxisEffect":
        return AxisEffect.of(observations, self.axis, n_columns)

    def _locate(self, points: Array) -> tuple[Array, Array, Array]:
        """Each point's knot below, its fraction of the way to the next, and the taper there."""
        values = points[:, self.axis]
        position = np.interp(values, self.knots, np.arange(len(self)))
        below = np.minimum(position.astype(np.int32), len(self) - 2)
        beyond = np.abs(values - values.clip(*self.knots[[0, -1]])) / self.spacing
        return below, position - below, np.maximum(1 - beyond / self.margin, 0)


def _along(axis: int, distinct: Array, most: float) -> AxisEffect:
    """A knot at each distinct value, or at the first in each cell if those are too many."""
    usual = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 1.0
    width = usual / 1e3
    while True:
        spacing = max(width, usual)
        # No round multiple of the usual step lies on a cell's edge.
        _, firsts = np.unique((distinct - distinct[0]) / width // 1.0000371, return_index=True)
        knots = _across_gaps(distinct, distinct[firsts], spacing)
        if len(knots) <= max(most, 4):
            break
        width = max(1.13 * width, usual / 8)
    span = np.ptp(knots) / spacing
    beyond = spacing * _STEPS_OUTWARDS[: max(_STEPS_OUTWARDS.searchsorted(span / 2.01), 4)]
    knots = np.concatenate([knots[0] - beyond[::-1], knots, knots[-1] + beyond])
    return AxisEffect(axis, knots, spacing, float(beyond[-1] / spacing))


def _across_gaps(distinct: Array, knots: Array, spacing: float) -> Array:
    """The knots, with more at the ends of each gap in the values and at growing steps into it."""
    gaps = np.flatnonzero(np.diff(distinct) > 1.51 * spacing)
    starts, ends = distinct[gaps, None], distinct[gaps + 1, None]
    steps = spacing * _STEPS_OUTWARDS
    fits = steps < (ends - starts) / 2 - 0.51 * spacing
    inside = (starts + steps)[fits], (ends - steps)[fits], (starts + ends) / 2
    knots = np.unique(np.concatenate([knots, distinct[-1:], starts, ends, *inside], axis=None))
    return np.asarray(knots[np.append(True, np.diff(knots) > 1e-4 * spacing)])


class Autoregression:
    """The block of K of an Ornstein–Uhlenbeck process, at a term's variance and any range.

    As for a Matérn field, the correlation at the range is about 0.13. Without a range, the
    coefficients are independent.
    """

    def __init__(self, steps: Array, term: str, values: Values) -> None:
        self.names: tuple[str, ...] = (f"{term}.variance", f"{term}.range")[: len(values)]
        parameters = np.log([values[name] for name in self.names])
        count, self.variance = len(steps) + 1, float(np.exp(parameters[0]))
        self.range = float(np.exp(parameters[1:]).sum())
        decay = np.minimum(2 * steps / self.range, 300) if self.range else np.full(len(steps), 300)
        rho, rest = np.exp(-decay), -np.expm1(-2 * decay)  # 1 − ρ²
        self._bands = self._in_bands(rho**2 / rest, -rho / rest)
        self._bands[0] += 1 / self.variance
        self.log_determinant = float(count * parameters[0] + np.log(rest).sum())

        # The derivatives of the bands of K⁻¹, and of log |K|, in each parameter.
        change = rho * decay / rest**2
        by_range = self._in_bands(2 * rho * change, -(1 + rho**2) * change)
        self._slopes = [-self._bands, by_range][: len(parameters)]
        of_determinant = [count, -2 * np.sum(rho**2 * decay / rest)]
        self._determinant_slopes = np.array(of_determinant[: len(parameters)])

        own, later = np.arange(count), np.arange(1, count if self.range else 0)
        self.links = np.r_[own, later, later - 1], np.r_[own, later - 1, later]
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
        band, column = np.abs(np.subtract(*self.links)), np.minimum(*self.links)
        return np.asarray(bands[band, column])

    def _matrix(self, bands: Array) -> Matrix:
        return assemble(*self.links, self._on_links(bands), bands.shape[1])
