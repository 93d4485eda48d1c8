"""The terms for the columns that are not linear: their levels, knots and meshes."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from ..._basis.knot_layout import lay_knots
from ..._data.columns import Columns
from ..._data.observations import Observations, observe
from ..._data.rows import Rows
from ..._data.sites import Sites
from ..._model.model import Model
from ..._model.terms.column_effects import (
    ColumnEffect,
    RandomIntercept,
    SetIntercept,
    Spline,
    VaryingSlope,
    bent,
)
from ..._model.terms.mesh_field import MeshField
from ..._model.terms.term import Term
from ..._parameters import Scales
from ..._utils.typing import Array
from ..._utils.warning import warn
from ...exceptions import DataWarning
from ..sampling import sample_readings
from ..settings import Settings
from .knot_count import MESH_LAYOUT, extended_over, sites_beyond
from .starts import variance_floor

_IDENTIFIER_SHARE = 0.9  # of the rows
_MOST_WIDE_LEVELS = 500  # that may be linked to every knot
_LOCAL_SHARE = 0.1  # of the map, within which a level is local if there are more
_SPLINE_INTERVALS = 24
_NARROWEST_INTERVAL = 1 / 200
_FEWEST_INTERVALS = 7.9  # over a column's range; not 8, at which rounding would decide a count
_MOST_SKEW = 1e-5  # the least share of a column's range on either side of its median
_SLOPE_KNOTS = 10  # times √places
_FEWEST_SLOPE_KNOTS = 60
_MOST_SLOPE_KNOTS = 2000


def with_effects(data: Observations, settings: Settings) -> Observations:
    """The data with a term for each effect. A given covariance keeps its knots and meshes."""
    columns = replace(data.design.columns, row_terms=())
    source = data.training.source
    if not columns.with_effects:
        return data
    given: Sequence[Term] = settings.noisy_groups
    if isinstance(settings.covariance, Model):
        given = settings.covariance.terms
    learnt = {(own.column, own.kind): own for own in given if isinstance(own, ColumnEffect)}
    terms: list[ColumnEffect] = []
    term: ColumnEffect
    for column, kind in [*columns.effects, *((column, "sets") for column in columns.shared)]:
        name = settings.names[column]
        earlier = learnt.get((column, kind))
        if kind == "group":
            term = _with_eras(_random_intercept(data, column, name), data, settings)
            if isinstance(earlier, RandomIntercept) and earlier.noise_factors is not None:
                term = replace(term, noise_factors=np.asarray(earlier.v_noise(term.levels)))
        elif kind == "sets":
            term = SetIntercept(column, *_levels_and_reach(data, column))
        else:
            term = earlier or _curve_or_slope(data, column, kind, name)
        if isinstance(term, VaryingSlope) and len(sites_beyond(term.basis, data)):
            term = replace(term, mesh_field=extended_over(term.mesh_field, data))
        if kind != "varying":
            total, value, row = source.reduce(partial(_sums, columns, term), operator.add)
            mean_value = value / total if kind == "smooth" else 0.0
            term = replace(term, mean_value=mean_value, mean_row=row / total)
        terms.append(term)
    columns = replace(data.training.columns, row_terms=tuple(terms))
    return observe(replace(data.training, columns=columns), data.geometry)


def rough_coefficients(data: Observations) -> tuple[Array, Array]:
    """Estimates of the row terms' η and of β, for the stages that come before a model.

    They are a ridge regression on the differences between successive sites, which are mostly
    neighbours, and on those within sites.
    """
    sites = data.sample
    p = data.design.rank
    contrasts = data.totals.contrasts
    assert sites.row_basis is not None
    scale = sites.weight.mean()
    terms = cast(Sequence[ColumnEffect], data.design.columns.row_terms)
    Z = np.diff(sites.table, axis=0)
    Phi = sites.row_basis[1:] - sites.row_basis[:-1]
    # The normal equations, in which z stands for the table and s for the terms' columns of S.
    zz = Z.T @ Z / 2 + contrasts.products / scale
    sz = Phi.T @ Z / 2 + contrasts.basis_products / scale
    ss = Phi.T @ Phi / 2 + contrasts.basis_squares / scale
    variance = data.design.variance
    noise = np.mean(Z[:, p:] ** 2) / 2 + variance_floor(data)
    scales = Scales(variance, noise, variance_floor(data), data.spatial_footprint.diameter)
    starts = [{own.name: own.value for own in term.parameters(scales)} for term in terms]
    blocks = [term.block(own, None).precision for term, own in zip(terms, starts, strict=True)]
    prior = sparse.block_diag([sparse.csr_array(block) for block in blocks])
    system = sparse.bmat([[ss + noise * prior, sz[:, :p]], [sz[:, :p].T, zz[:p, :p] + np.eye(p)]])
    jacobi = sparse.diags_array(1 / system.diagonal())
    rights = np.vstack([sz, zz[:p]])[:, p:].T
    solutions = [cg(system.tocsr(), right, M=jacobi, rtol=1e-8, maxiter=500)[0] for right in rights]
    eta, beta = np.split(np.transpose(solutions), [Phi.shape[1]])
    return eta, beta


def subtract_effects(data: Observations) -> Observations:
    """Subtract a rough estimate of the effects from the samples: pilots would take it for noise."""
    if data.sample.row_basis is None:
        return data
    eta, _ = rough_coefficients(data)
    eta = np.pad(eta, [(0, 0), (data.design.rank, 0)])  # the regressors stay as they are
    contrasts = data.totals.contrasts

    def subtracted(own: Sites) -> Sites:
        return replace(own, table=own.table - own.row_basis @ eta)

    if sparse.issparse(contrasts.basis_squares):
        cross = eta.T @ contrasts.basis_products
        products = contrasts.products - cross - cross.T + eta.T @ (contrasts.basis_squares @ eta)
        contrasts = replace(contrasts, products=products)
    totals = replace(data.totals, contrasts=contrasts)
    other = replace(
        data, sample=subtracted(data.sample), patches=subtracted(data.patches), totals=totals
    )
    other.share_footprints(data)
    return other


def rough_effects(data: Observations, rows: Rows, chosen: list[int]) -> Array:
    """A rough estimate of some columns' effects at some rows, linear parts included."""
    design = data.design
    eta, beta = rough_coefficients(data)
    columns = design.columns
    is_chosen = [
        np.full(len(term.reach.radii), term.column in chosen) for term in columns.row_terms
    ]
    slopes = columns.by_column(design.rotation @ (design.least_squares + beta))[1][chosen]
    linear = np.nan_to_num(rows.X[:, chosen]) @ slopes
    curved = columns.row_basis(rows) @ (eta * np.concatenate(is_chosen)[:, None])
    return np.asarray(curved + linear - linear.mean(axis=0))


