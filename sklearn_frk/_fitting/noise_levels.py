"""The variance of the noise at each level of a group, as of laboratories or instruments."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from .._data.observations import Observations
from .._kriging.posterior import Posterior
from .._model.terms.column_effects import RandomIntercept
from .._utils.typing import Array
from .gross_errors.suspects import Suspect, rows_of
from .held_out import LeftOut, errors_of_unseen_rows, left_out_sample
from .settings import Settings

_N_SITES = 4000
_LOG_FACTORS = np.linspace(-10, 10, 101)
_SPREADS = (0.1, 0.3, 0.6, 1.2, 2.4, 4.8)  # of the prior of a level's log factor
_DEGREES = 8  # of Student's t, so that one wild reading makes no level noisy
_FIRST_GAIN = 5.0  # in log marginal likelihood, for which levels are first told apart


class _Factors(NamedTuple):
    """What each level's noise variance is to be multiplied by."""

    gain: float  # over one factor for all the levels, less what a first change must gain
    values: Array


def with_noise_by_level(
    posterior: Posterior, data: Observations, discounted: list[Suspect], settings: Settings
) -> tuple[RandomIntercept, ...]:
    """The groups with new factors for their levels' noise, or none if the present ones will do.

    The ``discounted`` rows count too, since a noisy level's readings look like gross errors.
    """
    columns = data.design.columns
    groups = [
        term
        for term in columns.row_terms
        if isinstance(term, RandomIntercept) and term.column in columns.groups
    ]
    has_plain_noise = data.family is None and posterior.readings is None
    if not (groups and has_plain_noise and settings.may_vary_noise):
        return ()
    left_out = left_out_sample(posterior, data, _N_SITES)
    if left_out is None:
        return ()
    if discounted:
        stride = max(round(data.totals.n_rows / len(left_out.rows)), 1)
        left_out = left_out.joined(errors_of_unseen_rows(posterior, rows_of(discounted[::stride])))
    found = [_factors(group, left_out) for group in groups]
    # Groups may overlap, so only the one that differs most is changed at a time.
    best = int(np.argmax([factors.gain for factors in found]))
    if found[best].gain < 0:
        return ()
    groups[best] = groups[best].noisier(found[best].values)
    return tuple(groups)


def _factors(term: RandomIntercept, left_out: LeftOut) -> _Factors:
    """The factors' posterior means, under the lognormal prior that makes the errors likeliest."""
    values = left_out.rows.X[:, term.column]
    level = np.where(term.is_known(values), term.levels.searchsorted(values), len(term.levels))

    def log_likelihoods(log_factor: float) -> Array:
        variance = left_out.variance + np.exp(log_factor) * left_out.noise
        squares = left_out.errors**2 / variance[:, None]
        of_rows = np.log(variance) + (_DEGREES + 1) * np.log1p(squares / (_DEGREES - 2)).mean(
            axis=1
        )
        return -np.bincount(level, of_rows, len(term.levels) + 1)[:-1] / 2

    table = np.column_stack(list(map(log_likelihoods, _LOG_FACTORS)))
    common = table.sum(axis=0)
    centre = np.clip(_LOG_FACTORS[common.argmax()], -1, 1)

    def log_joint(spread: float) -> Array:
        prior = -(((_LOG_FACTORS - centre) / spread) ** 2) / 2
        return np.asarray(table + prior - logsumexp(prior))

    best = max(map(log_joint, _SPREADS), key=lambda joint: logsumexp(joint, axis=1).sum())
    gain = logsumexp(best, axis=1).sum() - common.max()
    if term.noise_factors is None:
        gain -= _FIRST_GAIN
    return _Factors(float(gain), softmax(best, axis=1) @ np.exp(_LOG_FACTORS))
