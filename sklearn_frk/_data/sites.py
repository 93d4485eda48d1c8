"""Rows merged by site.

Rows at one site share Sη and δ. So they split, without loss, into their weighted mean, and
contrasts about it that hold measurement error alone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.typing import Array
from .design import Design
from .rows import Rows
from .supports import Nodes, Supports, joined
from .surface import VarianceSurface


@dataclass(frozen=True)
class Contrasts:
    """What repeated rows say beyond their sites' means."""

    products: Array  # weighted cross-products of Z about those means
    count: int = 0  # degrees of freedom
    log_determinant: float = 0.0  # of their covariance, when σε² = 1
    n_ties: int = 0  # rows that merged with an identical one

    def __add__(self, other: "Contrasts") -> "Contrasts":
        return Contrasts(
            self.products + other.products,
            self.count + other.count,
            self.log_determinant + other.log_determinant,
            self.n_ties + other.n_ties,
        )

    def in_part(self, share: float) -> "Contrasts":
        """Scale them down, as if only a share of the repeated rows had been read."""
        count = round(share * self.count)
        share = count / self.count if self.count else 0.0
        return Contrasts(share * self.products, count, share * self.log_determinant)


@dataclass(frozen=True)
class Sites:
    """Distinct sites, in the order of their keys."""

    keys: Array
    points: Array  # of areas, the centres
    table: Array  # the weighted mean of Z = [X, y]
    weight: Array  # the sum of the rows' weights: 1 / v_ε of that mean
    v_fine: Array
    supports: Supports | None = None  # None if the model knows only points

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """The fields that are plain arrays, which are all but the supports."""
        return self.keys, self.points, self.table, self.weight, self.v_fine

    @property
    def nodes(self) -> Nodes:
        """What each site's value is the mean over."""
        return Nodes.of(self.points, self.supports)

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: slice | Array) -> "Sites":
        parts: list[Any] = [None if part is None else part[index] for part in vars(self).values()]
        return Sites(*parts)

    def __add__(self, other: "Sites") -> "Sites":
        parts: list[Any] = list(map(np.concatenate, zip(self.arrays, other.arrays, strict=True)))
        return replace(Sites(*parts), supports=joined(self.supports, other.supports))

    def scaled(self, surface: VarianceSurface | None) -> "Sites":
        """Put a local variance into v_δ and v_ε."""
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
    points, supports = columns.points(rows), columns.supports(rows)
    each = Sites(keys, points, design.table(rows), rows.weight, rows.v_fine, supports)
    each = each.scaled(surface)
    opens = first_of_runs(keys)
    if opens.all():
        return each, Contrasts(np.zeros((each.table.shape[1],) * 2))

    starts, site_of = np.flatnonzero(opens), np.cumsum(opens) - 1
    weight = np.add.reduceat(each.weight, starts)
    share = each.weight / weight[site_of]
    sites = replace(
        each[starts],
        table=np.add.reduceat(share[:, None] * each.table, starts),
        weight=weight,
        v_fine=np.add.reduceat(share * each.v_fine, starts),
    )

    repeated = np.flatnonzero(np.bincount(site_of)[site_of] > 1)
    deviation = each.table[repeated] - sites.table[site_of[repeated]]
    # Identical rows are one observation with their weights summed, as scikit-learn expects.
    identity = np.column_stack([site_of, columns.covariate_values(rows), rows.y])[repeated]
    order = np.lexsort(identity.T)
    distinct = np.flatnonzero(first_of_runs(identity[order]))
    distinct_weight = np.add.reduceat(each.weight[repeated[order]], distinct)
    site_weight = weight[np.unique(site_of[repeated])]
    count = len(distinct) - len(site_weight)
    return sites, Contrasts(
        deviation.T @ (deviation * each.weight[repeated, None]) * (count > 0),
        count,
        float(np.log(site_weight).sum() - np.log(distinct_weight).sum()),
        len(repeated) - len(distinct),
    )


def first_of_runs(values: Array) -> Array:
    """Whether each item, or row, differs from the one before it."""
    differs = values[1:] != values[:-1]
    return np.append(True, differs.any(axis=1) if values.ndim > 1 else differs)[: len(values)]
