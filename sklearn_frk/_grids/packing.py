"""Decoding of a raster's fill values, valid range, scale and offset, where its reader has not."""

import re
from typing import Any

import numpy as np

from .._input.fill_codes import GREATEST_BYTE, is_fill_code, lies_apart
from .._utils.typing import Array

_SINGLE_PRECISION = 1e-7  # the relative error of its rounding
_ENDS_OF_RANGE = {"valid_range": [0, 1], "valid_min": [0], "valid_max": [1]}


def decoded(raster: Any, subject: str, seen: Array | None) -> Array:
    """Return a DataArray's unpacked values, with NaN at fill values and outside the valid range."""
    stored = np.asarray(raster)
    attributes = raster.attrs
    in_file = raster.encoding.get("rasterio_dtype", raster.encoding.get("dtype"))
    on_disk = stored.dtype if in_file is None else np.dtype(in_file)
    values = stored.astype(float)
    rounding = _SINGLE_PRECISION if stored.dtype.kind == "f" else 0.0
    for key in ("_FillValue", "missing_value", "nodata", "nodatavals"):
        for fill in attribute_numbers(attributes.get(key, ())):
            values[np.isclose(values, fill, rtol=rounding, atol=0)] = np.nan
    if str(attributes.get("_Unsigned")).lower() == "true":
        values[values < 0] += 2.0 ** (8 * on_disk.itemsize)
    is_invalid = _outside_valid_range(values, raster, on_disk)
    if stored.dtype.kind in "iu" or in_file is not None:
        values[is_invalid] = np.nan
    elif is_invalid.any():  # arithmetic drops the encoding, and may keep the attributes
        raise ValueError(
            f"{subject} has values outside its valid range. It is no longer as it was "
            "read from a file, so the range may be in other units. Blank them with "
            ".where(...), or delete valid_range, valid_min and valid_max from its attrs."
        )
    unpacked = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    return without_fill_codes(np.asarray(unpacked), seen, _as_on_disk(values, raster, on_disk))


def units_of(raster: Any) -> str | None:
    units = raster.attrs.get("units")
    return units if isinstance(units, str) and units else None


def without_fill_codes(values: Array, seen: Array | None, packed: Array) -> Array:
    """Return the values with NaN for each customary fill code that lies far from all the others.

    The others include those ``seen`` in training. The codes are sought among the ``packed`` values.
    """
    is_small = np.abs(packed) <= GREATEST_BYTE
    is_suspect = is_fill_code(packed)
    if seen is None:
        is_suspect &= ~is_small
    others = np.append(values[~is_suspect & np.isfinite(values)], () if seen is None else seen)
    if not len(others):
        return np.where(is_suspect, np.nan, values)
    lower = others.min()
    upper = others.max()
    is_apart = lies_apart(values, lower, upper, is_small) if lower < upper else values != lower
    return np.where(is_suspect & is_apart, np.nan, values)


def _as_on_disk(values: Array, raster: Any, on_disk: np.dtype[Any]) -> Array:
    """Undo any unpacking that the raster's reader has done."""
    encoding = raster.encoding
    packed = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    return np.asarray(np.rint(packed) if on_disk.kind in "iu" else packed)


def _outside_valid_range(values: Array, raster: Any, on_disk: np.dtype[Any]) -> Array:
    """Return a mask of the values outside the valid range, which xarray and rioxarray ignore."""
    attributes = raster.attrs
    keys = [key for key in _ENDS_OF_RANGE if key in attributes]
    if not keys:
        return np.zeros(values.shape, dtype=bool)
    limits = np.array([-np.inf, np.inf])
    for key in keys:
        limits[_ENDS_OF_RANGE[key]] = attribute_numbers(attributes[key])
    if on_disk.kind == "i" and limits[1] < limits[0]:  # an unsigned limit in a signed type
        limits[1] += 2.0 ** (8 * on_disk.itemsize)
    # Limits of the unpacked type are in unpacked units; but GDAL's tags do not keep their type.
    are_floats = any(np.asarray(attributes[key]).dtype.kind == "f" for key in keys)
    is_untyped = "rasterio_dtype" in raster.encoding and (limits == np.rint(limits)).all()
    if on_disk.kind in "iu" and are_floats and not is_untyped and raster.dtype.kind == "f":
        values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    else:
        values = _as_on_disk(values, raster, on_disk)
    slack = _SINGLE_PRECISION * np.abs(values)
    return np.asarray((values < limits[0] - slack) | (values > limits[1] + slack))


def attribute_numbers(attribute: Any) -> Array:
    """Return an attribute as a vector. A GeoTIFF stores one as text, such as "[0 10000]"."""
    if isinstance(attribute, str):
        attribute = re.findall(r"[^\s,;()\[\]{}]+", re.sub(r"np\.\w+", "", attribute))
    return np.ravel(np.array(attribute, dtype=float))
