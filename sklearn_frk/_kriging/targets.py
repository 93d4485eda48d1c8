"""The hidden process at the targets (the rows to predict), as a linear function of β and η.

Given β and η, δ at a target has mean w'(ȳ − X̄β − Sη), with weights w on some sites. The process is

    w'ȳ + (x − X̄'w)'β + (s − S'w)'η + a remainder that is independent of β and η,

and the paper's kriging mean and KSE are the posterior mean and deviation of this. A white δ has one
weight, its share f of the variance of δ + ε at an observed site, and none elsewhere. A correlated δ
has the kriging weights of its neighbourhood.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._data.columns import Columns
from .._data.rows import Rows
from .._data.supports import Nodes, Supports
from .._geometry.outlines import Outlines
from .._geometry.quadrature import STEPS_PER_SPACING, for_predicting
from .._linalg import rows_from, scale_rows
from .._linalg.matrices import added_to_last_columns
from .._linalg.products import combine_rows
from .._model.terms.term import RowsAt
from .._utils.memory import require_memory
from .._utils.typing import Array, Sharing, Sparse, Variances
from .._utils.workers import batches
from .posterior import Posterior

_MOST_STEPS = 12  # quadrature nodes per knot spacing, however close together some sites are


class NodeRows(NamedTuple):
    """A row for each point, and one for each quadrature node of an area."""

    rows: Rows
    owners: Array | slice  # the point or area that each belongs to
    averaging: Sparse | None  # None if all are points

    def mean(self, values: Array) -> Array:
        """Values at the nodes, averaged for each point or area."""
        if self.averaging is None:
            return values
        means = self.averaging @ values.reshape(len(values), -1)
        return np.asarray(means.reshape(-1, *values.shape[1:]))

    def onto_nodes(self, combinations: Sparse) -> Sparse:
        """Linear combinations of the points and areas, as combinations of the nodes."""
        return combinations if self.averaging is None else (combinations @ self.averaging).tocsc()


class Terrain(NamedTuple):
    """The heights of the training sites, of which the nearest stands in for a node's own."""

    column: int  # of X
    sites: KDTree
    heights: Array

    @classmethod
    def of(cls, posterior: Posterior) -> Terrain | None:
        design = posterior.design
        field = posterior.fine_field
        if field is None or field.correlation.height is None:
            return None
        height = field.correlation.height
        sites = posterior.sites
        heights = field.correlation.points(design, sites.points, sites.table)[:, -1] * height.scale
        return cls(int(design.columns.covariates[height.covariate]), KDTree(sites.points), heights)


def node_step(posterior: Posterior) -> float:
    """The step between quadrature nodes that resolves the fitted map's detail."""
    finest = posterior.knot_spacing * posterior.design.columns.geometry.space.units.min()
    detail = finest if posterior.fine_field is None else min(finest, posterior.site_spacing)
    return float(max(detail / STEPS_PER_SPACING, finest / _MOST_STEPS))


@dataclass(frozen=True)
class PredictionRows:
    """The rows to predict. An area has its centre in X, and is kriged as a mean over nodes.

    An area that was observed is instead kriged whole, as a point is, so that it keeps its own δ.
    """

    rows: Rows
    supports: Supports | None = None  # None if every row is kriged whole
    terrain: Terrain | None = None  # if δ varies along a covariate

    @classmethod
    def of(cls, posterior: Posterior, rows: Rows, outlines: Outlines | None) -> PredictionRows:
        """The rows, with quadrature nodes in any areas that resolve the fitted map's detail."""
        if outlines is None:
            return cls(rows)
        columns = posterior.design.columns
        rows = rows.take(slice(None))
        quadrature, shapes = for_predicting(outlines, node_step(posterior), posterior.site_spacing)
        if columns.quadrature is not None:
            known = columns.quadrature.find(quadrature.tags[shapes])
            keys = columns.keys(replace(rows, shapes=known))
            is_observed = posterior.training_rows("A fit to areas").holds(keys)
            observed = np.where(is_observed, known, 0)
            rows = replace(rows, shapes=observed)
            shapes = np.where(observed, 0, shapes)
        if not shapes.any():
            return cls(rows)
        return cls(rows, Supports(columns.geometry, quadrature, shapes), Terrain.of(posterior))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Array) -> PredictionRows:
        supports = None if self.supports is None else self.supports[index]
        has_areas = supports is not None and supports.shapes.any()
        return PredictionRows(self.rows.take(index), supports if has_areas else None, self.terrain)

    @property
    def n_nodes(self) -> Array:
        """The number of quadrature nodes of each row. A point has one."""
        if self.supports is None:
            return np.broadcast_to(1, len(self))
        return np.asarray(np.diff(self.supports.quadrature.pointers)[self.supports.shapes])

    @property
    def is_whole(self) -> Array:
        """Whether each row is kriged as one, and not node by node."""
        return np.ones(len(self), bool) if self.supports is None else self.supports.shapes == 0

    def area_batches(self, n_nodes: int) -> list[Array]:
        """The positions of the rows that are kriged node by node, in batches of ``n_nodes``."""
        return batches(np.flatnonzero(~self.is_whole), self.n_nodes, n_nodes)

    def nodes(self, columns: Columns) -> NodeRows:
        """A row for each node, with its area's covariates. A height varies about that mean."""
        if self.supports is None:
            return NodeRows(self.rows, slice(None), None)
        require_memory(
            (8 + len(columns)) * self.n_nodes.sum(),
            f"Averaging over {len(self):,} polygons or lines",
            "Take fewer of them at a time.",
        )
        owners = np.arange(len(self)).repeat(self.n_nodes)
        quadrature = self.supports.quadrature
        plane = columns.coordinates[: quadrature.offsets.shape[1]]
        rows = self.rows.take(owners)
        rows.X[:, plane], averaging = quadrature.spread(self.rows.X[:, plane], self.supports.shapes)
        if self.terrain is not None:
            _, nearest = self.terrain.sites.query(columns.points(rows))
            heights = self.terrain.heights[nearest]
            rows.X[:, self.terrain.column] += heights - (averaging @ heights)[owners]
        return NodeRows(rows, owners, averaging)


