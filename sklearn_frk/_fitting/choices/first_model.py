"""The terms of a model with a mesh, and the values from which its parameters start."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..._basis.bisquare import Basis, Knots
from ..._data.observations import Observations
from ..._model.fine_scale.ordering import KRIGING_RADIUS_FACTOR
from ..._model.model import ANISOTROPY, Model
from ..._model.observation.base import Gaussian
from ..._model.parameters import Parameter
from ..._model.terms.axis_effect import AxisEffect
from ..._model.terms.mesh_field import MeshField
from ..._model.terms.stations import Stations
from ..._model.terms.term import Term, knots_of
from ..settings import Settings
from .fine_scale import correlated_delta, is_correlated, may_be_correlated, white_delta
from .mesh import SMALLEST_NORMALISED_B, lay_out, n_knots, require_basis_memory
from .pilot import Pilot, possible_heights
from .semivariogram import ShortLags
from .starts import domain_of, latent_scales, with_observation


def first_model(data: Observations, settings: Settings) -> Model:
    """Decide on δ, lay the knots, and give every term its parameters."""
    lags = ShortLags(data)
    pilot = Pilot(data, settings, lags)
    if may_be := may_be_correlated(data, settings):
        pilot = pilot.with_best_height(possible_heights(data, settings))
    if may_be and (knots := _knots_for_a_correlated_delta(pilot, lags)) is not None:
        terms = _terms(data, knots)
        fine_scale, own, scales = correlated_delta(pilot.best().model, data, terms)
        allows_anisotropy = pilot.allows_anisotropy()
    else:
        kind = "white" if data.family is None else "none"  # noise hides the detail of counts
        terms = _terms(data, lay_out(data, settings, lags, kind))
        fine_scale, own, scales = white_delta(data, settings, lags)
        allows_anisotropy = settings.anisotropy is not False

    if data.family is not None:
        scales = latent_scales(scales.variance, scales.diameter)
    knots = knots_of(data.geometry, terms)
    margin = KRIGING_RADIUS_FACTOR * fine_scale.radius if fine_scale else 0
    require_basis_memory(data, Basis(knots, np.resize(settings.b, len(knots.runs))).widened(margin))
    parameters = [*own, *_bandwidths(knots, settings)]
    parameters += [parameter for term in terms for parameter in term.parameters(scales)]
    model = Model(domain_of(data, settings), terms, fine_scale, Gaussian(), tuple(parameters))
    model = with_observation(model, data)
    return (model if allows_anisotropy else model.without(ANISOTROPY)).given(settings.held)


def _knots_for_a_correlated_delta(pilot: Pilot, lags: ShortLags) -> Knots | None:
    """Return the coarse knots that suit a correlated δ, or None if a white δ will serve."""
    data, settings = pilot.observations, pilot.settings
    knots = lay_out(data, settings, lags, "matern")
    coarse, fine = (n_knots(data, settings, lags, kind) for kind in ("matern", "white"))
    spacing = knots.resolutions[-1].spacing * (coarse / fine) ** (1 / data.geometry.space.dimension)
    return knots if is_correlated(pilot, spacing) else None


def _terms(data: Observations, knots: Knots) -> tuple[Term, ...]:
    """A field for each resolution, an effect for each further axis, stations, and row terms."""
    further = data.geometry.further
    stations = Stations.of(data.sample) if "time" in further else None
    n_columns = len(knots) + len(stations or ())
    along_axes = [AxisEffect.of(data, axis, n_columns) for axis in range(-len(further), 0)]
    of_rows = cast(Sequence[Term], data.design.columns.row_terms)
    return *MeshField.on(knots), *along_axes, *([stations] if stations else []), *of_rows


def _bandwidths(knots: Knots, settings: Settings) -> list[Parameter]:
    named = settings.bandwidths.items()
    if not knots.normalised:
        return [
            Parameter.near(name, b, (max(0.25, b / 15), max(4.0, 2 * b)), 0.6, max_step=0.35)
            for name, b in named
        ]
    # A factor's cost grows as b³ in the plane, and faster in a volume: large meshes get less room.
    size = len(knots) * (20 if knots.geometry.space.dimension == 3 else 1)
    bounds = SMALLEST_NORMALISED_B, 2.3 if size < 20_000 else 1.8 if size < 60_000 else 1.55
    return [Parameter.near(name, b, bounds, 0.4, max_step=0.2) for name, b in named]
