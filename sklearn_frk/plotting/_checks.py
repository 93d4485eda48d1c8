"""Pictures that check a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from .. import diagnostics
from .._utils.unwrapping import unwrap, unwrapped_with
from ._maps import add_colour_bar, axes_or_new, on_sphere, require_knots

_GUIDE: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 1}


def plot_covariance(model: Any, *, ax: Axes | None = None) -> Axes:
    """Show the matrix ``K_``, with lines between its resolutions.

    Parameters
    ----------
    model : FRKRegressor
        A fitted model, with few enough knots for a dense K.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    model = unwrap(model).estimator
    K = model.K_
    require_knots(model)
    ax = axes_or_new(ax)
    image = ax.imshow(K, cmap="RdBu_r", norm=CenteredNorm())
    for boundary in np.cumsum([len(knots) for knots in model.knots_[:-1]]) - 0.5:
        ax.axhline(boundary, color="black", linewidth=0.8)
        ax.axvline(boundary, color="black", linewidth=0.8)
    ax.set(xlabel="knot", ylabel="knot")
    add_colour_bar(image, ax, "covariance of η")
    return ax


def plot_semivariogram(
    model: Any,
    X: Any,
    y: ArrayLike,
    *,
    n_bins: int = 15,
    max_distance: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the semivariogram of the data against the one that the model implies.

    Parameters
    ----------
    model : FRKRegressor, GeneralizedFRKRegressor or FRKClassifier
        A fitted model.
    X, y : array-like
        Data, usually the training data.
    n_bins : int, default=15
        The number of equal bins of distance.
    max_distance : float, default=None
        The longest distance, as in `sklearn_frk.diagnostics.semivariogram`.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    model, X = unwrapped_with(model, X)
    lags = diagnostics.semivariogram(model, X, y, n_bins, max_distance)
    ax = axes_or_new(ax)
    (dots,) = ax.plot(lags.distance, lags.empirical, "o", label="empirical")
    ax.plot(lags.distance, lags.fitted, color=dots.get_color(), label="fitted")
    ax.set(xlabel="distance (km)" if on_sphere(model) else "distance", ylabel="semivariance")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend()
    return ax


def plot_history(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the log-likelihood at each iteration of the fit, with a curve for each stage.

    The stages maximise different functions, such as the likelihood of a sample and that of all the
    sites. So the values can be compared within a stage, but not between two.

    Parameters
    ----------
    model : FRKRegressor
        A fitted model.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    model = unwrap(model).estimator
    check_is_fitted(model)
    ax = axes_or_new(ax)
    history = model.history_
    starts = 1 + np.flatnonzero(history["stage"][1:] != history["stage"][:-1])
    for steps in np.split(np.arange(len(history)), starts):
        stage = history[steps]
        ax.plot(steps + 1, stage["log_likelihood"], marker=".", label=stage["stage"][0])
    ax.legend(title="stage")
    ax.set(xlabel="iteration", ylabel="log-likelihood")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return ax


def plot_bandwidth_profile(
    model: Any,
    X: Any,
    y: ArrayLike,
    bandwidths: ArrayLike,
    *,
    ax: Axes | None = None,
    **fit_params: Any,
) -> Axes:
    """Draw the restricted log-likelihood against b. This costs one fit for each bandwidth.

    Parameters
    ----------
    model : FRKRegressor
        Its parameters are used, and it is left as it is. If it is fitted, ``b_`` is marked.
    X, y : array-like
        The training data.
    bandwidths : array-like of shape (n_bandwidths,)
        Values of b, each for all resolutions.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.
    **fit_params
        Passed to ``fit``.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    model, X = unwrapped_with(model, X)
    ordered = np.sort(np.ravel(bandwidths))
    profile = diagnostics.bandwidth_profile(model, X, y, ordered, **fit_params)
    ax = axes_or_new(ax)
    ax.plot(ordered, profile, marker="o")
    ax.set(xlabel="bandwidth b", ylabel="restricted log-likelihood")
    if hasattr(model, "b_"):
        for b in np.unique(model.b_):
            ax.axvline(b, label=f"fitted b = {b:.3g}", **_GUIDE)
        ax.legend()
    return ax


def plot_calibration(model: Any, y: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw how often leave-one-out intervals hold the observations, against how often they should.

    A curve below the diagonal means that the intervals are too narrow. K stays as fitted to all
    the rows, which flatters an unstructured K: check that on held-out data too. The intervals are
    those of `sklearn_frk.diagnostics.quantile_residuals`.

    Parameters
    ----------
    model : FRKRegressor, GeneralizedFRKRegressor or FRKClassifier
        A fitted model.
    y : array-like of shape (n,) or (n, n_fields)
        The y that it was fitted to, in the same order. Fields are pooled.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    sizes = np.abs(diagnostics.quantile_residuals(model, y))
    levels = np.r_[0.01, np.arange(5, 100, 5) / 100, 0.99]
    covered = [np.mean(sizes <= ndtri((1 + level) / 2)) for level in levels]
    ax = axes_or_new(ax)
    ax.plot(levels, covered, marker=".", label="leave-one-out")
    ax.plot([0, 1], [0, 1], label="calibrated", **_GUIDE)
    ax.set(xlabel="nominal coverage", ylabel="observed coverage")
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(xmax=1))
    ax.legend(loc="upper left")
    return ax


def plot_coverage_by_roughness(
    model: Any,
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    level: float = 0.95,
    n_groups: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often intervals hold the observations, from smooth places to rough ones.

    Each bar spans two binomial standard errors on either side.

    Parameters
    ----------
    model : FRKRegressor, GeneralizedFRKRegressor or FRKClassifier
        A model fitted in memory.
    X, y : array-like, default=None
        Held-out data; by default the training rows, each predicted from the others. A family
        other than "box_cox" then needs the training y.
    level : float, default=0.95
        The nominal coverage.
    n_groups : int, default=5
        The number of groups, as in `sklearn_frk.diagnostics.coverage_by_roughness`.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    groups = diagnostics.coverage_by_roughness(model, X, y, level=level, n_groups=n_groups)
    margin = 2 * np.sqrt(groups.coverage * (1 - groups.coverage) / groups.n_rows)
    ax = axes_or_new(ax)
    label = "leave-one-out" if X is None else "held out"
    ax.errorbar(groups.roughness, groups.coverage, margin, marker="o", capsize=3, label=label)
    ax.axhline(level, label="calibrated", **_GUIDE)
    ax.set(xlabel="mean difference between neighbouring sites", ylabel="observed coverage")
    ax.yaxis.set_major_formatter(PercentFormatter(xmax=1, decimals=0))
    ax.yaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
    ax.set_ylim(min(ax.get_ylim()[0], level - 0.1), min(max(ax.get_ylim()[1], level + 0.1), 1))
    ax.legend()
    return ax
