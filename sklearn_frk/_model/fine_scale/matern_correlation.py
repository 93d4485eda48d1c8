"""The correlation function of δ: ``Correlation`` at points, and ``Averages`` over areas.

Both give covariances, Vecchia's conditionals and kriging weights, through ``conditional_loops``.
"""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky

from ..._data.design import Design
from ..._data.supports import Nodes
from ..._geometry.anisotropy import exponential
from ..._parameters import stretch_names
from ..._utils.floats import TINY
from ..._utils.typing import Array, Sparse
from ..._utils.workers import slices
from . import conditional_loops
from .conditional_loops import COORDINATES, DEVIATION, MOST_CORRELATION, NOISE

SMOOTHNESSES = (0.5, 1.5, 2.5)
_OTHER_SHAPES = {
    "gaussian": conditional_loops.GAUSSIAN,
    "spherical": conditional_loops.SPHERICAL,
    "white": conditional_loops.WHITE,
}
SHAPES = ("matern", *_OTHER_SHAPES)
_WHITE_RANGES = 1e6  # so long that a white structure's coordinates hardly add to any distance
_FLOATS_AT_ONCE = 2**19
_RIDGE = 1 - MOST_CORRELATION  # since a district's mean may follow from its wards'


@dataclass(frozen=True)
class Height:
    """A covariate along which δ also varies, as it often does with the height of the ground."""

    covariate: int  # its index among the covariates
    scale: float  # how much of it counts as a unit of distance


