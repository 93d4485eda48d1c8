"""Warnings about fits that succeed, but are doubtful."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.observations import Observations
from .._data.sites import Sites
from .._fitting.choices.nearest import FEWEST_ROWS, NearestKriging
from .._fitting.choices.outliers import is_skewed
from .._fitting.choices.semivariogram import ShortLags
from .._fitting.fit import Fit
from .._fitting.settings import Settings
from .._kriging.posterior import Posterior
from .._model.model import Model
from .._model.terms.axis_effect import AxisEffect
from .._utils.typing import Array
from .._utils.warning import warn
from .autocorrelation import is_autocorrelated

_SKEW_SITES = 2000


def _on_merged_times(model: Model, observations: Observations) -> None:
    points = observations.sample.points
    for effect in model.terms:
        if isinstance(effect, AxisEffect) and effect.axis == -1:
            distinct = np.unique(points[:, -1])
            if len(effect) < len(distinct) < len(points) / 2:
                warn(
                    f"The rows share {len(distinct):,} times or heights, but the effect that all "
                    f"places have in common can afford only {len(effect):,} knots, and misses "
                    "faster changes. Fit shorter periods separately, or use a smaller n_knots."
                )


def _on_signal(observations: Observations) -> None:
    """Values that are alike nearby have a signal, even if the mean then explains all of it."""
    design = observations.design
    patches, sample = observations.patches, observations.sample

    def residuals(sites: Sites) -> Array:
        return sites.table[:, design.rank :]

    def values(sites: Sites) -> Array:
        return design.values(sites.table)

    variance = values(sample).var(axis=0).mean()
    if variance > 1e-24 * np.mean(values(sample) ** 2) and any(
        is_autocorrelated(patches.points, of(patches), of(sample)) for of in (residuals, values)
    ):
        return
    remedy = (
        "The covariates explain most of y, and may be all that there is to find."
        if design.variance < variance / 2
        else "Check that coords names the coordinates, and that y is in the order of X."
    )
    warn(
        "No spatial signal was found: neighbouring values are not significantly alike, so "
        f"predictions add little to the trend and covariates. {remedy}"
    )


def on_fit(fit: Fit, observations: Observations, settings: Settings) -> None:
    """Warn of whatever makes the fitted model doubtful."""
    _on_merged_times(fit.posterior.model, observations)
    if not fit.converged:
        warn(
            f"The fit did not converge within max_iter={settings.max_iter}. Raise max_iter or tol.",
            ConvergenceWarning,
        )
    if fit.posterior.model.likelihood.is_normal:
        _on_residuals(fit.posterior, observations, settings)


def _on_residuals(posterior: Posterior, observations: Observations, settings: Settings) -> None:
    design, totals = observations.design, observations.totals
    if totals.n_rows <= design.rank:
        warn(
            f"The trend and covariates reproduce all {totals.n_rows} rows exactly, which leaves no "
            "spatial signal to estimate, and standard errors are guesses. Use fewer covariates."
        )
        return
    _on_signal(observations)
    if settings.family is None:
        _on_skew(posterior, observations)
    if settings.noise_variance:
        allowed = ShortLags(observations).semivariance(posterior.beta)
        if settings.noise_variance > allowed * (2 + 6 / np.sqrt(totals.n_sites)):
            warn(
                f"noise_variance={settings.noise_variance:g} is far above the {allowed:.3g} that "
                "differences between neighbouring sites allow, so the map will be too smooth. It, "
                "or a nugget, is a variance in the squared units of y. Lower it, or leave it out."
            )


def _on_skew(posterior: Posterior, observations: Observations) -> None:
    """Warn if most intervals for amounts that cannot be negative would reach below zero."""
    design, sites = observations.design, observations.runs(_SKEW_SITES)
    regressors, y = sites.table[:, : design.rank], design.values(sites.table)
    y[np.abs(y) < 1e-9 * np.abs(y).max()] = 0
    if y.shape[1] > 1 or len(y) < FEWEST_ROWS + design.rank or y.min() < 0 or not is_skewed(y):
        return
    if len(np.unique((y / (y.max() or 1)).round(9))) < 3:  # presence and absence
        return
    errors, _ = NearestKriging.of(sites.points, sites.weight).left_out(regressors, y)
    local = posterior.local_variance(sites.points)[:, None]
    share = np.mean(y - errors < 1.96 * np.sqrt(local * np.mean(errors**2 / local)))
    if share > 0.5:
        warn(
            f"y is never negative, but so skewed that about {share:.0%} of the 95% intervals reach "
            "below zero. For such amounts, use GeneralizedFRKRegressor(family='box_cox')."
        )