def _sums(columns: Columns, term: ColumnEffect, rows: Rows) -> Array:
    """The weighted sums of 1, of the term's column of X, and of its columns of S."""
    values = rows.X[:, term.column]
    weight = rows.weight
    matrix = term.matrix(values, columns.nodes(rows))
    return np.fromiter((weight.sum(), weight @ values, weight @ matrix), object)


def _random_intercept(data: Observations, column: int, name: Any) -> RandomIntercept:
    levels, centres, radii = _levels_and_reach(data, column)
    if np.isnan(levels).all():
        raise ValueError(f"The column {name!r} of X has no level but missing ones. Drop it.")
    if len(levels) > max(_IDENTIFIER_SHARE * data.totals.n_rows, 10):
        warn(
            f"The column {name!r} has {len(levels):,} levels in {data.totals.n_rows:,} rows, so it "
            "is probably an identifier, whose effect cannot be told from the noise. Drop it, or if "
            "it holds amounts, convert it to numbers.",
            DataWarning,
        )
    return RandomIntercept(column, levels, centres, radii)


def _levels_and_reach(data: Observations, column: int) -> tuple[Array, Array, Array]:
    """A column's distinct values, with the centre and the radius of each one's places."""
    extents = partial(_level_extents, data.design.columns, column)
    levels, corners = data.training.source.reduce(extents, _joined_extents)
    negated_lower, upper = np.hsplit(corners, 2)
    radii = np.linalg.norm(upper + negated_lower, axis=1) / 2
    is_local = radii < _LOCAL_SHARE * data.spatial_footprint.diameter / 2
    is_wide = ~is_local | (len(levels) <= _MOST_WIDE_LEVELS)
    radii[is_wide] = np.inf if is_wide.sum() <= _MOST_WIDE_LEVELS else np.nan
    return levels, (upper - negated_lower) / 2, radii


def _with_eras(term: RandomIntercept, data: Observations, settings: Settings) -> RandomIntercept:
    """The term with its levels' mean times, if there is a time that the group is not.

    Only levels that span several times tell their eras' slope from the trend. So the eras are
    scaled down by the share of the times' variance that lies within the levels.
    """
    columns = data.design.columns
    time = columns.coordinates[-1]
    given = settings.covariance
    if columns.time_kind is None or term.column == time:
        return term
    if isinstance(given, Model) and not given.values(term.era_variance):
        return term
    moments = partial(_time_moments, term, time, data.geometry.lower[-1])
    weights, sums, squares = data.training.source.reduce(moments, operator.add)
    mean = sums.sum() / weights.sum()
    variance = squares.sum() / weights.sum() - mean**2
    if variance <= 0:
        return replace(term, eras=np.zeros(len(weights)))
    eras = (sums / weights - mean) / np.sqrt(variance)
    within = max(1 - np.average(eras**2, weights=weights), 0)
    return replace(term, eras=eras * np.sqrt(within))