@dataclass(frozen=True, eq=False)
class Correlation:
    """A function of the chord: one structure, with any others that are nested in it.

    At its range, a Matérn or a Gaussian structure has fallen to about 0.13, and a spherical to 0.
    """

    range: float
    smoothness: float
    stretch: Array  # the coordinates of log H, where |H| = 1; none if isotropic
    axes: Array  # the directions in which H is given, as columns
    # For each further axis, the log of the range along it over that in space.
    elongations: Array = field(default_factory=lambda: np.zeros(0))
    height: Height | None = None  # the last of those axes, if it is a covariate
    shape: str = "matern"
    share: float = 1.0  # of δ's variance
    nested: tuple["Correlation", ...] = ()

    def __eq__(self, other: object) -> bool:
        pairs = ((getattr(self, part.name), getattr(other, part.name)) for part in fields(self))
        return isinstance(other, Correlation) and all(np.array_equal(*pair) for pair in pairs)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters of the correlation, in the order of its derivatives."""
        names: list[str] = []
        for index, structure in enumerate(self.structures):
            term = structure_name(index)
            names.append(f"{term}.range")
            names += [f"{term}.elongation {i}" for i in range(len(structure.elongations))]
            names += stretch_names(term, len(structure.stretch))
        sills = (f"{structure_name(index)}.variance" for index in range(1, len(self.structures)))
        return *names, *sills

    @property
    def structures(self) -> tuple["Correlation", ...]:
        return self, *self.nested

    @cached_property
    def table(self) -> Array:
        """Each structure's shape and share, as the loops take them."""
        rows = [
            (_OTHER_SHAPES.get(own.shape, int(own.smoothness)), own.share)
            for own in self.structures
        ]
        return np.array(rows, dtype=float)

    @property
    def anisotropy(self) -> Array:
        """The anisotropy matrix H."""
        return exponential(self.stretch, self.axes.shape[1])[0]

    @property
    def n_limited(self) -> int:
        """The number of spatial coordinates, to which the search radius applies; 0 if all are."""
        return len(self.axes) if len(self.elongations) else 0

    @property
    def steepest(self) -> float:
        """The largest ratio of a distance in packed coordinates to one in the search's."""
        in_space = self._scaling[: len(self.axes), : len(self.axes)]
        return max(float(np.linalg.norm(in_space, 2)), self._scaled_range / self.range)

    def points(self, design: Design, points: Array, table: Array) -> Array:
        """The points with any height appended, from a table that begins with the regressors."""
        if self.height is None:
            return points
        heights = table[:, : design.rank] @ design.to_covariates[:, self.height.covariate]
        return np.column_stack([points, heights / self.height.scale])

    def for_search(self, points: Array, is_stretched: bool = False) -> Array:
        """Scale the further axes of points to the range in space, and undo H too if asked."""
        if is_stretched:
            return np.asarray(points @ self._scaling * (self.range / self._scaled_range))
        if not len(self.elongations):
            return points
        return np.asarray(points / np.exp(np.append(np.zeros(len(self.axes)), self.elongations)))

    def pack(self, points: Array, variance: Array | float, noise: Array | float = 0.0) -> Array:
        """Rows of (deviation of δ, variance of ε, scaled coordinates), as the loops take."""
        scaling = np.hstack([own._scaling for own in self.structures])
        packed = np.zeros((len(points), COORDINATES + scaling.shape[1]))
        # Axis by axis, and not by BLAS, so that equal points round equally.
        for column, scales in enumerate(scaling.T, COORDINATES):
            packed[:, column] = sum(map(np.multiply, points.T, scales))
        packed[:, DEVIATION] = np.sqrt(variance)
        packed[:, NOISE] = noise
        return packed

    def covariances(self, first: Array, second: Array) -> Array:
        """The covariance matrix of δ between two sets of packed rows."""
        matrix = np.empty((len(first), len(second)))
        conditional_loops.fill_covariances(first, second, self.table, False, matrix)
        return matrix

    def conditionals(
        self, packed: Array, neighbours: Array, with_slopes: bool = False
    ) -> tuple[Array, Array]:
        """The coefficients of A on the neighbours, and their derivatives if asked for.

        The derivatives are in log σδ², log σε² and then the logs of ``parameter_names``.
        """
        stretches = self.stretches if with_slopes else np.zeros((0, 0, 0))
        rows = np.zeros(neighbours.shape)
        n_slopes = 2 + len(self.parameter_names) if with_slopes else 0
        slopes = np.zeros((n_slopes, *rows.shape))
        conditional_loops.fill_conditionals(packed, neighbours, self.table, stretches, rows, slopes)
        return rows, self.by_sills(slopes)

    def by_sills(self, slopes: Array) -> Array:
        """Turn any first derivative, in δ's whole variance, into that in its first structure's."""
        if self.nested and len(slopes):
            slopes[0] -= slopes[-len(self.nested) :].sum(axis=0)
        return slopes

    def kriging_weights(
        self, packed: Array, targets: Array, neighbours: Array, noise: Array, fading: Array
    ) -> tuple[Array, Array]:
        """The simple kriging weights of δ at each target, and the variance of the error.

        ``conditional_loops.fill_kriging_weights`` describes the arguments.
        """
        weights = np.zeros(neighbours.shape)
        variances = np.empty(len(targets))
        conditional_loops.fill_kriging_weights(
            packed, targets, neighbours, noise, fading, self.table, weights, variances
        )
        return weights, variances

    def root(self, packed: Array) -> Array:
        """The lower Cholesky factor of Cov(δ + ε) at some packed rows."""
        system = np.zeros((len(packed), len(packed)))
        conditional_loops.fill_covariances(packed, packed, self.table, True, system)
        np.fill_diagonal(system, packed[:, DEVIATION] ** 2 + packed[:, NOISE])
        return np.asarray(cholesky(system.T, lower=True, overwrite_a=True, check_finite=False))

    def shared_weights(self, sites: Array, root: Array, targets: Array) -> tuple[Array, Array]:
        """As ``kriging_weights``, for targets that all have these packed sites with this root."""
        if targets.shape[1] == 1:
            between = self.covariances(targets[:, 0], sites)
            own = targets[:, 0, DEVIATION] ** 2
        else:
            nested = (replace(s, share=0.0) if s.shape == "white" else s for s in self.nested)
            smooth = replace(self, nested=tuple(nested))  # what is white averages out over a cell
            between = np.array([smooth.covariances(nodes, sites).sum(axis=0) for nodes in targets])
            own = np.array([smooth.covariances(nodes, nodes).sum() for nodes in targets])
        weights = cho_solve((root, True), between.T, check_finite=False).T
        return weights, np.maximum(own - np.einsum("ij,ij->i", weights, between), 0)

    @property
    def _scaled_range(self) -> float:
        """The range in packed coordinates."""
        of_others = {"gaussian": math.sqrt(2), "spherical": 1.0, "white": 1 / _WHITE_RANGES}
        return of_others.get(self.shape, math.sqrt(8 * self.smoothness))

    @cached_property
    def _inverse_root(self) -> Array:
        """The matrix H^(−1/2)."""
        return exponential(-self.stretch / 2, self.axes.shape[1])[0]

    @cached_property
    def _scaling(self) -> Array:
        """The matrix that turns points into the scaled coordinates of packed rows."""
        change = self.axes @ (self._inverse_root - np.eye(len(self._inverse_root))) @ self.axes.T
        shape = np.diag(np.append(np.ones(len(change)), np.exp(-self.elongations)))
        shape[: len(change), : len(change)] += change
        return np.asarray(shape * self._scaled_range / self.range)

    @cached_property
    def stretches(self) -> Array:
        """The ``own_stretches`` of all the structures, over the packed coordinates of all."""
        blocks = np.eye(len(self.structures))
        forms = [
            np.kron(np.diag(block), own.own_stretches)
            for block, own in zip(blocks, self.structures, strict=True)
        ]
        return np.concatenate(forms)

    @cached_property
    def own_stretches(self) -> Array:
        """The derivatives of the squared scaled distance, as quadratic forms in the offset."""
        _, slopes = exponential(self.stretch, self.axes.shape[1])
        units = np.eye(len(self._scaling))
        frame = units[:, : len(self.axes)] @ self.axes @ self._inverse_root
        further = units[len(self.axes) :, :, None] * units[len(self.axes) :, None, :]
        return np.concatenate([-2 * units[None], -2 * further, -frame @ slopes @ frame.T])


