"""The cross-fitting of the regressor in ``mean``."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from ..._data.columns import Columns, Learner
from ..._data.observations import Observations
from ..._data.rows import row_identities
from ..._data.sources import LocalRows, RowMatches
from ..._utils.typing import Array
from ..settings import Settings
from .axis_scales import observe_in_learnt_scales

_N_FOLDS = 5


def with_learner(data: Observations, settings: Settings) -> Observations:
    """The data with the cross-fitted prediction of any regressor in ``mean`` as a covariate."""
    if settings.learner is None:
        return data
    if data.n_fields > 1:
        raise ValueError("A regressor in `mean` needs a y of one column. Fit each on its own.")
    training, index = data.training, data.source.site_index
    assert index is not None
    learner = _cross_fitted(settings.learner, data, settings.names)
    columns = replace(training.columns, learner=learner)
    source = LocalRows(columns.with_learnt(index.rows), data.workers)
    source = source.without(RowMatches(0, training.outliers))
    return observe_in_learnt_scales(replace(training, source=source, columns=columns), settings)


def _cross_fitted(regressor: Any, data: Observations, names: list[Any]) -> Learner:
    """Fit a copy of the regressor without each fold of the places.

    Its target is y on the scale of the linear predictor. For a family it is the rate y / exposure,
    since the link of a zero is infinite.
    """
    columns, index = data.design.columns, data.source.site_index
    assert index is not None
    rows = index.take(index.order)
    rows = rows.take(np.lexsort([rows.weight, *rows.y.T, *rows.X.T]))  # so row order has no part
    y, weight, family = data.design.y(rows)[:, 0], rows.weight, data.family
    if family is not None:
        y, weight = rows.y[:, 0] / columns.exposures(rows), weight * columns.exposures(rows)

    places = np.unique(columns.in_space(rows.X), axis=0)
    hashes = row_identities(places)
    count, order = min(_N_FOLDS, len(places)), hashes.argsort()
    folds = np.random.RandomState(0).permutation(len(places)) % count
    inputs = _inputs(columns)
    labels = [names[column] for column in inputs] if isinstance(names[0], str) else None
    learner = Learner([], inputs, labels, hashes[order], folds[order].astype(np.int8))
    if family is not None:
        centre = np.clip(np.average(y, weights=weight), 1e-12, None)
        learner = replace(learner, link=family.name, centre=float(centre))

    of_rows, seeded = learner.fold_of(columns.in_space(rows.X)), _seeded(regressor)
    is_weighted = np.ptp(weight) and has_fit_parameter(regressor, "sample_weight")

    def without(fold: int) -> Any:
        kept = of_rows != fold
        options = {"sample_weight": weight[kept] / weight.mean()} if is_weighted else {}
        return clone(seeded).fit(learner.table(rows.X[kept]), y[kept], **options)

    return replace(learner, members=list(data.workers.map(without, range(count), "learning")))


def _inputs(columns: Columns) -> Array:
    """The regressor's columns. With time it gets no coordinates, which would leak readings."""
    if columns.time_kind is None:
        return np.union1d(columns.coordinates, columns.covariates)
    if not len(columns.covariates):
        raise ValueError(
            "With time, the regressor in `mean` reads only the covariates, and X has none. Add "
            "some, such as the day of the year, or leave `mean` out."
        )
    return columns.covariates


def _seeded(regressor: Any) -> Any:
    """A clone in which every ``random_state`` that was None is 0."""
    parameters = regressor.get_params().items()
    unset = [name for name, value in parameters if name.endswith("random_state") and value is None]
    return clone(regressor).set_params(**dict.fromkeys(unset, 0))
