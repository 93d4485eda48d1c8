"""The variance of the noise at each level of a group, as of laboratories or instruments."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..._data.observations import Observations, observe
from ..._kriging.posterior import Posterior
from ..._model.terms.column_effects import RandomIntercept
from ..._utils.typing import Array
from ..held_out import LeftOut, left_out_sample

_N_SITES = 4000
_LOG_FACTORS = np.linspace(-6, 6, 61)
_SPREADS = (0.1, 0.3, 0.6, 1.2, 2.4)  # of the prior of a level's log factor
_DEGREES = 8  # of Student's t, so that one wild reading makes no level noisy
_LEAST_GAIN = 5.0  # in log marginal likelihood


class _Factors(NamedTuple):
    """What each level's noise variance is to be multiplied by."""

    gain: float  # over one factor for all the levels
    values: Array


def with_noise_by_level(posterior: Posterior, data: Observations) -> Observations:
    """The data with a noise variance for each level of the groups whose levels clearly differ."""
    columns = data.design.columns
    left_out = left_out_sample(posterior, data, _N_SITES) if columns.groups else None
    if left_out is None:
        return data
    found = {
        term.column: _factors(term, left_out)
        for term in columns.row_terms
        if isinstance(term, RandomIntercept) and term.column in columns.groups
    }
    # Groups may overlap, so only the one that differs most is changed at a time.
    column = max(found, key=lambda column: found[column].gain)
    if found[column].gain < _LEAST_GAIN:
        return data
    terms = [
        term.noisier(found[column].values)
        if isinstance(term, RandomIntercept) and term.column == column
        else term
        for term in columns.row_terms
    ]
    columns = replace(data.training.columns, row_terms=tuple(terms))
    return observe(replace(data.training, columns=columns), data.geometry)


def _factors(term: RandomIntercept, left_out: LeftOut) -> _Factors:
    """The factors' posterior means, under the lognormal prior that makes the errors likeliest."""
    level = term.levels.searchsorted(left_out.rows.X[:, term.column])

    def log_likelihoods(log_factor: float) -> Array:
        variance = left_out.variance + np.exp(log_factor) * left_out.noise
        squares = left_out.errors**2 / variance[:, None]
        of_rows = np.log(variance) + (_DEGREES + 1) * np.log1p(squares / (_DEGREES - 2)).mean(
            axis=1
        )
        return -np.bincount(level, of_rows, len(term.levels)) / 2

    table = np.column_stack(list(map(log_likelihoods, _LOG_FACTORS)))
    common = table.sum(axis=0)
    centre = np.clip(_LOG_FACTORS[common.argmax()], -1, 1)

    def log_joint(spread: float) -> Array:
        prior = -(((_LOG_FACTORS - centre) / spread) ** 2) / 2
        return np.asarray(table + prior - logsumexp(prior))

    best = max(map(log_joint, _SPREADS), key=lambda joint: logsumexp(joint, axis=1).sum())
    gain = logsumexp(best, axis=1).sum() - common.max()
    return _Factors(float(gain), softmax(best, axis=1) @ np.exp(_LOG_FACTORS))
