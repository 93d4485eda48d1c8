"""The penalised restricted likelihood of the Matérn model, over a vector of parameters.

The vector holds: the log of the nugget at a usual site (its unknown part, if σε² is given), the
logit of the share of σε² in it, log b (one, or one for each resolution), and then each field's
log variance, log range and anisotropy.
"""

from functools import cached_property

import numpy as np
from scipy.special import expit

from .._covariance.field import MaternField, stretches
from .._covariance.matern import Matern, Sparsity
from .._data.observations import Observations
from .._space.basis import Basis, Knots
from .._space.mesh import Mesh
from .._statistics import Nugget, Summariser
from .._typing import Array
from .derivatives import restricted_derivatives
from .likelihood import Solution
from .outcome import NUGGET_FLOOR, Request

NUGGET, SHARE = 0, 1
SMALLEST_NORMALISED_B = 0.9  # a normalised basis must reach the middle of each simplex
import os

T = lambda k, v: float(os.environ.get(k, v))


class Objective:
    """The parameters' layout, bounds and weak penalties on one set of knots.

    The penalties are unit-free, and together weigh as much as a few observations. They keep a
    small sample's estimates off the boundaries, where intervals would collapse.
    """

    def __init__(self, observations: Observations, knots: Knots, request: Request) -> None:
        self.observations, self.knots, self.request = observations, knots, request
        self.meshes = [Mesh(knots.geometry, level, knots.normalised) for level in knots.resolutions]
        links = [
            np.add(mesh.two_steps, run.start)
            for mesh, run in zip(self.meshes, knots.runs, strict=True)
        ]
        self.sparsity = Sparsity(*np.concatenate(links, axis=1))
        self._summariser: Summariser | None = None

        variance, diameter = observations.design.variance, observations.footprint.diameter
        dimension = knots.geometry.dimension
        b_limits = (SMALLEST_NORMALISED_B, 2.3 if len(knots) < 20_000 and dimension < 3 else 1.8)
        if not knots.normalised:
            b_limits = (0.25, 4.0 if len(knots) < 2_000 else 2.3)
        floor = max(NUGGET_FLOOR, 1e-13 * observations.census.n_sites)

        # A row for each parameter: usual value, lower and upper bound, stride, precision of its
        # normal penalty about the usual value, and weight of its penalty as a variance.
        def row(
            usual: float,
            low: float,
            high: float,
            stride: float,
            sd: float = np.inf,
            weight: float = 0,
        ) -> list[float]:
            return [
                np.log(usual),
                np.log(min(low, usual)),
                np.log(max(high, usual)),
                stride,
                sd**-2,
                weight,
            ]

        table = [
            row(variance / 4, floor * variance, 1e4 * variance, 2.0, weight=T("WN", 0.5)),
            row(1.0, 1e-6, 1e6, 1.5, sd=2.0),
            *(row(b, *b_limits, 0.2 if knots.normalised else 0.35, sd=0.4) for b in request.b),
        ]
        self.b = slice(2, len(table))
        self.fields, self.anisotropies = [], []
        for mesh in self.meshes:
            start = len(table)
            longest = min(3 * diameter, 300 * mesh.spacing)
            usual_range = max(min(T("R0", 5) * mesh.spacing, diameter), mesh.spacing)
            table.append(
                row(variance / len(self.meshes), 1e-9 * variance, 1e6 * variance, 2.0, weight=1)
            )
            table.append(
                row(
                    usual_range,
                    mesh.spacing / 2,
                    max(longest, 2 * mesh.spacing),
                    1.0,
                    sd=T("RS", 1.2),
                )
            )
            if mesh.dimension == dimension and request.anisotropy is not False:
                table += [row(1.0, np.exp(-3), np.exp(3), 0.6, sd=1.0)] * len(stretches(dimension))
            self.fields.append(slice(start, len(table)))
            self.anisotropies.append(slice(start + 2, len(table)))
        self.usual, lower, upper, self.strides, self._precisions, self._weights = np.array(table).T
        self.bounds = np.column_stack([lower, upper])

    def __call__(self, parameters: Array, data: Observations, with_slopes: bool) -> "Evaluation":
        """The objective on the data, which may be a sample of the observations."""
        b = np.resize(
            self.request.b * np.exp(parameters[self.b] - self.usual[self.b]), len(self.meshes)
        )
        known = self._summariser
        if not (
            known
            and known.observations is data
            and np.array_equal(known.basis.b, b)
            and known.with_slopes >= with_slopes
        ):
            known = self._summariser = Summariser(data, Basis(self.knots, b), with_slopes)
        return Evaluation(self, parameters, known)

    def nugget(self, parameters: Array) -> tuple[Nugget, Array]:
        """σδ² and σε², and the Jacobian of their logs in the first two parameters."""
        size, share = np.exp(parameters[NUGGET]), expit(parameters[SHARE])
        v_fine, v_noise = self.observations.census.usual_v
        if self.request.noise_variance is not None:
            return Nugget(size / v_fine, self.request.noise_variance), np.diag([1.0, 0.0])
        nugget = Nugget(size * (1 - share) / v_fine, size * share / v_noise)
        return nugget, np.array([[1, -share], [1, 1 - share]])

    def penalty(self, parameters: Array) -> tuple[float, Array, Array]:
        """Its value, its gradient, and the diagonal of its curvature.

        Each standard deviation σ gets log(σ/s) − σ/s, where s² is the variance of y.
        """
        offset = parameters - self.usual
        log_sd = (
            np.where(self._weights > 0, parameters - np.log(self.observations.design.variance), 0)
            / 2
        )
        sd = np.exp(log_sd)
        value = self._weights @ (log_sd - sd) - self._precisions @ offset**2 / 2
        gradient = self._weights * (1 - sd) / 2 - self._precisions * offset
        # The likelihood's pull towards zero has a curvature that its average information lacks.
        curvature = self._weights * np.maximum(sd / 4, (1 - sd) / 2) + self._precisions
        return float(value), gradient, curvature


class Evaluation:
    """The objective at one vector of parameters."""

    def __init__(self, objective: Objective, parameters: Array, summariser: Summariser) -> None:
        self.objective, self.parameters = objective, parameters
        self._fields = [
            MaternField(mesh, parameters[run])
            for mesh, run in zip(objective.meshes, objective.fields, strict=True)
        ]
        nugget, self._nugget_jacobian = objective.nugget(parameters)
        self.solution = Solution(summariser, Matern.of(self._fields, objective.sparsity), nugget)
        self._penalty = objective.penalty(parameters)
        self.value = self.solution.restricted + self._penalty[0]

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and the average information plus the penalty's curvature."""
        gradient, information = restricted_derivatives(self.solution, self._fields)
        n_levels, b = len(self._fields), self.objective.b
        sharing = np.eye(n_levels) if b.stop - b.start == n_levels else np.ones((n_levels, 1))
        jacobian = np.zeros((len(gradient), len(self.parameters)))
        jacobian[:2, :2] = self._nugget_jacobian
        jacobian[2 : 2 + n_levels, b] = sharing
        jacobian[2 + n_levels :, b.stop :] = np.eye(len(self.parameters) - b.stop)
        _, penalty_gradient, penalty_curvature = self._penalty
        return (
            gradient @ jacobian + penalty_gradient,
            jacobian.T @ information @ jacobian + np.diag(penalty_curvature),
        )
