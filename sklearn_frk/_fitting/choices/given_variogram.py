"""The model of a Variogram: its structures, their starting values, and its neighbours."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from ..._data.observations import Observations
from ..._geometry import Extended, Geometry, Sphere
from ..._geometry.anisotropy import stretches
from ..._kriging.neighbourhoods import FineField, LocalKriging, spans_of
from ..._model.fine_scale.correlated_delta import FIT_NEIGHBOURS, MaternFineScale
from ..._model.fine_scale.matern_correlation import SMOOTHNESSES, structure_name
from ..._model.fine_scale.ordering import NeighbourRule
from ..._model.fine_scale.vecchia import CorrelatedAccumulator
from ..._model.fine_scale.vecchia_in_tiles import TiledAccumulator
from ..._model.model import Model
from ..._model.terms.term import Term
from ..._model.variogram import Variogram
from ..._parameters import Parameter, Scales
from ..estimate import Objective
from ..settings import Settings
from .first_model import require_room_for_sites
from .pilot import Pilot, PilotFit
from .semivariogram import ShortLags
from .starts import variance_floor, with_observation

# No factor fills in without a mesh, so the neighbours may be many, and lie anywhere.
_FIT_NEIGHBOURS = 30
_ANYWHERE = 1e8  # diameters of the data
_KRIGING_NEIGHBOURS = (32, 64, 128, 256, 512)
_MOST_AREAL_NEIGHBOURS = 64  # each pair of areas costs a hundred times what points do
_PROBES = 200
_NEGLIGIBLE_FALL = 1.01  # a factor by which twice the neighbours lower the kriging variance
_MOST_EXACT_SITES = 2000  # for one dense solve
_MOST_UNSHARED = 64  # neighbours, at which a factor for each target is still cheap
_FLATNESSES = (1.0, 8.0, 64.0)
_RANGE_STEP = 4.0  # between the starting ranges of nested structures


def from_variogram(variogram: Variogram, data: Observations, settings: Settings) -> Model:
    """Return a model that fixes the Variogram's given fields, and starts the rest from a pilot."""
    require_room_for_sites(data, "A Variogram", "Use covariance='matern'")
    _check_shapes(variogram, data)
    lags = ShortLags(data)
    fits = [
        _pilot_fit(variogram, start, data, settings, lags) for start in _starts(variogram, data)
    ]
    model = max(fits, key=lambda fit: fit.value).model
    model = with_observation(model, data).given(settings.held)
    return _with_neighbours(model, _FIT_NEIGHBOURS, _ANYWHERE * data.footprint.diameter)


class _Start(NamedTuple):
    """Where a pilot fit begins. The likelihood may have a peak near each such start."""

    range_factors: tuple[float, ...]  # of each structure, over the range that one alone starts at
    flatness: float  # the first two ranges over the third


def _starts(variogram: Variogram, data: Observations) -> list[_Start]:
    """Each structure in turn as the shortest, and shorter or flatter starts where they may help."""
    spatial = [own for own in variogram.structures if own.shape != "white"]
    unknown = [own for own in spatial if own.range is None]
    factors = _RANGE_STEP ** (np.arange(len(spatial)) - (len(spatial) - 1) / 2)
    orders = [np.roll(factors, shift) for shift in range(len(spatial) if unknown else 1)]
    if any(own.shape == "spherical" for own in unknown):
        orders += [order / _RANGE_STEP for order in orders]
    of_white = np.ones(len(variogram.structures) - len(spatial))
    # Without angles or groups, a thin seam has been found already, as a scale of the third axis.
    is_unscaled = any(own._has_angle for own in spatial) or data.design.columns.effects
    may_be_flat = data.geometry.space.dimension == 3 and unknown and is_unscaled
    starts = product(orders, _FLATNESSES if may_be_flat else [1.0])
    return [_Start((*order, *of_white), flatness) for order, flatness in starts]


def _has_only_angles(own: Variogram) -> bool:
    return own._has_angle and own.range is None


