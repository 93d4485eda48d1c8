"""The immutable result of a fit, which holds all that kriging needs."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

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
from .._model.fine_scale.correlated_delta import KRIGING_NEIGHBOURS, MaternFineScale
from .._model.fine_scale.vecchia_in_tiles import Tile
from .._model.model import Model
from .._model.terms.term import RowsAt
from .._observation.observation_models import Gaussian, ObservationModel
from .._solver.solution import Prior, Sparsity
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix, Variances
from .._utils.workers import Workers, slices
from .neighbourhoods import FineField, LocalKriging, spans_of
from .pointwise import leave_one_out
from .predictive import LinearPredictive, NonlinearPredictive, Predictive
from .targets import PredictionRows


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
    readings: Rows | None = None  # as they were given, if ``site_index`` has stand-ins for some
    # A saved model lacks its rows of weight zero, and has the ``LinearPredictor`` at them instead.
    at_unweighted: list[Array] | None = None

    @property
    def basis(self) -> Basis:
        return self.model.basis

    @property
    def surface(self) -> VarianceSurface | None:
        """The local variance, unless the variances are stationary."""
        return self.model.local_variance

    @cached_property
    def fine_field(self) -> FineField | None:
        """The fitted δ, if it is correlated."""
        if not isinstance(delta := self.model.fine_scale, MaternFineScale):
            return None
        return FineField.of(delta, self.model.errors, self.spans)

    @property
    def breadth(self) -> int:
        """The work space of a prediction, as a multiple of that with the default neighbours."""
        return 1 if self.fine_field is None else self.fine_field.breadth

    @cached_property
    def factor(self) -> Cholesky:
        """The Cholesky factor of the precision, which is not saved but computed on first use."""
        margin, quadrature = 0.0, self.design.columns.quadrature
        if self.fine_field is not None:
            usual_radius = 0.0 if quadrature is None else float(np.median(quadrature.radii[1:]))
            margin = self.fine_field.radius + min(usual_radius, self.fine_field.radius)
        return self._factorise(self.precision, margin)

    def at(
        self, wanted: PredictionRows, workers: Workers, field_shape: tuple[int, ...] = ()
    ) -> Predictive:
        """The predictive distribution at some rows. ``field_shape`` is that of a row of y."""
        is_linear = isinstance(self.model.observation, Gaussian)
        kind = LinearPredictive if is_linear else NonlinearPredictive
        return kind(self, wanted, workers, field_shape)

    def left_out(self, workers: Workers, field_shape: tuple[int, ...] = ()) -> Predictive:
        """The marginal distribution at each training row, given the other rows."""
        rows = self.readings or self.training_rows("loo_predict").rows
        rows = replace(rows, weight=np.where(rows.weight > 0, rows.weight, 1.0))
        predictive = self.at(PredictionRows(rows), workers, field_shape)
        predictive.kriged = leave_one_out(self, workers)
        predictive.has_own_weights = True
        return predictive

    def with_observation(self, observation: ObservationModel) -> "Posterior":
        """A copy with another observation model, which keeps the cached factor and sites."""
        other = copy(self)
        vars(other)["model"] = self.model.replace(observation=observation)
        return other

    def owning_rows(self) -> "Posterior":
        """A copy that later changes to the caller's arrays cannot reach. It keeps the caches."""
        other = copy(self)
        if self.site_index is not None:
            vars(other)["site_index"] = self.site_index.owned()
        if self.readings is not None:
            vars(other)["readings"] = self.readings.owned()
        return other

    def among(self, sites: Sites, widths: Array) -> "Posterior":
        """A copy that kriges δ from these sites, which stand for cells of these widths."""
        other = replace(self, spans=spans_of(sites, widths), n_unkept=0, tiles=None)
        vars(other).update(sites=sites, factor=self.factor)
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
        return Sparsity(*entries(self.prior.precision)[:2], margin).factorise(matrix, self.basis)

    @cached_property
    def sites(self) -> Sites:
        """The training sites, gathered on first use."""
        return self.kept_sites or self.training_rows("A correlated δ").gathered(self.design)

    @cached_property
    def local_kriging(self) -> LocalKriging:
        """The kriging of a correlated δ from the training sites."""
        assert self.fine_field is not None
        given = self.fine_field, self.design, self.sites, *self.model.errors[:2], self.surface
        return LocalKriging(*given, typical=self.kept_sites)

    def unrepresented(self, at: RowsAt) -> Variances:
        """The variance that the terms have at some rows, but that Sη lacks there."""
        parts: Variances = {}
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

    @cached_property
    def site_spacing(self) -> float:
        """The usual distance between training sites; or if those are not kept, between knots."""
        columns, index = self.design.columns, self.site_index
        if columns.quadrature is not None:
            return columns.quadrature.spacing
        if index is not None:
            runs = slices(len(index.order), 2**13)  # each is compact in space
            rows = np.concatenate([index.order[run] for run in runs[:: 1 + len(runs) // 16]])
            coordinates = index.take(rows).X[:, columns.coordinates]
        elif self.kept_sites is not None:
            coordinates = columns.geometry.coordinates(self.kept_sites.points)
        else:
            return self.knot_spacing
        is_on_sphere = isinstance(columns.geometry.space, Sphere)
        return site_spacing(coordinates[:, :2], is_on_sphere) or self.knot_spacing

    def noise_at(self, rows: Rows) -> Array:
        """The variance of ε at some rows, if they had a weight of 1."""
        points = (self.design.columns.points(rows.take(run)) for run in chunks_of(*rows.X.shape))
        return self.local_noise(np.concatenate([[], *map(self.local_variance, points)]))

    def local_variance(self, points: Array) -> Array:
        """The factor by which σδ² is multiplied at each point."""
        return np.ones(len(points)) if self.surface is None else self.surface(points)

    def local_noise(self, local_variance: Array) -> Array:
        """The variance of ε in a row of weight 1, at points of that local variance."""
        scales_noise = self.surface is not None and self.surface.scales_noise
        return np.asarray(self.model.errors.noise * local_variance**scales_noise)

    def coefficients(self) -> tuple[Array, Array]:
        """β in the user's units, and its standard errors."""
        rotation = self.design.rotation
        errors = np.linalg.norm(rotation @ self.beta_root, axis=1)
        return rotation @ (self.design.least_squares + self.beta), errors

    def dense_K(self) -> Array:
        order = len(self.basis.knots)
        require_memory(
            2 * order**2,
            f"K_ as a dense {order:,} × {order:,} matrix",
            "Read variance_, range_ and anisotropy_ratio_ instead, or use a smaller n_knots.",
        )
        factor = self.prior_factor()
        K = np.empty((order, order))
        for run in slices(order, 512):
            K[run] = factor.solve(np.eye(order, run.stop - run.start, -run.start)).T / 2
        return np.asarray(K + K.T)

    def training_rows(self, purpose: str) -> SiteIndex:
        """The indexed training rows. If they were not kept, raise an error naming ``purpose``."""
        if self.site_index is None:
            raise ValueError(
                f"{purpose} needs the training rows, which a model fitted on Dask does not keep. "
                "Fit on NumPy or memory-mapped arrays instead."
            )
        return self.site_index


def with_default_neighbours(model: Model) -> Model:
    """The model with no more kriging neighbours than usual, where a Variogram may have hundreds."""
    if isinstance(delta := model.fine_scale, MaternFineScale):
        return model.replace(fine_scale=replace(delta, n_kriging=KRIGING_NEIGHBOURS))
    return model
