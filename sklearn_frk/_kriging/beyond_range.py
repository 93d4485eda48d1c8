"""Predictions beyond a covariate's range, where a log link or a transform would make them explode.

There the covariate's effect is held level. It may in truth go on as it did, so its error grows,
but f is lowered so that the mean response does not grow with that.
"""

import numpy as np
from scipy import sparse

from .._data.rows import Rows, chunks_of
from .._observation.observation_models import LinearPredictor, NonlinearObservation
from .._utils.typing import Array, Sparse
from .posterior import Posterior

_N_BISECTIONS = 40


def extrapolation_loadings(posterior: Posterior, rows: Rows) -> Sparse:
    """The rows' errors of extrapolation, as loadings on a standard normal for each covariate.

    Such an error is half of the effect's change over as long a stretch within the range, and stops
    growing one width of the range beyond it.
    """
    seen = posterior.design.covariates
    if seen is None or not posterior.holds_effects_level or not len(rows):
        return sparse.csr_array((len(rows), 0))
    columns = posterior.design.columns
    widths = seen.upper - seen.lower
    slopes, errors = (part[-len(widths) :] for part in posterior.coefficients())
    squares = (slopes[:, 0] ** 2 + errors**2) * widths**2
    for index, column in enumerate(columns.covariates):  # a curve spans about two deviations
        squares[index] += 4 * sum(posterior.model.values(f"smooth {column}.variance").values())

    def of_chunk(run: slice) -> Sparse:
        values = columns.covariate_values(rows.take(run))
        excess = (values - values.clip(seen.lower, seen.upper)) / np.where(widths, widths, np.inf)
        return sparse.csr_array(excess.clip(-1, 1) * np.sqrt(squares) / 2)

    return sparse.vstack(list(map(of_chunk, chunks_of(*rows.X.shape))), "csr")


def widened(
    observation: NonlinearObservation, f: LinearPredictor, variance: Array
) -> LinearPredictor:
    """A linear predictor that has a greater variance, but the same mean response."""
    wider = np.flatnonzero(variance > f.variance)
    if not len(wider):
        return f
    goal, _ = observation.moments(f.take(wider), with_variance=False)
    moved = f._replace(variance=variance).take(wider)
    step = 4 * np.sqrt(moved.variance) + moved.variance
    for _ in range(_N_BISECTIONS):
        is_low = observation.moments(moved, with_variance=False)[0] <= goal
        moved = moved._replace(mean=moved.mean + np.where(is_low, step, -step))
        step = step / 2
    mean = f.mean.copy()
    mean[wider] = moved.mean
    return LinearPredictor(mean, variance, f.noise)
