"""The penalised restricted likelihood of the Matérn model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._basis.bisquare import Basis, Knots
from ..._basis.mesh import Mesh
from ..._covariance.field import MaternField
from ..._covariance.matern import Matern, Sparsity
from ..._data.observations import Observations
from ..._statistics.sufficient import Summariser
from ..._utils.typing import Array
from ..likelihood import Solution
from ..outcome import Settings
from ..semivariogram import ShortLags
from .derivatives import restricted_derivatives
from .parameters import ParameterSpace

_PROBES = 16


class Objective:
    """What stays fixed on one set of knots while the parameters change."""

    def __init__(
        self, observations: Observations, knots: Knots, settings: Settings, lags: ShortLags
    ) -> None:
        self.knots, self._with_slopes = knots, settings.estimate_b
        self.meshes = [Mesh(knots.geometry, level, knots.normalised) for level in knots.resolutions]
        self.space = ParameterSpace(observations, knots, self.meshes, settings, lags)
        links = [
            np.add(mesh.two_steps, run.start)
            for mesh, run in zip(self.meshes, knots.runs, strict=True)
        ]
        self.sparsity = Sparsity(*np.concatenate(links, axis=1))
        self._latest: Summariser | None = None

    def __call__(self, parameters: Array, data: Observations) -> "Evaluation":
        """The objective on the data, which may be a sample. Only a new b costs a new pass."""
        b, latest = self.space.bandwidths(parameters), self._latest
        if (
            latest is None
            or latest.observations is not data
            or not np.array_equal(latest.basis.b, b)
        ):
            latest = self._latest = Summariser(data, Basis(self.knots, b), self._with_slopes)
        return Evaluation(self, parameters, latest)


class Evaluation:
    """The objective at one vector of parameters."""

    def __init__(self, objective: Objective, parameters: Array, summariser: Summariser) -> None:
        self.parameters, self._space = parameters, objective.space
        self._fields = [
            MaternField(mesh, parameters[run])
            for mesh, run in zip(objective.meshes, self._space.fields, strict=True)
        ]
        self._covariance = Matern.of(self._fields, objective.sparsity)
        self.solution = Solution(summariser, self._covariance, self._space.nugget(parameters))
        self._penalty = self._space.penalty(parameters)
        self.value = self.solution.restricted + self._penalty[0]

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and the average information plus the penalty's curvature."""
        gradient, information = restricted_derivatives(self.solution, self._fields)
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
