"""The remainders of many targets together: their covariances, draws and block means.

A target is a point or an area to predict, and its remainder is its prediction error given β, η and
the data. A block is a weighted mean of targets. A packed point is a row of δ's standard deviation,
the variance of the noise ε, and the coordinates in units of δ's range.

For a correlated δ, a remainder is the error of local kriging: δ at the target, less a weighted sum
of δ + ε at its neighbours. Covariances follow exactly from δ's correlation. Draws and large
blocks involve too many points for that, so there each point is conditioned on its nearest others.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve
from scipy.spatial import KDTree

from .._data.columns import Columns
from .._data.keys import cells
from .._data.rows import read
from .._data.sites import first_of_runs
from .._linalg import entries, rows_from
from .._linalg.products import quadratic_forms
from .._model.fine_scale.conditional_loops import COORDINATES, DEVIATION, NOISE
from .._model.fine_scale.matern_correlation import Averages, Correlation
from .._model.fine_scale.ordering import Ordering
from .._utils.typing import Array, Sparse, Variances
from .._utils.workers import batches, slices
from .moving_average import moving_average
from .posterior import Posterior
from .targets import PredictionRows, Remainder

JOINT_NEIGHBOURS = 45  # that each point of a draw or of a large block is conditioned on
_GAUSSIAN_NEIGHBOURS = 256  # in so smooth a field, near points hardly screen the far ones
_MOSTLY_GAUSSIAN = 0.95  # of the sill
_DRAWN_FLOATS = 2**23
_BLOCK_POINTS = 2**17
# Up to so many in a block, or in all blocks, a sum over all pairs is cheaper than conditioning.
_SUMMED_TARGETS = 3_000
_SUMMED_SITES = 500
_SUMMED_POINTS = 15_000
_SUMMED_PAIRS = 2**21  # in one batch of blocks
_GROUP_TARGETS = 64  # so many nearby targets share one search for those that they correlate with
_COLUMNS_AT_ONCE = 256  # of a dense matrix of covariances
_UNCORRELATED = 25.0  # a scaled distance at which every smoothness gives less than 1e-8


class Remainders:
    """The remainders as loadings on independent standard normals, and on δ of unit variance."""

    def __init__(
        self, posterior: Posterior, wanted: PredictionRows, parts: Iterable[Remainder]
    ) -> None:
        """``parts`` has a target for each node. An area's nodes share their independent parts."""
        _, independent, *correlated = zip(*parts, strict=True)
        blocks = _independent_loadings(posterior.design.columns, wanted, independent)
        self._field: _CorrelatedPart | None = None
        if posterior.fine_field is not None:
            kind = _ExactPart if posterior.local_kriging.is_exact else _CorrelatedPart
            self._field = kind(posterior, *map(np.concatenate, correlated))
            blocks.append(self._field.on_noise)
        self._independent = sparse.hstack(blocks, "csr")

    def covariances(self, run: slice) -> Array:
        """The covariances between all the targets and a run of them."""
        matrix: Array = (self._independent @ self._independent[run].T).toarray()
        if self._field is not None:
            self._field.add_covariances(run, matrix)
        return matrix

    def add_draws(self, draws: Array, random: np.random.RandomState) -> None:
        """Add an independent draw to each column."""
        count = self._independent.shape[1]
        root = None if self._field is None else self._field.root
        for run in slices(draws.shape[1], max(1, _DRAWN_FLOATS // max(count, len(draws)))):
            width = run.stop - run.start
            draws[:, run] += self._independent @ random.standard_normal((width, count)).T
            if self._field is not None and root is not None:
                ordering, A = root
                field = ordering.solve(A, random.standard_normal((len(A), width)))
                draws[:, run] += self._field.at_targets(field, random)

    def block_variances(self, averaging: Sparse) -> Array:
        """The variances of ``averaging @ remainders``."""
        variances: Array = (averaging @ self._independent).power(2).sum(axis=1)
        return variances if self._field is None else variances + self._field.variances(averaging)

    def block_covariances(self, averaging: Sparse) -> Array:
        """The covariance matrix of ``averaging @ remainders``."""
        loadings = averaging @ self._independent
        matrix: Array = (loadings @ loadings.T).toarray()
        return matrix if self._field is None else matrix + self._field.covariances(averaging)


def _independent_loadings(
    columns: Columns, wanted: PredictionRows, parts: Sequence[Variances]
) -> list[Sparse]:
    """The loadings of the quadrature nodes on standard normals, as a matrix for each component.

    Nodes load on the same normal if they agree in the columns of X that the component depends on.
    """
    variances: Variances = {}
    for sharing in parts[0]:
        variance = np.concatenate([part[sharing] for part in parts])
        if sharing.is_white and wanted.supports is not None:  # it averages out over an area
            shares = wanted.supports.quadrature.shares[wanted.supports.shapes]
            variance = variance * shares.repeat(wanted.n_nodes)
        key = sharing._replace(is_white=False)
        variances[key] = variances.get(key, 0) + variance

    X = wanted.rows.X
    rounded = cells(columns.geometry, read(X[:, columns.coordinates], slice(None)))
    loadings = []
    for sharing, variance in variances.items():
        if sharing.length:
            loadings.append(_smooth_loadings(columns, wanted, variance, sharing.length))
            continue
        in_common = rounded[:, sharing.axes]
        if sharing.column is not None:
            in_common = np.hstack([in_common, read(X[:, [sharing.column]], slice(None))])
        _, group = _distinct(in_common)
        group = group.repeat(wanted.n_nodes)
        loadings.append(rows_from(group[:, None], np.sqrt(variance)[:, None], group.max() + 1))
    return loadings


def _smooth_loadings(
    columns: Columns, wanted: PredictionRows, variance: Array, length: float
) -> Sparse:
    """The loadings of the quadrature nodes on a field of this range, which most have none of."""
    chosen = np.flatnonzero(variance)
    if not len(chosen):
        return sparse.csr_array((len(variance), 0))
    places = columns.geometry.places(columns.points(wanted.nodes(columns).rows.take(chosen)))
    positions = chosen, np.arange(len(chosen))
    onto_nodes = sparse.csr_array(
        (np.sqrt(variance[chosen]), positions), (len(variance), len(chosen))
    )
    return onto_nodes @ moving_average(places, length)


class _CorrelatedPart:
    """The part of the remainders that is due to δ, at the distinct points that they involve."""

    def __init__(
        self, posterior: Posterior, targets: Array, sites: Array, weights: Array, own_sites: Array
    ) -> None:
        """Each packed target has a row of neighbouring ``sites``, and of their kriging ``weights``.

        ``own_sites`` has the training site that each target coincides with, or −1.
        """
        local = posterior.local_kriging
        self._correlation = local.field.correlation
        self._targets = targets[:, COORDINATES:]
        used, sites = np.unique(sites, return_inverse=True)
        used = np.arange(len(local.sites)) if local.is_exact else used
        sites = sites.reshape(weights.shape)
        neighbours = local.packed[used]
        self.on_noise = rows_from(sites, weights * np.sqrt(neighbours[sites, NOISE]), len(used))

        # The remainders load on δ at the points through ``_on_members @ _members``.
        # The members are the targets and then the sites, of which some may be means over nodes.
        as_site = len(targets) + used.searchsorted(own_sites)
        own = np.where(own_sites < 0, np.arange(len(targets)), as_site)
        chosen = np.column_stack([own, len(targets) + sites])
        signed = np.column_stack([targets[:, DEVIATION], -weights * neighbours[sites, DEVIATION]])
        self._on_members = rows_from(chosen, signed, len(targets) + len(used))
        self._on_members.eliminate_zeros()
        nodes = local.sites[used].nodes
        if nodes.averaging is not None:
            neighbours = self._correlation.pack(nodes.points, 1.0)
        packed = np.vstack([targets, neighbours])
        points, which = _distinct(packed[:, COORDINATES:])
        self._packed = np.column_stack([np.ones(len(points)), np.zeros(len(points)), points])
        self._members = rows_from(which[:, None], np.ones((len(which), 1)), len(points))
        reach = local.field.farthest
        supports = local.sites.supports
        if supports is not None:
            means = sparse.block_diag([sparse.eye_array(len(targets)), nodes.averaging], "csr")
            self._members = means @ self._members
            reach = reach + supports[used].radii.max()
        self._cutoff = _UNCORRELATED + 2 * reach * self._correlation.steepest
        if self._correlation.nested:  # one structure's distance says nothing of another's
            self._cutoff = np.inf

    def at_targets(self, field: Array, random: np.random.RandomState) -> Array:
        """δ's part of each remainder, given the values in ``field`` of δ at the points."""
        return np.asarray(self._on_members @ (self._members @ field))

    def add_covariances(self, run: slice, matrix: Array) -> None:
        """Add the covariances with a run of targets to ``matrix``, skipping distant pairs."""
        targets = self._targets
        order = KDTree(self._targets).indices
        wanted = order[(order >= run.start) & (order < run.stop)]
        for group_run in slices(len(wanted), _GROUP_TARGETS):
            group = wanted[group_run]
            nearest_in_box = targets.clip(targets[group].min(axis=0), targets[group].max(axis=0))
            distances = np.linalg.norm((targets - nearest_in_box)[order], axis=1)
            near = order[distances < self._cutoff]
            own, own_packed = self._restricted(group)
            for near_run in slices(len(near), _COLUMNS_AT_ONCE):
                others = near[near_run]
                theirs, their_packed = self._restricted(others)
                between = own @ self._correlation.covariances(own_packed, their_packed)
                matrix[np.ix_(others, group - run.start)] += theirs @ between.T

    @cached_property
    def root(self) -> tuple[Ordering, Array]:
        """The ordering and the A for which A⁻¹ times standard normals is δ at the points."""
        return _vecchia_factor(
            self._correlation, self._packed, self._packed[:, COORDINATES:], np.inf
        )

    def variances(self, averaging: Sparse) -> Array:
        """The variance that δ gives each block's remainder."""
        return self._variances((averaging @ self._on_members).tocsr())

    def covariances(self, averaging: Sparse) -> Array:
        """The covariance matrix that δ gives the blocks' remainders."""
        return self._covariances(averaging @ self._on_members)

    def _n_pairs(self, n_sites: Array) -> Array:
        """The pairs of sites that are evaluated anew for each block."""
        return n_sites**2

    def _variances(self, loadings: Sparse) -> Array:
        count = len(self._targets)
        n_targets = np.diff(loadings[:, :count].indptr).astype(np.int64)
        n_sites = np.diff(loadings.indptr) - n_targets
        n_pairs = self._n_pairs(n_sites)
        is_large = (n_targets > _SUMMED_TARGETS) | (n_pairs > _SUMMED_SITES**2)
        variances = np.zeros(loadings.shape[0])
        for blocks in batches(np.flatnonzero(~is_large), n_pairs + n_targets, _SUMMED_PAIRS):
            variances[blocks] = self._summed_variances(loadings[blocks])
        for blocks in batches(np.flatnonzero(is_large), n_sites + n_targets, _BLOCK_POINTS):
            variances[blocks] = self._conditioned_variances(loadings[blocks] @ self._members)
        return variances

    def _covariances(self, on_members: Sparse) -> Array:
        loadings = (on_members @ self._members).tocsc()
        packed = self._packed
        if len(packed) > _SUMMED_POINTS:
            ordering, A = self.root
            solved = ordering.solve(A, loadings.T.toarray(), transposed=True)
            return np.asarray(solved.T @ solved)
        matrix = np.zeros((loadings.shape[0], loadings.shape[0]))
        for run in slices(len(packed), _COLUMNS_AT_ONCE):
            between = loadings @ self._correlation.covariances(packed, packed[run])
            matrix += loadings[:, run] @ between.T
        return matrix

    def _summed_variances(self, loadings: Sparse) -> Array:
        """The blocks' exact variances, as sums over pairs. The blocks share each pair of sites."""
        count = len(self._targets)
        each = np.arange(loadings.shape[0])
        on_sites = loadings[:, count:]
        sites = self._members[count:]
        own = loadings[:, :count] @ self._members[:count]
        others = on_sites @ sites
        # Var(own + others) = Cov(own, own + 2 others) + Var(others)
        stacked = sparse.vstack([own, own + 2 * others], "csr")
        sums = Averages(self._correlation, self._packed, stacked)
        with_targets = sums.covariances(each, each + len(each))[:, 0]
        return np.asarray(with_targets + self._variances_at_sites(on_sites, sites)).clip(min=0)

    def _variances_at_sites(self, loadings: Sparse, sites: Sparse) -> Array:
        """The variances of some sums of δ at the sites, which load on the points as ``sites``."""
        between = (abs(loadings).T @ abs(loadings)).tocsr()
        first, second, _ = entries(between)
        means = Averages(self._correlation, self._packed, sites)
        between.data = means.covariances(first, second)[:, 0]
        return np.asarray(quadratic_forms(loadings, between))

    def _conditioned_variances(self, loadings: Sparse) -> Array:
        """Variances in Vecchia's approximation, in one solve with the blocks set far apart."""
        loadings.sort_indices()
        block = np.arange(loadings.shape[0]).repeat(np.diff(loadings.indptr))
        packed = self._packed[loadings.indices]
        points = packed[:, COORDINATES:]
        apart = points - np.minimum.reduceat(points, loadings.indptr[:-1])[block]
        width = 2 * apart.max() + 1
        apart[:, 0] += 2 * width * block
        ordering, A = _vecchia_factor(self._correlation, packed, apart, width)
        solved = ordering.solve(A, loadings.data[:, None], transposed=True)
        return np.bincount(block, solved[:, 0] ** 2)

    def _restricted(self, targets: Array) -> tuple[Sparse, Array]:
        """Some targets' loadings on the points that they involve, and those points packed."""
        rows = self._on_members[targets] @ self._members
        used, columns = np.unique(rows.indices, return_inverse=True)
        shape = len(targets), len(used)
        return sparse.csr_array((rows.data, columns, rows.indptr), shape), self._packed[used]


class _ExactPart(_CorrelatedPart):
    """The part due to δ and ε, where every target is kriged from all the sites.

    The weights of many targets would not fit in memory, so they come without any, and the sites'
    one factor is applied to sums over them instead.
    """

    def __init__(self, posterior: Posterior, targets: Array, *neighbours: Array) -> None:
        super().__init__(posterior, targets, *neighbours)
        self._packed_targets = targets
        self._sites = posterior.local_kriging.packed
        self._solve = partial(cho_solve, (posterior.local_kriging.root, True), check_finite=False)

    def at_targets(self, field: Array, random: np.random.RandomState) -> Array:
        delta = self._sites[:, [DEVIATION]] * (self._members[len(self._targets) :] @ field)
        noise = np.sqrt(self._sites[:, [NOISE]]) * random.standard_normal(delta.shape)
        solved = self._solve(delta + noise)
        remainders = super().at_targets(field, random)
        for run, with_sites in self._with_sites(np.arange(len(remainders))):
            remainders[run] -= with_sites @ solved
        return remainders

    def add_covariances(self, run: slice, matrix: Array) -> None:
        chosen = self._packed_targets[run]
        weights = self._solve(self._correlation.covariances(self._sites, chosen))
        matrix += self._correlation.covariances(self._packed_targets, chosen)
        for others, with_sites in self._with_sites(np.arange(len(matrix))):
            matrix[others] -= with_sites @ weights

    def variances(self, averaging: Sparse) -> Array:
        variances = []
        for run in slices(averaging.shape[0], _COLUMNS_AT_ONCE):
            on_members, on_noise = self._loadings(averaging.tocsr()[run])
            variances.append(self._variances(on_members) + np.sum(on_noise**2, axis=1))
        return np.concatenate(variances)

    def covariances(self, averaging: Sparse) -> Array:
        on_members, on_noise = self._loadings(averaging)
        return np.asarray(self._covariances(on_members) + on_noise @ on_noise.T)

    def _with_sites(self, targets: Array) -> Iterator[tuple[Array, Array]]:
        """Runs of some targets, with their covariances with the sites."""
        for run in slices(len(targets), _COLUMNS_AT_ONCE):
            packed = self._packed_targets[targets[run]]
            yield targets[run], self._correlation.covariances(packed, self._sites)

    def _loadings(self, averaging: Sparse) -> tuple[Sparse, Array]:
        """The blocks' loadings on δ at the members, and on a standard ε at the sites."""
        by_target = averaging.tocsc()
        used = np.flatnonzero(np.diff(by_target.indptr))
        between = np.zeros((averaging.shape[0], len(self._sites)))
        for run, with_sites in self._with_sites(used):
            between += by_target[:, run] @ with_sites
        weights = self._solve(between.T).T
        on_sites = sparse.csr_array(weights * self._sites[:, DEVIATION])
        kriged = sparse.hstack([sparse.csr_array(averaging.shape), on_sites], "csr")
        on_members = (averaging @ self._on_members - kriged).tocsr()
        return on_members, weights * np.sqrt(self._sites[:, NOISE])

    def _n_pairs(self, n_sites: Array) -> Array:
        return n_sites

    def _variances_at_sites(self, loadings: Sparse, sites: Sparse) -> Array:
        dense = loadings.toarray()
        return np.asarray(np.sum(dense @ self._site_correlations * dense, axis=1))

    @cached_property
    def _site_correlations(self) -> Array:
        packed = self._packed[self._members[len(self._targets) :].indices]
        return self._correlation.covariances(packed, packed)


def joint_neighbours(correlation: Correlation) -> int:
    """The size of the conditioning sets in a draw or a large block."""
    share = sum(own.share for own in correlation.structures if own.shape == "gaussian")
    return _GAUSSIAN_NEIGHBOURS if share > _MOSTLY_GAUSSIAN else JOINT_NEIGHBOURS


def _vecchia_factor(
    correlation: Correlation, packed: Array, positions: Array, radius: float
) -> tuple[Ordering, Array]:
    """An ordering of the points, and Vecchia's A for which A'A is the precision of δ at them."""
    ordering = Ordering.of(positions, joint_neighbours(correlation), radius)
    return ordering, correlation.conditionals(packed, ordering.neighbours)[0]


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The distinct rows, and which of them each row is."""
    order = np.lexsort(rows.T)
    opens = first_of_runs(rows[order])
    which = np.empty(len(order), dtype=np.int64)
    which[order] = np.cumsum(opens) - 1
    return rows[order[opens]], which
