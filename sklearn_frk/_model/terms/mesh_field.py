"""One resolution of bisquares, whose coefficients are a Matérn field on the mesh of its knots.

The field solves the SPDE of Lindgren, Rue and Lindström (2011). With the mesh's mass matrix C,
boundary mass B and stiffness G(H), its precision is

    Q = τ A (CV)⁻¹ A,   A = κ² C + λ κ B + G(H).

The B term (a Robin condition) keeps the variance from doubling at the edge of the mesh. The
diagonal V is the local variance, which scales the white noise that drives the field.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import gamma, pi, sqrt

import numpy as np

from ..._basis.bisquare import Basis, Knots, Resolution
from ..._basis.mesh import Mesh
from ..._data.surface import VarianceSurface
from ..._geometry import Space
from ..._geometry.anisotropy import exponential
from ..._linalg import Cholesky, assemble, factorise
from ..._parameters import Parameter, Scales, Values, anisotropy_parameters, stretch_names
from ..._solver.solution import Block
from ..._utils.typing import Array, Matrix, Sharing, Variances
from .term import RowsAt, Term

_ROBIN = {1: 0.4, 2: 0.7, 3: 1.0}  # λ by dimension: the edge then has about the stationary variance
_STARTING_RANGE_CELLS = 5
# Longer ranges are confounded with the trend, and would ruin the conditioning.
_LONGEST_RANGE_DIAMETERS = 3
_LONGEST_RANGE_CELLS = 300


@dataclass(frozen=True)
class MeshField(Term):
    """A Matérn field on a mesh, with a variance, a range, and the coordinates of log H."""

    space: Space
    level: int  # among the resolutions, from the coarsest
    resolution: Resolution
    is_lattice: bool  # or else the knots are the user's own
    local_power: float  # the exponent of the local variance in V: 1 for the finest field, or 0
    sill: float = 0.0  # the variance s'Ks at a usual site, once it has been fitted

    @classmethod
    def on(cls, knots: Knots) -> list["MeshField"]:
        """A field for each resolution of the knots."""
        space = knots.geometry.space
        finest = len(knots.resolutions) - 1
        return [
            cls(space, level, resolution, knots.normalised, 1.0 if level == finest else 0.0)
            for level, resolution in enumerate(knots.resolutions)
        ]

    @property
    def name(self) -> str:
        return f"resolution {self.level + 1}"

    @property
    def resolutions(self) -> list[Resolution]:
        return [self.resolution]

    @property
    def is_normalised(self) -> bool:
        """Normalising removes a lattice's ripple. The user's knots keep the paper's b."""
        return self.is_lattice

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.space, self.resolution, self.is_lattice)

    def parameters(self, scales: Scales) -> list[Parameter]:
        """Start the coarsest field with all the variance, and others with that of near pairs."""
        mesh = self.mesh
        variance = scales.variance
        start = min(variance, 2 * scales.near) if self.level else variance
        # A lattice cannot carry a range under two spacings: the estimate would describe its
        # aliasing. The user's knots are no discretisation, and may be as good as independent.
        shortest = mesh.spacing * (2 if self.is_lattice else 0.5)
        cell_width = mesh.cell ** (1 / mesh.dimension)
        longest = min(_LONGEST_RANGE_DIAMETERS * scales.diameter, _LONGEST_RANGE_CELLS * cell_width)
        bounds = (shortest, max(longest, 2 * shortest))
        length = float(np.clip(min(_STARTING_RANGE_CELLS * cell_width, scales.diameter), *bounds))
        fills_space = mesh.dimension == self.space.dimension
        return [
            Parameter.variance(self.name, start, variance, scales.term_floor),
            Parameter.near(f"{self.name}.range", length, bounds, spread=1.2),
            *anisotropy_parameters(self.name, mesh.dimension if fills_space else 1),
        ]

    def block(self, values: Values, local_variance: VarianceSurface | None) -> "MaternField":
        local: Array | float = 1.0
        if local_variance is not None and self.local_power:
            local = local_variance(self.resolution.points) ** self.local_power
        return MaternField(self.mesh, self.name, values, local)

    def unrepresented(self, basis: Basis, values: Values, at: RowsAt) -> Variances:
        """The share of the sill that the basis loses beyond its knots."""
        variance = self.sill * at.local**self.local_power * basis.lost_share(self.level, at.points)
        length = basis.ranges[self.level] if basis.ranges else 0.0
        return {Sharing(tuple(range(self.space.dimension)), length=length): variance}

    def fitted(self, block: Block, rows: Array) -> "MeshField":
        """A copy that has the sill, and no cached mesh."""
        assert isinstance(block, MaternField)
        return replace(self, sill=float(np.sum(rows * block.covariance_times(rows), axis=0).mean()))


