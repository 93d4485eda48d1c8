"""The gradient and the average information of the restricted likelihood, in the log parameters.

With P the REML projection, the average information is ½ uᵢ'P uⱼ for uᵢ = ∂ᵢΣ P y. Every uᵢ is a
combination of the columns of S, Ṡ and Z, plus a vector v whose products ``ErrorScore`` holds, so
the sufficient statistics suffice. For b alone, a Gauss–Newton approximation is used.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .solution import Block, Solution

_ROUGH_TOLERANCE = 3e-3  # the relative error that a solve for the information matrix may have


class Derivatives(NamedTuple):
    """A gradient and an information matrix. A name that repeats has the sum of its entries."""

    names: tuple[str, ...]
    gradient: Array
    information: Array

    def of(self, names: Sequence[str]) -> tuple[Array, Array]:
        """The gradient and the information in the named parameters, in that order."""
        missing = set(names) - set(self.names)
        if missing:
            raise KeyError(f"No part of the model has a derivative in {sorted(missing)}.")
        chosen = np.array([[own == name for name in names] for own in self.names], dtype=float)
        return self.gradient @ chosen, chosen.T @ self.information @ chosen


class ErrorScore(NamedTuple):
    """The derivatives in the parameters of δ and ε, for each of which u = S on_s + Z on_z + v.

    With R = Cov(δ + ε) and e = y − Xβ − Sη, the gradient is the posterior mean of that of log p(e),
    and u = ∂R R⁻¹ ê. Arrays have the shape (columns, parameters, fields).
    """

    names: tuple[str, ...] = ()
    gradient: Array = np.zeros(0)  # per field
    information: Array | float = 0.0  # ½ v'Wv per field
    on_s: Array | float = 0.0
    on_z: Array | float = 0.0
    products: tuple[Array | float, ...] = (0.0, 0.0, 0.0)  # Z'Wv, S'Wv and Ṡ'Wv


def restricted_derivatives(
    solution: Solution, blocks: Sequence[Block], errors: ErrorScore, bandwidths: Sequence[str]
) -> Derivatives:
    """The exact gradient, and the average information.

    ``bandwidths`` names each resolution's b, whose derivatives are zero unless the solution has Ṡ.
    """
    gradient, information = solution.observations.workers.together(
        partial(_gradient, solution, blocks, errors),
        partial(_average_information, solution, blocks, errors),
    )
    solution.factor.forget_inverse()
    own = slice(len(errors.gradient))
    information[own, own] += solution.beta.shape[1] * errors.information
    names = *errors.names, *bandwidths, *(name for block in blocks for name in block.names)
    return Derivatives(names, gradient, information)


def _gradient(solution: Solution, blocks: Sequence[Block], errors: ErrorScore) -> Array:
    moments = solution.statistics.moments
    knots = solution.basis.knots
    n_fields = solution.beta.shape[1]
    left = solution.smoothed @ solution.left / n_fields
    right = solution.smoothed @ solution.right
    by_b = np.zeros(len(knots.runs))
    if moments.has_slopes:
        terms = np.sum(left * (moments.dz @ solution.right - moments.ds @ right), axis=1)
        terms -= solution.factor.trace_terms(moments.ds)
        by_b = np.array([terms[run].sum() for run in knots.runs])
    by_block = [
        block.score(solution.factor, run.start, left[run], right[run])
        for block, run in zip(blocks, knots.runs + knots.effect_runs, strict=True)
    ]
    return np.asarray(n_fields * np.concatenate([errors.gradient, by_b, *by_block]))


def _average_information(solution: Solution, blocks: Sequence[Block], errors: ErrorScore) -> Array:
    """The matrix ½ uᵢ'P uⱼ, less the part ½ v'Wv that ``errors.information`` holds.

    A name such as ``sv`` stands for the weighted product S'Wv, and ``d`` for Ṡ.
    """
    moments = solution.statistics.moments
    runs = solution.basis.knots.runs
    eta = solution.eta
    block_runs = runs + solution.basis.knots.effect_runs
    responses = [block.responses(eta[run]) for block, run in zip(blocks, block_runs, strict=True)]
    n_own = len(errors.gradient)
    starts = n_own + len(runs) + np.cumsum([0] + [part.shape[1] for part in responses])
    n_parameters = starts[-1]
    n_fields = eta.shape[1]

    # u = S on_s + Ṡ on_d + Z on_z + v, in shape (columns, parameters, fields)
    on_s = np.zeros((len(eta), n_parameters, n_fields))
    on_d = np.zeros_like(on_s)
    on_z = np.zeros((len(moments.zz), n_parameters, n_fields))
    on_s[:, :n_own] = errors.on_s
    on_z[:, :n_own] = errors.on_z
    for index, run in enumerate(block_runs):
        on_s[run, starts[index] : starts[index + 1]] = responses[index]
    for index, run in enumerate(runs):
        on_d[run, n_own + index] = eta[run]
    zv = np.zeros_like(on_z)
    sv = np.zeros_like(on_s)
    dv = np.zeros_like(on_d)
    zv[:, :n_own], sv[:, :n_own], dv[:, :n_own] = errors.products
    on_s, on_d, on_z, zv, sv, dv = (
        part.reshape(len(part), n_parameters * n_fields) for part in (on_s, on_d, on_z, zv, sv, dv)
    )

    def inner(left: Array, right: Array) -> Array:  # summed over the fields
        shape = (len(left), n_parameters, n_fields)
        return np.tensordot(left.reshape(shape), right.reshape(shape), ([0, 2], [0, 2]))

    total = np.zeros((n_parameters, n_parameters))
    if moments.has_slopes:
        # For b, u is Ṡη + S K Ṡ'Py. Where the basis misfits, the second term grows with n and
        # would freeze b. The model makes the two alike, so the first stands in for it: through
        # its projection on S, and through what that projection leaves over.
        sd = moments.ds.T @ on_d
        dd = moments.dd @ on_d
        projection = solution.factor.solve(sd, _ROUGH_TOLERANCE)
        on_s = on_s + projection
        total += inner(on_d, dd) - inner(projection, 2 * sd - moments.ss @ projection)
        total += inner(on_d, dd + moments.dz @ on_z + 2 * dv) + inner(sd, on_s)
    su = moments.ss @ on_s + moments.sz @ on_z + sv  # S'Wu
    zu = moments.sz.T @ on_s + moments.zz @ on_z + zv  # Z'Wu
    if moments.has_slopes:
        su = su + sd
        zu = zu + moments.dz.T @ on_d
    total += inner(sv, on_s) + inner(zv, on_z)
    p = len(solution.beta)
    xu = solution.beta_root.T @ (zu[:p] - solution.smoothed[:, :p].T @ su)
    smoothed = solution.factor.solve(su, _ROUGH_TOLERANCE)
    total += inner(on_s - smoothed, su) + inner(on_z, zu) - inner(xu, xu)
    return np.asarray((total + total.T) / 4)
