"""A prediction on a grid as an xarray Dataset that follows the CF conventions."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from .._utils.typing import Array
from .axes import Axis, shape_of
from .georeference import horizontal_attributes

_CF_AXES = {"x": "X", "lon": "X", "y": "Y", "lat": "Y", "z": "Z", "time": "T"}
# CF-1.8 allows an axis no fill value and no 64-bit integers.
_AXIS_ENCODING = {"_FillValue": None, "dtype": "float64"}


def cf_dataset(
    axes: list[Axis],
    template: Any,
    crs: Any,
    shown: Array,
    variables: Mapping[str, tuple[str, Array]],
    units: str | None,
) -> Any:
    """Return a Dataset over the axes and ``field``, with NaN at the nodes that are not ``shown``.

    Each variable is given by its long name and its values, in shape (nodes shown, fields). Any
    ``template`` is a raster that lends its own horizontal coordinates.
    """
    import xarray

    coords = _coordinates(axes, template, crs)
    dimensions = (*coords, "field")
    shared = {} if units is None else {"units": units}
    if crs is not None:
        coords["spatial_ref"] = ((), np.int32(0), crs.to_cf())
        shared["grid_mapping"] = "spatial_ref"
    data_vars = {}
    for name, (long_name, values) in variables.items():
        full = np.full((len(shown), values.shape[1]), np.nan)
        full[shown] = values
        full = full.reshape(*shape_of(axes), -1)
        attributes = {"long_name": long_name} | shared
        data_vars[name] = (dimensions, full, attributes, {"_FillValue": np.nan})
    return xarray.Dataset(data_vars, coords, {"Conventions": "CF-1.8"})


def described(dataset: Any, model: Any) -> Any:
    """The Dataset with its conventions and its model, and with ``std`` tied to ``mean``."""
    dataset["mean"].attrs["ancillary_variables"] = "std"
    source = f"sklearn-frk {version('sklearn-frk')}: {' '.join(repr(model).split())}"
    return dataset.assign_attrs(Conventions="CF-1.8", source=source)


def as_cell_means(dataset: Any, bounds: list[Array]) -> Any:
    """The Dataset with its cells' bounds along the axes of space, and its cell methods."""
    dimensions = [name for name in dataset["mean"].dims if name != "field"][-len(bounds) :]
    averaged = ["area" if len(bounds) > 1 else dimensions[0], *dimensions[:-2]]
    for variable in dataset.data_vars.values():
        variable.attrs["cell_methods"] = " ".join(f"{name}:" for name in averaged) + " mean"
    for name, edges in zip(dimensions, bounds, strict=True):
        in_labels_unit = np.ptp(dataset[name].values) / np.ptp(edges.mean(axis=1))
        if not np.isclose(in_labels_unit, 1, rtol=0.5):  # a template's labels may be in km
            edges = edges * in_labels_unit
        variable = ((name, "nv"), edges, {}, {"_FillValue": None})
        dataset = dataset.assign_coords({f"{name}_bnds": variable})
        dataset[name].attrs["bounds"] = f"{name}_bnds"
    return dataset


def with_layers(
    dataset: Any, shown: Array, name: str, long_name: str, axis: tuple[str, Array], values: Array
) -> Any:
    """Add a variable with a further axis, from values in shape (nodes shown, fields, that axis)."""
    mean = dataset["mean"]
    n_fields = mean.shape[-1]
    dimension, labels = axis
    full = np.full((len(labels), len(shown), n_fields), np.nan)
    full[:, shown] = np.moveaxis(values.reshape(len(values), n_fields, len(labels)), -1, 0)
    attributes = mean.attrs | {"long_name": long_name}
    variable = ((dimension, *mean.dims), full.reshape(-1, *mean.shape), attributes, mean.encoding)
    coordinate = (dimension, labels, {"long_name": dimension}, {"_FillValue": None})
    return dataset.assign({name: variable}).assign_coords({dimension: coordinate})


def with_field_labels(dataset: Any, labels: list[Any]) -> Any:
    """Label the fields. Text is written as characters, since CF allows an axis only numbers."""
    values = np.array(labels)
    stored = {"U": "S1", "O": "S1", "i": "int32"}.get(values.dtype.kind, values.dtype)
    encoding = {"dtype": stored, "_FillValue": None}
    return dataset.assign_coords(field=("field", values, {"long_name": "variable"}, encoding))


def template_coordinates(template: Any, crs: Any) -> dict[Any, tuple[Any, ...]]:
    """A raster's last two coordinates, with the attributes by which a GIS places them."""
    coords = {}
    for name, letter, usual in zip(
        template.dims[-2:], "YX", horizontal_attributes(crs)[::-1], strict=True
    ):
        attributes = {"axis": letter} | usual | template[name].attrs
        attributes.pop("bounds", None)  # it names a variable that the map lacks
        coords[name] = (name, template[name].values, attributes, _AXIS_ENCODING)
    return coords


def _coordinates(axes: list[Axis], template: Any, crs: Any) -> dict[Any, tuple[Any, ...]]:
    """Return the coordinate of each dimension in order, as xarray takes them."""
    horizontal = dict(zip("XY", horizontal_attributes(crs), strict=True))
    coords = [_coordinate(axis, horizontal) for axis in axes]
    if template is not None:
        lent = template_coordinates(template, crs).values()
        for index, (name, values, attributes, encoding) in zip((-2, -1), lent, strict=True):
            coords[index] = (name, values, coords[index][2] | attributes, encoding)
    return {coordinate[0]: coordinate for coordinate in coords}


def _coordinate(axis: Axis, horizontal: dict[str, dict[str, str]]) -> tuple[Any, ...]:
    """Return an axis as xarray takes it."""
    values = axis.nodes if axis.times is None else axis.times
    letter = _CF_AXES[axis.name]
    attributes = {"axis": letter} | horizontal.get(letter, {})
    if values.dtype.kind == "M":
        attributes["standard_name"] = "time"
    if isinstance(axis.label, str):
        attributes["long_name"] = axis.label
    return axis.name, values, attributes, _AXIS_ENCODING
