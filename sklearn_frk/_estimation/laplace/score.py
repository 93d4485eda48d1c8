"""What the gradient of Laplace's likelihood has beyond that of the working model.

The weights W move with the mode, and with them log |H|, where H is the posterior precision of β and
η. With h the posterior variance of the field at a row, the likelihood changes by c = −½ h ∂W/∂f for
each unit of f there. The *adjoint* H⁻¹[X, S]'c carries that back to the parameters, so one pass
serves them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np

from ..._families import Family
from ..._statistics.readings import Readings
from ..._statistics.working import Coefficients, Expansion
from ..._utils.typing import Array, Sparse
from ..matern.nugget_score import NuggetScore
from .mode import Mode, Uncertainty

STEP = 1e-4  # of the central differences, row by row, in the family's own parameters


@dataclass(frozen=True)
class _Sums:
    """Over rows. Products are with c, and then with the score's slope in each own parameter."""

    expansion: Expansion  # with the moments of Ṡ
    x_products: Array
    s_products: Array
    d_products: Array  # Ṡ'c
    gradient: Array  # in the own parameters, with the mode held
    information: Array

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(*map(add, vars(self).values(), vars(other).values()))


def laplace_score(mode: Mode, neighbours: Sequence[tuple[Family, Family]]) -> NuggetScore:
    """``neighbours`` holds the family a step below and a step above in each own parameter.

    The mode's statistics gain the moments of Ṡ, which Newton's steps did without.
    """
    p, (_, eta), summariser = len(mode.beta), mode.field, mode.summariser
    on_chunk = partial(_sums, mode.family, neighbours, mode.field, mode.uncertainty())
    sums = summariser.readings.reduce_with_basis(mode.basis, on_chunk, add)
    mode.statistics = replace(summariser, expansion=sums.expansion)(mode.nugget)

    moments = sums.expansion.moments
    on_beta, on_eta = mode.solve(sums.x_products[:, 0], sums.s_products[:, 0])
    through_mode = on_beta @ sums.x_products[:, 1:] + on_eta @ sums.s_products[:, 1:]
    # A change of b moves the field at fixed η, and the equations that the mode solves.
    scores = moments.dz @ mode.residual[:, 0] - moments.ds @ eta
    weighted = moments.dz[:, :p] @ on_beta + moments.ds @ on_eta
    by_b = eta * (sums.d_products - weighted) + on_eta * scores
    return NuggetScore(sums.gradient + through_mode, sums.information, by_b=by_b, adjoint=on_eta)


def _sums(
    family: Family,
    neighbours: Sequence[tuple[Family, Family]],
    field: Coefficients,
    uncertainty: Uncertainty,
    readings: Readings,
    matrices: list[Sparse],
) -> _Sums:
    (S, D), y, exposure, weight = matrices, readings.y, readings.exposure, readings.weight
    f, variance = field.at(readings, S), uncertainty.at(readings, S)
    terms = family.terms(y, exposure, f)

    def by_row(other: Family) -> Array:
        value, score, curvature, _ = other.terms(y, exposure, f)
        return np.array([value + other.normaliser(y, exposure) - variance * curvature / 2, score])

    slopes = np.reshape([by_row(high) - by_row(low) for low, high in neighbours], (-1, 2, len(y)))
    of_value, of_score = slopes.swapaxes(0, 1) / (2 * STEP)
    columns = (weight * np.vstack([-variance * terms.weight_slope / 2, of_score])).T
    return _Sums(
        Expansion.of(readings, matrices, f, terms),
        readings.regressors.T @ columns,
        S.T @ columns,
        D.T @ columns[:, 0],
        of_value @ weight,
        of_value * weight @ of_value.T,
    )
