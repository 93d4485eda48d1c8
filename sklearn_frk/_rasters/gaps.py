"""``fill_gaps``, which fits a raster's readings and kriges its holes."""

from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from .._estimators.composition import Composition
from .._estimators.predictor import Predictor
from .._estimators.regressor import FRKRegressor
from .._estimators.stacked import StackedFRKRegressor
from .._grids.cf_dataset import described, template_coordinates
from .._grids.packing import units_of
from .._utils.typing import Array
from .._utils.unwrapping import unwrapped_with
from .._utils.workers import single_blas_thread
from .layout import TIME, Raster, has_every_layer


def fill_gaps(raster: Any, estimator: Any = None, std: Any = None, covariates: Any = None) -> Any:
    """Fill the holes of a raster by kriging. This needs the extra ``grid``.

    Parameters
    ----------
    raster : xarray.DataArray
        Over (y, x) or (lat, lon), and optionally a time. A hole is a cell that is NaN, nodata,
        outside the valid range, or a large fill code such as −9999. The raster is read into memory.
    estimator : estimator, Pipeline or search, default=None
        By default ``FRKRegressor()``. A copy of it is fitted on a data frame with the columns ``x``
        and ``y`` or ``lon`` and ``lat``, any ``time``, and the covariates.
    std : float, array or DataArray, default=None
        The standard deviation of each cell's error. The fit weights the cells by 1 / std², and the
        default estimator takes those errors as given.
    covariates : dict, Dataset or DataArray, default=None
        Rasters by name, as in `raster_to_rows`. A hole in which one has no value stays NaN.

    Returns
    -------
    grid : xarray.Dataset
        ``mean`` and ``std``, with the raster's dimensions, coordinates and CRS. A cell with a
        reading keeps it. If ``std`` is given, that cell keeps its error too, and a hole has the
        standard error of the true value. Otherwise the error is that of the raster's own value:
        zero where it was read, and with the noise in a hole. With a classifier, ``mean`` is the
        probability of the greater class, which is 0 or 1 where it was read.
    """
    checked = Raster.of(raster, std, covariates)
    mean, given_std = checked.readings()
    is_read = ~np.isnan(mean)
    errors = np.where(is_read, 0.0 if given_std is None else given_std, np.nan)
    layers = checked.layers()
    is_covered = has_every_layer(layers)
    is_training = is_read & is_covered
    is_hole = ~is_read & is_covered
    if not is_training.any():
        raise ValueError(
            "The raster has no cell with a reading, any std and all its covariates, so nothing can "
            "fill its holes. Check its nodata value and its valid range, and that they cover it."
        )
    if estimator is None:
        estimator = FRKRegressor() if given_std is None else FRKRegressor(noise_variance=1)
    model = clone(estimator)
    if is_hole.any():
        training = checked.table(is_training, layers)
        holes = checked.table(is_hole, layers)
        if checked.has_time and checked.values.shape[0] == 1:
            del training[TIME], holes[TIME]
        weight = None if given_std is None else given_std[is_training] ** -2
        _fit(model, training, mean[is_training], weight)
        del training
        mean[is_hole], errors[is_hole] = _moments(model, holes, include_noise=given_std is None)
    if is_classifier(model):
        mean[is_read] = mean[is_read] == mean[is_read].max()
    return _dataset(raster, checked, mean, errors, model)


def _fit(model: Any, X: Any, y: Array, weight: Array | None) -> None:
    """Fit a model, whose last step is told of any time and gets any weights."""
    prefix = ""
    last = model
    keyword = "sample_weight"
    while hasattr(last, "steps") or hasattr(last, "refit"):
        name, inner = last.steps[-1] if hasattr(last, "steps") else ("estimator", last.estimator)
        prefix += f"{name}__"
        if hasattr(last, "steps"):
            keyword = keyword.replace("sample_weight", f"{name}__sample_weight")
        last = inner
    if not isinstance(last, Predictor):
        raise TypeError(f"estimator must end in an estimator of sklearn_frk; got {last!r}.")
    if weight is not None and isinstance(last, StackedFRKRegressor):
        raise ValueError(
            "With std, a hole gets the error of the true value, but a stack describes only new "
            "readings. Leave out std, or give the estimator that the stack wraps."
        )
    if TIME in X:
        model.set_params(**{prefix + name: TIME for name in _unset_time(last)})
    model.fit(X, y, **({} if weight is None else {keyword: weight}))


def _unset_time(estimator: Any) -> list[str]:
    """The name of the parameter for the time, unless the user has set it."""
    if not isinstance(estimator, Composition):
        return [TIME] if estimator.time is None else []
    name, part = min(estimator.get_params(deep=False).items())
    return [f"{name}__{own}" for own in ([TIME] if part is None else _unset_time(part))]


@single_blas_thread()
def _moments(model: Any, X: Any, include_noise: bool) -> tuple[Array, Array]:
    estimator, X = unwrapped_with(model, X)
    predictive = estimator._at(X)
    mean, std = predictive.reading_moments() if include_noise else predictive.moments()
    return np.ravel(mean), np.ravel(std)


def _dataset(raster: Any, checked: Raster, mean: Array, std: Array, model: Any) -> Any:
    """The results with the dimensions and the coordinates that the user's raster has."""
    import xarray

    values = checked.values
    of_y = "" if values.name is None else f" of {values.name}"
    units = units_of(values)
    shared = {} if units is None else {"units": units}
    coords = dict(values.coords) | template_coordinates(values, checked.crs)
    if checked.crs is not None:
        coords["spatial_ref"] = xarray.Variable((), np.int32(0), checked.crs.to_cf())
        shared["grid_mapping"] = "spatial_ref"
    variables = {
        "mean": (values.dims, mean, {"long_name": f"gap-filled values{of_y}"} | shared),
        "std": (values.dims, std, {"long_name": f"standard error{of_y}"} | shared),
    }
    dataset = xarray.Dataset(variables, coords)
    dataset = dataset.transpose(*(name for name in raster.dims if name in values.dims))
    return described(dataset, model)
