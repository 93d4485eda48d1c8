"""Gross errors: rows that their neighbours contradict, and then the fitted model too."""

import operator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._data.columns import Columns
from ..._data.design import Design
from ..._data.observations import Observations
from ..._data.rows import Rows
from ..._data.sources import RowMatches, SitesWithRows, TrainingRows
from ..._data.station_groupings import station_groupings
from ..._geometry.spatial_folds import distinct_rows
from ..._kriging.posterior import Posterior
from ..._observation.observation_models import BoxCox
from ..._utils.typing import Array
from ..._utils.warning import warn
from ...exceptions import DataWarning
from ..choices.axis_scales import observe_in_learnt_scales
from ..choices.effect_terms import rough_coefficients
from ..nearest_kriging import FEWEST_ROWS, NearestKriging
from ..preparation import prepare_data
from ..settings import Settings
from .between_stations import BetweenStations
from .own_effects import disagreements, own_effects
from .search import ErrorSearch

_MOST_SEARCHES = 2  # a wild row may have spoilt the scales, the power or the learner of the first
_EXPLAINED = 4.0  # standard errors of the fitted model, within which a suspect is put back


class Suspect(NamedTuple):
    """One row, with the column of y in which it is the farthest out."""

    size: float  # in standard errors
    fingerprint: int
    value: float
    expected: float
    row: Rows


def without_suspects(
    data: Observations, training: TrainingRows, settings: Settings
) -> tuple[Observations, list[Suspect]]:
    """Return the prepared data without the rows that look like gross errors, and those rows."""
    if settings.robust and training.columns.quadrature is not None:
        raise ValueError(
            "robust=True needs rows that are points. For polygons or lines, use robust='auto', and "
            "compare y with loo_predict(return_std=True, include_noise=True)."
        )
    if training.columns.quadrature is not None:
        return data, []
    if settings.reports_errors:
        warn_of_gross_errors(_suspects(data, is_forced=False), training, are_kept=True)
    if settings.robust is False:
        return data, []
    suspects: list[Suspect] = []
    for _ in range(_MOST_SEARCHES):
        more = _suspects(data, bool(settings.robust))
        if not more:
            break
        suspects += more
        data = without_rows(training, suspects, settings)
    return data, suspects


def without_rows(training: TrainingRows, rows: list[Suspect], settings: Settings) -> Observations:
    """The other rows, with the design, the axes' scales, any power and any learner fitted anew."""
    data = observe_in_learnt_scales(training.without(_matches(training, rows)), settings)
    return prepare_data(data, settings)


def unexplained(suspects: list[Suspect], posterior: Posterior, data: Observations) -> list[Suspect]:
    """The suspects that are over four standard errors from the fit that was made without them."""
    if not suspects:
        return []
    scores = disagreements(rows_of(suspects), posterior, data).scores
    return list(compress(suspects, np.abs(scores) > _EXPLAINED))


def with_own_effects(posterior: Posterior, errors: list[Suspect], data: Observations) -> Posterior:
    """The posterior with an effect for each of the rows that it was fitted without."""
    if not errors:
        return posterior
    found = disagreements(rows_of(errors), posterior, data)
    return posterior.with_suspects(own_effects(found, data))


def rows_of(suspects: list[Suspect]) -> Rows:
    return Rows.joined([suspect.row for suspect in suspects])


def warn_of_gross_errors(
    errors: list[Suspect], training: TrainingRows, are_kept: bool = False
) -> None:
    if not errors:
        return
    worst = max(errors, key=lambda each: (each.size, each.fingerprint))
    found = _matches(training, errors)
    position = found.positions[np.argmax(found.fingerprints == np.uint64(worst.fingerprint))]
    fate = (
        f"They are kept. If they are mistakes, drop the rows at {found.positions[:20].tolist()}."
        if are_kept
        else "They are discounted, and outliers_ lists them. To keep them, fit with robust=False."
    )
    warn(
        f"{len(found.positions):,} row(s) look like gross errors. The worst, at position "
        f"{position}, reads {worst.value:.6g} where its neighbours suggest {worst.expected:.4g}. "
        + fate,
        DataWarning,
    )


def _matches(training: TrainingRows, rows: list[Suspect]) -> RowMatches:
    return training.source.find(np.array([row.fingerprint for row in rows], np.uint64))


def _suspects(data: Observations, is_forced: bool) -> list[Suspect]:
    """The gross errors that the search finds in all the chunks of rows."""
    assert isinstance(data.source, SitesWithRows)
    eta = rough_coefficients(data)[0] if data.design.columns.row_terms else None
    return data.source.reduce_rows(partial(_in_chunk, data.design, eta, is_forced), operator.add)


def _in_chunk(design: Design, eta: Array | None, is_forced: bool, rows: Rows) -> list[Suspect]:
    """The gross errors of one chunk. ``eta`` is a rough estimate of any columns' effects."""
    if rows.censoring is not None:  # a limit is no reading, to be judged or to judge by
        rows = rows.take(np.flatnonzero(rows.censoring == 0))
    # Identical rows are one row with their weights summed, and so cannot support each other.
    fingerprints, first, which = np.unique(
        rows.fingerprints(), return_index=True, return_inverse=True
    )
    if len(first) < FEWEST_ROWS + design.rank:
        return []
    weight = np.bincount(which, rows.weight)
    order = design.columns.keys(rows)[first].argsort(kind="stable")
    rows = replace(rows.take(first[order]), weight=weight[order])
    fingerprints = fingerprints[order]

    precisions = rows.weight / design.columns.v_noise(rows)
    search = _search_of(design, eta, replace(rows, weight=precisions))
    gross, errors, sizes = search.gross_errors(is_forced)
    expected = search.y[gross] - errors
    if isinstance(design.observation, BoxCox):
        expected = design.observation.inverse(expected)
    return [
        Suspect(
            size=float(sizes[index, field]),
            fingerprint=int(fingerprints[row]),
            value=float(rows.y[row, field]),
            expected=float(expected[index, field]),
            row=rows.take(np.array([row])),
        )
        for index, (row, field) in enumerate(zip(gross, sizes.argmax(axis=1), strict=True))
    ]


def _search_of(design: Design, eta: Array | None, rows: Rows) -> ErrorSearch:
    columns = design.columns
    all_rows = NearestKriging.of(columns.points(rows), rows.weight, rows.v_fine)
    groupings = [BetweenStations.like(all_rows, *way) for way in station_groupings(columns, rows.X)]
    covariates = np.hstack([columns.covariate_values(rows), rows.X[:, columns.may_be_missing]])
    table = design.table(rows)
    y = design.y(rows)
    if eta is not None:
        shared = _with_shared_levels(columns, rows, groupings[-1].stations)
        table[:, design.rank :] -= columns.row_basis(shared) @ eta
    has_time = columns.time_kind is not None
    return ErrorSearch(all_rows, groupings, has_time, np.nan_to_num(covariates), table, y)


def _with_shared_levels(columns: Columns, rows: Rows, stations: Array) -> Rows:
    """The rows without the levels that only one station has, whose effects would hide its fault."""
    X = rows.X.copy()
    for column in columns.groups:
        _, level = np.unique(X[:, column], return_inverse=True)
        pairs, _ = distinct_rows(np.column_stack([level, stations]))
        n_stations = np.bincount(pairs[:, 0])
        X[n_stations[level] < 2, column] = np.inf  # an unseen level
    return replace(rows, X=X)