class Remainder(NamedTuple):
    """The error of the process at each target, given β, η and the data."""

    variance: Array
    independent: Variances  # the parts of it that targets either share wholly or not at all
    # For a correlated δ, the rest is δ at ``packed``, less ``weights`` times δ + ε at ``sites``.
    packed: Array | None = None
    sites: Array | None = None
    weights: Array | None = None
    own_sites: Array | None = None  # the site that each target is, or −1

    def with_white(self, columns: Columns, variance: Array) -> Remainder:
        """The remainder plus an error of this variance that is independent from site to site."""
        by_site = _by_site(columns)
        independent = self.independent | {by_site: self.independent.get(by_site, 0) + variance}
        return self._replace(variance=self.variance + variance, independent=independent)

    def averaged(self, shares: Array) -> Remainder:
        """The remainder with only these shares of its white parts, for its variance alone."""
        white = sum(part for sharing, part in self.independent.items() if sharing.is_white)
        return Remainder(self.variance - (1 - shares) * white, {})


def _by_site(columns: Columns) -> Sharing:
    return Sharing(axes=tuple(range(columns.geometry.dimension)), is_white=True)


@dataclass(frozen=True)
class Targets:
    """offset + on_beta β + on_eta η + remainder, a row for each target."""

    offset: Array
    on_beta: Array
    on_eta: Sparse
    remainder: Remainder
    noise: Array | float = 0.0  # the variance of ε in a row of weight 1 there

    def mean(self, posterior: Posterior) -> Array:
        """The kriging mean, with a column for each field."""
        return np.asarray(self.offset + self.on_beta @ posterior.beta + self.on_eta @ posterior.eta)

    def beta_loadings(self, posterior: Posterior) -> Array:
        """Rows whose inner products are the covariances due to the estimated β."""
        return np.asarray((self.on_beta - self.on_eta @ posterior.coupling) @ posterior.beta_root)

    def smooth_variance(self, posterior: Posterior) -> Array:
        """The variance due to β and η."""
        due_to_beta = np.sum(self.beta_loadings(posterior) ** 2, axis=1)
        return np.asarray(posterior.factor.quadratic_forms(self.on_eta) + due_to_beta)


class OwnSites(NamedTuple):
    """The targets that lie at an observed site, and what that site's rows hold."""

    targets: Array
    weight: Array
    table: Array  # the mean of [X, y]
    v_fine: Array
    row_basis: Sparse | None  # the mean of the row terms' columns of S


class _TargetInputs(NamedTuple):
    """The description of the targets that needs no training row."""

    points: Array
    supports: Supports | None
    row_basis: Sparse | None
    regressors: Array
    local_variance: Array
    unrepresented: Variances  # the terms' variance that S does not carry
    cells: Supports | None  # over which the targets are means, in place of ``supports``


def targets_at(
    posterior: Posterior,
    rows: Rows,
    with_variance: bool = True,
    own: OwnSites | None = None,
    cells: Supports | None = None,
) -> Targets:
    """The process at some dense rows, or its mean over small ``cells`` about them.

    An observed site has one δ, so it keeps the v_δ that it was fitted with. ``own`` stands in for
    the rows at those sites. Without ``with_variance``, the remainder is not to be used.
    """
    design = posterior.design
    rows = posterior.as_extrapolated(rows)
    points = design.columns.points(rows)
    supports = design.columns.supports(rows)
    is_white = posterior.fine_field is None
    # A white δ's share f does not depend on the local variance, if that scales ε too.
    scales_both = posterior.surface is None or posterior.surface.scales_noise
    if is_white and scales_both and not with_variance:
        local_variance = np.ones(len(rows))
    else:
        local_variance = posterior.local_variance(points)
    unrepresented: Variances = {}
    if with_variance:
        unrepresented = posterior.unrepresented(RowsAt(rows, points, local_variance))
    if supports is not None:  # stations' offsets were taken to average out over areas
        is_point = supports.shapes == 0
        unrepresented = {
            sharing: variance * is_point if sharing.is_white else variance
            for sharing, variance in unrepresented.items()
        }

    regressors = posterior.regressors_at(rows)
    row_basis = design.columns.row_basis(rows)
    at = _TargetInputs(
        points, supports, row_basis, regressors, local_variance, unrepresented, cells
    )
    condition = _white if is_white else _correlated
    table, on_eta, remainder = condition(posterior, rows, at, own)
    offset = regressors @ design.least_squares + table[:, design.rank :]
    on_beta = regressors - table[:, : design.rank]
    noise = posterior.local_noise(local_variance) * design.columns.v_noise(rows)
    if posterior.v_missed and own is None:
        remainder = remainder.with_white(design.columns, posterior.v_missed * noise)
    if cells is not None:
        remainder = remainder.averaged(cells.quadrature.shares[cells.shapes])
    return Targets(offset, on_beta, on_eta, remainder, noise)


