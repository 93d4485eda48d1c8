"""The score test behind ``anisotropy="auto"``, which needs no fit of the wider model."""

import numpy as np
from scipy.special import chdtri

from ..._model.model import ANISOTROPY, Model
from ..._utils.typing import Array
from ..estimate import estimate
from ..objective import Objective, Point
from ..settings import Settings

_TEST_LEVEL = 0.01


def isotropic_unless_rejected(model: Model, objective: Objective, settings: Settings) -> Model:
    """Hold the anisotropies, unless the pilot has found one or a test after a few steps does."""
    untested = _untested(model) if settings.anisotropy is None else []
    if not untested or len(untested) < len(model.free(ANISOTROPY)):
        return model
    isotropic = estimate(model.holding(*untested), objective, n_steps=2)
    wider = model.at(isotropic.values("*"))
    return wider if rejects_isotropy(objective(wider)) else isotropic


def rejects_isotropy(point: Point) -> bool:
    """Whether to free the anisotropies that are at none would gain significantly."""
    if not (untested := _untested(point.model)):
        return False
    gradient, information = point.derivatives
    is_isotropic = np.array([parameter.name not in untested for parameter in point.model.free()])

    def score(free: Array) -> float:
        step = np.linalg.lstsq(information[np.ix_(free, free)], gradient[free], rcond=None)[0]
        return float(gradient[free] @ step)

    gain = score(np.ones_like(is_isotropic)) - score(is_isotropic)
    return bool(gain > chdtri(len(untested), _TEST_LEVEL))


def _untested(model: Model) -> list[str]:
    return [parameter.name for parameter in model.free(ANISOTROPY) if parameter.value == 1]
