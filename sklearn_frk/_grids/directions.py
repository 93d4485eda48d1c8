"""Which way a column or a raster's dimension runs, by its name or its CF attributes."""

from typing import Any

from .._input.names import Certainty, axis_name, named_pairs

_STANDARD_NAMES = {
    "x": {"longitude", "grid_longitude", "projection_x_coordinate"},
    "y": {"latitude", "grid_latitude", "projection_y_coordinate"},
}


def canonical_name(name: Any) -> str:
    """Return "x" or "y" for any name of a horizontal axis, and other names in lower case."""
    reading = axis_name(name)
    if reading is None or reading.certainty != Certainty.SURE:
        return str(name).lower()
    return "x" if reading.axis == 0 else "y"


def are_degrees(labels: list[Any]) -> bool:
    """Whether the names of the first two coordinates are those of longitude and latitude."""
    pairs = named_pairs(labels, range(len(labels[:2])))
    return any(pair.is_in_degrees and pair.east == 0 for pair in pairs)


def is_northing_first(labels: list[Any]) -> bool:
    """Whether two names are those of a northing and an easting, in that order."""
    return list(map(canonical_name, labels)) == ["y", "x"]


def direction(coordinate: Any) -> str:
    """Return "x" or "y" for a horizontal coordinate, by its names or else by its CF attributes."""
    attributes = coordinate.attrs
    # The x of a map is the model's first column, which long_name names, and may be a northing.
    for name in (attributes.get("long_name"), coordinate.name):
        word = canonical_name(name)
        if word in ("x", "y"):
            return word
    for axis, names in _STANDARD_NAMES.items():
        if attributes.get("standard_name") in names:
            return axis
    return str(attributes.get("axis", "")).lower()
