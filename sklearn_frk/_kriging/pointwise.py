"""Kriging of each target on its own, a chunk at a time: new rows, and left-out training rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from .._data.rows import CHUNK_ROWS, Rows
from .._data.site_index import sorted_keys
from .._linalg import scale_rows
from .._model.fine_scale.correlated_delta import MaternFineScale
from .._model.fine_scale.vecchia import whitening
from .._observation.observation_models import LinearPredictor
from .._utils.memory import require_memory
from .._utils.typing import Array, Sparse
from .._utils.warning import warn
from .._utils.workers import SERIAL, Workers, slices
from ..exceptions import ExtrapolationWarning
from .neighbourhoods import by_tile
from .targets import OwnSites, Remainder, Targets, targets_at

if TYPE_CHECKING:
    from .posterior import Posterior

_FULL_LEVERAGE = 1e-11
_HIGH_LEVERAGE = 0.8  # above this, 1 / (1 − leverage) magnifies any error over fivefold


class Components(NamedTuple):
    """The parts of a prediction: x'β, S'η and δ."""

    mean: Array
    basis: Array
    fine_scale: Array


def require_room(posterior: Posterior, count: int, n_results: int = 2) -> None:
    """Refuse results that would not fit in memory, beside the work on one chunk."""
    n_fields = posterior.beta.shape[1]
    require_memory(
        count * (n_results * n_fields + 3) + chunk_floats(posterior, count),
        f"Predicting {n_fields:,} field(s) at {count:,} points",
        "Predict them in batches, or pass a Dask collection to predict.",
    )


def chunk_floats(posterior: Posterior, count: int) -> float:
    """The floats of work space for kriging at ``count`` points, a chunk at a time."""
    basis, n_columns = posterior.basis, len(posterior.design.rotation) + posterior.beta.shape[1]
    per_point = 8 * basis.functions_per_point + 6 * n_columns + 20
    if posterior.surface is not None:
        per_point += 4 * posterior.surface.basis.functions_per_point
    if (field := posterior.fine_field) is not None:
        per_point += 12 * field.n_neighbours + 6 * basis.widened(field.radius).functions_per_point
    return float(min(count, CHUNK_ROWS // posterior.breadth) * per_point)


def krige(
    posterior: Posterior, rows: Rows, with_variance: bool, workers: Workers
) -> LinearPredictor:
    """The kriging mean, with a column for each field. The variances are empty unless asked for."""
    require_room(posterior, len(rows))
    mean = np.empty((len(rows), posterior.beta.shape[1]))
    variance, noise = np.empty((2, len(rows) * with_variance))

    def fill(local: Posterior, index: Array, chunk: Rows) -> None:
        targets = targets_at(local, chunk, with_variance)
        mean[index] = targets.mean(posterior)
        if with_variance:
            variance[index] = targets.smooth_variance(posterior) + targets.remainder.variance
            noise[index] = targets.noise

    _for_each_chunk(fill, posterior, rows, workers)
    return LinearPredictor(mean, variance, noise)


def components(posterior: Posterior, rows: Rows, workers: Workers) -> Components:
    """The kriging mean, split into x'β, S'η and δ."""
    require_room(posterior, len(rows), n_results=3)
    parts = Components(*np.empty((3, len(rows), posterior.beta.shape[1])))
    design = posterior.design

    def fill(local: Posterior, index: Array, chunk: Rows) -> None:
        regressors = design.regressors(chunk)
        (S,) = design.columns.nodes(chunk).matrices(posterior.basis)
        targets = targets_at(local, chunk, with_variance=False)
        parts.mean[index] = regressors @ (design.least_squares + posterior.beta)
        parts.basis[index] = S @ posterior.eta
        # Term by term, so that a white δ is exactly zero at new sites.
        parts.fine_scale[index] = (
            (targets.offset - regressors @ design.least_squares)
            + (targets.on_beta - regressors) @ posterior.beta
            + (targets.on_eta - S) @ posterior.eta
        )

    _for_each_chunk(fill, posterior, rows, workers)
    return parts


def _for_each_chunk(
    fill: Callable[[Posterior, Array, Rows], None],
    posterior: Posterior,
    rows: Rows,
    workers: Workers,
) -> None:
    """Call ``fill`` on chunks that are compact in space, and so need little of the factor."""
    order = np.arange(len(rows))
    if len(order) > CHUNK_ROWS:
        _, order = sorted_keys(posterior.design, rows, workers)

    def fill_run(run: slice) -> None:
        chunk = rows.take(order[run])
        for local, own in by_tile(posterior, chunk):
            fill(local, order[run][own], chunk.take(own))

    runs = slices(len(order), max(CHUNK_ROWS // posterior.breadth, 1))
    list(workers.map(fill_run, runs, "predicting"))


def leave_one_out(
    posterior: Posterior, workers: Workers, by_site: bool = False, is_silent: bool = False
) -> LinearPredictor:
    """The linear predictor at each training row, given all the others.

    Given the other rows at and near its site, a row is one more independent measurement of a linear
    function of β and η. Removing it divides the residual and the variance by 1 − leverage. A
    family's rows are their working values, and the others' stay as they were fitted. With
    ``by_site``, all the rows of a site go together.
    """
    site_index, design = posterior.training_rows("loo_predict"), posterior.design
    training = site_index.rows
    if not design.observation.is_normal:  # its rows hold no working values
        raise ValueError("This model was saved by a release that had no loo_predict. Fit it again.")
    require_room(posterior, len(training))
    mean, (variance, unit_noise) = np.empty(training.y.shape), np.empty((2, len(training)))
    total_weight = training.weight.sum(dtype=float)

    whitening_of_fit = cache(partial(_whitening, posterior))

    def fill(run: slice) -> int:
        index, keys = site_index.order[run], site_index.keys[run]
        rows = site_index.take(index)
        sites, _ = site_index.merged(design, run)
        sites = sites[sites.keys.searchsorted(keys)]
        weight = sites.weight if by_site else rows.weight
        others, table = np.maximum(sites.weight - weight, 0), design.table(rows)
        of_site, of_row = np.array([sites.weight, weight]) / np.where(others > 0, others, 1)
        their_table, their_basis = sites.table * of_site[:, None] - table * of_row[:, None], None
        if (row_basis := design.columns.row_basis(rows)) is not None:
            their_basis = scale_rows(sites.row_basis, of_site) - scale_rows(row_basis, of_row)
        own = OwnSites(np.arange(len(rows)), others, their_table, sites.v_fine, their_basis)
        targets = targets_at(posterior, replace(rows, v_fine=sites.v_fine), own=own)

        smooth = targets.smooth_variance(posterior)
        noise = targets.noise / weight
        error = np.maximum(targets.remainder.variance + noise, 1e-300)
        residual = (y := design.y(rows)) - targets.mean(posterior)
        if by_site:  # the site's mean, moved to this row's covariates
            shift = (sites.table - table) @ np.vstack([-posterior.beta, np.eye(y.shape[1])])
            y, residual = y + shift, residual + shift
        remainder = targets.remainder.variance
        is_high = (smooth > _HIGH_LEVERAGE * error) & (others == 0)
        if posterior.fine_field is not None and is_high.any():
            found = _vecchia_residuals(posterior, whitening_of_fit(), keys[is_high])
            residual[is_high], smooth[is_high], error[is_high] = found
            remainder = np.where(is_high, np.maximum(error - noise, 0), remainder)
        kept = np.maximum(1 - smooth / error, _FULL_LEVERAGE)
        # With a correlated δ the leverage is approximate, but least squares can tell a full one.
        in_mean = np.sum(design.regressors(rows) ** 2, axis=1) * rows.weight / total_weight
        # That holds only for a flat prior on β, which neither a family nor a sample of rows has.
        if posterior.model.observation.is_normal and not np.any(posterior.beta_precision):
            kept[in_mean > 1 - 1e-9] = _FULL_LEVERAGE
        mean[index] = y - residual / kept[:, None]
        variance[index], unit_noise[index] = smooth / kept + remainder, targets.noise
        if (surface := posterior.surface) is not None:
            # The fitted surface has seen this row's residual, so use the one without its fold.
            unseen = surface.without_own_fold(sites.points)
            variance[index] *= unseen / surface(sites.points)
            unit_noise[index] = posterior.local_noise(unseen)
        return int(np.count_nonzero(kept == _FULL_LEVERAGE))

    indispensable = sum(workers.map(fill, site_index.chunks(), "predicting"))
    if indispensable and not is_silent:
        warn(
            f"{indispensable} rows each determine a coefficient of the mean on their own, as the "
            "only member of a category does, so their leave-one-out predictions mean nothing.",
            ExtrapolationWarning,
        )

    is_used = np.zeros(len(training), dtype=bool)
    is_used[site_index.order] = True
    if posterior.at_unweighted is not None:
        index = site_index.unweighted()
        mean[index], variance[index], unit_noise[index] = posterior.at_unweighted
        is_used[index] = True
    unused = np.flatnonzero(~is_used)  # these were left out from the start
    for run in slices(len(unused), CHUNK_ROWS):
        index = unused[run]
        found = krige(posterior, site_index.take(index), True, workers)
        mean[index], variance[index], unit_noise[index] = found
    return LinearPredictor(mean, variance, unit_noise)


def _whitening(posterior: Posterior) -> Sparse:
    """The matrix A of the fit, for which A'A is the precision of δ + ε at the sites."""
    model, design, sites = posterior.model, posterior.design, posterior.sites
    assert isinstance(model.fine_scale, MaternFineScale)
    rule = model.fine_scale.neighbours
    neighbours = rule.ordering(rule.ranking(design, sites), SERIAL).neighbours
    return whitening(design, model.errors, sites.scaled(posterior.surface), neighbours)


def _vecchia_residuals(posterior: Posterior, A: Sparse, keys: Array) -> tuple[Array, ...]:
    """Some sites' residuals given all others, and their variances from β and η and from δ + ε.

    These use the fit's own A. Kriging has other neighbours, which could let a leverage exceed 1.
    """
    sites, p = posterior.sites, posterior.design.rank
    columns = A[:, sites.keys.searchsorted(keys)]
    error = 1 / columns.multiply(columns).sum(axis=0)
    contrasts = (sparse.diags_array(error) @ columns.T @ A).tocsr()
    used = np.unique(contrasts.indices)
    on_eta = contrasts[:, used] @ sites[used].nodes.matrices(posterior.basis)[0]
    table = contrasts @ sites.table
    fitted = Targets(-table[:, p:], table[:, :p], on_eta, Remainder(error, {}))
    return -fitted.mean(posterior), fitted.smooth_variance(posterior), error
