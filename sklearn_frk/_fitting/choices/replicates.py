"""What the rows that share a site show: ties from rounding, and counts that scatter too much."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..._data.observations import Observations, observe
from ..._data.sites import first_of_runs
from ..._kriging.pointwise import krige
from ..._kriging.posterior import Posterior
from ..._model.model import Model
from ..._observation.families import Binomial
from ..._observation.observation_models import Generalized
from ..._utils.floats import TINY
from ..sampling import sample_rows
from ..settings import Settings

_FEWEST_DIFFERENCES = 10
_ROUNDING_STEPS = 2.5  # of the last digit, within which replicates often tie
_LEAST_SCORE = 3.0  # standard errors of Pearson's statistic
_MOST_CORRELATION = 0.95  # between the trials of a row
_MOST_DISPERSION = 100.0


def with_rounded_replicates(data: Observations) -> Observations:
    """Count identical rows as replicates, if the others differ by a step or two of the last digit.

    Otherwise they are copies of one reading, and count as its weight.
    """
    contrasts = data.totals.contrasts
    if data.family or not contrasts.n_ties or contrasts.count < _FEWEST_DIFFERENCES:
        return data
    rows = sample_rows(data)
    _, multiplicities = np.unique(rows.fingerprints(), return_counts=True)
    if np.gcd.reduce(multiplicities) > 1:  # the whole table has been copied
        return data
    keys = data.design.columns.keys(rows)
    order = np.lexsort([rows.y[:, 0], keys])
    differences = np.diff(rows.y[order, 0])[~first_of_runs(keys[order])[1:]]
    differences = differences[differences > 0]
    if len(differences) < _FEWEST_DIFFERENCES:
        return data
    last_digit = np.diff(np.unique(rows.y[:, 0])).min()
    if np.median(differences) > _ROUNDING_STEPS * last_digit:
        return data
    columns = replace(data.training.columns, ties_are_replicates=True)
    return observe(replace(data.training, columns=columns), data.geometry)


def with_overdispersion(
    posterior: Posterior, data: Observations, settings: Settings
) -> Observations:
    """The data under a family with the overdispersion that a fit leaves within sites, if any."""
    if data.family is None or isinstance(settings.covariance, Model):
        return data
    overdispersion = _overdispersion(posterior, data)
    if not overdispersion:
        return data
    family = replace(data.family, overdispersion=overdispersion)
    return replace(data, training=replace(data.training, observation=family))


def _overdispersion(posterior: Posterior, data: Observations) -> float:
    """The overdispersion of Poisson or binomial rows about their sites' means, or 0 if unclear.

    It brings Pearson's statistic down to its degrees of freedom (Williams, 1982; Breslow, 1984).
    """
    observation = posterior.model.observation
    if not isinstance(observation, Generalized) or not observation.may_be_overdispersed:
        return 0.0
    if not data.totals.contrasts.count or observation.overdispersion:
        return 0.0
    columns = data.design.columns
    rows = sample_rows(data)
    _, site, counts = np.unique(columns.keys(rows), return_inverse=True, return_counts=True)
    repeated = np.flatnonzero(counts[site] > 1)
    if not len(repeated):
        return 0.0
    rows = rows.take(repeated)
    _, site = np.unique(site[repeated], return_inverse=True)
    family = observation.family({})
    exposure = columns.exposures(rows)
    f = krige(posterior, rows, True, data.workers)
    mean = f.mean[:, 0] + posterior.design.offset(rows)
    _, score, weight = family.expected_log_density(rows.y[:, 0], exposure, mean, f.variance.clip(0))
    weight = weight + TINY
    share = weight / np.bincount(site, weight)[site]
    pearson = (score - share * np.bincount(site, score)[site]) ** 2 / weight
    degrees = np.sum(1 - share)
    variance = 2 * degrees + np.sum((1 - share) ** 2 / weight.clip(min=1 / len(rows)))
    if pearson.sum() < degrees + _LEAST_SCORE * np.sqrt(variance):
        return 0.0

    # A row's variance is the family's times 1 + overdispersion × size.
    is_binomial = isinstance(family, Binomial)
    sizes = np.maximum(exposure - 1, 0) if is_binomial else weight
    most = _MOST_CORRELATION if is_binomial else _MOST_DISPERSION

    def excess(value: float) -> float:
        return float(np.sum(pearson / (1 + value * sizes)) - degrees)

    return most if excess(most) > 0 else float(brentq(excess, 0, most))
