"""The model as one immutable value.

link(E y) = x'β + S(b)'η + δ,   read with a likelihood, over a support
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._basis.bisquare import Basis, Knots
from .._data.observations import Observations
from .._data.surface import VarianceSurface
from .._geometry import Geometry
from .._solver.solution import Block
from .._utils.typing import Array
from .fine_scale.fine_scale import ErrorCovariance, FineScale, Summariser
from .fine_scale.white import WhiteFineScale
from .observation.base import ObservationModel
from .parameters import Parameter
from .terms.term import Term, knots_of

ANISOTROPY, BANDWIDTHS, VARIANCES = "*.stretch*", "basis.b*", "*.variance"


@dataclass(frozen=True)
class Domain:
    """The space in which readings lie, and how finely an area is averaged over."""

    geometry: Geometry  # with the scales of its axes
    crs: str | None = None
    time_kind: str | None = None
    n_knots: int = 0  # that the user asked for; the nodes of an area lie closer than these would


@dataclass(frozen=True)
class Model:
    """All that is assumed or has been learnt, apart from β."""

    domain: Domain
    terms: tuple[Term, ...]  # of Sη: the bisquares from coarse to fine, and then any effects
    fine_scale: FineScale | None  # δ
    observation: ObservationModel
    parameters: tuple[Parameter, ...]
    local_variance: VarianceSurface | None = None

    def __getitem__(self, name: str) -> float:
        return next(parameter.value for parameter in self.parameters if parameter.name == name)

    def values(self, *patterns: str) -> dict[str, float]:
        """Look up the parameters whose names fit any of the patterns."""
        return {p.name: p.value for p in self.parameters if p.matches(*patterns)}

    def logs(self, pattern: str) -> Array:
        """Give the logarithms of those whose names fit a pattern."""
        return np.log(list(self.values(pattern).values()))

    def free(self, *patterns: str) -> list[Parameter]:
        """List the parameters that are not held, or only those of them that fit a pattern."""
        return [p for p in self.parameters if p.is_free and p.matches(*patterns or "*")]

    def at(self, values: Mapping[str, float]) -> "Model":
        """Move the free parameters that are named to these values, as far as their bounds allow."""
        moved = (
            replace(p, value=min(max(float(values[p.name]), p.lowest), p.highest))
            if p.is_free and p.name in values
            else p
            for p in self.parameters
        )
        return self.replace(parameters=tuple(moved))

    def given(self, values: Mapping[str, float]) -> "Model":
        """Hold the parameters that are named at these values."""
        held = (
            Parameter(p.name, float(values[p.name])) if p.name in values else p
            for p in self.parameters
        )
        return self.replace(parameters=tuple(held))

    def without(self, *patterns: str) -> "Model":
        """Leave out the parameters whose names fit any of the patterns."""
        return self.replace(
            parameters=tuple(p for p in self.parameters if not p.matches(*patterns))
        )

    def holding(self, *patterns: str) -> "Model":
        """Hold the parameters whose names fit any of the patterns where they are."""
        return self.given(self.values(*patterns))

    def replace(self, **changes: Any) -> "Model":
        """Replace some parts. While the terms stay, so do the knots and their search trees."""
        model = replace(self, **changes)
        if model.terms is self.terms and model.domain is self.domain:
            vars(model)["knots"] = self.knots
        return model

    @cached_property
    def knots(self) -> Knots:
        """The columns of S, in the order of the terms."""
        return knots_of(self.domain.geometry, self.terms)

    @property
    def has_free_b(self) -> bool:
        """Whether any bandwidth is to be estimated."""
        return bool(self.free(BANDWIDTHS))

    @property
    def bandwidth_names(self) -> list[str]:
        """The name of each resolution's b. They may all share one."""
        names = sorted(self.values(BANDWIDTHS), key=lambda name: int(name.split()[-1]))
        return names * len(self.knots.resolutions) if len(names) == 1 else names

    @cached_property
    def basis(self) -> Basis:
        """S at this model's b."""
        return Basis(self.knots, np.array([self[name] for name in self.bandwidth_names]))

    @cached_property
    def errors(self) -> ErrorCovariance:
        """δ + ε at this model's parameters."""
        # A family has no ε: the weights of its working values are precisions as they stand.
        noise = self["noise.variance"] if self.observation.is_normal else 1.0
        if self.fine_scale is None:
            return ErrorCovariance(0.0, noise)
        correlation = self.fine_scale.correlation(self.values("delta.*"))
        return ErrorCovariance(self["delta.variance"], noise, correlation)

    def summariser(
        self, observations: Observations, last: Summariser | None, with_slopes: bool
    ) -> Summariser:
        """Prepare the passes over some sites. Without a δ, W is diagonal as for a white one."""
        fine_scale = self.fine_scale or WhiteFineScale()
        return fine_scale.summariser(observations, self.basis, with_slopes, last)

    def blocks(self) -> list[Block]:
        """Work out each term's part of K."""
        return [
            term.block(self.values(f"{term.name}.*"), self.local_variance) for term in self.terms
        ]


def named_bandwidths(b: Array) -> dict[str, float]:
    """Give one b that all resolutions share, or one for each, the names of their parameters."""
    return {f"basis.b {index}": float(value) for index, value in enumerate(b, 1)}