def structure_name(index: int) -> str:
    """The term under which the parameters of one of δ's structures are named."""
    return f"delta.{index + 1}" if index else "delta"


class Averages:
    """Weighted sums of a δ of unit variance. Each is a row of ``loadings`` on the packed rows."""

    def __init__(self, correlation: Correlation, packed: Array, loadings: Sparse) -> None:
        self._correlation = correlation
        self._pointers = loadings.indptr.astype(np.int64)
        self._nodes = np.ascontiguousarray(packed[loadings.indices].T)
        self._nodes[DEVIATION] = loadings.data

    @classmethod
    def of(cls, correlation: Correlation, nodes: Nodes) -> "Averages":
        """The means of δ over the supports that these nodes cover."""
        return cls(correlation, correlation.pack(nodes.points, 1.0), nodes.averaging)

    def covariances(self, first: Array, second: Array, with_slopes: bool = False) -> Array:
        """The covariance of each pair of sums, followed on a last axis by any derivatives."""
        correlation = self._correlation
        low = np.minimum(first, second, dtype=np.int64).ravel()
        high = np.maximum(first, second, dtype=np.int64).ravel()
        blocks = np.split(self._nodes[COORDINATES:], len(correlation.structures))
        values = []
        slopes = []
        for own, row, block in zip(correlation.structures, correlation.table, blocks, strict=True):
            nodes = (
                np.vstack([self._nodes[:COORDINATES], block]) if len(blocks) > 1 else self._nodes
            )
            found = np.zeros((first.size, 1 + len(block) ** 2 * with_slopes))
            conditional_loops.fill_summed_covariances(
                nodes, self._pointers, low, high, row[None], found
            )
            values.append(found[:, :1])
            if with_slopes:
                slopes.append(found[:, 1:] @ own.own_stretches.reshape(-1, len(block) ** 2).T)
        found = np.hstack([sum(values), *slopes, *(values[1:] if with_slopes else [])])
        return found.reshape(*first.shape, found.shape[1])

    def conditionals(
        self, packed: Array, neighbours: Array, with_slopes: bool = False
    ) -> tuple[Array, Array]:
        """As ``Correlation.conditionals``, where ``packed`` has each sum's variances."""
        rows = np.empty(neighbours.shape)
        n_slopes = 2 + len(self._correlation.parameter_names) if with_slopes else 0
        slopes = np.empty((n_slopes, *rows.shape))
        for run in _batches(neighbours):
            chosen = neighbours[run]
            is_padding = (chosen == chosen[:, :1]) & (np.arange(chosen.shape[1]) > 0)
            deviation = np.where(is_padding, 0, packed[chosen, DEVIATION])
            noise = np.where(is_padding, 1, packed[chosen, NOISE])
            C, *changes = self._matrices(chosen, deviation, with_slopes)
            inverse = np.linalg.inv(_with_diagonal(C, noise))
            a = inverse[:, 0] / np.sqrt(inverse[:, 0, :1])
            rows[run] = a
            if with_slopes:
                by_shape = ((part @ a[:, :, None])[..., 0] for part in changes)
                change = np.stack([noise * a, *by_shape])
                solved = (change.swapaxes(0, 1) @ inverse).swapaxes(0, 1)
                slopes[1:, run] = np.sum(a * change, axis=2, keepdims=True) * a / 2 - solved
                slopes[0, run] = -a / 2 - slopes[1, run]
        return rows, self._correlation.by_sills(slopes)

    def kriging_weights(
        self, deviations: Array, chosen: Array, noise: Array, fading: Array
    ) -> tuple[Array, Array]:
        """As ``Correlation.kriging_weights``. A row of ``chosen`` is a target and its sites."""
        weights = np.empty(noise.shape)
        variances = np.empty(len(noise))
        order = chosen[:, 1].argsort(kind="stable")  # near targets share their pairs of sites
        for run in _batches(chosen):
            index = order[run]
            is_out = np.isinf(noise[index])
            deviation = deviations[chosen[index]]
            deviation[:, 1:][is_out] = 0
            (C,) = self._matrices(chosen[index], deviation, False)
            error = np.where(is_out, 1, noise[index])
            with_target = C[:, 0, 1:]
            target, own = np.hsplit(C.diagonal(axis1=1, axis2=2), [1])
            correlation = with_target / (np.sqrt(own * target) + TINY)
            added = fading[index] * (own * np.maximum(1 - correlation, 0) + error)
            system = _with_diagonal(C[:, 1:, 1:], error + added)
            w = np.linalg.solve(system, with_target[:, :, None])[:, :, 0]
            weights[index] = w
            variances[index] = target[:, 0] - np.sum(w * (with_target + added * w), axis=1)
        return weights, np.maximum(variances, 0)

    def _matrices(self, chosen: Array, deviation: Array, with_slopes: bool) -> Array:
        """The covariance matrix of the sums in each row of ``chosen``, then its derivatives."""
        rows, columns = np.tril_indices(chosen.shape[1])
        values = self.covariances(chosen[:, rows], chosen[:, columns], with_slopes)
        values *= (deviation[:, rows] * deviation[:, columns])[:, :, None]
        positions = np.empty((chosen.shape[1], chosen.shape[1]), dtype=np.intp)
        positions[rows, columns] = np.arange(len(rows))
        positions[columns, rows] = np.arange(len(rows))
        return np.moveaxis(values, 2, 0).take(positions, axis=2)


def _batches(chosen: Array) -> list[slice]:
    """Runs of the rows of ``chosen``, so short that their covariance matrices fit in memory."""
    return slices(len(chosen), 1 + _FLOATS_AT_ONCE // chosen.shape[1] ** 2)


def _with_diagonal(matrices: Array, added: Array) -> Array:
    """Copies of some matrices, with a ridge and a row of ``added`` on the diagonal of each."""
    matrices = matrices.copy()
    diagonal = np.arange(added.shape[1])
    matrices[:, diagonal, diagonal] = matrices[:, diagonal, diagonal] * (1 + _RIDGE) + added
    return matrices
