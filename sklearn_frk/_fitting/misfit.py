"""The check of a covariance that the user has given, by leaving out sites and blocks of places."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2, norm

from .._data.observations import Observations
from .._data.row_folds import RowFolds
from .._data.station_groupings import place_columns, usual_distances
from .._geometry.spatial_folds import blocks_of_width
from .._geometry.sphere import Sphere
from .._kriging.distributions import predictive_left_out
from .._kriging.posterior import Posterior
from .._model.variogram import Variogram
from .._observation.distributions import CensoredReadings
from .._utils.typing import Array
from .._utils.warning import warn
from ..exceptions import ModelWarning
from .held_out import left_out_places, left_out_sample, lies_in_clusters, normal_data, sites_as_rows
from .sampling import sample_readings
from .settings import Settings

_N_SITES = 1000
_N_KNOWN_SITES = 10_000
_N_BLOCKS = 300
_N_FOLDS = 3
_TOO_LARGE = 1.35  # a root mean square, at which 95% intervals hold 85%
_TOO_SMALL = 0.5
_TOO_ALIKE = 0.2  # a correlation of neighbours' errors, which under a true model is below zero
_SIGNIFICANT = 3.5  # standard errors


def warn_of_given_covariance(posterior: Posterior, data: Observations, settings: Settings) -> None:
    """Warn if standardised errors are too large, too small, or alike among neighbours."""
    given = settings.covariance
    if isinstance(given, str):
        return
    if isinstance(given, Variogram) and not (given._has_length or given._has_variance):
        return
    finding = _at_single_sites(posterior, data) or _at_far_places(posterior, data)
    if finding is None:
        return
    units = "the units of y and of the coordinates"
    if isinstance(given, Variogram) and isinstance(data.geometry.space, Sphere):
        units = "the units of y, and that the range is in km, of which a degree has 111"
    kind = "variogram" if isinstance(given, Variogram) else "covariance"
    warn(
        f"The given {kind} does not fit these data: {finding}. "
        f"Check {units}, or leave the {kind} out to estimate it.",
        ModelWarning,
    )


def _at_single_sites(posterior: Posterior, data: Observations) -> str | None:
    """What is wrong with the errors when each site is left out, if anything is."""
    found = _left_out_errors(posterior, data)
    if found is None:
        return None
    points, z = found
    count = len(np.unique(points, axis=0)) * z.shape[1]
    distances, nearest = _nearest_other_site(points)
    clipped = np.clip(z, *np.quantile(z, [0.025, 0.975]))
    correlation = np.mean(clipped * clipped[nearest]) / (np.mean(clipped**2) + 1e-300)
    if correlation > max(_TOO_ALIKE, _SIGNIFICANT / np.sqrt(count)):
        return (
            f"leave-one-out errors have a correlation of {correlation:.2f} between neighbours, so "
            "the map is too flat. The range is probably too short, or the nugget too large"
        )
    is_close = distances <= np.quantile(distances, 0.2)
    cause = "The sill or the nugget is probably too small, or the range too long"
    if np.sum(z[is_close] ** 2) > 2 * is_close.mean() * np.sum(z**2):
        cause = "Close sites differ most, so the nugget is probably too small"
    return _of_wrong_size("leave-one-out errors", z, count / 2, cause, data)


def _at_far_places(posterior: Posterior, data: Observations) -> str | None:
    """What is wrong with the errors at places as far from the data as the map's, if anything is.

    Within a cluster or at a station, leaving out a site tests little but the nugget.
    """
    z = _held_out_errors(posterior, data)
    if z is None:
        return None
    cause = "The sill is probably too small, or the range too long"
    return _of_wrong_size("errors at held-out places", z, z.size * 2 / 3, cause, data)


def _of_wrong_size(
    errors: str, z: Array, degrees: float, if_large: str, data: Observations
) -> str | None:
    """What is wrong with the size of standardised errors, by a χ² test, if anything is.

    Errors that share neighbours are correlated, and so have fewer degrees of freedom than values.
    """
    size = np.sqrt(np.mean(z**2))
    least, most = np.sqrt(chi2.ppf(norm.cdf([-_SIGNIFICANT, _SIGNIFICANT]), degrees) / degrees)
    finding = f"{errors} are {size:.3g} times their standard errors, so intervals are too"
    if size > max(_TOO_LARGE, most):
        return f"{finding} narrow. {if_large}"
    if size < min(_TOO_SMALL, least) and data.family is None:
        return f"{finding} wide. The variances are probably too large, or the range short"
    return None


def _left_out_errors(posterior: Posterior, data: Observations) -> tuple[Array, Array] | None:
    """The points and the standardised errors of some clusters of rows, if there are enough."""
    design = posterior.design
    index = posterior.site_index
    given = posterior.readings
    if index is not None and given is not None:  # some rows are censored
        readings = predictive_left_out(posterior, data.workers).readings()
        uniform = np.zeros(len(given))
        uniform[index.order] = np.random.RandomState(0).random_sample(len(index.order))
        scores = CensoredReadings(readings, given.censoring).normal_scores(given.y[:, 0], uniform)
        return design.columns.points(given)[index.order], scores[index.order, None]
    left_out = left_out_sample(posterior, data, _N_SITES, by_site=True)
    return None if left_out is None else (design.columns.points(left_out.rows), left_out.scores)


def _held_out_errors(posterior: Posterior, data: Observations) -> Array | None:
    """Standardised errors from the other folds of places, at one row in each block of the map."""
    index = posterior.site_index
    columns = data.design.columns
    if not lies_in_clusters(data) or (index is None and data.family):
        return None
    _, to_map = usual_distances(columns, sites_as_rows(data))
    data = normal_data(posterior, data.workers) if data.family else data
    data = replace(data, sample=data.sample[:: 1 + len(data.sample) // _N_KNOWN_SITES])
    if index is None:
        rows = sample_readings(data, _N_KNOWN_SITES)
    else:
        rows = index.take(index.order[:: 1 + len(index.order) // _N_KNOWN_SITES])
    space, chosen = place_columns(columns, rows.X)
    random = np.random.RandomState(0)
    rows = rows.take(random.permutation(len(rows)))
    blocks = blocks_of_width(space.embed(rows.X[:, chosen]), 2 * to_map, random)
    _, first_in_block = np.unique(blocks, return_index=True)
    rows = rows.take(first_in_block)
    if len(rows) < 2 * _N_FOLDS:
        return None
    # Folds of these rows, not of all the sites, share out the map however the sites crowd.
    folds = RowFolds.of(columns, rows.X, _N_FOLDS)
    rows = rows.take(random.permutation(len(rows))[:_N_BLOCKS])
    return left_out_places(posterior.model, data, folds, rows).scores


def _nearest_other_site(points: Array) -> tuple[Array, Array]:
    """For each row, the distance to the nearest other site, and a row of that site."""
    sites, first = np.unique(points, return_index=True, axis=0)
    distances, nearest = KDTree(sites).query(points, [min(2, len(sites))])
    return distances[:, 0], first[nearest[:, 0]]
