"""The immutable result of a fit, which holds all that kriging needs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._basis.bisquare import Basis
from .._data.design import Design
from .._data.rows import Rows, chunks_of
from .._data.site_index import SiteIndex
from .._data.sites import Sites
from .._data.surface import VarianceSurface
from .._data.tiling import Tiles
from .._geometry import Sphere
from .._geometry.quadrature import site_spacing
from .._linalg import Cholesky, DenseCholesky, entries
from .._model.fine_scale.correlated_delta import MaternFineScale
from .._model.fine_scale.vecchia_in_tiles import Tile
from .._model.model import Model
from .._model.terms.term import RowsAt
from .._observation.observation_models import Gaussian, ObservationModel
from .._solver.solution import Prior, Sparsity
from .._utils.cache import Cache
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix, Variances
from .._utils.workers import slices
from .neighbourhoods import USUAL_NEIGHBOURS, FineField, LocalKriging, spans_of
from .suspect_effects import SuspectEffects

_SPACING_RUN_ROWS = 2**13  # the spacing of sites is measured in runs of so many rows,
_SPACING_RUNS = 16  # and in at most so many runs
_COLUMNS_AT_ONCE = 512  # of the dense K


@dataclass(frozen=True)
class Posterior:
    """β and η given the data, in the design's working units, with a column for each field.

    β ~ N(beta, beta_root beta_root'), and given β, η ~ N(eta − coupling (β − beta), precision⁻¹).
    """

    model: Model
    design: Design
    prior: Prior
    beta: Array
    beta_root: Array
    eta: Array
    coupling: Array
    precision: Matrix
    site_index: SiteIndex | None  # the training rows, which inform δ
    spans: Array | None = None  # of the sites, for the search for a correlated δ's neighbours
    # Without the rows, a correlated δ keeps its sites; or if tiles have them all, the coarsest.
    kept_sites: Sites | None = None
    n_unkept: int = 0
    tiles: Tiles[Tile] | None = None  # a saved model has their sites instead
    beta_precision: Array | float = 0.0  # of a family's prior
    slope_stds: Array | None = None  # of the learnt prior, as ``SlopePrior`` has them
    readings: Rows | None = None  # as given, if ``site_index`` has replaced the censored ones
    # A saved model lacks its rows of weight zero, and has the ``LinearPredictor`` at them instead.
    at_unweighted: list[Array] | None = None
    suspects: SuspectEffects | None = None  # of the rows that look like gross errors
    ranges_beyond: tuple[float, ...] = ()  # as ``Basis.ranges``
    v_missed: float = 0.0  # the part of a row's v_ε that a learner has missed, and so is process
    fetched_sites: Sites | None = None  # from the tiles, for the targets at hand
    cache: Cache = field(default_factory=Cache, init=False, repr=False, compare=False)

    @cached_property
    def basis(self) -> Basis:
        return replace(self.model.basis, ranges=self.ranges_beyond)

    @property
    def field_scales(self) -> Array | float:
        """What each field is multiplied by, to give its column of y."""
        observation = self.design.observation
        return observation.scales if isinstance(observation, Gaussian) else 1.0

    @property
    def surface(self) -> VarianceSurface | None:
        """The local variance, unless the variances are stationary."""
        return self.model.local_variance

    @cached_property
    def fine_field(self) -> FineField | None:
        """The fitted δ, if it is correlated."""
        delta = self.model.fine_scale
        if not isinstance(delta, MaternFineScale):
            return None
        return FineField.of(delta, self.model.errors, self.spans)

    @property
    def neighbour_multiple(self) -> int:
        """The number of kriging neighbours, and so the work space, as a multiple of the default."""
        return 1 if self.fine_field is None else self.fine_field.neighbour_multiple

    @property
    def factor(self) -> Cholesky:
        """The Cholesky factor of the precision, which is not saved but computed on first use."""
        return self.cache.get(
            "factor", lambda: self._factorise(self.precision, self._kriging_reach())
        )

    def _kriging_reach(self) -> float:
        """The distance from a target within which its neighbours' basis functions are evaluated."""
        if self.fine_field is None:
            return 0.0
        radius = self.fine_field.radius
        quadrature = self.design.columns.quadrature
        if quadrature is None:
            return radius
        area_radius = float(np.median(quadrature.radii[1:]))  # the first shape is the point
        return radius + min(area_radius, radius)

    def with_observation(self, observation: ObservationModel) -> "Posterior":
        return self.with_changes(model=self.model.replace(observation=observation))

    def with_suspects(self, suspects: SuspectEffects | None) -> "Posterior":
        return self if suspects is self.suspects else self.with_changes(suspects=suspects)

    def owning_rows(self) -> "Posterior":
        """A copy that later changes to the caller's arrays cannot reach."""
        site_index = None if self.site_index is None else self.site_index.owned()
        readings = None if self.readings is None else self.readings.owned()
        return self.with_changes(site_index=site_index, readings=readings)

    def with_changes(self, **changes: Any) -> "Posterior":
        """A copy that keeps the cached values, which the changes must leave valid."""
        other = replace(self, **changes)
        other.cache.fill_from(self.cache)
        return other

    @property
    def holds_effects_level(self) -> bool:
        """Whether the trend and each effect stay level beyond their range in the training rows."""
        return self.model.observation.is_explosive and not self.design.columns.is_textbook

    def regressors_at(self, rows: Rows) -> Array:
        """The orthonormal regressors from which dense rows are predicted."""
        if not self.holds_effects_level:
            return self.design.regressors(rows)
        values = self.design.columns.regressors(rows).clip(*self.design.regressor_range)
        return np.asarray(values @ self.design.rotation)

    def as_extrapolated(self, rows: Rows) -> Rows:
        """Dense rows, with the covariates at which their effects are to be taken."""
        return self.design.within_range(rows) if self.holds_effects_level else rows

    def among(self, sites: Sites, widths: Array) -> "Posterior":
        """A copy that kriges δ from these sites, which stand for cells of these widths."""
        spans = spans_of(sites, widths)
        other = replace(self, fetched_sites=sites, spans=spans, n_unkept=0, tiles=None)
        other.cache.put(factor=self.factor)
        return other

    def prior_factor(self) -> Cholesky:
        """The Cholesky factor of K⁻¹, with a ridge if EM on noise-free data left it singular."""
        precision = self.prior.precision
        try:
            return self._factorise(precision, 0.0)
        except np.linalg.LinAlgError:
            ridge = 2 * abs(np.linalg.eigvalsh(precision)[0]) + 1e-15 * precision.trace()
            return DenseCholesky(precision + ridge * np.eye(len(precision)))

    def _factorise(self, matrix: Matrix, margin: float) -> Cholesky:
        if isinstance(matrix, np.ndarray):
            return DenseCholesky(matrix)
        rows, columns, _ = entries(self.prior.precision)
        return Sparsity(rows, columns, margin).factorise(matrix, self.basis)

    @property
    def sites(self) -> Sites:
        """The training sites from which a correlated δ is kriged, gathered on first use."""
        if self.fetched_sites is not None:
            return self.fetched_sites
        if self.kept_sites is not None:
            return self.kept_sites
        site_index = self.training_rows("A correlated δ")
        return self.cache.get("sites", lambda: site_index.gathered(self.design))

    @property
    def local_kriging(self) -> LocalKriging:
        """The kriging of a correlated δ from the training sites."""
        return self.cache.get("local_kriging", self._build_local_kriging)

    def _build_local_kriging(self) -> LocalKriging:
        assert self.fine_field is not None
        errors = self.model.errors
        return LocalKriging(
            self.fine_field,
            self.design,
            self.sites,
            errors.fine,
            errors.noise,
            self.surface,
            typical=self.kept_sites,
        )

    def unrepresented(self, at: RowsAt) -> Variances:
        """The variance that the terms and any suspects' effects have at some rows, beyond Sη."""
        parts: Variances = {}
        if self.suspects is not None:
            parts = self.suspects.variances(self.design.columns.geometry, at.points)
        for term in self.model.terms:
            values = self.model.values(f"{term.name}.*")
            for shared, variance in term.unrepresented(self.basis, values, at).items():
                parts[shared] = parts.get(shared, 0) + variance
        return parts

    @property
    def knot_spacing(self) -> float:
        """The distance between the finest knots; without knots, a quarter of δ's range."""
        levels = self.basis.knots.resolutions
        return levels[-1].spacing if levels else self.model["delta.range"] / 4

    @property
    def site_spacing(self) -> float:
        """The usual distance between training sites; or if those are not kept, between knots."""
        return self.cache.get("site_spacing", self._measure_site_spacing)

    def _measure_site_spacing(self) -> float:
        columns = self.design.columns
        index = self.site_index
        if columns.quadrature is not None:
            return columns.quadrature.spacing
        if index is not None:
            runs = slices(len(index.order), _SPACING_RUN_ROWS)  # each is compact in space
            sampled_runs = runs[:: 1 + len(runs) // _SPACING_RUNS]
            rows = np.concatenate([index.order[run] for run in sampled_runs])
            coordinates = index.take(rows).X[:, columns.coordinates]
        elif self.kept_sites is not None:
            coordinates = columns.geometry.coordinates(self.kept_sites.points)
        else:
            return self.knot_spacing
        is_on_sphere = isinstance(columns.geometry.space, Sphere)
        return site_spacing(coordinates[:, :2], is_on_sphere) or self.knot_spacing

    def noise_at(self, rows: Rows) -> Array:
        """The variance of ε at some rows, if they had a weight of 1."""
        columns = self.design.columns
        noise = np.empty(len(rows))
        for run in chunks_of(*rows.X.shape):
            chunk = rows.take(run)
            local_variance = self.local_variance(columns.points(chunk))
            noise[run] = self.local_noise(local_variance) * columns.v_noise(chunk)
        return noise

    def local_variance(self, points: Array) -> Array:
        """The factor by which σδ² is multiplied at each point."""
        return np.ones(len(points)) if self.surface is None else self.surface(points)

    def local_noise(self, local_variance: Array) -> Array:
        """The variance of ε in a row of weight 1, at points of that local variance."""
        noise = self.model.errors.noise
        if self.surface is not None and self.surface.scales_noise:
            return np.asarray(noise * local_variance)
        return np.full(local_variance.shape, noise, dtype=float)

    def coefficients(self) -> tuple[Array, Array]:
        """β in the user's units, and its standard errors in a field of scale 1."""
        rotation = self.design.rotation
        errors = np.linalg.norm(rotation @ self.beta_root, axis=1)
        return rotation @ (self.design.least_squares + self.beta) * self.field_scales, errors

    def dense_K(self) -> Array:
        """The prior covariance K of the knots' coefficients η, as a dense matrix."""
        order = len(self.basis.knots)
        require_memory(
            2 * order**2,
            f"K_ as a dense {order:,} × {order:,} matrix",
            "Read variance_, range_ and anisotropy_ratio_ instead, or use a smaller n_knots.",
        )
        factor = self.prior_factor()
        K = np.empty((order, order))
        for run in slices(order, _COLUMNS_AT_ONCE):
            K[run] = factor.solve(np.eye(order, run.stop - run.start, -run.start)).T
        K /= 2
        return np.asarray(K + K.T)  # exactly symmetric

    @property
    def is_exact(self) -> bool:
        """Whether every target is kriged from all the sites."""
        return self.fine_field is not None and self.tiles is None and self.local_kriging.is_exact

    def training_rows(self, purpose: str) -> SiteIndex:
        """The indexed training rows. If they were not kept, raise an error naming ``purpose``."""
        if self.site_index is None:
            raise ValueError(
                f"{purpose} needs the training rows, which neither a compact model nor one fitted "
                "on Dask keeps. Use a whole model that was fitted in memory or on a memory map."
            )
        return self.site_index


def with_default_neighbours(model: Model) -> Model:
    """The model with no more kriging neighbours than usual, where a Variogram may have hundreds."""
    delta = model.fine_scale
    if isinstance(delta, MaternFineScale):
        count = min(delta.n_kriging, USUAL_NEIGHBOURS)
        return model.replace(fine_scale=replace(delta, n_kriging=count, shares_factors=False))
    return model
