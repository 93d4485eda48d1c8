"""Leave-one-out prediction of the training rows, in closed form.

Given the other rows at and near its site, a row is one more independent measurement of a linear
function of β and η. Its *leverage* is the posterior variance of that function over the variance of
the measurement's error. Removing the row divides its residual, and that posterior variance, by
1 − leverage, as in any linear model.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._data.rows import CHUNK_ROWS, Rows
from .._data.site_index import SiteIndex
from .._data.sites import Sites
from .._linalg import scale_rows
from .._model.fine_scale.correlated_delta import MaternFineScale
from .._model.fine_scale.vecchia import whitening
from .._observation.observation_models import LinearPredictor
from .._utils.typing import Array, Sparse
from .._utils.workers import SERIAL, Workers, slices
from .pointwise import krige, require_room
from .posterior import Posterior
from .targets import OwnSites, Remainder, Targets, targets_at

_FULL_LEVERAGE_GAP = 1e-11  # the 1 − leverage of a row whose leverage is 1
_LEAST_SQUARES_GAP = 1e-9  # a least-squares leverage that comes this close to 1 is 1
_HIGH_LEVERAGE = 0.8  # above this, 1 / (1 − leverage) magnifies any error over fivefold
_LEAST_VARIANCE = 1e-300  # keeps a leverage finite where there is no noise


def leave_one_out(posterior: Posterior, workers: Workers, by_site: bool = False) -> LinearPredictor:
    """The linear predictor at each training row, given all the others.

    A family's rows are their working values, and the others' stay as they were fitted. With
    ``by_site``, all the rows of a site are left out together. A row that alone determines a
    coefficient of the mean cannot be predicted, and gets a mean of NaN and an infinite variance.
    """
    site_index = posterior.training_rows("loo_predict")
    if not posterior.design.observation.is_normal:  # its rows hold no working values
        raise ValueError("This model was saved by a release that had no loo_predict. Fit it again.")
    n_rows = len(site_index.rows)
    require_room(posterior, n_rows)
    result = LinearPredictor(np.empty(site_index.rows.y.shape), np.empty(n_rows), np.empty(n_rows))
    deletion = _RowDeletion(posterior, site_index, by_site)

    def fill(run: slice) -> None:
        _put(result, site_index.order[run], deletion.predict(run))

    list(workers.map(fill, site_index.chunks(), "predicting"))
    _fill_unfitted_rows(result, posterior, site_index, workers)
    return result


def _put(result: LinearPredictor, positions: Array, part: LinearPredictor) -> None:
    result.mean[positions] = part.mean
    result.variance[positions] = part.variance
    result.noise[positions] = part.noise


def _fill_unfitted_rows(
    result: LinearPredictor, posterior: Posterior, site_index: SiteIndex, workers: Workers
) -> None:
    """Krige, as new rows, those that the fit did not use: weights of zero, copies and outliers."""
    is_filled = np.zeros(len(site_index.rows), dtype=bool)
    is_filled[site_index.order] = True
    if posterior.at_unweighted is not None:
        unweighted = site_index.unweighted()
        _put(result, unweighted, LinearPredictor(*posterior.at_unweighted))
        is_filled[unweighted] = True
    unfilled = np.flatnonzero(~is_filled)
    for run in slices(len(unfilled), CHUNK_ROWS):
        rows = site_index.take(unfilled[run])
        _put(result, unfilled[run], krige(posterior, rows, with_variance=True, workers=workers))


class _Measurements(NamedTuple):
    """Rows as independent measurements of linear functions of β and η."""

    y: Array
    residual: Array  # y less the posterior mean of the function
    smooth_variance: Array  # the posterior variance of the function
    error_variance: Array  # of the measurement: that of the remainder and of ε
    remainder_variance: Array
    unit_noise: Array  # the variance of ε in a row of weight 1


class _RowDeletion:
    """The formula for the deletion of a row, applied to one chunk of the fitted rows at a time."""

    def __init__(self, posterior: Posterior, site_index: SiteIndex, by_site: bool) -> None:
        self._posterior = posterior
        self._design = posterior.design
        self._site_index = site_index
        self._by_site = by_site
        self._total_weight = site_index.rows.weight.sum(dtype=float)

    def predict(self, run: slice) -> LinearPredictor:
        """The predictions of the rows ``order[run]``."""
        index = self._site_index
        rows = index.take(index.order[run])
        distinct_sites, _ = index.merged(self._design, run)
        sites = distinct_sites[distinct_sites.keys.searchsorted(index.keys[run])]  # one for a row
        measured = self._measurements(rows, sites)

        leverage = measured.smooth_variance / measured.error_variance
        gap = np.maximum(1 - leverage, _FULL_LEVERAGE_GAP)
        mean = measured.y - measured.residual / gap[:, None]
        variance = measured.smooth_variance / gap + measured.remainder_variance

        unit_noise = measured.unit_noise
        surface = self._posterior.surface
        if surface is not None:
            # The fitted surface has seen this row's residual, so use the one without its fold.
            held_out = surface.without_own_fold(sites.points)
            variance *= held_out / surface(sites.points)
            unit_noise = self._posterior.local_noise(held_out) * self._design.columns.v_noise(rows)
        variance += self._posterior.v_missed * unit_noise
        is_unpredictable = self._determines_a_coefficient(rows)
        mean[is_unpredictable] = np.nan
        variance[is_unpredictable] = np.inf
        return LinearPredictor(mean, variance, unit_noise)

    def _measurements(self, rows: Rows, sites: Sites) -> _Measurements:
        """The rows as measurements, given the other rows at and near their ``sites``."""
        posterior = self._posterior
        table = self._design.table(rows)
        v_noise = self._design.columns.v_noise(rows)
        weight = sites.weight if self._by_site else rows.weight / v_noise
        others = self._other_rows(rows, table, weight, sites)
        targets = targets_at(posterior, replace(rows, v_fine=sites.v_fine), own=others)

        y = self._design.y(rows)
        residual = y - targets.mean(posterior)
        if self._by_site:  # the measurement is the site's mean, moved to this row's covariates
            shift = (sites.table - table) @ np.vstack([-posterior.beta, np.eye(y.shape[1])])
            y = y + shift
            residual = residual + shift
        smooth = targets.smooth_variance(posterior)
        noise = targets.noise / v_noise / weight
        remainder = targets.remainder.variance
        error = np.maximum(remainder + noise, _LEAST_VARIANCE)

        # Kriging has other neighbours than the fit had, which could let a leverage exceed 1.
        is_high = (smooth > _HIGH_LEVERAGE * error) & (others.weight == 0)
        if posterior.fine_field is not None and is_high.any():
            as_fitted = self._vecchia_residuals(sites.keys[is_high])
            residual[is_high], smooth[is_high], error[is_high] = as_fitted
            remainder = np.where(is_high, np.maximum(error - noise, 0), remainder)
        return _Measurements(y, residual, smooth, error, remainder, np.asarray(targets.noise))

    def _other_rows(self, rows: Rows, table: Array, weight: Array, sites: Sites) -> OwnSites:
        """Each row's site, merged again without that row, which has this table and weight."""
        other_weight = np.maximum(sites.weight - weight, 0)
        divisor = np.where(other_weight > 0, other_weight, 1)
        site_factor = sites.weight / divisor
        row_factor = weight / divisor
        other_table = sites.table * site_factor[:, None] - table * row_factor[:, None]
        other_basis = None
        row_basis = self._design.columns.row_basis(rows)
        if row_basis is not None:
            of_site = scale_rows(sites.row_basis, site_factor)
            other_basis = of_site - scale_rows(row_basis, row_factor)
        return OwnSites(np.arange(len(rows)), other_weight, other_table, sites.v_fine, other_basis)

    def _determines_a_coefficient(self, rows: Rows) -> Array:
        """Whether each row has a leverage of 1 in least squares, and therefore in the model.

        The model's own leverage is too approximate to tell, if δ is correlated. The inference needs
        a flat prior on β, which no family, sample of the rows or shrunk slope has.
        """
        posterior = self._posterior
        is_flat = posterior.slope_stds is None and not np.any(posterior.beta_precision)
        if not (posterior.model.observation.is_normal and is_flat):
            return np.zeros(len(rows), dtype=bool)
        squared_norms = np.sum(self._design.regressors(rows) ** 2, axis=1)
        leverage = squared_norms * rows.weight / self._total_weight
        return np.asarray(leverage > 1 - _LEAST_SQUARES_GAP)

    def _vecchia_residuals(self, keys: Array) -> tuple[Array, Array, Array]:
        """Some sites' residuals given all others, in the fit's own Vecchia approximation.

        Their variances due to β and η, and due to δ + ε, come second and third.
        """
        posterior = self._posterior
        sites = posterior.sites
        A = self._whitening
        columns = A[:, sites.keys.searchsorted(keys)]
        error = 1 / columns.multiply(columns).sum(axis=0)
        contrasts = (sparse.diags_array(error) @ columns.T @ A).tocsr()
        used = np.unique(contrasts.indices)
        on_eta = contrasts[:, used] @ sites[used].nodes.matrices(posterior.basis)[0]
        on_beta, y = np.hsplit(contrasts @ sites.table, [self._design.rank])
        fitted_less_y = Targets(-y, on_beta, on_eta, Remainder(error, {}))
        return -fitted_less_y.mean(posterior), fitted_less_y.smooth_variance(posterior), error

    @cached_property
    def _whitening(self) -> Sparse:
        """The matrix A of the fit, for which A'A is the precision of δ + ε at the sites."""
        model = self._posterior.model
        sites = self._posterior.sites
        assert isinstance(model.fine_scale, MaternFineScale)
        rule = model.fine_scale.neighbours
        neighbours = rule.ordering(rule.ranking(self._design, sites), SERIAL).neighbours
        return whitening(self._design, model.errors, sites.scaled(model.local_variance), neighbours)
