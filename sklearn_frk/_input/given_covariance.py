"""Checks of a covariance that the user gives: a Variogram, or another fit's ``covariance_``."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._fitting.settings import Settings
from .._geometry import GEOMETRIES
from .._model.model import Model
from .._model.variogram import Variogram
from .._observation.observation_models import BOX_COX, POWER_ODDS, BoxCox, Generalized


class Axes(NamedTuple):
    """A description of a fit's coordinates, to compare with those of a fitted covariance."""

    metric: str
    dimension: int
    further: tuple[str, ...]  # the names of the axes beyond space, such as time
    time_kind: str | None
    labels: tuple[str, ...]  # none if the columns have no names

    def __str__(self) -> str:
        time = f", of which the last is a time in {self.time_kind}" if self.time_kind else ""
        labels = f" {list(self.labels)}" if self.labels else ""
        return f"{self.dimension} coordinate(s){labels}{time}"


def implied_by(covariance: Any, parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the estimator's arguments that a given covariance determines, by name.

    Raise a ValueError if the user's own arguments, in ``parameters``, contradict it.
    """
    settled: dict[str, Any]  # The user may only repeat these, or leave them out.
    implied: dict[str, Any]  # These replace the user's values without a comparison.
    if isinstance(covariance, Variogram):
        reason = "A Variogram is one stationary field without knots"
        model = covariance
        if covariance.nugget is not None and not _is_default(parameters["noise_variance"]):
            raise ValueError(
                "The nugget of a Variogram is the noise_variance. Give only one of them."
            )
        settled = {"fine_scale": "matern", "local_variance": False}
        settled |= {"knots": None, "n_knots": "auto"}
        implied = {} if covariance.nugget is None else {"noise_variance": covariance.nugget}
    else:
        reason = "Nothing but β is estimated under a fitted covariance"
        model = covariance._model
        settled = {
            "fine_scale": "white" if model.errors.correlation is None else "matern",
            "local_variance": model.local_variance is not None,
            "noise_variance": model.errors.noise,
        }
        implied = {"noise_variance": "auto", "knots": None, "n_resolutions": 1, "b": 1.5}
        implied["n_knots"] = model.domain.n_knots or "auto"
        takes_power = parameters.get("family") in (None, BOX_COX)
        # With power=None, y is taken to have been transformed already.
        if (
            isinstance(model.observation, BoxCox)
            and takes_power
            and parameters["power"] is not None
        ):
            settled["power"] = model.observation.power
        if POWER_ODDS in model.values("family.*") and parameters.get("family") == "tweedie":
            power = parameters["power"]
            learnt = 2 - 1 / (1 + model[POWER_ODDS])
            if isinstance(power, Real) and not np.isclose(float(power), learnt):
                raise ValueError(
                    f"The covariance was learnt with power={learnt:.6g}. Leave power out."
                )
    for name, value in settled.items():
        if not _is_default(given := parameters[name]) and not np.array_equal(given, value):
            raise ValueError(f"{reason}, which settles {name}={value!r}. Leave {name} out.")
    return settled | implied | {"covariance": model, "local_variance": False}


def require_same_space(covariance: Any, axes: Axes, crs: str | None) -> None:
    """Refuse a fitted covariance whose distances would mean something else in these coordinates."""
    domain = covariance._model.domain
    geometry = domain.geometry
    metric = next(name for name, kind in GEOMETRIES.items() if isinstance(geometry.space, kind))
    further = tuple(geometry.further)
    own = Axes(metric, geometry.dimension, further, domain.time_kind, covariance._labels)
    if own.metric != axes.metric:
        raise ValueError(
            f"The covariance was learnt with metric={own.metric!r}, but this fit has "
            f"{axes.metric!r}. Give the same metric, and coordinates to match."
        )
    # The labels come last, and are compared only if both fits have them.
    if own[:-1] != axes[:-1] or (own.labels and axes.labels and own.labels != axes.labels):
        raise ValueError(
            f"The covariance was learnt on {own}, but this fit has {axes}. Give coords and time "
            "the same axes, under the same names and in the same order."
        )
    if crs is not None and domain.crs is not None:
        from pyproj import CRS

        if not CRS(crs).equals(learnt := CRS(domain.crs), ignore_axis_order=True):
            raise ValueError(
                f"The covariance was learnt in the CRS {learnt.name!r}, but X is in "
                f"{CRS(crs).name!r}. Convert X with to_crs, to the crs_ of the earlier fit."
            )


def require_same_covariates(covariance: Any, names: list[Any]) -> None:
    """Refuse a fitted covariance whose δ varies along a covariate that may have changed column."""
    if covariance._covariates not in ((), tuple(names)):
        raise ValueError(
            f"The covariance depends on the covariates {list(covariance._covariates)}, "
            f"but this fit has {names}. Give the same ones, or learn it with anisotropy=False."
        )


def require_same_scale(settings: Settings) -> None:
    """Refuse a covariance that was learnt under another family, or whose Box–Cox power is unset."""
    covariance = settings.covariance
    family = settings.family
    is_linked = family not in (None, BOX_COX)
    if family == BOX_COX and not isinstance(covariance, str) and settings.power is None:
        raise ValueError(
            "With family='box_cox', a covariance is that of one power of y. Give power."
        )
    if isinstance(covariance, Model):
        observation = covariance.observation
        learnt = observation.name if isinstance(observation, Generalized) else "normal"
        own = family if is_linked else "normal"
        if learnt != own:
            raise ValueError(
                f"The covariance was learnt from {learnt} readings, but this fit has {own} ones. "
                "Give the same family, or a Variogram."
            )


def _is_default(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")
