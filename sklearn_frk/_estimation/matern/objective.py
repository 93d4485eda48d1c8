"""The penalised restricted likelihood of the Matérn model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._basis.bisquare import Basis, Knots
from ..._basis.mesh import Mesh
from ..._covariance.autoregression import Autoregression
from ..._covariance.field import MaternField
from ..._covariance.matern import Matern, Sparsity
from ..._data.observations import Observations
from ..._data.surface import VarianceSurface
from ..._statistics.sufficient import Summariser
from ..._utils.typing import Array
from ..outcome import Settings
from .derivatives import restricted_derivatives
from .parameters import ErrorParameters, ParameterSpace

_PROBES = 16


class Objective:
    """What stays fixed on one set of knots while the parameters change."""

    def __init__(
        self, observations: Observations, knots: Knots, settings: Settings, errors: ErrorParameters
    ) -> None:
        self.knots, self.with_slopes = knots, settings.estimate_b
        self.meshes = [
            Mesh(knots.geometry.space, level, knots.normalised) for level in knots.resolutions
        ]
        self.space = ParameterSpace(observations, knots, self.meshes, settings, errors)
        links = [
            np.add(mesh.two_steps, run.start)
            for mesh, run in zip(self.meshes, knots.runs, strict=True)
        ]
        rows, columns = np.concatenate(links, axis=1)
        self.sparsity = Sparsity(rows, columns, errors.radius)
        self._latest: Summariser | None = None
        self.local: list[Array | float] = [1.0] * len(self.meshes)  # at each mesh's knots

    def __call__(self, parameters: Array, data: Observations) -> "Evaluation":
        """The objective on the data, which may be a sample."""
        b, latest = self.space.bandwidths(parameters), self._latest
        if (
            latest is None
            or latest.observations is not data
            or not np.array_equal(latest.basis.b, b)
        ):
            basis = Basis(self.knots, b)
            latest = self._latest = self.space.errors.summariser(data, basis, self.with_slopes)
        return Evaluation(self, parameters, latest)

    def forget_statistics(self) -> None:
        """For when the nugget's neighbours have changed."""
        self._latest = None

    def localise(self, surface: VarianceSurface) -> None:
        """Let the finest field follow the surface."""
        self.local[-1] = surface(self.meshes[-1].points)


class Evaluation:
    """The objective at one vector of parameters."""

    def __init__(self, objective: Objective, parameters: Array, summariser: Summariser) -> None:
        self.parameters, self._space = parameters, objective.space
        self._fields = [
            MaternField(mesh, parameters[run], local)
            for mesh, run, local in zip(
                objective.meshes, self._space.fields, objective.local, strict=True
            )
        ]
        self._effects = [
            Autoregression(effect.steps, parameters[run])
            for effect, run in zip(objective.knots.effects, self._space.effects, strict=True)
        ]
        self._covariance = Matern.of(self._fields, self._effects, objective.sparsity)
        self._of_errors = parameters[: self._space.b.start]
        self.solution = self._space.errors.solve(summariser, self._covariance, self._of_errors)
        self._penalty = self._space.penalty(parameters)
        self.value = self.solution.restricted + self._penalty[0]

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and the average information plus the penalty's curvature."""
        of_nugget = self._space.errors.score(self.solution, self._of_errors)
        gradient, information = restricted_derivatives(
            self.solution, [*self._effects, *self._fields], of_nugget
        )
        self.solution.factor.forget_inverse()
        jacobian = self._space.jacobian(self.parameters)
        _, penalty_gradient, penalty_curvature = self._penalty
        return (
            gradient @ jacobian + penalty_gradient,
            jacobian.T @ information @ jacobian + np.diag(penalty_curvature),
        )

    def covariance_with_sills(self) -> Matern:
        """K, with the variance s'Ks that each field has at a usual site."""
        basis, points = self.solution.basis, self.solution.observations.sample.points
        rows = basis.matrix(points[:: 1 + len(points) // _PROBES]).toarray().T
        sills = [
            np.sum(rows[run] * field.covariance_times(rows[run]), axis=0).mean()
            for field, run in zip(self._fields, basis.knots.runs, strict=True)
        ]
        return replace(self._covariance, sills=np.array(sills))