def _white(
    posterior: Posterior, rows: Rows, at: _TargetInputs, own: OwnSites | None
) -> tuple[Array, Sparse, Remainder]:
    """w'[X̄, ȳ], s − S'w and the remainder, for a white δ."""
    design = posterior.design
    f = np.zeros(len(rows))
    table = np.zeros((len(rows), sum(design.least_squares.shape)))
    variance = posterior.model.errors.fine * at.local_variance * np.nan_to_num(rows.v_fine, nan=1.0)
    may_be_observed = own is None and at.cells is None and posterior.site_index is not None
    if may_be_observed and posterior.model.errors.fine:
        observed, sites = posterior.training_rows("Kriging").find(design, rows)
        own = OwnSites(observed, sites.weight, sites.table, sites.v_fine, sites.row_basis)
    if own is not None:
        local = at.local_variance[own.targets]
        fine = posterior.model.errors.fine * local * own.v_fine
        total = np.where(own.weight > 0, fine * own.weight + posterior.local_noise(local), 1)
        share = fine * own.weight / total
        f[own.targets] = share
        table[own.targets] = share[:, None] * own.table
        variance[own.targets] = (1 - share) * fine
        for sharing, part in at.unrepresented.items():
            if sharing.column is None:  # a group's new level stays unknown at an observed site
                part[own.targets] = 0
    nodes = Nodes.of(at.points, at.cells or at.supports, at.row_basis)
    on_eta = scale_rows(nodes.matrices(posterior.basis)[0], 1 - f)
    if own is not None and at.row_basis is not None:
        positions = own.targets, np.arange(len(share))
        shares = sparse.csr_array((share, positions), (len(f), len(share)))
        on_eta = added_to_last_columns(on_eta, shares @ (at.row_basis[own.targets] - own.row_basis))
    parts = at.unrepresented | {_by_site(design.columns): variance}
    return table, on_eta, Remainder(np.sum(list(parts.values()), axis=0), parts)


def _correlated(
    posterior: Posterior, rows: Rows, at: _TargetInputs, own: OwnSites | None
) -> tuple[Array, Sparse, Remainder]:
    """w'[X̄, ȳ], s − S'w and the remainder, for a correlated δ."""
    kriging = posterior.local_kriging
    sites = kriging.sites
    regressors = at.regressors if own is None else None
    site, is_observed, points, delta_points = kriging.match_sites(rows, at.points, regressors)
    near = kriging.neighbourhoods(delta_points)
    v_fine = np.where(np.isnan(rows.v_fine), kriging.usual_v_fine(near), rows.v_fine)
    if own is not None:  # a site is among its own neighbours, if not the first of concentric areas
        itself = np.arange(len(rows)), np.argmax(near.sites == site[:, None], axis=1)
        noise = posterior.local_noise(at.local_variance)
        infinite = np.full(len(rows), np.inf)
        near.noise[itself] = np.divide(noise, own.weight, out=infinite, where=own.weight > 0)
    members = kriging.members(points, at.cells or at.supports, near, at.row_basis)
    v_fine = at.local_variance * np.where(is_observed, sites.v_fine[site], v_fine)
    w, variance, packed = kriging.weights(delta_points, v_fine, near, members)

    table = rows_from(members.chosen[:, 1:], w, len(members.sites)) @ sites.table[members.sites]
    if own is not None:
        table += w[itself][:, None] * (own.table - sites.table[site])
    signed = np.column_stack([np.ones(len(rows)), -w])
    (on_eta,) = combine_rows(members.chosen, signed, members.nodes.matrices(posterior.basis))
    if own is not None and sites.row_basis is not None:
        change = sites.row_basis[site] - own.row_basis
        on_eta = added_to_last_columns(on_eta, scale_rows(change, w[itself]))
    variance = sum(at.unrepresented.values(), variance)
    own_sites = np.where(is_observed, site, -1)
    neighbours = near.sites, w
    if kriging.is_exact:  # the remainders have the sites' factor instead
        neighbours = near.sites[:, :0].copy(), w[:, :0].copy()
    return table, on_eta, Remainder(variance, at.unrepresented, packed, *neighbours, own_sites)
