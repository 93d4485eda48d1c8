"""An estimator's parameters, checked and put in the form that estimation takes."""

from collections.abc import Collection, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_regressor

from .._data.table_layout import Layout
from .._fitting.choices.knot_count import require_mesh_memory
from .._fitting.paper import require_dense_memory
from .._fitting.settings import Settings
from .._geometry import GEOMETRIES
from .._model.model import Model
from .._model.variogram import Variogram
from .._observation.observation_models import BOX_COX
from .._utils.typing import Array
from .arrays import unmasked
from .given_covariance import implied_by
from .text import examples, spelling_key

_MOST_RESOLUTIONS = 12
_FORMS = ("matern", "unstructured")
_OPTIONS: dict[str, tuple[Any, ...]] = {
    "method": ("aecm", "em"),
    "fine_scale": ("auto", "matern", "white"),
    "local_variance": ("auto", True, False),
    "anisotropy": ("auto", True, False),
    "robust": ("auto", True, False),
    "metric": ("auto", *GEOMETRIES),
    "trend": ("linear", "constant", None),
}


class ConflictError(ValueError, RuntimeError):
    """Arguments exclude each other. GaussianProcessRegressor calls this a RuntimeError."""


def split_columns(
    parameters: dict[str, Any],
    time: int | None,
    exposure: int | None,
    names: Sequence[Any],
    effects: dict[int, str],
) -> tuple[Array, Array, list[str]]:
    """The indices of the coordinates and of the covariates, and the names of the further axes."""
    coords, metric = parameters["coords"], parameters["metric"]
    groups = [column for column, kind in effects.items() if kind == "group"]
    others = [index for index in range(len(names)) if index not in (time, exposure, *groups)]
    indices = others[:2] if coords is None else column_indices("coords", coords, list(names))
    if not 1 <= len(indices) == len(set(indices)) <= 3:
        listed = examples(names[index] for index in indices) or "none"
        raise ValueError(f"coords must name one, two or three different columns; got {listed}.")
    if metric == "great_circle" and len(indices) < 2:
        raise ValueError(
            "metric='great_circle' needs two coordinates, longitude and latitude, but coords "
            f"gives {len(indices)} feature(s)."
        )
    for name, column in {"time": time, "exposure": exposure}.items():
        if column in indices:
            raise ValueError(
                f"coords and {name} both name the column {names[column]!r}. Take it out of coords."
            )
    if time is not None and time == exposure:
        raise ValueError(
            f"time and exposure both name the column {names[time]!r}. Give each its own."
        )
    if exposure in effects:
        raise ValueError(f"exposure and effects both name {names[exposure]!r}. Copy that column.")
    further = ["z"] * (metric == "great_circle" and len(indices) == 3)
    if time is not None:
        indices, further = [*indices, time], [*further, "time"]
    covariates = np.setdiff1d(others, indices)
    if parameters.get("trend") != "linear":  # a curve or a varying slope needs a line in the mean
        covariates = np.union1d(covariates, np.setdiff1d(list(effects), groups))
    return np.array(indices), covariates.astype(int), further


def checked_settings(
    parameters: dict[str, Any], layout: Layout, dimension: int, further: Sequence[str]
) -> Settings:
    """Return the parameters as ``Settings``, or raise an error that names the first bad one."""
    for name, options in _OPTIONS.items():
        check_option(name, parameters[name], options)
    covariance = parameters["covariance"]
    if isinstance(covariance, Variogram) or isinstance(getattr(covariance, "_model", None), Model):
        parameters = parameters | implied_by(covariance, parameters)
        covariance = parameters["covariance"]
    else:
        others = ", a Variogram, or another fit's covariance_"
        check_option("covariance", covariance, _FORMS, others)
    anisotropy, local_variance, robust = (
        None if parameters[name] == "auto" else bool(parameters[name])
        for name in ("anisotropy", "local_variance", "robust")
    )
    if anisotropy and covariance == "unstructured":
        raise ValueError(
            "anisotropy=True needs covariance='matern': the unstructured K has no direction or "
            "ratio to estimate. Or stretch the coordinates yourself before fitting."
        )
    if parameters["fine_scale"] == "matern" and covariance == "unstructured":
        raise ValueError(
            "fine_scale='matern' needs covariance='matern': the paper's EM has a white δ only."
        )
    if local_variance and covariance == "unstructured":
        raise ValueError(
            "local_variance=True needs covariance='matern'. With the unstructured K, give the "
            "variances that you know as sample_weight and v_fine."
        )
    if further and covariance == "unstructured":
        raise ValueError(
            "time, and a height on the sphere, need covariance='matern'. With the unstructured K, "
            "give each time a column of y."
        )
    n_jobs = parameters["n_jobs"]
    if n_jobs is not None and not (_is_integer(n_jobs) and n_jobs):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")

    knots = _knots(parameters["knots"], dimension)
    n_resolutions, n_knots = len(knots or ()), None
    if knots is None:
        n_resolutions = check_count("n_resolutions", parameters["n_resolutions"])
        if n_resolutions > _MOST_RESOLUTIONS:
            raise ValueError(
                f"n_resolutions must be at most {_MOST_RESOLUTIONS}, and is usually 1 to 4; got "
                f"{n_resolutions}. To set how many knots there are, use n_knots."
            )
        if not _is_auto(parameters["n_knots"]):
            n_knots = check_count("n_knots", parameters["n_knots"], 2 * n_resolutions, "'auto' or ")
    if covariance == "unstructured":
        require_dense_memory(n_knots or sum(map(len, knots or ())))
    else:
        require_mesh_memory(n_knots or sum(map(len, knots or ())), dimension)

    noise = parameters["noise_variance"]
    return Settings(
        covariance=covariance,
        n_resolutions=n_resolutions,
        n_knots=n_knots,
        knots=knots,
        anisotropy=anisotropy,
        noise_variance=None if _is_auto(noise) else _number("noise_variance", noise, "'auto' or "),
        fine_scale=None if parameters["fine_scale"] == "auto" else parameters["fine_scale"],
        local_variance=bool(local_variance) if knots else local_variance,
        robust=bool(robust) if knots or covariance == "unstructured" else robust,
        b=_bandwidths(parameters["b"], n_resolutions),
        estimate_b=parameters["method"] == "aecm",
        family=parameters.get("family"),
        power=_power(parameters.get("power", "auto"), parameters.get("family")),
        tol=_number("tol", parameters["tol"]),
        max_iter=check_count("max_iter", parameters["max_iter"]),
        learner=parameters["mean"],
        layout=layout,
    )


