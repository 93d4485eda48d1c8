"""The check of a covariance that the user has given, by leaving out each site of a sample."""

import numpy as np
from scipy.spatial import KDTree

from .._data.observations import Observations
from .._data.site_index import SiteIndex
from .._geometry.sphere import Sphere
from .._kriging.pointwise import leave_one_out
from .._kriging.posterior import Posterior
from .._model.observation.distributions import CensoredReadings
from .._model.variogram import Variogram
from .._utils.typing import Array
from .._utils.warning import warn
from .._utils.workers import SERIAL
from .choices.power import some_readings
from .settings import Settings

_N_SITES = 1000
_TOO_LARGE, _TOO_SMALL = 1.35, 0.5  # root mean squares; at the first, 95% intervals hold 85%
_TOO_ALIKE = 0.2  # a correlation of neighbours' errors, which under a true model is below zero
_SIGNIFICANT = 3.5  # standard errors


def warn_of_given_covariance(posterior: Posterior, data: Observations, settings: Settings) -> None:
    """Warn if standardised errors are too large, too small, or alike among neighbours."""
    given = settings.covariance
    is_free = isinstance(given, Variogram) and given.sill is given.range is given.nugget is None
    if isinstance(given, str) or is_free or (found := _errors(posterior, data)) is None:
        return
    points, z = found
    n_sites = len(np.unique(points, axis=0))
    distances, nearest = _nearest_other_site(points)
    size, chance = np.sqrt(np.mean(z**2)), _SIGNIFICANT / np.sqrt(n_sites * z.shape[1])
    tame = np.clip(z, *np.quantile(z, [0.025, 0.975]))
    correlation = np.mean(tame * tame[nearest]) / (np.mean(tame**2) + 1e-300)
    units = "the units of y and of the coordinates"
    if isinstance(given, Variogram) and isinstance(data.geometry.space, Sphere):
        units = "the units of y, and that the range is in km, of which a degree has 111"
    if correlation > max(_TOO_ALIKE, chance):
        finding = f"have a correlation of {correlation:.2f} between neighbours"
        cause = "the map is too flat. The range is probably too short, or the nugget too large"
    elif size > max(_TOO_LARGE, 1 + chance):
        finding, cause = f"are {size:.3g} times their standard errors", "intervals are too narrow. "
        is_close = distances <= np.quantile(distances, 0.2)
        if np.sum(z[is_close] ** 2) > 2 * is_close.mean() * np.sum(z**2):
            cause += "Close sites differ most, so the nugget is probably too small"
        else:
            cause += "The sill or the nugget is probably too small, or the range too long"
    elif size < min(_TOO_SMALL, np.exp(-chance)) and data.family is None:
        finding = f"are {size:.2g} times their standard errors"
        cause = "intervals are too wide. The variances are probably too large, or the range short"
    else:
        return
    kind = "variogram" if isinstance(given, Variogram) else "covariance"
    warn(
        f"The given {kind} does not fit these data: leave-one-out errors {finding}, so {cause}. "
        f"Check {units}, or leave the {kind} out to estimate it."
    )


def _errors(posterior: Posterior, data: Observations) -> tuple[Array, Array] | None:
    """The points and the standardised errors of some clusters of rows, if there are enough."""
    design, index = posterior.design, posterior.site_index
    if index is not None and (given := posterior.readings) is not None:
        left_out = posterior.left_out(data.workers).readings()
        uniform = np.zeros(len(given))
        uniform[index.order] = np.random.RandomState(0).random_sample(len(index.order))
        scores = CensoredReadings(left_out, given.censoring).normal_scores(given.y[:, 0], uniform)
        return design.columns.points(given)[index.order], scores[index.order, None]
    if index is not None:
        kept = np.flatnonzero(np.isin(index.keys, data.runs(_N_SITES).keys))
        rows = index.take(index.order[kept])
    elif data.family is None:
        rows = some_readings(data, _N_SITES)
    else:  # on Dask, a family's working values are not kept
        return None
    index = SiteIndex.of(rows, design, SERIAL)
    if len(np.unique(index.keys)) < 10 + design.rank:
        return None
    mean, variance, noise = leave_one_out(
        posterior.on_sample(index), SERIAL, by_site=True, is_silent=True
    )
    z = (design.y(rows) - mean) / np.sqrt(variance + noise / rows.weight + 1e-300)[:, None]
    return design.columns.points(rows), z


def _nearest_other_site(points: Array) -> tuple[Array, Array]:
    """For each row, the distance to the nearest other site, and a row of that site."""
    sites, first = np.unique(points, return_index=True, axis=0)
    distances, nearest = KDTree(sites).query(points, [min(2, len(sites))])
    return distances[:, 0], first[nearest[:, 0]]
