"""The base of the estimators that are made of other estimators."""

from typing import Any, ClassVar, NoReturn

from .._grids.predict import name_and_units
from .._input import dask
from .._input.combinations import Feature, refuse_combinations
from .predictor import Predictor


class Composition(Predictor):
    """An estimator whose parameters are its parts. A part that is None stands for a default one."""

    _feature: ClassVar[Feature]  # its row in the table of what cannot be combined

    def set_params(self, **params: Any) -> Any:
        """Set the parts, or their parameters as ``part__parameter``.

        Parameters
        ----------
        **params : dict
            If a parameter of a part is set while that part is None, the default part is made.

        Returns
        -------
        self : estimator
            The estimator.
        """
        # One part at a time, since a default part may copy the parameters of an earlier one.
        for part in sorted({name.partition("__")[0] for name in params}):
            own = {name: value for name, value in params.items() if name.partition("__")[0] == part}
            is_nested = any("__" in name for name in own)
            parts = self.get_params(deep=False) | own
            if is_nested and part in parts and parts[part] is None:
                own[part] = self._default_part(part)
            super().set_params(**own)
        return self

    def compact(self) -> Any:
        """Refuse, since this kind of model cannot predict without its training rows."""
        raise ValueError(
            f"A {type(self).__name__} holds its readings, and cannot predict without them, so it "
            "cannot be compact. Fit an FRKRegressor instead."
        )

    def _over_cells(self, X: Any, sides: Any) -> NoReturn:
        raise ValueError(
            f"A {type(self).__name__} has no means over cells. Use support='point', or an "
            "FRKRegressor or a GeneralizedFRKRegressor."
        )

    def _default_part(self, name: str) -> Any:
        """A new estimator, for which None stands in the parameter of this name."""
        raise NotImplementedError

    def _refuse_dask(self, *arguments: Any) -> None:
        is_lazy = any(map(dask.is_collection, arguments))
        refuse_combinations({self._feature: True, Feature.DASK: is_lazy})

    def _refuse_shapes(self, shapes: Any) -> None:
        """Refuse the outlines or the quadrature of polygons or lines. Points have None."""
        refuse_combinations({self._feature: True, Feature.SHAPES: shapes is not None})


def input_attributes(part: Predictor, y: Any) -> dict[str, Any]:
    """The attributes that describe X and y: those of a fitted part, and y's name and units."""
    of_X = {name: value for name, value in vars(part).items() if name.endswith("_in_")}
    return of_X | name_and_units(y)
