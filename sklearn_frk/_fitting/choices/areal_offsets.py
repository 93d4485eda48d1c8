"""What an area's mean rate has beyond the rate at its mean latent value."""

from dataclasses import replace

import numpy as np

from ..._data.observations import Observations
from ..._families import FAMILIES
from ..._kriging.places import Places
from ..._kriging.posterior import Posterior
from ..._kriging.responses import LinkedResponse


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
