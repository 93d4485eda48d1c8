"""The public description of one stationary Matérn field."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .fine_scale.matern_correlation import SMOOTHNESSES


@dataclass(frozen=True)
class Variogram:
    """A Matérn variogram, to give as the ``covariance`` of an `FRKRegressor`.

    The fit is then universal kriging with one stationary field, or ordinary kriging with
    ``trend="constant"``. What is left as None is estimated, and ``variogram_`` has it all.

    Parameters
    ----------
    sill : float, default=None
        The variance of the field. This is the partial sill, which leaves out the nugget.
    range : float or tuple of floats, default=None
        The distance at which the correlation is about 0.13, which is twice the ``length_scale`` of
        scikit-learn's Matérn kernel. A tuple has one for each coordinate, with any time last. On
        the sphere, ranges are in km, to the east and to the north.
    smoothness : {0.5, 1.5, 2.5}, default=None
        ν. With 0.5, the variogram is the exponential one.
    nugget : float, default=None
        σε², the variance of the measurement error. Predictions are of the field without it.
    azimuth : float, default=None
        The degrees by which the first two axes are turned clockwise. The second range then lies
        along this bearing from north, and the first across it. If you give ranges but no azimuth,
        they lie along the axes.

    Examples
    --------
    >>> from sklearn_frk import FRKRegressor, Variogram
    >>> variogram = Variogram(sill=1, range=3, smoothness=0.5, nugget=0)
    >>> model = FRKRegressor(covariance=variogram, trend="constant")
    >>> model.fit([[0, 0], [2, 0], [0, 2], [2, 2]], [1, 2, 3, 4]).predict([[1, 1]]).round(3)
    array([2.5])
    """

    sill: float | None = None
    range: float | tuple[float, ...] | None = None
    smoothness: float | None = None
    nugget: float | None = None
    azimuth: float | None = None

    def __post_init__(self) -> None:
        rules: dict[str, tuple[Callable[[float], bool], str]] = {
            "sill": (lambda value: value > 0, "a positive number"),
            "range": (lambda value: value > 0, "a positive number, or one for each axis"),
            "smoothness": (lambda value: value in SMOOTHNESSES, "0.5 (exponential), 1.5 or 2.5"),
            "nugget": (lambda value: value >= 0, "a finite number, zero or more"),
            "azimuth": (lambda _: True, "a finite number of degrees"),
        }
        for name, (is_valid, expected) in rules.items():
            given = getattr(self, name)
            if given is None:
                continue
            is_list = (
                name == "range"
                and isinstance(given, Collection)
                and np.shape(np.array(given, object)) != ()
            )
            values = list(given) if is_list else [given]
            if not values or not all(_is_number(value) and is_valid(value) for value in values):
                raise ValueError(
                    f"The {name} of a Variogram must be {expected}, or None to estimate it; got "
                    f"{given!r}."
                )
            object.__setattr__(self, name, tuple(map(float, values)) if is_list else float(given))

    @property
    def _ranges(self) -> tuple[float, ...]:
        if self.range is None:
            return ()
        return self.range if isinstance(self.range, tuple) else (self.range,)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
