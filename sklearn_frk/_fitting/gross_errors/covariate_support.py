"""The test of whether a covariate explains a suspect, which is a row that looks like an outlier.

A row supports a suspect if it has a similar value of the covariate, and a large kriging error of
the same sign. Such errors point to a misspecified mean, and not to a mistaken reading.
"""

import numpy as np
from scipy.special import bdtrc

from ..._geometry.spatial_folds import distinct_rows
from ..._utils.typing import Array
from .neighbour_test import CHANCE_SUPPORTS, Deviations

_SUPPORT_SHARE = 0.25  # of a suspect's error, that a supporter's must exceed
# The numbers of rows below and above a suspect, in the order of a covariate, that are consulted.
_WINDOWS = [(below, size - below) for size in (2, 4, 10) for below in (0, size // 2, size)]
_OFFSETS = np.arange(-np.max(_WINDOWS), np.max(_WINDOWS) + 1)


def is_supported_in_covariates(
    suspects: Deviations, deviant: Deviations, covariates: Array, stations: Array
) -> Array:
    """Whether each suspect has, in some covariate, more supporters than chance allows.

    ``deviant`` holds the rows with large errors, and ``stations`` labels the station of every row.
    """
    is_supported = np.zeros(len(suspects.rows), bool)
    if not len(suspects.rows):
        return is_supported
    n_suspect_stations = len(np.unique(stations[suspects.rows]))
    n_tests = n_suspect_stations * covariates.shape[1] * len(_WINDOWS)
    for covariate in covariates.T:
        is_supported |= _is_supported(suspects, deviant, covariate, stations, n_tests)
    return is_supported


def _is_supported(
    suspects: Deviations, deviant: Deviations, covariate: Array, stations: Array, n_tests: int
) -> Array:
    """Whether one covariate supports each suspect, by binomial tests with Bonferroni's correction.

    The rows of a station that share a value count as one case, and never support their own station.
    """
    cases, case_of_row = distinct_rows(np.column_stack([covariate, stations]))
    case_values, case_stations = cases.T
    case_errors = np.zeros((len(cases), deviant.errors.shape[1]))
    case_errors[case_of_row[deviant.rows]] = deviant.errors

    # The cases are sorted by the covariate, so adjacent ones have the nearest values.
    near = case_of_row[suspects.rows, None] + _OFFSETS
    exists = (near >= 0) & (near < len(cases))
    near = near.clip(0, len(cases) - 1)
    is_consulted = exists & (case_stations[near] != stations[suspects.rows, None])
    worst_field = suspects.sizes.argmax(axis=1)[:, None]
    own_error = np.take_along_axis(suspects.errors, worst_field, axis=1)
    supports = is_consulted & (case_errors[near, worst_field] / own_error > _SUPPORT_SHARE)

    # The cases that share a value may be too few for a test, so it is enough that they all agree.
    is_tied = is_consulted & (case_values[near] == covariate[suspects.rows, None])
    is_supported = is_tied.any(axis=1) & np.all(supports | ~is_tied, axis=1)

    n_other_deviant = int(case_errors.any(axis=1).sum()) - 1
    rate = max(n_other_deviant, 1) / len(cases)
    for below, above in _WINDOWS:
        count = supports[:, (-below <= _OFFSETS) & (above >= _OFFSETS)].sum(axis=1)
        p_value = bdtrc(count - 1, below + above, rate)
        is_supported |= (count > 1) & (p_value * n_tests < CHANCE_SUPPORTS)
    return np.asarray(is_supported)
