"""The factor that keeps totals right where a transformed amount is not quite Gaussian."""

from dataclasses import replace

import numpy as np

from ..._data.observations import Observations
from ..._kriging.amounts import MeanAmount
from ..._kriging.places import Places
from ..._kriging.posterior import Posterior
from .nearest import FEWEST_ROWS
from .power import some_readings

_LEAST_SCORE = 2.0  # standard errors, within which a bias is taken to be chance


def with_smearing(posterior: Posterior, data: Observations) -> Posterior:
    """Scale the expected amounts to the readings' total, as far as the two clearly differ."""
    design, columns = posterior.design, posterior.design.columns
    if columns.transform is None or len(rows := some_readings(data)) < FEWEST_ROWS:
        return posterior
    expected, _ = MeanAmount(posterior, Places(rows.X), data.workers).moments(with_variance=False)
    total, misses = rows.weight @ expected, rows.weight * (rows.y[:, 0] - expected)
    bias, chance = misses.sum(), _LEAST_SCORE * np.linalg.norm(misses)
    if abs(bias) <= chance or not total:
        return posterior
    transform = replace(columns.transform, smearing=float(1 + (bias - chance**2 / bias) / total))
    return replace(posterior, design=replace(design, columns=replace(columns, transform=transform)))
