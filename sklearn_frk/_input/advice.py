"""Warnings about input that can be used, but is probably not what the user meant."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.design import Columns
from .._data.observations import Observations
from .._data.sources import Found
from .._fitting.choices.outliers import Outlier
from .._fitting.settings import Settings
from .._utils.typing import Array
from .._utils.warning import warn
from .times import as_text

_LONGITUDE = re.compile(r"(^|[\W_])(lon|long|lng|longitude)($|[\W_])", re.IGNORECASE)
_LATITUDE = re.compile(r"(^|[\W_])(lat|latitude)($|[\W_])", re.IGNORECASE)
_WIDE_DEGREES = 10
_UNLIKE_SCALES = 5
_STRAY_SHARE, _STRAY_WIDTHS = 0.025, 2


def on_data(observations: Observations, settings: Settings, names: Sequence[Any]) -> None:
    """Warn, before the work of a fit, of data that the model will misread."""
    _on_degrees(observations.design.columns, names)
    _on_field_scales(observations)
    _on_stray_times(observations)
    if n_copies := observations.n_copies:
        warn(
            f"{n_copies} rows repeat the value of a site right beside them, and are left out "
            "as copies of one reading: they would pass as proof that there is no noise. If they "
            "are separate readings, give them that site's coordinates."
        )
    contrasts = observations.totals.contrasts
    is_gaussian = observations.design.columns.response is None
    if (
        is_gaussian
        and settings.noise_variance is None
        and 0 < contrasts.count < 10 * contrasts.n_ties
    ):
        warn(
            f"{contrasts.n_ties} rows are identical to another, and count as its weight rather "
            "than as replicates. If they are separate readings that were rounded alike, σε² will "
            "be too high: give noise_variance. If they are copies of one reading, drop them."
        )


def on_fill_values(found: Sequence[tuple[int, float, int]], names: Sequence[Any]) -> None:
    """Warn of each column, value and count that looks like a code for missing data."""
    places = [
        f"{value:.10g} in {count} rows of "
        + (f"column {names[column]!r} of X" if column < len(names) else "y")
        for column, value, count in found
    ]
    if places:
        warn(
            f"These look like fill values, far from all the others: {'; '.join(places[:5])}. If "
            "they stand for missing data, drop those rows."
        )


def on_outliers(worst: Outlier, found: Found, are_kept: bool) -> None:
    """Warn of rows that look like gross errors, and say what becomes of them."""
    position = found.positions[np.argmax(found.fingerprints == np.uint64(worst.fingerprint))]
    fate = (
        f"They are kept. If they are mistakes, drop the rows at {found.positions[:20].tolist()}."
        if are_kept
        else "They are discounted, and outliers_ lists them. To keep them, fit with robust=False."
    )
    warn(
        f"{len(found.positions):,} row(s) look like gross errors. The worst, at position "
        f"{position}, reads {worst.value:.6g} where its neighbours suggest {worst.expected:.4g}. "
        + fate
    )


def _on_degrees(columns: Columns, names: Sequence[Any]) -> None:
    labels = [str(names[index]) for index in columns.coordinates]
    found = [
        index
        for pattern in (_LONGITUDE, _LATITUDE)
        for index, label in enumerate(labels)
        if pattern.search(label)
    ]
    region = columns.geometry.region[found]
    if columns.geometry.axis_names[:2] == ("lon", "lat"):
        if found == [1, 0]:
            warn(
                f"metric='great_circle' reads the coordinates {labels} as (longitude, latitude), "
                f"in that order. Use coords={labels[::-1]}."
            )
    elif (
        len(set(found)) >= 2
        and np.abs(region).max() <= 360
        and np.ptp(region, axis=1).max() > _WIDE_DEGREES
    ):
        warn(
            f"The coordinates {labels} look like longitude and latitude over a wide area, but "
            "metric='euclidean' treats degrees as planar. Use metric='great_circle'."
        )


def _on_field_scales(observations: Observations) -> None:
    # Successive sites are mostly neighbours. Whole fields may well differ so much by chance.
    spreads = np.diff(observations.sample.table[:, -observations.n_fields :], axis=0).std(axis=0)
    if spreads.max() > _UNLIKE_SCALES * spreads.min():
        warn(
            "The columns of y share one covariance, but between neighbouring sites column "
            f"{spreads.argmax()} varies by {spreads.max():.3g} and column {spreads.argmin()} by "
            f"{spreads.min():.3g}, so their standard errors will be wrong. Scale the columns "
            "alike, or fit each on its own."
        )


def _on_stray_times(observations: Observations) -> None:
    geometry, kind = observations.geometry, observations.design.columns.time_kind
    if kind is None:
        return
    times = geometry.coordinates(observations.sample.points)[:, -1]
    first, last = np.quantile(times, [_STRAY_SHARE, 1 - _STRAY_SHARE], method="nearest")
    excess = np.array([first - geometry.lower[-1], geometry.upper[-1] - last])
    if 0 < _STRAY_WIDTHS * (last - first) < excess.max():
        stray, first, last = as_text(geometry.region[-1, excess.argmax()], first, last, kind=kind)
        warn(
            f"A few times, such as {stray}, lie far from the rest, which run from about {first} to "
            f"{last}. They are taken as given, and have a large say in the trend. If they are "
            "mistakes or stand for missing times, drop those rows."
        )


def on_far_places(n_far: int) -> None:
    """Warn if predictions are asked for far outside the training data."""
    if n_far:
        warn(
            f"{n_far} points lie far outside the training data, where a prediction is only the "
            "extrapolated trend. Check the order and the units of the coordinates."
        )


def on_unseen_covariates(counts: Array, names: Sequence[Any]) -> None:
    """Warn if predictions are asked for at covariates that the training data say nothing of."""
    places = [f"{counts[i]} in column {names[i]!r}" for i in np.flatnonzero(counts).tolist()]
    if places:
        warn(
            f"Covariates lie far outside those of the training data: {', '.join(places[:5])}. "
            "Their effect there is unknown, and standard errors are too small. Check for a "
            "category that no training row had, for other units, and for fill values."
        )
