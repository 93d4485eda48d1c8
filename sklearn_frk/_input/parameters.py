"""An estimator's parameters, checked and put in the form that estimation takes."""

from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_regressor

from .._data.table_layout import Layout
from .._fitting.choices.knot_count import require_mesh_memory
from .._fitting.paper import require_dense_memory
from .._fitting.settings import Settings
from .._geometry import GEOMETRIES
from .._model.model import Model
from .._model.terms.term import Unstructured
from .._model.variogram import Variogram
from .._observation.observation_models import BOX_COX
from .._utils.typing import Array
from .arguments import check_count, check_number, check_option, is_auto, is_integer
from .arrays import unmasked
from .combinations import Feature, refuse_combinations
from .frames import column_of, frame_of
from .given_covariance import implied_by

_MOST_RESOLUTIONS = 12
_PAPERS_METHODS = ("aecm", "em")
_OPTIONS: dict[str, tuple[Any, ...]] = {
    "method": ("auto", "reml", *_PAPERS_METHODS),
    "fine_scale": ("auto", "matern", "white"),
    "local_variance": ("auto", True, False),
    "anisotropy": ("auto", True, False),
    "robust": ("auto", True, False),
    "metric": ("auto", *GEOMETRIES),
    "trend": ("linear", "constant", None),
}


def checked_settings(parameters: dict[str, Any], layout: Layout, axes: Sequence[Any]) -> Settings:
    """Return the parameters as ``Settings``, or raise an error that names the first bad one.

    ``axes`` holds the names or the positions of the coordinates along which knots lie.
    """
    for name, options in _OPTIONS.items():
        check_option(name, parameters[name], options)
    _check_mean(parameters["mean"])
    n_jobs = parameters["n_jobs"]
    if n_jobs is not None and not (is_integer(n_jobs) and n_jobs):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    parameters = _with_resolved_covariance(parameters)
    covariance = parameters["covariance"]
    b_bounds = _b_bounds(parameters["b_bounds"])
    _refuse_other_method(parameters["method"], covariance, b_bounds)

    knots = _knots(parameters["knots"], axes)
    n_resolutions, n_knots = _counts_of_knots(parameters) if knots is None else (len(knots), None)
    n_requested = n_knots or sum(map(len, knots or ()))
    if covariance == "unstructured":
        require_dense_memory(n_requested)
    else:
        require_mesh_memory(n_requested, len(axes))

    # In the paper's own model, and with a Variogram, nothing is done unasked.
    is_textbook = bool(knots) or covariance != "matern"
    if isinstance(covariance, Model):
        is_textbook = not covariance.knots.normalised
    local_variance = _choice(parameters["local_variance"])
    robust = _choice(parameters["robust"])
    if knots:
        local_variance = bool(local_variance)
    family, power = _family_and_power(parameters)
    is_open = covariance == "matern" and not knots and is_auto(parameters["noise_variance"])

    b = _bandwidths(parameters["b"], n_resolutions)
    noise = parameters["noise_variance"]
    return Settings(
        covariance=covariance,
        n_resolutions=n_resolutions,
        n_knots=n_knots,
        knots=knots,
        anisotropy=_choice(parameters["anisotropy"]),
        noise_variance=None if is_auto(noise) else check_number("noise_variance", noise, "'auto'"),
        fine_scale=None if is_auto(parameters["fine_scale"]) else parameters["fine_scale"],
        local_variance=local_variance,
        robust=bool(robust) if is_textbook else robust,
        b=b if b_bounds is None else b.clip(*b_bounds),
        b_bounds=b_bounds,
        estimate_b=not holds_b(parameters["method"], parameters["b_bounds"]),
        family=family,
        power=power,
        may_transform=is_open and family is None and is_auto(parameters["power"]),
        is_textbook=is_textbook,
        reports_errors=is_textbook and robust is None,
        tol=check_number("tol", parameters["tol"]),
        max_iter=check_count("max_iter", parameters["max_iter"]),
        learner=parameters["mean"],
        layout=layout,
    )


def holds_b(method: str, b_bounds: Any) -> bool:
    """Whether these arguments keep b at its given value."""
    return method == "em" or (isinstance(b_bounds, str) and b_bounds == "fixed")


def features_of(settings: Settings) -> dict[Feature, object]:
    """The features, of those that exclude others, which the settings ask for."""
    covariance = settings.covariance
    return {
        Feature.UNSTRUCTURED: covariance == "unstructured",
        Feature.VARIOGRAM: isinstance(covariance, Variogram),
        Feature.NUGGET: isinstance(covariance, Variogram) and covariance.nugget,
        Feature.ANISOTROPY: settings.anisotropy,
        Feature.CORRELATED_DELTA: settings.fine_scale == "matern",
        Feature.LOCAL_VARIANCE: settings.local_variance,
        Feature.NO_NOISE: settings.noise_variance == 0,
        Feature.LEARNER: settings.learner is not None,
        Feature.BOX_COX: settings.family == BOX_COX,
        Feature.LINK: settings.family not in (None, BOX_COX),
    }


def _with_resolved_covariance(parameters: dict[str, Any]) -> dict[str, Any]:
    """The parameters with "auto" settled as a covariance, and with what a given one implies."""
    covariance = parameters["covariance"]
    if isinstance(covariance, Variogram) or isinstance(getattr(covariance, "_model", None), Model):
        return parameters | implied_by(covariance, parameters)
    others = ", a Variogram, or another fit's covariance_"
    check_option("covariance", covariance, ("auto", "matern", "unstructured"), others)
    if covariance == "auto":
        covariance = "unstructured" if parameters["method"] in _PAPERS_METHODS else "matern"
    return parameters | {"covariance": covariance}


