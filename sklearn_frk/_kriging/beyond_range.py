"""Predictions beyond a regressor's range, where a log link or a transform would make them explode.

There the trend or the covariate's effect is held level. It may in truth go on as it did, so its
error grows, but f is lowered so that the mean response does not grow with that.
"""

import numpy as np
from scipy import sparse

from .._data.rows import Rows, chunks_of
from .._utils.typing import Sparse
from .posterior import Posterior


def extrapolation_loadings(posterior: Posterior, rows: Rows) -> Sparse:
    """The rows' errors of extrapolation, as loadings on a standard normal for each regressor.

    Such an error is the change that the effect would have made had it gone on. It stops growing
    half a width of the range beyond it.
    """
    if not posterior.holds_effects_level or not len(rows):
        return sparse.csr_array((len(rows), 0))
    columns = posterior.design.columns
    lower, upper = posterior.design.regressor_range
    widths = np.where(np.isfinite(upper), upper - lower, 0)
    slopes, errors = posterior.coefficients()
    squares = (slopes[:, 0] ** 2 + errors**2) * widths**2
    first = len(widths) - columns.n_covariates
    for index, column in enumerate(columns.covariates, first):  # a curve spans two deviations
        squares[index] += 4 * sum(posterior.model.values(f"smooth {column}.variance").values())

    def of_chunk(run: slice) -> Sparse:
        values = columns.regressors(rows.take(run))
        excess = (values - values.clip(lower, upper)) / np.where(widths, widths, np.inf)
        return sparse.csr_array(excess.clip(-0.5, 0.5) * np.sqrt(squares))

    return sparse.vstack(list(map(of_chunk, chunks_of(*rows.X.shape))), "csr")
