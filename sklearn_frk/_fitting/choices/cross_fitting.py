"""The cross-fitting of the regressor in ``mean``, by scikit-learn's conventions."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ..._data.columns import Columns
from ..._data.learner import Learner
from ..._data.observations import Observations
from ..._data.row_folds import RowFolds, district_column
from ..._data.rows import Rows
from ..._data.sources import LocalRows, RowMatches
from ..._observation.observation_models import BoxCox
from ..._utils.typing import Array
from ..._utils.warning import warn
from ...exceptions import ModelWarning
from ..settings import Settings
from .axis_scales import observe_in_learnt_scales
from .effect_terms import rough_effects, with_effects

_N_PERIODS = 12


def with_learner(data: Observations, settings: Settings) -> Observations:
    """The data with the cross-fitted prediction of any regressor in ``mean`` as a covariate."""
    if settings.learner is None:
        return data
    training = data.training
    index = data.source.site_index
    assert index is not None
    columns = replace(training.columns, learner=_accepted_fit(data, settings))
    source = LocalRows(columns.with_learner_prediction(index.rows), data.workers)
    source = source.without(RowMatches(0, training.outliers))
    return observe_in_learnt_scales(replace(training, source=source, columns=columns), settings)


def _accepted_fit(data: Observations, settings: Settings) -> Learner:
    """Fit the learner on its columns; without the groups, if it cannot read those."""
    regressor = settings.learner
    columns = data.design.columns
    inputs = _inputs(regressor, columns, settings)
    try:
        try:
            return _fitted(data, settings, inputs)
        except (TypeError, ValueError):
            others = np.setdiff1d(inputs, columns.groups)
            if len(others) in (0, len(inputs)):
                raise
        return _fitted(data, settings, others)
    except ValueError as error:
        if not columns.incomplete or "nan" not in str(error).lower():
            raise
        names = [settings.names[column] for column in columns.incomplete]
        raise ValueError(
            f"X contains NaN in the columns {names}, and the regressor in `mean` does not accept "
            "that. Put a SimpleImputer before it, or use HistGradientBoostingRegressor."
        ) from error


def _fitted(data: Observations, settings: Settings, inputs: Array) -> Learner:
    """Fit a copy of the regressor without each fold, unless it is frozen.

    Its target is y on the scale of the linear predictor. For a family it is the rate y / exposure,
    since the link of a zero is infinite.
    """
    regressor = settings.learner
    columns = data.design.columns
    rows = _shuffled_rows(data)
    layout = columns.layout
    exposure = columns.exposures(rows)
    rates = rows.y[:, 0] / exposure
    weight = rows.weight * exposure
    centre = float(max(np.average(rates, weights=weight), 1e-12))
    link = data.family.name if data.family else None
    learner = Learner([regressor], inputs, layout.select(inputs), None, link, centre)
    if isinstance(regressor, FrozenEstimator):
        observation = data.training.observation
        return replace(learner, transform=observation if isinstance(observation, BoxCox) else None)

    y = rates if data.family else data.design.y(rows)[:, 0]
    folds = _folds(data, rows)
    # The effects of columns that the learner does not read would be noise to it. If it learnt the
    # effects of levels that no fold holds out, the model would find no variance between them.
    held_out = [folds.crossed, *district_column(columns, rows.X, list(columns.shared))]
    modelled = [c for c, kind in columns.effects if kind == "group" or c not in inputs]
    modelled += [c for c in columns.shared if c not in (*held_out, *modelled)]
    if modelled and not data.family:
        y = y - rough_effects(with_effects(data, settings), rows, modelled)[:, 0]
    if isinstance(data.training.observation, BoxCox) and y.min() <= 0:
        # A learner that was chosen for amounts, as with Poisson's loss, needs a positive target.
        learner = replace(learner, offset=float(y.std() - y.min()))
        y = y + learner.offset
    seeded = clone(regressor)
    _seed(seeded)
    is_weighted = np.ptp(weight) > 0
    argument = _weight_argument(regressor) if is_weighted else None
    if is_weighted and argument is None:
        warn(
            "The regressor in `mean` takes no sample_weight, so it counts all rows alike, whatever "
            "their weights or exposures. Use one that does, and if metadata routing is on, call "
            "its set_fit_request(sample_weight=True).",
            ModelWarning,
        )

    # With a short mantissa, whole weights add up exactly, and trees break ties as for copied rows.
    mantissa, exponent = np.frexp(1 / weight.mean())
    factor = np.ldexp(float(np.float32(mantissa)), exponent)

    def member(kept: Array) -> Any:
        options = {argument: weight[kept] * factor} if argument else {}
        return clone(seeded).fit(learner.table(rows.X[kept]), y[kept], **options)

    members = data.workers.map(member, folds.training_rows(rows.X), "learning")
    return replace(learner, members=list(members), folds=folds)


def _folds(data: Observations, rows: Rows) -> RowFolds:
    """Folds of places, crossed with periods, or with any sets of rows that share a measurement.

    Sets with a whole number in common are taken for classes that the map has too, unless the
    target is a family's rate, from which their effects cannot be subtracted.
    """
    columns = data.design.columns
    folds = RowFolds.of(columns, rows.X)
    if columns.time_kind is not None:
        return folds.crossed_with(int(columns.coordinates[-1]), rows.X, _N_PERIODS)
    for column in columns.shared:
        is_district = bool(district_column(columns, rows.X, [column]))
        if not is_district and (data.family or np.any(rows.X[:, column] % 1)):
            return folds.crossed_with(column, rows.X, len(rows))
    return folds


def _shuffled_rows(data: Observations) -> Rows:
    """The training rows in a random order, which does not depend on the order that they had."""
    index = data.source.site_index
    assert index is not None
    rows = index.take(index.order)
    order = np.lexsort([rows.weight, *rows.y.T, *rows.X.T])
    return rows.take(np.random.RandomState(0).permutation(order))


def _inputs(regressor: Any, columns: Columns, settings: Settings) -> Array:
    """The regressor's columns, which are not those that were given an effect of their own.

    With time it gets no coordinates, which would leak readings.
    """
    layout = columns.layout
    if isinstance(regressor, FrozenEstimator):
        known = list(getattr(regressor, "feature_names_in_", ()))
        names = layout.names or []
        if known and set(known) <= set(names):
            return np.array([names.index(name) for name in known])
        if getattr(regressor, "n_features_in_", None) == len(layout.dtypes):
            return np.arange(len(layout.dtypes))
    inputs = {*columns.covariates, *columns.may_be_missing}
    if columns.time_kind:
        inputs -= set(columns.coordinates)
    else:
        inputs |= set(columns.coordinates)
    inputs -= set(settings.named_effects)
    if not inputs:
        raise ValueError(
            "With time, the regressor in `mean` reads only the covariates, and X has none "
            "without an effect of its own. Add some, "
            "such as the day of the year, or leave `mean` out."
        )
    return np.array(sorted(inputs))


def _weight_argument(regressor: Any) -> str | None:
    """The keyword of ``fit`` by which weights reach the regressor proper, if there is one."""
    if get_config()["enable_metadata_routing"]:
        routing = get_routing_for_object(regressor)
        if isinstance(routing, MetadataRouter):
            return "sample_weight" if routing.consumes("fit", ["sample_weight"]) else None
        if routing.fit.requests.get("sample_weight") is False:
            return None
    if isinstance(regressor, Pipeline):
        name, last = regressor.steps[-1]
        inner = _weight_argument(last)
        return None if inner is None else f"{name}__{inner}"
    if isinstance(regressor, TransformedTargetRegressor):
        return _weight_argument(regressor.regressor) if regressor.regressor else "sample_weight"
    if hasattr(regressor, "refit"):  # a search
        return _weight_argument(regressor.estimator)
    if parts := getattr(regressor, "estimators", None):  # a vote or a stack
        arguments = {_weight_argument(part) for _, part in parts if part != "drop"}
        return "sample_weight" if arguments == {"sample_weight"} else None
    return "sample_weight" if has_fit_parameter(regressor, "sample_weight") else None


def _seed(value: Any) -> None:
    """Set each ``random_state`` that is None to 0: in estimators, splitters and grids of them."""
    if isinstance(value, FrozenEstimator):
        return
    if isinstance(value, BaseEstimator):
        parts = value.get_params(deep=False)
        if parts.get("random_state", 0) is None:
            value.set_params(random_state=0)
        _seed(parts)
    elif isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            _seed(part)
    elif hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
        value.random_state = 0