class MaternField:
    """A term's block of K, at its variance, its range and any coordinates of log H.

    The range is where the correlation falls to about 0.13, and |H| = 1. A local variance may be
    given at the knots.
    """

    def __init__(self, mesh: Mesh, term: str, values: Values, local: Array | float = 1.0) -> None:
        self.names = f"{term}.variance", f"{term}.range", *stretch_names(term, len(values) - 2)
        parameters = np.log([values[name] for name in self.names])
        self._mesh = mesh
        self._driving = mesh.mass * local  # CV
        self.variance, self.range = np.exp(parameters[:2])
        nu = 2 - mesh.dimension / 2
        kappa = sqrt(8 * nu) / self.range
        # The continuum's variance holds for long ranges. Below the spacing, knots are independent.
        continuum = (4 * pi) ** (mesh.dimension / 2) * kappa ** (2 * nu) / gamma(nu)
        independent = kappa**4 * mesh.cell
        self._tau = 1 / (self.variance * (continuum + independent))
        # ∂ log τ / ∂ log range
        self._tau_slope = (2 * nu * continuum + 4 * independent) / (continuum + independent)

        self.anisotropy, slopes = exponential(parameters[2:], mesh.stiffness.shape[1])
        stiffness = mesh.stiffness.reshape(len(mesh.rows), -1)
        bulk = mesh.on_links(kappa**2 * mesh.mass)
        rim = mesh.on_links(_ROBIN[mesh.dimension] * kappa * mesh.rim)
        self._values = bulk + rim + stiffness @ self.anisotropy.ravel()
        operator = mesh.matrix(self._values)
        # ∂A on the links: for the log range, then for each coordinate of log H.
        by_stretch = slopes.reshape(-1, stiffness.shape[1]) @ stiffness.T
        self._slopes = np.vstack([-2 * bulk - rim, by_stretch])

        self._factor = factorise(operator, lambda: mesh.dissection)
        self._scaled = mesh.matrix(self._values / self._driving[mesh.rows])  # (CV)⁻¹A
        self.precision: Matrix = self._tau * operator @ self._scaled
        self.log_determinant = float(  # of K = Q⁻¹
            np.log(self._driving / self._tau).sum() - 2 * self._factor.log_determinant
        )

    def covariance_times(self, vectors: Array) -> Array:
        """K times the vectors, for a local variance of 1."""
        inner = self._mesh.mass[:, None] * self._factor.solve(vectors)
        return np.asarray(self._factor.solve(inner) / self._tau)

    @property
    def links(self) -> tuple[Array, Array]:
        return self._mesh.two_steps

    def score(self, posterior: Cholesky, offset: int, left: Array, right: Array) -> Array:
        mesh = self._mesh
        rows, columns = mesh.two_steps
        values = posterior.inverse_at(rows + offset, columns + offset)
        inverse = assemble(rows, columns, values, len(mesh.mass))
        # τ (CV)⁻¹A E ηη', on the links
        moment = (self._scaled @ inverse)[mesh.rows, mesh.columns]
        moment += np.einsum("ij,ij->i", (self._scaled @ left)[mesh.rows], right[mesh.columns])
        moment *= self._tau

        by_variance = (self._values @ moment - len(mesh.mass)) / 2
        by_operator = self._slopes @ (self._factor.inverse_at(mesh.rows, mesh.columns) - moment)
        self._factor.forget_inverse()
        by_operator[0] -= self._tau_slope * by_variance
        return np.append(by_variance, by_operator)

    def responses(self, mean: Array) -> Array:
        mesh = self._mesh
        slopes = [mesh.matrix(values) for values in self._slopes]
        scaled = self._scaled @ mean
        inner = self._factor.solve(np.hstack([slope @ scaled for slope in slopes]))
        outer = np.hstack([slope @ mean for slope in slopes]) + self._driving[:, None] * inner
        responses = -self._factor.solve(outer).reshape(len(mean), len(slopes), -1)
        responses[:, 0] -= self._tau_slope * mean
        return np.concatenate([mean[:, None], responses], axis=1)
