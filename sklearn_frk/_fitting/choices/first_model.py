"""The first model with a mesh: its terms, a white or correlated δ, and the starting values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..._basis.bisquare import Basis, Knots
from ..._data.observations import Observations
from ..._model.fine_scale.correlated_delta import MaternFineScale
from ..._model.fine_scale.delta import ErrorCovariance, FineScale, WhiteFineScale
from ..._model.fine_scale.ordering import KRIGING_RADIUS_FACTOR
from ..._model.model import ANISOTROPY, Model
from ..._model.terms.axis_effect import AxisEffect
from ..._model.terms.mesh_field import MeshField
from ..._model.terms.station_offsets import Stations
from ..._model.terms.term import Term, knots_of
from ..._observation.observation_models import Gaussian
from ..._parameters import Parameter, Scales
from ..._utils.memory import fits_in_memory, require_memory
from ..estimate import Objective
from ..settings import Settings
from .effect_terms import subtract_effects
from .heights import possible_heights
from .knot_count import (
    SMALLEST_NORMALISED_B,
    lay_out,
    n_knots,
    neighbour_radius,
    require_basis_memory,
)
from .nugget import rough_share
from .pilot import Pilot, PilotFit
from .semivariogram import ShortLags
from .starts import domain_of, error_variances, latent_scales, variance_floor, with_observation

# δ stays white unless the knots would miss more detail than these shares of the noise.
_AT_WORST = 0.5  # if the field were as rough as it can be
_AT_BEST = 0.1  # at the smoothest that the data allow
_FIELD_GAIN = 5.0  # in log-likelihood, that counts as evidence for a field
# Empirical links are too noisy to show their detail. Up to so many sites, a family's correlated δ
# is cheap enough to be fitted without that evidence.
_AFFORDABLE_SITES = 50_000
_WHITE_RANGES = 100  # between neighbours, at which δ is as good as white
_SPREAD_BESIDE_DISPERSION = 0.6  # of the prior of the log of δ's range
_AREA_SPACINGS = 1.6  # however fine the mesh, an area's δ must see the areas around it
# Beyond so many knots, by dimension, a correlated δ would fill the factor in too much.
_MOST_KNOTS = {1: np.inf, 2: 60_000, 3: 6_000}
_LARGEST_B = ((20_000, 2.3), (60_000, 1.8), (np.inf, 1.55))  # below each number of knots
_FEW_AREAS = 1_000
_NOISE_GAIN = 1.35  # in log-likelihood: a test at the 5% level, of a variance against 0
_WITHOUT_DETAIL = "Give fine_scale='white' to count the detail that the knots miss as noise"


def first_model(data: Observations, settings: Settings) -> Model:
    """Decide on δ, lay the knots, and give every term its parameters."""
    lags = ShortLags(data)
    pilot = Pilot(data, settings, lags)
    knots = None
    has_pilot = may_be_correlated(data, settings)
    if has_pilot:
        pilot = pilot.with_best_height(possible_heights(data, settings))
        knots = _knots_for_a_correlated_delta(pilot, lags)
    if knots is not None:
        terms = _terms(data, knots)
        guess = pilot.with_directions(pilot.best())
        fine_scale, own, scales = correlated_delta(guess, data, terms)
        allows_anisotropy = settings.anisotropy is not False and not _has_lost_directions(guess)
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
    if has_pilot and fine_scale is None and data.family is None:
        model = model.replace(rough_share=rough_share(pilot))
    model = with_observation(model, data)
    return (model if allows_anisotropy else model.without(ANISOTROPY)).given(settings.held)


def _has_lost_directions(guess: Model) -> bool:
    """Whether δ has axes to be stretched along, but the pilot has found that too doubtful."""
    assert isinstance(guess.fine_scale, MaternFineScale)
    return guess.fine_scale.axes.shape[1] > 1 and not guess.values(ANISOTROPY)


def _knots_for_a_correlated_delta(pilot: Pilot, lags: ShortLags) -> Knots | None:
    """Return the coarse knots that suit a correlated δ, or None if a white δ will serve."""
    data = pilot.observations
    settings = pilot.settings
    knots = lay_out(data, settings, lags, "matern")
    coarse = n_knots(data, settings, lags, "matern")
    fine = n_knots(data, settings, lags, "white")
    # The spacing that the knots would have under a white δ.
    spacing = knots.resolutions[-1].spacing * (coarse / fine) ** (1 / data.geometry.space.dimension)
    if not is_correlated(pilot, spacing):
        return None
    smoothness = pilot.best().smoothness
    return knots if smoothness == 0.5 else lay_out(data, settings, lags, "matern", smoothness)


def _terms(data: Observations, knots: Knots) -> tuple[Term, ...]:
    """A field for each resolution, an effect for each further axis, stations, and row terms."""
    further = data.geometry.further
    stations = Stations.of(data.sample) if "time" in further else None
    n_columns = len(knots) + len(stations or ())
    along_axes = [AxisEffect.of(data, axis, n_columns) for axis in range(-len(further), 0)]
    of_rows = cast(Sequence[Term], data.design.columns.row_terms)
    of_stations = [stations] if stations else []
    return (*MeshField.on(knots), *along_axes, *of_stations, *of_rows)


def _bandwidths(knots: Knots, settings: Settings) -> list[Parameter]:
    """The parameters b, with their bounds and a prior near the given values."""
    named = settings.bandwidths.items()
    if not knots.normalised:
        limits = {b: settings.b_bounds or (max(0.25, b / 15), max(4.0, 2 * b)) for _, b in named}
        return [Parameter.near(name, b, limits[b], 0.6, max_step=0.35) for name, b in named]
    # A factor's cost grows as b³ in the plane, and faster in a volume: large meshes get less room.
    size = len(knots) * (20 if knots.geometry.space.dimension == 3 else 1)
    largest = next(b for most_knots, b in _LARGEST_B if size < most_knots)
    low, high = settings.b_bounds or (0.0, largest)
    bounds = (max(low, SMALLEST_NORMALISED_B), high)
    return [Parameter.near(name, b, bounds, 0.4, max_step=0.2) for name, b in named]


class Start(NamedTuple):
    """A kind of δ, the parameters of δ and ε, and the scales that they imply for the terms."""

    fine_scale: FineScale | None
    parameters: list[Parameter]
    scales: Scales


def may_be_correlated(data: Observations, settings: Settings) -> bool:
    """Whether δ can be correlated. Refuse data that need it to be, where it cannot."""
    if settings.has_white_delta:
        return False
    if not _is_needed(data, settings):
        return (settings.n_knots or 0) <= _MOST_KNOTS[data.geometry.dimension]
    require_room_for_sites(data, "A correlated fine scale", _WITHOUT_DETAIL)
    return True


def require_room_for_sites(data: Observations, request: str, remedy: str) -> None:
    request = f"{request} on {data.totals.n_sites:,} sites"
    require_memory(_n_floats(data), request, f"{remedy}, or {_for_more_sites(data)}.")


def is_correlated(pilot: Pilot, white_spacing: float) -> bool:
    """Whether δ should be a Matérn field: knots of this spacing would miss too much detail."""
    data = pilot.observations
    is_cheap = (data.family or data.is_censored) and data.totals.n_sites <= _AFFORDABLE_SITES
    if (is_cheap and fits_in_memory(_n_floats(data))) or _is_needed(data, pilot.settings):
        return True
    # Knots that follow survey lines may be close together, and still miss what lies between them.
    spacing = max(white_spacing, 2 * data.footprint.usual_distance)

    def is_missed(fit: PilotFit, share: float) -> bool:
        fine, noise = data.totals.usual_v * fit.model.errors[:2]
        return bool(fine * _unresolved(fit.model.errors, spacing) > share * noise)

    if pilot.height is None:  # a flat mesh would miss all the variation along one
        # The roughest field leaves the most unresolved, so noisy data need only this one fit.
        if not is_missed(pilot.fit(0.5), _AT_WORST):
            return False
        best = pilot.fit(max(pilot.plausible_smoothnesses(_FIELD_GAIN)))
        if not is_missed(best, _AT_BEST) or pilot.gain_over_white(best) < _FIELD_GAIN:
            return False
    require_room_for_sites(data, "The detail that is finer than the knots", _WITHOUT_DETAIL)
    return True


def correlated_delta(guess: Model, data: Observations, terms: Sequence[Term]) -> Start:
    """Start a Matérn δ that matches the pilot's at short lags. The mesh takes the long lags."""
    fine, noise, correlation = guess.errors
    geometry = data.geometry
    assert correlation is not None
    radius = max(neighbour_radius(terms, geometry), _AREA_SPACINGS * data.area_spacing)
    # A range far beyond the neighbours' radius is unidentified, but further axes have no mesh.
    longest = 2 * (max(radius, data.footprint.diameter) if geometry.further else radius)
    length = min(correlation.range, longest / 2)
    fine *= (length / correlation.range) ** min(2 * correlation.smoothness, 3)

    delta = MaternFineScale.like(correlation, radius, has_areas=data.sample.supports is not None)
    # Readings without a dispersion of their own may need δ to be all but white.
    shortest = data.footprint.nearest / (_WHITE_RANGES if has_overdispersion(data) else 1)
    shape = guess.values("delta.elongation*", ANISOTROPY)
    parameters = error_variances(data, fine, noise, is_correlated=True) + [
        replace(p, value=shape.get(p.name, p.value))
        for p in delta.shape_parameters(length, (shortest, longest))
    ]
    if data.family and data.family.parameter_names:
        # A δ of short range can pass for the dispersion, along a ridge on which a search stalls.
        parameters = [
            replace(p, spread=_SPREAD_BESIDE_DISPERSION) if p.matches("delta.range") else p
            for p in parameters
        ]
    return Start(delta, parameters, _scales(data, fine * data.totals.usual_v[0] / 2))


