"""The immutable record of a fit: all that kriging needs, and nothing of how it was reached."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._basis.bisquare import Basis
from .._covariance import Covariance
from .._data.design import Design
from .._data.site_index import SiteIndex
from .._data.surface import VarianceSurface
from .._estimation.outcome import Outcome
from .._fine_scale.field import FineField, LocalKriging
from .._geometry import Sphere
from .._geometry.quadrature import site_spacing
from .._linalg import Cholesky
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix
from .._utils.workers import slices


@dataclass(frozen=True)
class Posterior:
    """β and η given the data, in the design's working units, with a column for each field.

    β ~ N(beta, beta_root beta_root'), and given β, η ~ N(eta − coupling (β − beta), precision⁻¹).
    """

    design: Design
    basis: Basis
    covariance: Covariance
    fine_variance: float
    noise_variance: float
    beta: Array
    beta_root: Array
    eta: Array
    coupling: Array
    precision: Matrix
    site_index: SiteIndex | None  # the training rows, which inform δ
    fine_field: FineField | None = None  # None for a white δ
    surface: VarianceSurface | None = None  # None if the variances are stationary

    @classmethod
    def of(cls, outcome: Outcome) -> "Posterior":
        """Keep what matters of the last solution."""
        solution = outcome.solution
        site_index = solution.observations.source.site_index
        posterior = cls(
            solution.observations.design,
            solution.basis,
            solution.covariance,
            float(solution.nugget.fine),
            float(solution.nugget.noise),
            solution.beta,
            solution.beta_root,
            solution.eta,
            solution.smoothed[:, : len(solution.beta)].copy(),
            solution.precision,
            None if site_index is None else site_index.detached(),
            outcome.fine_field,
            solution.observations.surface,
        )
        if outcome.fine_field is None:  # otherwise prediction needs a wider pattern
            vars(posterior)["factor"] = solution.factor
        return posterior

    @cached_property
    def factor(self) -> Cholesky:
        """Of the precision. It is not saved, but made again when first needed."""
        margin, quadrature = 0.0, self.design.columns.quadrature
        if self.fine_field is not None:
            usual_radius = 0.0 if quadrature is None else float(np.median(quadrature.radii[1:]))
            margin = self.fine_field.radius + min(usual_radius, self.fine_field.radius)
        return self.covariance.factorise(self.precision, self.basis, margin)

    @cached_property
    def local_kriging(self) -> LocalKriging:
        """Of a correlated δ. It is likewise made when first needed."""
        assert self.fine_field is not None
        sites = self.training_rows("A correlated δ").gathered(self.design)
        variances = self.fine_variance, self.noise_variance
        return LocalKriging(self.fine_field, sites, *variances, self.surface)

    @cached_property
    def site_spacing(self) -> float:
        """The usual distance between training sites; or if those are not kept, between knots."""
        columns, index = self.design.columns, self.site_index
        if columns.quadrature is not None:
            return columns.quadrature.spacing
        of_knots = self.basis.knots.resolutions[-1].spacing
        if index is None:
            return of_knots
        runs = slices(len(index.order), 2**13)  # each is compact in space
        rows = np.concatenate([index.order[run] for run in runs[:: 1 + len(runs) // 16]])
        coordinates = index.take(rows).X[:, columns.coordinates[:2]]
        return site_spacing(coordinates, isinstance(columns.geometry.space, Sphere)) or of_knots

    def noise_at(self, X: Array) -> Array:
        """The variance of ε in rows of weight 1."""
        return self.local_noise(self.local_variance(self.design.columns.points(X)))

    def local_variance(self, points: Array) -> Array:
        """The multiple of σδ² at each point."""
        return np.ones(len(points)) if self.surface is None else self.surface(points)

    def local_noise(self, local_variance: Array) -> Array:
        """The variance of ε in a row of weight 1, at points of that local variance."""
        scales_noise = self.surface is not None and self.surface.scales_noise
        return np.asarray(self.noise_variance * local_variance**scales_noise)

    def coefficients(self) -> tuple[Array, Array]:
        """β in the user's units, and its standard errors."""
        rotation = self.design.rotation
        errors = np.linalg.norm(rotation @ self.beta_root, axis=1)
        return rotation @ (self.design.least_squares + self.beta), errors

    def dense_K(self) -> Array:
        """K as a full matrix."""
        order = len(self.basis.knots)
        require_memory(
            2 * order**2,
            f"K_ as a dense {order:,} × {order:,} matrix",
            "Read variance_, range_ and anisotropy_ratio_ instead, or use a smaller n_knots.",
        )
        factor = self.covariance.prior_factor(self.basis)
        K = np.empty((order, order))
        for run in slices(order, 512):
            K[run] = factor.solve(np.eye(order, run.stop - run.start, -run.start)).T / 2
        return np.asarray(K + K.T)

    def training_rows(self, purpose: str) -> SiteIndex:
        """The indexed rows, or an error that says why there is none."""
        if self.site_index is None:
            raise ValueError(
                f"{purpose} needs the training rows, which a model fitted on Dask does not keep. "
                "Fit on NumPy or memory-mapped arrays instead."
            )
        return self.site_index
