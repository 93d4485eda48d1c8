"""The effects of single columns of X: random intercepts, penalised splines and varying slopes."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ..._basis.bisquare import Basis, Reach
from ..._data.supports import Nodes
from ..._data.surface import VarianceSurface
from ..._linalg import Cholesky
from ..._linalg.matrices import assemble, entries, scale_rows
from ..._parameters import Parameter, Scales, Values
from ..._solver.solution import Block
from ..._utils.typing import Array, Matrix, Sharing, Sparse, Variances
from .mesh_field import MaternField, MeshField
from .term import RowsAt, Term, knots_of

_SINGLE_PRECISION = 2.0**-23
_SAME_SET = 1e-6  # of a covariate's range
_DEGREE = 3
_LINE_VARIANCE = 0.01  # any will do, since the mean has a line too
_BENT_LINE_VARIANCE = 1000.0
_LINE_PENALTY = 1e8  # so large as to hold a spline's least-squares line at zero
_STARTING_SHARE = 0.25  # of the variance of y
_SLOPE_B = 1.5  # the usual b, which is not estimated for a varying slope


@dataclass(frozen=True)
class ColumnEffect(Term):
    """A term whose columns of S are functions of one column of X, and perhaps of the place."""

    column: int
    mean_value: float = field(default=0.0, kw_only=True)  # of the column, over the training rows
    mean_row: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)  # of S, likewise

    kind: ClassVar[str]

    @property
    def name(self) -> str:
        return f"{self.kind} {self.column}"

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def matrix(self, values: Array, nodes: Nodes) -> Sparse:
        """The term's columns of S, at rows with these values of the column and these supports."""

    def v_noise(self, values: Array) -> Array | float:
        """What the variance of the noise is multiplied by, at these values of the column."""
        return 1.0

    @property
    def reach(self) -> Reach:
        """Where in space each of the term's columns can be nonzero."""
        return Reach.everywhere(len(self))

    def parameters(self, scales: Scales) -> list[Parameter]:
        start = _STARTING_SHARE * scales.variance
        return [Parameter.variance(self.name, start, scales.variance, scales.term_floor)]

    @abstractmethod
    def missed_variance(self, values: Array, points: Array, parameters: Values) -> Array:
        """The variance of the effect at some rows that its columns of S do not carry."""

    def unrepresented(self, basis: Basis, values: Values, at: RowsAt) -> Variances:
        missed = self.missed_variance(at.rows.X[:, self.column], at.points, values)
        return {Sharing((), column=self.column): missed}


@dataclass(frozen=True)
class RandomIntercept(ColumnEffect):
    """An independent N(0, σ²) effect for each level of a grouping column.

    With time, the effects also have a slope in their levels' ``eras``, in one more column (Mundlak,
    1978). Without it, the gain of newer levels over older ones would be shrunk into the trend.
    """

    levels: Array  # its distinct values in the training rows, sorted, with any NaN last
    centres: Array  # of each level's places
    radii: Array  # about those centres, as ``Reach`` has them
    eras: Array | None = None  # each level's mean time, standardised
    noise_factors: Array | None = None  # of each level's noise variance, if they differ

    kind = "group"

    def __len__(self) -> int:
        return len(self.levels) + (self.eras is not None)

    @property
    def era_variance(self) -> str:
        """The name of the variance of the slope in the eras."""
        return f"{self.name}.era.variance"

    @property
    def reach(self) -> Reach:
        if self.eras is None:
            return Reach(self.centres, self.radii)
        return Reach(np.vstack([self.centres, self.centres[0]]), np.append(self.radii, np.inf))

    def matrix(self, values: Array, nodes: Nodes) -> Sparse:
        """The indicators of the rows' levels, and any eras. An unseen level has neither."""
        rows = np.flatnonzero(self.is_known(values))
        pointers = rows.searchsorted(np.arange(len(values) + 1)).astype(np.int32)
        found = self.levels.searchsorted(values[rows]).astype(np.int32)
        shape = len(values), len(self.levels)
        indicators = sparse.csr_array((np.ones(len(rows)), found, pointers), shape)
        if self.eras is None:
            return indicators
        eras = sparse.csr_array((self.eras[found], 0 * found, pointers), (len(values), 1))
        return sparse.hstack([indicators, eras], "csr")

    def is_known(self, values: Array) -> Array:
        """Whether each value is a level of the training rows."""
        nearest = self.levels.take(self.levels.searchsorted(values), mode="clip")
        return np.asarray((nearest == values) | (np.isnan(nearest) & np.isnan(values)))

    def v_noise(self, values: Array) -> Array | float:
        """Each level's factor. An unseen level gets their mean."""
        if self.noise_factors is None:
            return 1.0
        own = self.noise_factors.take(self.levels.searchsorted(values), mode="clip")
        return np.where(self.is_known(values), own, self.noise_factors.mean())

    def noisier(self, factors: Array) -> "RandomIntercept":
        """A copy whose levels' noise is multiplied by factors, and rescaled to a mean of 1."""
        factors = factors * self.v_noise(self.levels)
        shares = self.mean_row[: len(self.levels)]
        return replace(self, noise_factors=factors / (shares @ factors))

    def parameters(self, scales: Scales) -> list[Parameter]:
        (variance,) = super().parameters(scales)
        of_eras = [] if self.eras is None else [replace(variance, name=self.era_variance)]
        return [variance, *of_eras]

    def block(self, values: Values, local_variance: VarianceSurface | None) -> Block:
        sizes = {f"{self.name}.variance": len(self.levels)}
        if self.eras is not None:
            sizes[self.era_variance] = 1
        return Independent(sizes, values)

    def missed_variance(self, values: Array, points: Array, parameters: Values) -> Array:
        variance = parameters[f"{self.name}.variance"]
        if self.eras is not None:
            variance += parameters[self.era_variance] * np.mean(self.eras**2)
        return np.where(self.is_known(values), 0.0, variance)


