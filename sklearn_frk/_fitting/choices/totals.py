"""Corrections that keep expected totals right, where the link or the transform is not linear."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..._data.observations import Observations
from ..._data.rows import read
from ..._kriging.amounts import MeanAmount
from ..._kriging.leave_one_out import leave_one_out
from ..._kriging.places import Places
from ..._kriging.posterior import Posterior
from ..._kriging.responses import LinkedResponse
from ..._model.observation.families import FAMILIES
from ..._model.observation.links import Log
from ..._utils.typing import Array
from .nearest import FEWEST_ROWS
from .power import some_readings

_LEAST_SCORE = 2.0  # standard errors, within which a bias is taken to be chance


def with_areal_offsets(data: Observations, posterior: Posterior) -> Observations:
    """Give each shape the offset under which its rate is the mean of this posterior's map."""
    columns, index = posterior.design.columns, posterior.training_rows("A fit to areas")
    assert columns.response is not None
    assert columns.quadrature is not None
    link, X = FAMILIES[columns.response.family].link, index.take(index.order).X
    shapes, of_row = np.unique(X[:, -1].astype(np.int64), return_inverse=True)
    if columns.exposure is not None:
        X[:, columns.exposure] = 1
    whole, by_nodes = (
        link(LinkedResponse(posterior, places, data.workers).moments(with_variance=False)[0])
        for places in (Places(X), Places(X[:, :-1], columns.supports(X)))
    )
    offsets = np.zeros(len(columns.quadrature.tags))
    offsets[shapes] = np.bincount(of_row, by_nodes - whole) / np.bincount(of_row)
    offsets[0] = 0  # of points
    return replace(data, design=data.design.with_response(offsets=offsets))


def with_smearing(posterior: Posterior, data: Observations) -> Posterior:
    """Scale the expected amounts to the readings' total, as far as the two clearly differ."""
    design, columns = posterior.design, posterior.design.columns
    if columns.transform is None or len(rows := some_readings(data)) < FEWEST_ROWS:
        return posterior
    expected, _ = MeanAmount(posterior, Places(rows.X), data.workers).moments(with_variance=False)
    if not (bias := _clear_bias(rows.weight * (rows.y[:, 0] - expected))) or not expected.any():
        return posterior
    transform = replace(columns.transform, smearing=float(1 + bias / (rows.weight @ expected)))
    return posterior.with_design(replace(design, columns=replace(columns, transform=transform)))


def with_deflation(posterior: Posterior, data: Observations) -> Posterior:
    """Lower an uncertain log rate, as far as left-out sites clearly fall short of their means.

    Empty places give a field much of its variance, which a normal field also spends on peaks that
    do not occur. At most, the expected rate falls to the median.
    """
    response, index = posterior.design.columns.response, data.source.site_index
    if not (response and index and isinstance(FAMILIES[response.family].link, Log)):
        return posterior
    kriged, rows = leave_one_out(posterior, False, data.workers, by_site=True), index.rows
    y, variance = read(rows.y, slice(None))[:, 0], np.clip(kriged[1], 0, Log.widest**2)
    means, _ = LinkedResponse(posterior, Places(rows.X), data.workers, kriged).moments(False)
    sites = np.unique(index.keys, return_inverse=True)[1]

    def misses(deflation: float) -> Array:
        # A row with a wild covariate would otherwise decide alone.
        expected = np.minimum(means * np.exp(-deflation * variance), y.max())
        return np.bincount(sites, (rows.weight * (y - expected))[index.order])

    if (bias := _clear_bias(misses(0))) >= 0:
        return posterior
    goal, deflation = misses(0).sum() - bias, 0.5
    if misses(deflation).sum() > goal:
        deflation = brentq(lambda share: misses(share).sum() - goal, 0, deflation)
    return posterior.with_design(posterior.design.with_response(deflation=deflation))


def _clear_bias(misses: Array) -> float:
    """Their sum, shrunk to 0 where it may be chance."""
    bias, chance = misses.sum(), _LEAST_SCORE * np.linalg.norm(misses)
    return float(bias - chance**2 / bias) if abs(bias) > chance else 0.0
