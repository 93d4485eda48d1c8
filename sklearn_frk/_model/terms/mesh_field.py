"""One resolution of bisquares, whose coefficients are a Matérn field on the mesh of its knots."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._basis.bisquare import Basis, Knots, Resolution
from ..._basis.mesh import Mesh
from ..._data.surface import VarianceSurface
from ..._geometry import Space
from ..._solver.prior import Block
from ..._utils.typing import Array, Sharing, Variances
from ..parameters import Parameter, Scales, anisotropy_parameters
from .spde import MaternField
from .term import Term


@dataclass(frozen=True)
class MeshField(Term):
    """A Matérn field on a mesh, with a variance, a range, and the coordinates of log H."""

    space: Space
    level: int  # among the resolutions, from the coarsest
    resolution: Resolution
    is_lattice: bool  # or else the knots are the user's own
    local_power: float  # of the local variance that the field follows: 1 for the finest, or 0
    sill: float = 0.0  # the variance s'Ks at a usual site, once it has been fitted

    @classmethod
    def on(cls, knots: Knots) -> list["MeshField"]:
        """Make one for each resolution."""
        space, last = knots.geometry.space, len(knots.resolutions) - 1
        return [
            cls(space, level, resolution, knots.normalised, float(level == last))
            for level, resolution in enumerate(knots.resolutions)
        ]

    @property
    def name(self) -> str:
        """The prefix of its parameters' names."""
        return f"resolution {self.level + 1}"

    @property
    def resolutions(self) -> list[Resolution]:
        """Its one lattice."""
        return [self.resolution]

    @property
    def is_normalised(self) -> bool:
        """Normalising removes a lattice's ripple. The user's knots keep the paper's b."""
        return self.is_lattice

    @cached_property
    def mesh(self) -> Mesh:
        """The finite elements on its knots."""
        return Mesh(self.space, self.resolution, self.is_lattice)

    def parameters(self, scales: Scales) -> list[Parameter]:
        """Start the coarsest field with all the variance, and others with that of near pairs."""
        mesh, variance = self.mesh, scales.variance
        start = min(variance, 2 * scales.near) if self.level else variance
        # A lattice cannot carry a range under two spacings: the estimate would describe its
        # aliasing. The user's knots are no discretisation, and may be as good as independent.
        shortest = mesh.spacing * (2 if self.is_lattice else 0.5)
        width = mesh.cell ** (1 / mesh.dimension)
        # Longer ranges are confounded with the trend, and would ruin the conditioning.
        bounds = shortest, max(min(3 * scales.diameter, 300 * width), 2 * shortest)
        length = float(np.clip(min(5 * width, scales.diameter), *bounds))
        fills_space = mesh.dimension == self.space.dimension
        return [
            Parameter.variance(self.name, start, variance, scales.floor / 10),
            Parameter.near(f"{self.name}.range", length, bounds, spread=1.2),
            *anisotropy_parameters(self.name, mesh.dimension if fills_space else 1),
        ]

    def block(self, logs: Array, local_variance: VarianceSurface | None) -> MaternField:
        """Assemble the field's precision."""
        if local_variance is None or not self.local_power:
            return MaternField(self.mesh, logs)
        return MaternField(
            self.mesh, logs, local_variance(self.resolution.points) ** self.local_power
        )

    def unrepresented(self, basis: Basis, logs: Array, points: Array, local: Array) -> Variances:
        """Let the field's own variance take over as its basis fades."""
        variance = self.sill * local**self.local_power * basis.absence(self.level, points)
        return {Sharing(tuple(range(self.space.dimension))): variance}

    def fitted(self, block: Block, rows: Array) -> "MeshField":
        """Note the sill, and let go of the mesh."""
        assert isinstance(block, MaternField)
        return replace(self, sill=float(np.sum(rows * block.covariance_times(rows), axis=0).mean()))
