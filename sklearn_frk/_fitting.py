"""From the arguments of ``fit`` to the attributes of a fitted regressor."""

from typing import Any

import numpy as np

from . import _dask, _inputs
from ._data.sources import LocalRows, RowSource
from ._estimation.outcome import Outcome
from ._posterior import Posterior
from ._typing import Array
from ._workers import Workers


def open_rows(
    blank: Any, X: Any, y: Any, sample_weight: Any, v_fine: Any, workers: Workers
) -> tuple[RowSource, tuple[int, ...]]:
    """Check the data, and note their columns on ``blank``. Also return the shape of a row of y."""
    if _dask.is_collection(X):
        _inputs.features(blank, _dask.header(X), reset=True)
        remote = _dask.DaskRows(X, y, sample_weight, v_fine)
        _inputs.refuse_flaws(
            remote.over_partitions(_inputs.count_flaws, np.add), _inputs.column_names(blank)
        )
        return remote, tuple((y.shape if _dask.is_collection(y) else np.shape(y))[1:])
    rows = _inputs.training_rows(_inputs.features(blank, X, reset=True), y, sample_weight, v_fine)
    _inputs.refuse_flaws(_inputs.count_flaws(rows), _inputs.column_names(blank))
    return LocalRows(_inputs.detached(rows), workers), np.asarray(y).shape[1:]


def fitted_attributes(
    outcome: Outcome, field_shape: tuple[int, ...], shared_b: bool
) -> dict[str, Any]:
    """All that a fit adds to the regressor, in the user's units."""
    posterior = Posterior.of(outcome.solution)
    columns, basis = posterior.design.columns, posterior.basis
    intercept, slopes = columns.by_column(posterior.coefficients()[0])

    def shown(b: Array) -> Any:
        return float(b[0]) if shared_b else b.copy()

    line = [
        ("log_likelihood", float),
        ("fine_scale_variance", float),
        ("b", float, np.shape(shown(basis.b))),
    ]
    return {
        "_posterior": posterior,
        "_field_shape": field_shape,
        "b_": shown(basis.b),
        "knots_": [columns.geometry.coordinates(level.points) for level in basis.knots.resolutions],
        "coef_": slopes.T.reshape(*field_shape, -1),
        "intercept_": intercept if field_shape else float(intercept[0]),
        "noise_variance_": posterior.noise_variance,
        "fine_scale_variance_": posterior.fine_variance,
        "log_likelihood_": outcome.solution.restricted,
        "history_": np.array([(*step[:2], shown(step.b)) for step in outcome.history], dtype=line),
        "n_iter_": len(outcome.history),
        "converged_": outcome.converged,
    } | posterior.covariance.parameters()