@dataclass(frozen=True)
class SetIntercept(RandomIntercept):
    """The effect of each set of rows that share a value of a covariate, as districts or days do.

    It is no part of that covariate's own effect, since a new set of a like value lacks it.
    """

    kind = "sets"

    def matrix(self, values: Array, nodes: Nodes) -> Sparse:
        return super().matrix(self._unrounded(values), nodes)

    def is_known(self, values: Array) -> Array:
        return super().is_known(self._unrounded(values))

    def _unrounded(self, values: Array) -> Array:
        """The values, with a level in place of any that differs from it as a float32 copy would."""
        borders = (self.levels[1:] + self.levels[:-1]) / 2
        nearest = self.levels[borders.searchsorted(values)]
        tolerance = _SINGLE_PRECISION * np.abs(nearest) + _SAME_SET * np.ptp(self.levels)
        return np.where(np.abs(values - nearest) <= tolerance, nearest, values)


@dataclass(frozen=True)
class Spline(ColumnEffect):
    """A cubic spline g with the log prior −∫ g''² / 2σ², which is linear beyond its knots.

    The penalty is scaled so that σ² is the mean variance of g about a straight line. It applies on
    the scale log(1 + bend × t), where t runs from 0 to 1 over the knots.
    """

    knots: Array  # from the least training value to the greatest
    bend: float = 0.0

    kind = "smooth"

    def __len__(self) -> int:
        return len(self.knots) + _DEGREE - 1

    def matrix(self, values: Array, nodes: Nodes) -> Sparse:
        inside, beyond = self._positions(values)
        if not len(values):
            return sparse.csr_array((0, len(self)))
        matrix = BSpline.design_matrix(inside, self._splines.t, _DEGREE)
        if beyond.any():
            sides = sparse.csr_array(np.column_stack([beyond.clip(max=0), beyond.clip(min=0)]))
            matrix = matrix + sides @ sparse.csr_array(self._splines([0.0, 1.0], nu=1))
        return sparse.csr_array(matrix)

    def block(self, values: Values, local_variance: VarianceSurface | None) -> Block:
        precision, _ = self._prior
        return ScaledPrecision(precision, np.linalg.slogdet(precision)[1], self.name, values)

    def missed_variance(self, values: Array, points: Array, parameters: Values) -> Array:
        """Beyond the knots, g goes on as an integrated Wiener process about its tangent."""
        variance = parameters[f"{self.name}.variance"]
        _, beyond = self._positions(values)
        _, penalty_factor = self._prior
        return np.asarray(variance * np.abs(beyond) ** 3 / 3 / penalty_factor)

    def _positions(self, values: Array) -> tuple[Array, Array]:
        """The values on a scale of 0 to 1 over the knots: clipped, and the excess over that."""
        scaled = (values - self.knots[0]) / np.ptp(self.knots)
        inside = scaled.clip(0, 1)
        # Beyond the steep end, the tangent in the bent scale would soon be absurd.
        flattening = np.minimum(bent_slope(inside, self.bend), 1)
        return bent(inside, self.bend).clip(0, 1), (scaled - inside) * flattening

    @cached_property
    def _splines(self) -> BSpline:
        knots = np.pad(self._positions(self.knots)[0], _DEGREE, mode="edge")
        return BSpline(knots, np.eye(len(self)), _DEGREE)

    @cached_property
    def _prior(self) -> tuple[Array, float]:
        """The precision of the coefficients for σ² = 1, and the factor of ∫ g''² in it."""
        knots = self._positions(self.knots)[0]
        steps = np.diff(knots)
        at_knots = self._splines(knots)
        # Gauss's rule with two nodes in each interval is exact, since g''² is quadratic there.
        nodes = knots[:-1] + np.outer(0.5 + np.array([-0.5, 0.5]) / np.sqrt(3), steps)
        curvatures = self._splines(nodes.ravel(), nu=2)
        penalty = curvatures.T * np.tile(steps / 2, 2) @ curvatures
        # The penalty leaves a line free, so the spline's least-squares line is held near zero.
        line = (
            np.linalg.qr(np.vander(knots, 2, increasing=True))[0].T @ at_knots / np.sqrt(len(knots))
        )
        held_penalty = penalty + _LINE_PENALTY * line.T @ line
        covariance = at_knots @ np.linalg.solve(held_penalty, at_knots.T)
        factor = float(covariance.diagonal().mean())
        # The mean has a line in the column, but not one in its bent scale.
        correlation = np.corrcoef(knots, self.knots)[0, 1]
        variances = _LINE_VARIANCE + np.array([0, _BENT_LINE_VARIANCE * (1 - correlation**2)])
        return factor * penalty + line.T / variances @ line, factor


