"""A model that was learnt from some rows, made ready for others."""

from dataclasses import replace

from ..._data.observations import Observations
from ..._model.model import Model
from ..._model.terms.stations import Stations
from .basis_support import require_basis_memory
from .fine_scale import require_room_for_sites

_MOST_ABSENT = 0.25  # of the finest resolution's variance, at any site


def transferred(model: Model, data: Observations) -> Model:
    """Keep the knots and all parameters. The effects get columns for new times and stations."""
    if model.nugget.correlation is not None:
        require_room_for_sites(
            data, "A covariance with a correlated δ", "Learn one with fine_scale='white'"
        )
        if model.nugget.correlation.height and data.sample.supports is not None:
            raise ValueError(
                "The covariance varies along a covariate, which is not known within polygons or "
                "lines. Learn it from them, or with anisotropy=False."
            )
    _require_covered(model, data)
    terms = list(model.terms)
    n_columns = sum(len(level.points) for level in model.knots.resolutions)
    for index, term in reversed(list(enumerate(terms))):  # an axis is linked to the stations too
        terms[index] = term.following(data, n_columns)
        n_columns += len(found) if isinstance(found := terms[index], Stations) else 0
    model = model.but(support=replace(model.support, geometry=data.geometry), terms=tuple(terms))
    require_basis_memory(data, model.basis)
    return model


def _require_covered(model: Model, data: Observations) -> None:
    """The likelihood would take sites beyond the knots to vary less than they do."""
    if not (n_levels := len(model.knots.resolutions)):
        return
    points = data.places.points
    is_beyond = model.basis.absence(n_levels - 1, points) > _MOST_ABSENT
    if is_beyond.any():
        place = ", ".join(
            f"{value:.6g}" for value in data.geometry.space.coordinates(points[is_beyond])[0]
        )
        raise ValueError(
            f"{is_beyond.mean():.1%} of the sites lie beyond the knots of the covariance, such as "
            f"the one at ({place}). Check the units and the order of the coordinates. Otherwise "
            "drop those rows, learn the covariance from rows that span them, or give a Variogram."
        )