def check_mean(mean: Any, is_lazy: bool) -> None:
    """Refuse a ``mean`` that is no regressor, or that would have to be fitted on Dask."""
    if mean is None:
        return
    if not (isinstance(mean, BaseEstimator) and is_regressor(mean)):
        raise ValueError(
            "mean must be None or a scikit-learn regressor, such as RandomForestRegressor(), even "
            f"when y holds classes; got {mean!r}. For a mean without slopes, set trend."
        )
    if is_lazy:
        raise ValueError(
            "A regressor in `mean` is fitted in memory, and X is a Dask collection. Compute X, or "
            "fit the regressor on other rows and add its prediction to X as a covariate."
        )


def check_count(name: str, value: Any, least: int = 1, alternative: str = "") -> int:
    if not _is_integer(value) or value < least:
        raise ValueError(
            f"{name} must be {alternative}an integer of at least {least}; got {value!r}."
        )
    return int(value)


def check_level(level: Any) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but is {level!r}.")
    return float(level)


def check_option(name: str, value: Any, options: tuple[Any, ...], others: str = "") -> None:
    """Refuse all but a few named choices. ``others`` says what else the caller has allowed."""
    if isinstance(value, str | bool | np.bool_ | None) and value in options:
        return
    near = get_close_matches(str(value).lower(), [o for o in options if isinstance(o, str)], 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{name} must be one of {listed}{others}; got {value!r}.{hint}")


def column_index(parameter: str, column: Any, names: list[Any]) -> int:
    """Return the index of the column that a parameter gives by name or by position."""
    if isinstance(column, str) and column in names:
        return names.index(column)
    if _is_integer(column) and -len(names) <= column < len(names):
        return int(column) % len(names)
    if np.ndim(column):
        raise ValueError(
            f"{parameter} must name a column of X, and not hold its values. Put them in X, and "
            "give that column's name or index."
        )
    if isinstance(names[0], str):
        by_key = {spelling_key(name): name for name in names}
        near = get_close_matches(spelling_key(column), by_key, 1)
        known = f"the columns {examples(names, 8)}"
        known += f". The nearest is {by_key[near[0]]!r}" if near else ""
    else:
        known = (
            f"{len(names)} unnamed columns; give indices, or pass a data frame (in a Pipeline, "
            "with set_output(transform='pandas'))"
        )
    raise ValueError(f"{parameter} names the column {column!r}, but X has {known}.")


def column_indices(parameter: str, columns: Any, names: list[Any]) -> list[int]:
    """Return the indices of the one or more columns that a parameter gives."""
    given = np.ravel(np.array(columns, dtype=object))
    return [column_index(parameter, column, names) for column in given]


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _number(name: str, value: Any, alternative: str = "") -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) < np.inf:
        raise ValueError(
            f"{name} must be {alternative}a finite number, zero or more; got {value!r}."
        )
    return float(value)


def _power(power: Any, family: str | None) -> float | None:
    if _is_auto(power):
        return None
    is_number = isinstance(power, Real) and not isinstance(power, bool)
    if is_number and {BOX_COX: 0 <= power <= 1, "tweedie": 1 < power < 2}.get(str(family)):
        return float(power)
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


def _knots(knots: Any, dimension: int) -> list[Array] | None:
    if knots is None:
        return None
    expected = f"knots must be a list with one array of shape (m, {dimension}) for each resolution"
    if getattr(knots, "ndim", None) in (1, 2):
        knots = [knots]  # a single resolution
    if isinstance(knots, str) or not isinstance(knots, Collection) or not len(knots):
        raise ValueError(f"{expected}; got {knots!r}. To set how many there are, use n_knots.")
    levels = []
    for index, level in enumerate(map(_floats, knots)):
        if level.ndim == 1 == dimension:
            level = level[:, None]
        if level.ndim != 2 or level.shape[1] != dimension or len(level) < 2:
            raise ValueError(
                f"{expected}, with m at least 2; knots[{index}] has shape {level.shape}."
            )
        if not np.isfinite(level).all():
            raise ValueError(f"knots[{index}] holds NaN or inf. Remove those knots.")
        levels.append(level)
    return levels