def restarted(model: Model, guess: Model, data: Observations) -> Model:
    """Reset the parameters of δ and ε from a pilot fit, but keep δ's anisotropy."""
    delta, own, _ = correlated_delta(guess, data, model.terms)
    own = [p for p in own if not p.matches(ANISOTROPY)]
    own += [p for p in model.parameters if p.matches("delta.stretch*")]
    parameters = (*own, *model.without("delta.*", "noise.*").parameters)
    return model.replace(fine_scale=delta, parameters=parameters)


def white_delta(data: Observations, settings: Settings, lags: ShortLags) -> Start:
    """Start a white δ and ε from the semivariogram's intercept. Omit δ if it is unidentified."""
    v_fine, v_noise = data.totals.usual_v
    near = max(lags.semivariance(lags.local_beta) * v_noise, variance_floor(data))
    if data.design.slopes is not None and data.totals.n_rows <= data.design.rank:
        near = data.design.variance / 2  # least squares leave no residual, but shrunk slopes will
    noise = lags.noise_variance(lags.local_beta) * v_noise
    size = max(noise, near / 4)
    scales = _scales(data, near)
    if data.family is not None:
        if not has_overdispersion(data):
            return Start(None, [], scales)
        n_rows = data.totals.n_rows
        n_floats = n_rows * (12 + 4 * data.sample.table.shape[1])
        if settings.fine_scale == "white" and not fits_in_memory(n_floats):
            return Start(None, [], scales)
        require_memory(
            n_floats,
            f"An effect of each site, for the overdispersion of {n_rows:,} rows,",
            "Use family='negative_binomial', or fit regions separately. If the counts scatter no "
            "more than the family says, give fine_scale='white', to leave that effect out.",
        )
        return Start(WhiteFineScale(), error_variances(data, size, size), scales)
    if settings.noise_variance is not None:
        fine = max(size - settings.noise_variance * v_noise, size / 10) / v_fine
        of_delta, of_noise = error_variances(data, fine, settings.noise_variance)
        of_delta = replace(of_delta, weight=of_noise.weight)
        return Start(WhiteFineScale(), [of_delta, of_noise], scales)
    if not data.totals.separates_variances:
        return Start(None, error_variances(data, size, size / v_noise)[1:], scales)
    share = np.clip(noise / size, 0.02, 0.9)
    of_delta, of_noise = error_variances(data, (1 - share) * size / v_fine, share * size / v_noise)
    # Weights that hardly vary can hardly tell the two apart, so δ is drawn towards its start.
    of_delta = replace(of_delta, weight=0.0, centre=of_delta.value, spread=2.0)
    return Start(WhiteFineScale(), [of_delta, of_noise], scales)


