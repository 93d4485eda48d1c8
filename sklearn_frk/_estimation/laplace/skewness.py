"""From the mode of the latent field towards its posterior mean.

To first order in the third derivatives, the mean lies H⁻¹[X, S]'c from the mode, with H and c as in
``score``. Without this step, a region of zeros would keep a normal upper tail that the data deny.
"""

from functools import partial
from operator import add

import numpy as np

from ..._families import Family
from ..._statistics.readings import Readings
from ..._statistics.working import Coefficients
from ..._utils.typing import Array, Sparse
from .mode import Mode, Uncertainty


def correct_for_skewness(mode: Mode) -> None:
    """Move the estimates of β and η. Their covariance stays as it is at the mode."""
    on_chunk = partial(_products, mode.family, mode.field, mode.uncertainty())
    products = mode.summariser.readings.reduce_with_basis(mode.basis, on_chunk, add)
    shift = mode.solve(*np.split(products, [len(mode.beta)]))
    mode.beta, mode.eta = mode.beta + shift.beta[:, None], mode.eta + shift.eta[:, None]


def _products(
    family: Family,
    field: Coefficients,
    uncertainty: Uncertainty,
    readings: Readings,
    matrices: list[Sparse],
) -> Array:
    S = matrices[0]
    slope = family.terms(readings.y, readings.exposure, field.at(readings, S)).weight_slope
    if not family.link.is_bounded:  # a lognormal's mean errs upwards already
        slope = np.maximum(slope, 0)
    c = -readings.weight * uncertainty.at(readings, S) * slope / 2
    return np.append(c @ readings.regressors, S.T @ c)
