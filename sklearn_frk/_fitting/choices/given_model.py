"""The model under a covariance that the user gives: another fit's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn, cast

import numpy as np

from ..._data.observations import Observations
from ..._model.model import Model
from ..._model.terms.column_effects import ColumnEffect
from ..._model.terms.mesh_field import MeshField
from ..._model.terms.station_offsets import Stations
from ..._model.terms.term import Term
from ..._observation.observation_models import BoxCox
from ..._utils.typing import Array
from .first_model import require_room_for_sites
from .knot_count import extended_over, require_basis_memory, sites_beyond

_FARTHEST = 0.5  # of the mesh's diameter; a site farther from it suggests other coordinates


def transferred(model: Model, data: Observations) -> Model:
    """Return a fitted model for new data: the same parameters, with its own times and stations."""
    if model.errors.correlation is not None:
        remedy = "Learn one with fine_scale='white'"
        require_room_for_sites(data, "A covariance with a correlated δ", remedy)
        if model.errors.correlation.height and data.sample.supports is not None:
            raise ValueError(
                "The covariance varies along a covariate, which is not known within polygons or "
                "lines. Learn it from them, or with anisotropy=False."
            )
    model = _covering(model, data)
    terms = [term for term in model.terms if not isinstance(term, ColumnEffect)]
    n_columns = sum(len(level.points) for level in model.knots.resolutions)
    for index, term in reversed(list(enumerate(terms))):  # an axis is linked to the stations too
        renewed = term.for_data(data, n_columns)
        terms[index] = renewed
        if isinstance(renewed, Stations):
            n_columns += len(renewed)
    terms += cast(Sequence[Term], data.design.columns.row_terms)
    model = model.replace(domain=replace(model.domain, geometry=data.geometry), terms=tuple(terms))
    # The transform is made for the new readings. So is a plain y, if it has been transformed.
    if isinstance(model.observation, BoxCox) or isinstance(data.training.observation, BoxCox):
        model = model.replace(observation=data.training.observation)
    require_basis_memory(data, model.basis)
    return model


def _covering(model: Model, data: Observations) -> Model:
    """Extend the lattices over any sites beyond them. Other knots cannot be added to."""
    beyond = sites_beyond(model.basis, data)
    if not len(beyond):
        return model
    if not model.knots.normalised:
        _refuse_sites(data, beyond, "beyond the knots of the covariance")
    tree = model.knots.resolutions[-1].tree
    is_far = tree.query(beyond)[0] > _FARTHEST * np.linalg.norm(tree.maxes - tree.mins)
    if is_far.any():
        _refuse_sites(data, beyond[is_far], "far beyond the knots of the covariance")
    terms = [
        extended_over(term, data) if isinstance(term, MeshField) else term for term in model.terms
    ]
    return model.replace(terms=tuple(terms))


def _refuse_sites(data: Observations, points: Array, where: str) -> NoReturn:
    place = ", ".join(f"{value:.6g}" for value in data.geometry.space.coordinates(points)[0])
    raise ValueError(
        f"Some of the sites lie {where}, such as the one at ({place}). Check the units and the "
        "order of the coordinates. Otherwise drop those rows, learn the covariance from rows that "
        "span them, or give a Variogram."
    )