def has_overdispersion(data: Observations) -> bool:
    """Whether δ must model overdispersion: y is not binary, and its family has no dispersion."""
    return bool(data.family and data.family.may_be_overdispersed)


def _is_needed(data: Observations, settings: Settings) -> bool:
    """Whether a correlated δ is asked for, or required by a further axis or by areal data."""
    is_asked_for = settings.fine_scale == "matern"
    return is_asked_for or bool(data.geometry.further) or data.sample.supports is not None


def _n_floats(data: Observations) -> float:
    """The number of floats that a correlated δ needs in this process."""
    is_elsewhere = data.is_tiled and data.family is None
    n_sites = len(data.sample) if is_elsewhere else data.totals.n_sites
    for_derivatives = min(n_sites, 50_000) * 30 * data.n_fields
    return float(n_sites * (45 + 3 * data.sample.table.shape[1]) + for_derivatives)


def _for_more_sites(data: Observations) -> str:
    """The remedy for sites that do not fit in memory."""
    columns = data.design.columns
    if data.family or columns.quadrature or columns.learner or data.is_tiled:
        return "fit regions separately"
    return "pass X and y as Dask arrays, with dask.array.from_array"


def _scales(data: Observations, near: float) -> Scales:
    floor = variance_floor(data)
    return Scales(data.design.variance, max(near, floor), floor, data.spatial_footprint.diameter)