def bent(shares: Array, bend: float) -> Array:
    """A logarithmic map of the interval from 0 to 1 onto itself. A bend of 0 is the identity."""
    return np.asarray(np.log1p(bend * shares) / np.log1p(bend)) if bend else shares


def bent_slope(shares: Array, bend: float) -> Array | float:
    return bend / np.log1p(bend) / (1 + bend * shares) if bend else 1.0


@dataclass(frozen=True)
class VaryingSlope(ColumnEffect):
    """A Matérn field on a mesh of its own, times the standardised column."""

    mesh_field: MeshField
    scale: float  # the column's standard deviation

    kind = "varying"

    def __len__(self) -> int:
        return len(self.mesh_field.resolution.points)

    @cached_property
    def basis(self) -> Basis:
        """The bisquares of the slope."""
        return Basis(knots_of(self.mesh_field.space, [self.mesh_field]), np.array([_SLOPE_B]))

    @property
    def reach(self) -> Reach:
        radius = 1.1 * self.basis.chords[0]
        return Reach(self.mesh_field.resolution.points, np.full(len(self), radius))

    def matrix(self, values: Array, nodes: Nodes) -> Sparse:
        return scale_rows(nodes.matrices(self.basis)[0], (values - self.mean_value) / self.scale)

    def parameters(self, scales: Scales) -> list[Parameter]:
        length = next(p for p in self.mesh_field.parameters(scales) if p.matches("*.range"))
        start = float(np.clip(scales.diameter / 3, length.lowest, length.highest))
        length = replace(length, name=f"{self.name}.range", value=start, centre=start)
        return [*super().parameters(scales), length]

    def block(self, values: Values, local_variance: VarianceSurface | None) -> Block:
        return MaternField(self.mesh_field.mesh, self.name, values)

    def missed_variance(self, values: Array, points: Array, parameters: Values) -> Array:
        variance = parameters[f"{self.name}.variance"]
        standardised = (values - self.mean_value) / self.scale
        return np.asarray(variance * self.basis.lost_share(0, points) * standardised**2)


class Independent:
    """A diagonal block of K, in which each named variance serves a run of so many columns."""

    def __init__(self, sizes: dict[str, int], values: Values) -> None:
        self.names = tuple(sizes)
        self._owners = np.arange(len(sizes)).repeat(list(sizes.values()))
        self._variances = np.array([values[name] for name in sizes])[self._owners]
        diagonal = np.arange(len(self._owners))
        self.links = (diagonal, diagonal)
        self.precision = assemble(diagonal, diagonal, 1 / self._variances, len(diagonal))
        self.log_determinant = float(np.log(self._variances).sum())

    def score(self, posterior: Cholesky, offset: int, left: Array, right: Array) -> Array:
        diagonal = self.links[0] + offset
        moment = posterior.inverse_at(diagonal, diagonal) + np.einsum("ij,ij->i", left, right)
        return np.bincount(self._owners, moment / self._variances - 1) / 2

    def responses(self, mean: Array) -> Array:
        is_own = self._owners[:, None] == np.arange(len(self.names))
        return np.asarray(mean[:, None] * is_own[:, :, None])


class ScaledPrecision:
    """The block K⁻¹ = Q / σ², for a fixed matrix Q and a term's variance σ²."""

    def __init__(self, Q: Matrix, log_determinant: float, term: str, values: Values) -> None:
        self.names: tuple[str, ...] = (f"{term}.variance",)
        variance = values[f"{term}.variance"]
        rows, columns, of_q = entries(Q)
        self.links = (rows, columns)
        self._values = of_q / variance
        self.precision = assemble(rows, columns, self._values, Q.shape[0])
        self.log_determinant = float(Q.shape[0] * np.log(variance) - log_determinant)

    def score(self, posterior: Cholesky, offset: int, left: Array, right: Array) -> Array:
        rows, columns = self.links
        moment = posterior.inverse_at(rows + offset, columns + offset)
        moment = moment + np.einsum("ij,ij->i", left[rows], right[columns])
        return np.array([(self._values @ moment - len(left)) / 2])

    def responses(self, mean: Array) -> Array:
        return mean[:, None]
