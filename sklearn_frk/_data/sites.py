"""Rows merged by site.

Rows at one site share δ. So they split, without loss, into their weighted mean, and contrasts
about it whose only error is ε. With Φ the columns of S that belong to row terms, the contrasts of
y are those of Xβ + Φη + ε.
"""

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg import scale_rows
from .._utils.typing import Array, Matrix, Sparse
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
        weighted = Z * weight[:, None]
        if row_basis is None:
            return cls(Z.T @ weighted)
        squares = row_basis.T @ scale_rows(row_basis.tocsr(), weight)
        return cls(Z.T @ weighted, basis_products=row_basis.T @ weighted, basis_squares=squares)

    def __add__(self, other: "Contrasts") -> "Contrasts":
        return Contrasts(*map(operator.add, vars(self).values(), vars(other).values()))

    def times(self, factor: float) -> "Contrasts":
        """Multiply every cross-product by a factor."""
        names = "products", "basis_products", "basis_squares"
        return replace(self, **{name: getattr(self, name) * factor for name in names})

    def in_part(self, share: float) -> "Contrasts":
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
        parts: list[Any] = [None if part is None else part[index] for part in vars(self).values()]
        return Sites(*parts)

    def __add__(self, other: "Sites") -> "Sites":
        parts: list[Any] = list(map(np.concatenate, zip(self.arrays, other.arrays, strict=True)))
        parts += joined(self.supports, other.supports), stacked(self.row_basis, other.row_basis)
        return Sites(*parts)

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
    arrays = keys, columns.points(rows), design.table(rows), rows.weight, rows.v_fine
    each = Sites(*arrays, columns.supports(rows), columns.row_basis(rows)).scaled(surface)
    opens = first_of_runs(keys)
    if opens.all():
        return each, Contrasts(np.zeros((each.table.shape[1],) * 2))

    starts, site_of = np.flatnonzero(opens), np.cumsum(opens) - 1
    weight = np.add.reduceat(each.weight, starts)
    share = each.weight / weight[site_of]
    table = np.add.reduceat(share[:, None] * each.table, starts)
    v_fine = np.add.reduceat(share * each.v_fine, starts)
    sites = replace(each[starts], table=table, weight=weight, v_fine=v_fine)

    repeated = np.flatnonzero(np.bincount(site_of)[site_of] > 1)
    deviation, basis_deviation = each.table[repeated] - sites.table[site_of[repeated]], None
    if each.row_basis is not None:
        means = sparse.csr_array((share, (site_of, np.arange(len(keys))))) @ each.row_basis
        sites = replace(sites, row_basis=means)
        basis_deviation = each.row_basis[repeated] - means[site_of[repeated]]
    # Identical rows are one observation with their weights summed, as scikit-learn expects.
    of_terms = np.nan_to_num(rows.X[:, [*dict(columns.effects), *columns.incomplete]], nan=np.inf)
    covariates = columns.covariate_values(rows)
    is_censored = 0 if rows.censoring is None else rows.censoring != 0  # equal limits are no ties
    serial = np.arange(1, len(rows) + 1) * is_censored
    identity = np.column_stack([site_of, serial, of_terms, covariates, rows.y])[repeated]
    order = np.lexsort(identity.T)
    distinct = np.flatnonzero(first_of_runs(identity[order]))
    distinct_weight = np.add.reduceat(each.weight[repeated[order]], distinct)
    site_weight = weight[np.unique(site_of[repeated])]
    count = len(distinct) - len(site_weight)
    contrasts = Contrasts.of(deviation, basis_deviation, each.weight[repeated] * (count > 0))
    log_determinant = float(np.log(site_weight).sum() - np.log(distinct_weight).sum())
    n_ties = len(repeated) - len(distinct)
    return sites, replace(contrasts, count=count, log_determinant=log_determinant, n_ties=n_ties)


def first_of_runs(values: Array) -> Array:
    """Whether each item, or row, differs from the one before it."""
    differs = values[1:] != values[:-1]
    return np.append(True, differs.any(axis=1) if values.ndim > 1 else differs)[: len(values)]
