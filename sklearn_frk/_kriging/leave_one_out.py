"""Each training row predicted from all the others, at the fitted covariance parameters."""

import numpy as np

from .._data.rows import CHUNK_ROWS
from .._utils.typing import Array
from .._utils.warning import warn
from .._utils.workers import Workers, slices
from .pointwise import krige, require_room
from .posterior import Posterior
from .targets import OwnSites, targets_at

_FULL_LEVERAGE = 1e-11


def leave_one_out(
    posterior: Posterior, include_noise: bool, workers: Workers, by_site: bool = False
) -> tuple[Array, Array]:
    """Means and variances, in the order of the training rows.

    Given the other rows at and near its site, a row is one more independent measurement of a linear
    function of β and η. Removing it divides the residual and the variance by 1 − leverage. A
    family's rows are their working values, and the others' stay as they were fitted. With
    ``by_site``, all the rows of a site go together, and nothing is warned of.
    """
    site_index, design = posterior.training_rows("loo_predict"), posterior.design
    training, response = site_index.rows, design.columns.response
    if response is not None and not response.has_working_rows:
        raise ValueError("This model was saved by a release that had no loo_predict. Fit it again.")
    require_room(posterior, len(training))
    mean, variance = np.empty(training.y.shape), np.empty(len(training))
    total_weight = training.weight.sum(dtype=float)

    def fill(run: slice) -> int:
        index, keys = site_index.order[run], site_index.keys[run]
        rows = site_index.take(index)
        sites, _ = site_index.merged(design, run)
        sites = sites[sites.keys.searchsorted(keys)]
        weight = sites.weight if by_site else rows.weight
        others, table = np.maximum(sites.weight - weight, 0), design.table(rows)
        their_table = sites.table * sites.weight[:, None] - table * weight[:, None]
        their_table /= np.where(others > 0, others, 1)[:, None]
        own = OwnSites(np.arange(len(rows)), others, their_table, sites.v_fine)
        targets = targets_at(posterior, rows.X, sites.v_fine, own=own)

        smooth = targets.smooth_variance(posterior)
        noise = targets.noise / weight
        error = np.maximum(targets.remainder.variance + noise, 1e-300)
        kept = np.maximum(1 - smooth / error, _FULL_LEVERAGE)
        # With a correlated δ the leverage is approximate, but least squares can tell a full one.
        in_mean = np.sum(design.regressors(rows.X) ** 2, axis=1) * rows.weight / total_weight
        if response is None:  # a family's β has a prior
            kept[in_mean > 1 - 1e-9] = _FULL_LEVERAGE
        y = design.columns.y(rows)
        if by_site:  # the site's mean, moved to this row's covariates
            y = y + (sites.table - table) @ np.vstack([-posterior.beta, np.eye(y.shape[1])])
        mean[index] = y - (y - targets.mean(posterior)) / kept[:, None]
        variance[index] = smooth / kept + targets.remainder.variance
        if (surface := posterior.surface) is not None:
            # The fitted surface has seen this row's residual, and would flatter it.
            unseen = surface.without_own_fold(sites.points)
            variance[index] *= unseen / surface(sites.points)
            noise = posterior.local_noise(unseen) / rows.weight
        variance[index] += include_noise * noise
        return int(np.count_nonzero(kept == _FULL_LEVERAGE))

    indispensable = sum(workers.map(fill, site_index.chunks(), "predicting"))
    if indispensable and not by_site:
        warn(
            f"{indispensable} rows each determine a coefficient of the mean on their own, as the "
            "only member of a category does, so their leave-one-out predictions mean nothing."
        )

    is_used = np.zeros(len(training), dtype=bool)
    is_used[site_index.order] = True
    unused = np.flatnonzero(~is_used)  # these were left out from the start
    for run in slices(len(unused), CHUNK_ROWS):
        index = unused[run]
        rows = site_index.take(index)
        v_noise = include_noise / np.where(rows.weight > 0, rows.weight, 1.0)
        mean[index], variance[index] = krige(posterior, rows.X, rows.v_fine, True, workers, v_noise)
    return mean, variance
