"""A posterior that predicts from its knots alone, and holds no reading and no site."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._basis.bisquare import Basis
from .._data.design import Design
from .._data.sites import Sites
from .._data.surface import VarianceSurface
from .._geometry import Extended, Geometry, Plane, Sphere
from .._model.model import Model
from .._model.terms.column_effects import ColumnEffect, RandomIntercept, VaryingSlope
from .._model.terms.mesh_field import MeshField
from .._model.terms.station_offsets import Stations
from .._model.terms.term import Term
from .._observation.observation_models import BoxCox, ObservationModel
from .._solver.solution import Prior
from .._utils.typing import Array
from .posterior import Posterior

_MOST_LINKED_LEVELS = 500
_NO_WEIGHT = 1e-100
_ROUNDING = 1e-9  # of a step, so that an end that is already round stays where it is


def compacted(posterior: Posterior) -> Posterior:
    """The posterior of β and η, under which δ and the stations' offsets are unknown everywhere."""
    model = posterior.model
    if posterior.design.columns.learner is not None:
        raise ValueError(
            "A model with a regressor in `mean` cannot be compact, since that regressor and its "
            "folds hold what they have learnt of the rows. Fit with `effects` instead."
        )
    if not model.knots.resolutions:
        raise ValueError(
            "A model with a Variogram has no knots, and kriges only from its rows, so it cannot be "
            "compact. Fit with the default covariance instead."
        )
    kept = _columns_without_stations(model)
    model = _compact_model(model)
    compact = Posterior(
        model,
        _compact_design(posterior.design, model),
        Prior(posterior.prior.precision[kept][:, kept], posterior.prior.log_determinant),
        posterior.beta,
        posterior.beta_root,
        posterior.eta[kept],
        posterior.coupling[kept],
        posterior.precision[kept][:, kept],
        site_index=None,
        beta_precision=posterior.beta_precision,
        slope_stds=posterior.slope_stds,
        suspects=None if posterior.suspects is None else posterior.suspects.without_places(),
        ranges_beyond=posterior.ranges_beyond,
    )
    if posterior.fine_field is None:
        return compact
    return replace(compact, kept_sites=_no_site(compact, posterior.sites), spans=np.ones(1, "f4"))


def _columns_without_stations(model: Model) -> Array:
    is_kept = np.ones(len(model.knots), dtype=bool)
    for effect, run in zip(model.knots.effects, model.knots.effect_runs, strict=False):
        is_kept[run] = not isinstance(effect, Stations)
    return np.flatnonzero(is_kept)


def _compact_model(model: Model) -> Model:
    geometry = _blurred(model.domain.geometry)
    surface = model.local_variance
    return model.replace(
        domain=replace(model.domain, geometry=geometry),
        terms=tuple(_compact_term(term, geometry) for term in model.terms),
        observation=_without_largest(model.observation),
        local_variance=surface and _coarsened(surface, model.knots.n_site_columns, geometry),
    )


def _compact_term(term: Term, geometry: Geometry) -> Term:
    if isinstance(term, MeshField):
        return replace(term, space=geometry.space)
    if isinstance(term, VaryingSlope):
        return replace(term, mesh_field=replace(term.mesh_field, space=geometry.space))
    if isinstance(term, Stations):
        return replace(term, points=term.points[:0].copy())
    if isinstance(term, RandomIntercept):  # a level of one site would show where that lies
        count = len(term.levels)
        radii = np.full(count, np.inf if count <= _MOST_LINKED_LEVELS else np.nan)
        return replace(term, centres=np.zeros_like(term.centres), radii=radii)
    return term


def _compact_design(design: Design, model: Model) -> Design:
    row_terms = tuple(term for term in model.terms if isinstance(term, ColumnEffect))
    columns = replace(
        design.columns, geometry=model.domain.geometry, quadrature=None, row_terms=row_terms
    )
    covariates = design.covariates
    if covariates is not None:
        lower, upper = _rounded_outwards(covariates.lower, covariates.upper)
        covariates = replace(covariates, lower=lower, upper=upper)
    observation = _without_largest(design.observation)
    return replace(
        design, columns=columns, observation=observation, covariates=covariates, areal_offsets=None
    )


def _coarsened(surface: VarianceSurface, n_knots: int, geometry: Geometry) -> VarianceSurface:
    """The surface without the lattices that have more nodes than the model has knots."""
    knots = surface.basis.knots
    coarsest, *others = knots.resolutions
    levels = [coarsest, *(level for level in others if len(level.points) <= n_knots)]
    n_dropped = sum(len(level.points) for level in knots.resolutions[len(levels) :])
    coefficients = surface.coefficients[: len(surface.coefficients) - n_dropped].copy()
    knots = replace(knots, geometry=geometry.space, resolutions=levels)
    basis = Basis(knots, surface.basis.b[: len(levels)])
    return replace(surface, basis=basis, coefficients=coefficients, held_out=np.zeros((0, 0)))


def _no_site(compact: Posterior, sites: Sites) -> Sites:
    """One site at a knot, with no weight, so that δ is kriged to its prior everywhere."""
    place = compact.basis.knots.resolutions[0].points[:1]
    return Sites(
        keys=np.zeros(1, np.uint64),
        points=np.pad(place, [(0, 0), (0, sites.points.shape[1] - place.shape[1])]),
        table=np.zeros((1, sites.table.shape[1])),
        weight=np.full(1, _NO_WEIGHT),
        v_fine=np.exp(np.log(sites.v_fine).mean(keepdims=True)),
        row_basis=None if sites.row_basis is None else sparse.csr_array(sites.row_basis[:1].shape),
    )


def _without_largest(observation: ObservationModel) -> ObservationModel:
    if not isinstance(observation, BoxCox):
        return observation
    _, largest = _rounded_outwards(np.zeros(1), np.full(1, observation.largest))
    return replace(observation, largest=float(largest[0]))


def _blurred(geometry: Geometry) -> Geometry:
    """The geometry with a bounding box whose edges are no site's coordinates."""
    if isinstance(geometry, Extended):
        space = _blurred(geometry.space)
        assert not isinstance(space, Extended)
        return replace(geometry, space=space)
    lower, upper = _rounded_outwards(geometry.lower, geometry.upper)
    if isinstance(geometry, Sphere):
        blurred = Sphere(
            geometry.meridian, lower.clip([-np.inf, -90]), upper.clip(max=[np.inf, 90])
        )
        # The trend on the sphere depends on the middle of the box, and on how much it spans.
        corners = geometry.region.T
        return blurred if np.allclose(blurred.trend(corners), geometry.trend(corners)) else geometry
    return geometry.with_box_of(Plane(lower, upper))


def _rounded_outwards(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Some ranges, with their ends rounded outwards to about a hundredth of their widths."""
    widths = upper - lower
    step = 10 ** np.floor(np.log10(np.where(widths > 0, widths, 1) / 50))
    is_wide = widths > 0
    return (
        np.where(is_wide, np.floor(lower / step + _ROUNDING) * step, lower),
        np.where(is_wide, np.ceil(upper / step - _ROUNDING) * step, upper),
    )