def _time_moments(term: RandomIntercept, time: int, origin: float, rows: Rows) -> Array:
    """Each level's weighted sums of the powers 0, 1 and 2 of the time since an origin."""
    levels = term.levels.searchsorted(rows.X[:, term.column])
    times = rows.X[:, time] - origin
    count = len(term.levels)
    return np.array([np.bincount(levels, rows.weight * times**power, count) for power in range(3)])


def _level_extents(columns: Columns, column: int, rows: Rows) -> tuple[Array, Array]:
    """The levels in some rows, and each one's bounding box as (−lower corner, upper corner).

    In that form, boxes are joined by one maximum.
    """
    places = columns.geometry.places(columns.points(rows))
    supports = columns.supports(rows)
    radii = 0 if supports is None else supports.radii[:, None]
    return _joined_extents((rows.X[:, column], np.hstack([-places, places]) + radii))


def _joined_extents(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    values, corners = map(np.concatenate, zip(*parts, strict=True))
    order = values.argsort()
    levels, starts = np.unique(values[order], return_index=True)
    return levels, np.maximum.reduceat(corners[order], starts)


def _curve_or_slope(data: Observations, column: int, kind: str, name: Any) -> ColumnEffect:
    source = data.training.source
    negated_lowest, highest = source.reduce(partial(_extremes, column), _greater)
    lowest = -negated_lowest
    if highest == lowest:
        raise ValueError(
            f"The column {name!r} of X is constant, so it has no {kind} effect. Drop it."
        )
    if kind == "smooth":
        return _spline(column, sample_readings(data).X[:, column], lowest, highest)
    total, first, second = source.reduce(partial(_moments, column, lowest), operator.add)
    count = np.clip(_SLOPE_KNOTS * np.sqrt(data.n_places), _FEWEST_SLOPE_KNOTS, _MOST_SLOPE_KNOTS)
    (field,) = MeshField.on(lay_knots(data.spatial_footprint, int(count), 1, MESH_LAYOUT))
    scale = np.sqrt(second / total - (first / total) ** 2)
    return VaryingSlope(column, field, float(scale), mean_value=float(lowest + first / total))


def _extremes(column: int, rows: Rows) -> Array:
    """Minus the least value of a column, and its greatest, so that chunks join by a maximum."""
    values = rows.X[:, column]
    return np.asarray(np.max([-values, values], axis=1, initial=-np.inf))


def _greater(first: Array, second: Array) -> Array:
    return np.asarray(np.maximum(first, second))


def _moments(column: int, origin: float, rows: Rows) -> Array:
    """The weighted sums of the powers 0, 1 and 2 of a column's distance from an origin."""
    return np.asarray(rows.weight @ (rows.X[:, [column]] - origin) ** np.arange(3))


def _spline(column: int, values: Array, lowest: float, highest: float) -> Spline:
    """A spline on the logarithmic scale that puts the column's median midway in its range."""
    shares = (np.unique(np.append(values, [lowest, highest])) - lowest) / (highest - lowest)
    median = float(np.clip(np.median(shares), _MOST_SKEW, 1 - _MOST_SKEW))
    bend = (1 - 2 * median) / median**2
    knots = _spline_knots(bent(shares, bend))
    if bend:
        knots = np.expm1(knots * np.log1p(bend)) / bend
    return Spline(column, np.append(lowest + knots * (highest - lowest), highest), bend)


def _spline_knots(positions: Array) -> Array:
    """Knots from 0 to short of 1, at the quantiles of distinct positions that do not crowd."""
    levels = np.arange(1, _SPLINE_INTERVALS) / _SPLINE_INTERVALS
    knots = [0.0]
    for knot in np.quantile(positions, levels):
        if knots[-1] + _NARROWEST_INTERVAL < knot < 1 - _NARROWEST_INTERVAL:
            knots.append(knot)
    # A long tail has few quantiles, so its intervals are divided.
    counts = np.ceil(np.diff(knots, append=1) * _FEWEST_INTERVALS).astype(int)
    parts = map(partial(np.linspace, endpoint=False), knots, [*knots[1:], 1], counts)
    return np.concatenate(list(parts))