def _pilot_fit(
    variogram: Variogram, start: _Start, data: Observations, settings: Settings, lags: ShortLags
) -> PilotFit:
    """The best model from one start. To give an angle is to say that there are directions."""

    def constrain(model: Model) -> Model:
        return _with_row_terms(_constrained(variogram, start, settings, model), data, lags)

    pilot = Pilot(data, settings, lags, constrain)
    smoothness = variogram._structure(min(SMOOTHNESSES)).smoothness
    first = pilot.start(smoothness)
    if not variogram._lacks_smoothness and not first.free():
        return PilotFit(first, 0.0, smoothness)
    fit = pilot.best() if variogram._lacks_smoothness else pilot.fit(smoothness)
    if start.flatness == 1 and not any(map(_has_only_angles, variogram.structures)):
        fit = fit._replace(model=pilot.with_directions(fit, needs_evidence=True))
    return pilot.directed(fit)


def _with_row_terms(model: Model, data: Observations, lags: ShortLags) -> Model:
    """Add the groups and the curves of the design."""
    terms = tuple(cast(Sequence[Term], data.design.columns.row_terms))
    if not terms:
        return model
    near = lags.semivariance(lags.local_beta)
    scales = Scales(data.design.variance, near, variance_floor(data, True), data.footprint.diameter)
    own = (parameter for term in terms for parameter in term.parameters(scales))
    return model.replace(terms=terms, parameters=(*model.parameters, *own))


def with_enough_neighbours(model: Model, objective: Objective) -> Model:
    """Krige from all of a few sites. Of many, take twice as many until that gains under 1%."""
    delta = model.fine_scale
    errors = model.errors
    data = objective.observations
    assert isinstance(delta, MaternFineScale)
    are_points = data.sample.supports is None
    if are_points and not data.is_tiled and data.totals.n_sites <= _MOST_EXACT_SITES:
        exact = replace(delta, n_kriging=data.totals.n_sites, shares_factors=True)
        return model.replace(fine_scale=exact)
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
        shares_factors = are_points and count > _MOST_UNSHARED
        delta = replace(delta, n_kriging=count, shares_factors=shares_factors)
        field = FineField.of(delta, errors, spans)
        kriging = LocalKriging(field, data.design, sites, *errors[:2], None)
        variance = kriging.variance_at(probes) + 1e-9 * errors.fine
        ratio = float(np.mean(last / variance))
        last = variance
        is_dear = sites.supports is not None and count >= _MOST_AREAL_NEIGHBOURS
        if ratio < _NEGLIGIBLE_FALL or count >= len(sites) or is_dear:
            break
    return model.replace(fine_scale=delta)


def _constrained(variogram: Variogram, start: _Start, settings: Settings, model: Model) -> Model:
    """Give a model of one Matérn structure those of the Variogram, and fix their given fields."""
    delta = model.fine_scale
    assert isinstance(delta, MaternFineScale)
    (tried,) = delta.structures
    structures = tuple(own._structure(tried.smoothness) for own in variogram.structures)
    model = _with_nested_parameters(model, variogram, start)
    model = model.replace(fine_scale=replace(delta, structures=structures))
    for index, own in enumerate(variogram.structures):
        _check_axes(own, model.domain.geometry, delta)
        model = _holding_given(model, own, structure_name(index), settings)
    return _with_neighbours(model, FIT_NEIGHBOURS, np.inf)


