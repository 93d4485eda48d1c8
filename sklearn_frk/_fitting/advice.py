"""Warnings about data that the model will misread, and about fits that are doubtful."""

import numpy as np
from scipy.stats import f, norm
from sklearn.exceptions import ConvergenceWarning

from .._data.observations import Observations
from .._data.time_kinds import as_text
from .._kriging.posterior import Posterior
from .._utils.typing import Array
from .._utils.warning import warn
from ..exceptions import DataWarning, ModelWarning
from .choices.effect_terms import subtract_effects
from .choices.field_scales import field_scales, may_scale_fields
from .choices.semivariogram import ShortLags, near_pairs
from .settings import Settings

_UNLIKE_SCALES = 2
_STRAY_SHARE = 0.025  # of the times at each end, which are not counted in their span
_STRAY_WIDTHS = 2  # such spans, beyond which a time is stray
_TEST_LEVEL = 0.01
_TAIL = 0.05
_NEIGHBOURHOODS = (2, 10)


def warn_of_data(observations: Observations, settings: Settings) -> None:
    """Warn of features of the data that the model will misread."""
    _warn_of_field_scales(observations, settings)
    _warn_of_stray_times(observations)
    _warn_of_detection_limit(observations)
    n_copies = observations.n_copies
    if n_copies:
        warn(
            f"{n_copies} rows repeat the value of a site right beside them, as the vertices of a "
            "contour do. They are left out as copies of one reading: they would pass as proof that "
            "there is no noise. If they are separate readings, give them that site's coordinates.",
            DataWarning,
        )


def _warn_of_field_scales(observations: Observations, settings: Settings) -> None:
    if observations.n_fields == 1 or may_scale_fields(settings):
        return
    scales = field_scales(observations)
    if scales.max() > _UNLIKE_SCALES * scales.min():
        warn(
            "Under these arguments the columns of y share their variances, but between near sites "
            f"column {scales.argmax()} varies {scales.max() / scales.min():.3g} times as much as "
            f"column {scales.argmin()}. Scale the columns alike, or fit each on its own.",
            ModelWarning,
        )


def _warn_of_stray_times(observations: Observations) -> None:
    geometry = observations.geometry
    kind = observations.design.columns.time_kind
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
            "mistakes or stand for missing times, drop those rows.",
            DataWarning,
        )


def _warn_of_detection_limit(observations: Observations) -> None:
    """Warn if a tenth of the sites tie at the least positive y, thrice as many as at any other."""
    design = observations.design
    if observations.family or observations.is_censored or observations.n_fields > 1:
        return
    y = design.values(observations.sample.table)[:, 0]
    if not y.any():
        return
    y = np.round(y / np.abs(y).max(), 9)
    if y.min() < 0:
        return
    _, counts = np.unique(y[y > 0], return_counts=True)
    if len(counts) > 5 and counts[0] >= max(0.1 * len(y), 5, 3 * counts[1:].max()):
        warn(
            f"{counts[0] / len(y):.0%} of the readings tie at the lowest positive value. If that "
            "stands for a detection limit, put the limit in y, and mark those rows with "
            "fit(X, y, left_censored=mask).",
            DataWarning,
        )


def _warn_of_no_signal(observations: Observations) -> None:
    """Warn if neither y nor its least-squares residuals are significantly autocorrelated."""
    design = observations.design
    patches = observations.patches
    sample = observations.sample

    y = design.values(sample.table)
    variance = y.var(axis=0).mean()
    if variance > 1e-24 * np.mean(y**2):  # more than rounding errors
        rank = design.rank
        if is_autocorrelated(patches.points, patches.table[:, rank:], sample.table[:, rank:]):
            return
        if is_autocorrelated(patches.points, design.values(patches.table), y):
            return
    remedy = (
        "The covariates explain most of y, and may be all that there is to find."
        if design.variance < variance / 2
        else "Check that coords names the coordinates, and that y is in the order of X."
    )
    warn(
        "No spatial signal was found: neighbouring values are not significantly alike, so "
        f"predictions add little to the trend and covariates. {remedy}",
        ModelWarning,
    )


def warn_of_fit(
    posterior: Posterior, observations: Observations, converged: bool, settings: Settings
) -> None:
    """Warn if the fit did not converge, or its residuals contradict the model."""
    if not converged:
        warn(
            f"The fit did not converge: it used up max_iter={settings.max_iter}, or found no step "
            "uphill. Raise max_iter or tol.",
            ConvergenceWarning,
        )
    if posterior.model.observation.is_normal and not observations.is_censored:
        _warn_of_residuals(posterior, subtract_effects(observations), settings)


def _warn_of_residuals(
    posterior: Posterior, observations: Observations, settings: Settings
) -> None:
    design = observations.design
    totals = observations.totals
    if totals.n_rows <= design.rank and design.slopes is None:
        warn(
            f"The trend and covariates reproduce all {totals.n_rows} rows exactly, which leaves no "
            "spatial signal to estimate, and standard errors are guesses. Use fewer covariates.",
            ModelWarning,
        )
        return
    _warn_of_no_signal(observations)
    if settings.noise_variance:
        allowed = ShortLags(observations).semivariance(posterior.beta)
        if settings.noise_variance > allowed * (2 + 6 / np.sqrt(totals.n_sites)):
            warn(
                f"noise_variance={settings.noise_variance:g} is far above the {allowed:.3g} that "
                "differences between neighbouring sites allow, so the map will be too smooth. It, "
                "or a nugget, is a variance in the squared units of y. Lower it, or leave it out.",
                ModelWarning,
            )


def is_autocorrelated(points: Array, near: Array, spread: Array) -> bool:
    """Whether Moran's I with 2 or 10 neighbours, or an F test of blocks, rejects at the 1% level.

    ``near`` holds the values at the points. ``spread`` holds those of a sample of all the sites, in
    the order of their keys.
    """
    is_local = any(
        _moran(points, _winsorised(near), count) < _TEST_LEVEL for count in _NEIGHBOURHOODS
    )
    return is_local or _between_blocks(_winsorised(spread)) < _TEST_LEVEL


def _winsorised(values: Array) -> Array:
    """Clip at the 5% and 95% quantiles and centre, so that a few spikes cannot dominate."""
    values = values.clip(*np.quantile(values, [_TAIL, 1 - _TAIL], axis=0))
    return np.asarray(values - values.mean(axis=0))


def _moran(points: Array, values: Array, n_neighbours: int) -> float:
    """The one-sided p-value of Moran's I under independence."""
    first, second, _ = near_pairs(points, n_neighbours)
    pairs = np.unique(np.minimum(first, second) * len(points) + np.maximum(first, second))
    if not len(pairs) or not values.any():
        return 1.0
    first, second = np.divmod(pairs, len(points))
    products = values[first] * values[second]
    correlation = products.mean() / np.mean(values**2) + 1 / (len(points) - 1)
    return float(norm.sf(correlation * np.sqrt(products.size)))


def _between_blocks(values: Array) -> float:
    """The p-value of a one-way F test among √n runs of the values, each compact in space."""
    count, n_fields = values.shape
    size = int(np.sqrt(count))
    blocks = values[: count - count % size].reshape(-1, size, n_fields)
    if size < 2:
        return 1.0
    within = blocks.var(axis=1, ddof=1).mean()
    if within == 0:
        return 1.0
    ratio = size * blocks.mean(axis=1).var(axis=0, ddof=1).mean() / within
    return float(f.sf(ratio, n_fields * (len(blocks) - 1), n_fields * len(blocks) * (size - 1)))