def _unresolved(errors: ErrorCovariance, spacing: float) -> float:
    """The share of δ's variance left by kriging the midpoint of four knots in a line."""
    assert errors.correlation is not None
    correlation = replace(errors.correlation, stretch=np.zeros(0), axes=np.eye(1))
    packed = correlation.pack(spacing * np.array([[0], [-0.5], [0.5], [-1.5], [1.5]]), 1.0)
    rows, _ = correlation.conditionals(packed, np.arange(5, dtype=np.int32)[None])
    return float(rows[0, 0] ** -2)


def shrink_areal_noise(model: Model, objective: Objective, settings: Settings) -> Model:
    """Cut σε² of up to 1,000 areas a hundredfold, unless the log-likelihood falls by 1.35.

    Few areal means can hardly tell noise from variation that is finer than the areas. To mistake
    that variation for noise would smooth it away, and leave it out of every interval.
    """
    data = objective.observations
    has_few_areas = data.sample.supports is not None and data.totals.n_sites <= _FEW_AREAS
    if not has_few_areas or data.totals.contrasts.count:
        return model
    if not model.terms or model.errors.correlation is None or not model.free("noise.*"):
        return model
    noisy = objective.maximise(model)
    value = objective(noisy).evaluation.solved.value
    # With less noise a rougher δ may fit best, so the pilot fit is repeated.
    settings = replace(settings, noise_variance=noisy.errors.noise / 100)
    plain = subtract_effects(data)
    guess = Pilot(plain, settings, ShortLags(plain)).best().model
    start = restarted(model, guess, data).given(settings.held)
    exact = objective.maximise(start, stage="less noise")
    return exact if objective(exact).evaluation.solved.value > value - _NOISE_GAIN else noisy