def _with_nested_parameters(model: Model, variogram: Variogram, start: _Start) -> Model:
    """Copy δ's parameters for each structure. They start with equal shares of the sill."""
    count = len(variogram.structures)
    parameters = list(model.without("delta.*").parameters)
    for index, own in enumerate(variogram.structures):
        flatness = start.flatness if own.range is None else 1.0
        for parameter in (p for p in model.parameters if p.matches("delta.*")):
            if parameter.matches("delta.range"):
                length = parameter.value * start.range_factors[index] * flatness ** (2 / 3)
                length = min(max(length, parameter.lowest), parameter.highest)
                parameter = replace(parameter, value=length, centre=length)
            elif parameter.matches("delta.stretch 4"):  # of the first two axes against the third
                parameter = _shifted(parameter, flatness ** (2 / np.sqrt(3)))
            elif parameter.matches("delta.variance"):
                parameter = replace(parameter, value=max(parameter.value / count, parameter.lowest))
            name = parameter.name.replace("delta", structure_name(index))
            parameters.append(replace(parameter, name=name))
    return model.replace(parameters=tuple(parameters))


def _shifted(parameter: Parameter, factor: float) -> Parameter:
    """The parameter with its value, its prior and its upper bound multiplied by a factor."""
    return replace(
        parameter,
        value=factor * parameter.value,
        centre=factor * parameter.centre,
        highest=factor * parameter.highest,
    )


def _holding_given(model: Model, own: Variogram, term: str, settings: Settings) -> Model:
    """Fix the parameters that one structure's given fields settle."""
    geometry = model.domain.geometry
    dimension = geometry.space.dimension
    ranges = np.array(own._ranges)
    values = {} if own.sill is None else {"variance": own.sill}
    if own.shape == "white":
        model = model.without(f"{term}.stretch*").holding(f"{term}.range", f"{term}.elongation*")
    if own._has_angle:  # log H is then diagonal
        values |= {f"stretch {i}": 1.0 for i in range(dimension * (dimension - 1) // 2)}
    if len(ranges) == 1:
        values["range"] = ranges[0]
        if not settings.anisotropy:
            model = model.without(f"{term}.stretch*")
    if len(ranges) > 1:
        logs = np.log(ranges[:dimension])
        values["range"] = np.exp(logs.mean())
        stretch = np.einsum("kii,i->k", stretches(dimension), logs - logs.mean())
        values |= {f"stretch {i}": np.exp(value) for i, value in enumerate(stretch)}
        further = ranges[dimension:] / geometry.scales if isinstance(geometry, Extended) else []
        for axis, length in enumerate(further):
            values[f"elongation {axis}"] = length / values["range"]
    return model.given({f"{term}.{name}": value for name, value in values.items()})


def _check_shapes(variogram: Variogram, data: Observations) -> None:
    geometry = data.geometry
    shapes = {own.shape for own in variogram.structures}
    if shapes == {"white"}:
        raise ValueError(
            "A white structure alone leaves nothing to krige. Add another, as in "
            "Variogram(shape='white') + Variogram(shape='spherical')."
        )
    if shapes == {"gaussian"} and variogram.nugget == 0 and not data.family:
        raise ValueError(
            "A Gaussian variogram without a nugget makes the kriging equations all but singular. "
            "Give a small nugget, or add a white structure, or use smoothness=2.5 instead."
        )
    n_embedded = geometry.dimension + isinstance(geometry.space, Sphere)
    if "spherical" in shapes and n_embedded > 3:
        raise ValueError(
            "A spherical variogram is valid in at most three dimensions, of which the sphere takes "
            f"all, and X has {n_embedded} with its time or height. Use smoothness=0.5 instead."
        )


def _check_axes(variogram: Variogram, geometry: Geometry, delta: MaternFineScale) -> None:
    if len(variogram._ranges) not in (0, 1, geometry.dimension):
        raise ValueError(
            f"The range of the Variogram has {len(variogram._ranges)} values, but X has "
            f"{geometry.dimension} coordinate(s), counting any time. Give one, or one for each."
        )
    if variogram.azimuth and geometry.space.dimension < 2:
        raise ValueError("The azimuth of a Variogram needs two coordinates. Leave it out.")
    if (variogram.dip or variogram.plunge) and geometry.space.dimension < 3:
        raise ValueError(
            "The dip and the plunge of a Variogram need three coordinates in flat space. Name them "
            "in coords, or leave those angles out."
        )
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
