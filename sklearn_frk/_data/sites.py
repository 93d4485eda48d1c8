"""Rows merged by site.

Rows at one site share δ. So they split, without loss, into their weighted mean, and contrasts
about it whose only error is ε. With Φ the columns of S that belong to row terms, the contrasts of
y are those of Xβ + Φη + ε.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._linalg import scale_rows
from .._utils.typing import Array, Matrix, Sparse
from .columns import Columns
from .design import Design
from .rows import Rows
from .supports import Nodes, Supports, joined, stacked
from .surface import VarianceSurface


@dataclass(frozen=True)
class Contrasts:
    """Sufficient statistics of the deviations of repeated rows from their sites' means."""

    products: Array  # Z'WZ, of the deviations from those means
    count: int = 0  # degrees of freedom
    log_determinant: float = 0.0  # of their covariance, when σε² = 1
    n_ties: int = 0  # rows that merged with an identical one
    basis_products: Matrix = 0  # likewise Φ'WZ, if there are row terms
    basis_squares: Matrix = 0  # Φ'WΦ

    @classmethod
    def of(cls, Z: Array, row_basis: Sparse | None, weight: Array) -> "Contrasts":
        """The weighted cross-products of the deviations of Z, and of any of Φ."""
        weighted = Z * weight[:, None]
        if row_basis is None:
            return cls(Z.T @ weighted)
        squares = row_basis.T @ scale_rows(row_basis.tocsr(), weight)
        return cls(Z.T @ weighted, basis_products=row_basis.T @ weighted, basis_squares=squares)

    def __add__(self, other: "Contrasts") -> "Contrasts":
        return Contrasts(
            self.products + other.products,
            self.count + other.count,
            self.log_determinant + other.log_determinant,
            self.n_ties + other.n_ties,
            self.basis_products + other.basis_products,
            self.basis_squares + other.basis_squares,
        )

    def times(self, factor: float) -> "Contrasts":
        """Multiply every cross-product by a factor."""
        return replace(
            self,
            products=self.products * factor,
            basis_products=self.basis_products * factor,
            basis_squares=self.basis_squares * factor,
        )

    def in_part(self, share: float) -> "Contrasts":
        """The statistics scaled down to a share of their degrees of freedom."""
        count = round(share * self.count)
        share = count / self.count if self.count else 0.0
        log_determinant = share * self.log_determinant
        return replace(self.times(share), count=count, log_determinant=log_determinant, n_ties=0)


@dataclass(frozen=True)
class Sites:
    """Distinct sites, in the order of their keys."""

    keys: Array
    points: Array  # of areas, the centres
    table: Array  # the weighted mean of Z = [X, y]
    weight: Array  # the sum of the rows' weights: 1 / v_ε of that mean
    v_fine: Array
    supports: Supports | None = None  # None if the model knows only points
    row_basis: Sparse | None = None  # the weighted mean of Φ, if there are row terms

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.keys, self.points, self.table, self.weight, self.v_fine

    @property
    def nodes(self) -> Nodes:
        return Nodes.of(self.points, self.supports, self.row_basis)

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: slice | Array) -> "Sites":
        return Sites(
            self.keys[index],
            self.points[index],
            self.table[index],
            self.weight[index],
            self.v_fine[index],
            None if self.supports is None else self.supports[index],
            None if self.row_basis is None else self.row_basis[index],
        )

    def __add__(self, other: "Sites") -> "Sites":
        return Sites(
            np.concatenate([self.keys, other.keys]),
            np.concatenate([self.points, other.points]),
            np.concatenate([self.table, other.table]),
            np.concatenate([self.weight, other.weight]),
            np.concatenate([self.v_fine, other.v_fine]),
            joined(self.supports, other.supports),
            stacked(self.row_basis, other.row_basis),
        )

    def scaled(self, surface: VarianceSurface | None) -> "Sites":
        """Multiply v_δ, and v_ε if the surface scales the noise, by the local variance."""
        if surface is None or not len(self):
            return self
        scale = surface(self.points)
        weight = self.weight / scale if surface.scales_noise else self.weight
        return replace(self, weight=weight, v_fine=self.v_fine * scale)


def merge(
    design: Design, keys: Array, rows: Rows, surface: VarianceSurface | None = None
) -> tuple[Sites, Contrasts]:
    """Merge rows, sorted by their keys, into sites."""
    columns = design.columns
    row_weight = rows.weight / columns.v_noise(rows)
    arrays = keys, columns.points(rows), design.table(rows), row_weight, rows.v_fine
    unmerged = Sites(*arrays, columns.supports(rows), columns.row_basis(rows)).scaled(surface)
    opens = first_of_runs(keys)
    if opens.all():
        n_columns = unmerged.table.shape[1]
        return unmerged, Contrasts(np.zeros((n_columns, n_columns)))

    starts = np.flatnonzero(opens)
    site_of = np.cumsum(opens) - 1
    weight = np.add.reduceat(unmerged.weight, starts)
    share = unmerged.weight / weight[site_of]
    table = np.add.reduceat(share[:, None] * unmerged.table, starts)
    v_fine = np.add.reduceat(share * unmerged.v_fine, starts)
    sites = replace(unmerged[starts], table=table, weight=weight, v_fine=v_fine)

    repeated = np.flatnonzero(np.bincount(site_of)[site_of] > 1)
    deviation = unmerged.table[repeated] - sites.table[site_of[repeated]]
    basis_deviation = None
    if unmerged.row_basis is not None:
        means = sparse.csr_array((share, (site_of, np.arange(len(keys))))) @ unmerged.row_basis
        sites = replace(sites, row_basis=means)
        basis_deviation = unmerged.row_basis[repeated] - means[site_of[repeated]]
    # Identical rows are one observation with their weights summed, as scikit-learn expects.
    identity = np.column_stack([site_of, _distinguishing_values(columns, rows)])[repeated]
    order = np.lexsort(identity.T)
    distinct = np.flatnonzero(first_of_runs(identity[order]))
    distinct_weight = np.add.reduceat(unmerged.weight[repeated[order]], distinct)
    site_weight = weight[np.unique(site_of[repeated])]
    count = len(distinct) - len(site_weight)
    # Identical rows deviate from their mean only by rounding.
    deviation_weight = unmerged.weight[repeated] if count else np.zeros(len(repeated))
    contrasts = Contrasts.of(deviation, basis_deviation, deviation_weight)
    log_determinant = float(np.log(site_weight).sum() - np.log(distinct_weight).sum())
    n_ties = len(repeated) - len(distinct)
    return sites, replace(contrasts, count=count, log_determinant=log_determinant, n_ties=n_ties)


def _distinguishing_values(columns: Columns, rows: Rows) -> Array:
    """The values in which two rows at one site must all agree to be one observation."""
    serial = np.zeros(len(rows))
    if columns.ties_are_replicates:
        serial = np.arange(len(rows), dtype=float)
    elif rows.censoring is not None:  # equal limits are no ties, so censored rows are numbered
        serial = np.where(rows.censoring != 0, np.arange(1, len(rows) + 1), 0)
    others = rows.X[:, [*columns.with_effects, *columns.incomplete]]
    others = np.nan_to_num(others, nan=np.inf)  # so that missing values equal each other
    return np.column_stack([serial, others, columns.covariate_values(rows), rows.y])


def first_of_runs(values: Array) -> Array:
    """Whether each item, or row, differs from the one before it."""
    differs = values[1:] != values[:-1]
    return np.append(True, differs.any(axis=1) if values.ndim > 1 else differs)[: len(values)]