def _refuse_other_method(
    method: str, covariance: Any, b_bounds: tuple[float, float] | None
) -> None:
    """Refuse a method that is not the algorithm for this covariance."""
    is_unstructured = covariance == "unstructured"
    if isinstance(covariance, Model):
        is_unstructured = any(isinstance(term, Unstructured) for term in covariance.terms)
    refuse_combinations(
        {
            Feature.PAPERS_METHOD: method in _PAPERS_METHODS,
            Feature.EM: method == "em",
            Feature.REML: method == "reml",
            Feature.UNSTRUCTURED: is_unstructured,
            Feature.OTHER_COVARIANCE: not is_unstructured,
            Feature.B_INTERVAL: b_bounds,
        }
    )


def _check_mean(mean: Any) -> None:
    if mean is not None and not (isinstance(mean, BaseEstimator) and is_regressor(mean)):
        raise ValueError(
            "mean must be None or a scikit-learn regressor, such as RandomForestRegressor(), even "
            f"when y holds classes; got {mean!r}. For a mean without slopes, set trend."
        )


def _choice(value: Any) -> bool | None:
    """True or False, or None for "auto"."""
    return None if is_auto(value) else bool(value)


def _counts_of_knots(parameters: dict[str, Any]) -> tuple[int, int | None]:
    """The number of resolutions, and that of the knots or None for "auto"."""
    n_resolutions = check_count("n_resolutions", parameters["n_resolutions"])
    if n_resolutions > _MOST_RESOLUTIONS:
        raise ValueError(
            f"n_resolutions must be at most {_MOST_RESOLUTIONS}, and is usually 1 to 4; got "
            f"{n_resolutions}. To set how many knots there are, use n_knots."
        )
    n_knots = parameters["n_knots"]
    if is_auto(n_knots):
        return n_resolutions, None
    return n_resolutions, check_count("n_knots", n_knots, 2 * n_resolutions, "'auto' or ")


def _b_bounds(bounds: Any) -> tuple[float, float] | None:
    """The interval that the user gives for b, or None for "auto" and "fixed"."""
    if isinstance(bounds, str) and bounds in ("auto", "fixed"):
        return None
    ends = _floats(bounds)
    if ends.shape != (2,) or not 0 < ends[0] < ends[1] < np.inf:
        raise ValueError(
            "b_bounds must be 'auto', 'fixed', or a pair (low, high) with 0 < low < high; got "
            f"{bounds!r}."
        )
    return float(ends[0]), float(ends[1])


def _family_and_power(parameters: dict[str, Any]) -> tuple[str | None, float | None]:
    """The family, which is Box–Cox if only a power is given, and any given power."""
    family = parameters.get("family")
    power = parameters.get("power", "auto")
    if is_auto(power) or (power is None and family is None):
        return family, None
    is_number = isinstance(power, Real) and not isinstance(power, bool)
    if is_number and family in (None, BOX_COX) and 0 <= power <= 1:
        return BOX_COX, float(power)
    if is_number and family == "tweedie" and 1 < power < 2:
        return family, float(power)
    if family is None:
        raise ValueError(f"power must be 'auto', None, or from 0 (the log) to 1; got {power!r}.")
    raise ValueError(
        "power must be 'auto', or from 0 to 1 with family='box_cox', or strictly between 1 and 2 "
        f"with family='tweedie'; got {power!r} with family={family!r}."
    )


def _floats(value: Any) -> Array:
    """An array of floats, or NaN for what is not one."""
    try:
        return np.array(unmasked(value), dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _bandwidths(b: Any, n_resolutions: int) -> Array:
    values = _floats(b)
    is_positive = np.all((values > 0) & np.isfinite(values))
    if isinstance(b, str) or values.shape not in ((), (n_resolutions,)) or not is_positive:
        raise ValueError(
            f"b must be a positive number, or a tuple of one for each of the {n_resolutions} "
            f"resolutions; got {b!r}."
        )
    return values.reshape(-1)


def _knots(knots: Any, axes: Sequence[Any]) -> list[Array] | None:
    """The knots of each resolution as an array, or None if the user gives none."""
    if knots is None:
        return None
    dimension = len(axes)
    expected = f"knots must be a list with one array of shape (m, {dimension}) for each resolution"
    if len(getattr(knots, "shape", ())) in (1, 2):
        knots = [knots]  # a single resolution
    if isinstance(knots, str) or not isinstance(knots, Collection) or not len(knots):
        raise ValueError(f"{expected}; got {knots!r}. To set how many there are, use n_knots.")
    levels = []
    for index, given in enumerate(knots):
        level = _floats(_in_order_of(axes, given))
        if level.ndim == 1 and dimension == 1:
            level = level[:, None]
        if level.ndim != 2 or level.shape[1] != dimension or len(level) < 2:
            raise ValueError(
                f"{expected}, with m at least 2; knots[{index}] has shape {level.shape}."
            )
        if not np.isfinite(level).all():
            raise ValueError(f"knots[{index}] holds NaN or inf. Remove those knots.")
        levels.append(level)
    return levels


def _in_order_of(axes: Sequence[Any], table: Any) -> Any:
    """A table's columns in the order of the coordinates, if it has their names."""
    frame = frame_of(table)
    if frame is None or not isinstance(axes[0], str) or set(frame.columns) != set(axes):
        return table
    return np.column_stack([column_of(table, frame.columns.index(name)) for name in axes])
