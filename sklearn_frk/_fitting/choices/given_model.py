"""The model under a covariance that the user gives: another fit's, or a Variogram."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn, cast

import numpy as np

from ..._data.observations import Observations
from ..._geometry import Extended, Geometry
from ..._geometry.anisotropy import stretches
from ..._kriging.neighbourhoods import FineField, LocalKriging, spans_of
from ..._model.fine_scale.correlated_delta import FIT_NEIGHBOURS, MaternFineScale
from ..._model.fine_scale.ordering import NeighbourRule
from ..._model.fine_scale.vecchia import CorrelatedAccumulator
from ..._model.fine_scale.vecchia_in_tiles import TiledAccumulator
from ..._model.model import ANISOTROPY, Model
from ..._model.terms.column_effects import ColumnEffect
from ..._model.terms.mesh_field import MeshField
from ..._model.terms.station_offsets import Stations
from ..._model.terms.term import Term
from ..._model.variogram import Variogram
from ..._observation.observation_models import BoxCox
from ..._utils.typing import Array
from ..estimate import Objective
from ..settings import Settings
from .first_model import require_room_for_sites
from .knot_count import extended_over, require_basis_memory, sites_beyond
from .pilot import Pilot
from .semivariogram import ShortLags
from .starts import with_observation

_FARTHEST = 0.5  # of the mesh's diameter; a site farther from it suggests other coordinates
# No factor fills in without a mesh, so the neighbours may be many, and lie anywhere.
_FIT_NEIGHBOURS = 30
_ANYWHERE = 1e8  # diameters of the data
_KRIGING_NEIGHBOURS = (32, 64, 128, 256, 512)
_MOST_AREAL_NEIGHBOURS = 64  # each pair of areas costs a hundred times what points do
_PROBES = 200
_NEGLIGIBLE_FALL = 1.01  # a factor by which twice the neighbours lower the kriging variance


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


def from_variogram(variogram: Variogram, data: Observations, settings: Settings) -> Model:
    """Return a model that fixes the Variogram's given fields, and starts the rest from a pilot."""
    require_room_for_sites(data, "A Variogram", "Use covariance='matern'")
    pilot = Pilot(data, settings, ShortLags(data), partial(_constrained, variogram, settings))
    if variogram.smoothness is None:
        model = pilot.with_directions(pilot.best(), needs_evidence=True)
    else:
        model = pilot.start(variogram.smoothness)
        if model.free():
            model = pilot.with_directions(pilot.fit(variogram.smoothness), needs_evidence=True)
    model = with_observation(model, data).given(settings.held)
    return _with_neighbours(model, _FIT_NEIGHBOURS, _ANYWHERE * data.footprint.diameter)


def with_enough_neighbours(model: Model, objective: Objective) -> Model:
    """Double the kriging neighbours, from 32 to 512, until the variance falls by under 1%."""
    delta = model.fine_scale
    errors = model.errors
    data = objective.observations
    assert isinstance(delta, MaternFineScale)
    accumulator = objective.settle(model).evaluation.solved.accumulator
    probes = data.footprint.points_between_sites(_PROBES)
    last = np.full(_PROBES, np.inf)
    if isinstance(accumulator, TiledAccumulator):  # use the tile with the most probes
        members = accumulator.tiles.tiling.members(probes)
        tile = max(members, key=lambda tile: len(members[tile]))
        index = members[tile]
        ((sites, widths),) = accumulator.tiles.ask(lambda own, _: own[:2], {tile: None})
        probes = probes[index]
        last = last[index]
    else:
        assert isinstance(accumulator, CorrelatedAccumulator)
        sites = accumulator.ordered.sites
        widths = accumulator.ordered.ordering.widths
    spans = spans_of(sites, widths)
    for count in _KRIGING_NEIGHBOURS:
        delta = replace(delta, n_kriging=count)
        field = FineField.of(delta, errors, spans)
        kriging = LocalKriging(field, data.design, sites, *errors[:2], None)
        variance = kriging.variance_at(probes) + 1e-9 * errors.fine
        ratio = float(np.mean(last / variance))
        last = variance
        is_dear = sites.supports is not None and count >= _MOST_AREAL_NEIGHBOURS
        if ratio < _NEGLIGIBLE_FALL or count >= len(sites) or is_dear:
            break
    return model.replace(fine_scale=delta)


def _constrained(variogram: Variogram, settings: Settings, model: Model) -> Model:
    """Fix the Variogram's given fields, and any anisotropy that a Variogram cannot express."""
    delta = model.fine_scale
    geometry = model.domain.geometry
    assert isinstance(delta, MaternFineScale)
    ranges = np.array(variogram._ranges)
    dimension = geometry.space.dimension
    _check_axes(variogram, geometry, delta)
    values = {} if variogram.sill is None else {"delta.variance": variogram.sill}
    if dimension == 3:  # a Variogram has no dip
        values |= {"delta.stretch 1": 1.0, "delta.stretch 2": 1.0}
    if variogram.azimuth is not None:
        values["delta.stretch 0"] = 1.0
        model = model.replace(fine_scale=replace(delta, azimuth=variogram.azimuth))
    if len(ranges) == 1 and not settings.anisotropy:
        model = model.without(ANISOTROPY)
    if len(ranges):
        logs = np.log(np.resize(ranges, dimension))
        values["delta.range"] = ranges[0] if len(ranges) == 1 else np.exp(logs.mean())
    if len(ranges) > 1:
        stretch = np.einsum("kii,i->k", stretches(dimension), logs - logs.mean())
        values |= {f"delta.stretch {i}": np.exp(value) for i, value in enumerate(stretch)}
        further = ranges[dimension:] / geometry.scales if isinstance(geometry, Extended) else []
        for axis, length in enumerate(further):
            values[f"delta.elongation {axis}"] = length / values["delta.range"]
    return _with_neighbours(model.given(values), FIT_NEIGHBOURS, np.inf)


def _check_axes(variogram: Variogram, geometry: Geometry, delta: MaternFineScale) -> None:
    if len(variogram._ranges) not in (0, 1, geometry.dimension):
        raise ValueError(
            f"The range of the Variogram has {len(variogram._ranges)} values, but X has "
            f"{geometry.dimension} coordinate(s), counting any time. Give one, or one for each."
        )
    if variogram.azimuth and geometry.space.dimension < 2:
        raise ValueError("The azimuth of a Variogram needs two coordinates. Leave it out.")
    in_space = np.resize(variogram.range or 1.0, geometry.space.dimension)
    if np.ptp(in_space) and not delta.axes.size:
        raise ValueError(
            "The sites span too much of the globe for east and north to have ranges of their own. "
            "Give the Variogram one range in space."
        )


def _with_neighbours(model: Model, count: int, radius: float) -> Model:
    """Choose neighbours by their correlation under the model."""
    delta = model.fine_scale
    correlation = model.errors.correlation
    assert isinstance(delta, MaternFineScale)
    assert correlation is not None
    neighbours = NeighbourRule(correlation, radius, count, is_stretched=True)
    return model.replace(fine_scale=replace(delta, neighbours=neighbours))
