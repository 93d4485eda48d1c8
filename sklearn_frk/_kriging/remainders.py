"""The remainders of many targets together: their covariances, draws and block means.

For a correlated δ, a remainder is the error of local kriging: δ at the target, less a weighted sum
of δ + ε at its neighbours. Covariances follow exactly from δ's Matérn function. Draws and block
means involve too many places for that, so there each place is conditioned on its nearest others.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._data.keys import cells
from .._data.rows import read
from .._data.sites import first_of_runs
from .._fine_scale.correlation import Correlation
from .._fine_scale.kernels import COORDINATES, DEVIATION, NOISE
from .._fine_scale.ordering import Ordering
from .._linalg import rows_from
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import slices
from .posterior import Posterior
from .targets import Remainder

N_NEIGHBOURS = 45
_DRAWN_FLOATS = 2**23
_BLOCK_PLACES = 2**17
_UNCORRELATED = 25.0  # a scaled distance at which every smoothness gives less than 1e-8


class Remainders:
    """``independent`` times standard normals, plus ``on_field`` times δ of unit variance."""

    def __init__(self, posterior: Posterior, X: Matrix, parts: Iterable[Remainder]) -> None:
        _, independent, *local = zip(*parts, strict=True)
        columns = posterior.design.columns
        rounded = cells(columns.geometry, read(X[:, columns.coordinates], slice(None)))
        blocks = []
        for shared in independent[0]:
            _, group = _distinct(rounded[:, shared])
            loadings = np.sqrt(np.concatenate([part[shared] for part in independent]))
            blocks.append(rows_from(group[:, None], loadings[:, None], group.max() + 1))
        self._field: _SharedField | None = None
        if posterior.fine_field is not None:
            self._field = _SharedField(posterior, *map(np.concatenate, local))
            blocks.append(self._field.on_noise)
        self._independent = sparse.hstack(blocks, "csr")

    def covariances(self, run: slice) -> Array:
        """Between all targets and a run of them."""
        matrix: Array = (self._independent @ self._independent[run].T).toarray()
        if self._field is not None:
            self._field.add_covariances(run, matrix)
        return matrix

    def add_draws(self, draws: Array, random: np.random.RandomState) -> None:
        """Add an independent draw to each column."""
        count = self._independent.shape[1]
        root = None if self._field is None else self._field.root()
        for run in slices(draws.shape[1], max(1, _DRAWN_FLOATS // max(count, len(draws)))):
            width = run.stop - run.start
            draws[:, run] += self._independent @ random.standard_normal((width, count)).T
            if self._field is not None and root is not None:
                ordering, A = root
                field = ordering.solve(A, random.standard_normal((len(A), width)))
                draws[:, run] += self._field.on_field @ field

    def block_variances(self, averaging: Sparse) -> Array:
        """Of ``averaging @ remainders``."""
        variances: Array = (averaging @ self._independent).power(2).sum(axis=1)
        return variances if self._field is None else variances + self._field.variances(averaging)


class _SharedField:
    """δ at the targets and their neighbours, each distinct place once."""

    def __init__(self, posterior: Posterior, targets: Array, sites: Array, weights: Array) -> None:
        local = posterior.local_kriging
        self._correlation, self._targets = local.field.correlation, targets[:, COORDINATES:]
        used, sites = np.unique(sites, return_inverse=True)
        sites, neighbours = sites.reshape(weights.shape), local.places[used]
        self.on_noise = rows_from(sites, weights * np.sqrt(neighbours[sites, NOISE]), len(used))

        places = np.vstack([targets, neighbours])
        points, which = _distinct(places[:, COORDINATES:])
        self._places = np.column_stack([np.ones(len(points)), np.zeros(len(points)), points])
        chosen = np.column_stack([np.arange(len(targets)), len(targets) + sites])
        signed = np.column_stack([np.ones(len(targets)), -weights]) * places[chosen, DEVIATION]
        self.on_field = rows_from(which[chosen], signed, len(points))
        self.on_field.eliminate_zeros()
        self._cutoff = _UNCORRELATED + 2 * local.field.farthest * self._correlation.steepest

    def add_covariances(self, run: slice, matrix: Array) -> None:
        """To the columns for a run of targets, in tiles that are compact in space."""
        targets, order = self._targets, KDTree(self._targets).indices
        wanted = order[(order >= run.start) & (order < run.stop)]
        for tile in (wanted[part] for part in slices(len(wanted), 64)):
            outside = targets - targets.clip(targets[tile].min(axis=0), targets[tile].max(axis=0))
            near = order[np.linalg.norm(outside[order], axis=1) < self._cutoff]
            own, own_places = self._restricted(tile)
            for others in (near[part] for part in slices(len(near), 256)):
                theirs, their_places = self._restricted(others)
                between = own @ self._correlation.covariances(own_places, their_places)
                matrix[np.ix_(others, tile - run.start)] += theirs @ between.T

    def root(self) -> tuple[Ordering, Array]:
        """The A for which A⁻¹ times standard normals is δ at the places."""
        return _root(self._correlation, self._places, self._places[:, COORDINATES:], np.inf)

    def variances(self, averaging: Sparse) -> Array:
        """Each block has a copy of the places that it involves, so one solve serves them all."""
        loadings = (averaging @ self.on_field).tocsr()
        loadings.sort_indices()
        variances = np.zeros(loadings.shape[0])
        batch = loadings.indptr[:-1] // _BLOCK_PLACES
        filled = np.flatnonzero(np.diff(loadings.indptr))
        for blocks in np.split(filled, np.flatnonzero(np.diff(batch[filled])) + 1)[: len(filled)]:
            part = loadings[blocks]
            block = np.arange(len(blocks)).repeat(np.diff(part.indptr))
            places = self._places[part.indices]
            apart = (
                places[:, COORDINATES:]
                - np.minimum.reduceat(places[:, COORDINATES:], part.indptr[:-1])[block]
            )
            width = 2 * apart.max() + 1
            apart[:, 0] += 2 * width * block
            ordering, A = _root(self._correlation, places, apart, width)
            solved = ordering.solve(A, part.data[:, None], transposed=True)
            variances[blocks] = np.bincount(block, solved[:, 0] ** 2)
        return variances

    def _restricted(self, targets: Array) -> tuple[Sparse, Array]:
        """Some rows of ``on_field``, on only the places that they involve."""
        rows = self.on_field[targets]
        used, columns = np.unique(rows.indices, return_inverse=True)
        shape = len(targets), len(used)
        return sparse.csr_array((rows.data, columns, rows.indptr), shape), self._places[used]


def _root(
    correlation: Correlation, places: Array, positions: Array, radius: float
) -> tuple[Ordering, Array]:
    ordering = Ordering.of(positions, N_NEIGHBOURS, radius)
    return ordering, correlation.conditionals(places, ordering.neighbours)[0]


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The distinct rows, and which of them each row is."""
    order = np.lexsort(rows.T)
    opens, which = first_of_runs(rows[order]), np.empty(len(order), dtype=np.int64)
    which[order] = np.cumsum(opens) - 1
    return rows[order[opens]], which
