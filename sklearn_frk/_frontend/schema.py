"""The saved format: the name of each record and of each of its entries.

The strings here are the format, and never change within one version of it. The classes and
attributes that they map to are private, and may.
"""

from typing import Any, NamedTuple

from .._basis.bisquare import Basis, Knots, Resolution
from .._basis.effects import AxisEffect, Stations
from .._covariance.matern import Matern
from .._covariance.unstructured import Unstructured
from .._data.design import Columns, CovariateRange, Design
from .._data.response import Response
from .._data.rows import Rows
from .._data.site_index import SiteIndex
from .._data.surface import VarianceSurface
from .._fine_scale.correlation import Correlation
from .._fine_scale.field import FineField
from .._geometry import Extended, Plane, Sphere
from .._geometry.quadrature import Quadrature
from .._kriging.posterior import Posterior

FORMAT_VERSION = 3


class Record(NamedTuple):
    """A class, and the attribute of it that each saved entry holds."""

    cls: Any
    attributes: dict[str, str]


def _record(cls: Any, entries: str, **renamed: str) -> Record:
    """Entries are held by attributes of the same name, except for those in ``renamed``."""
    return Record(cls, {entry: renamed.get(entry, entry) for entry in entries.split()})


RECORDS = {
    "axis_effect": _record(AxisEffect, "axis knots spacing margin"),
    "basis": _record(Basis, "knots b"),
    "catalogue": _record(SiteIndex, "rows keys order checksums"),
    "columns": _record(
        Columns, "geometry coordinates covariates trend time_kind response crs quadrature"
    ),
    "design": _record(Design, "columns rotation least_squares log_volume variance covariates"),
    "covariates": _record(CovariateRange, "lower upper loadings"),
    "correlation": _record(Correlation, "range smoothness stretch axes elongations"),
    "extended": _record(Extended, "space further starts ends scales"),
    "fine_field": _record(FineField, "correlation radius n_neighbours spans"),
    "knots": _record(Knots, "geometry resolutions normalised effects"),
    "matern": _record(
        Matern, "precision log_determinant variances ranges anisotropies sills local_power effects"
    ),
    "plane": _record(Plane, "lower upper scales"),
    "posterior": _record(
        Posterior,
        "design basis covariance fine_variance noise_variance beta beta_root eta coupling "
        "precision catalogue fine_field surface",
        catalogue="site_index",
    ),
    "quadrature": _record(Quadrature, "tags pointers offsets weights corners radii shares spacing"),
    "resolution": _record(Resolution, "points spacing interior"),
    "response": _record(Response, "family exposure mean_y"),
    "rows": _record(Rows, "X y weight v_fine"),
    "sphere": _record(Sphere, "meridian lower upper"),
    "stations": _record(Stations, "points tolerance"),
    "surface": _record(VarianceSurface, "basis coefficients held_out block_bits scales_noise"),
    "unstructured": _record(Unstructured, "precision log_determinant"),
}
