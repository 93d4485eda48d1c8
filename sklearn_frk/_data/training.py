"""The checked rows of a fit, before they are merged into sites."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._geometry import Extended, Geometry, Plane, Space
from .._geometry.plane import Reducer
from .._geometry.quadrature import Quadrature
from .._model.observation.models import ObservationModel
from .._utils.typing import Array
from .._utils.workers import Workers
from .columns import Columns
from .rows import Rows
from .sources import Found, RowSource


@dataclass(frozen=True)
class TrainingRows:
    """Rows whose values have passed every check, and how they are to be read."""

    source: RowSource
    columns: Columns  # with a geometry in the user's units
    observation: ObservationModel
    n_fields: int  # the columns of y
    workers: Workers
    outliers: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # rows left out as such

    def without(self, outliers: Found) -> "TrainingRows":
        """The other rows, in a geometry that encloses only those."""
        source, columns = self.source.without(outliers), self.columns
        space, further = type(columns.geometry.space), list(columns.geometry.further)
        geometry = enclose(source, space, columns.coordinates, further, columns.quadrature)
        columns = replace(columns, geometry=geometry)
        return replace(self, source=source, columns=columns, outliers=outliers.positions)


def enclose(
    rows: RowSource,
    space: type[Space],
    coordinates: Array,
    further: list[str],
    quadrature: Quadrature | None = None,
) -> Geometry:
    """The geometry of the rows in the user's units. The last coordinates are the further axes."""

    def over(columns: Array) -> Reducer:
        return lambda function, combine: rows.reduce(
            lambda chunk: function(chunk.X[:, columns], chunk.weight, chunk.y[:, 0]), combine
        )

    spatial, others = np.split(coordinates, [len(coordinates) - len(further)])
    geometry = space.enclosing(over(spatial))
    _require_two_sites(geometry)
    if quadrature is not None:
        geometry = space.enclosing(
            lambda function, combine: rows.reduce(
                lambda chunk: function(*_with_corners(quadrature, spatial, chunk)), combine
            )
        )
    if not further:
        return geometry
    box = Plane.enclosing(over(others))
    return Extended(geometry, further, box.lower, box.upper, box.units)


def _with_corners(quadrature: Quadrature, spatial: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """Coordinates, weights and values at each row's centre and two corners of its bounding box."""
    coordinates = rows.X[:, None, spatial].repeat(3, axis=1)
    coordinates[:, 1:, :2] += quadrature.corners[rows.shapes]
    return coordinates.reshape(-1, len(spatial)), rows.weight.repeat(3), rows.y[:, 0].repeat(3)


def _require_two_sites(geometry: Geometry) -> None:
    extent = (geometry.upper - geometry.lower).max()
    if extent < 0:
        raise ValueError("Every sample_weight is zero. Give at least two sites a positive weight.")
    if extent <= 1e-13 * np.abs(geometry.region).max():
        raise ValueError(
            "All rows lie at one site (1 sample location), and kriging needs at least two. "
            "Check that coords names the columns that hold the coordinates."
        )
