"""The public description of one stationary field."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.typing import Array
from .fine_scale.correlated_delta import Structure
from .fine_scale.matern_correlation import SHAPES, SMOOTHNESSES, Correlation

_ANGLES = ("azimuth", "dip", "plunge")
_SMOOTHNESS_AT_ZERO = {"spherical": 0.5, "gaussian": 2.5, "white": 0.5}


@dataclass(frozen=True, repr=False)
class Variogram:
    """A variogram, to give as the ``covariance`` of an `FRKRegressor`.

    The fit is then universal kriging with one stationary field, or ordinary kriging with
    ``trend="constant"``. What is left as None is estimated, and ``variogram_`` has it all.
    Structures are nested with ``+``. Any nuggets that they give add up, and white ones come last.

    Parameters
    ----------
    sill : float, default=None
        The variance of the field. This is the partial sill, which leaves out the nugget.
    range : float or tuple of floats, default=None
        The distance at which a spherical structure reaches its sill. The others have a correlation
        of about 0.13 there, so it is twice the ``length_scale`` of scikit-learn's kernels. A tuple
        has one for each coordinate, with any time last. On the sphere, ranges are in km, to the
        east and to the north.
    smoothness : {0.5, 1.5, 2.5}, default=None
        ν, of a Matérn structure. With 0.5, that is the exponential one.
    nugget : float, default=None
        σε², the variance of the measurement error. Predictions are of the field without it.
    azimuth : float, default=None
        The degrees by which the first two axes are turned clockwise. The second range then lies
        along this bearing from north, and the first across it. The angles are estimated only if
        neither an angle nor a tuple of ranges is given. Otherwise those left out are 0.
    shape : {"matern", "spherical", "gaussian", "white"}, default="matern"
        A Gaussian structure has the correlation exp(−2 d² / range²). A white one has only a sill.
        Unlike the nugget it is part of the field, so kriging and draws honour the readings.
    dip : float, default=None
        In a volume, the degrees by which the axis of the second range rises along its bearing, as
        GSLIB's second angle. It is negative downwards.
    plunge : float, default=None
        GSLIB's third angle: the degrees by which the other two axes are turned about that one,
        clockwise as you look along it.
    nested : tuple of Variogram, default=()
        The further structures, as ``+`` gives them.

    Attributes
    ----------
    structures : tuple of Variogram
        Each structure on its own. The first has the nugget.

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
    shape: str = "matern"
    dip: float | None = None
    plunge: float | None = None
    nested: tuple["Variogram", ...] = ()

    def __post_init__(self) -> None:
        rules: dict[str, tuple[Callable[[float], bool], str]] = {
            "sill": (lambda value: value > 0, "a positive number"),
            "range": (lambda value: value > 0, "a positive number, or one for each axis"),
            "smoothness": (lambda value: value in SMOOTHNESSES, "0.5 (exponential), 1.5 or 2.5"),
            "nugget": (lambda value: value >= 0, "a finite number, zero or more"),
        }
        rules |= dict.fromkeys(_ANGLES, (lambda _: True, "a finite number of degrees"))
        self._check_shape()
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

    def _check_shape(self) -> None:
        if self.shape not in SHAPES:
            raise ValueError(
                f"The shape of a Variogram must be one of {SHAPES}; got {self.shape!r}. The "
                "exponential shape is 'matern' with smoothness=0.5."
            )
        if any(own.nugget is not None or own.nested for own in self.nested):
            raise ValueError("Join the structures of a Variogram with +, and leave nested out.")
        lacking = {"matern": (), "white": ("range", "smoothness", *_ANGLES)}
        for name in lacking.get(self.shape, ("smoothness",)):
            if getattr(self, name) is not None:
                raise ValueError(f"A {self.shape} structure has no {name}. Leave it out.")

    def __add__(self, other: "Variogram") -> "Variogram":
        if not isinstance(other, Variogram):
            return NotImplemented
        nuggets = [own.nugget for own in (self, other) if own.nugget is not None]
        bare = (replace(own, nugget=None) for own in (*self.structures, *other.structures))
        first, *nested = sorted(bare, key=lambda own: own.shape == "white")
        return replace(first, nugget=sum(nuggets) if nuggets else None, nested=tuple(nested))

    def __repr__(self) -> str:
        def call(own: Variogram) -> str:
            given = (part.name for part in fields(own) if getattr(own, part.name) != part.default)
            return f"Variogram({', '.join(f'{name}={getattr(own, name)!r}' for name in given)})"

        return " + ".join(map(call, self.structures))

    def semivariance(self, lags: ArrayLike) -> Array:
        """Evaluate a variogram that has all its sills and ranges.

        Parameters
        ----------
        lags : array-like of shape (n_lags, n_coordinates) or (n_lags,)
            The offsets between pairs of places in space, or their distances if it is isotropic.

        Returns
        -------
        semivariance : ndarray of shape (n_lags,)
            With any nugget, except at a lag of zero.
        """
        if not replace(self, nugget=0.0)._is_complete:
            raise ValueError(f"{self!r} leaves something to estimate. Use a fit's variogram_.")
        lags = np.asarray(lags, dtype=float)
        lags = lags[:, None] if lags.ndim == 1 else lags
        dimension = lags.shape[1]
        semivariance = np.where(lags.any(axis=1), self.nugget or 0.0, 0.0)
        for own in self.structures:
            if len(own._ranges) not in (0, 1, dimension):
                raise ValueError(
                    f"The variogram has {len(own._ranges)} ranges, so each lag needs as many "
                    f"coordinates; got {dimension}."
                )
            structure = own._structure(0.5)
            scaled = lags @ structure.rotation(dimension) / (own.range or 1.0)
            isotropic = Correlation(
                1.0, structure.smoothness, np.zeros(0), np.eye(dimension), shape=own.shape
            )
            origin = isotropic.pack(np.zeros((1, dimension)), 1.0)
            (correlation,) = isotropic.covariances(origin, isotropic.pack(scaled, 1.0))
            semivariance += (own.sill or 0.0) * (1 - correlation)
        return np.asarray(semivariance)

    def _structure(self, smoothness: float) -> Structure:
        """The first structure. It has this smoothness, if neither it nor its shape has one."""
        own = self.smoothness or _SMOOTHNESS_AT_ZERO.get(self.shape, smoothness)
        return Structure(own, self.shape, self.azimuth or 0.0, self.dip or 0.0, self.plunge or 0.0)

    @property
    def structures(self) -> tuple["Variogram", ...]:
        """Each structure on its own. The first has the nugget."""
        return replace(self, nested=()), *self.nested

    @property
    def _has_angle(self) -> bool:
        return any(getattr(self, name) is not None for name in _ANGLES)

    @property
    def _has_length(self) -> bool:
        return any(own.range is not None for own in self.structures)

    @property
    def _has_variance(self) -> bool:
        return self.nugget is not None or any(own.sill is not None for own in self.structures)

    @property
    def _lacks_smoothness(self) -> bool:
        return any(own.shape == "matern" and own.smoothness is None for own in self.structures)

    @property
    def _is_complete(self) -> bool:
        has_all = (own.sill and (own.range or own.shape == "white") for own in self.structures)
        return all(has_all) and self.nugget is not None and not self._lacks_smoothness

    @property
    def _ranges(self) -> tuple[float, ...]:
        if self.range is None:
            return ()
        return self.range if isinstance(self.range, tuple) else (self.range,)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
