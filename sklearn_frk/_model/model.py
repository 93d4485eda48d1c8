"""The model as one immutable value: link(E y) = x'β + S(b)'η + δ, where η ~ N(0, K)."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._basis.bisquare import Basis, Knots
from .._data.observations import Observations
from .._data.surface import VarianceSurface
from .._geometry import Geometry
from .._observation.observation_models import ObservationModel
from .._parameters import Parameter, Values
from .._solver.solution import Block
from .._utils.typing import Array
from .fine_scale.delta import Accumulator, ErrorCovariance, FineScale, WhiteFineScale
from .terms.term import Term, knots_of

# Shell patterns that match the names of parameters.
ANISOTROPY = "*.stretch*"
BANDWIDTHS = "basis.b*"
VARIANCES = "*.variance"


@dataclass(frozen=True)
class Domain:
    """The space, and any time, in which the readings lie."""

    geometry: Geometry  # with the scales of its axes
    crs: str | None = None
    time_kind: str | None = None
    n_knots: int = 0  # as the user asked; their spacing bounds that of an area's quadrature nodes


@dataclass(frozen=True)
class Model:
    """The structure and the parameters of the model: everything but β and η."""

    domain: Domain
    terms: tuple[Term, ...]  # of Sη: the bisquares from coarse to fine, and then any effects
    fine_scale: FineScale | None  # δ
    observation: ObservationModel
    parameters: tuple[Parameter, ...]
    local_variance: VarianceSurface | None = None
    rough_share: float = 0.0  # of a nugget that is yet to be split, which a pilot gives to δ
    # The knots of the model that this one was copied from. Only ``replace`` sets them.
    _inherited_knots: Knots | None = field(default=None, repr=False, compare=False)

    def __getitem__(self, name: str) -> float:
        return next(parameter.value for parameter in self.parameters if parameter.name == name)

    def values(self, *patterns: str) -> dict[str, float]:
        """The values, by name, of the parameters that match any of the patterns."""
        return {p.name: p.value for p in self.parameters if p.matches(*patterns)}

    def logs(self, pattern: str) -> Array:
        """The logarithms of the parameters that match a pattern."""
        return np.log(list(self.values(pattern).values()))

    def free(self, *patterns: str) -> list[Parameter]:
        """The parameters to be estimated, or those of them that match any of the patterns."""
        patterns = patterns or ("*",)
        return [p for p in self.parameters if p.is_free and p.matches(*patterns)]

    def at(self, values: Values) -> "Model":
        """A copy with the named free parameters at these values, clipped to their bounds."""
        moved = (
            replace(p, value=min(max(float(values[p.name]), p.lowest), p.highest))
            if p.is_free and p.name in values
            else p
            for p in self.parameters
        )
        return self.replace(parameters=tuple(moved))

    def given(self, values: Values) -> "Model":
        """A copy with the named parameters fixed at these values."""
        held = (
            Parameter(p.name, float(values[p.name])) if p.name in values else p
            for p in self.parameters
        )
        return self.replace(parameters=tuple(held))

    def without(self, *patterns: str) -> "Model":
        """A copy without the parameters that match any of the patterns."""
        kept = (p for p in self.parameters if not p.matches(*patterns))
        return self.replace(parameters=tuple(kept))

    def holding(self, *patterns: str) -> "Model":
        """A copy with the matching parameters fixed at their present values."""
        return self.given(self.values(*patterns))

    def replace(self, **changes: Any) -> "Model":
        """A copy with some fields replaced.

        With the same terms and domain, it has the very same ``knots``. Their search trees, and any
        rows of S that an accumulator has kept for them, are then not computed again.
        """
        has_same_terms = changes.get("terms", self.terms) is self.terms
        has_same_domain = changes.get("domain", self.domain) is self.domain
        knots = self.knots if has_same_terms and has_same_domain else None
        return replace(self, **changes, _inherited_knots=knots)

    @cached_property
    def knots(self) -> Knots:
        """The columns of S, in the order of the terms."""
        if self._inherited_knots is not None:
            return self._inherited_knots
        return knots_of(self.domain.geometry, self.terms)

    @property
    def has_free_b(self) -> bool:
        return bool(self.free(BANDWIDTHS))

    @property
    def bandwidth_names(self) -> list[str]:
        """The name of each resolution's b. They may all share one."""
        names = sorted(self.values(BANDWIDTHS), key=lambda name: int(name.split()[-1]))
        if len(names) == 1:
            return [names[0] for _ in self.knots.resolutions]
        return names

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.knots, np.array([self[name] for name in self.bandwidth_names]))

    @cached_property
    def errors(self) -> ErrorCovariance:
        """The covariance of δ + ε at this model's parameters."""
        # A family has no ε: the weights of its working values are already precisions.
        noise = self["noise.variance"] if self.observation.is_normal else 1.0
        if self.fine_scale is None:
            return ErrorCovariance(0.0, noise)
        correlation = self.fine_scale.correlation(self.values("delta.*"))
        return ErrorCovariance(sum(self.values("delta.*variance").values()), noise, correlation)

    def accumulator(
        self, observations: Observations, last: Accumulator | None, with_slopes: bool
    ) -> Accumulator:
        """The accumulator of these observations. Without a δ, W is diagonal as for a white one."""
        fine_scale = self.fine_scale or WhiteFineScale()
        return fine_scale.accumulator(observations, self.basis, with_slopes, last)

    def blocks(self) -> list[Block]:
        """Each term's diagonal block of K⁻¹, with its derivatives."""
        return [t.block(self.values(f"{t.name}.*"), self.local_variance) for t in self.terms]


def named_bandwidths(b: Array) -> dict[str, float]:
    """The values of b by parameter name: one that all resolutions share, or one for each."""
    return {f"basis.b {index}": float(value) for index, value in enumerate(b, 1)}
